"""Each person's change over the course, and the rank tests between people."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from onphase.analysis._result import Rows
from onphase.analysis._scores import NOT_SCORES, is_numeric, read_people, read_scores
from onphase.analysis._stats import rank_sum_p, signed_rank_p, spearman

_ENDS = (
    "first_day",
    "last_day",
    "first_week",
    "last_week",
    "first_away_deg",
    "last_away_deg",
    "turn_deg",
)
_MOST_CATEGORIES = 6
_CHANGES = {
    "day_change": "last day less first",
    "week_change": "last week less first",
    "slope": "slope over days",
}


def describe_person(sessions: Rows, week_sessions: int) -> dict[str, Any]:
    """One person's row, from their sessions in one region."""
    ordered = sorted(sessions, key=lambda row: row["day"])
    days, values = (np.array([row[key] for row in ordered], float) for key in ("day", "itpc"))
    trend = spearman(days, values)
    row = {key: ordered[0][key] for key in ("region", "person", "group")}
    row |= {"sessions": len(days), "rho": trend["rho"], "p": trend["p"]}
    if len(days) < 2:
        return row | dict.fromkeys((*_CHANGES, *_ENDS), math.nan)
    week = min(week_sessions, len(days) // 2)  # the two weeks never share a session
    first_deg, last_deg = _away_deg(ordered[:week]), _away_deg(ordered[-week:])
    return row | {
        "day_change": float(values[-1] - values[0]),
        "week_change": float(values[-week:].mean() - values[:week].mean()),
        "slope": float(np.polyfit(days, values, 1)[0]),
        "first_day": float(values[0]),
        "last_day": float(values[-1]),
        "first_week": float(values[:week].mean()),
        "last_week": float(values[-week:].mean()),
        "first_away_deg": abs(first_deg),
        "last_away_deg": abs(last_deg),
        "turn_deg": (last_deg - first_deg + 180) % 360 - 180,
    }


def _away_deg(week: Rows) -> float:
    """A week's mean entrainment phase less the preferred phase given for that week."""
    means = []
    for key in ("phase_deg", "preferred_phase_deg"):
        angles = np.radians(np.array([row.get(key) for row in week], float))
        if not np.isfinite(angles).any():
            return math.nan
        means.append(np.nansum(np.exp(1j * angles)))
    return math.degrees(np.angle(means[0] * np.conj(means[1])))


def compare_people(people: Rows, groups: Sequence[str | None]) -> Rows:
    """The tests of change within each group and between two, for one region."""
    rows = []

    def add(measure: str, group: str | None, test: str, n: int, median: float, p: float) -> None:
        where = {"region": people[0]["region"], "measure": measure, "group": group}
        rows.append(where | {"test": test, "n": n, "median": median, "p": p})

    both = " against ".join(map(str, reversed(groups)))
    for key, measure in _CHANGES.items():
        samples = _by_group(people, [person[key] for person in people], groups)
        for group, sample in zip(groups, samples, strict=True):
            add(measure, group, "signed-rank", len(sample), _median(sample), signed_rank_p(sample))
        if len(groups) == 2:
            gap = _median(samples[1]) - _median(samples[0])
            add(measure, both, "rank-sum", sum(map(len, samples)), gap, rank_sum_p(*samples))
    moves = [person["last_away_deg"] - person["first_away_deg"] for person in people]
    samples = _by_group(people, moves, groups)
    if len(groups) == 2 and all(samples):
        n = sum(map(len, samples))
        turns = _by_group(people, [person["turn_deg"] for person in people], groups)
        for measure, own in (("change of distance to", samples), ("signed turn against", turns)):
            gap = _median(own[1]) - _median(own[0])
            p = float(stats.kruskal(*own).pvalue) if len({*own[0], *own[1]}) > 1 else math.nan
            add(f"{measure} the preferred phase", both, "Kruskal-Wallis", n, gap, p)
        counts = [[sum(m < 0 for m in each), sum(m >= 0 for m in each)] for each in samples]
        p = float(stats.fisher_exact(counts).pvalue)
        add("closer to the preferred phase or not", both, "Fisher", n, math.nan, p)
    return rows


def describe_groups(
    path: Path, members: Mapping[str, str | None], groups: Sequence[str | None], notes: list[str]
) -> Rows:
    """Each group's people by the columns of a table: Student's t for numbers, Fisher for kinds."""
    known = read_people(path)
    if lacking := [person for person in members if person.casefold() not in known]:
        notes.append(f"{path} has no row for {', '.join(lacking)}.")
    sets = [
        [who.casefold() for who, own in members.items() if own == group and who.casefold() in known]
        for group in groups
    ]
    columns = [
        key for key in {k: 0 for row in known.values() for k in row.cells} if key not in NOT_SCORES
    ]
    has_numbers = any(is_numeric(list(known.values()), key) for key in columns)
    numbers = read_scores(path, notes, remarks=False) if has_numbers else {}
    rows: Rows = []
    for column in columns:
        p = math.nan
        if column in numbers:
            values = [
                np.array([numbers[column][w] for w in own if w in numbers[column]]) for own in sets
            ]
            if len(values) == 2 and all(len(own) > 1 and np.ptp(own) for own in values):
                p = float(stats.ttest_ind(*values).pvalue)
            rows += [
                {"measure": column, "group": group, "n": len(own), "mean": float(own.mean())}
                | {"sd": float(own.std(ddof=1)) if len(own) > 1 else math.nan, "p": p}
                for group, own in zip(groups, values, strict=True)
                if len(own)
            ]
            continue
        counts = [
            Counter(known[w].cells[column].casefold() for w in own if known[w].has(column))
            for own in sets
        ]
        kinds = sorted({kind for own in counts for kind in own})
        if len(counts) == len(kinds) == 2:
            p = float(stats.fisher_exact([[own[kind] for kind in kinds] for own in counts]).pvalue)
        rows += [
            {
                "measure": f"{column}: {kind}",
                "group": group,
                "n": own[kind],
                "mean": None,
                "sd": None,
                "p": p,
            }
            for kind in (kinds if len(kinds) <= _MOST_CATEGORIES else ())
            for group, own in zip(groups, counts, strict=True)
        ]
    return rows


def _by_group(people: Rows, values: list[float], groups: Sequence[str | None]) -> list[list[float]]:
    pairs = [(person["group"], value) for person, value in zip(people, values, strict=True)]
    return [[v for own, v in pairs if own == group and math.isfinite(v)] for group in groups]


def _median(values: list[float]) -> float:
    return float(np.median(values)) if values else math.nan
