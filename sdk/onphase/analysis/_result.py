"""What every analysis takes as settings, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

Rows = list[dict[str, Any]]
Progress = Callable[[float, float], None]
"""Is called with the amount done and the total."""


@dataclass(frozen=True)
class Analysis:
    """The outcome of one method."""

    method: str
    """Its name in `onphase analyze`."""
    headline: str
    """The main finding, in a sentence or two."""
    tables: dict[str, Rows]
    """Tidy tables by name. The first is the main one."""
    settings: dict[str, Any]
    """Every setting, as it was used."""
    notes: list[str] = field(default_factory=list)
    """What was unusual about the data, and how that was handled."""
    summary: dict[str, Any] = field(default_factory=dict)
    """The few figures that a script would want, as plain data."""
    _arrays: dict[str, Any] = field(default_factory=dict, repr=False)
    """What the figures need and no table holds."""


def step(progress: Progress | None, at: float, of: float) -> Progress:
    """The progress of one among several equal steps, counted from 0, as progress of the whole."""

    def report(done: float, total: float) -> None:
        if progress:
            progress(at + done / max(total, 1e-12), of)

    return report


def grouped(rows: Rows, *columns: str) -> dict[tuple[Any, ...], Rows]:
    """Rows by their values in some columns, in order of first appearance."""
    groups: dict[tuple[Any, ...], Rows] = {}
    for row in rows:
        groups.setdefault(tuple(row[column] for column in columns), []).append(row)
    return groups
