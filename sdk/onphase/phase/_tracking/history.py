"""The recent past of the stream after the front end."""

import math

import numpy as np

from onphase._core.arrays import Floats
from onphase.phase._artifacts.screening import MAX_WINDOW_S, Eeg, Montage
from onphase.phase._signal.hum import HumFilter

ARCHIVE_S = 300.0


class History:
    """Contiguous windows for forecasts and, if asked for, some minutes to train on again."""

    def __init__(
        self, montage: Montage, sfreq: float, archive: Eeg | None, hum: HumFilter | None
    ) -> None:
        self._hum = hum
        self._montage = montage
        self._keep = round(MAX_WINDOW_S * sfreq)
        self._channels = np.empty((3 * self._keep, len(montage.channels)))
        self._target = np.empty(3 * self._keep)
        self._end = 0
        self._archived = 0
        self._gap: Eeg = np.full((1, len(montage.channels)), np.nan, np.float32)
        self._archive = None if archive is None else [archive, self._gap]
        self._archive_size = round(ARCHIVE_S * sfreq)
        self._settling = hum.settling if hum else 0
        self.unbroken = -self._settling
        """The samples since the last gap, less those that the hum filter needed to settle."""
        self.total = 0
        self.finite = 0
        """At least this many of the newest samples are numbers in every channel."""

    def extend(self, eeg: Floats) -> None:
        """Add the front end's output, with its hum taken out."""
        if self._hum:
            eeg = self._hum.filter(eeg)
        self.unbroken += len(eeg)
        self.total += len(eeg)
        values = eeg.ravel()
        self.finite = 0 if math.isnan(values.dot(values)) else self.finite + len(eeg)
        for start in range(0, len(eeg), self._keep):
            piece = eeg[start : start + self._keep]
            if self._end + len(piece) > len(self._target):
                self._make_room()
            stop = self._end + len(piece)
            self._channels[self._end : stop] = piece
            self._target[self._end : stop] = self._montage.target(piece)
            self._end = stop

    def interrupt(self) -> None:
        """Note a gap."""
        if self.unbroken > -self._settling and self._archive is not None:
            self._store()
            self._archive.append(self._gap)
        if self._hum:
            self._hum.restart()
        self.unbroken = -self._settling

    def target(self, count: int) -> Floats:
        """A view of the newest samples of the target."""
        return self._target[self._end - count : self._end]

    def channels(self, count: int) -> Floats:
        """A view of the newest samples of all channels."""
        return self._channels[self._end - count : self._end]

    def signals(self, count: int) -> Floats:
        """A copy of the newest samples of all channels, with the target as a last column."""
        return np.concatenate([self.channels(count), self.target(count)[:, None]], axis=1)

    def archive(self) -> list[Eeg]:
        """The last minutes in pieces that will not change, with a row of NaN for each gap."""
        self._store()
        return list(self._archive or [])

    def _make_room(self) -> None:
        self._store()
        self._channels[: self._keep] = self.channels(self._keep)
        self._target[: self._keep] = self.target(self._keep)
        self._end = self._keep
        self._archived = self._keep

    def _store(self) -> None:
        if self._archive is None:
            return
        self._archive.append(self._channels[self._archived : self._end].astype(np.float32))
        self._archived = self._end
        excess = sum(map(len, self._archive)) - self._archive_size
        while excess >= len(self._archive[0]):
            excess -= len(self._archive.pop(0))
        if excess > 0:
            self._archive[0] = self._archive[0][excess:]
