"""One side of a comparison: a score for each run, from run folders or from a stored baseline."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from onphase._core.errors import InputError
from onphase._core.settings import Settings, get_dotted, parse_settings
from onphase._core.text import read_text
from onphase.qa._scoring.runs import is_blinded, score_run
from onphase.qa._setup import settings_of
from onphase.qa._verify.own_run import evidence_of_run
from onphase.recording import SESSION_FILE, SUMMARY_FILE, Run, find_runs, open_run

SCORES_FILE = "scores.json"
"""What a sweep's folder has in the place of its runs."""

_NOT_CHECKED = "Its EEG is not there, so nothing shows that its score is the phase at the scalp."


class RunScore(Settings):
    """All that a comparison needs of a run."""

    name: str
    person: str | None = None
    source: str
    """What gave the EEG: a replayed file, a simulated person or, on hardware, the run's folder."""
    settings: dict[str, Any] = Field(default_factory=dict)
    error_deg: float | None = Field(default=None, ge=0, le=180)
    """None if the run was refused, or has no score for another reason."""
    bias_deg: float = Field(default=0.0, ge=-180, le=180)
    rate_per_min: float = Field(default=0.0, ge=0)
    triggers: int = Field(default=0, ge=0)
    method: str | None = None
    warnings: tuple[str, ...] = ()
    """Why it has no score, or why `verify` would not pass it."""


class _Stored(Settings):
    format_version: Literal[1] = 1
    settings: dict[str, Any] = Field(default_factory=dict)
    """Those that all runs share."""
    runs: list[RunScore] = Field(min_length=1)


def score_of(run: Run, *, as_recorded: bool = False) -> RunScore:
    """A run's score, with the warnings that `verify` would have."""
    score = score_run(run)
    found = evidence_of_run(run, score, as_recorded=as_recorded).warnings
    warnings = [each.sentence for each in found]
    if isinstance(score, str):
        warnings = [score if is_blinded(run) else run.summary["reason"] or score]
    return _from_summary(run.path, run.summary, warnings)


def _from_summary(folder: Path, summary: dict[str, Any], warnings: Sequence[str]) -> RunScore:
    accuracy = summary["accuracy"] or {}
    return RunScore(
        name=folder.resolve().name,
        person=summary.get("person"),
        source=_source(summary) or folder.resolve().as_posix(),
        settings=settings_of(summary),
        error_deg=accuracy.get("mean_abs_error_deg"),
        bias_deg=accuracy.get("bias_deg", 0.0),
        rate_per_min=summary["triggers_per_min"] or 0.0,
        triggers=accuracy.get("n", 0),
        method=accuracy.get("source"),
        warnings=tuple(warnings),
    )


def _source(summary: dict[str, Any]) -> str | None:
    rig = summary["config"]["rig"]
    if file := rig["amplifier"].get("file") or get_dotted(rig, "simulation.recording"):
        return str(file).replace("\\", "/")
    if rig["amplifier"]["driver"] != "sim":
        return None
    number = get_dotted(rig, "simulation.person.id")
    return f"seed {summary['seed']}" if number is None else f"person {number}"


def read_side(
    given: Run | str | Path | Iterable[Run | str | Path], as_recorded: bool
) -> list[RunScore]:
    """The scores of runs, of folders of them, of sweeps and of stored baselines."""
    scores: list[RunScore] = []
    for each in [given] if isinstance(given, Run | str | Path) else given:
        if isinstance(each, Run):
            scores.append(score_of(each, as_recorded=as_recorded))
        elif (path := Path(each)).is_file() and path.name != SUMMARY_FILE:
            scores += _read_scores(path)
        elif (path / SCORES_FILE).is_file():
            scores += _read_scores(path / SCORES_FILE)
        elif folders := find_runs(path.parent if path.is_file() else path):
            scores += [_read_run(folder, as_recorded) for folder in folders]
        else:
            what = "holds no run" if path.exists() else "does not exist"
            raise InputError(
                f"{path} {what}.", "Give a run, a folder of runs, a sweep or a baseline."
            )
    return scores


def _read_run(folder: Path, as_recorded: bool) -> RunScore:
    if (folder / SESSION_FILE).exists():
        return score_of(open_run(folder), as_recorded=as_recorded)
    try:
        summary = json.loads(read_text(folder / SUMMARY_FILE))
        is_replay = summary["config"]["rig"]["amplifier"]["driver"] == "replay"
        warnings = [] if is_replay or as_recorded else [_NOT_CHECKED]
        if summary["status"] == "aborted" or not summary["accuracy"]:
            warnings = [summary["reason"] or summary.get("accuracy_note") or "It has no score."]
        return _from_summary(folder, summary, warnings)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{folder / SUMMARY_FILE} is damaged.") from error


def _read_scores(path: Path) -> list[RunScore]:
    hint = "A baseline is written by onphase compare --save, or is a sweep's scores.json."
    try:
        table = json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged, or is no baseline: {error}.", hint) from error
    if not isinstance(table, dict) or "runs" not in table:
        raise InputError(f"{path} is no baseline.", hint)
    stored = parse_settings(_Stored, table, str(path))
    return [r.model_copy(update={"settings": stored.settings | r.settings}) for r in stored.runs]


def write_scores(scores: Sequence[RunScore], path: Path) -> None:
    """Store scores as a baseline, which holds no EEG and names no folder above the recordings."""
    first, *others = [each.settings for each in scores if each.settings] or [{}]
    shared = {k: v for k, v in first.items() if all(each.get(k) == v for each in others)}
    runs = [
        each.model_copy(
            update={
                "source": source,
                "settings": {k: v for k, v in each.settings.items() if k not in shared},
            }
        )
        for each, source in zip(scores, short_sources(scores), strict=True)
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    text = _Stored(settings=shared, runs=runs).model_dump_json(indent=1)
    path.write_text(text + "\n", encoding="utf-8")


def short_sources(scores: Sequence[RunScore]) -> list[str]:
    """Each source as the shortest end of its path that tells all of them apart."""
    paths = [each.source.split("/") for each in scores]
    count = len({each.source for each in scores})
    depth = 1
    while len({tuple(parts[-depth:]) for parts in paths}) < count:
        depth += 1
    return ["/".join(parts[-depth:]) for parts in paths]
