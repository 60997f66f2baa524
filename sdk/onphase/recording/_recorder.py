"""Writing `session.xdf` as the run goes: the EEG, any EMG, the markers, and the run's log."""

import datetime
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from onphase._core.errors import OnphaseError
from onphase.devices import AmplifierInfo, Block, Samples
from onphase.recording import _xdf, entries
from onphase.recording._sink import FileSink, ThreadedFileSink
from onphase.recording._xdf import Tag

SESSION_FILE = "session.xdf"
RESERVE_FILE = "reserve.tmp"
EEG_STREAM = 1
MARKER_STREAM = 2
LOG_STREAM = 3
EMG_STREAM = 4
EEG_NAME = "onphase EEG"
EMG_NAME = "onphase EMG"
EMG_MARKER = "emg_marker"
GAP_LABEL = "gap"

Record = dict[str, Any]

_CHUNK_S = 0.2
_BOUNDARY_S = 10.0
_RESERVE_BYTES = 4 * 2**20
_MAX_BACKLOG = 300  # pieces: at least ten seconds of any run


class RecordingError(OnphaseError):
    """The run cannot be written to disk."""

    exit_status = 3


class _Track:
    """One amplifier's samples on their way into the file.

    Args:
        stream: The stream's number in the file.
        info: The amplifier.
        sink: The file.
        time_of: Gives the time stamp of the sample with an index.
    """

    def __init__(
        self, stream: int, info: AmplifierInfo, sink: FileSink, time_of: Callable[[int], float]
    ) -> None:
        self.stream = stream
        self.sfreq = info.sfreq
        self.time_of = time_of
        self.n_samples = 0
        self._sink = sink
        self._pending: list[Samples] = []
        self._last_sample = np.zeros(len(info.channels), np.float32)
        self._written = 0

    def add(self, block: Block) -> None:
        """Take a block. Lost samples are filled with the last value, to keep the grid even."""
        while (lost := block.first_index - self.n_samples) > 0:
            self.flush()
            count = min(lost, max(1, round(self.sfreq)))
            self._append(np.broadcast_to(self._last_sample, (count, len(self._last_sample))))
        self._append(block.samples)

    def flush(self) -> None:
        """Write the samples that are waiting, as one chunk."""
        if not self._pending:
            return
        parts = self._pending
        self._pending = []
        first_s = self.time_of(self._written)
        self._written = self.n_samples
        self._last_sample = parts[-1][-1]
        self._sink.write(lambda: _xdf.samples_chunk(self.stream, first_s, *parts))

    def _append(self, samples: Samples) -> None:
        self._pending.append(samples)
        self.n_samples += len(samples)
        if self.n_samples - self._written >= _CHUNK_S * self.sfreq:
            self.flush()


