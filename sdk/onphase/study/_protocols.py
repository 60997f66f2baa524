"""What a study needs to know of a protocol, and the changes that it makes in one."""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any

from onphase.experiment import (
    Protocol,
    ProtocolBlock,
    TrialSettings,
    each_trial,
    trial_counts,
    trial_settings,
    with_changes,
    with_weights,
)
from onphase.plan import digest_of_protocol
from onphase.recording import trial_key
from onphase.study._person import ANY_CONDITION


def step_of(protocol: Protocol) -> str | None:
    """The step that a protocol can serve as, if any."""
    blocks = protocol.blocks
    if not blocks:
        return "rest"
    if all(block.hunts_threshold for block in blocks):
        return "threshold"
    if any(block.searches_phase for block in blocks) or all(
        block.timing == "phase-map" for block in blocks
    ):
        return "phase"
    return None


def digest_of(protocol: Protocol) -> str:
    """It changes with what a protocol does and with the files that it names, but not with names."""
    dumped = with_weights(protocol).model_dump(mode="json", exclude_defaults=True)
    return digest_of_protocol(dumped)


def digest_of_0_2(protocol: Protocol) -> str:
    """The digest that version 0.2 stored with a session, which saw only the names of files."""
    unnamed = protocol.model_dump_json(exclude={"name", "description"}, exclude_defaults=True)
    return hashlib.sha256(_without_folders(unnamed).encode()).hexdigest()[:16]


def _without_folders(text: str) -> str:
    return '"'.join(part.replace("\\", "/").rpartition("/")[2] for part in text.split('"'))


def _trials(protocol: Protocol) -> list[TrialSettings]:
    return [trial for _, _, trial in each_trial(protocol)]


def _changed(
    protocol: Protocol, changes: Callable[[ProtocolBlock, Any], Mapping[str, Any]]
) -> Protocol | None:
    """The protocol with changes in its blocks and their conditions, or None if there are none."""
    has_any = any(changes(block, trial) for _, block, trial in each_trial(protocol))
    return with_changes(protocol, changes) if has_any else None


def with_target(protocol: Protocol, target_deg: float) -> Protocol | None:
    """The protocol aimed at a phase, or None if it aims at none, or compares several."""
    aimed = [trial for trial in _trials(protocol) if trial.timing in ("sync", "unsync")]
    if len({trial.target_phase_deg for trial in aimed if trial.timing == "sync"}) > 1:
        return None

    def changes(block: ProtocolBlock, trial: Any) -> dict[str, float]:
        return {"target_phase_deg": target_deg} if trial.timing in ("sync", "unsync") else {}

    return _changed(protocol, changes)


def own_target_deg(protocol: Protocol) -> float:
    """The phase at which the protocol's first SYNC or UNSYNC trials aim."""
    aimed = (trial for trial in _trials(protocol) if trial.timing in ("sync", "unsync"))
    return next((float(trial.target_phase_deg) for trial in aimed), 0.0)


def with_frequency(protocol: Protocol, frequency_hz: float) -> Protocol | None:
    """The protocol with a frequency in place of `iaf`, or None if no train follows the rhythm."""
    return _changed(
        protocol, lambda block, trial: {"frequency_hz": frequency_hz} if trial.follows_iaf else {}
    )


def planned_trains(protocol: Protocol) -> dict[str, int]:
    """The trains of each block and condition, by `trial_key`."""
    planned = {}
    for number, block in enumerate(protocol.blocks, 1):
        if block.policy:
            planned[trial_key(number, ANY_CONDITION)] = block.trains
            continue
        for name, count in zip(trial_settings(block), trial_counts(block), strict=True):
            planned[trial_key(number, name)] = count
    return planned


def with_only(
    protocol: Protocol,
    left: Mapping[str, int],
    planned: Mapping[str, int],
    unfinished: Mapping[str, int],
) -> tuple[Protocol, list[int]]:
    """The protocol cut down to what is left of its planned trains, and the blocks' old numbers.

    The pulses that a train has left over, in `unfinished`, come first, as a block of their own.
    """
    blocks = [
        (number, _remainder(block, name, pulses))
        for number, block in enumerate(protocol.blocks, 1)
        for name in trial_settings(block)
        if (pulses := unfinished.get(trial_key(number, name)))
    ]
    for number, block in enumerate(protocol.blocks, 1):
        names = [ANY_CONDITION] if block.policy else list(trial_settings(block))
        counts = {name: left.get(trial_key(number, name), 0) for name in names}
        trains = sum(counts.values())
        conditions = block.conditions
        if trains and not block.policy:
            conditions = tuple(
                each.model_copy(update={"weight": counts[each.name] / trains})
                for each in conditions
                if counts[each.name]
            )
        if trains:
            # A spoilt trial has counted as a train, so repeats could pass the session's dose.
            changes = {"trains": trains, "conditions": conditions, "repeats": 0}
            if trains < sum(planned.get(trial_key(number, name), 0) for name in names):
                changes["wait_before_s"] = 0.0  # It has been begun.
            blocks.append((number, block.model_copy(update=changes)))
    kept = tuple(block for _, block in blocks)
    return protocol.model_copy(update={"blocks": kept}), [number for number, _ in blocks]


def _remainder(block: ProtocolBlock, condition: str, pulses: int) -> ProtocolBlock:
    own = (each for each in block.conditions if each.name == condition)
    conditions = tuple(each.model_copy(update={"pulses": pulses}) for each in own)
    changes = {"conditions": conditions} if conditions else {"pulses": pulses}
    once = {"name": None, "trains": 1, "repeats": 0, "wait_before_s": 0.0}
    return block.model_copy(update={**changes, **once})
