"""The devices of a session, opened and closed in a safe order."""

import dataclasses
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from typing import Self

from onphase._core.channels import find_channel, require_channel
from onphase._core.errors import UsageError
from onphase._core.plugins import load_plugin
from onphase.devices._amplifier import Amplifier, AmplifierInfo
from onphase.devices._clock import Clock, WallClock
from onphase.devices._device import AbsentOperator, DeviceContext, Operator, deadline
from onphase.devices._navigator import Navigator
from onphase.devices._rig_config import RigConfig
from onphase.devices._stimulator import Stimulator
from onphase.devices._trigger import Trigger

_ANSWER_S = 10.0


@dataclass
class Rig:
    """The devices of a session. Use it as `async with rig:`, inside `rig.clock.run(...)`."""

    config: RigConfig
    """The rig file from which it was built."""
    context: DeviceContext
    """What its devices share."""
    amplifier: Amplifier
    """The source of the EEG."""
    stimulator: Stimulator
    """What makes the pulses."""
    trigger: Trigger
    """What fires the stimulator."""
    navigator: Navigator | None = None
    """What tracks the coil, if anything does."""
    emg: Amplifier | None = None
    """A second amplifier, for muscles."""
    _stack: AsyncExitStack = field(default_factory=AsyncExitStack, init=False, repr=False)

    @classmethod
    def build(
        cls,
        config: RigConfig,
        *,
        seed: int = 0,
        realtime: bool = False,
        operator: Operator | None = None,
    ) -> Self:
        """Make a rig's drivers, without opening them.

        Args:
            config: The rig file, from `load_rig`.
            seed: Fixes all that is random in simulated devices.
            realtime: Whether to use the wall clock even if every driver can run in virtual time.
            operator: Whom the drivers ask and tell. By default messages go to standard error, and
                every answer is no.

        Raises:
            UsageError: A driver is unknown, or its settings are wrong.
        """
        drivers = {role: config.driver(role) for role in config.roles}
        virtual = not realtime and all(driver.virtual_time for driver, _ in drivers.values())
        context = DeviceContext(
            clock=load_plugin("clock", "virtual")() if virtual else WallClock(),
            operator=operator or AbsentOperator(),
            seed=seed,
            folder=config.folder,
            simulation=config.simulation,
        )
        devices = {role: driver(settings, context) for role, (driver, settings) in drivers.items()}
        return cls(config, context, **devices)

    @property
    def clock(self) -> Clock:
        """The clock that all its devices run on."""
        return self.context.clock

    @property
    def muscle_amplifier(self) -> Amplifier:
        """The amplifier whose muscles are measured: the second one, if the rig has two."""
        return self.emg or self.amplifier

    async def __aenter__(self) -> Self:
        # Opening or closing a port can twitch its lines, so the stimulator is disarmed around both.
        async with AsyncExitStack() as stack:
            await stack.enter_async_context(self.stimulator)
            await self._disarm()
            if not self.trigger.simulated and not self.stimulator.info.reaches_person:
                self.context.operator.tell(
                    "The trigger is real and the stimulator is simulated. Any real stimulator on "
                    "the trigger's lines must be disarmed or unplugged."
                )
            await stack.enter_async_context(self.trigger)
            if self.navigator:
                await stack.enter_async_context(self.navigator)
            if self.emg:
                await stack.enter_async_context(self.emg)
            await stack.enter_async_context(self.amplifier)
            self._describe_channels()
            stack.push_async_callback(self._disarm)
            stack.push_async_callback(self._lock)
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self._stack.aclose()

    def _describe_channels(self) -> None:
        """Lay the rig file's kinds and ranges over those of the streams."""
        if self.emg:
            self.emg.info = _as_second(self.emg.info, self.amplifier.info)
        amplifiers = [self.amplifier, *([self.emg] if self.emg else [])]
        names = [name for each in amplifiers for name in each.info.channels]
        for given, channel in self.config.channels.items():
            name = names[require_channel(given, names)]
            amplifier = next(each for each in amplifiers if name in each.info.channels)
            info = amplifier.info
            at = info.channels.index(name)
            kinds = list(info.channel_kinds)
            kinds[at] = channel.kind or kinds[at]
            ranges_uv = list(info.channel_ranges_uv)
            ranges_uv[at] = channel.range_uv or ranges_uv[at]
            amplifier.info = dataclasses.replace(
                info, kinds=tuple(kinds), ranges_uv=tuple(ranges_uv)
            )

    async def _disarm(self) -> None:
        async with deadline(_ANSWER_S, f"{self.stimulator.info.name} did not disarm"):
            await self.stimulator.disarm()

    async def _lock(self) -> None:
        async with deadline(_ANSWER_S, f"{self.trigger.info.name} did not lock"):
            await self.trigger.lock()


def _as_second(info: AmplifierInfo, first: AmplifierInfo) -> AmplifierInfo:
    """Take what the stream calls EEG for muscles, and put `EMG` before a name that both have."""
    if (info.name, info.channels, info.sfreq) == (first.name, first.channels, first.sfreq):
        raise UsageError(
            f"[amplifier] and [emg] both give the same stream, {info.name}.",
            "Muscles on the EEG amplifier's own inputs need no [emg], but a kind in [channels].",
        )
    kinds = tuple("emg" if kind == "eeg" else kind for kind in info.channel_kinds)
    names = tuple(
        name if find_channel(name, first.channels) is None else f"EMG {name}"
        for name in info.channels
    )
    return dataclasses.replace(info, channels=names, kinds=kinds)


def simulated_roles(rig: Rig) -> list[str]:
    """The roles of a rig's devices that are simulated or replayed. Opening it may show more."""
    roles = [role for role in rig.config.roles if getattr(rig, role).simulated]
    info = getattr(rig.stimulator, "info", None)  # most drivers set it as they open
    if info is None:
        return roles
    others = [role for role in roles if role != "stimulator"]
    return others if info.reaches_person else [*others, "stimulator"]


def reaches_person(rig: Rig) -> bool:
    """Whether a rig is hardware: its trigger moves a real line, or its stimulator is real."""
    return not {"stimulator", "trigger"} <= set(simulated_roles(rig))


def is_hardware(config: RigConfig) -> bool:
    """Whether the rig that a file describes reaches a person. No device is opened."""
    return reaches_person(Rig.build(config))
