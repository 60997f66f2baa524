"""Restoring a run folder whose writer died."""

import contextlib
import itertools
import json
import mmap
import shutil
import time
from pathlib import Path

from onphase._core.errors import InputError
from onphase.recording import _xdf
from onphase.recording._events import read_events
from onphase.recording._fold import Log
from onphase.recording._holds import write_holds
from onphase.recording._recorder import EEG_STREAM, RESERVE_FILE, SESSION_FILE, Record
from onphase.recording._run import (
    EVENTS_FILE,
    SUMMARY_FILE,
    DamagedRunError,
    Run,
    read_log,
    read_tables,
    require_space,
    write_run,
    write_summary,
)
from onphase.recording._xdf_streams import XdfIndex, index_xdf
from onphase.recording.entries import parse_entries

_RECENT_S = 10.0
_WATCH_S = 1.0
_ZEROS_BYTES = 2048
_RECORD_START = b'{"record": "'
_MAX_RECORD_BYTES = 2**20
_HEADERS_BYTES = 2**15
_FEW_RECORDS = 5


def require_no_writer(folder: Path) -> None:
    """A run that is under way looks damaged too, and must not have its file moved."""
    before = (folder / SESSION_FILE).stat()
    if abs(time.time() - before.st_mtime) < _RECENT_S:
        time.sleep(_WATCH_S)
        if (folder / SESSION_FILE).stat().st_size != before.st_size:
            raise InputError(f"{folder} is still being written.", "Let the run end, or stop it.")


def resume_restoring(folder: Path) -> None:
    """Put the closed recording in place, if a repair was killed just after moving the old one."""
    session = folder / SESSION_FILE
    draft = folder / f"{SESSION_FILE}.tmp"
    if draft.is_file() and not session.exists():
        draft.replace(session)


def restore(folder: Path) -> Run:
    """Close the recording at its last whole chunk, and rebuild the events and the summary.

    Events and a summary that agree with each other are kept, since they were made from the whole
    log. Every file that is replaced moves, unchanged, to a new subfolder `original`, and the
    summary's notes say what has been lost.
    """
    session = folder / SESSION_FILE
    if not session.is_file():
        raise InputError(f"{folder} has no {SESSION_FILE}, so there is nothing to restore it from.")
    index = index_xdf(session)
    records = read_log(session)
    if not records:
        raise InputError(f"{session} ends before the run's first record: there is nothing in it.")
    eeg = index.streams[EEG_STREAM]
    duration_s = sum(eeg.counts) / eeg.sfreq
    later, _ = salvage_log(session, index.whole_bytes)
    log = None
    try:
        run = read_tables(folder)
        kept = True
    except DamagedRunError:
        log = Log(parse_entries(records + later))
        run = Run(folder, dict(log.summary(duration_s)), log.events)
        kept = False
    notes = [*run.summary["notes"], *_losses(run, index, duration_s, bool(later), kept)]

    (folder / RESERVE_FILE).unlink(missing_ok=True)
    replaced = [folder / SUMMARY_FILE, folder / EVENTS_FILE]
    draft = folder / f"{SESSION_FILE}.tmp"
    try:
        if not index.is_closed:
            require_space(folder, index.whole_bytes + 2**20)
            _write_closed_copy(session, index, draft)
            replaced.insert(0, session)  # first, as it is the one that another program may hold
        _set_aside([path for path in replaced if path.exists()])
        if not index.is_closed:
            draft.replace(session)
    except PermissionError as error:
        hint = "Close any program that has it open, and try again."
        raise InputError(f"{error.filename} cannot be replaced: {error.strerror}.", hint) from error
    finally:
        if session.exists():
            draft.unlink(missing_ok=True)
    if log:
        write_holds(folder, log, duration_s)
    summary = {**run.summary, "duration_s": duration_s, "notes": notes, "repaired": True}
    return write_run(folder, summary, run.events)


