"""One person of a study: their log, their runs, and the sessions that those add up to.

There are two records of a run: its own folder, and its entries in the person's log. Where they
differ, the higher count of pulses is used, so that a deleted or damaged folder never lowers the
dose. Sessions are not stored: they are worked out from the runs, as are the trains that are left.
"""

import dataclasses
import datetime
import functools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from onphase.experiment import arm_title
from onphase.recording import SESSION_FILE, Tally
from onphase.study._files import LOG_FILE, UNREADABLE, Entry, append_entry, read_entries
from onphase.study._runs import StudyRun, read_run

ANY_CONDITION = "*"
"""In a key of planned trains, it stands for all the conditions of a block that a policy chooses."""

SessionState = Literal["done", "interrupted", "cut short", "missed", "lost"]


@dataclass(frozen=True)
class StudySession:
    """One session, which is several runs if it was interrupted and then finished.

    Attributes:
        number: From 1.
        state: Only an `interrupted` one can be finished. One that was given up is `cut short`, or
            `missed` if it never began. Of a `lost` one, the folder or the log is gone.
        parts: Its runs that began a train or ran to their end.
    """

    number: int
    state: SessionState
    parts: Sequence[StudyRun]


def trains_left(parts: Sequence[StudyRun]) -> dict[str, int]:
    """What a session's runs have left of its planned trains, without any that was begun."""
    planned: dict[str, int] = parts[0].details.get("planned", {})
    begun: Counter[str] = Counter()
    for part in parts:
        for own, count in part.tally.trains.items():
            if part.details.get("finishes_train") and own.startswith("1:"):
                continue  # Its first block is the remainder of a train that has been counted.
            key = _as_planned(part, own)
            begun[key] += count
            begun[f"{key.partition(':')[0]}:{ANY_CONDITION}"] += count
    return {key: count - begun[key] for key, count in planned.items() if count > begun[key]}


def pulses_left(parts: Sequence[StudyRun]) -> dict[str, int]:
    """What a session's last train has left over. A policy's train cannot be chosen again."""
    last = parts[-1]
    left = {_as_planned(last, key): count for key, count in last.tally.unfinished.items()}
    return {key: count for key, count in left.items() if key in parts[0].details.get("planned", {})}


def _as_planned(part: StudyRun, key: str) -> str:
    """A run that finishes a session lacks the blocks that were done, so its own numbers differ."""
    own, _, condition = key.partition(":")
    numbers = dict(enumerate(part.details.get("blocks", []), 1))
    return f"{numbers.get(int(own), own)}:{condition}"


