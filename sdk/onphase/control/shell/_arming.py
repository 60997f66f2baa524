"""The one task that arms and disarms. It steers the devices to the state that the engine wants."""

import asyncio
import threading
from collections.abc import Callable
from typing import NoReturn

from onphase.control.api._records import ArmingState
from onphase.safety import Stimulus, Supervisor


class Arming:
    """A wish to disarm is never lost, comes before any arming, and cancels one under way.

    Args:
        supervisor: Which does the arming.
        on_armed: Is called when the latest wish to arm has been met.
        disarmed: Is kept set while nothing may be armed, for other threads to wait on.
        hand_set: Whether the stimulator is disarmed only on its panel.
    """

    def __init__(
        self,
        supervisor: Supervisor,
        on_armed: Callable[[], None],
        disarmed: threading.Event,
        hand_set: bool = False,
    ) -> None:
        self._hand_set = hand_set
        self._supervisor = supervisor
        self._on_armed = on_armed
        self._disarmed = disarmed
        self._wanted: Stimulus | None = None
        self._must_disarm = False
        self._arming: asyncio.Task[None] | None = None
        self._changed = asyncio.Event()
        self._idle = asyncio.Event()
        self._idle.set()

    @property
    def may_be_armed(self) -> bool:
        """True from the start of an arming until a disarming has been read back."""
        return not self._disarmed.is_set()

    @property
    def state(self) -> ArmingState:
        """What the stimulator was last read to be. In doubt it is never `disarmed`."""
        supervisor = self._supervisor
        if supervisor.failed_to_disarm:
            return "unknown"
        if self.may_be_armed or supervisor.status.armed:
            return "armed"
        return "locked" if self._hand_set or supervisor.status.armed is None else "disarmed"

    @property
    def stimulus(self) -> Stimulus | None:
        """What the stimulator has read back and is armed for, unless that is being changed."""
        return self._supervisor.armed_for if self.is_idle else None

    @property
    def is_idle(self) -> bool:
        """Whether the devices are in the state that was last wanted."""
        return self._idle.is_set()

    def want(self, stimulus: Stimulus | None) -> None:
        """Arm for this stimulus, or with None disarm."""
        self._wanted = stimulus
        if stimulus is None:
            self._must_disarm = True
            self._supervisor.revoke()
            if self._arming and not self._arming.cancelling():
                self._arming.cancel()
        self._idle.clear()
        self._changed.set()

    async def until_idle(self) -> None:
        """Wait until the devices are in the state that was last wanted."""
        await self._idle.wait()

    async def disarm(self) -> None:
        """Disarm now. For the end of a run, once `steer` has been cancelled."""
        await self._supervisor.disarm()
        self._disarmed.set()

    async def steer(self) -> NoReturn:
        """Meet each wish as it comes."""
        while True:
            if self._must_disarm:
                self._must_disarm = False
                await self.disarm()
            elif self._wanted:
                await self._arm(self._wanted)
            else:
                self._idle.set()
                await self._changed.wait()
                self._changed.clear()

    async def _arm(self, stimulus: Stimulus) -> None:
        self._wanted = None
        self._disarmed.clear()
        arming = self._arming = asyncio.create_task(self._supervisor.arm(stimulus))
        try:
            await asyncio.wait([arming])
        finally:
            self._arming = None
            if not arming.done():
                if not arming.cancelling():
                    arming.cancel()
                await asyncio.gather(arming, return_exceptions=True)
        if not arming.cancelled():
            arming.result()
        if not self._must_disarm:
            self._on_armed()
