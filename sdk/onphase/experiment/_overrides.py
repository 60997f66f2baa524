"""Settings that are laid over a protocol's blocks. Each reaches its trials, or is refused by name.

`blocks.KEY` is for every block, and `blocks.2.KEY` or `blocks.NAME.KEY` for one. Likewise
`conditions.KEY` after that is for every condition, and `conditions.2.KEY` or `conditions.NAME.KEY`
for one. Where two settings of one key meet, the narrower holds, in whichever order they were given.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from onphase._core.errors import UsageError
from onphase._core.settings import Table, find_key, get_dotted, set_dotted, suggest
from onphase.experiment._protocol import Condition, Protocol, ProtocolBlock, TrialSettings

_EVERY = ""

# For each key that not every trial can use: what a trial must be, and the test of that.
_NEEDS: dict[str, tuple[str, Callable[[ProtocolBlock, TrialSettings], bool]]] = {
    "intensity_pct_mt": ("gives pulses", lambda block, trial: trial.kind != "dry"),
    "coil": ("gives pulses", lambda block, trial: trial.kind != "dry"),
    "conditioning_pct_mt": ("is a pair", lambda block, trial: bool(trial.pair_interval_s)),
    "frequency_hz": ("is a train", lambda block, trial: trial.pulses > trial.burst_pulses),
    "aim": ("is a train", lambda block, trial: trial.pulses > trial.burst_pulses),
    "if_unaimed": ('has aim = "every"', lambda block, trial: trial.aims_later_pulses),
    "burst_hz": ("has bursts", lambda block, trial: trial.burst_pulses > 1),
    "phase_steps": ('has timing = "phase-map"', lambda block, trial: trial.timing == "phase-map"),
    "repeats": ("has a measure", lambda block, trial: block.measure_name != "none"),
}


@dataclass(frozen=True)
class Override:
    """One dotted setting of the blocks, taken apart."""

    dotted: str
    block: str
    """A block's number or name, or "" for all."""
    condition: str | None
    """Likewise a condition's, or None for the block's own key."""
    key: str

    @property
    def narrowness(self) -> tuple[bool, bool, bool]:
        """Sorts it after each setting that it overrides."""
        return bool(self.condition), self.condition is not None, bool(self.block)

    def is_for(self, number: int, block: ProtocolBlock, at: int) -> bool:
        """Whether it addresses a block's condition at a position, from 1. 0 is the block itself."""
        if self.block not in (_EVERY, str(number), (block.name or _EVERY).casefold()):
            return False
        if self.condition is None:
            return True
        return at > 0 and self.condition in (_EVERY, str(at), _name(block.conditions[at - 1]))


def overrides_in(settings: Mapping[str, Any]) -> list[Override]:
    """Those of some dotted settings that are for blocks, the widest first."""
    found = []
    for dotted in settings:
        first, *words = dotted.casefold().split(".")
        if first != "blocks" or not words:
            continue
        is_picked = len(words) > 1 and words[0] not in ProtocolBlock.model_fields
        block = words.pop(0) if is_picked else _EVERY
        condition = None
        if words[0] == "conditions" and len(words) > 1:
            del words[0]
            is_picked = len(words) > 1 and words[0] not in Condition.model_fields
            condition = words.pop(0) if is_picked else _EVERY
        found.append(Override(dotted, block, condition, ".".join(words)))
    return sorted(found, key=lambda each: each.narrowness)


def apply_settings(table: Table, settings: Mapping[str, Any]) -> None:
    """Lay dotted settings over a protocol's table, in place.

    Raises:
        UsageError: One is for blocks or conditions that the protocol does not have.
    """
    overrides = overrides_in(settings)
    for dotted in [key for key in settings if key not in {each.dotted for each in overrides}]:
        set_dotted(table, dotted, settings[dotted])
    for each in overrides:
        value = settings[each.dotted]
        nodes = _pick([table], "blocks", each.block, each.dotted)
        if each.condition is not None:
            nodes = _pick(nodes, "conditions", each.condition, each.dotted)
        elif each.key == "kind" and str(value).lower() == "dry":  # No condition may fire then.
            nodes += [entry for node in nodes for entry in _tables(node, "conditions")]
        spelling = ".".join(each.dotted.split(".")[-1 - each.key.count(".") :])
        for node in nodes:
            set_dotted(node, spelling, value)


def _tables(node: Table, key: str) -> list[Table]:
    entries = node.get(find_key(node, key))
    is_list = isinstance(entries, list | tuple)
    return [each for each in entries or () if isinstance(each, dict)] if is_list else []


