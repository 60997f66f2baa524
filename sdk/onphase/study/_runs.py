"""One run folder of a study, as its own log and summary describe it.

Reading a log takes a while, so what was counted in it is kept beside it in `dose.json`. That file
is made again whenever it is missing or the log has changed.
"""

import contextlib
import dataclasses
import datetime
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from onphase._core.errors import InputError
from onphase.recording import (
    RAN_TO_END,
    SESSION_FILE,
    SUMMARY_FILE,
    Log,
    Tally,
    entries,
    index_xdf,
    read_tables,
    replace_text,
    salvage_log,
)
from onphase.study._files import read_json

ADOPTED_FILE = "adopted.json"

_INDEX_FILE = "dose.json"
_NAME = re.compile(r"(\d+)-(rest|threshold|phase|session|extra|dry)(?:-(\d+))?(?!\w)")
_HEAD_KEYS = ("started", "person", "seed", "realtime", "reaches_person", "study", "blinding")


@dataclass(frozen=True)
class StudyRun:
    """A run, and its place among one person's runs.

    Attributes:
        path: Its folder.
        number: Its place in the order of the person's runs, or 0 if it was put there by hand.
        step: `rest`, `threshold`, `phase`, `session`, `extra`, or `dry` for a run without `--arm`.
        session: The number of the session that it is, or is a part of.
        started: When it began, in the time zone in which it was run.
        tally: What it gave.
        head: The person, the seed and the like, from the first record of its log.
        details: What the study recorded with it: what was planned and what was carried over.
        summary: Its `summary.json`, which is empty after a crash.
        is_adopted: Whether it was made outside the study.
        is_missing: Whether its folder is gone, so that only the person's log tells of it.
    """

    path: Path
    number: int
    step: str
    session: int | None
    started: datetime.datetime
    tally: Tally
    head: dict[str, Any] = dataclasses.field(default_factory=dict)
    details: dict[str, Any] = dataclasses.field(default_factory=dict)
    summary: dict[str, Any] = dataclasses.field(default_factory=dict)
    is_adopted: bool = False
    is_missing: bool = False

    @property
    def is_completed(self) -> bool:
        """Whether it ran to its end."""
        return (self.summary.get("status") or self.tally.status) in RAN_TO_END

    @property
    def trains(self) -> int:
        """How many trains it began."""
        return sum(self.tally.trains.values())

    @property
    def needs_repair(self) -> bool:
        """Whether it has a log, but was cut off before its summary."""
        return bool(self.head) and not self.summary

    @property
    def has_guessable_digest(self) -> bool:
        """Whether it is tied to a lab's own table as version 0.2 did it, with no key."""
        blinding = self.head.get("blinding") or {}
        return blinding.get("digest_of") == "line" and not blinding.get("place")

    @property
    def is_blinded(self) -> bool:
        """Whether its arm is still hidden."""
        return bool(((self.summary or self.head).get("blinding") or {}).get("blinded"))


def folder_name(number: int, step: str, session: int | None) -> str:
    """The name of a run's folder, such as `004-session-01`."""
    return f"{number:03}-{step}" + (f"-{session:02}" if session else "")


def read_run(path: Path, study_id: str, recount: bool = False, writes: bool = True) -> StudyRun:
    """Read a run folder in any state.

    Args:
        path: The folder.
        study_id: A run of another study counts for the dose alone.
        recount: Whether to read the log even if `dose.json` seems up to date.
        writes: Whether `dose.json` may be written.
    """
    summary = read_json(path / SUMMARY_FILE)
    head, tally = _indexed(path, bool(summary), recount, writes)
    head = head or {key: summary[key] for key in _HEAD_KEYS if key in summary}
    adopted = read_json(path / ADOPTED_FILE)
    details = adopted or head.get("study") or {}
    if head and details.get("id") != study_id:
        details = {}
    elif not details and (named := _NAME.match(path.name)):
        session = int(named[3]) if named[3] else None
        details = {"number": int(named[1]), "step": named[2], "session": session}
    try:
        started = datetime.datetime.fromisoformat(head["started"])
    except (KeyError, TypeError, ValueError):
        started = _file_date(path)
    return StudyRun(
        path,
        details.get("number", 0),
        details.get("step", "extra"),
        details.get("session"),
        started if started.tzinfo else started.astimezone(),
        tally,
        head,
        details,
        summary,
        is_adopted=bool(adopted) or not details,
    )


def _indexed(
    path: Path, is_over: bool, recount: bool, writes: bool
) -> tuple[dict[str, Any], Tally]:
    session = path / SESSION_FILE
    size = session.stat().st_size if session.is_file() else 0
    index = read_json(path / _INDEX_FILE)
    try:
        known = [(dict(index["head"]), Tally(**index["tally"]))]
        indexed_size = int(index["log_bytes"])
    except (KeyError, TypeError, ValueError):
        known = []
        indexed_size = -1
    if indexed_size == size and not recount:
        return known[0]
    # A repair keeps the damaged log, which may go on beyond the repaired one.
    logs = [file for file in (session, *path.glob(f"original*/{SESSION_FILE}")) if file.is_file()]
    counts = [*known, *map(_count, logs)] or [({}, Tally(is_known=not is_over))]
    head, tally = max(counts, key=lambda each: (each[1].pulses, each[1].is_known, bool(each[0])))
    if is_over and tally.status is None:
        tally = _with_events(path, tally)
    if writes and is_over and (indexed_size != size or known != [(head, tally)]):
        index = {"log_bytes": size, "head": head, "tally": dataclasses.asdict(tally)}
        with contextlib.suppress(OSError):  # a study on a read-only disk is merely slower
            replace_text(path / _INDEX_FILE, json.dumps(index))
    return head, tally


def _count(session: Path) -> tuple[dict[str, Any], Tally]:
    records, is_tail_lost = salvage_log(session)
    first = next((each for each in records if each["record"] == "run"), {})
    head = {key: first[key] for key in _HEAD_KEYS if key in first}
    if first and "started" not in head:
        head["started"] = _file_date(session.parent).isoformat()
    try:
        tally = Log(entries.parse_entries(records)).tally()
    except InputError:
        return head, Tally(is_known=False)
    if is_tail_lost and tally.status is None:
        return head, dataclasses.replace(tally, is_known=False)
    return head, tally


def _with_events(path: Path, tally: Tally) -> Tally:
    """A log that was cut after the run had ended knows less than the run's table of events."""
    try:
        run = read_tables(path)
    except InputError:
        return tally
    pulses = sum(each.outcome.sent and each.trial_type != "dry" for each in run.events)
    if pulses <= tally.pulses:
        return tally
    # The table does not say which pulses came in bursts, so the further ones are taken to have.
    return dataclasses.replace(
        tally,
        pulses=pulses,
        burst_pulses=tally.burst_pulses + pulses - tally.pulses,
        last_pulse_s=run.summary["duration_s"],
        is_known=run.summary["status"] in RAN_TO_END,
    )


def _file_date(path: Path) -> datetime.datetime:
    """When a run began, for one whose log does not say."""
    session = path / SESSION_FILE
    with contextlib.suppress(InputError, OSError):
        if date := index_xdf(session).started_at:
            return date
    changed = (session if session.is_file() else path).stat().st_mtime
    return datetime.datetime.fromtimestamp(changed).astimezone()
