"""From each person's response sizes to the group's contrasts.

Each person counts once, with the mean logarithm of their sizes. Their own ratios are of a block
over the first block that has the same stimulus, and of a condition over the reference. Arms are
compared in those ratios or, where there are none, in the sizes themselves.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import stats

from onphase.analysis._mep.sizes import log_sizes
from onphase.analysis._result import Rows, grouped

_USUAL_CONTROLS = ("sham", "control", "placebo", "unsync", "random", "peak")
_MEASURE = ("compares", "a", "b", "block", "condition")


def person_ratios(sweeps: Rows, reference: str | None) -> Rows:
    """For each person, arm and muscle, their own ratios or, if they have none, their sizes."""
    known = [row for row in sweeps if row["person"] and row["trial_type"] != "dry"]
    found = []
    for (person, group, muscle), own in grouped(known, "person", "group", "muscle").items():
        cells = {key: _cell(rows) for key, rows in grouped(own, "block", "condition").items()}
        first_day = min((row["day"] for row in own if row["day"] is not None), default=None)
        labels = {"person": person, "group": group, "day": first_day, "muscle": muscle}
        sizes = [
            _row("size", None, None, block, condition, None, cell)
            for (block, condition), cell in cells.items()
        ]
        found += [labels | row for row in [*_own_ratios(cells, reference)] or sizes]
    return found


def _cell(rows: Rows) -> dict[str, Any]:
    sessions = grouped(rows, "session").values()
    means = [log_sizes([row["amplitude_uv"] for row in own]).mean() for own in sessions]
    outputs = {row["intensity_pct"] for row in rows}
    stimulus = (rows[0]["trial_type"], rows[0]["pulse"], outputs)
    return {"log_uv": float(np.mean(means)), "stimulus": stimulus}


def _own_ratios(
    cells: dict[tuple[Any, ...], dict[str, Any]], reference: str | None
) -> Iterator[dict[str, Any]]:
    for (block, condition), cell in cells.items():
        first = next(
            other
            for (other, name), theirs in cells.items()
            if name == condition and theirs["stimulus"] == cell["stimulus"]
        )
        if first != block:
            yield _row("block", first, block, None, condition, cells[first, condition], cell)
        if condition != reference and (base := cells.get((block, reference))):
            yield _row("condition", reference, condition, block, None, base, cell)


def _row(*measure: Any) -> dict[str, Any]:
    *labels, base, cell = measure
    ratio = math.exp(cell["log_uv"] - base["log_uv"]) if base else None
    sizes = {"ratio": ratio, "amplitude_uv": math.exp(cell["log_uv"])}
    return dict(zip(_MEASURE, labels, strict=True)) | sizes


def group_contrasts(people: Rows, reference: str | None = None) -> Rows:
    """The contrasts between arms and then those within each, from what `person_ratios` gave.

    `p_adjusted` is Holm's, over one muscle's contrasts between arms, or over those within them.
    """
    ratios = [row for row in people if row["ratio"] is not None]
    found = []
    for (muscle,), own in grouped(ratios or people, "muscle").items():
        for family in ([*_between_arms(own, reference)], [*_within_arms(own)]):
            found += [{"muscle": muscle, **row} for row in _holm(family)]
    return found


def log_value(row: dict[str, Any]) -> float:
    """What is compared of a row of `person_ratios`."""
    return math.log(row["ratio"] or row["amplitude_uv"])


def _within_arms(people: Rows) -> Iterator[dict[str, Any]]:
    for (group, compares, a, b, block, condition), own in grouped(
        people, "group", *_MEASURE
    ).items():
        if compares != "size" and len(own) > 1:
            test = stats.ttest_1samp([log_value(row) for row in own], 0.0)
            where = {"compares": compares, "group": group, "block": block, "condition": condition}
            yield {"a": a, "b": b, **_described(test), "people": len(own), **where}


def _between_arms(people: Rows, reference: str | None) -> Iterator[dict[str, Any]]:
    order = [(reference or "").casefold(), *_USUAL_CONTROLS]
    arms = sorted(
        {row["group"] for row in people} - {None},
        key=lambda arm: ([*order, arm.casefold()].index(arm.casefold()), arm),
    )
    for (compares, first, second, block, condition), own in grouped(people, *_MEASURE).items():
        by_arm = {arm: {row["person"]: row for row in own if row["group"] == arm} for arm in arms}
        where = {"compares": "arm", "group": None, "block": block, "condition": condition}
        if compares != "size":
            where[compares] = f"{second} / {first}"
        for a, b in itertools.combinations(arms, 2):
            if tested := _compare(by_arm[a], by_arm[b]):
                yield {"a": a, "b": b, **tested, **where}


def _compare(a: dict[str, Any], b: dict[str, Any]) -> dict[str, Any] | None:
    """Within the people who have had both arms, if two have, and otherwise by Welch's test."""
    both = [person for person in a if person in b]
    if len(both) < 2:
        apart = [[log_value(arm[each]) for each in arm if each not in both] for arm in (b, a)]
        if min(map(len, apart)) < 2:
            return None
        test = stats.ttest_ind(*apart, equal_var=False)
        return {**_described(test), "people": sum(map(len, apart))}
    differences = np.array([log_value(b[each]) - log_value(a[each]) for each in both])
    a_first = np.array([(a[each]["day"] or 0) < (b[each]["day"] or 0) for each in both])
    if len(both) > 2 and 0 < a_first.sum() < len(both):
        # Hills and Armitage's test, in which a difference between the periods cancels.
        test = stats.ttest_ind(differences[a_first] / 2, -differences[~a_first] / 2)
    else:
        test = stats.ttest_1samp(differences, 0.0)
    return {**_described(test), "people": len(both)}


def _described(test: Any) -> dict[str, float]:
    low, high = test.confidence_interval()
    with np.errstate(over="ignore"):
        ratio, low, high = np.exp([(low + high) / 2, low, high]).tolist()
    return {"ratio": ratio, "low": low, "high": high, "p": float(test.pvalue)}


def _holm(rows: Sequence[dict[str, Any]]) -> Rows:
    ranked = sorted(row["p"] for row in rows)
    raised = np.maximum.accumulate([p * (len(rows) - at) for at, p in enumerate(ranked)] or [0])
    adjusted = dict(zip(ranked, np.minimum(raised, 1.0).tolist(), strict=False))
    return [row | {"p_adjusted": adjusted.get(row["p"], math.nan)} for row in rows]


def main_contrasts(contrasts: Rows) -> Rows:
    """Those that a trial is about: the first muscle's, between the arms if there are several."""
    own = [row for row in contrasts if row["muscle"] == contrasts[0]["muscle"]]
    return [row for row in own if row["compares"] == "arm"] or own


def contrast_title(row: dict[str, Any]) -> str:
    """Such as `trough over peak (after / before)`."""
    where = [row[key] for key in ("group", "block", "condition") if row[key] not in (None, "all")]
    return f"{row['b']} over {row['a']}" + (f" ({', '.join(where)})" if where else "")
