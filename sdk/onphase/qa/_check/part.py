"""Checking one device by itself, before the rest of the rig is there."""

from collections.abc import Callable

from onphase._core.errors import SafetyError, UsageError
from onphase._core.settings import Table, suggest
from onphase.devices import ROLES, Device, Rig
from onphase.qa._check.probe import Observations, Probe
from onphase.safety import load_limits

_ROLES = (*ROLES, "navigator")
# The other devices are not opened, so only the operator can say that the fire line is safe.
_QUESTIONS = {
    "stimulator": "The check arms the stimulator at 20 %, and fires nothing. Is its trigger input "
    "unplugged, with nobody under the coil?",
    "trigger": "Opening the trigger's port can move the fire line. Is the stimulator disarmed, "
    "or unplugged from it?",
}


def role_named(only: str) -> str:
    """The role that `--only` means."""
    if only.lower() not in _ROLES:
        raise UsageError(f"There is no role named '{only}'.", suggest(only, _ROLES))
    return only.lower()


def without_other_roles(role: str, settings: Table) -> Table:
    """Settings that put the simulator in each other role, so that its table is never read."""
    others = [each for each in _ROLES if each != role]
    kept = {k: v for k, v in settings.items() if k.lower().partition(".")[0] not in others}
    return kept | {f"{other}.driver": "sim" for other in others}


async def observe_part(
    rig: Rig, role: str, listen_s: float, progress: Callable[[float, float], None]
) -> Observations:
    """Open one device, and put it through the steps that need no other."""
    device: Device | None = getattr(rig, role)
    if device is None:
        raise UsageError(f"The rig has no {role}.", f"Add a [{role}] table to its file.")
    question = _QUESTIONS.get(role)
    if question and not is_simulated(rig, role):
        agreed = await rig.context.ask(question, "consent")
        if not agreed:
            raise SafetyError(f"The check was not confirmed, and the {role} was not opened.")
    limits = load_limits(rig.config.limits, rig.config.folder)
    async with device:
        return await Probe(rig, limits, progress).observe_only(role, listen_s)


def is_simulated(rig: Rig, role: str) -> bool:
    """Whether no hardware is behind a role."""
    device: Device = getattr(rig, role)
    # A stimulator that is set by hand runs in virtual time too, and is real.
    return device.simulated and not getattr(getattr(device, "info", None), "reaches_person", 0)
