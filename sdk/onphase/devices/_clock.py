"""The one source of time and sleep for control code and drivers."""

import asyncio
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine
from typing import Any, ClassVar, TypeVar

from onphase._core.platform import run_with_fine_timers, timer_slack_s

_T = TypeVar("_T")


class Clock(ABC):
    """Host time in seconds, and the event loop that goes with it."""

    realtime: ClassVar[bool]
    """Whether it runs in real time. Drivers that use threads need a clock that does."""

    @abstractmethod
    def now(self) -> float:
        """The host time in seconds. On a real-time clock, any thread may ask."""

    @abstractmethod
    def run(self, main: Coroutine[Any, Any, _T]) -> _T:
        """Run the coroutine `main` to its end on a new event loop, as `asyncio.run` does."""

    @abstractmethod
    async def offload(self, work: Callable[[], _T], modelled_s: float) -> _T:
        """Do blocking work while the loop goes on, and return its result.

        Args:
            work: A function that may block.
            modelled_s: How long it takes in virtual time, in seconds.
        """

    @abstractmethod
    async def spend(self, modelled_s: float) -> None:
        """In virtual time, let `modelled_s` seconds pass for computing that was just done."""

    async def sleep(self, seconds: float) -> None:
        """Wait for about that many `seconds`."""
        await asyncio.sleep(seconds)

    async def sleep_until(self, moment: float) -> None:
        """Wait until the host time `moment`, as exactly as the host allows, and never less."""
        await asyncio.sleep(moment - self.now())


class WallClock(Clock):
    """Real time, from the host's high-resolution monotonic counter."""

    realtime = True

    def now(self) -> float:
        return time.perf_counter()

    def run(self, main: Coroutine[Any, Any, _T]) -> _T:
        return run_with_fine_timers(main)

    async def offload(self, work: Callable[[], _T], modelled_s: float) -> _T:
        return await asyncio.to_thread(work)

    async def spend(self, modelled_s: float) -> None:
        """Real computing has already taken its time."""

    async def sleep_until(self, moment: float) -> None:
        coarse = moment - self.now() - timer_slack_s()
        if coarse > 0:
            await asyncio.sleep(coarse)
        while self.now() < moment:
            await asyncio.sleep(0)


async def first_of(*jobs: Coroutine[Any, Any, None]) -> None:
    """Run the jobs until one returns or fails, then cancel the others."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    for task in tasks:
        if task in done:
            task.result()
