"""What a sweep's rows say: each setting's error with its interval, and the spec's tolerance."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from onphase.qa import MEASURES, MIN_COUNT, Interval, Sampling, Verdict, findings_on, overall
from onphase_sim._sweep.study import Range, Study

Row = Mapping[str, Any]

MEASURED = ("mean_abs_error_deg", "bias_deg", "circular_sd_deg", "rate_per_min")
_BINS = 4
_LEAST_SCORED_SHARE = 0.75


@dataclass(frozen=True)
class Level:
    """The runs at one value of a setting or, for a range, in the quarter that ends there."""

    value: Any
    rows: list[Row]
    intervals: dict[str, Interval]
    verdict: Verdict | None
    means: dict[str, float]
    """They are known for fewer runs than an interval needs."""


@dataclass(frozen=True)
class Curve:
    """One setting's levels, with the grid's other settings held and the random ones pooled."""

    key: str
    held: dict[str, Any]
    levels: list[Level]
    is_range: bool = False

    @property
    def is_numeric(self) -> bool:
        """Whether its levels have an order."""
        return all(type(level.value) in (int, float) for level in self.levels)

    @property
    def condition(self) -> str:
        """What is held, in words."""
        return ", ".join(f"{short_name(key)} = {value}" for key, value in self.held.items())

    def name_of(self, level: Level) -> str:
        """One of its levels in words, with what is held."""
        setting = f"{short_name(self.key)} {'up to' if self.is_range else '='} {level.value}"
        return ", ".join(filter(None, [self.condition, setting]))

    def tolerance(self) -> str:
        """Where the spec is met, in words."""
        met = [level.verdict == "pass" for level in self.levels]
        passing = [level.value for level in self.levels if level.verdict == "pass"]
        failing = [level.value for level in self.levels if level.verdict == "fail"]
        if all(met):
            answer = "is met at every value tried"
        elif not passing:
            answer = (
                "fails at every value" if len(failing) == len(met) else "is not shown to be met"
            )
        elif self.is_numeric and met == sorted(met, reverse=True):
            answer = f"is met up to {passing[-1]:g}" + (
                f", and fails from {failing[0]:g}" if failing else ""
            )
        elif self.is_numeric and met == sorted(met):
            answer = f"is met from {passing[0]:g}" + (
                f", and fails up to {failing[-1]:g}" if failing else ""
            )
        else:
            answer = f"is met at {', '.join(map(str, passing))}"
        held = f" (with {self.condition})" if self.held else ""
        return f"Over {short_name(self.key)}{held}, the spec {answer}."


def short_name(key: str) -> str:
    """The first of a key's settings, without its `rig.` or `protocol.`."""
    return key.split(",")[0].strip().removeprefix("rig.").removeprefix("protocol.")


def curves(study: Study, rows: Sequence[Row]) -> list[Curve]:
    """A curve for each varied setting and each combination of the grid's others."""
    found = []
    for key, source in {**study.grid, **study.random}.items():
        others = {other: values for other, values in study.grid.items() if other != key}
        for combination in itertools.product(*others.values()):
            held = dict(zip(others, combination, strict=True))
            own = [row for row in rows if all(row[k] == value for k, value in held.items())]
            levels = [_level(value, group, study) for value, group in _split(key, source, own)]
            found.append(Curve(key, held, levels, isinstance(source, Range)))
    return found or [Curve("runs", {}, [_level("all", list(rows), study)])]


def _split(key: str, source: Range | list[Any], rows: list[Row]) -> list[tuple[Any, list[Row]]]:
    if isinstance(source, Range):
        ends = [float(f"{source.at(n / _BINS):.3g}") for n in range(1, _BINS)] + [source.max]
        return [
            (end, [row for row in rows if start < row[key] <= end])
            for start, end in itertools.pairwise([-np.inf, *ends])
        ]
    values = sorted(source) if all(type(value) in (int, float) for value in source) else source
    return [(value, [row for row in rows if row[key] == value]) for value in values]


def _level(value: Any, rows: list[Row], study: Study) -> Level:
    scored = [row for row in rows if row.get("n") and row["status"] != "aborted"]
    intervals = {}
    if len(scored) >= MIN_COUNT:
        sampling = Sampling([1] * len(scored), [row["person"] for row in scored])
        for name in MEASURED:
            values = np.array([row[name] or 0.0 for row in scored])
            mean = float(values.mean())
            margin = sampling.margin(values)
            signed = Interval(mean, mean - margin, mean + margin)
            intervals[name] = (signed if name == "bias_deg" else sampling.mean(values), sampling)
    verdict = None
    if limits := study.spec.limits():
        verdict = overall(findings_on(intervals, limits)[0])
        # A rig on which runs break down has not met its spec, however good the others were.
        is_broken = any(row["status"] in ("aborted", "failed") or row["warnings"] for row in rows)
        if verdict == "pass" and (is_broken or len(scored) < _LEAST_SCORED_SHARE * len(rows)):
            verdict = "inconclusive"
    means = {name: float(np.mean([r[name] or 0.0 for r in scored])) for name in MEASURED if scored}
    plain = {name: each for name, (each, _) in intervals.items()}
    return Level(value, rows, plain, verdict, means)


def level_rows(found: Sequence[Curve], study: Study) -> list[dict[str, str]]:
    """The levels as a table to read. In a grid every point is on the first setting's curves."""
    seen = set()
    table = []
    judged = {"max_error_deg", *study.spec.limits()}
    for curve in found:
        for level in curve.levels:
            if (runs := frozenset(map(id, level.rows))) in seen:
                continue
            seen.add(runs)
            row = {
                "Settings": curve.name_of(level),
                "Scored": f"{sum(bool(r.get('n')) for r in level.rows)} of {len(level.rows)}",
            }
            for name in ("mean_abs_error_deg", "bias_deg", "rate_per_min"):
                interval = level.intervals.get(name)
                measure = MEASURES[name]
                row[measure.title] = measure.show(level.means[name]) if level.means else "–"
                if interval and measure.limit_key in judged:
                    row[measure.title] = measure.show_interval(interval)
            table.append(row | ({"Verdict": level.verdict} if level.verdict else {}))
    return table
