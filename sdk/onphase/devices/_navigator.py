"""The navigator role: how far the coil is from its target, or that nobody knows.

The target is seen from the coil, as on a navigator's own screen: its distance from the coil's axis,
its depth along that axis, and the tilt and twist between the two. On a real Brainsight export these
are its Target Error, Angular Error and Twist Error.
"""

import asyncio
import enum
import math
import time
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from onphase._core.errors import DeviceError, OnphaseError
from onphase._core.settings import Settings
from onphase.devices._device import Device, DeviceContext
from onphase.devices._worker import Worker, call_in_loop

Pose = NDArray[np.float64]
"""The coil's place relative to the head: a 4 × 4 rigid transform, in millimetres."""

_AFTER_FAILURE_S = 0.05
_FROZEN_S = 0.3  # A camera's noise changes a live pose at every frame.


class Lost(enum.StrEnum):
    """Why a navigator cannot tell how far the coil is from its target."""

    HIDDEN = "the coil or the head is not tracked"
    SILENT = "the navigator is silent"
    NO_TARGET = "the navigator has no target"
    OLD_TARGET = "the navigator's target is that of another site"
    FROZEN = "the navigator repeats one pose"


@dataclass(frozen=True, eq=False)
class CoilReading:
    """What a navigator knew at one moment. It has either `lost`, or the four errors."""

    at: float
    """The host time of the oldest message on which it rests."""
    lost: Lost | None = None
    """Why there is no offset, or None if there is one."""
    offset_mm: float | None = None
    """The target's distance from the coil's axis."""
    angle_deg: float | None = None
    """The tilt: the angle between the coil's axis and the target's."""
    pose: Pose | None = None
    """The coil's place relative to the head, if it is tracked."""
    depth_mm: float | None = None
    """How far the coil is lifted along its axis, from where it should be. Negative if lower."""
    twist_deg: float | None = None
    """The turn about the coil's axis, from -180 to 180."""
    target: Pose | None = None
    """The target against which it was judged."""


class PoseChanges:
    """Tells a live stream of poses from one that repeats the last pose that a camera saw."""

    def __init__(self) -> None:
        self._pose: Pose | None = None
        self._changed_at = -math.inf

    def is_frozen(self, pose: Pose, at: float) -> bool:
        """Take the next `pose`, of the host time `at`, and say whether it has stopped changing."""
        if self._pose is None or not np.array_equal(pose, self._pose):
            self._pose = pose.copy()
            self._changed_at = at
        return at - self._changed_at > _FROZEN_S


@dataclass(frozen=True)
class NavigatorInfo:
    """What an open navigator tells."""

    name: str
    """What messages and the run's summary call it."""
    sends_target: bool = False
    """Whether it sends a target. If not, the operator has the present pose taken as one."""


class NavigatorSettings(Settings):
    """What all navigators have in common. No standard gives these limits: they are our choice."""

    max_offset_mm: float = Field(default=3.0, gt=0, le=50)
    """The furthest that the target may be from the coil's axis."""
    max_depth_mm: float | None = Field(default=None, gt=0, le=50)
    """The most that the coil may be lifted or lowered. By default `max_offset_mm`."""
    max_angle_deg: float = Field(default=5.0, gt=0, le=45)
    """The most that the coil may be tilted."""
    max_twist_deg: float | None = Field(default=None, gt=0, le=180)
    """The most that the coil may be turned about its axis. By default `max_angle_deg`."""
    target_depth_mm: float | None = Field(default=None, ge=0, le=50)
    """How far the navigator's own targets lie below the coil. By default the operator is asked
    about any that the coil does not reach.
    """
    silence_s: float = Field(default=0.3, ge=0.05, le=5)
    """A reading that is older than this many seconds is not used."""
    settle_s: float = Field(default=0.5, ge=0.1, le=10)
    """How long the coil must be back, and well within the limits, before a train may begin."""


