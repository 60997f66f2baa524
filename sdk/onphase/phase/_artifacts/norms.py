"""Telling sound EEG from blinks, pops and dead electrodes, by each channel's own resting values.

Over the last half second, each signal has a swing, a slow swing (that of its mean over one cycle of
the rhythm) and a largest step. It is unsound if any is some multiple of its median at rest, or if
it has gone silent. The same inspection screens the calibration and clears every trigger.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from onphase._core.arrays import Floats

RECENT_S = 0.5
PAST_S = 1.0
_NEWEST_S = 0.1

# Multiples of a channel's median. Bursts of the rhythm, the best moments to fire, must pass.
_MAX_SWING = 4.5
_MAX_SLOW_SWING = 4.0
_MAX_STEP = 3.5
_MIN_SWING = 0.2
_MIN_NEWEST_SWING = 0.05
# Older samples weigh little in a forecast, so they may swing somewhat further.
_PAST_ALLOWANCE = 1.5


class Findings(NamedTuple):
    """For each signal, how far it goes towards its limits: above 1 is unsound."""

    slow: Floats
    """Slow waves, as of a blink or of the decay after a pulse."""
    other: Floats
    """Jumps, noise and silence. Infinite where samples are clipped or missing."""

    @property
    def worst(self) -> Floats:
        """The greater of the two."""
        return np.maximum(self.slow, self.other)


@dataclass(frozen=True)
class Norms:
    """Each signal's median values over half a second, in microvolts."""

    swing: Floats
    slow_swing: Floats
    step: Floats
    sfreq: float
    cycle: int
    """The samples in one period of the rhythm. Their mean is blind to it."""

    @classmethod
    def measure(cls, signals: NDArray[np.floating], sfreq: float, peak_hz: float) -> "Norms":
        """Take the norms from a recording. They are 0 for a signal that is mostly missing."""
        size = round(RECENT_S * sfreq)
        cycle = max(1, round(sfreq / peak_hz))
        cycle = min(cycle, size // 2)
        starts = np.arange(0, len(signals) - size + 1, size)
        starts = starts[:: -(-len(starts) // 200)]
        cells = np.array([_measure(signals[at : at + size].astype(float), cycle) for at in starts])
        # A missing cell sorts last, so it shifts the median no more than an artifact does.
        swing, slow_swing, step = np.nan_to_num(np.sort(cells, axis=0)[len(cells) // 2])
        return cls(swing, slow_swing, step, sfreq, cycle)

    @functools.cached_property
    def _max_slow_swing(self) -> Floats:
        # Where the rhythm dwarfs all else, its own waxing and waning is the largest slow wave.
        return _MAX_SLOW_SWING * np.maximum(self.slow_swing, 0.15 * (self.swing + 1e-12))

    @functools.cached_property
    def max_step(self) -> Floats:
        """The largest change from one sample to the next that each signal may make."""
        return _MAX_STEP * self.step + 1e-12

    def inspect(self, window: Floats) -> Findings:
        """Judge the newest end of a window, `(samples, signals)`, of at least `PAST_S`."""
        recent = window[-round(RECENT_S * self.sfreq) :]
        whole, swing, newest = _swings(window, len(recent), round(_NEWEST_S * self.sfreq))
        slow_swing, step = _slow_swing_and_step(recent, self.cycle)
        other = np.maximum(swing, whole / _PAST_ALLOWANCE) / (_MAX_SWING * (self.swing + 1e-12))
        np.maximum(other, step / self.max_step, out=other)
        least = np.minimum((swing + 1e-12) / _MIN_SWING, (newest + 1e-12) / _MIN_NEWEST_SWING)
        np.maximum(other, self.swing / least, out=other)
        slow = slow_swing / self._max_slow_swing
        missing = np.isnan(other)
        other[missing] = np.inf
        slow[missing] = 0.0
        return Findings(slow, other)

    def bounds(self, window: Floats) -> tuple[Floats, Floats]:
        """Where the next samples may lie, so that a sound window stays within its upper limits.

        Gives the centres and the half widths, each `(3, 1, signals)`: of a sample, of the mean over
        the cycle that ends with it, and of the step to it.
        """
        recent = window[-round(RECENT_S * self.sfreq) :]
        half = _MAX_SWING * self.swing / 2
        near, far = _middle(recent), _middle(window)
        low = np.maximum(near - half, far - _PAST_ALLOWANCE * half)
        high = np.minimum(near + half, far + _PAST_ALLOWANCE * half)
        slow = _middle(_cycle_sums(recent, self.cycle)) / self.cycle
        centres = np.array([(low + high) / 2, slow, np.zeros(len(slow))])
        halves = np.array([(high - low) / 2, self._max_slow_swing / 2, self.max_step])
        return centres[:, None], halves[:, None]


@functools.lru_cache(maxsize=64)
def bounded_rows(cycle: int, count: int) -> Floats:
    """What `Norms.bounds` bounds, for the last `count` of `cycle + count` samples, as weights."""
    shifted = [np.eye(count, cycle + count, cycle - age) for age in range(max(cycle, 2))]
    return np.vstack([shifted[0], np.mean(shifted[:cycle], axis=0), shifted[0] - shifted[1]])


def _middle(values: Floats) -> Floats:
    return np.asarray((values.max(axis=0) + values.min(axis=0)) / 2)


def _cycle_sums(cell: Floats, cycle: int) -> Floats:
    total = np.cumsum(cell, axis=0)
    return np.asarray(total[cycle:] - total[:-cycle])


def _swings(window: Floats, *lengths: int) -> Floats:
    """Each signal's swing over the whole window, and over ever shorter ends of it."""
    rows = window.T.copy()  # NumPy reduces several times as fast along a row.
    starts = [0, *(len(window) - length for length in lengths)]
    highs = np.maximum.accumulate(np.maximum.reduceat(rows, starts, axis=1).T[::-1])
    lows = np.minimum.accumulate(np.minimum.reduceat(rows, starts, axis=1).T[::-1])
    return np.asarray(highs - lows)[::-1]


def _slow_swing_and_step(cell: Floats, cycle: int) -> tuple[Floats, Floats]:
    sums = _cycle_sums(cell, cycle).T.copy()
    return (sums.max(axis=1) - sums.min(axis=1)) / cycle, np.abs(cell[1:] - cell[:-1]).max(axis=0)


def _measure(cell: Floats, cycle: int) -> tuple[Floats, Floats, Floats]:
    return np.ptp(cell, axis=0), *_slow_swing_and_step(cell, cycle)
