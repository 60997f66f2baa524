"""What is done to a run once it is over: scoring and reporting it, repairing and unblinding it."""

import gc
import math
from pathlib import Path
from typing import Any

from onphase._core.errors import InputError, UsageError
from onphase._core.platform import shell_word
from onphase.experiment import (
    arm_title,
    describe_search,
    describe_threshold,
    require_same_line,
    reveal,
)
from onphase.qa import describe_later_pulses, describe_score, judge_runs, score_run
from onphase.recording import (
    DamagedRunError,
    Run,
    note_zeros,
    open_run,
    require_no_writer,
    restore,
    resume_restoring,
    write_run,
    write_summary,
)
from onphase.study import Person, StudyFolder, is_study, look_up_arm

_REPORT_FILE = "report.html"
_RESULTS = {"motor_threshold", "phase_search", "phase_map"}
_SIGNIFICANT = 0.05


def finish(recorded: Run, report: bool) -> Run:
    """Add a run's score and results to its summary, and write its report if asked to."""
    try:
        score = score_run(recorded)
    except InputError as error:  # a bad truth file must not cost the run its summary
        score = str(error)
        report = False
    summary = {**recorded.summary, **describe_score(score)}
    if later := describe_later_pulses(recorded):
        summary["later_pulses"] = later
    if threshold := describe_threshold(recorded):
        summary["motor_threshold"] = threshold
    if search := describe_search(recorded):
        summary["phase_search"] = search
    elif summary.get("study", {}).get("step") == "phase":
        summary["phase_map"] = _describe_map(recorded)
    finished = write_summary(recorded, summary)
    if report:
        gc.collect()  # the run's calibration, whose memory the report can use
        from onphase.report import write_run_report  # matplotlib is slow to import

        verification = judge_runs([finished], [score], {}, surrogate=False)
        write_run_report(verification, finished.path / _REPORT_FILE)
    return finished


def _describe_map(run: Run) -> dict[str, Any]:
    """The target phase that a phase map gives a study, as `preferred-phase` finds it."""
    from onphase.analysis import preferred_phase

    try:
        result = preferred_phase([run], {"permutations": 999})
    except InputError as error:
        return {"best_phase_deg": None, "conclusion": error.message}
    (fit,) = result.tables["preferred"]
    is_clear = fit["p"] <= _SIGNIFICANT and math.isfinite(fit["low_deg"])
    if not is_clear:
        return {"best_phase_deg": None, "conclusion": result.headline}
    return {
        "best_phase_deg": round(fit["preferred_phase_deg"], 1),
        "conclusion": (
            "The response is greatest at {preferred_phase_deg:.0f}° (95 % interval {low_deg:.0f}° "
            "to {high_deg:.0f}°, p = {p:.2g})."
        ).format(**fit),
    }


def repair(path: str | Path) -> Run:
    """Restore a damaged run folder. What it replaces is kept, and its notes say what is lost.

    Args:
        path: The folder. One that is whole is left as it is.

    Raises:
        InputError: It is not a run folder, cannot be restored, or is still being written.
    """
    return _repair(Path(path), report=True)


def _repair(path: Path, report: bool, is_locked: bool = False) -> Run:
    resume_restoring(path)
    try:
        return note_zeros(open_run(path))
    except DamagedRunError:
        if not is_locked:
            require_no_writer(path)
        return finish(note_zeros(restore(path)), report)


def repair_person(person: Person, report: bool = True) -> list[Path]:
    """Repair the runs of a person who is locked that were cut off, and give their folders."""
    cut_off = [run.path for run in person.runs if run.needs_repair]
    return [_repair(path, report, is_locked=True).path for path in cut_off]


def repair_study(study: str | Path) -> list[Path]:
    """Repair each run of a study that was cut off, and give their folders."""
    folder = StudyFolder(study)
    repaired = []
    for person in folder.people():
        if any(run.needs_repair for run in person.runs):
            with folder.locking(person.id) as held:
                repaired += repair_person(held)
    return repaired


def finish_steps(person: Person) -> None:
    """Work out the result of each step that has none: one that was adopted, or killed late."""
    for run in person.runs:
        has_result = run.summary.keys() & _RESULTS
        if run.step in ("threshold", "phase") and run.is_completed and not has_result:
            whole = _repair(run.path, report=False, is_locked=True)
            place = {**whole.summary.get("study", {}), "step": run.step}
            finish(Run(whole.path, {**whole.summary, "study": place}, whole.events), report=False)


def unblind(run: Run | str | Path, allocation: str | Path) -> Run:
    """Put the arm and the targets into a blinded run's folder, and score it.

    Args:
        run: The run, or its folder.
        allocation: The table from which the run took its arm.

    Raises:
        OnphaseError: The run is not blinded, its line of the table has changed, or it is in a
            study, which must log its unblinding.
    """
    blinded = open_run(run.path if isinstance(run, Run) else run)
    for study in filter(is_study, blinded.path.resolve().parents[2:3]):
        raise UsageError(
            f"{blinded.path} is in a study, which logs each unblinding.",
            f"Use `onphase unblind {shell_word(study)} --person {blinded.path.parent.name}`.",
        )
    return _unblind(blinded, Path(allocation), report=True)


def _unblind(blinded: Run, allocation: Path, report: bool) -> Run:
    summary, events = reveal(blinded, allocation)
    # The summary says that the run is blinded until all is done, so a kill only means a repeat.
    events = write_run(blinded.path, blinded.summary, events).events
    return finish(Run(blinded.path, summary, events), report)


def unblind_study(
    study: str | Path, allocation: str | Path, *, person: str | None = None, why: str = ""
) -> dict[str, str]:
    """Put the arms and the targets into a study's runs. Each person's log records it first.

    Args:
        study: The study's folder.
        allocation: The list or table of arms.
        person: The one person to unblind. By default everybody who has had a blinded run.
        why: The reason, for the log.

    Returns:
        By their ID, each person's arm or, in a crossover, their arms as in `trough/peak`.

    Raises:
        OnphaseError: Nobody has been blinded, a line has changed, or a run is under way.
    """
    folder = StudyFolder(study)
    file = Path(allocation)
    people = [folder.person(person)] if person else folder.people()
    # Every line is checked before any is shown.
    arms = {each.id: arm for each in people if (arm := _arm_of(folder, each, file))}
    if not arms:
        raise UsageError(
            f"{person} has had no blinded run." if person else "Nobody has had a blinded run."
        )
    for name, arm in arms.items():
        with folder.locking(name) as held:
            blinded = [run for run in held.runs if run.is_blinded and run.trains]
            if blinded or not held.latest("unblind"):
                held.log("unblind", folder.time_of(None), arm=arm, text=why)
            for run in blinded:
                whole = _repair(run.path, report=False, is_locked=True)
                _unblind(whole, file, report=(run.path / _REPORT_FILE).exists())
    return arms


def _arm_of(study: StudyFolder, person: Person, file: Path) -> str | None:
    # A run that began no train is not tied to its line, which may have been corrected since.
    runs = [run for run in person.runs if run.head.get("blinding") and run.trains]
    if not runs:
        return None
    if person.place:
        return arm_title("/".join(look_up_arm(study, person, file, 0.0, person.place).arms))
    lines = [require_same_line(file, person.id, run.head["blinding"], run.path) for run in runs]
    return arm_title("/".join(lines[-1].arms))