def note_zeros(run: Run) -> Run:
    """Say in a run's notes where its recording holds only zeros, as a failing disk leaves them."""
    session = run.path / SESSION_FILE
    with session.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        at = data.find(bytes(_ZEROS_BYTES))
    if at < 0:
        return run
    eeg = index_xdf(session).streams[EEG_STREAM]
    before = sum(n for chunk, n in zip(eeg.chunks, eeg.counts, strict=True) if chunk.end <= at)
    note = (
        f"{SESSION_FILE} holds a stretch of zeros from about {before / eeg.sfreq:.1f} s, which "
        "cannot be restored. Either the file is damaged, or the amplifier sent nothing but zeros."
    )
    if note in run.summary["notes"]:
        return run
    return write_summary(run, {**run.summary, "notes": [*run.summary["notes"], note]})


def salvage_log(session: Path, start: int = 0) -> tuple[list[Record], bool]:
    """The log's whole records, wherever the file is damaged. Each is JSON, so it can be found.

    Args:
        session: A run's recording, in any state.
        start: The byte from which to look.

    Returns:
        The records, and whether so much of the file follows the last one that others must have
        been lost there.
    """
    size = session.stat().st_size
    if not size:
        return [], False
    records = []
    places = [start]
    decoder = json.JSONDecoder()
    with session.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        start = data.find(_RECORD_START, start)
        while start >= 0:
            following = data.find(_RECORD_START, start + 1)
            end = min(following if following > 0 else size, start + _MAX_RECORD_BYTES)
            with contextlib.suppress(ValueError):
                records.append(decoder.raw_decode(data[start:end].decode("latin-1"))[0])
                places.append(start)
            start = following
    # A record comes every two seconds, so the gaps between them are all much alike.
    gaps = sorted(b - a for a, b in itertools.pairwise(places))
    if not records:
        return records, size - places[-1] > _HEADERS_BYTES
    usual_bytes = gaps[-2] if len(records) > _FEW_RECORDS else _MAX_RECORD_BYTES
    return records, size - places[-1] > 2 * usual_bytes + _HEADERS_BYTES


def _losses(run: Run, index: XdfIndex, duration_s: float, goes_on: bool, kept: bool) -> list[str]:
    """Sentences on what the repaired folder lacks, beyond a last chunk that was cut off."""
    notes = []
    lost_s = run.summary["duration_s"] - duration_s
    if goes_on or lost_s > 0:
        notes.append(
            f"{SESSION_FILE} was damaged at {duration_s:.1f} s. The EEG after that "
            f"({(index.size - index.whole_bytes) / 1e3:.0f} kB) is only in the subfolder original."
        )
        notes.append(
            f"{EVENTS_FILE} was intact and has been kept, so it also lists the pulses after that."
            if kept
            else f"{EVENTS_FILE} was rebuilt from the log on both sides of the damage. Any pulse "
            "that was logged within the damaged stretch is missing from it."
        )
    if not kept:
        with contextlib.suppress(InputError):
            before = sum(event.outcome.sent for event in read_events(run.path / EVENTS_FILE))
            after = sum(event.outcome.sent for event in run.events)
            if before > after:
                notes.append(
                    f"The earlier {EVENTS_FILE}, now in the subfolder original, lists {before} "
                    f"pulses that may have been given. The log accounts for only {after}."
                )
    return notes


def _write_closed_copy(session: Path, index: XdfIndex, copy: Path) -> None:
    eeg = index.streams[EEG_STREAM]
    last_s = max(sum(eeg.counts) - 1, 0) / eeg.sfreq
    shutil.copyfile(session, copy)
    with copy.open("r+b") as file:
        file.truncate(index.whole_bytes)
        file.seek(index.whole_bytes)
        for number, stream in index.streams.items():
            if not stream.has_footer:
                file.write(_xdf.footer_chunks(number, 0.0, last_s, sum(stream.counts)))


def _set_aside(paths: list[Path]) -> None:
    if not paths:
        return
    names = ("original" if n == 1 else f"original-{n}" for n in itertools.count(1))
    aside = next(paths[0].parent / name for name in names if not (paths[0].parent / name).exists())
    aside.mkdir()
    try:
        for path in paths:
            path.replace(aside / path.name)
    finally:
        if not any(aside.iterdir()):
            aside.rmdir()
