"""Mains hum: at which frequency a recording has it, and taking it out.

A notch filter rings wherever the hum is interrupted, as it is where a pulse is bridged. So around
pulses the hum is fitted and subtracted first, as a wave whose size and phase may drift.
"""

from collections.abc import Sequence

import numpy as np
from scipy import signal

from onphase._core.arrays import Floats
from onphase.devices import Samples

_MAINS_HZ = (50, 60)
_OFF_NOMINAL_HZ = 1.0
_FLANKS_HZ = (4.5, 8.0)
_TIMES_FLANKS = 4.0
_RESOLUTION_HZ = 0.02
_MOST_PIECES = 40
_HIGHEST_HZ = 200.0
_DRIFT_DEGREE = 3
_TAPER_S = 0.1


def find_mains(pieces: Samples, sfreq: float) -> dict[int, float]:
    """The exact frequency of each hum in (pieces, channels, samples), by its nominal one.

    The strongest comes first.
    """
    pieces = np.nan_to_num(pieces[:: 1 + len(pieces) // _MOST_PIECES], posinf=0, neginf=0)
    if not pieces.size:
        return {}
    tapered = signal.detrend(pieces) * signal.windows.hann(pieces.shape[-1])
    found = []
    for nominal in (each for each in _MAINS_HZ if each + _OFF_NOMINAL_HZ < sfreq / 2):
        near = np.arange(-_OFF_NOMINAL_HZ, _OFF_NOMINAL_HZ + 1e-9, _RESOLUTION_HZ)
        flank = np.linspace(*_FLANKS_HZ, 8)
        hertz = nominal + np.r_[near, -flank, flank]
        waves = np.exp(-2j * np.pi * np.outer(np.arange(pieces.shape[-1]) / sfreq, hertz))
        power = (np.abs(tapered @ waves) ** 2).mean(axis=0)
        level = np.median(power[:, len(near) :], axis=1, keepdims=True)
        ratios = power[:, : len(near)] / np.maximum(level, 1e-12)
        channel, at = np.unravel_index(np.argmax(ratios), ratios.shape)
        # One piece's spectrum is so rough that only a far higher peak is evidence.
        least = _TIMES_FLANKS * (1 + 4 / len(pieces))
        if ratios[channel, at] > least and 0 < at < len(near) - 1:
            found.append((power[channel, at], nominal, float(hertz[at])))
    return {nominal: exact for _, nominal, exact in sorted(found, reverse=True)}


def _lines(mains_hz: Sequence[float], sfreq: float) -> list[float]:
    top = min(_HIGHEST_HZ + 5, sfreq / 2 - 1.5)
    return [n * hertz for hertz in mains_hz for n in range(1, int(top / hertz) + 1)]


def hum_fit(
    times_s: Floats, mains_hz: Sequence[float], unseen_s: tuple[float, float]
) -> tuple[Samples, Samples]:
    """Two matrices such that `epoch @ first @ second` is an epoch's hum, with its harmonics.

    The samples in `unseen_s`, where the pulse is, take no part in the fit.
    """
    span = 2 * (times_s - times_s[0]) / np.ptp(times_s) - 1
    drifts = np.polynomial.legendre.legvander(span, _DRIFT_DEGREE)
    turns = 2 * np.pi * np.outer(times_s, _lines(mains_hz, 1 / (times_s[1] - times_s[0])))
    waves = np.hstack([np.cos(turns), np.sin(turns)])
    design = (waves[:, :, None] * drifts[:, None]).reshape(len(times_s), -1)
    # Weights that fade at every edge keep slow waves and the artifact's tail out of the fit.
    inside_s = np.minimum(times_s - times_s[0], times_s[-1] - times_s)
    away_s = np.maximum(unseen_s[0] - times_s, times_s - unseen_s[1])
    roots = np.sin(np.pi / 2 * np.clip(np.minimum(inside_s, away_s) / _TAPER_S, 0, 1)) ** 2
    solver = np.linalg.pinv(np.hstack([design, drifts]) * roots[:, None]) * roots
    return solver[: design.shape[1]].T.astype(np.float32), design.T.astype(np.float32)


def without_hum(samples: Samples, sfreq: float) -> Samples:
    """Resting EEG (samples, channels) with a narrow notch at each line of the hum that it has."""
    size = round(2 * sfreq)
    pieces = samples[: len(samples) // size * size].reshape(-1, size, samples.shape[1])
    lines = _lines(list(find_mains(pieces.swapaxes(1, 2), sfreq).values()), sfreq)
    if not lines:
        return samples
    sos = np.vstack(
        [signal.butter(2, (at - 1, at + 1), "bandstop", fs=sfreq, output="sos") for at in lines]
    )
    # Each end is continued by a whole number of the hum's cycles, or the notch would ring there.
    lags = np.arange(size // 2, size - 1)
    lag = lags[np.argmax(np.cos(2 * np.pi * lines[0] * lags / sfreq))]
    cleaned = np.empty_like(samples)
    for own, column in zip(cleaned.T, samples.T, strict=True):
        before = column[:lag] + column[0] - column[lag]
        after = column[-lag:] + column[-1] - column[-lag - 1]
        own[:] = signal.sosfiltfilt(sos, np.r_[before, column, after])[lag:-lag]
    return cleaned
