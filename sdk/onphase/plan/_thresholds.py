"""Which motor threshold doses a run, and whether one that was found earlier holds for it."""

import dataclasses
import datetime
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from onphase._core.errors import InputError, SafetyError
from onphase._core.settings import get_dotted
from onphase.devices import Placement, RigConfig, StimulatorInfo
from onphase.experiment import (
    Protocol,
    ProtocolBlock,
    TrialSettings,
    criterion_of,
    each_trial,
    muscle_of,
    placement_of,
    with_changes,
)
from onphase.recording import open_run
from onphase.safety import Threshold, Thresholds

CRITERIA = ("resting", "active", "twitch")
"""The kinds of motor threshold. A hunt for a response of another size finds none."""

_AGAIN = "Find the threshold again, or give it as a number if you are sure that it holds."
_SIMULATED_SOURCES = {"sim", "sim-emg", "replay"}


def dosed_trials(protocol: Protocol) -> list[tuple[str, TrialSettings]]:
    """Each kind of trial that needs a threshold, after the words by which a message names it."""
    return [
        (where, trial)
        for where, block, trial in each_trial(protocol)
        if trial.kind != "dry" and not block.hunts_threshold
    ]


def with_threshold(protocol: Protocol, threshold: Threshold) -> Protocol:
    """The protocol with the person's threshold in place of its own, as its record will show it.

    Raises:
        SafetyError: It needs more than one.
    """
    trials = [trial for _, trial in dosed_trials(protocol)]
    coils = {trial.coil.casefold() for trial in trials if trial.kind == "pulse"}
    if len(coils) > 1 or len({trial.motor_threshold_pct for trial in trials} - {None}) > 1:
        keys = [
            f"blocks.{number}{f'.conditions.{at}' if at else ''}.motor_threshold_pct"
            for number, block in enumerate(protocol.blocks, 1)
            for at, trial in enumerate((block, *block.conditions))
            if any(trial is each for each in trials)
        ]
        raise SafetyError(
            "The protocol has several active coils or motor thresholds, and one number cannot "
            "stand for them all.",
            f"Outside a study, give each its own in place of that number: {', '.join(keys)}.",
        )

    def changes(block: ProtocolBlock, trial: TrialSettings) -> dict[str, float]:
        return {} if block.hunts_threshold else {"motor_threshold_pct": threshold.value_pct}

    return with_changes(protocol, changes)


def thresholds_of(protocol: Protocol, given: Threshold | None, default: Threshold) -> Thresholds:
    """For each coil and site the threshold that was given, else the protocol's, else the default.

    Raises:
        SafetyError: The protocol has two for one coil over one site.
    """
    own: dict[Placement, Threshold] = {}
    for where, trial in dosed_trials(protocol):
        if trial.motor_threshold_pct is not None:
            stated = Threshold(trial.motor_threshold_pct, "as the protocol has it")
            if own.setdefault(placement_of(trial), stated) != stated:
                raise SafetyError(
                    f"{where} has another motor threshold for the coil '{trial.coil}' over "
                    f"{trial.site} than an earlier trial, and a person has only one.",
                    "Give them the same, and vary intensity_pct_mt.",
                )
    placements = (placement_of(trial) for _, trial in dosed_trials(protocol))
    return Thresholds({each: given or own.get(each, default) for each in placements})


def read_threshold(folder: Path, person: str | None) -> tuple[Threshold, list[str]]:
    """The threshold that an earlier run found, and a warning if it may be somebody else's.

    Raises:
        InputError: The folder holds no threshold.
        SafetyError: It is that of another person.
    """
    summary = open_run(folder).summary
    found = summary.get("motor_threshold")
    if not found or found["estimate_pct"] is None:
        why = found["reason"] if found else "It is no run of the protocol `threshold`."
        raise InputError(f"{folder} holds no motor threshold.", why)
    what = f"The motor threshold in {folder}"
    owner = summary["person"]
    if owner and person and owner.casefold() != person.casefold():
        raise SafetyError(f"{what} is that of {owner}, and this run is for {person}.", _AGAIN)
    unchecked = f"{what} may be anybody's: both runs need --person for that to be checked."
    return found_threshold(summary, folder.resolve().name), [] if owner and person else [unchecked]


