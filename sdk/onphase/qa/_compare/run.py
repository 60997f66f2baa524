"""`compare`: from two sides to pairs, and on to a verdict of non-inferiority."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from onphase._core.errors import InputError, UsageError
from onphase.phase import wrap
from onphase.qa._compare.paired import MOST_PEOPLE, POWER, mean_difference, no_worse, people_needed
from onphase.qa._compare.sides import RunScore, read_side, short_sources, write_scores
from onphase.qa._setup import differences, system_of
from onphase.qa._verdict import MEASURES, Finding, Verdict, overall
from onphase.qa._verify.evidence import inconclusive
from onphase.qa._verify.intervals import MIN_COUNT, Interval
from onphase.recording import Run

RATE_MARGIN_PCT = 10.0
_MOST_NAMED = 3
_KEYS = ("error_deg", "bias_deg", "rate_per_min")
_BOUGHT = "Bought with fewer triggers"

_Side = Run | str | Path | Iterable[Run | str | Path]
_People = dict[str, list[RunScore]]


@dataclass(frozen=True)
class Comparison:
    """What `compare` found. Every difference is B's value less A's."""

    findings: list[Finding]
    """Its lines, each with a value, a limit and a verdict."""
    details: dict[str, Any]
    """The figures as numbers, as `onphase compare --json` prints them."""

    @property
    def verdict(self) -> Verdict:
        """The worst of the findings. A pass says that B is no worse than A by over the margin."""
        return overall(self.findings)

    @property
    def headline(self) -> str:
        """The verdict's reason, in a sentence or two."""
        first, *others = self.findings
        shown = [each for each in others if each.verdict not in (None, "pass")]
        shown += [each for each in others if each.name == _BOUGHT and each not in shown]
        claim = " This is only the phase of the signal as recorded."
        return " ".join(each.sentence for each in [first, *shown]) + (
            claim if self.details["as_recorded"] else ""
        )

    def describe(self) -> dict[str, Any]:
        """The object that `onphase compare --json` prints."""
        findings = [dataclasses.asdict(each) for each in self.findings]
        return {"verdict": self.verdict, **self.details, "findings": findings}


def compare(
    a: _Side,
    b: _Side,
    margin_deg: float,
    *,
    rate_margin_pct: float = RATE_MARGIN_PCT,
    as_recorded: bool = False,
    pool: bool = False,
    save: str | Path | None = None,
) -> Comparison:
    """Pair runs by person or by recording, and judge whether B's error is no worse than A's.

    Args:
        a: The baseline: runs, folders of them, a sweep's folder, or a stored baseline.
        b: What is to be signed off, likewise.
        margin_deg: By how much B's mean absolute error may be larger.
        rate_margin_pct: By how much B's trigger rate may be lower, in percent of A's.
        as_recorded: Whether to compare only the phase of the signal as it was recorded.
        pool: Whether one side may hold runs whose estimator, target or rig differ.
        save: A file in which to store B's scores, as the baseline of later comparisons.

    Raises:
        InputError: A side holds no run or is damaged, or nobody is on both.
        UsageError: A margin is out of range, or one side mixes systems.
    """
    if not (0 <= margin_deg <= 90 and 0 <= rate_margin_pct <= 100):
        raise UsageError("The margin must be from 0 to 90°, and that of the rate from 0 to 100 %.")
    sides = read_side(a, as_recorded), read_side(b, as_recorded)
    for name, scores in zip("AB", sides, strict=True):
        if not pool:
            _require_one_system(name, scores)
    result = compare_scores(*sides, margin_deg, rate_margin_pct)
    result.details["as_recorded"] = as_recorded
    if save is not None:
        write_scores(sides[1], Path(save))
    return result


