"""What is public: the packages, their names, and the members and arguments of each."""

import enum
import functools
import importlib
import inspect
from collections.abc import Iterator
from typing import Any

from onphase import Plan, devices
from onphase.devices import Settings
from onphase.experiment import Signals
from onphase.recording import Recording

PACKAGES = (
    "onphase",
    "onphase.devices",
    "onphase.control",
    "onphase.experiment",
    "onphase.safety",
    "onphase.phase",
    "onphase.recording",
    "onphase.study",
    "onphase.qa",
    "onphase.qa.contracts",
    "onphase.analysis",
    "onphase.report",
    "onphase_sim",
    "onphase_sim.emulators",
    "onphase_drivers",
    "onphase_bridge",
)
# What a driver writes or calls, though it begins with an underscore.
HOOKS = {
    devices.Device: ["_open", "_close"],
    devices.BufferedAmplifier: ["_deliver", "_mark", "_fail", "_supervise"],
    devices.ThreadedAmplifier: [
        *("_connect", "_receive", "_disconnect"),
        *("_describe_stream", "_post", "_post_marker", "_tell"),
    ],
    devices.ThreadTimedTrigger: ["_connect", "_pulse", "_disconnect"],
    devices.Trigger: ["_emit", "_cancel", "_set_locked"],
    devices.Navigator: ["_see", "_lose"],
    devices.ThreadedNavigator: ["_connect", "_receive", "_disconnect"],
    Recording: ["_read"],
}
# The members of a class that are for programs, where it has others for the package alone.
SHOWN = {
    Plan: [
        *("request", "rig", "limits", "seed", "out", "reaches_person", "warnings", "person"),
        *("thresholds", "fires", "pulses", "duration_s", "digest", "lines", "describe"),
    ],
    Signals: ["start", "read"],
}
# The classes that programs build themselves, so that their arguments are promised too.
BUILT = (
    "OnphaseError AmplifierInfo Block Marker ClockMap Device DeviceContext ScriptedOperator "
    "StimulatorInfo StimulatorStatus Placement Edge Train TriggerInfo Calibrator Estimator "
    "Forecast FrontEnd Annotation Session Pulse VirtualLab LabUsbBackend "
    "SerialPort TcpPort UdpPort Worker ThreadTimedTrigger SerialLine TcpServer"
)


def public_names(package: str) -> Iterator[tuple[str, Any]]:
    """What a package lists in `__all__`."""
    module = importlib.import_module(package)
    for name in module.__all__:
        yield name, getattr(module, name)


def public_bases(kind: type) -> list[type]:
    """The classes that it derives from and that are public themselves."""
    return [base for base in kind.__mro__[1:] if id(base) in _public_ids()]


@functools.cache
def _public_ids() -> set[int]:
    return {id(thing) for package in PACKAGES for _, thing in public_names(package)}


def members(kind: type) -> list[str]:
    """The public attributes that it has of its own, and not from a library or a public base."""
    if kind in SHOWN:
        return SHOWN[kind]
    names = list(kind.model_fields) if issubclass(kind, Settings) else []
    names += kind.__members__ if issubclass(kind, enum.Enum) else []
    inherited = {"settings"} if hasattr(kind, "settings_model") else set()
    bases = public_bases(kind)
    for base in kind.__mro__:
        own = [*inspect.get_annotations(base), *vars(base)]
        if base.__module__.startswith("onphase") and base not in bases:
            names += own
        else:
            inherited.update(own)
    hidden = ("_", "model_", "test_")
    public = [n for n in dict.fromkeys(names) if n not in inherited and not n.startswith(hidden)]
    return public + HOOKS.get(kind, [])


def method(kind: type, member: str) -> Any:
    """The function behind a member, or None if it is no method."""
    value = inspect.getattr_static(kind, member, None)
    function = getattr(value, "__func__", value)
    return function if inspect.isfunction(function) else None


def arguments(function: Any) -> list[str]:
    """The parameters' names, with `*` before the first that is keyword-only."""
    names: list[str] = []
    for each in inspect.signature(function).parameters.values():
        if each.kind is each.KEYWORD_ONLY and not any(name.startswith("*") for name in names):
            names.append("*")
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        names.append(stars + each.name)
    return [name for name in names if name not in ("self", "cls")]