def found_threshold(summary: Mapping[str, Any], run_name: str) -> Threshold:
    """The threshold in the summary of a hunt that found one."""
    found = summary["motor_threshold"]
    threshold = Threshold(
        float(found["estimate_pct"]),
        f"found by the run {run_name}",
        datetime.datetime.fromisoformat(summary["started"]),
        coil=found["coil"],
        muscle=muscle_of(summary),
        criterion=criterion_of(summary),
    )
    return on_stimulator_of(threshold, summary)


def on_stimulator_of(threshold: Threshold, summary: Mapping[str, Any]) -> Threshold:
    """A threshold that is tied to the stimulator of the run with this summary."""
    rig = summary["config"]["rig"]
    return dataclasses.replace(
        threshold,
        stimulator=_stimulator(rig["stimulator"]),
        device=summary["devices"]["stimulator"],
        waveform=summary.get("waveform"),
        is_simulated=_is_simulated(rig),
    )


def require_same_kind_of_threshold(
    threshold: Threshold, protocol: Protocol, rig: RigConfig
) -> list[str]:
    """Refuse the threshold of another criterion, stimulator or coil, and give any warnings.

    Raises:
        SafetyError: It does not hold for this protocol on this rig.
    """
    what = f"The motor threshold of {threshold.value_pct:.4g} %, {threshold.source},"
    criterion = threshold.criterion
    if criterion and criterion not in CRITERIA:
        raise SafetyError(f"{what} is no motor threshold: the hunt was for {criterion}.", _AGAIN)
    if threshold.is_simulated not in (None, _is_simulated(rig.model_dump())):
        theirs = (
            "a simulated person, and this run is" if threshold.is_simulated else "a person, and"
        )
        ours = "not simulated" if threshold.is_simulated else "this run is simulated"
        raise SafetyError(f"{what} was found on {theirs} {ours}.", _AGAIN)
    settings = rig.driver("stimulator")[1].model_dump()
    ours = _stimulator({"driver": get_dotted(rig.stimulator, "driver"), **settings})
    if threshold.stimulator not in (None, ours):
        raise SafetyError(
            f"{what} was found with the stimulator '{threshold.stimulator}', and this run has the "
            f"stimulator '{ours}'.",
            _AGAIN,
        )
    for _, trial in dosed_trials(protocol):
        is_other = threshold.coil and trial.coil.casefold() != threshold.coil.casefold()
        if trial.kind == "pulse" and is_other:
            raise SafetyError(
                f"{what} is that of the coil '{threshold.coil}', and this run has the coil "
                f"'{trial.coil}'.",
                _AGAIN,
            )
    if criterion not in (None, protocol.threshold_criterion):
        raise SafetyError(
            f"{what} is by the criterion '{criterion}', and the protocol is dosed by the criterion "
            f"'{protocol.threshold_criterion}'.",
            f"Find that one, or set threshold_criterion={criterion} if the intensities are meant "
            "as percents of this one.",
        )
    named = (block.measure_options.get("muscles") for block in protocol.blocks)
    muscles = [each.split(",")[0] if isinstance(each, str) else each[0] for each in named if each]
    return [
        f"{what} is that of {threshold.muscle}, and this run measures {muscle}."
        for muscle in dict.fromkeys(muscles)
        if threshold.muscle and str(muscle).strip().casefold() != threshold.muscle.casefold()
    ]


def require_same_stimulator(threshold: Threshold, info: StimulatorInfo) -> None:
    """Refuse a threshold of another model or waveform, which only the open stimulator can tell."""
    for theirs, ours in ((threshold.device, info.name), (threshold.waveform, info.waveform)):
        if theirs and ours and theirs != ours:
            raise SafetyError(
                f"The motor threshold is {threshold}. This stimulator is {ours}, and not {theirs}.",
                _AGAIN,
            )


def _stimulator(table: Mapping[str, Any]) -> str:
    """A stimulator's driver, with its model or its name where the rig file gives one."""
    words = (table.get("driver"), table.get("model"), table.get("name") and f"({table['name']})")
    return " ".join(str(word).lower() for word in words if word)


def _is_simulated(rig: Mapping[str, Any]) -> bool:
    sources = {str(get_dotted(rig, f"{role}.driver")).lower() for role in ("amplifier", "emg")}
    return bool(rig["truth"] or sources & _SIMULATED_SOURCES)
