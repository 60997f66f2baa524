"""A protocol with its code loaded, and made concrete for one person.

That takes two steps. `Experiment` loads the rules, policies and measures once, before a rig is
open. `blocks` then turns settings into trials for one frequency of the rhythm: a typical one for
the preview, and the person's after calibration. Each policy declares an envelope, the most that it
may ask for, and the limits and the consent judge that and not the trials that it later chooses.
"""

import copy
import functools
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from onphase._core.errors import SafetyError, UsageError
from onphase._core.own_code import blame, names_a_file
from onphase.devices import AmplifierInfo
from onphase.experiment._measure import Measure
from onphase.experiment._motor.measures import Evoked, MepMeasure, Twitch
from onphase.experiment._motor.phase_search import PhaseSearch
from onphase.experiment._motor.sweep import LEAST_RATE_HZ
from onphase.experiment._motor.threshold import ThresholdHunt
from onphase.experiment._parts import Loader, Part
from onphase.experiment._policy import BlockPlan, Policy, Shuffled
from onphase.experiment._protocol import (
    Protocol,
    ProtocolBlock,
    TrialSettings,
    placement_of,
    trial_settings,
)
from onphase.experiment._rule import Rule
from onphase.experiment._rules import RULES
from onphase.experiment._rules.timing import OnPhase, OpenLoop
from onphase.experiment._trial import Envelope, Trial, allowances, counted
from onphase.phase import load_estimator
from onphase.safety import TOLERANCE, Allowance, BlockDose, Stimulus, Thresholds

POLICIES: dict[str, type[Policy]] = {"phase-search": PhaseSearch, "threshold": ThresholdHunt}
MEASURES: dict[str, type[Measure]] = {"evoked": Evoked, "mep": MepMeasure, "twitch": Twitch}

_SINGLE_PULSE_PAUSE_S = 5.0
_USUAL_WAIT_S = 1.5
_MAX_EPOCH_S = 30.0

_P = TypeVar("_P", bound=Part)


@dataclass(frozen=True)
class OwnParts:
    """What a program passes to a run, for every block that names none of its own."""

    rule: Rule | type[Rule] | None = None
    policy: Policy | type[Policy] | None = None
    measure: Measure | type[Measure] | None = None


@dataclass(frozen=True)
class PlannedBlock:
    """A block with its policy, its measure, and the envelope that the policy declared."""

    plan: BlockPlan
    policy: Policy
    measure: Measure | None
    envelope: Envelope
    dose: BlockDose
    """What the limits judge, and the supervisor enforces."""

    @property
    def allowances(self) -> Sequence[Allowance]:
        """The envelope's trials that fire."""
        return self.dose.allowances

    @property
    def is_exact(self) -> bool:
        """Whether it is known beforehand how many trials of each kind will come."""
        return self.envelope.counts is not None and not self.plan.settings.repeats

    @functools.cached_property
    def expected_s(self) -> float:
        """About how long the block takes, if all its trials come."""
        kinds = counted(self.envelope)
        total_s = sum(count * _expected_s(trial) for trial, count in kinds)
        trials_s = total_s * self.envelope.trains / sum(count for _, count in kinds)
        return self.plan.settings.wait_before_s + trials_s

    @property
    def spare_trains(self) -> int:
        """Those of the envelope's trials that come only in place of spoilt ones."""
        settings = self.plan.settings
        has_repeats = self.envelope.trains == settings.trains + settings.repeats
        return settings.repeats if has_repeats else 0

    @functools.cached_property
    def mean_pause_s(self) -> float:
        """The pause after one of its trials. That after a run's last trial is not waited for."""
        kinds = counted(self.envelope)
        total_s = sum(count * (trial.pause_s + trial.pause_jitter_s / 2) for trial, count in kinds)
        return total_s / sum(count for _, count in kinds)

    @property
    def aimed_trains(self) -> list[Stimulus]:
        """The envelope's trains whose later pulses are aimed too."""
        return [each.stimulus for each in self.envelope.trials if each.stimulus.window_s]

    @property
    def epoch_s(self) -> float:
        """The longest stretch of signal that its measure needs."""
        if self.measure is None:
            return 0.0
        longest_s = max(trial.stimulus.offsets_s[-1] for trial in self.envelope.trials)
        return longest_s + self.measure.window_s[1] - self.measure.window_s[0]

    def require_within_envelope(self, trial: Trial) -> None:
        """Refuse a trial that the policy did not declare."""
        known = (*self.plan.trials.values(), *self.envelope.trials)
        if not any(trial.rule is each.rule for each in known):
            raise SafetyError("A trial has a rule that is neither the block's nor the envelope's.")
        stimulus = trial.stimulus
        if stimulus.fires:
            covered = any(
                each.covers(stimulus) and trial.pause_s >= each.pause_s - TOLERANCE
                for each in self.allowances
            )
        else:
            patterns = {
                (s.offsets_s, s.window_s) for s in (t.stimulus for t in self.envelope.trials)
            }
            covered = (stimulus.offsets_s, stimulus.window_s) in patterns
        if not covered:
            raise SafetyError(
                f"It asked for {len(stimulus.offsets_s)} pulses at {stimulus.output_pct} % output "
                f"over {stimulus.placement.site} with a pause of {trial.pause_s:.3g} s, which is "
                "outside its envelope."
            )
        if stimulus.fires and stimulus.output_pct < 1:
            raise SafetyError(
                f"It asked for {stimulus.intensity_pct:g} % output, which is under 1 %."
            )


