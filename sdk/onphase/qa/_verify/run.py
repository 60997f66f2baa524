"""`verify`: from what the user names to evidence, and on to a verdict."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from onphase._core.errors import InputError, UsageError
from onphase._core.toml import load_settings
from onphase.qa._outside.files import evidence_of_file
from onphase.qa._outside.triggers import Triggers
from onphase.qa._outside.truth import evidence_of_truth, is_truth_file
from onphase.qa._scoring.runs import score_run
from onphase.qa._scoring.scores import Score
from onphase.qa._verdict import Spec
from onphase.qa._verify.judging import AGAINST_CHANCE, Verification, add_failures, judge
from onphase.qa._verify.own_run import evidence_of_run, name_of
from onphase.qa._verify.study import StudyUnderTest
from onphase.recording import Run, find_recordings, find_runs, open_run
from onphase.study import is_study

_NEEDED_KEYS = ("status", "config", "target", "calibration", "iaf_hz", "duration_s")


def verify(
    runs: Run | str | Path | Iterable[Run | str | Path],
    spec: Spec | Mapping[str, Any] | str | Path | None = None,
    *,
    surrogate: bool = True,
    triggers: Triggers | Mapping[str, Any] | None = None,
    as_recorded: bool = False,
    signal_generator: bool = False,
    pool: bool = False,
) -> Verification:
    """Score the first pulse of each train in runs or files, and judge it against a spec.

    Args:
        runs: Runs, their folders, or folders of them. A study's folder stands for its sessions,
            and its record and its daily doses are then judged too. With `triggers`: EEG files,
            folders of them, or a virtual lab's truth files.
        spec: The limits, or a TOML file of them. With none, the error is judged against chance.
        surrogate: Whether to add the first run's null, which takes some seconds.
        triggers: Where another system's triggers are in the files, and what they aimed at.
        as_recorded: Whether to judge only the phase of the signal as it was recorded. That needs
            no measurement of the amplifier's polarity and filter delay.
        signal_generator: Whether the signal is a generator's on the bench, and so may be a tone.
        pool: Whether to judge runs together whose estimator, target or rig differ.

    Raises:
        InputError: If a folder holds no run, or a run or a file is damaged.
        UsageError: If one is given twice, or a limit is wrong.
    """
    given = [runs] if isinstance(runs, Run | str | Path) else list(runs)
    limits = load_settings(Spec, spec, "the spec").limits()
    paths = [each.path if isinstance(each, Run) else Path(each) for each in given]
    if triggers is not None or any(path.is_file() for path in paths):
        asked = load_settings(Triggers, triggers, "the triggers")
        if asked.rig and as_recorded:
            raise UsageError("--rig is for the phase at the scalp: leave it or --as-recorded out.")
        evidence = [
            evidence_of_truth(file, asked)
            if is_truth_file(file)
            else evidence_of_file(
                file, asked, as_recorded=as_recorded, is_generator=signal_generator
            )
            for file in _once([file for path in paths for file in _files_at(path)])
        ]
        return judge(evidence, limits, surrogate=False, as_recorded=as_recorded)

    studies = [StudyUnderTest(Path(str(each))) for each in given if is_study(each)]
    opened = [run for each in given if not is_study(each) for run in _runs_at(each)]
    opened += [open_run(path) for study in studies for path in study.runs]
    _once([run.path for run in opened])
    for run in opened:
        if missing := [key for key in _NEEDED_KEYS if key not in run.summary]:
            raise InputError(f"The summary of {run.path} is damaged: it has no '{missing[0]}'.")
    evidence = [
        evidence_of_run(run, score_run(run), as_recorded=as_recorded, is_generator=signal_generator)
        for run in opened
    ]
    # A study is given to be judged as a whole, with whatever its arms and people need.
    is_pooled = pool or (len(given) == len(studies) == 1)
    result = judge(evidence, limits, surrogate=surrogate, as_recorded=as_recorded, pool=is_pooled)
    for study in studies:
        _add_study(result, study, limits or AGAINST_CHANCE)
    return result


def judge_runs(
    opened: Sequence[Run], scores: Sequence[Score | str], limits: dict[str, float], surrogate: bool
) -> Verification:
    """The intervals and the verdict, for runs that have been scored."""
    evidence = [evidence_of_run(run, score) for run, score in zip(opened, scores, strict=True)]
    return judge(evidence, limits, surrogate=surrogate)


def _runs_at(given: Run | str | Path) -> list[Run]:
    if isinstance(given, Run):
        return [given]
    found = find_runs(Path(given))
    if not found and find_recordings(Path(given)):
        raise UsageError(
            f"{given} holds EEG files, and no run.",
            "Say which markers are the triggers with --pulses, and give their --target-phase.",
        )
    return [open_run(path) for path in found or [Path(given)]]


def _files_at(path: Path) -> list[Path]:
    if not path.is_dir() or path.suffix.lower() == ".mff":
        return [path]
    if not (found := find_recordings(path)):
        raise InputError(f"{path} holds no EEG file.")
    if run := next((each for each in found if each.is_dir()), None):
        raise UsageError(
            f"{run} is a run, which knows its own triggers and target.",
            "Give it without those options, and apart from any EEG file.",
        )
    return found


def _once(paths: list[Path]) -> list[Path]:
    if not paths or len({path.resolve() for path in paths}) < len(paths):
        raise UsageError("Give one or more runs or files, and each only once.")
    return paths


def _add_study(result: Verification, study: StudyUnderTest, limits: Mapping[str, float]) -> None:
    """A person who was off phase fails the study, even if the others make up for it."""
    # A session that was finished lacks no trigger, so its interruption leaves no doubt.
    excused = {f"The run ({name_of(path)})" for path in study.made_up_for}
    result.findings = [
        dataclasses.replace(each, verdict=None) if each.name in excused else each
        for each in result.findings
    ]
    errors: dict[str, list[Any]] = {}
    for each in result._evidence:
        if isinstance(each.score, Score) and each.path in study.runs:
            errors.setdefault(each.path.parent.name, []).append((each, each.score.possible_errors))
    for person, own in errors.items():
        add_failures(result, own, limits, person)
    result.findings += study.findings()