class Navigator(Device):
    """A source of the coil's pose. Its driver calls `_see` and `_lose`, on the loop's thread.

    One that calls neither is silent, which holds fire just as a lost coil does.
    """

    settings_model: ClassVar[type[Settings]] = NavigatorSettings
    settings: NavigatorSettings
    info: NavigatorInfo
    """What it is. The driver sets this, at the latest while it opens."""
    coil_axis = "z"
    """Which axis of a pose is at right angles to the coil's face: `x`, `y` or `z`."""

    def __init__(self, settings: Any, context: DeviceContext) -> None:
        super().__init__(settings, context)
        self.reading = CoilReading(-math.inf, Lost.SILENT)
        """The latest reading."""
        self.listeners: list[Callable[[CoilReading], None]] = []
        """Each is given every reading."""
        self._target: Pose | None = None
        self._failure: OnphaseError | None = None
        self._changes = PoseChanges()
        self._refused: Sequence[Pose] = ()
        self._depths_mm: dict[bytes, float] = {}

    def take_target(self) -> bool:
        """Make the present pose the target, and say whether there was a fresh one to take."""
        reading = self.reading
        if reading.pose is None or self.clock.now() - reading.at > self.settings.silence_s:
            return False
        self._target = reading.pose
        self._see(reading.pose, reading.at)
        return True

    def take_depth(self, reading: CoilReading) -> None:
        """Let the depth in a `reading` be the right one for its target, which is in the head."""
        assert reading.target is not None and reading.depth_mm is not None
        self._depths_mm[reading.target.tobytes()] = reading.depth_mm

    def refuse_targets(self, targets: Sequence[Pose]) -> None:
        """From now on, count none of these `targets` as one. They belong to other sites."""
        self._refused = targets
        reading = self.reading
        if reading.pose is not None and reading.target is not None and targets:
            self._see(reading.pose, reading.at, reading.target)

    def compare(self, pose: Pose, target: Pose, at: float) -> CoilReading:
        """The reading for a coil's `pose` against a `target`, at the host time `at`."""
        x, y, z = np.roll([0, 1, 2], 2 - "xyz".index(self.coil_axis))
        seen = np.linalg.solve(pose, target)
        due_mm = (self.settings.target_depth_mm or 0.0) if self.info.sends_target else 0.0
        return CoilReading(
            at,
            offset_mm=math.hypot(seen[x, 3], seen[y, 3]),
            depth_mm=float(-seen[z, 3]) - self._depths_mm.get(target.tobytes(), due_mm),
            angle_deg=math.degrees(math.atan2(math.hypot(seen[x, z], seen[y, z]), seen[z, z])),
            twist_deg=math.degrees(math.atan2(seen[x, y], seen[y, y])),
            pose=pose,
            target=target,
        )

    def raise_if_failed(self) -> None:
        """Raise the error that has ended its readings, if one has."""
        if self._failure:
            raise self._failure

    def _see(self, pose: Pose, at: float, target: Pose | None = None) -> None:
        """Report where the coil is.

        Args:
            pose: The coil's place relative to the head.
            at: The host time of the oldest message on which the pose rests.
            target: The navigator's own target, if it sends one.
        """
        target = self._target if target is None else target
        if self._changes.is_frozen(pose, at):
            self._announce(CoilReading(at, Lost.FROZEN))
        elif target is None:
            self._announce(CoilReading(at, Lost.NO_TARGET, pose=pose))
        elif any(np.array_equal(target, refused) for refused in self._refused):
            self._announce(CoilReading(at, Lost.OLD_TARGET, pose=pose))
        else:
            self._announce(self.compare(pose, target, at))

    def _lose(self, at: float) -> None:
        """Report that the coil or the head was not tracked at the host time `at`."""
        self._announce(CoilReading(at, Lost.HIDDEN))

    def _fail(self, error: OnphaseError) -> None:
        """End the readings, and with them the run."""
        self._failure = error
        self._announce(CoilReading(self.clock.now(), Lost.SILENT))

    def _announce(self, reading: CoilReading) -> None:
        self.reading = reading
        for listener in self.listeners:
            listener(reading)


class ThreadedNavigator(Navigator):
    """A navigator whose port blocks.

    A driver sets `info`, and writes `_connect`, `_receive` and `_disconnect`, which run on one
    thread.
    """

    poll_s: ClassVar[float] = 0.0
    """The pause between calls of `_receive`, for a navigator that has to be asked."""

    def __init__(self, settings: Any, context: DeviceContext) -> None:
        super().__init__(settings, context)
        self._worker: Worker | None = None
        self._has_failed = False

    @abstractmethod
    def _connect(self) -> None:
        """Open the port."""

    @abstractmethod
    def _receive(self) -> None:
        """Wait a moment for news of the coil, and `_post` it."""

    @abstractmethod
    def _disconnect(self) -> None:
        """Free the port, also after a `_connect` that failed."""

    async def _open(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._worker = Worker(self, self.info.name)
        await self._worker.call(self._connect)
        self._worker.when_idle(self._receive_or_fail, self.poll_s)

    async def _close(self) -> None:
        worker = self._worker
        self._worker = None
        if worker:
            await worker.finish(self._disconnect)

    def _post(self, pose: Pose | None, at: float, target: Pose | None = None) -> None:
        """Hand a pose to the loop, or None if the coil or the head is not tracked."""
        if pose is None:
            call_in_loop(self._loop, self._lose, at)
        else:
            call_in_loop(self._loop, self._see, pose, at, target)

    def _receive_or_fail(self) -> None:
        if self._has_failed:
            time.sleep(_AFTER_FAILURE_S)  # The thread lives on, to close the port.
            return
        try:
            self._receive()
        except Exception as error:  # Whatever it was, the run must learn of it.
            self._has_failed = True
            bug = DeviceError(f"Receiving from {self.info.name} failed: {error!r}.")
            call_in_loop(self._loop, self._fail, error if isinstance(error, OnphaseError) else bug)
