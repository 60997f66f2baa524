"""Confounds that make two sets of rests differ with no change in the brain: eyes and noise.

Eyes move now and then, so their moments are cut out. Taking out a component in their place would
change the EEG of those who blink and of nobody else. A tense muscle or a poor electrode adds noise
all the time. It shows above 30 Hz, where the EEG is weak, and wherever it differs between the sets
by enough to matter, nothing is tested.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal, stats

from onphase._core.arrays import Floats
from onphase.analysis._components import EYES
from onphase.analysis._montage import positions
from onphase.analysis._preprocess import downsample
from onphase.recording import Recording

EYE_REASON = "eyes"
LEAST_SHARE_WITHOUT_EYES = 0.25
"""Of the clean EEG that a method asks for, this much must be left once the eyes are cut out."""
NOISE_HZ = (31.0, 44.0)

_EYE_SFREQ = 100.0
_EYE_BAND_HZ = (0.8, 6.0)
_NEAR_EYES_DEG = 42.0
_LEAST_EYE_UV = 30.0
_TIMES_QUIET = 5.5
_EYE_REACH_S = 0.3
_NOISIER = 1.4
_NOISIER_P = 0.05
_SHARE_THAT_MATTERS = 0.03


def eye_moments(recording: Recording, span_s: tuple[float, float]) -> Floats:
    """The times from the span's start at which the EOG, or the EEG nearest the eyes, swings."""
    eeg = recording.eeg_indices
    nearness = (positions([recording.channels[at] for at in eeg]) @ EYES.T).max(axis=1)
    is_near = nearness > np.cos(np.radians(_NEAR_EYES_DEG))
    if not is_near.any():  # a cap without a front row shows the eyes in its next row
        is_near = nearness > np.cos(np.radians(1.6 * _NEAR_EYES_DEG))
    kinds = zip(recording.channels, recording.kinds, strict=True)
    eog = [
        at
        for at, (name, kind) in enumerate(kinds)
        if kind == "eog" and name not in recording.bad_channels
    ]
    if not (is_near.any() or eog) or span_s[1] - span_s[0] < 1:
        return np.zeros(0)
    slow = downsample(recording, _EYE_SFREQ, span_s=span_s, picks=[*eeg, *eog])
    band = signal.butter(2, _EYE_BAND_HZ, "bandpass", fs=slow.sfreq, output="sos")
    scalp, own = np.hsplit(signal.sosfiltfilt(band, slow.samples, axis=0), [len(eeg)])
    # Against the rest of the head, the swing does not depend on the recording's reference.
    others = np.median(scalp[:, ~is_near], axis=1, keepdims=True) if not is_near.all() else 0
    swings = np.abs(np.hstack([scalp[:, is_near] - others, own]))
    size = round(slow.sfreq)
    seconds = swings[: len(swings) // size * size].reshape(-1, size, swings.shape[1])
    quiet = np.quantile(np.sqrt((seconds**2).mean(axis=1)), 0.25, axis=0)
    is_swing = (swings > np.maximum(_LEAST_EYE_UV, _TIMES_QUIET * quiet)).any(axis=1)
    is_swing = ndimage.maximum_filter1d(is_swing, 2 * round(_EYE_REACH_S * slow.sfreq) + 1)
    return np.flatnonzero(is_swing) / slow.sfreq


def holding(moments_s: Floats, starts_s: Floats, length_s: float) -> NDArray[np.bool_]:
    """Which stretches of this length hold one of the moments."""
    return np.searchsorted(moments_s, starts_s) < np.searchsorted(moments_s, starts_s + length_s)


def noisier(first: Floats, second: Floats, *, paired: bool) -> NDArray[np.bool_]:
    """Where two sets differ in noise by enough to pass for a difference in a band.

    Args:
        first: Power densities as (people, bands, channels). The last band is `NOISE_HZ`.
        second: The same of the other set.
        paired: Whether both have the same people, in the same order.

    Returns:
        A mask (bands, channels), without the last band.
    """
    one, other = (np.log(np.maximum(each, 1e-30)) for each in (first, second))
    gap = one[:, -1].mean(axis=0) - other[:, -1].mean(axis=0)
    if paired:
        variance = (one - other)[:, -1].var(axis=0, ddof=1) / len(one)
        df = len(one) - 1
    else:
        variance = sum(each[:, -1].var(axis=0, ddof=1) / len(each) for each in (one, other))
        df = len(one) + len(other) - 2
    is_clear = np.abs(gap) > stats.t.isf(_NOISIER_P / 2, df) * np.sqrt(variance)
    levels = np.exp([one.mean(axis=0), other.mean(axis=0)])
    # The noise is taken to be as strong in each band as it is above them.
    matters = np.ptp(levels[:, -1], axis=0) > _SHARE_THAT_MATTERS * levels[:, :-1].min(axis=0)
    return np.asarray(matters & is_clear & (np.abs(gap) > np.log(_NOISIER)))


def noise_note(mask: NDArray[np.bool_], bands: Sequence[str], names: Sequence[str]) -> list[str]:
    """A note on what `noisier` found, if anything."""
    places = [
        f"{band} at {', '.join(np.array(names)[row])}"
        for band, row in zip(bands, mask, strict=True)
        if row.any()
    ]
    text = (
        "What is compared differs in noise above 30 Hz, as from muscle or a poor electrode, so "
        f"these are not tested: {'; '.join(places)}. check_noise=false tests them."
    )
    return [text] if places else []


def densities(epochs: NDArray[np.floating], sfreq: float) -> tuple[Floats, Floats]:
    """The frequencies, and the mean power density (frequencies, channels) of some epochs."""
    frequencies, power = signal.periodogram(epochs, sfreq, "hann", detrend="linear")
    return frequencies, power.mean(axis=0, dtype=np.float64).T


def band_means(frequencies: Floats, power: Floats, bands_hz: Iterable[Sequence[float]]) -> Floats:
    """A spectrum in each band and then in `NOISE_HZ`, as `noisier` takes it."""
    inside = np.array([(frequencies >= a) & (frequencies <= b) for a, b in (*bands_hz, NOISE_HZ)])
    return np.asarray(inside @ power / np.maximum(inside.sum(axis=1, keepdims=True), 1))
