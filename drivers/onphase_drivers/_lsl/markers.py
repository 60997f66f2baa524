"""Putting the markers of an LSL stream on their samples. It does no I/O, and reads no clock.

A connector stamps each chunk with the time of its push, which jitters. It stamps the chunk's other
samples, and its markers, by counting back from that. So a marker has the very stamp of its sample,
however late the chunk was, and looking that stamp up gives the sample. Neighbouring chunks overlap
in time, but their stamps do not coincide. A marker from another program, whose stamp is no
sample's, is placed by the stream's usual lag instead.
"""

import re
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from onphase.devices import Marker
from onphase_drivers._lsl.grid import SampleGrid, Stamps
from onphase_drivers._lsl.layout import Channel

_SAME_STAMP_S = 1e-7
_ROUNDING_STEPS = 64
_MEMORY_S = 5.0
_MAX_WAITING = 10_000
_NUMBERED = re.compile(r"mk\d+=")


def labels_of(values: Sequence[str | float], channels: Sequence[Channel]) -> list[str]:
    """The events in one sample of a marker stream."""
    one_hot = all(channel.kind.casefold() == "annotations" for channel in channels)
    if one_hot and not isinstance(values[0], str):
        # MNE-LSL has a channel for each label, which holds the event's duration or -1.
        return [channel.label for channel, value in zip(channels, values, strict=True) if value]
    if isinstance(values[0], str):
        # Brain Products' RDA connector numbers its markers, as in `mk3=S  1`.
        numbered = _NUMBERED.match(values[0])
        return [values[0][numbered.end() :] if numbered else values[0]]
    return [f"{values[0]:.10g}"]


@dataclass(frozen=True)
class _Waiting:
    stamp: float
    corrected: float
    label: str


class MarkerPlacer:
    """Holds each marker of a marker stream until the sample that it was stamped against is in."""

    def __init__(self, grid: SampleGrid, sfreq: float) -> None:
        self._grid = grid
        self._sfreq = sfreq
        self._unnumbered: Stamps = np.zeros(0)
        self._recent: deque[tuple[int, Stamps]] = deque()
        self._waiting: deque[_Waiting] = deque(maxlen=_MAX_WAITING)
        self.stamps_repeat = False
        """Whether a marker's stamp has been that of several samples."""

    def add_stamps(self, stamps: Stamps) -> None:
        """Take the stamps of a chunk, whose samples the grid may hold back for a while."""
        self._unnumbered = np.concatenate([self._unnumbered, stamps])

    def number_stamps(self, first: int, count: int) -> None:
        """Note that the grid has released the next `count` samples, from this index on."""
        self._recent.append((first, self._unnumbered[:count]))
        self._unnumbered = self._unnumbered[count:]
        while len(self._recent) > 1 and first - self._recent[1][0] > _MEMORY_S * self._sfreq:
            self._recent.popleft()

    def add_marker(self, stamp: float, correction_s: float, label: str) -> None:
        """Take a marker, with what brings its stamp onto the EEG stream's clock."""
        self._waiting.append(_Waiting(stamp, stamp + correction_s, label))

    def take_placed(self) -> list[tuple[Marker, bool]]:
        """The markers whose place is now known, each with whether it is exactly a sample's."""
        if not self._waiting or not self._recent:
            return []
        placed = []
        newest = float(self._recent[-1][1][-1])
        stamps = np.concatenate([part for _, part in self._recent])
        for marker in [self._waiting.popleft() for _ in range(len(self._waiting))]:
            may_yet_come = newest < marker.corrected + self._grid.spread_s
            if (index := self._index_stamped(marker.stamp, stamps, may_yet_come)) is not None:
                placed.append((Marker(index, marker.label), not self.stamps_repeat))
            elif may_yet_come:
                self._waiting.append(marker)
            elif (nearest := self._grid.index_of(marker.corrected)) is not None:
                placed.append((Marker(float(np.nan_to_num(nearest)), marker.label), False))
        return placed

    def _index_stamped(self, stamp: float, stamps: Stamps, may_yet_come: bool) -> int | None:
        """The sample that has this stamp, if one has.

        While the marker's own chunk may yet come, only a difference of rounding is accepted, since
        a stamp of an earlier chunk can lie very near by chance.
        """
        step_s = float(np.spacing(abs(stamp)))
        tolerance_s = max(_SAME_STAMP_S, 4 * step_s)
        if may_yet_come:
            tolerance_s = min(tolerance_s, _ROUNDING_STEPS * step_s)
        distances = np.nan_to_num(np.abs(stamps - stamp), nan=np.inf)
        if distances.min() > tolerance_s:
            return None
        # A marker is sent with its chunk, so of equal stamps the newest is the likeliest.
        at = len(stamps) - 1 - int(np.argmin(distances[::-1]))
        self.stamps_repeat |= bool(np.count_nonzero(distances == distances[at]) > 1)
        for first, part in self._recent:
            if at < len(part):
                return first + at
            at -= len(part)
        return None


class EdgePairing:
    """Lets an edge through once, where both a marker channel and a marker stream report it."""

    def __init__(self) -> None:
        self._unpaired: deque[tuple[str, Marker, float]] = deque(maxlen=256)

    def is_repeat(self, source: str, marker: Marker, spread: float = 0.0) -> bool:
        """Whether the other source has reported this edge. `spread` is in samples."""
        for entry in self._unpaired:
            other_source, other, other_spread = entry
            near = abs(other.index - marker.index) <= 1 + spread + other_spread
            if other_source != source and other.label == marker.label and near:
                self._unpaired.remove(entry)
                return True
        self._unpaired.append((source, marker, spread))
        return False
