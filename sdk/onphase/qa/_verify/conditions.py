"""A run's trials by condition: what each was, and how the conditions differ in more than phase."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from scipy import stats

from onphase.recording import Event, Run

_MIN_TRIALS = 5
_CONFOUNDS = ("wait_s", "amplitude_uv")


class HasEvents(Protocol):
    """A run, or another source of triggers."""

    @property
    def events(self) -> Sequence[Event]: ...


def timing_of(run: Run, event: Event) -> str:
    """How an event's trial was timed, such as `sync`: by its condition, or else by its block."""
    block = run.summary["config"]["protocol"]["blocks"][event.block - 1]
    own = [each for each in block.get("conditions") or () if each["name"] == event.condition]
    return str((own[0] if own else block).get("timing") or block["timing"])


def first_pulses(runs: Sequence[HasEvents]) -> dict[str, list[Event]]:
    """The first pulse of each delivered train that has a condition, by condition."""
    groups: dict[str, list[Event]] = {}
    for event in (event for run in runs for event in run.events):
        if event.pulse == 1 and event.delivered and event.condition is not None:
            groups.setdefault(event.condition, []).append(event)
    return dict(sorted(groups.items()))


def values_of(events: Sequence[Event], column: str) -> list[float]:
    """The values that these events have in a column."""
    return [value for event in events if (value := getattr(event, column)) is not None]


def describe_conditions(runs: Sequence[HasEvents]) -> dict[str, dict[str, Any]]:
    """Each condition's trials, with the quartiles of their waits and amplitudes."""

    def quartiles(values: list[float]) -> dict[str, float] | None:
        if not values:
            return None
        found = np.quantile(values, [0.25, 0.5, 0.75]).tolist()
        return dict(zip(("q1", "median", "q3"), found, strict=True))

    return {
        name: {
            "trials": len(events),
            "kind": " and ".join(sorted({event.trial_type for event in events})),
            **{column: quartiles(values_of(events, column)) for column in _CONFOUNDS},
        }
        for name, events in first_pulses(runs).items()
    }


def confound_tests(runs: Sequence[HasEvents]) -> dict[str, float]:
    """For waits and for amplitudes, Kruskal and Wallis's p that the conditions are alike."""
    tests = {}
    for column in _CONFOUNDS:
        groups = [values_of(events, column) for events in first_pulses(runs).values()]
        groups = [values for values in groups if len(values) >= _MIN_TRIALS]
        if len(groups) > 1 and np.ptp(np.concatenate(groups)) > 0:
            tests[column] = float(stats.kruskal(*groups).pvalue)
    return tests
