"""The run folder: making one, filling it, and opening it again."""

import datetime
import itertools
import json
import re
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from onphase._core.errors import InputError, UsageError
from onphase._core.platform import shell_word
from onphase._core.text import read_text
from onphase.recording._channel_table import find_table
from onphase.recording._conditions import condition_markers
from onphase.recording._described import DescribedRecording
from onphase.recording._events import Event, format_events, read_events
from onphase.recording._fold import FORMAT_VERSION
from onphase.recording._formats.xdf import XdfRecording
from onphase.recording._recorder import EMG_MARKER, EMG_NAME, LOG_STREAM, SESSION_FILE, Record
from onphase.recording._recording import Recording
from onphase.recording._sink import sync_to_disk
from onphase.recording._summary import unfit_keys
from onphase.recording._xdf_streams import index_xdf

EVENTS_FILE = "events.tsv"
SUMMARY_FILE = "summary.json"
CALIBRATION_FILE = "calibration.npz"
TRUTH_FILE = "truth.tsv"


class DamagedRunError(InputError):
    """A run folder was not closed properly, or has been damaged since."""


@dataclass(frozen=True)
class Run:
    """A finished run."""

    path: Path
    """Its folder."""
    summary: dict[str, Any]
    """The content of `summary.json`."""
    events: list[Event]
    """The rows of `events.tsv`: one for each pulse that was asked for."""

    def recording(self) -> Recording:
        """Its EEG and markers, read from disk as needed."""
        file = self.path / SESSION_FILE
        table = find_table(file, shared=False)
        return DescribedRecording(XdfRecording(file), table, check_scale=False)

    def emg(self) -> tuple[Recording, list[Event]] | None:
        """What a second amplifier recorded, or None if the rig had only one.

        Returns:
            The recording at its own rate, and the events with their onsets on its samples. A pulse
            that could not be placed there has no onset.
        """
        if "emg" not in self.summary["devices"]:
            return None
        markers = [each for each in self.log() if each["record"] == EMG_MARKER and "train" in each]
        onsets_s = {(each["train"], each["pulse"]): each["onset"] for each in markers}
        events = [
            replace(each, onset=onsets_s.get((each.train, each.pulse))) for each in self.events
        ]
        source = XdfRecording(self.path / SESSION_FILE, EMG_NAME)
        return DescribedRecording(source, check_scale=False), events

    def to_mne(self) -> Any:
        """Its EEG as an MNE `Raw`, with the pulses and their conditions as annotations."""
        from onphase.recording._to_mne import RecordingRaw

        return RecordingRaw(self.recording(), condition_markers(self.events))

    def log(self) -> list[Record]:
        """The records from which its events and summary were made."""
        return read_log(self.path / SESSION_FILE)


def open_run(path: str | Path) -> Run:
    """Open a run folder.

    Args:
        path: The folder.

    Raises:
        InputError: It is not a run folder, or was not closed properly. The message then says how to
            repair it.
    """
    path = Path(path)
    if not (path / SESSION_FILE).is_file():
        what = (
            f"has no {SESSION_FILE}, so it is not a run folder"
            if path.is_dir()
            else "is not a folder"
        )
        raise InputError(f"{path} {what if path.exists() else 'does not exist'}.")
    run = read_tables(path)
    if not index_xdf(path / SESSION_FILE).is_closed:
        raise _damaged(path, f"{SESSION_FILE} was not closed")
    return run


def read_tables(path: Path) -> Run:
    """A run's summary and events, which must agree, whatever the state of its recording."""
    try:
        summary = json.loads(read_text(path / SUMMARY_FILE))
        version = int(summary["format_version"])
    except (InputError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise _damaged(path, f"{SUMMARY_FILE} is missing or cut short") from error
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}; this onphase reads up to {FORMAT_VERSION}.",
            "Upgrade onphase.",
        )
    if lacking := unfit_keys(summary):
        raise _damaged(path, f"{SUMMARY_FILE} lacks {', '.join(lacking)}")
    try:
        events = read_events(path / EVENTS_FILE)
    except InputError as error:
        raise _damaged(path, error.message.rstrip(".")) from error
    if len(events) != sum(summary["outcomes"].values()):
        raise _damaged(path, f"{EVENTS_FILE} does not have the rows that {SUMMARY_FILE} counts")
    return Run(path, summary, events)


def _damaged(path: Path, how: str) -> DamagedRunError:
    return DamagedRunError(
        f"{path} is damaged, or still being written: {how}.",
        f"`onphase repair {shell_word(path)}` restores it.",
    )


def read_log(session: Path) -> list[Record]:
    """The log of a session file, as far as the file is whole."""
    stream = index_xdf(session).streams.get(LOG_STREAM)
    if stream is None or stream.kind != "Log":
        return []
    try:
        with session.open("rb") as file:
            return [json.loads(text) for text in stream.texts(file)]
    except ValueError as error:
        raise InputError(f"The log in {session} is damaged: {error}.") from error


def require_unused(folder: Path) -> None:
    """Refuse a folder that holds anything, since a run never overwrites."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise UsageError(f"{folder} already exists and is not empty.", "Choose another --out.")


def create_folder(out: Path | None, name: str, parent: Path = Path("runs")) -> Path:
    """Make the folder asked for, or else a new one named after the time and `name`."""
    if out is not None:
        require_unused(out)
        out.mkdir(parents=True, exist_ok=True)
        return out
    safe_name = re.sub(r"[^\w-]+", "-", name)[:60]
    stem = f"{datetime.datetime.now():%Y%m%d-%H%M%S}-{safe_name}"
    for attempt in itertools.count(1):
        folder = parent / (stem if attempt == 1 else f"{stem}-{attempt}")
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            continue
        return folder
    raise AssertionError


def require_space(folder: Path, needed_bytes: float) -> None:
    """Refuse to begin what the disk cannot hold."""
    existing = next(each for each in (folder.resolve(), *folder.resolve().parents) if each.exists())
    free = shutil.disk_usage(existing).free
    if free < needed_bytes:
        raise InputError(
            f"This needs about {needed_bytes / 1e6:.0f} MB, and {existing} has {free / 1e6:.0f} MB "
            "free.",
            "Free some space, or choose another --out.",
        )


def write_run(path: Path, summary: dict[str, Any], events: Sequence[Event]) -> Run:
    """Write the events and then the summary, each whole or not at all."""
    replace_text(path / EVENTS_FILE, format_events(events))
    return write_summary(Run(path, summary, read_events(path / EVENTS_FILE)), summary)


def write_summary(run: Run, summary: dict[str, Any]) -> Run:
    """Replace a run's summary, and give the run as it would now be opened."""
    text = json.dumps(summary, indent=2, allow_nan=False) + "\n"
    replace_text(run.path / SUMMARY_FILE, text)
    return Run(run.path, json.loads(text), run.events)


def replace_text(path: Path, text: str) -> None:
    """Write a file so that it is on the disk whole, or is as it was."""
    draft = path.with_name(path.name + ".tmp")
    with draft.open("wb") as file:
        file.write(text.encode())
        sync_to_disk(file)
    draft.replace(path)
