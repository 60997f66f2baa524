"""What a run adds to its person's log, and to this computer's, as it begins and as it ends."""

import dataclasses
import datetime
from pathlib import Path

from onphase.plan import Plan
from onphase.study import _computer, _files
from onphase.study._conflicts import where
from onphase.study._day import read_day
from onphase.study._folder import StudyFolder
from onphase.study._person import Person
from onphase.study._runs import read_run


def note_clock(person: Person, now: datetime.datetime) -> None:
    """If the clock is behind the record, count time from here, so that nobody stays blocked."""
    if read_day(person.runs, now, person.clock_marks).is_clock_unsteady:
        person.log("clock", now, after=person.last_number)


class RunEntries:
    """Keeps a run's dose known even if its folder is lost. In a study its person must be locked."""

    def __init__(self, plan: Plan, study: StudyFolder | None) -> None:
        self._plan = plan
        self._study = study
        self._place = plan.facts.study or {}
        self._is_on_computer = bool(plan.person and plan.reaches_person and plan.fires)

    def begin(self, folder: Path) -> None:
        """Note that the run's own log has begun. If this raises, the run goes no further."""
        if self._is_on_computer:
            _computer.note_start(self._plan, folder)
        if self._study:
            place = {key: self._place[key] for key in ("number", "step", "session")}
            self._log("run", **place, folder=folder.name, **where(self._study))

    def end(self, folder: Path) -> None:
        """Note what the run gave."""
        if not (self._study or self._is_on_computer):
            return
        study_id = self._study.settings.id if self._study else ""
        tally = dataclasses.asdict(read_run(folder, study_id, writes=bool(self._study)).tally)
        if self._study:
            self._log("end", number=self._place["number"], tally=tally)
        if self._is_on_computer:
            _computer.note_end(self._plan, folder, tally)

    def _log(self, kind: str, **fields: object) -> None:
        assert self._plan.out is not None
        at = self._plan.facts.date or _files.now()
        _files.append_entry(self._plan.out.parent, kind, at, **fields)
