"""Writing a run in the formats of other tools, with every marker and each pulse's condition."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from onphase._core.errors import UsageError
from onphase.recording._conditions import condition_markers
from onphase.recording._export_brainvision import CODES, write_brainvision
from onphase.recording._provenance import describe_origin
from onphase.recording._recording import Annotation, Recording
from onphase.recording._run import Run, open_run, require_space, require_unused

Format = Literal["bids", "brainvision", "fif"]


def export(
    run: Run | str | Path,
    out: str | Path,
    format: Format = "bids",
    *,
    subject: str | None = None,
    session: str | None = None,
    task: str | None = None,
    run_number: int | None = None,
) -> Path:
    """Write a run, and give the path of the main file. Nothing is ever overwritten.

    The muscles of a second amplifier go into a file of their own, at their own rate.

    Args:
        run: The run, or its folder.
        out: For BIDS the dataset's root, which may hold other runs. Otherwise a new folder.
        format: `bids`, `brainvision` or `fif`.
        subject: The BIDS subject. By default the run's person, or `01`.
        session: The BIDS session.
        task: The BIDS task. By default the protocol's name.
        run_number: The BIDS run, which tells apart runs of one task in one session.

    Raises:
        UsageError: The file is there already, or the subject is another person's.
        InputError: The run is damaged, or the disk is too full.
    """
    run = run if isinstance(run, Run) else open_run(run)
    out = Path(out)
    if format not in ("bids", "brainvision", "fif"):
        raise UsageError(f"There is no format '{format}'.", "Choose from: bids, brainvision, fif.")
    if format != "bids" and (task is not None or run_number is not None):
        raise UsageError("A task and a run number are for BIDS only.")
    recording = run.recording()
    emg, emg_events = run.emg() or (None, [])
    require_space(
        out, sum(8 * each.n_samples * len(each.channels) for each in (recording, emg) if each)
    )
    conditions = condition_markers(run.events)
    if format == "bids":
        from onphase.recording._export_bids import write_bids
        from onphase.recording._export_emg import add_emg

        header = write_bids(run, recording, out, subject, session, task, run_number)
        if emg and emg.n_samples:
            add_emg(run, emg, emg_events, out, header)
        return header
    require_unused(out)
    out.mkdir(parents=True, exist_ok=True)
    origin = describe_origin(run.summary)
    write, ending = (
        (write_brainvision, ".vhdr") if format == "brainvision" else (_write_fif, "_raw.fif")
    )
    if emg:
        write(emg, out / f"emg{ending}", condition_markers(emg_events), origin)
    return write(recording, out / f"session{ending}", conditions, origin)


def _write_fif(
    recording: Recording, path: Path, more: Sequence[Annotation] = (), origin: str = ""
) -> Path:
    from onphase.recording._to_mne import RecordingRaw

    # FIF keeps an annotation's onset in single precision, which late in a long, fast recording is
    # coarser than a sample. A trigger channel is exact.
    is_coarse = np.spacing(np.float32(recording.duration_s)) * recording.sfreq > 0.9
    raw = RecordingRaw(_WithTriggers(recording) if is_coarse else recording, more)
    # FIF's channel names are ASCII, so others are escaped, as in \u0426.
    escaped = {name: name.encode("ascii", "backslashreplace").decode() for name in raw.ch_names}
    raw.rename_channels(escaped, verbose="error")
    raw.info["description"] = origin.encode("ascii", "backslashreplace").decode() or None
    raw.save(path, fmt="double", verbose="error")
    return path


class _WithTriggers(Recording):
    def __init__(self, plain: Recording) -> None:
        self._plain = plain
        self._events = [
            (round(each.onset_s * plain.sfreq), CODES[each.label])
            for each in plain.markers
            if each.label in CODES
        ]
        self.path = plain.path
        self.sfreq = plain.sfreq
        self.n_samples = plain.n_samples
        self.channels = (*plain.channels, "STI 014")
        self.kinds = (*plain.kinds, "stim")
        self.markers = plain.markers
        self.bad_channels = plain.bad_channels
        self._started_at = plain._started_at

    def _read(self, start: int, stop: int) -> Any:
        samples = np.pad(self._plain.read(start, stop), ((0, 0), (0, 1)))
        for at, code in self._events:
            if start <= at < stop:
                samples[at - start, -1] = code
        return samples
