"""What `verify` asks of a study beyond its runs: a whole record, and no day over the limit."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from onphase._core.errors import InputError, SafetyError
from onphase.qa._verdict import Finding, Verdict
from onphase.recording import Tally
from onphase.safety import DoseHistory, Limits
from onphase.study import Person, StudyFolder, conflicts_of, places_of, read_day


class _Day(NamedTuple):
    """A person's day at the end of one run."""

    pulses: int
    most: int
    where: str
    refusal: str | None


class StudyUnderTest:
    """A study that is being verified.

    Args:
        path: Its folder.

    Attributes:
        runs: The folders of its sessions' runs.
        made_up_for: Those of them that were interrupted, in a session that was then finished.

    Raises:
        InputError: It has had no session, or a run needs repair.
    """

    def __init__(self, path: Path) -> None:
        self._study = StudyFolder(path)
        self._people = list(self._study.people())
        self._study.require_repaired(self._people)
        self._sessions = [session for person in self._people for session in person.sessions]
        self.runs = [part.path for each in self._sessions for part in each.parts if part.summary]
        self.made_up_for = {
            part.path for each in self._sessions if each.state == "done" for part in each.parts
        }
        if not self.runs:
            raise InputError(f"{path} has had no session yet.")

    def findings(self) -> Iterator[Finding]:
        """Its sessions, the state of its record, and its largest daily dose."""
        states = Counter(session.state for session in self._sessions)
        yield Finding("Sessions", ", ".join(f"{n} {state}" for state, n in states.items()))
        places = places_of(self._study)
        for person in self._people:
            name = f"The record of {person.id}"
            for note in person.mix_ups():
                yield Finding(name, "mixed up", "", "fail", note)
            for note in person.gaps():
                yield Finding(name, "not whole", "", "inconclusive", note)
            for note in conflicts_of(person, places):
                yield Finding(name, "in conflict", "", "inconclusive", note)
        days = [day for person in self._people for day in self._days(person)]
        worst = max(days, key=lambda day: (day.refusal is not None, day.pulses / day.most))
        verdict: Verdict = "fail" if worst.refusal else "pass"
        note = f"{worst.where} {worst.refusal or ''}".strip()
        yield Finding("Most pulses in a day", str(worst.pulses), f"≤ {worst.most}", verdict, note)

    def _days(self, person: Person) -> Iterator[_Day]:
        """For each run, what the supervisor's own account makes of it after the runs before it."""
        runs = sorted(person.runs, key=lambda run: (run.started, run.number))
        for at, run in enumerate(runs):
            if not run.summary:
                continue
            own = self._study.settings.model_dump() if run.is_adopted else run.details
            history = read_day(runs[:at], run.started, person.clock_marks).history(
                own.get("max_pulses_per_day"), own.get("max_burst_pulses_per_day")
            )
            limits = Limits.model_validate(run.summary["config"]["limits"])
            yield _Day(
                history.pulses + run.tally.pulses,
                history.max_pulses or limits.max_pulses,
                f"{person.id} on {run.started:%Y-%m-%d}.",
                _refusal(history, run.tally, limits),
            )


def _refusal(history: DoseHistory, tally: Tally, limits: Limits) -> str | None:
    try:
        if tally.pulses:
            history.require_room(tally.pulses, limits)
        if tally.burst_pulses:
            short = limits.short_bursts
            most = max(limits.theta_burst.max_pulses, short.max_pulses if short else 0)
            history.require_room_for_bursts(tally.burst_pulses, most, tally.had_continuous_bursts)
    except SafetyError as refusal:
        return refusal.message
    return None
