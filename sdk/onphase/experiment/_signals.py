"""The recent past of every channel, from which rules and measures take signals by name."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from onphase._core.arrays import Floats
from onphase._core.channels import require_channel
from onphase._core.errors import UsageError
from onphase.devices import Samples

Source = str | Mapping[str, float] | None
"""A channel's name, a weight for each of several names, or None for the protocol's target."""


class Signals:
    """A ring buffer of samples, addressed by the amplifier's sample index.

    Args:
        channels: The amplifier's channel names.
        sfreq: Its rate in hertz.
        target: The protocol's target signal, as a weight for each of its channels.
        seconds: How much to keep.
    """

    def __init__(
        self, channels: Sequence[str], sfreq: float, target: Mapping[str, float], seconds: float
    ) -> None:
        self.channels = tuple(channels)
        self.sfreq = sfreq
        self.target = target
        self.end = 0
        """The index after the newest sample."""
        self._size = max(1, math.ceil(seconds * sfreq))
        self._ring = np.full((len(channels), self._size), np.nan, np.float32)
        self._rows: dict[str, int] = {}

    @property
    def start(self) -> int:
        """The index of the oldest sample that is kept."""
        return max(0, self.end - self._size)

    def push(self, samples: Samples, first_index: int) -> None:
        """Add samples. Those that were skipped before them read as NaN."""
        skipped = min(first_index - self.end, self._size)
        if skipped:
            self._ring[:, np.arange(first_index - skipped, first_index) % self._size] = np.nan
        self.end = first_index + len(samples)
        kept = samples[-self._size :].T
        at = (self.end - kept.shape[1]) % self._size
        room = min(self._size - at, kept.shape[1])
        self._ring[:, at : at + room] = kept[:, :room]
        self._ring[:, : kept.shape[1] - room] = kept[:, room:]

    def read(self, source: Source, start: int, stop: int) -> Floats:
        """A `source` in µV from sample `start` to `stop`. What is not kept reads as NaN."""
        weights = {source: 1.0} if isinstance(source, str) else source or self.target
        signal = np.full(stop - start, np.nan)
        first = max(start, self.start)
        count = max(0, min(stop, self.end) - first)
        known = signal[first - start : first - start + count]
        known[:] = 0.0
        at = first % self._size
        room = min(self._size - at, count)
        for name, weight in weights.items():
            row = self._ring[self._row(name)]
            known[:room] += weight * row[at : at + room].astype(float)
            known[room:] += weight * row[: count - room].astype(float)
        return signal

    def samples(self, names: Sequence[str], start: int, stop: int) -> Floats:
        """Several channels between two sample indices, shaped (samples, channels), likewise."""
        rows = [self._row(name) for name in names]
        samples = np.full((stop - start, len(rows)), np.nan)
        first = max(start, self.start)
        count = max(0, min(stop, self.end) - first)
        known = samples[first - start : first - start + count]
        at = first % self._size
        room = min(self._size - at, count)
        known[:room] = self._ring[rows, at : at + room].T
        known[room:] = self._ring[rows, : count - room].T
        return samples

    def latest(self, source: Source, seconds: float, rate_hz: float | None) -> Floats:
        """The newest stretch of a signal, averaged down to about `rate_hz` if that is given."""
        factor = self.factor(rate_hz)
        count = factor * max(1, round(seconds * self.sfreq / factor))
        if not 0 < seconds <= (self._size + 1) / self.sfreq:
            raise UsageError(
                f"{seconds:g} s were asked for, and {self._size / self.sfreq:g} s are kept.",
                "A rule says how much it needs with history_s.",
            )
        count = min(count, self._size // factor * factor)
        signal = self.read(source, self.end - count, self.end)
        return signal if factor == 1 else np.asarray(signal.reshape(-1, factor).mean(axis=1))

    def pages(self, seconds: float = 0.25) -> Iterator[Samples]:
        """All that is kept, oldest first, in pieces of this length shaped (samples, channels)."""
        length = max(1, round(seconds * self.sfreq))
        for first in range(self.start, self.end, length):
            positions = np.arange(first, min(first + length, self.end)) % self._size
            yield np.ascontiguousarray(self._ring[:, positions].T)

    def copy(self, start: int, stop: int) -> "Signals":
        """The samples between two indices, in a buffer that later samples do not change."""
        copy = Signals(self.channels, self.sfreq, self.target, (stop - start - 0.5) / self.sfreq)
        first = max(start, self.start)
        positions = np.arange(first, max(first, min(stop, self.end)))
        copy._ring[:, positions % copy._size] = self._ring[:, positions % self._size]
        copy.end = stop
        return copy

    def factor(self, rate_hz: float | None) -> int:
        """How many samples are averaged into one to come near a rate."""
        return max(1, round(self.sfreq / rate_hz)) if rate_hz else 1

    def _row(self, name: str) -> int:
        if name not in self._rows:
            self._rows[name] = require_channel(name, self.channels)
        return self._rows[name]
