"""The entries of a run's log. Each is stored as a JSON object whose key `record` names its kind.

Onsets are seconds from the first sample. A field that an older release did not write has a default.
"""

import dataclasses
import functools
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pydantic

from onphase._core.errors import InputError
from onphase.devices import Outcome
from onphase.recording._summary import RunHead

Values = Mapping[str, float | None]


@dataclass(frozen=True)
class Head:
    """The first entry: the plan, and the rig as it was opened."""

    details: RunHead


@dataclass(frozen=True)
class Calibration:
    """What the first rest showed."""

    onset: float
    iaf_hz: float | None = None
    weights: dict[str, float] | None = None
    details: dict[str, Any] | None = None


@dataclass(frozen=True)
class Consent:
    """The plan at the person's own frequency, as the operator is shown it."""

    lines: list[str] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)
    """Where it goes beyond what the limits' sources showed."""


@dataclass(frozen=True)
class Intensity:
    """A pulse's intensity, in percent of the output and of the motor threshold."""

    intensity_pct: float | None = None
    intensity_pct_mt: float | None = None


@dataclass(frozen=True, kw_only=True)
class Labels(Intensity):
    """The columns of `events.tsv` that are known before a train."""

    trial_type: str
    target_phase_deg: float | None = None
    block: int = 1
    condition: str | None = None
    site: str | None = None
    coil: str | None = None


@dataclass(frozen=True)
class Intent:
    """A train is about to be looked for. This is on the disk before it can fire."""

    train: int
    offsets_s: tuple[float, ...]
    labels: Labels
    pause_s: float = 0.0
    first_labels: Intensity | None = None
    """The intensity of a pair's first pulse."""
    finishes: int | None = None
    """The train that was cut short, if this is what it had left over."""


@dataclass(frozen=True)
class Withdrawn:
    """The search for an intended train was given up."""

    train: int


@dataclass(frozen=True)
class Decision:
    """The columns of `events.tsv` that tell how a train was timed."""

    decision_onset: float | None = None
    data_age_s: float | None = None
    compute_s: float | None = None
    lead_s: float | None = None
    wait_s: float | None = None
    expected_error_deg: float | None = None
    amplitude_uv: float | None = None
    target_phase_deg: float | None = None
    values: Values = field(default_factory=dict)


@dataclass(frozen=True)
class Schedule:
    """A train was handed to the trigger."""

    train: int
    onset: float
    host_time_s: float
    clock_ratio: float
    """The amplifier's seconds in one second of the host."""
    decision: Decision


@dataclass(frozen=True)
class Burst:
    """A later pulse or burst of a train was timed by itself, so long after it was due."""

    train: int
    pulse: int
    pulses: int
    moved_s: float
    decision: Decision


@dataclass(frozen=True)
class PulseOutcome:
    """What became of one pulse. A later entry replaces an earlier."""

    train: int
    pulse: int
    outcome: Outcome
    onset: float
    sample: int | None = None
    reason: str | None = None
    coil_offset_mm: float | None = None


@dataclass(frozen=True)
class Unasked:
    """Pulses that nobody asked for, which the loopback showed or the stimulator counted."""

    onset: float
    pulses: int = 1


@dataclass(frozen=True)
class Measured:
    """What a measure made of a train."""

    train: int
    values: Values
    onset: float = 0.0


@dataclass(frozen=True)
class RuleValues:
    """What a rule logged."""

    onset: float
    values: Values


@dataclass(frozen=True)
class Hold:
    """A stretch in which fire was held."""

    onset: float
    duration: float
    reason: str

    @property
    def end(self) -> float:
        """When it ended."""
        return self.onset + self.duration


@dataclass(frozen=True)
class Request:
    """A question to the operator."""

    id: int
    kind: str
    text: str
    onset: float = 0.0


@dataclass(frozen=True)
class Answer:
    """How a request was closed."""

    id: int
    agreed: bool
    by: str
    onset: float = 0.0


@dataclass(frozen=True)
class Told:
    """A message that the operator was not to miss."""

    text: str
    onset: float = 0.0
    alarm: str | None = None


@dataclass(frozen=True)
class Note:
    """A line of the run's notes."""

    text: str
    onset: float = 0.0


@dataclass(frozen=True)
class Command:
    """A command, and why it was refused if it was."""

    command: str
    arguments: dict[str, Any]
    refusal: str | None
    onset: float = 0.0


@dataclass(frozen=True)
class Gap:
    """Samples of EEG that were lost."""

    onset: float
    samples: int


@dataclass(frozen=True)
class Arrival:
    """The host time at which a sample arrived: the promptest in two seconds."""

    onset: float
    host_time_s: float


@dataclass(frozen=True)
class Other:
    """An entry of another kind, such as `pose` or `emg_marker`, which the fold does not need."""

    record: str
    details: Mapping[str, Any]


@dataclass(frozen=True)
class End:
    """How the run ended."""

    status: str
    reason: str | None = None
    traceback: str | None = None
    stimulation_ended_s: float | None = None
    holds: dict[str, int] | None = None
    """The steps that held fire, by reason. None if the run ended before it could scan."""
    attempts: dict[str, Any] | None = None
    amplifier_drift_ppm: float | None = None
    allowance: dict[str, Any] | None = None
    """The time that was allowed for a decision, and its cost in degrees."""


Entry = (
    Head
    | Calibration
    | Consent
    | Intent
    | Withdrawn
    | Schedule
    | Burst
    | PulseOutcome
    | Unasked
    | Measured
    | RuleValues
    | Hold
    | Request
    | Answer
    | Told
    | Note
    | Command
    | Gap
    | Arrival
    | Other
    | End
)

_KINDS: dict[str, type] = {
    "run": Head,
    "calibration": Calibration,
    "plan": Consent,
    "intent": Intent,
    "withdrawn": Withdrawn,
    "schedule": Schedule,
    "burst": Burst,
    "outcome": PulseOutcome,
    "unasked": Unasked,
    "measured": Measured,
    "values": RuleValues,
    "hold": Hold,
    "request": Request,
    "answer": Answer,
    "told": Told,
    "note": Note,
    "command": Command,
    "gap": Gap,
    "arrival": Arrival,
    "end": End,
}
_NAMES = {kind: name for name, kind in _KINDS.items()}


def to_json(entry: Entry) -> str:
    """An entry as the log stores it. `record` comes first, by which a repair finds it."""
    name = entry.record if isinstance(entry, Other) else _NAMES[type(entry)]
    fields = entry.details if isinstance(entry, Head | Other) else vars(entry)
    return json.dumps({"record": name, **fields}, default=dataclasses.asdict)


def parse_entries(records: Iterable[Mapping[str, Any]]) -> list[Entry]:
    """The entries that a log's JSON objects stand for.

    Raises:
        InputError: One lacks a field, or has one of the wrong type.
    """
    entries: list[Entry] = []
    for record in records:
        name = record["record"]
        fields = {key: value for key, value in record.items() if key != "record"}
        kind = _KINDS.get(name)
        if kind is None:
            entries.append(Other(name, fields))
            continue
        try:
            given = {"details": fields} if kind is Head else fields
            entries.append(_adapter(name).validate_python(given))
        except pydantic.ValidationError as error:
            where = ".".join(map(str, error.errors()[0]["loc"]))
            raise InputError(f"The log has a damaged entry '{name}', at {where}.") from error
    return entries


@functools.cache
def _adapter(name: str) -> "pydantic.TypeAdapter[Entry]":
    return pydantic.TypeAdapter(_KINDS[name])