def _pick(parents: list[Table], key: str, which: str, dotted: str) -> list[Table]:
    named = [
        (str(number), str(get_dotted(entry, "name") or number).casefold(), entry)
        for parent in parents
        for number, entry in enumerate(_tables(parent, key), 1)
    ]
    picked = [entry for number, name, entry in named if which in (_EVERY, number, name)]
    if not named:
        raise UsageError(f"{dotted} would have no effect: there are no {key}.", "Leave it out.")
    if not picked:
        raise UsageError(
            f"Cannot set {dotted}: '{which}' is none of the {key}.",
            suggest(which, dict.fromkeys(name for _, name, _ in named)),
        )
    return picked


def require_reach(protocol: Protocol, settings: Mapping[str, Any]) -> None:
    """Refuse a block's setting that one of its conditions overrides with a value of its own."""
    overrides = overrides_in(settings)
    for each in overrides:
        key = each.key
        if each.condition is not None or key.partition(".")[0] not in TrialSettings.model_fields:
            continue
        for number, block, trials in _addressed(protocol, each, overrides):
            asked = get_dotted(block.model_dump(), key)
            own = [
                trial.name
                for trial in trials
                if isinstance(trial, Condition) and get_dotted(trial.model_dump(), key) != asked
            ]
            if own and key != "motor_threshold_pct":
                raise UsageError(
                    f"{each.dotted} would not reach every trial: in block {number}, {key} has "
                    f"its own value in the conditions {', '.join(own)}.",
                    f"Leave it out, or change one of them with blocks.{number}.conditions."
                    f"{_address(block, own[0])}.{key}.",
                )


def require_effect(protocol: Protocol, settings: Mapping[str, Any], is_blinded: bool) -> None:
    """Refuse a setting of the blocks that would change nothing, or a target that some would miss.

    Args:
        protocol: What the settings have been laid over.
        settings: The dotted settings.
        is_blinded: Whether an allocation may make SYNC of its UNSYNC trials.
    """
    overrides = overrides_in(settings)
    is_made_dry = any(each.key == "kind" for each in overrides)
    for each in overrides:
        addressed = list(_addressed(protocol, each, overrides))
        if each.key == "target_phase_deg":
            _require_aimed(each, addressed, ("sync", "unsync") if is_blinded else ("sync",))
        elif each.key in _NEEDS and addressed and not is_made_dry:
            what, has_use = _NEEDS[each.key]
            if not any(has_use(block, trial) for _, block, trials in addressed for trial in trials):
                raise UsageError(
                    f"{each.dotted} would have no effect: it is for a trial that {what}.",
                    "Leave it out.",
                )


_Addressed = tuple[int, ProtocolBlock, list[TrialSettings]]


def _addressed(protocol: Protocol, own: Override, others: list[Override]) -> Iterator[_Addressed]:
    """Each block that a setting is for, with those of its trials that no narrower one is for."""
    narrower = [o for o in others if o.key == own.key and o.narrowness > own.narrowness]
    for number, block in enumerate(protocol.blocks, 1):
        numbered: list[tuple[int, TrialSettings]] = [*enumerate(block.conditions, 1)]
        trials = [
            trial
            for at, trial in numbered or [(0, block)]
            if own.is_for(number, block, at)
            and not any(each.is_for(number, block, at) for each in narrower)
        ]
        if trials:
            yield number, block, trials


def _require_aimed(own: Override, addressed: list[_Addressed], timings: tuple[str, ...]) -> None:
    aimed = []
    missed = []
    for number, block, trials in addressed:
        searches = block.searches_phase
        for trial in trials:
            name = trial.name if isinstance(trial, Condition) else None
            if trial.timing in timings and not searches:
                condition = f"conditions.{_address(block, name)}." if name else ""
                aimed.append(f"blocks.{number}.{condition}{own.key}")
            else:
                where = f"the condition {name} of block {number}" if name else f"block {number}"
                why = "searches for its phase" if searches else f'has timing = "{trial.timing}"'
                missed.append(f"{where} {why}")
    if missed:
        raise UsageError(
            f"{own.dotted} would {'not reach every trial' if aimed else 'have no effect'}: "
            f"{missed[0]}.",
            f"Set {' and '.join(aimed)} instead." if aimed else "Leave it out.",
        )


def _name(condition: Condition) -> str:
    return condition.name.casefold()


def _address(block: ProtocolBlock, name: str) -> str:
    """How a condition is written in a dotted key: by its name, if that is one plain word."""
    if name.isidentifier() and name.casefold() not in Condition.model_fields:
        return name
    return str([each.name for each in block.conditions].index(name) + 1)
