"""The study as its user handles it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from onphase._core.errors import UsageError
from onphase._core.settings import flatten_table
from onphase.study import _allocation, _conflicts
from onphase.study._folder import Date, StudyFolder
from onphase.study._methods import write_methods
from onphase.study._next import next_session
from onphase.study._status import describe_study
from onphase.study._values import FREQUENCY, PHASE, THRESHOLD, checked


class Study:
    """A study's folder. Each method reads it afresh, and may be killed without harm.

    A person's ID may be given in any case. `onphase.run(study=..., person=...)` runs a person, and
    `onphase.verify` and the analyses take the study's path.

    Attributes:
        path: The folder.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = StudyFolder(path).path

    @property
    def _folder(self) -> StudyFolder:
        return StudyFolder(self.path)

    def add(
        self,
        person: str,
        *,
        motor_threshold_pct: float | None = None,
        target_phase_deg: float | None = None,
        frequency_hz: float | None = None,
        stratum: str | None = None,
        settings: Mapping[str, Any] | None = None,
        date: Date = None,
    ) -> None:
        """Enrol a person. A step whose value is given here is left out for them.

        Args:
            person: A code such as `P01`, and not a name.
            motor_threshold_pct, target_phase_deg, frequency_hz: As for `set`.
            stratum: One of the strata with which the study was randomised.
            settings: In a rehearsal, dotted keys under `simulation.` that describe this person.
            date: What a rehearsal takes for the date.

        Raises:
            UsageError: The ID is unfit or taken, or a value is not plausible.
        """
        study = self._folder
        first = {"person": person, "stratum": _allocation.checked_stratum(study, stratum)}
        values = _values(motor_threshold_pct, target_phase_deg, frequency_hz, after=0)
        entries = [("enrol", {**first, "settings": _simulated(study, settings or {})})]
        study.enrol(person, study.time_of(date), [*entries, *(("value", each) for each in values)])

    def set(
        self,
        person: str,
        *,
        motor_threshold_pct: float | None = None,
        target_phase_deg: float | None = None,
        frequency_hz: float | None = None,
        note: str | None = None,
        date: Date = None,
    ) -> None:
        """Give a person values that hold from their next run on, or a note. The old ones are kept.

        Args:
            person: Their ID.
            motor_threshold_pct: In percent of the stimulator's output.
            target_phase_deg: 0 is the peak, and 180 the trough.
            frequency_hz: The rate of trains at `iaf`.
            note: Any text for the overview.
            date: What a rehearsal takes for the date.

        Raises:
            OnphaseError: Nothing is given, a value is not plausible, or the person is being run.
        """
        study = self._folder
        at = study.time_of(date)
        given = (motor_threshold_pct, target_phase_deg, frequency_hz)
        if _values(*given, after=0):
            with study.locking(person) as held:
                for value in _values(*given, after=held.last_number):
                    held.log("value", at, **value)
        elif not note:
            raise UsageError("Give a motor threshold, a target phase, a frequency or a note.")
        if note:
            study.person(person).log("note", at, text=note)

    def skip(self, person: str, why: str, *, date: Date = None) -> int:
        """Give up a person's next session, or the rest of one that was interrupted.

        Args:
            person: Their ID.
            why: The reason, for the overview.
            date: What a rehearsal takes for the date.

        Returns:
            The session's number.

        Raises:
            OnphaseError: The person has no session left, or is being run.
        """
        study = self._folder
        with study.locking(person) as held:
            number = next_session(held).session or 1
            if number > (study.settings.sessions or number):
                raise UsageError(f"{held.id} has no session left.")
            held.log("skip", study.time_of(date), session=number, text=why)
        return number

    def adopt(self, person: str, run: str | Path, *, extra: bool = False) -> Path:
        """Copy a run that was made outside the study into it, as a step or as the next session.

        Args:
            person: Whose it is.
            run: Its folder, which is left as it is. One that was adopted before is passed over.
            extra: Whether it counts only towards the dose.

        Returns:
            Its folder in the study.

        Raises:
            OnphaseError: It is damaged or somebody else's, it was not the study's session, or only
                one of it and the study is real.
        """
        from onphase.study._adopt import adopt

        study = self._folder
        with study.locking(person) as held:
            return adopt(study, held, Path(run), extra)

    def randomise(
        self,
        out: str | Path,
        people: int,
        *,
        blocks: Sequence[int] | None = None,
        strata: Sequence[str] = (),
        seed: int | None = None,
    ) -> list[str]:
        """Make the list of arms, or of their orders, in permuted blocks, and so blind the sessions.

        Each person takes the next place of their stratum when their first session begins.

        Args:
            out: A new CSV file outside the study's folder. It is the only record of the arms.
            people: The least number of places, in each stratum.
            blocks: The sizes from which each block's is drawn. By default two and three times the
                number of arms or, in a crossover, of their orders.
            strata: A name for each, such as `mild` and `severe`.
            seed: Makes the list repeatable, for anybody who knows it. By default it is not.

        Returns:
            The keys in which the arms differ that cannot be hidden from the operator.

        Raises:
            UsageError: The study has an allocation or has had a session, or an argument is unfit.
        """
        return _allocation.randomise(self._folder, Path(out), people, blocks, strata, seed)

    def merge(self) -> list[str]:
        """Merge the conflicting copies that a synced drive has left, and say what was done.

        Raises:
            OnphaseError: The study's own settings have two versions, or a person is being run.
        """
        return _conflicts.merge(self._folder)

    def status(self, *, date: Date = None) -> dict[str, Any]:
        """Where the study stands: the object that `onphase study status --json` prints.

        Args:
            date: What a rehearsal takes for the date.

        Returns:
            Under `people`, for each ID, the `sessions` done, the `pulses` that may have been given,
            what is `next`, and more.
        """
        study = self._folder
        _allocation.seal_anew(study, study.people(), None)
        return describe_study(study, study.time_of(date))

    def methods(self) -> str:
        """A methods paragraph on what was really run, and then its references."""
        return write_methods(self._folder)

    def export(self, out: str | Path) -> Path:
        """Write every run into one BIDS dataset, with the arms of those who are unblinded.

        Args:
            out: A new folder for the dataset, which is also returned.

        Raises:
            OnphaseError: The folder is in use, the disk is too full, or a run needs repair.
        """
        from onphase.study._export import export_study

        return export_study(self._folder, Path(out))


def open_study(path: str | Path) -> Study:
    """Open a study.

    Args:
        path: Its folder.

    Raises:
        OnphaseError: It is not a study, or its settings are not valid.
    """
    return Study(path)


def _values(
    threshold_pct: float | None, phase_deg: float | None, frequency_hz: float | None, after: int
) -> list[dict[str, Any]]:
    """Entries for the values that are given, which hold after the run with this number."""
    given = {THRESHOLD: threshold_pct, PHASE: phase_deg, FREQUENCY: frequency_hz}
    return [
        {"name": name, "value": checked(name, value), "after": after}
        for name, value in given.items()
        if value is not None
    ]


def _simulated(study: StudyFolder, settings: Mapping[str, Any]) -> dict[str, Any]:
    own = {key.removeprefix("rig."): value for key, value in flatten_table(settings).items()}
    if own and (study.is_real() or not all(key.lower().startswith("simulation.") for key in own)):
        raise UsageError("A person takes only keys under `simulation.`, and only in a rehearsal.")
    return own
