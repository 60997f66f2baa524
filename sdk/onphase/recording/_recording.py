"""The one interface through which recorded EEG is read, a chunk at a time."""

import datetime
import functools
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from onphase.devices import Samples

VOLTAGE_KINDS = ("eeg", "eog", "ecg", "emg")
"""The kinds of channel whose samples are in microvolts."""

# An export and a replay each put a word in front of a label.
_FRONT = r"(comment/|amplifier/)*"
_MARKED_BAD = re.compile(rf"{_FRONT}bad(?![a-z]|.boundary|_acq_skip)", re.IGNORECASE)
_GAP = re.compile(rf"{_FRONT}((stimulus/)?gap|bad_acq_skip)$", re.IGNORECASE)
_SEAM = re.compile(
    rf"{_FRONT}(new segment|dc correction|(bad |edge )?boundary$|edge$|recording resumed)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Annotation:
    """A marker in a recording."""

    onset_s: float
    """Seconds from the first sample."""
    label: str
    """Its text, or its code as text."""
    duration_s: float = 0.0
    """0 for a moment, and otherwise the length of the stretch that it marks."""


class Recording(ABC):
    """Recorded EEG on an even grid, in microvolts. It holds no file open between reads."""

    path: Path
    """The file that it was read from."""
    channels: tuple[str, ...]
    """Each channel's name, in the order of the samples' columns."""
    kinds: tuple[str, ...]
    """Each channel's type, in MNE's words: `eeg`, `eog`, `ecg`, `stim`, `misc` and so on."""
    sfreq: float
    """The sampling rate, in Hz."""
    n_samples: int
    """The number of samples in each channel."""
    markers: tuple[Annotation, ...]
    """The markers, in order of time."""
    notes: tuple[str, ...] = ()
    """What was unusual about the file, and how that was handled."""
    bad_channels: tuple[str, ...] = ()
    """The channels that the file or its user marks as bad."""

    _seams_s: tuple[float, ...] = ()
    """Where a sample does not follow the one before in time, and no marker says so."""
    _started_at: datetime.datetime | None = None
    _uv_per_unit: Sequence[float | None] = ()
    """The unit that each channel's values were taken to have, or None for no voltage."""
    _marker_codes: Mapping[str, str] = MappingProxyType({})
    """The code that also names a marker, by the marker's label."""
    _emg_stream: str | None = None
    """The name of another stream of the same file, which holds EMG."""
    _trigger_mask: int | None = None
    """The bits of a trigger channel that this format uses for codes."""
    _reference: str | None = None
    """The channel against which the others were recorded, which is therefore flat."""

    @abstractmethod
    def _read(self, start: int, stop: int) -> Samples:
        """Read a range that is not empty and lies within the recording. A subclass writes this.

        Args:
            start: The index of the first sample.
            stop: The index after the last.

        Returns:
            The samples in µV, shaped (samples, channels).
        """

    @property
    def duration_s(self) -> float:
        """The recording's length."""
        return self.n_samples / self.sfreq

    @property
    def eeg_indices(self) -> list[int]:
        """The positions of the EEG channels that are not marked as bad."""
        pairs = enumerate(zip(self.channels, self.kinds, strict=True))
        return [at for at, (name, kind) in pairs if kind == "eeg" and name not in self.bad_channels]

    @functools.cached_property
    def unusable(self) -> tuple[Annotation, ...]:
        """The stretches that are marked as bad or lost, and the pauses, which last 0 s."""
        seams = dict.fromkeys(self._seams_s, "boundary")
        found = []
        for marker in self.markers:
            if _SEAM.match(marker.label):
                if 0 < marker.onset_s < self.duration_s:
                    seams.setdefault(marker.onset_s, marker.label)
            elif _MARKED_BAD.match(marker.label) or _GAP.match(marker.label):
                found.append(marker)
        found += [Annotation(onset_s, label) for onset_s, label in seams.items()]
        return tuple(sorted(found, key=lambda each: each.onset_s))

    @property
    def _seams(self) -> tuple[Annotation, ...]:
        """The pauses and gaps among those, after which the EEG may go on at another level."""
        return tuple(each for each in self.unusable if not _MARKED_BAD.match(each.label))

    def read(self, start: int = 0, stop: int | None = None) -> Samples:
        """Read samples, as far as the recording has them.

        Args:
            start: The index of the first sample.
            stop: The index after the last. By default the recording's end.

        Returns:
            The samples in µV, shaped (samples, channels).
        """
        start = max(start, 0)
        stop = self.n_samples if stop is None else min(stop, self.n_samples)
        if stop <= start:
            return np.empty((0, len(self.channels)), np.float32)
        return self._read(start, stop)

    def chunks(self, seconds: float = 10.0) -> Iterator[Samples]:
        """The whole recording, in consecutive pieces.

        Args:
            seconds: The length of each piece. The last may be shorter.
        """
        size = max(1, round(seconds * self.sfreq))
        for start in range(0, self.n_samples, size):
            yield self.read(start, start + size)

    def to_mne(self) -> Any:
        """An `mne.io.BaseRaw` in volts, which loads on demand.

        The markers are its annotations, and electrodes have their standard places.
        """
        from onphase.recording._to_mne import RecordingRaw

        return RecordingRaw(self)


class LoadedRecording(Recording):
    """Samples that are already in memory."""

    def __init__(
        self,
        path: Path,
        channels: Sequence[str],
        kinds: Sequence[str],
        sfreq: float,
        samples: Samples,
        markers: Sequence[Annotation] = (),
        notes: Sequence[str] = (),
    ) -> None:
        self._samples = samples
        self.path = path
        self.channels = tuple(channels)
        self.kinds = tuple(kinds)
        self.sfreq = sfreq
        self.n_samples = len(samples)
        self.markers = tuple(markers)
        self.notes = tuple(notes)

    def _read(self, start: int, stop: int) -> Samples:
        return self._samples[start:stop].copy()
