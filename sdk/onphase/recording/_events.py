"""`events.tsv`: one row for each pulse that was asked for."""

import csv
import dataclasses
import io
import typing
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from onphase._core.errors import InputError
from onphase._core.text import read_text
from onphase.devices import Outcome

AIMED = "aimed"
"""The column that is 1 for a train's later pulse that was aimed, and 0 if no forecast was good."""

_MISSING = "n/a"


@dataclass(frozen=True, kw_only=True)
class Event:
    """One pulse. Onsets are seconds from the first EEG sample, and None is written `n/a`."""

    onset: float | None
    """When it happened as best the rig can tell, or was due if it did not happen."""
    duration: float = 0.0
    """Always 0. BIDS requires the column."""
    trial_type: str
    """`pulse`, `sham` or `dry`."""
    train: int
    """The train's number in the run, from 1."""
    pulse: int
    """Its number in the train, from 1."""
    target_phase_deg: float | None = None
    """The phase that was aimed at: 0 is the peak. None if open loop or blinded."""
    outcome: Outcome
    """Whether it was observed, acknowledged, missed, refused or cancelled, or is unknown."""
    block: int = 1
    """The number of its block in the protocol, from 1."""
    site: str | None = None
    """Where the coil was."""
    coil: str | None = None
    """The coil's name."""
    intensity_pct: float | None = None
    """In percent of the stimulator's output."""
    intensity_pct_mt: float | None = None
    """In percent of the motor threshold, if that was known."""
    scheduled_onset: float | None = None
    """When it was due."""
    host_time_s: float | None = None
    """When it was due, by the host's clock."""
    decision_onset: float | None = None
    """When its train was handed to the trigger."""
    data_age_s: float | None = None
    """How old the newest sample then was."""
    compute_s: float | None = None
    """From that sample's arrival to the decision."""
    lead_s: float | None = None
    """From the decision to the train's first pulse."""
    wait_s: float | None = None
    """How long the scan for this train took."""
    expected_error_deg: float | None = None
    """The phase error that the estimator expected for its train."""
    reason: str | None = None
    """Why it was not delivered, or why its outcome is not known."""
    condition: str | None = None
    """The name of its condition, in a block that lists conditions."""
    amplitude_uv: float | None = None
    """The rhythm's amplitude at the trigger, where a rhythm was followed."""
    values: Mapping[str, float | None] = dataclasses.field(default_factory=dict, hash=False)
    """What its train's rule and measure gave. Each name is a further column of the table."""

    @property
    def delivered(self) -> bool:
        """Whether it was observed, or was acknowledged by the trigger."""
        return self.outcome.delivered

    @property
    def is_later_burst(self) -> bool:
        """Whether it begins a later pulse or burst of a train that aims at every one."""
        return self.pulse > 1 and AIMED in self.values


def format_events(events: Sequence[Event]) -> str:
    """The text of the table."""
    names = [field.name for field in dataclasses.fields(Event) if field.name != "values"]
    further = list(dict.fromkeys(name for event in events for name in event.values))
    rows = [
        [format_cell(getattr(event, name)) for name in names]
        + [_format_value(event.values.get(name)) for name in further]
        for event in events
    ]
    return "".join("\t".join(row) + "\n" for row in [names + further, *rows])


def _format_value(value: float | None) -> str:
    """Its unit is the user's choice, so it keeps its digits however small it is."""
    return _MISSING if value is None else f"{value:.9g}"


def format_cell(value: object) -> str:
    """A value as the tables of a run have it."""
    if value is None:
        return _MISSING
    if isinstance(value, float):
        return f"{value:.6f}".rstrip("0").rstrip(".")
    if isinstance(value, int):
        return str(value)
    # A spreadsheet would take a leading sign for a formula, and a quote for quoting.
    return " ".join(str(value).replace('"', "'").split()).lstrip("=+-@") or _MISSING


def read_events(path: Path) -> list[Event]:
    """The rows of a table. The numbers in further columns become each event's `values`."""
    types = {
        name: (typing.get_args(hint) or (hint,))[0]
        for name, hint in typing.get_type_hints(Event).items()
        if name != "values"
    }
    events = []
    rows = csv.DictReader(io.StringIO(read_text(path)), delimiter="\t")
    for row in rows:
        try:
            if None in row.values():
                raise ValueError("the row is cut short")
            values: dict[str, Any] = {
                name: None if text == _MISSING else types[name](text)
                for name, text in row.items()
                if name in types
            }
            further = {name: _number(text) for name, text in row.items() if name not in types}
            known = {name: value for name, value in further.items() if name and value is not None}
            events.append(Event(**values, values=known))
        except (TypeError, ValueError) as error:
            raise InputError(f"{path}, line {rows.line_num}: {error}.") from error
    return events


def _number(text: str) -> float | None:
    try:
        return float(text)
    except (TypeError, ValueError):
        return None
