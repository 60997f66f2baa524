"""The analyses by which a trial can be judged: what each takes from a person, and what it tests."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from onphase import analysis
from onphase._core.settings import Settings, Table
from onphase.analysis import (
    CourseSettings,
    MepAnalysisSettings,
    Rows,
    analyse_course,
    contrast_title,
    group_contrasts,
    main_contrasts,
)
from onphase.study import StudyFolder


@dataclass(frozen=True)
class Method:
    """An analysis in its two stages. Each is given the analysis's settings."""

    settings: type[Settings]
    table: str
    """The name of the table that holds every person's rows."""
    of_person: Callable[[Path, Table], Rows]
    """From the folder of a study that has one person."""
    of_group: Callable[[Rows, Table], Rows]
    """A row for each `test`, with its `estimate`, `low`, `high` and the `p_tested` to go by."""
    estimate: str
    """What the estimate is."""


def _ratios(study: Path, settings: Table) -> Rows:
    # An arm that is named as the reference need not be this person's.
    names = {"reference"} if _is_arm(study, settings.get("reference")) else set()
    own = {key: value for key, value in settings.items() if key not in names}
    return analysis.mep(study, {"permutations": 99, **own}).tables["people"]


def _is_arm(study: Path, name: str | None) -> bool:
    return (name or "").casefold() in StudyFolder(study).settings.arm_names


def _contrasts(people: Rows, settings: Table) -> Rows:
    def tested(row: dict[str, Any]) -> dict[str, Any]:
        estimate, low, high = np.log([row["ratio"], row["low"], row["high"]]).tolist()
        figures = {"estimate": estimate, "low": low, "high": high, "p": row["p"]}
        return {"test": contrast_title(row), **figures, "p_tested": row["p_adjusted"]}

    with np.errstate(divide="ignore"):
        contrasts = group_contrasts(people, settings.get("reference"))
        return [tested(row) for row in main_contrasts(contrasts)]


def _itpc(study: Path, settings: Table) -> Rows:
    return analysis.itpc(study, settings.get("itpc")).tables["itpc"]


def _interactions(rows: Rows, settings: Table) -> Rows:
    summary = analyse_course(rows, CourseSettings.model_validate(settings), {}).summary
    return [
        {"test": f"day × group in the {row['region']} region", **row, "p_tested": row["p"]}
        for row in summary["effects"]
        if len(summary["groups"]) == 2
    ]


METHODS = {
    "mep": Method(MepAnalysisSettings, "people", _ratios, _contrasts, "Logarithm of the ratio"),
    "course": Method(CourseSettings, "itpc", _itpc, _interactions, "Logits a day"),
}
