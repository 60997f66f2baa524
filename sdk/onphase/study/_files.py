"""Files that survive the death of their writer: a person's log, and locks."""

import contextlib
import datetime
import heapq
import itertools
import json
import operator
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from onphase._core.errors import OnphaseError
from onphase._core.platform import try_lock
from onphase.recording import replace_text, sync_to_disk

LOG_FILE = "log.jsonl"
UNREADABLE = "unreadable"
"""The kind of entry that stands for a line which cannot be read."""

Entry = dict[str, Any]

_PLACE: dict[str, Any] = {"number": int, "step": str, "session": int | None, "folder": str}
# What each kind of entry must hold besides its time.
_FIELDS: dict[str, dict[str, Any]] = {
    "enrol": {"person": str, "stratum": str | None, "settings": dict},
    "value": {"name": str, "value": int | float, "after": int},
    "note": {"text": str},
    "skip": {"session": int, "text": str},
    "place": {"place": str},
    "run": {**_PLACE, "computer": str, "study": str},
    "adopt": _PLACE,
    "end": {"number": int, "tally": dict},
    "clock": {"after": int},
    "unblind": {"arm": str, "text": str},
    "merge": {"accepted": list, "text": str},
    "began": {"path": str, "seed": int, "somebody_else": bool},
    "given": {"path": str, "tally": dict},
}
_LOCK_FILE = ".lock"
_LOCK_POLL_S = 0.05


def now() -> datetime.datetime:
    """The computer's time, in its time zone, to the second."""
    return datetime.datetime.now().astimezone().replace(microsecond=0)


def append_entry(folder: Path, kind: str, at: datetime.datetime, /, **fields: Any) -> None:
    """Add an entry to a person's log, and wait until it is on the disk."""
    line = json.dumps({"entry": kind, "at": at.isoformat(), **fields}, default=str)
    with (folder / LOG_FILE).open("a+b") as file:
        # A line that a power cut left unfinished must not swallow this one.
        file.seek(max(0, file.seek(0, os.SEEK_END) - 1))
        separator = b"" if file.read(1) in (b"", b"\n") else b"\n"
        file.write(separator + line.encode() + b"\n")
        sync_to_disk(file)


def read_entries(folder: Path) -> list[Entry]:
    """The entries of a person's log in order, each with its time as a `datetime` in `at`."""
    try:
        lines = (folder / LOG_FILE).read_bytes().splitlines()
    except FileNotFoundError:
        return []
    return [_parse(line) for line in lines if line.strip()]


def merge_log(folder: Path, copy: Path, kept_as: Path) -> None:
    """Add a conflicting copy's lines to a log, each by its time, and move the copy aside."""
    log = folder / LOG_FILE
    own, theirs = (file.read_bytes().splitlines() if file.exists() else [] for file in (log, copy))
    shared = sum(itertools.takewhile(bool, map(operator.eq, own, theirs)))
    new = [line for line in theirs[shared:] if line not in own]
    # Each copy keeps its own order, even if its clock was wrong.
    later = heapq.merge(own[shared:], new, key=lambda line: _parse(line).get("at", now()))
    replace_text(log, b"\n".join([*own[:shared], *later, b""]).decode(errors="replace"))
    kept_as.parent.mkdir(exist_ok=True)
    copy.rename(kept_as)


def _parse(line: bytes) -> Entry:
    with contextlib.suppress(ValueError, KeyError, TypeError, RecursionError):
        entry = dict(json.loads(line))
        at = datetime.datetime.fromisoformat(entry["at"]).astimezone()
        fields = _FIELDS.get(entry["entry"], {})
        if all(isinstance(entry[name], kind) for name, kind in fields.items()):
            return {**entry, "at": at}
    return {"entry": UNREADABLE}


def read_json(path: Path) -> dict[str, Any]:
    """A file's JSON object, or an empty one if the file is missing or damaged."""
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError, RecursionError):
        return {}


@contextlib.contextmanager
def locked(folder: Path, refusal: OnphaseError, patience_s: float = 0.5) -> Iterator[None]:
    """Lock a folder against all other users of this lock. The system frees it if we are killed.

    Args:
        folder: What is to be locked.
        refusal: Is raised if somebody else holds it.
        patience_s: How long to wait for it, since `is_locked` holds it for a moment too.
    """
    with (folder / _LOCK_FILE).open("ab") as file:
        deadline = time.monotonic() + patience_s
        while not try_lock(file.fileno()):
            if time.monotonic() > deadline:
                raise refusal
            time.sleep(_LOCK_POLL_S)
        yield


def is_locked(folder: Path) -> bool:
    """Whether somebody holds a folder."""
    try:
        with (folder / _LOCK_FILE).open("rb") as file:
            return not try_lock(file.fileno())
    except OSError:
        return False
