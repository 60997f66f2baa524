"""A run's own results, from its events. Screens show them live, and the report leads with them."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from onphase import analysis
from onphase.recording import Event

_CURVE_STEPS = 4  # intensities, as the curve has four parameters
_RESPONSE_UV = 50.0
_MOST_POINTS = 24


@dataclass(frozen=True)
class Point:
    """One pulse of a hunt, or the typical size of some responses with its 95 % interval."""

    x: float
    y: float
    low: float | None = None
    high: float | None = None
    label: str = ""
    count: int = 1
    filled: bool = True


@dataclass(frozen=True)
class Result:
    """A result in a sentence, and what a chart of it needs.

    Attributes:
        kind: In a chart of `conditions`, each point's label stands in place of its x.
        found: False if the run set out to find something, and did not.
        curve: The x and the y of a fitted line.
        estimate: A threshold, and the two ends of its interval.
    """

    kind: Literal["threshold", "conditions", "recruitment", "phase"]
    title: str
    sentence: str
    x_label: str
    y_label: str
    points: Sequence[Point]
    found: bool = True
    is_log: bool = False
    curve: tuple[list[float], list[float]] | None = None
    estimate: tuple[float, float, float] | None = None


def results_of(summary: Mapping[str, Any], events: Sequence[Event]) -> list[Result]:
    """What a run found, the chief result first. A blinded run's responses are not shown."""
    if (summary.get("blinding") or {}).get("blinded"):
        return []
    blocks = summary["config"]["protocol"]["blocks"]
    firsts = [each for each in events if each.pulse == 1 and each.delivered]

    def having(policy: str) -> list[Event]:
        return [e for e in firsts if str(blocks[e.block - 1].get("policy")).lower() == policy]

    results = []
    rest = firsts
    if threshold := summary.get("motor_threshold"):
        hunt = having("threshold")
        results.append(_threshold(threshold, hunt))
        rest = _without(rest, hunt)
    if search := summary.get("phase_search") or summary.get("phase_map"):
        searched = having("phase-search") or rest
        results.append(_phase(search, searched))
        rest = _without(rest, searched)
    measured = [each for each in rest if _value(each, "mep_uv") is not None]
    for own in _grouped(measured, lambda each: each.block).values():
        if curve := _recruitment(own, blocks[own[0].block - 1]):
            results.append(curve)
            measured = [each for each in measured if each.block != own[0].block]
    if measured:
        results.append(_conditions(measured, blocks))
    return results


def _threshold(found: Mapping[str, Any], hunt: Sequence[Event]) -> Result:
    points = [
        Point(number, each.intensity_pct, filled=bool(each.values.get("response")))
        for number, each in enumerate(hunt, 1)
        if each.intensity_pct is not None
    ]
    result = Result("threshold", "Motor threshold", "", "Pulse", "Output (%)", points)
    if found["estimate_pct"] is None:
        return dataclasses.replace(
            result, sentence=f"None was found. {found['reason']}", found=False
        )
    low, high = found["interval_pct"]
    state = "active" if found["active"] else "at rest"
    sentence = f"{found['estimate_pct']:g} % output {state} (95 % interval {low:g} to {high:g})"
    if muscle := found.get("muscle"):
        sentence += f", in {muscle}"
    estimate = (found["estimate_pct"], low, high)
    return dataclasses.replace(result, sentence=f"{sentence}.", estimate=estimate)


def _phase(found: Mapping[str, Any], trials: Sequence[Event]) -> Result:
    has_meps = any("mep_uv" in each.values for each in trials)
    name = "mep_uv" if has_meps else "evoked_uv"
    aimed = [e for e in trials if e.target_phase_deg is not None and _value(e, name) is not None]
    groups = _grouped(aimed, lambda each: each.target_phase_deg)
    points = [
        _size(phase_deg, own) if has_meps else _mean(phase_deg, own, name)
        for phase_deg, own in sorted(groups.items())
    ]
    y_label = "MEP (µV)" if has_meps else "Evoked response (µV)"
    has_phase = found["best_phase_deg"] is not None
    axes = ("Target phase (°)", y_label)
    return Result("phase", "Best phase", found["conclusion"], *axes, points, has_phase, has_meps)


