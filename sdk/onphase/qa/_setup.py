"""The settings of a run as flat keys, by which runs are told apart and compared."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import PureWindowsPath
from typing import Any

# These say who was recorded, or where a device was plugged in, and not what the system was.
_INCIDENTAL = ("file", "port", "host", "name", "source_id", "markers", "description", "truth")
_PERSON = ("simulation.person.", "simulation.recording", "calibration.reuse", "format_version")
_RIG = ("amplifier.", "stimulator.", "trigger.", "latency.", "loopback.pulse", "loopback.dry")
_GATE = ("targeting.max_error_deg", "targeting.min_rate_per_min", "targeting.retrain")
# Two checks of one rig differ by less than this.
_SAME_LATENCY_S = 0.001


def settings_of(summary: Mapping[str, Any]) -> dict[str, Any]:
    """A run's protocol and rig as dotted keys, with the version and the digests of own code."""
    config = summary["config"]
    flat = dict(_flatten({**config["protocol"], **config["rig"]}, ""))
    kept = {
        key: _without_folder(value)
        for key, value in flat.items()
        if key.rpartition(".")[2] not in _INCIDENTAL and not key.startswith(_PERSON)
    }
    code = summary.get("code") or ()
    own = {f"code.{each['name']}": each["sha256"][:12] for each in code if each["file"]}
    version = summary.get("versions", {}).get("onphase")
    return {**kept, **own, "onphase": version}


def system_of(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the settings that make the estimator, the target and the rig."""
    rules = {str(value) for key, value in settings.items() if key.endswith(".rule")}
    return {
        key: value
        for key, value in settings.items()
        if key.startswith((*_RIG, "targeting.", "code.")) and key not in _GATE
    } | {"rule": ", ".join(sorted(rules)) or None}


def differences(a: Mapping[str, Any], b: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
    """Each setting that differs, with its two values. False is the same as not being set."""

    def is_same(key: str, one: Any, other: Any) -> bool:
        if key.startswith(("latency.", "measured.")) and isinstance(one, float | int):
            return isinstance(other, float | int) and abs(one - other) < _SAME_LATENCY_S
        return bool(one == other) or {repr(one), repr(other)} == {"None", "False"}

    pairs = {key: (a.get(key), b.get(key)) for key in {**a, **b}}
    return {key: pair for key, pair in pairs.items() if not is_same(key, *pair)}


def _without_folder(value: Any) -> Any:
    """A file is the same setting wherever it lies."""
    path = PureWindowsPath(value) if isinstance(value, str) else None  # it takes either slash
    return path.name if path and path.root else value


def _flatten(value: Any, key: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Sequence) and value and isinstance(value[0], Mapping):
        value = dict(enumerate(value, 1))
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _flatten(item, f"{key}.{name}" if key else str(name))
    elif value is not None:
        yield key, value