def compare_scores(
    a: Sequence[RunScore],
    b: Sequence[RunScore],
    margin_deg: float | None,
    rate_margin_pct: float = RATE_MARGIN_PCT,
) -> Comparison:
    """The same for scores. With no margin, the difference in error is given and not judged."""
    by_person = all(each.person for each in (*a, *b))
    first, second = _people(a, by_person), _people(b, by_person)
    if not first.keys() & second.keys() and {each.name for each in a} & second.keys():
        first = {each.name: [each] for each in a}  # B replays the runs of A
    both = [name for name in first if name in second]
    if not both:
        raise InputError(
            f"Nobody is on both sides: A has {_some(first)}, and B has {_some(second)}.",
            "Runs are paired by --person if all have one, and otherwise by the file that was "
            "replayed, the simulated person or seed, or the name of the run's folder.",
        )
    pairs = [
        {"person": name, "a": ours, "b": theirs}
        for name in both
        if (ours := _mean(first[name])) and (theirs := _mean(second[name]))
    ]
    changed = differences(*(_scored(each)[0].settings if _scored(each) else {} for each in (a, b)))
    details: dict[str, Any] = {
        "people": len(pairs),
        "margin_deg": margin_deg,
        "as_recorded": False,
        **dict.fromkeys(["difference_deg", "bias_difference_deg", "rate_difference_per_min"]),
        **dict.fromkeys(["people_needed", "people_needed_if_equal"]),
        "power": POWER,
        "pairs": pairs,
        "settings": {key: {"a": one, "b": other} for key, (one, other) in changed.items()},
    }
    if pairs:
        findings = _differences(details, margin_deg, rate_margin_pct)
    else:
        findings = [inconclusive("People scored on both sides", "none", "")]
    findings += _left_out(first, second, details)
    findings += _warnings(first, second, [str(each["person"]) for each in pairs])
    return Comparison(findings, details)


def _scored(scores: Sequence[RunScore]) -> list[RunScore]:
    return [each for each in scores if each.error_deg is not None]


def _require_one_system(side: str, scores: Sequence[RunScore]) -> None:
    scored = _scored(scores)
    for each in scored[1:]:
        found = differences(system_of(scored[0].settings), system_of(each.settings))
        for key, (one, other) in found.items():
            raise UsageError(
                f"{side} mixes systems: {scored[0].name} has {key} = {one}, and {each.name} has "
                f"{other}.",
                "Give each side the runs of one system, or take them together with --pool.",
            )


def _people(scores: Sequence[RunScore], by_person: bool) -> _People:
    people: _People = {}
    for each, source in zip(scores, short_sources(scores), strict=True):
        people.setdefault(each.person if by_person and each.person else source, []).append(each)
    return people


def _mean(runs: Sequence[RunScore]) -> dict[str, float] | None:
    """One person's runs on one side, each weighted by its triggers."""
    if not (scored := _scored(runs)):
        return None
    weights = [max(each.triggers, 1) for each in scored]
    turns = np.exp(1j * np.radians([each.bias_deg for each in scored]))
    return {
        "error_deg": float(np.average([each.error_deg or 0.0 for each in scored], weights=weights)),
        "bias_deg": float(np.angle(np.average(turns, weights=weights), deg=True)),
        "rate_per_min": float(np.mean([each.rate_per_min for each in scored])),
    }


def _differences(
    details: dict[str, Any], margin_deg: float | None, rate_pct: float
) -> list[Finding]:
    a, b = (
        {key: np.array([pair[side][key] for pair in details["pairs"]]) for key in _KEYS}
        for side in "ab"
    )
    errors = b["error_deg"] - a["error_deg"]
    error = mean_difference(errors)
    bias = mean_difference(np.degrees(wrap(np.radians(b["bias_deg"] - a["bias_deg"]))))
    rate = mean_difference(b["rate_per_min"] - a["rate_per_min"])
    details |= {
        "difference_deg": _plain(error),
        "bias_difference_deg": _plain(bias),
        "rate_difference_per_min": _plain(rate),
    }
    note = (
        f"A has {a['error_deg'].mean():.1f}° and B {b['error_deg'].mean():.1f}°. B is worse in "
        f"{(errors > 0).sum()} of {len(errors)} people."
    )
    verdict = None if margin_deg is None else no_worse(error, margin_deg)
    if len(errors) < MIN_COUNT:
        note += f" An interval needs {MIN_COUNT} people or recordings."
    elif margin_deg is not None:
        needed = details["people_needed"] = people_needed(errors, margin_deg - error.value)
        details["people_needed_if_equal"] = people_needed(errors, margin_deg)
        if verdict == "inconclusive":
            count = f"About {max(needed, len(errors) + 1)}" if needed else f"Over {MOST_PEOPLE}"
            note += f" {count} people in all would settle it, {100 * POWER:g} times in 100."
    limit = "" if margin_deg is None else f"≤ {margin_deg:g}°"
    usual = float(a["rate_per_min"].mean())
    rates = f"A has {usual:.1f} and B {usual + rate.value:.1f}."
    findings = [
        Finding("Error, B less A", _show("mean_abs_error_deg", error), limit, verdict, note),
        Finding("Bias, B less A", _show("bias_deg", bias), note="Late is positive."),
        Finding("Trigger rate, B less A", _show("rate_per_min", rate), note=rates),
    ]
    if equal := details["people_needed_if_equal"]:
        note = f"With so many, a B that is as good as A passes {100 * POWER:g} times in 100."
        findings.append(Finding("People for this margin", str(equal), note=note))
    lower_pct = -100 * rate.value / usual if usual else 0.0
    is_too_low = lower_pct > rate_pct
    if is_too_low or (rate.high < 0 and error.value < 0):
        findings.append(
            Finding(
                _BOUGHT if error.value < 0 else "Fewer triggers",
                f"B's rate is {lower_pct:.0f} % lower",
                f"≤ {rate_pct:g} %",
                "inconclusive" if is_too_low else None,
                "Waiting for better waves lowers any system's error. Compare at one rate, or allow "
                "for it with --rate-margin.",
            )
        )
    return findings


