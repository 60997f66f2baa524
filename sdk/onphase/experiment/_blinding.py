"""Arms as sets of settings, and hiding in a run's folder what differs between them.

Only the timing and the target can be hidden. Whatever else differs, such as the coil or the dose,
the operator must see, and the folder then has it too.
"""

import copy
import dataclasses
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from onphase._core.errors import UsageError
from onphase._core.settings import Table, flatten_table
from onphase.experiment._allocation import ARMS, KEY_FILE, require_same_line
from onphase.experiment._policy import random_target_deg
from onphase.experiment._protocol import Protocol
from onphase.recording import Event, Run, trial_key

Aims = dict[str, dict[str, Any]]
"""The timing and the target of blocks and conditions, by `trial_key`."""

_AIM = ("timing", "target_phase_deg")
_HIDDEN = {"timing": "blinded", "target_phase_deg": None}


def default_arms(protocol: Protocol, target_phase_deg: float) -> dict[str, Table]:
    """SYNC and UNSYNC, as settings of each of the protocol's trials that has either timing.

    Raises:
        UsageError: It has none, or a condition has an aim of its own.
    """
    prefixes = []
    for number, block in enumerate(protocol.blocks, 1):
        prefixes += [f"blocks.{number}"] if block.timing in ARMS else []
        for at, each in enumerate(block.conditions, 1):
            if each.timing not in ARMS:
                continue
            if (each.timing, each.target_phase_deg) != (block.timing, block.target_phase_deg):
                raise UsageError(
                    f"The condition '{each.name}' has a timing or a target of its own, so the "
                    "allocation cannot give it the person's."
                )
            prefixes.append(f"blocks.{number}.conditions.{at}")
    if not prefixes:
        raise UsageError(f"The protocol '{protocol.name}' has no SYNC or UNSYNC block to blind.")
    return {
        arm: {
            f"{prefix}.{key}": value
            for prefix in prefixes
            for key, value in zip(_AIM, (arm, target_phase_deg), strict=True)
        }
        for arm in ARMS
    }


def hidden_aims(protocols: Mapping[str, Protocol]) -> dict[str, Aims]:
    """For each arm, those of its aims that differ from another arm's and can be hidden."""
    aims = {
        arm: {
            key: {name: table[name] for name in _AIM} for key, table in _tables(each.model_dump())
        }
        for arm, each in protocols.items()
    }
    first, *others = aims.values()
    hidden = [
        key
        for key, aim in first.items()
        if all(own.get(key, {}).get("timing") in ARMS for own in aims.values())
        and any(own[key] != aim for own in others)
    ]
    return {arm: {key: own[key] for key in hidden} for arm, own in aims.items()}


def visible_differences(protocols: Mapping[str, Protocol]) -> list[str]:
    """The dotted keys in which the arms differ, and which the operator will see."""
    hidden = next(iter(hidden_aims(protocols).values()))
    flat = [flatten_table(conceal(each, hidden), into_lists=True) for each in protocols.values()]
    keys = dict.fromkeys(key for table in flat for key in table)
    return [key for key in keys if any(table.get(key) != flat[0].get(key) for table in flat)]


def conceal(protocol: Protocol, hidden: Collection[str]) -> dict[str, Any]:
    """A dumped protocol without these aims. The name and description could mislead, so they go."""
    dumped = protocol.model_dump(mode="json")
    for key, table in _tables(dumped):
        if key in hidden:
            table.update(_HIDDEN)
    return {**dumped, "name": "blinded", "description": ""}


def _tables(protocol: Mapping[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each block and each condition of a dumped protocol, with its `trial_key`."""
    for number, block in enumerate(protocol["blocks"], 1):
        yield trial_key(number, None), block
        for condition in block.get("conditions") or ():
            # Older releases kept spaces in a name that its events had lost.
            yield trial_key(number, " ".join(condition["name"].split())), condition


def reveal(run: Run, allocation_file: Path) -> tuple[dict[str, Any], Sequence[Event]]:
    """A blinded run's summary and events, with the arm and the targets put in."""
    summary = copy.deepcopy(run.summary)
    blinding = summary.get("blinding")
    if not blinding or not blinding["blinded"]:
        raise UsageError(f"{run.path} is not blinded.")
    line = require_same_line(allocation_file, summary["person"], blinding, run.path)
    arm = line.arms[blinding.get("period", 0)]
    usual = {"timing": arm, "target_phase_deg": line.target_phase_deg}
    aims: Aims = {}
    for key, table in _tables(summary["config"]["protocol"]):
        if table["timing"] == _HIDDEN["timing"]:
            aims[key] = blinding["arms"][arm][key] if blinding.get("arms") else usual
            table.update(aims[key])

    burst = 1

    def revealed(event: Event) -> Event:
        nonlocal burst
        if event.pulse == 1 or event.is_later_burst:
            burst = event.pulse
        aim = aims.get(trial_key(event.block, event.condition))
        if aim is None:
            return event
        target_deg = aim["target_phase_deg"] % 360
        if aim["timing"] == "unsync":
            target_deg = random_target_deg(summary["seed"], event.train, burst)
        return dataclasses.replace(event, target_phase_deg=target_deg)

    blinding |= {"blinded": False, "arm": arm}
    if not line.is_checked:
        summary["notes"].append(
            f"It was unblinded without the {KEY_FILE} of its table, so a change of the person's "
            "line since the run would not have been noticed."
        )
    return summary, [revealed(event) for event in run.events]