def expected_s(blocks: Sequence[PlannedBlock]) -> float:
    """About how long these blocks take, up to their last pulse."""
    return sum(block.expected_s for block in blocks) - blocks[-1].mean_pause_s if blocks else 0.0


def _expected_s(trial: Trial) -> float:
    wait_s = 0.0 if isinstance(trial.rule, OpenLoop) else _USUAL_WAIT_S
    return trial.stimulus.offsets_s[-1] + trial.pause_s + trial.pause_jitter_s / 2 + wait_s


class Experiment:
    """A protocol with its rules, policies and measures. Making one runs the code that it names.

    Args:
        protocol: What is to be run.
        thresholds: The person's, for each coil and site that fires outside a hunt.
        seed: The run's.
        own: The parts that a program has passed.
        expects_muscles: Whether the rig file shows EMG. If not, `measure = "auto"` repeats no
            trial, since muscles that show only once the rig is open must not raise the dose.

    Raises:
        OnphaseError: Some of that code cannot be found, loaded or made.
    """

    def __init__(
        self,
        protocol: Protocol,
        thresholds: Thresholds,
        seed: int = 0,
        own: OwnParts | None = None,
        expects_muscles: bool = False,
    ) -> None:
        self._seed = seed
        self._own = own or OwnParts()
        self._expects_muscles = expects_muscles
        self._loader = Loader()
        self._made: dict[str, Any] = {}
        self._take(protocol, thresholds)

    def changed(self, protocol: Protocol, thresholds: Thresholds) -> "Experiment":
        """The experiment of a similar protocol, for which no code is loaded or made again."""
        other = copy.copy(self)
        other._take(protocol, thresholds)
        return other

    def _take(self, protocol: Protocol, thresholds: Thresholds) -> None:
        self.protocol = protocol
        self.thresholds = thresholds
        if names_a_file(estimator := protocol.targeting.estimator):
            load_estimator(protocol.targeting)
            file, _, name = estimator.rpartition(":")
            self._loader.note_file("estimator", name, file)
        self._rules = [
            {name: self._rule(trial) for name, trial in trial_settings(block).items()}
            for block in protocol.blocks
        ]
        self._policies = [self._policy(at, block) for at, block in enumerate(protocol.blocks)]
        self._measures = [self._measure(at, block) for at, block in enumerate(protocol.blocks)]

    @property
    def code(self) -> list[dict[str, object]]:
        """Each rule, policy and measure that was named, with its options and its digest."""
        return self._loader.described

    @property
    def follows_iaf(self) -> bool:
        """Whether any pulses come at the person's own frequency, which calibration finds."""
        blocks = self.protocol.blocks
        return any(each.follows_iaf for block in blocks for each in trial_settings(block).values())

    @property
    def needs_calibration(self) -> bool:
        """Whether the run is a rest alone, or any trial depends on the person's rhythm."""
        return not self.protocol.blocks or any(
            (trial.timing != "open-loop" and rules[name].uses_rhythm)
            or trial.follows_iaf
            or trial.amplitude_window
            for block, rules in zip(self.protocol.blocks, self._rules, strict=True)
            for name, trial in trial_settings(block).items()
        )

    @property
    def rules(self) -> list[Rule]:
        """The rules that were named or passed, each once."""
        used = (rule for rules in self._rules for rule in rules.values())
        return list({id(rule): rule for rule in used if rule in self._made.values()}.values())

    @property
    def usual_hz(self) -> float:
        """The rhythm's frequency to plan with, until calibration has measured the person's."""
        low_hz, high_hz = self.protocol.targeting.band_hz
        return min(max(10.0, low_hz), high_hz)

    def fit_to(self, amplifier: AmplifierInfo) -> None:
        """Give each block with `measure = "auto"` the measure `mep`, if there is EMG for it.

        Args:
            amplifier: The open amplifier that has the rig's muscles, if the rig has any.
        """
        has_emg = bool(amplifier.muscles) and amplifier.sfreq >= LEAST_RATE_HZ
        self._expects_muscles &= has_emg
        for at, block in enumerate(self.protocol.blocks):
            wants_emg = has_emg or block.measure_options
            if block.measure_name == "auto" and wants_emg and self._measures[at] is None:
                self._measures[at] = self._loader.make(
                    Measure, "mep", block.measure_options, MEASURES
                )

    def blocks(self, iaf_hz: float) -> list[PlannedBlock]:
        """The blocks for a person whose rhythm has this frequency."""
        return [self._plan_block(at, iaf_hz) for at in range(len(self.protocol.blocks))]

    def _plan_block(self, at: int, iaf_hz: float) -> PlannedBlock:
        block = self.protocol.blocks[at]
        has_measure = self._measures[at] is not None
        if block.measure_name == "auto" and not self._own.measure:
            has_measure = self._expects_muscles or bool(block.measure_options)
        if block.measure and not has_measure:  # with no measure, nothing is repeated
            block = block.model_copy(update={"repeats": 0})
        policy = self._policies[at]
        thresholds = None if block.hunts_threshold else self.thresholds
        trials = {
            name: _plan_trial(at + 1, name, settings, self._rules[at][name], iaf_hz, thresholds)
            for name, settings in trial_settings(block).items()
        }
        for name, settings in trial_settings(block).items():
            if settings.aims_later_pulses:
                low_hz = self.protocol.targeting.band_hz[0]
                trials[name] = _with_window(at + 1, trials[name], settings, low_hz)
        plan = BlockPlan(at + 1, block, trials, self._seed)
        try:
            declared = policy.envelope(plan)
            # A copy, so that the policy cannot widen what has been checked.
            counts = None if declared.counts is None else tuple(map(int, declared.counts))
            envelope = Envelope(tuple(declared.trials), int(declared.trains), counts)
            dose = BlockDose(allowances(envelope), envelope.trains, thresholds)
        except Exception as error:
            if isinstance(error, UsageError) and type(policy) in POLICIES.values():
                raise
            raise blame(error, f"The envelope of the policy {type(policy).__name__}") from error
        planned = PlannedBlock(plan, policy, self._measures[at], envelope, dose)
        if not 0 <= planned.epoch_s <= _MAX_EPOCH_S:
            raise UsageError(
                f"Block {at + 1}: its measure's epoch would last {planned.epoch_s:g} s, and can "
                f"last up to {_MAX_EPOCH_S:g} s."
            )
        return planned

    def _rule(self, trial: TrialSettings) -> Rule:
        given = trial.rule or self._own.rule
        if given is None:
            _require_no_options(trial.rule_options, "rule")
            return OpenLoop() if trial.timing == "open-loop" else OnPhase()
        rule = self._make(Rule, None, given, trial.rule_options, RULES)
        _require_usable(rule)
        return rule

    def _policy(self, at: int, block: ProtocolBlock) -> Policy:
        given = block.policy or self._own.policy
        if given is None:
            _require_no_options(block.policy_options, "policy")
            return Shuffled()
        return self._make(Policy, at, given, block.policy_options, POLICIES)

    def _measure(self, at: int, block: ProtocolBlock) -> Measure | None:
        given: str | Measure | type[Measure] | None = block.measure
        if block.measure_name in ("", "auto"):
            given = self._own.measure
        if given is None or block.measure_name == "none":
            if block.measure_name != "auto":
                _require_no_options(block.measure_options, "measure")
            if block.hunts_threshold:
                raise UsageError('A threshold hunt needs measure = "mep" or "twitch".')
            return None
        return self._make(Measure, at, given, block.measure_options, MEASURES)

    def _make(
        self,
        role: type[_P],
        at: int | None,
        given: str | _P | type[_P],
        options: Mapping[str, Any],
        built_in: Mapping[str, type[_P]],
    ) -> _P:
        """A part for the block at a position or, with None, one that all blocks share."""
        name = given if isinstance(given, str) else None
        key = json.dumps([role.__name__, at, name, options], sort_keys=True, default=str)
        if key not in self._made:
            self._made[key] = self._loader.make(role, given, options, built_in)
        part: _P = self._made[key]
        return part