class Person:
    """All that a person's folder held when it was read.

    Args:
        path: The folder, whose name is the person's ID.
        study_id: The `id` of the study.
        writes: Whether what is counted in a run's log may be kept beside it.
    """

    def __init__(self, path: Path, study_id: str, writes: bool = True) -> None:
        self.path = path
        self.id = path.name
        self._study_id = study_id
        self._writes = writes
        self.entries = read_entries(path)

    def log(self, kind: str, at: datetime.datetime, /, **fields: Any) -> None:
        """Add an entry to the person's log."""
        append_entry(self.path, kind, at, **fields)
        self.entries = read_entries(self.path)

    def entries_of(self, kind: str) -> list[Entry]:
        """The entries of one kind, in order."""
        return [entry for entry in self.entries if entry["entry"] == kind]

    def latest(self, kind: str) -> Entry:
        """The last entry of one kind, or an empty one."""
        return next(reversed(self.entries_of(kind)), {})

    @functools.cached_property
    def runs(self) -> list[StudyRun]:
        """Every run in order, with those that the log tells of and whose folders are gone."""
        found: dict[object, StudyRun] = {}
        # A run that was copied counts once, and the copy's name is usually the longer one.
        for path in sorted(self._run_folders(), key=lambda each: (len(str(each)), each)):
            run = read_run(path, self._study_id, writes=self._writes)
            identity = (run.number, run.started, run.head.get("seed")) if run.head else path
            if identity not in found or run.tally.pulses > found[identity].tally.pulses:
                found[identity] = run
        runs = [*found.values()]
        ends = {entry["number"]: Tally(**entry["tally"]) for entry in self.entries_of("end")}
        for entry in (*self.entries_of("run"), *self.entries_of("adopt")):
            self._reconcile(runs, entry, ends.get(entry["number"]))
        return sorted(runs, key=lambda run: (run.number, run.started))

    def _run_folders(self) -> list[Path]:
        folders = []
        for path in self.path.iterdir():
            if path.is_dir() and not path.name.startswith("."):
                is_run = (path / SESSION_FILE).is_file() or path.name[:1].isdigit()
                nested = [] if is_run else sorted(path.rglob(SESSION_FILE))
                folders += [path] if is_run else [file.parent for file in nested]
        return folders

    def _reconcile(self, runs: list[StudyRun], entry: Entry, logged: Tally | None) -> None:
        """Add a run that is gone, and see that one that was emptied does not count for less."""
        own = [run for run in runs if run.number == entry["number"]]
        if any(run.head and run.tally.pulses >= (logged or run.tally).pulses for run in own):
            return
        if own and own[0].head and logged:
            runs[runs.index(own[0])] = dataclasses.replace(own[0], tally=logged)
            return
        for run in own:
            runs.remove(run)
        place = (entry["number"], entry["step"], entry["session"])
        tally = logged or Tally(is_known=False)
        missing = StudyRun(self.path / entry["folder"], *place, entry["at"], tally, is_missing=True)
        runs.append(dataclasses.replace(missing, is_adopted=entry["entry"] == "adopt"))

    def recount(self, runs: Sequence[StudyRun]) -> None:
        """Read these runs' logs again, and let the higher of the two counts stand."""
        for run in runs:
            if not run.is_missing:
                again = read_run(run.path, self._study_id, recount=True, writes=self._writes)
                if again.tally.pulses > run.tally.pulses:
                    self.runs[self.runs.index(run)] = again

    @property
    def last_number(self) -> int:
        """The number of the latest run, or 0."""
        return max((run.number for run in self.runs), default=0)

    @property
    def clock_marks(self) -> list[tuple[int, datetime.datetime]]:
        """Each time at which the clock was seen to be wrong, after the latest run's number."""
        return [(entry["after"], entry["at"]) for entry in self.entries_of("clock")]

    @property
    def last_rhythm_hz(self) -> float | None:
        """What the latest calibration found. A run that was declined may be somebody else's."""
        accepted = (run for run in reversed(self.runs) if run.trains or run.is_completed)
        return next((run.summary["iaf_hz"] for run in accepted if run.summary.get("iaf_hz")), None)

    @property
    def sessions(self) -> list[StudySession]:
        """The sessions that were begun or given up, in order."""
        parts: dict[int, list[StudyRun]] = {}
        for run in self.runs:
            has_begun = run.trains or run.is_completed or not run.tally.is_known
            if run.step == "session" and run.session and has_begun:
                parts.setdefault(run.session, []).append(run)
        skipped = {entry["session"] for entry in self.entries_of("skip")}
        numbers = sorted({*parts, *skipped})
        sessions = []
        for number in numbers:
            own = parts.get(number, [])
            is_open = number == numbers[-1] and number not in skipped
            sessions.append(StudySession(number, _state(own, is_open), own))
        return sessions

    @property
    def place(self) -> str | None:
        """The person's line of the study's randomised list, once they have one."""
        blindings = (run.head.get("blinding") or {} for run in self.runs)
        # After a merge of two copies there may be two. The one that a run has used holds.
        used = (each["place"] for each in blindings if each.get("place"))
        place: str | None = next(used, None) or self.latest("place").get("place")
        return place

    @property
    def arm(self) -> str | None:
        """Their arm, or their arms as in `trough/peak`, once they have been unblinded."""
        blindings = (run.summary.get("blinding") or {} for run in self.runs)
        arm = self.latest("unblind").get("arm") or next(
            (each["arm"] for each in blindings if each.get("arm")), None
        )
        return arm_title(arm) if arm else None

    def mix_ups(self) -> list[str]:
        """A sentence for each sign that this folder holds another person's record."""
        owners = {self.path / LOG_FILE: self.latest("enrol").get("person")}
        owners |= {run.path: run.head.get("person") for run in self.runs}
        return [
            f"{path.name}, in the folder of {self.id}, is that of {owner}."
            for path, owner in owners.items()
            if owner and owner.casefold() != self.id.casefold()
        ]

    def gaps(self) -> list[str]:
        """A sentence for each part of the record that is missing or cannot be read."""
        found = []
        if not self.latest("enrol"):
            found.append(f"The log of {self.id} is missing, or has lost its beginning.")
        kinds = [entry["entry"] for entry in self.entries]
        if UNREADABLE in kinds and "run" not in kinds[len(kinds) - kinds[::-1].index(UNREADABLE) :]:
            found.append(f"A line of the log of {self.id} cannot be read. It may have set a value.")
        for run in self.runs:
            name = f"{self.id}/{run.path.name}"
            if run.is_missing and (run.trains or run.is_completed or not run.tally.is_known):
                pulses = run.tally.pulses if run.tally.is_known else "an unknown number of"
                found.append(f"The run {name}, with {pulses} pulses, is missing.")
            elif not run.tally.is_known:
                found.append(f"The log of {name} is so damaged that its pulses cannot be counted.")
        return found


def _state(parts: Sequence[StudyRun], is_open: bool) -> SessionState:
    if not parts:
        return "missed"
    if any(part.is_missing or not part.tally.is_known for part in parts):
        return "lost"
    if any(part.is_completed for part in parts):
        return "done"
    if "planned" not in parts[0].details:
        return "cut short"
    if not trains_left(parts) and not pulses_left(parts):
        return "done"
    return "interrupted" if is_open else "cut short"
