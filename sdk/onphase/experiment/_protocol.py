"""The protocol file: what to stimulate, how strongly, in what pattern and on which phase."""

from collections.abc import Callable, Iterator, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, PrivateAttr, model_validator

from onphase._core.settings import Settings
from onphase.devices import Placement
from onphase.experiment._trial import AmplitudeWindow, Timing
from onphase.phase import Targeting

_DAY_S = 86_400
_MOST_KINDS = 1000
_MOST_PULSES = 50_000
_MOST_AIMED_HZ = 3.0


def _squeezed(label: str) -> str:
    """A label as `events.tsv` writes it, so that its rows can be matched with the protocol."""
    return " ".join(label.split())


Criterion = Literal["resting", "active", "twitch"]
Label = Annotated[str, Field(pattern=r"^\w[\w .+/()-]{0,63}$"), AfterValidator(_squeezed)]


class CalibrationStep(Settings):
    """The rest before stimulation, from which the rhythm is learned."""

    duration_s: float = Field(default=60.0, ge=0, le=_DAY_S)
    require_rhythm: bool = True
    """Whether a person with no peak in the band is refused."""
    reuse: str | None = None
    """An earlier run's folder or calibration file, to use in place of this rest."""


class Scanning(Settings):
    """How a run looks for the moment to fire."""

    commit: Literal["late", "early"] = "late"
    """`late` waits for the last block before the target. `early` takes the first good forecast."""
    max_horizon_s: float = Field(default=0.123, gt=0, le=0.123)
    """The furthest forecast of the rhythm's phase. A rule may look further by itself."""
    limit_s: float = Field(default=60.0, gt=0, le=_DAY_S)
    """A scan that finds nothing for this long stops, and the operator is asked."""


class TrialSettings(Settings):
    """The keys that describe a trial, which a block sets and its conditions may change."""

    site: Label = "F3"
    """Where the coil is, as a label. A change of it waits for the operator."""
    coil: Label = "active"
    """Which coil it is, as a label."""
    kind: Literal["pulse", "sham", "dry"] = "pulse"
    """`pulse`, `sham` for a sham coil's discharge, or `dry` for a trigger without a discharge."""
    motor_threshold_pct: float | None = Field(default=None, gt=0, le=100)
    """The threshold with this coil, in percent of the output, where the person's is not given."""
    intensity_pct_mt: float = Field(default=100.0, gt=0, le=10_000)
    """The intensity in percent of the motor threshold."""
    pulses: int = Field(default=1, ge=1, le=10_000)
    """The pulses in each train, counting every pulse of a burst."""
    frequency_hz: Annotated[float, Field(ge=0.01, le=1000)] | Literal["iaf"] = "iaf"
    """The rate of pulses or, with bursts, of bursts. `iaf` is the person's own frequency."""
    burst_pulses: int = Field(default=1, ge=1, le=100)
    """The pulses in each burst. 1 means that there are no bursts."""
    burst_hz: float = Field(default=50.0, ge=1, le=1000)
    """The rate of the pulses within a burst."""
    pair_interval_s: float | None = Field(default=None, ge=0.001, le=1)
    """Makes the trial a pair, whose second pulse has `intensity_pct_mt`."""
    conditioning_pct_mt: float | None = Field(default=None, ge=5, le=10_000)
    """The intensity of a pair's first pulse."""
    pause_s: float | None = Field(default=None, ge=0, le=_DAY_S)
    """The pause after each train. By default twice its length, and 5 s after a single pulse."""
    pause_jitter_s: float = Field(default=0.0, ge=0, le=_DAY_S)
    """Up to this much is added to each pause at random."""
    timing: Timing = "sync"
    """`sync` aims at the target phase, `unsync` at a random one, and `phase-map` at even steps.
    `open-loop` ignores the EEG.
    """
    target_phase_deg: float = Field(default=0.0, ge=-360, le=360)
    """The phase to aim at: 0 is the peak and 180 the trough."""
    aim: Literal["first", "every"] = "first"
    """`every` aims each later pulse or burst of a train too, near its due time. Up to 3 Hz."""
    if_unaimed: Literal["fire", "skip"] = "fire"
    """What becomes of such a pulse if no forecast in its window is good."""
    phase_steps: int = Field(default=12, ge=2, le=360)
    """How many evenly spaced targets `phase-map` shuffles."""
    min_amplitude_uv: float | None = Field(default=None, gt=0)
    """A trial fires only while the rhythm's amplitude is at least this."""
    max_amplitude_uv: float | None = Field(default=None, gt=0)
    """A trial fires only while the rhythm's amplitude is at most this."""
    min_amplitude_percentile: float | None = Field(default=None, ge=0, lt=100)
    """As `min_amplitude_uv`, as a percentile of the last minute of clean EEG."""
    max_amplitude_percentile: float | None = Field(default=None, gt=0, le=100)
    """As `max_amplitude_uv`, as a percentile of the last minute of clean EEG."""
    rule: str | None = None
    """What says when to fire: a built-in rule's name, or `file.py:Class`."""
    rule_options: dict[str, Any] = Field(default_factory=dict)
    """The values of that rule's options."""

    @property
    def follows_iaf(self) -> bool:
        """Whether its pulses come at the person's own frequency, which calibration finds."""
        return self.frequency_hz == "iaf" and self.pulses > self.burst_pulses

    @property
    def aims_later_pulses(self) -> bool:
        """Whether it is a train whose every pulse or burst is aimed."""
        return self.aim == "every" and self.pulses > self.burst_pulses

    @property
    def amplitude_window(self) -> AmplitudeWindow | None:
        """The amplitudes at which a trial may fire, if any of the four keys is set."""
        edges = (
            self.min_amplitude_uv,
            self.max_amplitude_uv,
            self.min_amplitude_percentile,
            self.max_amplitude_percentile,
        )
        return AmplitudeWindow(*edges) if any(edge is not None for edge in edges) else None

    def _require_consistent(self, where: str = "") -> None:
        if self.pulses % self.burst_pulses:
            raise ValueError(
                f"{where}{self.pulses} pulses do not make bursts of {self.burst_pulses}"
            )
        if self.pair_interval_s and (self.conditioning_pct_mt is None or self.pulses > 1):
            raise ValueError(f"{where}a pair needs conditioning_pct_mt, and takes no pulses")
        if self.aims_later_pulses:
            if self.frequency_hz == "iaf" or self.frequency_hz > _MOST_AIMED_HZ:
                raise ValueError(
                    f'{where}aim = "every" needs a frequency_hz of {_MOST_AIMED_HZ:g} or less, '
                    "since a faster train leaves too little EEG between its pulses"
                )
            if self.timing == "open-loop" or self.rule:
                raise ValueError(f'{where}aim = "every" takes neither an open loop nor a rule')
        for unit in ("uv", "percentile"):
            low, high = (getattr(self, f"{end}_amplitude_{unit}") for end in ("min", "max"))
            if low is not None and high is not None and low >= high:
                raise ValueError(f"{where}min_amplitude_{unit} must be under max_amplitude_{unit}")
            if unit == "percentile" and any(0 < (edge or 0) < 1 for edge in (low, high)):
                raise ValueError(f"{where}a percentile runs from 0 to 100, and is no fraction")


