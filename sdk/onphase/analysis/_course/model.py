"""The model of ITPC over days, and its marginal effects."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from onphase._core.arrays import Floats
from onphase.analysis._course.mixed import fit_logit_link
from onphase.analysis._result import Rows, grouped

INTERACTION = "day × group"
_COVARIATES = ("frequency_hz", "relative_alpha")
_MOST_POINTS = 60


@dataclass(frozen=True)
class CourseModel:
    """One region's model."""

    terms: Rows
    marginal: Rows
    fit: dict[str, float]
    left_out: list[str]
    """Covariates that some session lacks, or that never vary."""


def fit_course(rows: Rows, groups: Sequence[str | None], *, paper: bool = False) -> CourseModel:
    """itpc ~ frequency + log(trains) + (day + relative alpha) * group + (day | person).

    The first group is 0. The paper has neither the trains nor a slope for each person.
    """

    def column(name: str) -> Floats:
        return np.array([row.get(name) for row in rows], float)

    covariates = {name: column(name) for name in _COVARIATES}
    # A rate that was set, and then measured from the pulses, varies in its sixth digit.
    usable = {name: v for name, v in covariates.items() if np.ptp(v) > 1e-3 * np.abs(v).max()}
    days = column("day")
    codes = np.array([groups.index(row["group"]) for row in rows], float)
    # Chance alone gives fewer trains a higher ITPC. Counts that never change within a person can
    # make no slope.
    trains = column("trains")
    courses = grouped(rows, "person").values()
    if not paper and (trains > 0).all() and any(len(grouped(own, "trains")) > 1 for own in courses):
        usable["log_trains"] = np.log(trains)
    design = _design(days, codes if len(groups) > 1 else None, usable)
    slope_terms = [] if paper else [name for name in ("day", INTERACTION) if name in design]
    itpc = column("itpc")
    fit = fit_logit_link(itpc, design, [row["person"] for row in rows], slope_terms)
    spreads = {"SD of people": fit.sd_person, "SD of residuals": fit.sd_residual}
    if fit.sd_slope is not None:
        spreads["SD of slopes"] = fit.sd_slope
    total = max(float(itpc.var()), 1e-300)
    quality = {
        "sessions": len(rows),
        "people": len(courses),
        "r2": 1 - float(np.mean((itpc - fit.fitted) ** 2)) / total,
        "r2_fixed": 1 - float(np.mean((itpc - fit.fixed) ** 2)) / total,
    }
    terms = fit.table()
    blank: dict[str, Any] = dict.fromkeys(terms[0], math.nan)
    terms += [blank | {"term": name, "estimate": value} for name, value in spreads.items()]
    grid = np.linspace(days.min(), days.max(), min(len(set(days)), _MOST_POINTS))
    typical = {name: np.full(len(grid), values.mean()) for name, values in usable.items()}
    marginal = []
    for code, group in enumerate(groups):
        at = _design(grid, np.full(len(grid), float(code)) if len(groups) > 1 else None, typical)
        marginal += [
            {"group": group, "day": day, "itpc": value, "low": low, "high": high}
            for day, value, low, high in zip(grid.tolist(), *fit.predict(at).tolist(), strict=True)
        ]
    return CourseModel(
        terms, marginal, quality, [name for name in covariates if name not in usable]
    )


def _design(days: Floats, codes: Floats | None, covariates: dict[str, Floats]) -> dict[str, Floats]:
    columns = {"intercept": np.ones(len(days)), **covariates, "day": days}
    if codes is not None:
        columns |= {"group": codes, INTERACTION: days * codes}
        if "relative_alpha" in covariates:
            columns["relative_alpha × group"] = covariates["relative_alpha"] * codes
    return columns
