"""What is carried from run to run: the motor threshold, the target phase and the frequency."""

import datetime
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from onphase._core.errors import UsageError
from onphase.plan import CRITERIA, found_threshold, on_stimulator_of
from onphase.safety import Threshold
from onphase.study._person import Person
from onphase.study._runs import StudyRun
from onphase.study._settings import StudySettings

THRESHOLD = "motor_threshold_pct"
PHASE = "target_phase_deg"
FREQUENCY = "frequency_hz"
TYPED = "typed for a run"


@dataclass(frozen=True)
class Quantity:
    """One of the three things that are carried over.

    Attributes:
        title: What it is called.
        unit: What follows its number.
        step: The step that finds it.
        flag: The option of `onphase study set` that gives it.
        bounds: The least and the most that is plausible.
        far: A change of more than this, in its own unit, is queried.
    """

    title: str
    unit: str
    step: str
    flag: str
    bounds: tuple[float, float]
    far: float


QUANTITIES = {
    FREQUENCY: Quantity("frequency", " Hz", "rest", "--frequency", (0.5, 50), 1.0),
    THRESHOLD: Quantity(
        "motor threshold", " % output", "threshold", "--motor-threshold", (5, 100), 5.0
    ),
    PHASE: Quantity("target phase", "°", "phase", "--target-phase", (-360, 360), 60.0),
}


@dataclass(frozen=True)
class Value:
    """One value of a quantity.

    Attributes:
        name: Its key in `QUANTITIES`.
        value: The number.
        source: Where it came from, in words.
        date: When.
        is_new: Whether it is given for the run that is being prepared.
        threshold: Of a motor threshold, all that is known of it.
    """

    name: str
    value: float
    source: str
    date: datetime.datetime
    is_new: bool = False
    threshold: Threshold | None = None

    @classmethod
    def of_threshold(cls, given: Threshold, now: datetime.datetime) -> "Value":
        """The threshold that is given for a run. One that a hunt found keeps that hunt's date."""
        return cls(THRESHOLD, given.value_pct, given.source, given.date or now, True, given)

    def __str__(self) -> str:
        return f"{self.value:.4g}{QUANTITIES[self.name].unit}"

    @property
    def sentence(self) -> str:
        """The value and its origin, for the operator."""
        title = QUANTITIES[self.name].title
        when = "" if self.is_new else f" on {self.date:%Y-%m-%d}"
        return f"The {title} is {self}: {self.source}{when}."

    def describe(self) -> dict[str, Any]:
        """As plain data."""
        found = {"value": self.value, "source": self.source, "date": f"{self.date:%Y-%m-%d}"}
        return found | ({"threshold": self.threshold.describe()} if self.threshold else {})


def checked(name: str, value: Any) -> float:
    """A number that somebody has given for a quantity.

    Raises:
        UsageError: It is not plausible.
    """
    quantity = QUANTITIES[name]
    low, high = quantity.bounds
    if isinstance(value, bool) or not isinstance(value, int | float) or not low <= value <= high:
        raise UsageError(
            f"A {quantity.title} must be from {low:g} to {high:g}{quantity.unit}, not {value}.",
            f"{name} is a percentage, and no fraction." if name == THRESHOLD else "",
        )
    return float(value % 360 if name == PHASE else value)


def history_of(person: Person, name: str, settings: StudySettings) -> list[Value]:
    """Each value that a quantity has had for a person. The last one holds."""
    ordered: list[tuple[tuple[int, int], Value, StudyRun | None]] = [
        ((entry["after"], 1), Value(name, entry["value"], "given by hand", entry["at"]), None)
        for entry in person.entries_of("value")
        if entry["name"] == name
    ]
    ordered += [
        ((run.number, 0), value, run)
        for run in person.runs
        for value in _values_from(run, name, settings)
    ]
    values: list[Value] = []
    for place, value, run in sorted(ordered, key=lambda each: each[0]):
        if name == THRESHOLD:
            value = _with_facts(value, [each for each in person.runs if (each.number, 0) >= place])
        if run and run.step != QUANTITIES[name].step and (not run.trains or run.step == "dry"):
            # Typed for a run that gave nothing, perhaps since it was a slip. Of those, only a lower
            # threshold holds: to forget that one would raise the dose.
            is_lower = name == THRESHOLD and values and value.value < values[-1].value
            if not is_lower:
                continue
        # An old run that is adopted late does not replace a newer value.
        is_stale = run and run.is_adopted and values and value.date < values[-1].date
        values.insert(len(values) - bool(is_stale), value)
    return values


def _with_facts(value: Value, later_runs: list[StudyRun]) -> Value:
    """A threshold with its facts. A bare number is tied to the first stimulator to fire by it."""
    threshold = value.threshold or Threshold(value.value, value.source)
    threshold = replace(threshold, date=value.date)
    for run in later_runs if threshold.stimulator is None else ():
        used = run.details.get("carried", {}).get(THRESHOLD, {}).get("value")
        if used == value.value and run.tally.pulses and run.summary:
            threshold = on_stimulator_of(threshold, run.summary)
            break
    return replace(value, threshold=threshold)


def _values_from(run: StudyRun, name: str, settings: StudySettings) -> Iterator[Value]:
    carried = run.details.get("carried", {}).get(name, {})
    if carried.get("is_new"):
        facts = carried.get("threshold")
        threshold = Threshold.from_description(facts) if facts else None
        date = (threshold and threshold.date) or run.started
        yield Value(name, carried["value"], carried["source"], date, threshold=threshold)
    if run.step != QUANTITIES[name].step:
        return
    source = f"found by the run {run.path.name}"
    if name == THRESHOLD:
        if run.summary.get("motor_threshold", {}).get("estimate_pct") is not None:
            threshold = found_threshold(run.summary, run.path.name)
            if threshold.criterion in CRITERIA:
                yield Value(name, threshold.value_pct, source, run.started, threshold=threshold)
        return
    if name == PHASE:
        result = run.summary.get("phase_search") or run.summary.get("phase_map") or {}
        found = result.get("best_phase_deg") if run.is_completed else None
    else:
        found = run.summary.get("iaf_hz") if settings.steps.rest else None
    if found is not None:
        yield Value(name, found, source, run.started)


def queries_about(
    value: Value, person: Person, now: datetime.datetime, settings: StudySettings
) -> list[str]:
    """A sentence if a value is old, and one if it is far from the last that was used.

    If none has been used yet, it is compared with the first that the person had.
    """
    quantity = QUANTITIES[value.name]
    found = []
    age_days = (now - value.date).total_seconds() / 86_400
    if age_days > settings.query_after_days:
        found.append(f"The {quantity.title} of {person.id}, {value}, is {age_days:.0f} days old.")
    used = [
        carried["value"]
        for run in person.runs
        if run.tally.pulses and (carried := run.details.get("carried", {}).get(value.name))
    ]
    first = [each.value for each in history_of(person, value.name, settings)[:1]]
    for last in used[-1:] or first:
        change = value.value - last
        if abs(math.remainder(change, 360) if value.name == PHASE else change) > quantity.far:
            found.append(
                f"The {quantity.title} of {person.id} is now {value}, which is far from the last, "
                f"{last:.4g}{quantity.unit}."
            )
    return found