def _left_out(a: _People, b: _People, details: dict[str, Any]) -> Iterator[Finding]:
    """B must not pass by losing the people who are hard."""

    def share(runs: Sequence[RunScore]) -> float:
        return len(_scored(runs)) / len(runs)

    both = [name for name in a if name in b]
    by_a = [name for name in both if share(a[name]) < share(b[name])]
    by_b = [name for name in both if share(b[name]) < share(a[name])]
    details["refused"] = {"a": by_a, "b": by_b}
    for side, names, people in (("A", by_a, a), ("B", by_b, b)):
        if names:
            why = next(each.warnings[:1] for each in people[names[0]] if each.error_deg is None)
            verdict: Verdict | None = None
            if side == "B" and len(by_b) > len(by_a):
                # The sign test, one-sided at 2.5 % as the interval is.
                count = len(by_a) + len(by_b)
                p = sum(math.comb(count, k) for k in range(len(by_a) + 1)) / 2**count
                verdict = "fail" if p < 0.025 else "inconclusive"
            note = f"That counts against {side}. {names[0]}: {''.join(why)}"
            yield Finding(f"Refused by {side} alone", _some(names), "", verdict, note)
    if neither := [name for name in both if not (share(a[name]) or share(b[name]))]:
        yield Finding("Refused by both", _some(neither))
    if missing := [name for name in a if name not in b and _scored(a[name])]:
        yield inconclusive(
            "Missing from B", _some(missing), "They may be the hard ones. Run them too."
        )
    if extra := [name for name in b if name not in a]:
        yield Finding("Missing from A", _some(extra), note="They are left out.")


def _warnings(a: _People, b: _People, paired: Sequence[str]) -> Iterator[Finding]:
    """Those about B. One about A could only make B look worse than it is."""
    of_each = {name: [each for run in _scored(b[name]) for each in run.warnings] for name in paired}
    warned = {name: warnings for name, warnings in of_each.items() if warnings}
    if warned:
        name, (first, *_) = next(iter(warned.items()))
        yield inconclusive("B would not pass verify for", _some(warned), f"{name}: {first}")
    methods = [{str(r.method) for name in paired for r in _scored(side[name])} for side in (a, b)]
    if methods[0] != methods[1]:
        one, other = (" and ".join(sorted(each)) for each in methods)
        yield Finding("Scored from", f"the {one} in A, and the {other} in B")


def _some(names: Iterable[str]) -> str:
    listed = list(names)
    more = f" and {len(listed) - _MOST_NAMED} more" if len(listed) > _MOST_NAMED else ""
    return ", ".join(listed[:_MOST_NAMED]) + more


def _plain(interval: Interval) -> dict[str, float | None]:
    ends = {"estimate": interval.value, "low": interval.low, "high": interval.high}
    return {key: value if math.isfinite(value) else None for key, value in ends.items()}


def _show(name: str, interval: Interval) -> str:
    measure = MEASURES[name]
    has_ends = math.isfinite(interval.high)
    return measure.show_interval(interval) if has_ends else measure.show(interval.value)
