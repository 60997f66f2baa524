"""Bringing a virtual lab's truth into the folder of a run made against it."""

import cmath
import json
import math
from pathlib import Path
from typing import Any

from onphase._core.errors import InputError
from onphase.recording._run import TRUTH_FILE, Run
from onphase.recording._tables import Row, read_table, write_table

_AROUND_S = 0.5
_LAB_COLUMNS = ("onset", "band_hz", "analytic_uv", "frequency_hz")


def copy_truth(source: Path, run: Run) -> None:
    """Copy the rows from the time of the run's pulses. The truth is optional, so may be absent."""
    times = [event.host_time_s for event in run.events if event.host_time_s is not None]
    try:
        rows = [(row.number("host_time_s"), row) for row in read_table(source, ["host_time_s"])]
    except InputError:
        return
    first = min(times, default=0.0) - _AROUND_S
    last = max(times, default=0.0) + _AROUND_S
    own = [
        {name: cell for name, cell in row.cells.items() if name not in _LAB_COLUMNS}
        | {"reference_phase_deg": _reference_phase_deg(row, run.summary["target"])}
        for time, row in rows
        if time is not None and first < time < last
    ]
    if own:
        write_table(run.path / TRUTH_FILE, own)


def _reference_phase_deg(row: Row, target: dict[str, Any]) -> float | None:
    """The lab cannot know what a run aims at, so it gives each channel's analytic signal."""
    try:
        if json.loads(row.cells["band_hz"]) != target["band_hz"]:
            return None
        values = json.loads(row.cells["analytic_uv"])
        analytic = sum(
            weight * complex(*values[name]) for name, weight in target["weights"].items()
        )
    except (KeyError, ValueError):
        return None
    return math.degrees(cmath.phase(analytic)) % 360
