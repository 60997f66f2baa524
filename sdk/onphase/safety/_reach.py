"""Refusing rigs that mix what is real with what is simulated."""

from collections.abc import Collection

from onphase._core.errors import SafetyError
from onphase.devices import Rig, simulated_roles

_DANGERS = {
    "stimulator": (
        "the stimulator is simulated, so a real stimulator on that line would fire at whatever its "
        "panel says",
        'Leave out --arm for a dry run, or name the real stimulator: driver = "manual" serves for '
        "any.",
    ),
    "amplifier": (
        "the EEG is simulated or replayed, so another brain would time the pulses",
        "Leave out --arm for a dry run. `onphase check --arm` fires such a rig at a phantom.",
    ),
    "emg": (
        "the EMG is simulated or replayed, so another hand would steer the pulses",
        "Name the real amplifier in [emg], or take that table out of the rig file.",
    ),
    "navigator": (
        "the navigator is simulated, so the record would show a coil on target that nothing "
        "watched",
        "Name the real navigator, or take [navigator] out of the rig file.",
    ),
}


def require_same_kind(is_hardware: bool, study_is_real: bool) -> None:
    """Refuse a rehearsal on hardware, and a simulated run in a study of people."""
    if is_hardware and not study_is_real:
        raise SafetyError(
            "This study is a rehearsal, and this rig reaches a person.",
            "Make a new study for people, with `onphase study new --rig`.",
        )
    if study_is_real and not is_hardware:
        raise SafetyError(
            "This study is real, and this rig is simulated.",
            "Rehearse in a study of its own.",
        )


def require_real_devices(rig: Rig, roles: Collection[str] = tuple(_DANGERS)) -> None:
    """Refuse to move a real fire line while a device in one of these roles is simulated."""
    simulated = simulated_roles(rig)
    for role in roles:
        if role in simulated and "trigger" not in simulated:
            danger, hint = _DANGERS[role]
            raise SafetyError(f"The trigger is real and {danger}.", hint)
