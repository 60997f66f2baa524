"""Refusing all that can be refused once the rig is open, before a sample is taken."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from onphase._core.errors import InputError, OnphaseError, SafetyError, UsageError
from onphase.control._setup import Setup
from onphase.control.engine._questions import is_same_spot
from onphase.control.shell._baseline import rest_duration_s
from onphase.control.shell._requests import OperatorRequests
from onphase.devices import Rig, Stimulator
from onphase.experiment import Experiment, PlannedBlock, Twitch, blame, require_motor_thresholds
from onphase.recording import require_space
from onphase.safety import (
    DoseHistory,
    Limits,
    check_blocks,
    reaches_person,
    require_real_eeg,
    require_real_emg,
    require_real_navigator,
    require_same_kind,
    require_supervised_stimulator,
)

_SPACE_MARGIN = 1.25
_OTHER_FILES_BYTES = 50e6
_EPOCH_SLACK_S = 3.0
NOBODY_HINT = "Run it at a terminal, or from Python with an operator. --yes cannot answer that."


@dataclass(frozen=True)
class Clearance:
    """What the preflight found."""

    blocks: Sequence[PlannedBlock]
    """The plan at a usual frequency, until calibration has measured the person's."""
    weights: dict[str, float]
    """The target signal, as a weight for each of its channels."""
    live: bool
    """Whether trials that fire go down the fire line."""
    asks: bool
    """Whether the pulses can reach a person, so that the operator's answers are needed."""
    history_s: float | None
    """How much signal the run's rules and measures need kept, if it has any."""


def preflight(setup: Setup, rig: Rig, requests: OperatorRequests) -> Clearance:
    """Check a run against its open rig.

    Raises:
        OnphaseError: The run would be unsafe, could not be finished, or does not fit the rig.
    """
    experiment = setup.experiment
    experiment.fit_to(rig.muscle_amplifier.info)
    blocks = experiment.plan(experiment.usual_hz)
    hardware = reaches_person(rig)
    if setup.visit:
        require_same_kind(hardware, setup.visit.is_real)
    fires = any(block.allowances for block in blocks) and not rig.config.always_dry
    live = fires and (setup.arm or not hardware)
    if live and hardware:
        require_supervised_stimulator(rig)
        require_real_eeg(rig)
        require_real_emg(rig)
        require_real_navigator(rig)
        require_motor_thresholds(setup.protocol)
        if setup.calibration_is_simulated and not rig.amplifier.simulated:
            raise SafetyError(
                "The calibration to be reused was made on simulated or replayed EEG, so another "
                "brain would time the pulses.",
                "Leave out calibration.reuse.",
            )
    if live:
        check_before_calibration(experiment, setup.limits, rig.stimulator, setup.history)
    if live and hardware and setup.confirmed:
        need = next(_needs_for_a_person(setup, blocks, rig.stimulator), None)
        if need and not requests.can_answer:
            raise SafetyError(f"{need} Nobody is there to answer.", NOBODY_HINT)
    if rig.navigator and not rig.navigator.info.sends_target and not requests.can_answer:
        need = "Somebody has to hold the coil on its target, and say when to take its pose."
        raise SafetyError(f"{need} Nobody is there to answer.", NOBODY_HINT)
    _prepare_measures(blocks, rig, requests)
    slowest = experiment.plan(setup.protocol.targeting.band_hz[0])
    _require_space(setup, rig, slowest)
    weights = _target_weights(experiment, rig)
    muscles = [name for name in weights if name in rig.amplifier.info.muscles]
    if muscles and experiment.needs_calibration:
        raise InputError(
            f"The target signal has the channel '{muscles[0]}', which is a muscle.",
            "Aim at EEG channels.",
        )
    needs_s = [rule.history_s for rule in experiment.rules]
    needs_s += [block.epoch_s + _EPOCH_SLACK_S for block in slowest if block.measure]
    history_s = max(needs_s, default=None)
    return Clearance(blocks, weights, live, asks=live and hardware, history_s=history_s)


def _prepare_measures(blocks: Sequence[PlannedBlock], rig: Rig, requests: OperatorRequests) -> None:
    for measure in (block.measure for block in blocks if block.measure):
        if isinstance(measure, Twitch) and not requests.can_answer:
            need = "Somebody has to say after each pulse whether the muscle twitched."
            raise SafetyError(f"{need} Nobody is there to answer.", NOBODY_HINT)
        is_timed = rig.config.loopback.emg or rig.config.latency.emg_s
        if measure.reads_muscles and rig.emg and not is_timed:
            raise UsageError(
                "The rig does not say where a pulse falls in the second amplifier's stream, so "
                "the response could be sought at the wrong time.",
                "Wire the stimulator's trigger output into it and give that marker's label as "
                "loopback.emg, or give its delay as latency.emg_s.",
            )
        try:
            measure.prepare((rig.muscle_amplifier if measure.reads_muscles else rig.amplifier).info)
        except OnphaseError:
            raise
        except Exception as error:
            raise blame(error, f"The measure {type(measure).__name__}") from error


def check_before_calibration(
    experiment: Experiment,
    limits: Limits,
    stimulator: Stimulator,
    history: DoseHistory | None = None,
) -> None:
    """Refuse at once a protocol that no frequency of the rhythm could make safe."""
    low, high = experiment.protocol.targeting.band_hz
    others = np.arange(low, high if experiment.follows_iaf else low, 0.05)
    refusals = []
    for iaf_hz in [experiment.usual_hz, *others]:
        try:
            doses = [block.dose for block in experiment.plan(float(iaf_hz))]
            return check_blocks(doses, limits, stimulator, history)
        except SafetyError as refusal:
            refusals.append(refusal)
    raise refusals[0]


def _needs_for_a_person(
    setup: Setup, blocks: Sequence[PlannedBlock], stimulator: Stimulator
) -> Iterator[str]:
    """What this run will have to ask, that cannot be agreed in advance."""
    yield from setup.doubts
    stimuli = [each.stimulus for block in blocks for each in block.allowances]
    if not all(is_same_spot(each.placement, stimuli[0].placement) for each in stimuli):
        yield "The coil has to be moved or changed by hand during this run."
    settings = {(each.output_pct, each.placement) for each in stimuli}
    adaptive = any(block.allowances and block.envelope.counts is None for block in blocks)
    if not stimulator.info.remote_disarm and (len(settings) > 1 or adaptive):
        yield f"The intensity of {stimulator.info.name} has to be changed by hand during this run."


def _require_space(setup: Setup, rig: Rig, slowest: Sequence[PlannedBlock]) -> None:
    protocol = setup.protocol
    infos = [each.info for each in (rig.amplifier, rig.emg) if each]
    seconds = rest_duration_s(setup) + protocol.rest_after_s
    seconds += sum(block.expected_s for block in slowest)
    bytes_per_s = sum(info.sfreq * (4 * len(info.channels) + 1) for info in infos)
    require_space(setup.out or Path(), _SPACE_MARGIN * seconds * bytes_per_s + _OTHER_FILES_BYTES)


def _target_weights(experiment: Experiment, rig: Rig) -> dict[str, float]:
    channels = rig.amplifier.info.channels
    targeting = experiment.protocol.targeting
    try:
        return targeting.weights_for(channels)
    except InputError:
        chosen = {"channels", "weights"} & targeting.model_fields_set
        uses_target = any(getattr(rule, "channel", "") is None for rule in experiment.rules)
        if experiment.needs_calibration or uses_target or (chosen and experiment.rules):
            raise
        return {channels[0]: 1.0}  # an open loop aims at nothing, so any channel will do
