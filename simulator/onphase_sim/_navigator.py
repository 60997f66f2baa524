"""The simulated navigator."""

import asyncio
from collections.abc import Sequence

import numpy as np

from onphase.devices import DeviceUnavailableError, Navigator, NavigatorInfo, Pose
from onphase_sim._body.coil import TARGET
from onphase_sim._world import World

FRAME_S = 0.05
_NOISE_MM = 1e-6


def with_noise(pose: Pose, size_mm: float, moment: float) -> Pose:
    """A pose that differs a little from frame to frame, as a live one must."""
    noisy = pose.astype(float)
    noisy[:3, 3] += size_mm * np.sin(moment * np.array([101.0, 211.0, 307.0]))
    return noisy


class SimNavigator(Navigator):
    """A camera on the simulated coil, at 20 frames a second."""

    virtual_time = True
    _sending: asyncio.Task[None] | None = None

    async def _open(self) -> None:
        self.info = NavigatorInfo("Simulated navigator", sends_target=True)
        world = World.of(self.context)
        world.coil.moves = True
        self._sending = asyncio.create_task(self._send_poses(world))

    def refuse_targets(self, targets: Sequence[Pose]) -> None:
        """Its poses are relative to the present site, so its one target is always that site's."""

    async def _close(self) -> None:
        if self._sending:
            self._sending.cancel()
            await asyncio.wait([self._sending])

    async def _send_poses(self, world: World) -> None:
        faults = world.faults("navigator")
        while not faults.has("unplug", now := self.clock.now()):
            pose = world.coil.seen(now)
            if not faults.has("stall", now):
                if pose is None:
                    self._lose(now)
                else:
                    self._see(with_noise(pose, _NOISE_MM, now), now, TARGET)
            await self.clock.sleep(FRAME_S)
        self._fail(DeviceUnavailableError("The simulated navigator was unplugged."))
