"""Where a run's records go: into its log, and to whoever is reading along."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from onphase.control.api import _records as r
from onphase.devices import Block, Samples
from onphase.recording import Recorder, RunHead, entries

_LOGGED_AS: dict[type, Callable[..., entries.Entry]] = {
    r.Measured: entries.Measured,
    r.Request: entries.Request,
    r.Answered: entries.Answer,
    r.Told: entries.Told,
    r.Note: entries.Note,
    r.Commanded: entries.Command,
}
_EEG_RECORD_S = 0.03


class Audience(Protocol):
    """Whoever reads a run's records. In real time, `put` must not block."""

    @property
    def wants_eeg(self) -> bool:
        """Whether anybody reads `Eeg` records, which otherwise are not made."""

    def put(self, record: r.Record) -> None:
        """Take the next record."""


class Journal:
    """The one way from a run to its log and its audience."""

    def __init__(self, audience: Audience) -> None:
        self._audience = audience
        self._recorder: Recorder | None = None
        self._early: list[entries.Entry] = []
        self._sfreq = 1.0
        self._eeg: list[Samples] = []
        self._eeg_from = 0
        self._eeg_to = 0

    @property
    def now_s(self) -> float:
        """The length of the recording so far."""
        return self._recorder.duration_s if self._recorder else 0.0

    def begin(self, recorder: Recorder, head: RunHead, started: r.Started) -> None:
        """Begin the log, and add what was asked and said while the rig was being opened."""
        self._recorder = recorder
        self._sfreq = started.sfreq
        for entry in (entries.Head(head), *self._early):
            self.log(entry)
        self._audience.put(started)

    def log(self, entry: entries.Entry) -> None:
        """Add an entry to the log alone."""
        if self._recorder:
            self._recorder.log(entry)
        else:
            self._early.append(entry)

    def publish(self, record: r.Record) -> None:
        """Give a record to the audience, and to the log if it is of a kind that is kept there."""
        if entry_of := _LOGGED_AS.get(type(record)):
            self.log(entry_of(**vars(record), onset=self.now_s))
        self._audience.put(record)

    def note(self, text: str) -> None:
        """Add a line to the run's notes."""
        self.publish(r.Note(text))

    def add(self, block: Block) -> None:
        """Record a block of samples. The audience gets them some 30 times a second at most."""
        assert self._recorder is not None
        self._recorder.add(block)
        if not self._audience.wants_eeg:
            return
        if block.first_index != self._eeg_to:
            self._publish_eeg()
            self._eeg_from = block.first_index
        self._eeg.append(block.samples)
        self._eeg_to = block.next_index
        if self._eeg_to - self._eeg_from >= _EEG_RECORD_S * self._sfreq:
            self._publish_eeg()

    def flush(self) -> None:
        """Give the audience the last samples."""
        self._publish_eeg()

    def _publish_eeg(self) -> None:
        if self._eeg:
            self._audience.put(r.Eeg(self._eeg_from / self._sfreq, np.concatenate(self._eeg)))
        self._eeg = []
        self._eeg_from = self._eeg_to