def _recruitment(trials: Sequence[Event], block: Mapping[str, Any]) -> Result | None:
    """The curve of a block whose single pulses differ in nothing but their intensity."""
    kinds = block.get("conditions") or [block]
    pulses = [each for each in trials if each.trial_type == "pulse"]
    is_plain = all(not each.get("pair_interval_s") and each.get("pulses") == 1 for each in kinds)
    others = {(each.site, each.coil) for each in pulses}
    aims = {(each.get("timing"), each.get("target_phase_deg")) for each in kinds}
    groups = _grouped(pulses, lambda each: each.intensity_pct)
    if not is_plain or len(others) > 1 or len(aims) > 1 or len(groups) < _CURVE_STEPS:
        return None
    outputs = [each.intensity_pct or 0.0 for each in pulses]
    fit = analysis.fit_curve(outputs, _sizes(pulses), _RESPONSE_UV)
    points = [_size(output, own) for output, own in sorted(groups.items())]
    first, last = points[0], points[-1]
    sentence = f"From {first.y:.0f} µV at {first.x:g} % output to {last.y:.0f} µV at {last.x:g} %."
    if np.isfinite(fit["threshold_pct"]):
        sentence += f" The curve crosses {_RESPONSE_UV:g} µV at {fit['threshold_pct']:.1f} %."
    grid = np.linspace(first.x, last.x, 40)
    curve = (grid.tolist(), analysis.curve_uv(grid, fit).tolist())
    axes = ("Output (%)", "MEP (µV)")
    return Result("recruitment", "Recruitment", sentence, *axes, points, is_log=True, curve=curve)


def _conditions(trials: Sequence[Event], blocks: Sequence[Mapping[str, Any]]) -> Result:
    """In the protocol's order. Blocks are never pooled, and nor are two intensities."""

    def place(event: Event) -> tuple[int, int, float]:
        names = [each["name"] for each in blocks[event.block - 1].get("conditions") or ()]
        at = names.index(event.condition) if event.condition in names else 0
        return event.block, at, -(event.intensity_pct or 0.0)

    groups = _grouped(trials, place)
    has_blocks = len({number for number, _, _ in groups}) > 1
    points = []
    for x, key in enumerate(sorted(groups)[:_MOST_POINTS]):
        first = groups[key][0]
        block = blocks[first.block - 1].get("name") or f"block {first.block}"
        words = [block] if has_blocks or not first.condition else []
        words += [first.condition] if first.condition else []
        if sum(other[:2] == key[:2] for other in groups) > 1:
            words.append(f"at {first.intensity_pct:g} %")
        points.append(_size(x, groups[key], " ".join(words)))
    sentence = ", ".join(f"{each.label} {each.y:.0f} µV (n = {each.count})" for each in points)
    if len(groups) > len(points):
        sentence += f", and {len(groups) - len(points)} more, which `onphase analyze mep` has"
    return Result("conditions", "MEPs", f"{sentence}.", "", "MEP (µV)", points, is_log=True)


def _without(events: Sequence[Event], others: Sequence[Event]) -> list[Event]:
    trains = {each.train for each in others}
    return [each for each in events if each.train not in trains]


def _value(event: Event, name: str) -> float | None:
    return None if event.values.get("spoilt") else event.values.get(name)


def _sizes(trials: Sequence[Event]) -> list[float]:
    return [each.values["mep_uv"] or 0.0 for each in trials]


def _size(x: float, trials: Sequence[Event], label: str = "") -> Point:
    size = analysis.typical_size(_sizes(trials))
    low, high = (size["low_uv"], size["high_uv"]) if len(trials) > 2 else (None, None)
    return Point(x, size["amplitude_uv"], low, high, label, len(trials))


def _mean(x: float, trials: Sequence[Event], name: str) -> Point:
    return Point(
        x, float(np.mean([each.values[name] or 0.0 for each in trials])), count=len(trials)
    )


def _grouped(events: Sequence[Event], key: Callable[[Event], Hashable]) -> dict[Any, list[Event]]:
    groups: dict[Any, list[Event]] = {}
    for event in events:
        groups.setdefault(key(event), []).append(event)
    return groups
