"""The trial, which is the unit of an experiment, and what a policy is told about trials."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, Self

from onphase._core.errors import UsageError
from onphase.safety import Allowance, Stimulus

if TYPE_CHECKING:
    from onphase.experiment._rule import Rule

Timing = Literal["sync", "unsync", "phase-map", "open-loop"]


@dataclass(frozen=True)
class AmplitudeWindow:
    """The amplitudes of the rhythm at which a trial may fire. None leaves an edge open."""

    min_uv: float | None = None
    """The least, in microvolts."""
    max_uv: float | None = None
    """The most, in microvolts."""
    min_percentile: float | None = None
    """The least, as a percentile of the last minute of clean EEG."""
    max_percentile: float | None = None
    """The most, likewise."""

    @property
    def is_relative(self) -> bool:
        """Whether it needs the amplitudes of recent EEG."""
        return self.min_percentile is not None or self.max_percentile is not None


@dataclass(frozen=True)
class Trial:
    """A stimulus, the rule that times it, and the pause after it."""

    stimulus: Stimulus
    """The pulses: their times, their intensity and the coil's place."""
    rule: "Rule"
    """What says when to fire."""
    condition: str = ""
    """The name of its condition, or "" in a block that has none."""
    pause_s: float = 5.0
    """The time from its last pulse to the earliest start of the next trial."""
    pause_jitter_s: float = 0.0
    """Up to this much is added to the pause at random."""
    target_phase_deg: float | None = None
    """The phase that its rule aims at, if it aims at one that is known beforehand."""
    random_phase: bool = False
    """Whether a uniform target is drawn for each of its scans."""
    amplitude_window: AmplitudeWindow | None = None
    """The amplitudes of the rhythm at which it may fire, if those are limited."""
    skips_unaimed: bool = False
    """Whether a later burst that finds no good forecast in its window is left out."""

    def __post_init__(self) -> None:
        if not (0 <= self.pause_s < math.inf and 0 <= self.pause_jitter_s < math.inf):
            raise UsageError("A trial's pause and its jitter must be finite, and not negative.")
        if not math.isfinite(self.target_phase_deg or 0.0):
            raise UsageError(f"A target phase of {self.target_phase_deg} makes no sense.")

    def at_intensity(self, intensity_pct: float) -> Self:
        """Give this trial at another intensity.

        Args:
            intensity_pct: In percent of the stimulator's output, and not of the motor threshold.
        """
        stimulus = dataclasses.replace(self.stimulus, intensity_pct=float(intensity_pct))
        return dataclasses.replace(self, stimulus=stimulus)

    def at_phase(self, target_phase_deg: float) -> Self:
        """Give this trial aimed at another phase.

        Args:
            target_phase_deg: 0 is the peak and 180 the trough.
        """
        target = float(target_phase_deg) % 360
        return dataclasses.replace(self, target_phase_deg=target, random_phase=False)


@dataclass(frozen=True)
class TrialResult:
    """What became of a trial."""

    trial: Trial
    """The trial as it was delivered. The operator may have lowered its intensity."""
    target_phase_deg: float | None
    """The phase that was aimed at, or None if none was."""
    onset_s: float
    """The time of its first pulse, in seconds from the first sample."""
    values: Mapping[str, float | None] = field(default_factory=dict)
    """What its rule and the block's measure gave. None stands for what could not be measured."""

    @property
    def spoilt(self) -> bool:
        """Whether its measure found it unfit for use."""
        return bool(self.values.get("spoilt"))


@dataclass(frozen=True)
class Envelope:
    """The most that a policy may ask for, to which the operator agrees.

    A trial is within it if it has the pattern and the placement of one of `trials`, at no higher
    intensity and with no shorter pause.

    Raises:
        UsageError: It has no trial, or its numbers do not fit.
    """

    trials: Sequence[Trial]
    """The strongest trial of each kind, with its shortest pause."""
    trains: int
    """The most trials of all kinds together."""
    counts: Sequence[int] | None = None
    """The most trials of each kind, if that is fewer."""

    def __post_init__(self) -> None:
        counts_match = self.counts is None or len(self.counts) == len(self.trials)
        if not self.trials or not 1 <= self.trains <= 100_000 or not counts_match:
            raise UsageError(
                "An envelope needs at least one trial and 1 to 100,000 trains. If it has counts, "
                "it needs one for each trial."
            )


def counted(envelope: Envelope) -> list[tuple[Trial, int]]:
    """Each kind of trial that may come, with the most of it."""
    counts = envelope.counts or [envelope.trains] * len(envelope.trials)
    pairs = zip(envelope.trials, counts, strict=True)
    return [(trial, min(count, envelope.trains)) for trial, count in pairs if count > 0]


def allowances(envelope: Envelope) -> list[Allowance]:
    """What the supervisor is to let through: the envelope's trials that fire."""
    return [
        Allowance(trial.stimulus, count, trial.pause_s, trial.condition)
        for trial, count in counted(envelope)
        if trial.stimulus.fires
    ]
