"""Watching the stream, and this process itself, for what makes a run's data unfit to fire on."""

import math
import time

import numpy as np

from onphase._core.errors import DeviceTimeoutError
from onphase.control.shell._journal import Journal
from onphase.control.shell._stream import Stream
from onphase.devices import Rig
from onphase.safety import Limits

_UNARMED_SILENCE_S = 5.0
_STANDSTILL_S = 1.5
_SECOND_LOOK_S = 0.02


class Watchdog:
    """Is asked four times a second. It is also an interlock, for a process that has stood still."""

    advice = "Close other programs, and keep the computer from sleeping."

    def __init__(self, rig: Rig, limits: Limits, stream: Stream, journal: Journal) -> None:
        self._info = stream.info
        self._clock = rig.clock
        self._limits = limits
        self._stream = stream
        self._journal = journal
        self._asked_at = rig.clock.now()
        self._asked_on = time.time()
        self._not_numbers: set[str] = set()

    def objection(self, now: float) -> str | None:
        """Why no train may begin now, or None."""
        idle_s = now - self._asked_at
        if self._clock.realtime:  # the monotonic clock may stop while the computer sleeps
            idle_s = max(idle_s, time.time() - self._asked_on)
        return "the program stood still" if idle_s > _STANDSTILL_S else None

    def stood_still(self) -> bool:
        """Whether this process has failed to run for a while since this was last asked."""
        now = self._clock.now()
        objection = self.objection(now)
        self._asked_at = now
        self._asked_on = time.time()
        return objection is not None

    async def check_stream(self, armed: bool) -> None:
        """Raise if the stream is silent or late, and note channels that are no longer numbers."""
        limit_s = self._limits.max_silence_s if armed else _UNARMED_SILENCE_S
        if self._staleness(limit_s):
            await self._clock.sleep(_SECOND_LOOK_S)  # it may be this process that was held up
            if problem := self._staleness(limit_s):
                raise DeviceTimeoutError(problem, "Check the amplifier and its connection.")
        newest = self._stream.newest
        if newest and not all(map(math.isfinite, newest.samples[-1].tolist())):
            bad = np.flatnonzero(~np.isfinite(newest.samples[-1]))
            names = [self._info.channels[at] for at in bad]
            if new := [name for name in names if name not in self._not_numbers]:
                self._not_numbers.update(new)
                self._journal.note(
                    f"At {self._journal.now_s:.1f} s the samples of {', '.join(new)} were not "
                    "numbers."
                )

    def _staleness(self, limit_s: float) -> str | None:
        stream = self._stream
        if stream.silent_s > limit_s:
            return f"{self._info.name} has sent no samples for {stream.silent_s:.1f} s."
        if stream.newest and (late_s := stream.newest.arrived_at - stream.newest_at) > limit_s:
            return f"The samples of {self._info.name} arrive {late_s:.1f} s late."
        return None
