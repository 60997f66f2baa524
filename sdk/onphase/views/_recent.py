"""The last seconds of a run's samples, at a rate that suits a screen."""

import numpy as np
from numpy.typing import NDArray

from onphase._core.arrays import Floats

_KEPT_S = 12.0


class Recent:
    """A ring buffer of samples, downsampled by averaging. A lost or expired sample reads as NaN.

    Args:
        sfreq: The rate of the samples that it is given, in hertz.
        width: How many channels they have.
        about_hz: The rate wanted. The true one is `sfreq` divided by a whole number.
    """

    def __init__(self, sfreq: float, width: int, about_hz: float) -> None:
        self._sfreq = sfreq
        self._factor = max(1, round(sfreq / about_hz))
        self.rate_hz = sfreq / self._factor
        self._ring = np.full((round(_KEPT_S * self.rate_hz), width), np.nan)
        self._remainder: Floats = np.zeros((0, width))
        self._next_sample = 0
        self.count = 0
        """How many rows there have been."""

    @property
    def end_s(self) -> float:
        """The time of the newest row."""
        return self.time_of(self.count - 1)

    def time_of(self, row: int) -> float:
        """The time of a row in seconds, which is the middle of the samples that it averages."""
        return (row * self._factor + (self._factor - 1) / 2) / self._sfreq

    def push(self, onset_s: float, samples: NDArray[np.floating]) -> None:
        """Take the next samples, of which the first is at this time."""
        first = round(onset_s * self._sfreq)
        width = self._ring.shape[1]
        if first != self._next_sample:
            row, within = divmod(first, self._factor)
            lost = np.arange(max(self.count, row - len(self._ring)), row)
            self._ring[lost % len(self._ring)] = np.nan
            self.count = row
            self._remainder = np.full((within, width), np.nan)
        self._next_sample = first + len(samples)
        joined = np.concatenate([self._remainder, samples], dtype=np.float64)
        rows = len(joined) // self._factor
        with np.errstate(invalid="ignore"):
            means = joined[: rows * self._factor].reshape(rows, self._factor, width).mean(axis=1)
        means[~np.isfinite(means)] = np.nan
        self._ring[np.arange(self.count, self.count + rows) % len(self._ring)] = means
        self._remainder = joined[rows * self._factor :]
        self.count += rows

    def rows(self, start: int, stop: int) -> Floats:
        """These rows, shaped (rows, channels)."""
        at = np.arange(start, stop)
        rows = self._ring[at % len(self._ring)]
        rows[(at < max(0, self.count - len(self._ring))) | (at >= self.count)] = np.nan
        return rows

    def last(self, seconds: float) -> Floats:
        """The newest rows."""
        return self.rows(self.count - round(seconds * self.rate_hz), self.count)

    def at(self, times_s: Floats, weights: Floats) -> Floats:
        """A weighted sum of the channels, at rising times that may fall between rows."""
        places = (times_s - self.time_of(0)) * self.rate_hz
        start = int(np.floor(places[0]))
        stop = int(np.ceil(places[-1])) + 1
        summed = weighted(self.rows(start, stop), weights)
        return np.asarray(np.interp(places, np.arange(start, stop), summed))


def weighted(rows: Floats, weights: Floats) -> Floats:
    """A weighted sum of channels, which a NaN in a channel with no weight does not spoil."""
    used = weights != 0
    return np.asarray(rows[:, used] @ weights[used])


def rounded(values: Floats) -> list[float]:
    """Values rounded to two decimals, which keeps the page's messages short."""
    return list(np.round(values, 2).tolist())
