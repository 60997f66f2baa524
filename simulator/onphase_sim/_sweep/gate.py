"""A sweep's verdict: did its runs finish, is its spec met, and is each setting no worse?"""

import dataclasses
from collections.abc import Mapping, Sequence

from onphase.qa import Comparison, Finding, RunScore, Verdict, compare_scores
from onphase_sim._sweep.study import Study
from onphase_sim._sweep.summary import Curve, Level, Row

_STATES = {"pass": "met", "fail": "not met", "inconclusive": "not shown to be met", None: ""}

Pair = tuple[str, str, Comparison]
"""What A and B are, and how they compare."""


def paired(study: Study, found: Sequence[Curve], scores: Mapping[int, RunScore]) -> list[Pair]:
    """Each value in the grid against the first that was listed. `scores` is by each row's id."""
    pairs = []
    for curve in (each for each in found if each.key in study.grid):
        first = next(each for each in curve.levels if each.value == study.grid[curve.key][0])
        for level in (each for each in curve.levels if each is not first):
            a, b = ([scores[id(row)] for row in each.rows] for each in (first, level))
            comparison = compare_scores(a, b, study.margin_deg, study.rate_margin_pct)
            pairs.append((str(first.value), curve.name_of(level), comparison))
    return pairs


def findings_of(
    study: Study, rows: Sequence[Row], found: Sequence[Curve], pairs: Sequence[Pair]
) -> list[Finding]:
    """The lines of the verdict. Without a margin, the pairs only inform."""
    broken = [row for row in rows if row["status"] in ("failed", "aborted")]
    count = f"{len(rows) - len(broken)} of {len(rows)}"
    why = " ".join(list(dict.fromkeys(str(row["reason"]) for row in broken))[:3])
    findings = [Finding("Runs that finished", count, "all", "fail" if broken else "pass", why)]
    if all(row["status"] == "no_rhythm" for row in rows):
        findings.append(Finding("Runs scored", "none", "", "inconclusive", rows[0]["reason"]))
    if study.spec.limits():
        findings += _on_the_spec(study, found)
    for a, b, comparison in pairs:
        error, *others = comparison.findings
        title = f"{b}, against {a}"
        if study.margin_deg is None:
            notes = [error.note, *(each.sentence for each in others if each.verdict)]
            findings.append(Finding(title, error.value, note=" ".join(notes)))
            continue
        findings.append(dataclasses.replace(error, name=title))
        findings += [
            dataclasses.replace(each, name=f"{title}: {each.name}")
            for each in others
            if each.verdict or each.limit
        ]
    return findings


def _on_the_spec(study: Study, found: Sequence[Curve]) -> list[Finding]:
    levels = {
        frozenset(map(id, level.rows)): (curve.name_of(level), level)
        for curve in reversed(found)
        for level in curve.levels
        if level.rows
    }.values()
    if study.require == "everywhere":
        return [
            Finding(
                f"The spec at {name}",
                _STATES[each.verdict],
                "",
                each.verdict,
                _first_warning([each]),
            )
            for name, each in levels
        ]
    verdicts = [level.verdict for _, level in levels]
    verdict: Verdict = "fail" if set(verdicts) == {"fail"} else "inconclusive"
    if "pass" in verdicts:
        verdict = "pass"
    value = f"{verdicts.count('pass')} of {len(verdicts)}"
    note = _first_warning([level for _, level in levels])
    return [Finding("Settings that meet the spec", value, "≥ 1", verdict, note)]


def _first_warning(levels: Sequence[Level]) -> str:
    """The first reason for which a run counts against a level that is inconclusive."""
    rows = (row for level in levels if level.verdict == "inconclusive" for row in level.rows)
    return next((why for row in rows if (why := row["warnings"] or row["reason"])), "")
