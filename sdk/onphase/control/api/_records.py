"""All that a run has to say. Times are in seconds from the first sample.

No record of a blinded run names its arm or a target.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from onphase.devices import RequestKind, Samples
from onphase.recording import Event

ArmingState = Literal["armed", "disarmed", "locked", "unknown"]


@dataclass(frozen=True)
class Started:
    """The rig is open, and the folder has been made."""

    folder: Path
    """The run's folder."""
    channels: tuple[str, ...]
    """The amplifier's channels, in the order of an `Eeg` record's columns."""
    sfreq: float
    """The amplifier's nominal rate, in hertz."""
    live: bool
    """Whether the run will arm and fire. If not, every trigger is dry."""
    details: dict[str, Any]
    """What is being run, with the keys that `summary.json` will have for it."""
    kinds: tuple[str, ...] = ()
    """Each channel's kind, such as `eeg` or `emg`, as the rig has it."""


@dataclass(frozen=True)
class Eeg:
    """The next samples of every channel. A reader who falls behind loses the oldest of these."""

    onset_s: float
    """The time of its first sample."""
    samples: Samples
    """Microvolts, shaped (samples, channels). The array is the reader's own to keep."""


@dataclass(frozen=True)
class Calibrated:
    """The first rest is over, and the rhythm has been learnt."""

    iaf_hz: float | None
    """The rhythm's frequency, or None if none stood over the noise."""
    weights: dict[str, float]
    """The target signal from now on, as a weight for each of its channels."""
    details: dict[str, Any]
    """What `summary.json` will have under `calibration`."""


@dataclass(frozen=True)
class Progress:
    """How a run is doing, four times a second."""

    folder: Path
    """The run's folder."""
    realtime: bool
    """Whether the run is on the wall clock."""
    mode: str
    """`calibrating`; `preparing` for the first train; `scan`, `trigger` and `refractory` for each
    train; `paused`; `waiting` for the operator; or `resting`."""
    elapsed_s: float
    """The length of the recording so far."""
    fraction_done: float
    """The share of the run's expected length that has passed, from 0 to 1."""
    trains_done: int
    """How many trials are over, dry ones included."""
    trains: int
    """How many it is to have. A spoilt trial's repeat adds one, and a policy may end early."""
    armed: bool
    """True from the start of arming until the stimulator has been disarmed."""
    data_age_s: float
    """How old the newest sample was when it arrived."""
    signal_rms_uv: float | None
    """The target signal's size in the latest stretch that was free of pulses."""
    holding: str | None
    """The main reason for which the current or last scan held fire, over its latest second."""
    coil_temperature_c: float | None
    """The coil's temperature in °C, if the stimulator tells it."""
    left_s: float = 0.0
    """The expected time to the end."""
    intensity_pct: float | None = None
    """The output in percent that the stimulator has read back, while it is armed."""
    intensity_pct_mt: float | None = None
    """The same in percent of the motor threshold, if that is known."""
    pulses: int = 0
    """The pulses delivered so far, not counting dry triggers."""
    undelivered: int = 0
    """Pulses and dry triggers that are lost for good. One that is given later is not."""
    coil_offset_mm: float | None = None
    """The coil's distance from its target, if a navigator knows it now."""
    coil_angle_deg: float | None = None
    """The rotation between the coil and its target, likewise."""
    coil_objection: str | None = None
    """Why the navigator would hold fire now, if it would."""
    arming: ArmingState = "unknown"
    """The stimulator as last read. `locked` is for one that cannot be read, whose trigger is."""
    next_intensity_pct: float | None = None
    """The output that the current trial is to have. None if it is dry."""
    next_intensity_pct_mt: float | None = None
    """The same in percent of the motor threshold, if that is known."""
    retries: int = 0
    """The trains of which nothing was sent, and which were tried again."""
    block: int = 0
    """The current block's number, or 0 before the first."""
    next_train_in_s: float = 0.0
    """How long the pause after a train, or the wait before a block, has yet to last."""


@dataclass(frozen=True)
class Scheduled:
    """A train has been handed to the trigger. Its `Pulse` records say what came of it."""

    train: int
    """The train's number, as in `events.tsv`."""
    onsets_s: tuple[float, ...]
    """When each of its pulses is due."""
    dry: bool
    """Whether it goes to the marker line, and fires nothing."""
    target_phase_deg: float | None
    """The phase that was forecast for the first pulse, if one was aimed at."""
    amplitude_uv: float | None
    """The rhythm's amplitude at the decision, where a rhythm was followed."""


@dataclass(frozen=True)
class Pulse:
    """What became of one pulse or dry trigger, once its loopback marker has had time to come."""

    event: Event
    """Its row of `events.tsv`, but without the values of a measure."""


@dataclass(frozen=True)
class Measured:
    """What the block's measure made of a train."""

    train: int
    """The train's number, as in `events.tsv`."""
    values: dict[str, float | None]
    """The measure's values by column name, with None for what it could not measure."""


@dataclass(frozen=True)
class Request:
    """A question to the operator. The run does not go on until it is answered."""

    id: int
    """The number with which an `Answer` refers to it."""
    kind: RequestKind
    """`consent`, which may be given in advance; an `action` by hand; or an `observation`, to which
    no is an answer like yes."""
    text: str
    """The question, which may have several lines."""


@dataclass(frozen=True)
class Answered:
    """A request is no longer open."""

    id: int
    """The request's id."""
    agreed: bool
    """Whether the answer was yes."""
    by: Literal["operator", "advance", "withdrawn"]
    """`withdrawn` is for a request that a pause, a stop or a fault has overtaken."""


@dataclass(frozen=True)
class Told:
    """Something that the operator must not miss, such as to disarm by hand."""

    text: str
    """The message."""
    alarm: Literal["until armed", "to the end"] | None = None
    """How long it holds, if it is an order on which safety rests."""


@dataclass(frozen=True)
class Note:
    """A line of the run's notes."""

    text: str
    """The line."""


@dataclass(frozen=True)
class Commanded:
    """A command has arrived."""

    command: str
    """The name of its class."""
    arguments: dict[str, Any]
    """Its fields, by name."""
    refusal: str | None
    """Why it was not carried out, if it was not."""


@dataclass(frozen=True)
class Ended:
    """The run is over, and the trigger is locked."""

    status: str
    """`completed`, `input_ended`, `aborted`, or `incomplete` if it lost pulses on its way."""
    reason: str | None
    """Why it was aborted or is incomplete."""
    arming: ArmingState = "unknown"
    """The stimulator as last read, as in `Progress`."""


Record = (
    Started
    | Eeg
    | Calibrated
    | Progress
    | Scheduled
    | Pulse
    | Measured
    | Request
    | Answered
    | Told
    | Note
    | Commanded
    | Ended
)
"""Any of the records."""
