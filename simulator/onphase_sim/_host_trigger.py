"""Edges that the event loop times, as a `ThreadTimedTrigger`'s thread does, but in any clock."""

import asyncio
from abc import abstractmethod
from typing import Any

from onphase.devices import DeviceContext, Report, Train, Trigger

_LONGEST_PULSE_S = 0.05
_DIRECT_WAIT_S = 0.02


class HostTimedTrigger(Trigger):
    """A pulse that has begun is finished, whatever is cancelled meanwhile."""

    max_lateness_s = 0.003
    """An edge for which the host wakes later than this is refused, and never fired late."""

    def __init__(self, settings: Any, context: DeviceContext) -> None:
        super().__init__(settings, context)
        self._stopped = False
        self._sleeper: asyncio.Task[None] | None = None
        self._pulse_under_way: asyncio.Task[None] | None = None

    @abstractmethod
    async def _pulse(self, dry: bool) -> None:
        """Make one edge now: on the fire line, or if `dry` on the marker line or not at all."""

    async def __aexit__(self, *exception: object) -> None:
        try:
            await HostTimedTrigger._cancel(self)
        finally:
            await super().__aexit__(*exception)

    async def _emit(self, train: Train, report: Report) -> None:
        self._stopped = False
        # In a task of its own, a pulse is out of reach of the caller's cancellation.
        edges = asyncio.create_task(self._make_edges(train, report))
        try:
            await asyncio.shield(edges)
        except asyncio.CancelledError:
            try:
                await HostTimedTrigger._cancel(self)
            finally:
                edges.cancel()
            raise

    async def _make_edges(self, train: Train, report: Report) -> None:
        for position, offset in enumerate(train.offsets_s):
            due = train.start + offset
            if not await self._wait_until(due):
                return
            now = self.clock.now()
            if self._is_late(now - due, self.max_lateness_s):
                goes_on = self._refuse_late(train, position, now - due, report)
            else:
                await self._whole_pulse(train.dry)
                overran_s = self.clock.now() - now - self.max_lateness_s
                goes_on = self._report_made(position, now, overran_s, report)
            if not goes_on or self._stopped:
                return

    async def _whole_pulse(self, dry: bool) -> None:
        self._pulse_under_way = asyncio.current_task()
        try:
            await self._pulse(dry)
        finally:
            self._pulse_under_way = None

    async def _wait_until(self, due: float) -> bool:
        """Whether the moment came without the train being stopped."""
        # The long part of the wait can be interrupted; the last is direct, to lose no time.
        long_s = due - self.clock.now() - _DIRECT_WAIT_S
        if not self._stopped and long_s > 0:
            self._sleeper = asyncio.create_task(self.clock.sleep(long_s))
            try:
                await asyncio.wait([self._sleeper])
            finally:
                self._sleeper.cancel()
        if not self._stopped:
            await self.clock.sleep_until(due)
        return not self._stopped

    async def _cancel(self) -> None:
        self._stopped = True
        if self._sleeper:
            self._sleeper.cancel()
        if self._pulse_under_way:
            # The wait is bounded, since a stalled link must not hold up the disarming.
            await asyncio.wait([self._pulse_under_way], timeout=_LONGEST_PULSE_S)
