"""Checking a plan against a rig and its limits: before the rig is opened, and again once it is."""

import bisect
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from onphase._core.errors import OnphaseError, SafetyError
from onphase.devices import Rig, Stimulator, reaches_person
from onphase.experiment import Experiment, ProtocolBlock, trial_settings, with_changes
from onphase.plan._aimed_trains import require_eeg_between_pulses
from onphase.plan._any_stimulator import ANY_STIMULATOR
from onphase.plan._plan import Plan
from onphase.safety import check_blocks, require_real_devices, require_same_kind

_BAND_STEP_HZ = 0.05
_LOWEST_PCT_MT = 20
_LONGEST_PAUSE_S = 120


def require_safe(plan: Plan, rig: Rig, is_open: bool) -> None:
    """Refuse a plan that must not fire on this rig, at whatever frequency the rhythm has.

    Raises:
        SafetyError: It must not, and the hint says what would pass.
    """
    require_eeg_between_pulses(plan)
    hardware = reaches_person(rig)
    if plan.facts.is_real is not None:
        require_same_kind(hardware, plan.facts.is_real)
    if not plan.fires_on(hardware):
        return
    if hardware:
        require_real_devices(rig)
        if plan.lacks:
            raise plan.lacks
        if plan.calibration_is_simulated and not rig.amplifier.simulated:
            raise SafetyError(
                "The calibration to be reused was made on simulated or replayed EEG, so another "
                "brain would time the pulses.",
                "Leave out calibration.reuse.",
            )
    experiment = plan.experiment
    frequencies_hz = [plan.calibration.iaf_hz if plan.calibration else experiment.usual_hz]
    if experiment.follows_iaf and not plan.calibration:
        frequencies_hz += np.arange(*plan.protocol.targeting.band_hz, _BAND_STEP_HZ).tolist()
    stimulator = rig.stimulator if is_open else ANY_STIMULATOR
    require_within_limits(plan, stimulator, frequencies_hz)


def require_within_limits(plan: Plan, stimulator: Stimulator, iafs_hz: Sequence[float]) -> None:
    """Refuse a dose that passes the limits at none of these frequencies of the rhythm.

    Raises:
        SafetyError: For the first frequency. Each change that its hint offers has been tried.
    """

    def refusal(experiment: Experiment, iaf_hz: float) -> OnphaseError | None:
        try:
            doses = [block.dose for block in experiment.blocks(iaf_hz)]
            check_blocks(doses, plan.limits, stimulator, plan.facts.history)
        except OnphaseError as error:
            return error
        return None

    first = refusal(plan.experiment, iafs_hz[0])
    if first is None or not all(refusal(plan.experiment, each) for each in iafs_hz[1:]):
        return
    if isinstance(first, SafetyError):
        ways = list(_ways_to_pass(plan, lambda changed: not refusal(changed, iafs_hz[0])))
        if ways:
            advice = f"It would pass with {', or with '.join(ways)}."
            raise SafetyError(first.message, f"{first.hint} {advice}".strip())
    raise first


def _ways_to_pass(plan: Plan, passes: Callable[[Experiment], bool]) -> Iterator[str]:
    """For each of five keys, the nearest value with which the plan passes, if there is one."""
    if (plan.facts.study or {}).get("blocks"):  # The rest of a session is as it was begun.
        return
    protocol = plan.protocol
    firing = [
        (number, block)
        for number, block in enumerate(protocol.blocks, 1)
        if any(trial.kind != "dry" for trial in trial_settings(block).values())
    ]
    for key in ("intensity_pct_mt", "pulses", "trains", "pause_s", "frequency_hz"):
        ways = (_nearest(plan, key, number, block, passes) for number, block in firing[:10])
        if way := next(filter(None, ways), None):
            yield way


def _nearest(
    plan: Plan, key: str, number: int, block: ProtocolBlock, passes: Callable[[Experiment], bool]
) -> str | None:
    value = getattr(block, key)
    if key != "trains" and any(getattr(each, key) != value for each in block.conditions):
        return None  # The conditions have their own, which a block's setting would not reach.
    if key == "frequency_hz" and not block.aims_later_pulses:
        return None
    step = block.burst_pulses
    # From the value nearest to the protocol's to the furthest, of which the later ones pass.
    candidates: dict[str, Callable[[], Sequence[float]]] = {
        "intensity_pct_mt": lambda: range(math.ceil(value) - 1, _LOWEST_PCT_MT - 1, -1),
        "pulses": lambda: range(value - step, step, -step),
        "trains": lambda: range(value - 1, 0, -1),
        "pause_s": lambda: range(math.floor(value or 0) + 1, _LONGEST_PAUSE_S),
        "frequency_hz": lambda: [n / 20 for n in range(math.ceil(20 * value) - 1, 9, -1)],
    }
    values = candidates[key]()
    if block.hunts_threshold and key == "intensity_pct_mt":
        return None

    def passes_with(new: float) -> bool:
        def changes(own: ProtocolBlock, trial: object) -> dict[str, Any]:
            is_its_key = key != "trains" or trial is own
            return {key: new} if own is block and is_its_key else {}

        changed = with_changes(plan.protocol, changes)
        return passes(plan.experiment.changed(changed, plan.experiment.thresholds))

    if not values or not passes_with(values[-1]):
        return None
    found = values[bisect.bisect_left(values, True, hi=len(values) - 1, key=passes_with)]
    where = "blocks" if len(plan.protocol.blocks) == 1 else f"blocks.{number}"
    return f"{where}.{key}={found}"
