"""Refusing what only the open rig shows, before a sample is taken."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from onphase._core.errors import InputError, OnphaseError, SafetyError, UsageError
from onphase._core.own_code import blame
from onphase.control.shell._requests import OperatorRequests
from onphase.devices import Rig, Stimulator, reaches_person
from onphase.experiment import Experiment, PlannedBlock, Twitch
from onphase.plan import Plan, require_safe, require_same_stimulator
from onphase.recording import require_space

_SPACE_MARGIN = 1.25
_OTHER_FILES_BYTES = 50e6
_EPOCH_SLACK_S = 3.0
NOBODY_HINT = "Run it at a terminal, or from Python with an operator. --yes cannot answer that."


@dataclass(frozen=True)
class Clearance:
    """What the preflight found."""

    blocks: Sequence[PlannedBlock]
    """The blocks at a usual frequency, until calibration has measured the person's."""
    weights: dict[str, float]
    """The target signal, as a weight for each of its channels."""
    live: bool
    """Whether trials that fire go down the fire line."""
    asks: bool
    """Whether the pulses can reach a person, so that the operator's answers are needed."""
    history_s: float | None
    """How much signal the run's rules and measures need kept, if it has any."""


def preflight(plan: Plan, rig: Rig, requests: OperatorRequests) -> Clearance:
    """Check a run against its open rig.

    Raises:
        OnphaseError: The run would be unsafe, could not be finished, or does not fit the rig.
    """
    experiment = plan.experiment
    experiment.fit_to(rig.muscle_amplifier.info)
    blocks = experiment.blocks(plan.calibration.iaf_hz if plan.calibration else experiment.usual_hz)
    hardware = reaches_person(rig)
    live = plan.fires_on(hardware)
    require_safe(plan, rig, is_open=True)
    for threshold in plan.thresholds if live else ():
        require_same_stimulator(threshold, rig.stimulator.info)
    if live and hardware and plan.request.confirmed:
        need = next(_needs_for_a_person(plan, blocks, rig.stimulator), None)
        if need and not requests.can_answer:
            raise SafetyError(f"{need} Nobody is there to answer.", NOBODY_HINT)
    if rig.navigator and not rig.navigator.info.sends_target and not requests.can_answer:
        need = "Somebody has to hold the coil on its target, and say when to take its pose."
        raise SafetyError(f"{need} Nobody is there to answer.", NOBODY_HINT)
    _prepare_measures(blocks, rig, requests)
    slowest = experiment.blocks(plan.protocol.targeting.band_hz[0])
    _require_space(plan, rig, slowest)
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


def _needs_for_a_person(
    plan: Plan, blocks: Sequence[PlannedBlock], stimulator: Stimulator
) -> Iterator[str]:
    """What this run will have to ask, that cannot be agreed in advance."""
    yield from plan.warnings
    stimuli = [each.stimulus for block in blocks for each in block.allowances]
    if not all(each.placement == stimuli[0].placement for each in stimuli):
        yield "The coil has to be moved or changed by hand during this run."
    settings = {(each.output_pct, each.placement) for each in stimuli}
    adaptive = any(block.allowances and block.envelope.counts is None for block in blocks)
    if not stimulator.info.remote_disarm and (len(settings) > 1 or adaptive):
        yield f"The intensity of {stimulator.info.name} has to be changed by hand during this run."
    waits = any(block.plan.settings.wait_before_s for block in blocks)
    if not stimulator.info.remote_disarm and waits:
        yield f"{stimulator.info.name} has to be armed by hand after a wait in this run."


def _require_space(plan: Plan, rig: Rig, slowest: Sequence[PlannedBlock]) -> None:
    protocol = plan.protocol
    infos = [each.info for each in (rig.amplifier, rig.emg) if each]
    seconds = plan.rest_s + protocol.rest_after_s
    seconds += sum(block.expected_s for block in slowest)
    bytes_per_s = sum(info.sfreq * (4 * len(info.channels) + 1) for info in infos)
    require_space(plan.out or Path(), _SPACE_MARGIN * seconds * bytes_per_s + _OTHER_FILES_BYTES)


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
