"""The runs of a study as the analyses take them, each with its person, day and arm."""

from dataclasses import dataclass

from onphase._core.errors import InputError
from onphase.experiment import arm_title
from onphase.study._folder import StudyFolder
from onphase.study._person import Person
from onphase.study._runs import StudyRun
from onphase.study._values import PHASE


@dataclass(frozen=True)
class Result:
    """One run that is to be analysed.

    Attributes:
        run: The run.
        person: Whose it is.
        arm: The run's own, once the person has been unblinded.
        notes: What the reader of the analysis should know of it.
        first: If its session was given in several runs, the first of them.
    """

    run: StudyRun
    person: str
    arm: str | None
    notes: tuple[str, ...] = ()
    first: StudyRun | None = None

    @property
    def target_phase_deg(self) -> float | None:
        """The person's own target phase at the time, whichever arm they were in."""
        value: float | None = self.run.details.get("carried", {}).get(PHASE, {}).get("value")
        return value


def results_of(study: StudyFolder, step: str | None) -> list[Result]:
    """A study's runs to analyse.

    Args:
        study: The study.
        step: `session` gives the runs of each session. Another step gives its completed runs, or
            the sessions if there are none. None gives every run.

    Raises:
        InputError: There is no such run, a run needs repair, or two people's runs are mixed up.
    """
    people = list(study.people())
    for mix_up in (each for person in people for each in person.mix_ups()):
        raise InputError(mix_up, "Put it back where it belongs.")
    study.require_repaired(people)
    every = [Result(run, p.id, _arm_of(p, run)) for p in people for run in p.runs if run.summary]
    if step is None:
        return every
    steps = [each for each in every if each.run.step == step != "session" and each.run.is_completed]
    results = steps or [result for person in people for result in _sessions_of(person)]
    if not results:
        raise InputError(
            f"{study.path} has had no session yet.",
            "To analyse other runs of it, name their folders and give the study as --table.",
        )
    return results


def _arm_of(person: Person, run: StudyRun) -> str | None:
    """A session's arm is what its own record says. Other runs have a parallel study's one arm."""
    if run.step == "session":
        arm = (run.summary.get("blinding") or {}).get("arm")
        return arm_title(arm) if arm else None
    return None if "/" in (person.arm or "") else person.arm


def _sessions_of(person: Person) -> list[Result]:
    results = []
    notes = person.gaps()
    for session in person.sessions:
        parts = [part for part in session.parts if part.summary and part.summary["trains"]]
        if len(parts) > 1:
            notes.append(f"Session {session.number} was given in {len(parts)} runs.")
        if parts and session.state != "done":
            trains = sum(part.trains for part in parts)
            notes.append(f"Session {session.number} ended after {trains} trains.")
        for part in parts:
            first = parts[0] if len(parts) > 1 else None
            results.append(Result(part, person.id, _arm_of(person, part), tuple(notes), first))
            notes = []
    return results
