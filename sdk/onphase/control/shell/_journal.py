"""Where a run's records go: into its log, and to whoever is reading along."""

import dataclasses
from typing import Any, Protocol

import numpy as np

from onphase.control.api import _records as r
from onphase.devices import Block, Samples
from onphase.recording import Recorder

_LOG_NAMES = {
    r.Measured: "measured",
    r.Request: "request",
    r.Answered: "answer",
    r.Told: "told",
    r.Note: "note",
    r.Commanded: "command",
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
        self._early: list[tuple[str, dict[str, Any]]] = []
        self._sfreq = 1.0
        self._eeg: list[Samples] = []
        self._eeg_from = 0
        self._eeg_to = 0

    @property
    def now_s(self) -> float:
        """The length of the recording so far."""
        return self._recorder.duration_s if self._recorder else 0.0

    def begin(self, recorder: Recorder, started: r.Started) -> None:
        """Begin the log, and add what was asked and said while the rig was being opened."""
        self._recorder = recorder
        self._sfreq = started.sfreq
        self.log("run", **started.details)
        for name, fields in self._early:
            self.log(name, **fields)
        self._audience.put(started)

    def log(self, name: str, /, **fields: Any) -> None:
        """Add a record to the log alone."""
        if self._recorder:
            self._recorder.log(name, **fields)
        else:
            self._early.append((name, fields))

    def publish(self, record: r.Record) -> None:
        """Give a record to the audience, and to the log if it is of a kind that is kept there."""
        if name := _LOG_NAMES.get(type(record)):
            self.log(name, **dataclasses.asdict(record), onset=self.now_s)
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
