"""What the shell tells the engine, and what the engine has the shell do."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from onphase._core.reasons import Reason
from onphase.control.api._commands import Fail, Pause, Resume, SetIntensity, Stop
from onphase.devices import RequestKind
from onphase.experiment import PlannedBlock, Trial, TrialResult
from onphase.safety import Stimulus


@dataclass(frozen=True)
class Question:
    """Something that the operator must say yes to before the next arming."""

    kind: RequestKind
    text: str


@dataclass(slots=True)
class Decision:
    """Begin a train so that its first pulse comes at this host time."""

    pulse_at: float
    data_at: float = 0.0
    """When the newest sample on which it rests was at the scalp."""
    arrived_at: float = 0.0
    """When that sample reached the host."""
    target_phase_deg: float | None = None
    expected_error_deg: float | None = None
    amplitude_uv: float | None = None
    values: Mapping[str, float | None] = field(default_factory=dict)
    allowed_from: float = 0.0
    """When the time allowed for it began: the look at the block, or a rule's own deadline."""


@dataclass(frozen=True)
class Planned:
    """The first rest is over, and the blocks have passed the limits."""

    blocks: Sequence[PlannedBlock]
    questions: Sequence[Question] = ()


@dataclass(frozen=True)
class Chosen:
    """The policy's next trial, or None at the end of its block."""

    trial: Trial | None


@dataclass(frozen=True)
class Replied:
    """The operator's answer to the question that was asked."""

    agreed: bool


@dataclass(frozen=True)
class Armed:
    """The stimulator has read back what was wanted, and the trigger is unlocked."""


@dataclass(frozen=True)
class Checked:
    """The stimulator has reported no fault."""


@dataclass(frozen=True)
class Due:
    """The engine's `wake_at` has come."""

    holding: Reason | None = None
    """The main reason for which the scan has held fire, if one is under way."""


@dataclass(frozen=True)
class Emitted:
    """The train is over."""

    last_pulse_at: float | None
    """The host time of the last pulse that may have been sent, or None if none was."""
    refusal: str = ""


@dataclass(frozen=True)
class Reviewed:
    """The train has been measured."""

    result: TrialResult


@dataclass(frozen=True)
class CutShort:
    """The train has left so many pulses unsent, which may be given after this pause."""

    pulses: int
    pause_s: float


@dataclass(frozen=True)
class Settled:
    """The block's last pulses have been accounted for."""


@dataclass(frozen=True)
class LostArming:
    """The stimulator has disarmed itself."""


@dataclass(frozen=True)
class StoodStill:
    """This process has not run for a while, or is about to be suspended."""


@dataclass(frozen=True)
class PulsesMissed:
    """Edges were made, and no pulse was observed."""


Input = (
    Planned
    | Chosen
    | Replied
    | Armed
    | Checked
    | Due
    | Decision
    | Emitted
    | Reviewed
    | CutShort
    | Settled
    | LostArming
    | StoodStill
    | PulsesMissed
    | Pause
    | Resume
    | SetIntensity
    | Stop
    | Fail
)


@dataclass(frozen=True)
class BeginBlock:
    """Give the supervisor this block's envelope."""

    block: PlannedBlock


@dataclass(frozen=True)
class Choose:
    """Ask the block's policy. The answer is `Chosen`."""

    block: PlannedBlock
    done: Sequence[TrialResult]


@dataclass(frozen=True)
class Ask:
    """Once the stimulator is disarmed, ask the operator. The answer is `Replied`."""

    question: Question


@dataclass(frozen=True)
class Arm:
    """Arm for this stimulus, or change to its intensity. The answer is `Armed`."""

    stimulus: Stimulus


@dataclass(frozen=True)
class Disarm:
    """Cancel any train and any arming, lock the trigger and disarm."""


@dataclass(frozen=True)
class Check:
    """Ask the stimulator. The answer is `Checked`."""


@dataclass(frozen=True)
class BeginScan:
    """Record the intent, and then ask the rule on each block. The answer is a `Decision`."""

    train: int
    block: PlannedBlock
    trial: Trial
    fires: bool
    """Whether it goes down the fire line. A trial that would is dry in a run that is not armed."""
    target_phase_deg: float | None
    not_before: float
    finishes: int | None = None
    """The number of the train that was cut short, if this is what it has left over."""


@dataclass(frozen=True)
class Abandon:
    """Give up the check or the scan that is under way."""


@dataclass(slots=True)
class Emit:
    """Hand the train to the supervisor. The answer is `Emitted`."""

    scan: BeginScan
    decision: Decision
    wait_s: float


@dataclass(frozen=True)
class Review:
    """Retrain if that is due, and apply the measure. The answer is `Reviewed` or `CutShort`."""

    scan: BeginScan
    decision: Decision


@dataclass(frozen=True)
class Settle:
    """Wait for the last markers and the stimulator's count. The answer is `Settled`."""


@dataclass(frozen=True)
class Remark:
    """Add a note, to which the time is added."""

    text: str


@dataclass(frozen=True)
class Finish:
    """End the run, with the error for which it was aborted, if it was."""

    error: BaseException | None


Action = (
    BeginBlock
    | Choose
    | Ask
    | Arm
    | Disarm
    | Check
    | BeginScan
    | Abandon
    | Emit
    | Review
    | Settle
    | Remark
    | Finish
)