class Condition(TrialSettings):
    """One kind of trial in a block. What it does not set is the block's."""

    name: Label
    """What events, tables and settings call it."""
    weight: float = Field(default=1.0, gt=0, le=1000)
    """Its number of trials, relative to the other conditions'."""


class ProtocolBlock(TrialSettings):
    """A series of trials: all alike, or of several conditions in a shuffled order."""

    name: Label | None = None
    """What settings, tables and reports call it, besides its number."""
    wait_before_s: float = Field(default=0.0, ge=0, le=_DAY_S)
    """The least time from the last pulse or trigger of the block before, or from the rest."""
    trains: int = Field(default=1, ge=1, le=100_000)
    """The number of trials, of all conditions together."""
    repeats: int = Field(default=0, ge=0, le=10_000)
    """How many spoilt trials are done again, on top of `trains`."""
    max_output_pct: float | None = Field(default=None, ge=5, le=100)
    """The ceiling of a threshold hunt, in percent of the stimulator's output."""
    conditions: tuple[Condition, ...] = Field(default=(), max_length=100)
    """The kinds of trial to interleave. With none, all trials are alike."""
    policy: str | None = None
    """What chooses each next trial: a built-in name or `file.py:Class`. By default a shuffle."""
    policy_options: dict[str, Any] = Field(default_factory=dict)
    """The values of that policy's options."""
    measure: str | None = None
    """What turns the signals around each train into values, named likewise.

    `auto` is `mep` on a rig that has muscles, and otherwise the same as `none`.
    """
    measure_options: dict[str, Any] = Field(default_factory=dict)
    """The values of that measure's options."""

    @property
    def measure_name(self) -> str:
        """The key `measure` in lower case, or "" if it is not given."""
        return (self.measure or "").lower()

    @property
    def hunts_threshold(self) -> bool:
        """Whether it is dosed in percent of the output, since it is to find the threshold."""
        return (self.policy or "").lower() == "threshold"

    @property
    def searches_phase(self) -> bool:
        """Whether its policy chooses the target phases, to find the best."""
        return (self.policy or "").lower() == "phase-search"

    @model_validator(mode="after")
    def _hunt_is_consistent(self) -> Self:
        if not self.hunts_threshold:
            if self.max_output_pct is not None:
                raise ValueError("max_output_pct is the ceiling of the policy 'threshold' alone")
        elif self.conditions or self.pulses > 1 or self.pair_interval_s or self.kind == "sham":
            raise ValueError("a threshold is found with single, active pulses and no conditions")
        elif self.motor_threshold_pct is not None or self.intensity_pct_mt != 100:
            raise ValueError(
                "a hunt takes no motor threshold and no intensity in % MT. Its ceiling is "
                "max_output_pct, and its first pulse policy_options.start_pct"
            )
        return self

    @model_validator(mode="after")
    def _complete_conditions(self) -> Self:
        names = [condition.name.casefold() for condition in self.conditions]
        for name in names:
            if names.count(name) > 1 or name == "n/a":
                raise ValueError(f"each condition needs a name of its own, and '{name}' is not")
        given = self.model_fields_set & TrialSettings.model_fields.keys()
        complete = []
        for condition in self.conditions:
            inherited = given - condition.model_fields_set
            if "rule" in condition.model_fields_set and condition.rule != self.rule:
                inherited -= {"rule_options"}
            changes = {key: getattr(self, key) for key in inherited}
            complete.append(condition.model_copy(update=changes))
            complete[-1]._require_consistent(f"in the condition '{condition.name}', ")
        if not complete:
            self._require_consistent()
        trials: list[TrialSettings] = [*complete] or [self]
        if any(each.conditioning_pct_mt for each in trials) and not any(
            each.pair_interval_s for each in trials
        ):
            raise ValueError("conditioning_pct_mt needs a pair_interval_s")
        object.__setattr__(self, "conditions", tuple(complete))
        return self


