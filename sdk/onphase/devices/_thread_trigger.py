"""Triggers whose port blocks. The thread that owns the port also times the edges.

Were the event loop to time them, the hand-over to that thread would come after the check for
lateness, and a busy loop could leave a line high.
"""

import asyncio
import itertools
import threading
import time
from abc import abstractmethod
from typing import Any, ClassVar

from pydantic import Field

from onphase._core.errors import DeviceError
from onphase._core.settings import Settings
from onphase.devices._device import DeviceContext
from onphase.devices._interlock import require_disarmed
from onphase.devices._trigger import (
    Edge,
    Outcome,
    Report,
    Train,
    Trigger,
    TriggerInfo,
)
from onphase.devices._worker import Worker, call_in_loop

# An event's wait can be a 16 ms system tick late, and a sleep a fraction of a millisecond.
_SLEEP_S = 0.02
_SPIN_S = 0.0004


class TimedTriggerSettings(Settings):
    """What all triggers that the host times have in common."""

    pulse_width_s: float = Field(default=0.005, ge=0.0002, le=0.016)
    """How long the line stays high for each edge, in seconds."""
    max_lateness_s: float = Field(default=0.003, gt=0)
    """An edge for which the host wakes later than this is refused, and never fired late."""
    min_lead_s: float = Field(default=0.001, ge=0, le=1)
    """How long before its start a train must be asked for, in seconds."""


class ThreadTimedTrigger(Trigger):
    """A trigger with no timer, on a port that blocks.

    A driver writes `_connect`, `_pulse` and `_disconnect`, which run on one thread.

    Args:
        settings: A `TimedTriggerSettings`, or the driver's own model that derives from it.
        context: The rig's.
        name: What messages call the trigger.
    """

    settings_model: ClassVar[type[Settings]] = TimedTriggerSettings
    settings: TimedTriggerSettings

    def __init__(self, settings: Any, context: DeviceContext, name: str) -> None:
        super().__init__(settings, context)
        self.info = TriggerInfo(name, min_lead_s=settings.min_lead_s)
        self._worker: Worker | None = None
        self._stop = threading.Event()
        self._stop.set()

    @abstractmethod
    def _connect(self) -> None:
        """Open the port, and drive the lines low."""

    @abstractmethod
    def _pulse(self, dry: bool) -> None:
        """Raise the fire line, or if `dry` the marker line or none, and lower it again."""

    @abstractmethod
    def _disconnect(self) -> None:
        """Leave the lines low and free the port, also after a `_connect` that failed."""

    async def _open(self) -> None:
        require_disarmed(self.context, self.info.name)
        self._worker = Worker(self, self.info.name)
        await self._worker.call(self._connect)

    async def _close(self) -> None:
        self._stop.set()
        worker = self._worker
        self._worker = None
        if worker:
            await worker.finish(self._disconnect)

    async def _emit(self, train: Train, report: Report) -> None:
        if self._worker is None:
            raise DeviceError(f"{self.info.name} is not open.")
        gaps_s = (b - a for a, b in itertools.pairwise(train.offsets_s))
        if any(gap_s < 2 * self.settings.pulse_width_s for gap_s in gaps_s):
            for position in range(len(train.offsets_s)):
                report(Edge(position, Outcome.REFUSED, reason="edges closer than two pulse widths"))
            return
        loop = asyncio.get_running_loop()
        stop = self._stop = threading.Event()
        try:
            await self._worker.call(
                lambda: self._run_train(train, stop, lambda e: call_in_loop(loop, report, e)),
                expected_s=train.end - self.clock.now(),
            )
        finally:
            stop.set()

    async def _cancel(self) -> None:
        self._stop.set()
        if self._worker:
            await self._worker.call(lambda: None)  # once this has run, no edge can follow

    def _run_train(self, train: Train, stop: threading.Event, report: Report) -> None:
        for position, offset in enumerate(train.offsets_s):
            due = train.start + offset
            if not stop.wait(max(0.0, due - self.clock.now() - _SLEEP_S)):
                time.sleep(max(0.0, due - self.clock.now() - _SPIN_S))
            while (now := self.clock.now()) < due and not stop.is_set():
                pass
            if stop.is_set():
                return
            if self._is_late(now - due, self.settings.max_lateness_s):
                goes_on = self._refuse_late(train, position, now - due, report)
            else:
                self._pulse(train.dry)
                allowed_s = self.settings.pulse_width_s + self.settings.max_lateness_s
                goes_on = self._report_made(
                    position, now, self.clock.now() - now - allowed_s, report
                )
            if not goes_on:
                return
