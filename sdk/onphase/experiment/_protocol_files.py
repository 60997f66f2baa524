"""Reading a protocol: its file, the bases that it builds on, and the settings laid over it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from onphase._core.errors import UsageError
from onphase._core.settings import (
    Table,
    anchor_paths,
    find_key,
    flatten_table,
    get_dotted,
    merge_tables,
    parse_settings,
)
from onphase._core.toml import Layer, built_in_files
from onphase.devices import RigConfig
from onphase.experiment._overrides import apply_settings, require_reach
from onphase.experiment._protocol import Protocol
from onphase.phase import read_weights
from onphase.recording import SUMMARY_FILE, read_tables

PATH_KEYS = ("calibration.reuse", "targeting.weights")

PROTOCOLS = built_in_files("protocol", Path(__file__).parent / "protocols")

_DRY_BASE = (
    "The protocol's base is dry, but its own [[blocks]] replace the base's and name no kind, so "
    'they fire pulses. Write kind = "dry" or kind = "pulse" in each.'
)


def warnings_about_files(protocol: Protocol) -> list[str]:
    """A sentence for each way in which the protocol's bases may change what its author meant."""
    return protocol._warnings


def protocol_names() -> list[str]:
    """The built-in protocols."""
    return list(PROTOCOLS.names)


def load_protocol(
    protocol: str | Path | Mapping[str, Any] = "demo", settings: Mapping[str, Any] | None = None
) -> Protocol:
    """Read a protocol. No code that it names is loaded.

    Args:
        protocol: A built-in name, a TOML file, a table, or the folder of a run.
        settings: Dotted keys to change, such as `{"blocks.trains": 10}`.

    Raises:
        UsageError: A key or a value is not valid, or a condition would override a block's setting.
        InputError: A file cannot be read.
    """
    if is_run_folder(protocol):
        protocol = _protocol_of_run(Path(str(protocol)))
    layers = PROTOCOLS.layers(protocol)
    warnings: list[str] = []
    table = _merged(layers, warnings)
    apply_settings(table, settings or {})
    source = layers[-1].file or f"protocol '{table.get('name', 'protocol')}'"
    loaded = parse_settings(Protocol, table, source)
    require_reach(loaded, settings or {})
    if all("kind" in block.model_fields_set for block in loaded.blocks):
        warnings = [warning for warning in warnings if warning != _DRY_BASE]
    loaded._warnings = warnings
    return loaded


def protocol_table(protocol: str | Path) -> Table:
    """A protocol's keys as they were written, with its bases merged in and its paths absolute."""
    return _merged(PROTOCOLS.layers(protocol), [])


def with_weights(protocol: Protocol) -> Protocol:
    """The protocol with the contents of its file of weights, which may then change or go."""
    targeting = protocol.targeting
    if not (isinstance(targeting.weights, str) and Path(targeting.weights).suffix):
        return protocol
    weights = read_weights(Path(targeting.weights).expanduser())
    targeting = targeting.model_copy(update={"weights": weights})
    return protocol.model_copy(update={"targeting": targeting})


def split_settings(settings: Mapping[str, Any]) -> tuple[Table, Table]:
    """The protocol's settings and the rig's. A key that only one of them has needs no prefix."""
    parts: dict[str, Table] = {"protocol": {}, "rig": {}}
    rig_only = RigConfig.model_fields.keys() - Protocol.model_fields.keys()
    for dotted, value in settings.items():
        first, _, rest = dotted.partition(".")
        if first.lower() in parts and rest:
            parts[first.lower()][rest] = value
        else:
            parts["rig" if first.lower() in rig_only else "protocol"][dotted] = value
    return parts["protocol"], parts["rig"]


def is_run_folder(protocol: object) -> bool:
    """Whether a protocol is given as the folder of an earlier run."""
    if not isinstance(protocol, str | Path) or str(protocol).lower() in protocol_names():
        return False
    return (Path(protocol) / SUMMARY_FILE).is_file()


def _protocol_of_run(folder: Path) -> Table:
    """What a run did, without the thresholds, which were its person's on that day."""
    summary = read_tables(folder).summary
    if summary.get("blinding"):
        raise UsageError(f"{folder} had its targets from an allocation, so is no protocol.")
    table: Table = summary["config"]["protocol"]
    trials = [each for block in table["blocks"] for each in (block, *block.get("conditions", ()))]
    for trial in trials:
        trial.pop("motor_threshold_pct", None)
    for code in summary.get("code") or ():
        role = code["role"]
        if role in ("rule", "policy") and not any(trial.get(role) for trial in trials):
            raise UsageError(
                f"{folder} was given its {role} {code['name']} from Python, so is no protocol."
            )
    return table


def _merged(layers: list[Layer], warnings: list[str]) -> Table:
    merged: Table = {}
    for layer in layers:
        table = layer.table
        warnings += layer.warnings
        if layer.file:
            anchor_paths(table, PATH_KEYS, layer.folder)
            _anchor_code(table, layer.folder)
        own_blocks = get_dotted(table, "blocks")
        # `[blocks]`, as against `[[blocks]]`, changes each of the base's blocks.
        if merged and isinstance(own_blocks, Mapping):
            del table[find_key(table, "blocks")]
            changes = flatten_table({"blocks": own_blocks})
            apply_settings(merged, changes)
            require_reach(parse_settings(Protocol, merged, layer.file or "the protocol"), changes)
        elif own_blocks and _are_all_dry(get_dotted(merged, "blocks")):
            warnings.append(_DRY_BASE)
        merged = merge_tables(merged, table)
    return merged


def _are_all_dry(blocks: object) -> bool:
    kinds = [get_dotted(block, "kind") for block in blocks] if isinstance(blocks, list) else []
    return {str(kind).lower() for kind in kinds} == {"dry"}


def _anchor_code(node: object, folder: Path) -> None:
    """Make each `file.py:Class` start from the folder of the protocol file that names it."""
    if isinstance(node, list):
        for entry in node:
            _anchor_code(entry, folder)
    elif isinstance(node, dict):
        for key, value in node.items():
            if key.lower() in ("blocks", "conditions", "targeting", "rule_options"):
                _anchor_code(value, folder)
            elif key.lower() == "decider" and isinstance(value, str):
                node[key] = str((folder / Path(value).expanduser()).resolve())
            elif key.lower() in ("rule", "policy", "measure", "estimator") and ".py:" in str(value):
                file, _, name = str(value).rpartition(":")
                node[key] = f"{(folder / Path(file).expanduser()).resolve()}:{name}"