class Recorder:
    """The writer of one run. Times are seconds from the first sample, at the nominal rate."""

    def __init__(self, folder: Path, info: AmplifierInfo, *, threaded: bool) -> None:
        self._sfreq = info.sfreq
        # Room that is given back when the disk fills, so that the run can still be closed.
        self._reserve = folder / RESERVE_FILE
        self._reserve.write_bytes(bytes(_RESERVE_BYTES))
        self._sink = (ThreadedFileSink if threaded else FileSink)(folder / SESSION_FILE)
        self._sink.write(lambda: _headers(info))
        self._eeg = _Track(EEG_STREAM, info, self._sink, lambda index: index / info.sfreq)
        self._emg: _Track | None = None
        self._next_boundary_s = _BOUNDARY_S
        self._texts = {MARKER_STREAM: 0, LOG_STREAM: 0}
        self.entries: list[entries.Entry] = []

    @property
    def n_samples(self) -> int:
        """The number of EEG samples so far, with those that were lost."""
        return self._eeg.n_samples

    @property
    def duration_s(self) -> float:
        """The length of the EEG so far."""
        return self._eeg.n_samples / self._sfreq

    def add(self, block: Block) -> None:
        """Record a block of EEG, with its markers and any gap before it."""
        if (lost := block.first_index - self.n_samples) > 0:
            self._eeg.flush()
            self.mark(self.duration_s, GAP_LABEL)
            self.log(entries.Gap(self.duration_s, lost))
        for marker in block.markers:
            self.mark(marker.index / self._sfreq, f"amplifier/{marker.label}")
        self._eeg.add(block)
        if self.duration_s >= self._next_boundary_s:
            self._next_boundary_s = self.duration_s + _BOUNDARY_S
            self._sink.write(lambda: _xdf.chunk(Tag.BOUNDARY, _xdf.BOUNDARY_BYTES))

    def begin_emg(self, info: AmplifierInfo, time_of: Callable[[int], float]) -> None:
        """Add a stream for a second amplifier.

        Args:
            info: That amplifier.
            time_of: Gives the time of its sample with an index, from the first sample of EEG.
        """
        header = _stream_header(EMG_NAME, "EMG", info)
        self._sink.write(lambda: _xdf.xml_chunk(Tag.STREAM_HEADER, EMG_STREAM, header))
        self._emg = _Track(EMG_STREAM, info, self._sink, time_of)

    def add_emg(self, block: Block) -> None:
        """Record a block of the second amplifier, with its markers and any gap before it."""
        track = self._emg
        assert track is not None
        if (lost := block.first_index - track.n_samples) > 0:
            self.mark_emg(track.n_samples / track.sfreq, GAP_LABEL, duration_s=lost / track.sfreq)
        for marker in block.markers:
            self.mark_emg(marker.index / track.sfreq, f"amplifier/{marker.label}")
        track.add(block)

    def mark_emg(self, onset_s: float, label: str, **fields: Any) -> None:
        """Log a marker of the second amplifier, in seconds from that amplifier's first sample."""
        self.log(entries.Other(EMG_MARKER, {"onset": onset_s, "label": label, **fields}))

    def mark(self, onset_s: float, label: str) -> None:
        """Add a marker that any XDF reader shows."""
        self._write_text(MARKER_STREAM, onset_s, label)

    def log(self, entry: entries.Entry) -> None:
        """Add an entry to the log, from which the folder's other files are made."""
        self.entries.append(entry)
        self._write_entry(entry)

    def log_arrival(self, onset_s: float, host_time_s: float) -> None:
        """Log when a sample arrived. No other file needs it, so it is not kept in memory."""
        self._write_entry(entries.Arrival(onset_s, host_time_s))

    def log_pose(self, **fields: Any) -> None:
        """Log where the coil was. It is not kept in memory either."""
        self._write_entry(entries.Other("pose", fields))

    def drain(self) -> None:
        """Block until the log so far would survive the death of this process."""
        self._sink.drain()
        self.check()

    def check(self) -> None:
        """Raise if the disk has failed or is not keeping up."""
        if error := self._sink.error:
            cause = error.strerror or error
            raise RecordingError(f"The recording cannot be written: {cause}.", "Free some space.")
        if self._sink.backlog > _MAX_BACKLOG + len(self.entries):
            raise RecordingError("The disk is not keeping up with the recording.")

    def close(self) -> bool:
        """Finish the file, and say whether all of it reached the disk."""
        self._reserve.unlink(missing_ok=True)
        self._sink.retry()
        self._eeg.flush()
        last_s = max(self.n_samples - 1, 0) / self._sfreq
        counts = {EEG_STREAM: self.n_samples, **self._texts}
        if self._emg:
            self._emg.flush()
            counts[EMG_STREAM] = self._emg.n_samples
        footers = b"".join(_xdf.footer_chunks(s, 0.0, last_s, n) for s, n in counts.items())
        self._sink.write(lambda: footers)
        self._sink.close()
        return self._sink.error is None

    def _write_entry(self, entry: entries.Entry) -> None:
        self._write_text(LOG_STREAM, self.duration_s, entries.to_json(entry))

    def _write_text(self, stream: int, time: float, text: str) -> None:
        self._texts[stream] += 1
        self._sink.write(lambda: _xdf.text_chunk(stream, time, text))


def _stream_header(name: str, kind: str, info: AmplifierInfo) -> dict[str, Any]:
    channels = [
        {"label": label, "type": own_kind.upper(), "unit": "microvolts"}
        for label, own_kind in zip(info.channels, info.channel_kinds, strict=True)
    ]
    return {
        "name": name,
        "type": kind,
        "channel_count": len(channels),
        "nominal_srate": info.sfreq,
        "channel_format": "float32",
        "desc": {"channels": {"channel": channels}, "acquisition": {"model": info.name}},
    }


def _headers(info: AmplifierInfo) -> bytes:
    now = datetime.datetime.now().astimezone().isoformat(timespec="seconds")
    text = {"channel_count": 1, "nominal_srate": 0, "channel_format": "string", "desc": {}}
    streams = {
        EEG_STREAM: _stream_header(EEG_NAME, "EEG", info),
        MARKER_STREAM: {"name": "onphase markers", "type": "Markers", **text},
        LOG_STREAM: {"name": "onphase log", "type": "Log", **text},
    }
    return b"".join(
        [
            _xdf.MAGIC,
            _xdf.xml_chunk(Tag.FILE_HEADER, None, {"version": "1.0", "datetime": now}),
            *(_xdf.xml_chunk(Tag.STREAM_HEADER, *stream) for stream in streams.items()),
        ]
    )