def placement_of(trial: TrialSettings) -> Placement:
    """The coil of a kind of trial, and its site."""
    return Placement(trial.site, trial.coil, trial.kind == "sham")


def trial_settings(block: ProtocolBlock) -> dict[str, TrialSettings]:
    """Each kind of trial in a block, by its condition's name, which is "" if it has none."""
    return {each.name: each for each in block.conditions} or {"": block}


class Protocol(Settings):
    """A rest, blocks of stimulation, and another rest."""

    format_version: Literal[1] = 1
    """The version of the file's format."""
    name: str = "protocol"
    """What reports and folders call it. By default the file's name."""
    description: str = ""
    """One line on what it is for."""
    calibration: CalibrationStep = CalibrationStep()
    """The rest before stimulation."""
    targeting: Targeting = Targeting()
    """The signal, the band, the estimator and the gate."""
    scanning: Scanning = Scanning()
    """How the moment to fire is looked for."""
    blocks: tuple[ProtocolBlock, ...] = Field(max_length=1000)
    """The blocks of trials, in order. With none, the protocol is a rest alone."""
    threshold_criterion: Criterion = "resting"
    """The kind of motor threshold that its intensities are percents of. No other is taken."""
    rest_after_s: float = Field(default=0.0, ge=0, le=_DAY_S)
    """How long the EEG is recorded after the last block."""

    _warnings: list[str] = PrivateAttr(default_factory=list)

    @model_validator(mode="after")
    def _blocks_have_their_own_names(self) -> Self:
        names = [block.name.casefold() for block in self.blocks if block.name]
        for name in names:
            is_taken = name.isdecimal() or name in ProtocolBlock.model_fields
            if names.count(name) > 1 or is_taken or "." in name:
                raise ValueError(
                    f"'{name}' cannot name a block: each needs its own name, which is no number, "
                    "is no key of a block, and has no dot"
                )
        return self

    @model_validator(mode="after")
    def _is_of_a_possible_size(self) -> Self:
        trials = [each for block in self.blocks for each in trial_settings(block).values()]
        if len(trials) > _MOST_KINDS or sum(each.pulses for each in trials) > _MOST_PULSES:
            raise ValueError(
                f"a protocol has at most {_MOST_KINDS} kinds of trial, and one train of each kind "
                f"at most {_MOST_PULSES} pulses in all"
            )
        return self


def each_trial(protocol: Protocol) -> Iterator[tuple[str, ProtocolBlock, TrialSettings]]:
    """Each kind of trial with its block, after the words by which a message names it."""
    for number, block in enumerate(protocol.blocks, 1):
        for name, trial in trial_settings(block).items():
            yield f"Block {number}" + (f", condition '{name}'," if name else ""), block, trial


def fires(protocol: Protocol) -> bool:
    """Whether any of its trials is not dry."""
    return any(trial.kind != "dry" for _, _, trial in each_trial(protocol))


def with_changes(
    protocol: Protocol, changes: Callable[[ProtocolBlock, TrialSettings], Mapping[str, Any]]
) -> Protocol:
    """The protocol with changes in each block and in each of its conditions, unvalidated."""
    blocks = []
    for block in protocol.blocks:
        conditions = tuple(
            each.model_copy(update=changes(block, each)) for each in block.conditions
        )
        blocks.append(block.model_copy(update={**changes(block, block), "conditions": conditions}))
    return protocol.model_copy(update={"blocks": tuple(blocks)})