def _require_no_options(options: object, role: str) -> None:
    if options:
        raise UsageError(f"A block has {role}_options, but names no {role}.")


def _require_usable(rule: Rule) -> None:
    for name, low, high in (
        ("deadline_s", 1e-4, 0.1),
        ("history_s", 0, 60),
        ("horizon_s", rule.deadline_s, 2),
        ("step_s", 0, 10),
    ):
        value = getattr(rule, name)
        if not low <= value <= high:
            raise UsageError(
                f"The rule {type(rule).__name__} has {name} = {value:g}, which must be from "
                f"{low:g} to {high:g} s."
            )


def _plan_trial(
    number: int,
    condition: str,
    settings: TrialSettings,
    rule: Rule,
    iaf_hz: float,
    thresholds: Thresholds | None,
) -> Trial:
    period_s = 1 / (iaf_hz if settings.frequency_hz == "iaf" else settings.frequency_hz)
    bursts = settings.pulses // settings.burst_pulses
    if bursts > 1 and (settings.burst_pulses - 1) / settings.burst_hz >= period_s:
        raise UsageError(f"Block {number}: its bursts run into one another.")
    offsets_s = tuple(
        burst * period_s + pulse / settings.burst_hz
        for burst in range(bursts)
        for pulse in range(settings.burst_pulses)
    )
    if settings.pair_interval_s:
        offsets_s = (0.0, settings.pair_interval_s)
    # A protocol's pause counts from the end of the last period, and a trial's from the last pulse.
    length_s = bursts * period_s if bursts > 1 else offsets_s[-1]
    pause_s = 2 * length_s if bursts > 1 else _SINGLE_PULSE_PAUSE_S
    if settings.pause_s is not None:
        pause_s = settings.pause_s
    placement = placement_of(settings)
    if thresholds is None:  # A hunt's one kind of trial is at its ceiling.
        assert isinstance(settings, ProtocolBlock)
        threshold = settings.max_output_pct or 100.0
    else:
        threshold = 0.0 if settings.kind == "dry" else thresholds.of(placement).value_pct
    intensity_pct = threshold * settings.intensity_pct_mt / 100
    first_pct = None
    if settings.pair_interval_s and settings.conditioning_pct_mt:
        # A dry pair has no intensity, but is still one edge.
        first_pct = threshold * settings.conditioning_pct_mt / 100 or 1.0
    aimed = settings.timing in ("sync", "phase-map")
    return Trial(
        Stimulus(settings.kind, offsets_s, intensity_pct, placement, first_pct),
        rule,
        condition,
        pause_s=length_s + pause_s - offsets_s[-1],
        pause_jitter_s=settings.pause_jitter_s,
        target_phase_deg=settings.target_phase_deg % 360 if aimed else None,
        random_phase=settings.timing == "unsync",
        amplitude_window=settings.amplitude_window,
    )


def _with_window(number: int, trial: Trial, settings: TrialSettings, low_hz: float) -> Trial:
    """The trial with a window that holds every phase of the band's slowest rhythm."""
    if not isinstance(trial.rule, OnPhase):
        raise UsageError(f'Block {number}: aim = "every" takes no rule.')
    window_s = 0.5 / low_hz
    offsets_s, size = trial.stimulus.offsets_s, settings.burst_pulses
    if 4 * window_s > offsets_s[size] - offsets_s[size - 1] + TOLERANCE:
        most_hz = math.floor(100 / (4 * window_s + offsets_s[size - 1])) / 100
        raise UsageError(
            f"Block {number}: a pulse may wait {1000 * window_s:.0f} ms either way for a rhythm "
            f"of {low_hz:g} Hz, which would more than halve the gap between two.",
            f"It would pass with frequency_hz = {most_hz:g} or less.",
        )
    stimulus = replace(trial.stimulus, window_s=window_s, burst_pulses=size)
    return replace(trial, stimulus=stimulus, skips_unaimed=settings.if_unaimed == "skip")
