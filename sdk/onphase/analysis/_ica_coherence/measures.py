"""Phase coherence between components, and the power of each, in four bands."""

from collections.abc import Sequence

import numpy as np

from onphase._core.arrays import Floats
from onphase.analysis._ica_coherence.group_ica import FREQUENCIES_HZ, Spectra
from onphase.analysis._surrogates import SurrogateTest, against_surrogates, sign_flips

COMPONENT_BANDS_HZ = {
    "theta": (4, 7),
    "low alpha": (8, 10),
    "high alpha": (11, 13),
    "beta": (14, 30),
}
_IN_BAND = np.array(
    [
        (low <= FREQUENCIES_HZ) & (high >= FREQUENCIES_HZ)
        for low, high in COMPONENT_BANDS_HZ.values()
    ]
)
_STRETCH = 3  # epochs
_BAND_MEANS = _IN_BAND / _IN_BAND.sum(axis=1, keepdims=True)


def band_power(sources: Spectra) -> Floats:
    """The mean power density, as (bands, components)."""
    return np.asarray(_BAND_MEANS @ (np.abs(sources) ** 2).mean(axis=0).T)


def _phasors(sources: Spectra) -> Spectra:
    return np.asarray(sources / np.maximum(np.abs(sources), 1e-30))


def _differences(sources: Spectra) -> Spectra:
    """Each pair's phase difference as a unit vector, (epochs, pairs, frequencies)."""
    first, second = np.triu_indices(sources.shape[1], 1)
    phasors = _phasors(sources)
    return np.asarray(phasors[:, first] * phasors[:, second].conj())


def _size(mean: Spectra, lagged: bool) -> Floats:
    """The length of a mean phase difference, or its lagged part as a share of what could be."""
    if not lagged:
        return np.abs(mean)
    return np.asarray(np.abs(mean.imag) / np.sqrt(np.maximum(1 - mean.real**2, 1e-6)))


def phase_coherence(sources: Spectra, *, lagged: bool) -> Floats:
    """The consistency over epochs of each pair's phase difference, as (bands, pairs).

    Pairs are in the order of `np.triu_indices`. `lagged` gives the corrected imaginary
    phase-locking value (Bruña et al. 2018), to which a source that leaks into both adds nothing.
    """
    return np.asarray(_BAND_MEANS @ _size(_differences(sources).mean(axis=0), lagged).T)


def coherence_variance(sources: Spectra, *, lagged: bool) -> Floats:
    """The jackknife's estimate of the variance of `phase_coherence`."""
    differences = _differences(sources)
    count = len(sources)
    without_one = _size((differences.sum(axis=0) - differences) / (count - 1), lagged)
    return np.asarray((count - 1) * (without_one @ _BAND_MEANS.T).var(axis=0).T)


def connections(recordings: Sequence[Spectra], surrogates: int, seed: int) -> SurrogateTest:
    """Whether the recordings' mean lagged coherence, (bands, pairs), exceeds that of surrogates.

    A surrogate reverses stretches of a few epochs in time. That keeps all that volume conduction
    makes, and the likeness of neighbouring epochs.
    """
    draws = []
    for number, sources in enumerate(recordings):
        differences = _differences(sources)
        room = np.sqrt(np.maximum(1 - differences.real.mean(axis=0) ** 2, 1e-6)) * len(sources)
        lags = np.add.reduceat(differences.imag, np.arange(0, len(sources), _STRETCH)) / room
        sizes = np.abs(np.tensordot(sign_flips(surrogates, len(lags), seed + number), lags, 1))
        draws.append(sizes @ _BAND_MEANS.T.astype(np.float32))
    return against_surrogates(np.mean(draws, axis=0).swapaxes(1, 2))
