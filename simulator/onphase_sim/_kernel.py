"""Virtual time: an asyncio event loop whose timers are SimPy events.

Ready callbacks run first, in order. When none is left, the environment steps to the next timer.
Time is kept in whole nanoseconds, and simultaneous timers fire in the order they were set. A task
that sleeps while nothing else is due simply moves time on, as a scan does at every block.
"""

import asyncio
import contextlib
import contextvars
import logging
import math
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Coroutine, Iterator
from typing import Any, TypeVar

import simpy
from simpy.core import EmptySchedule

from onphase.devices import Clock

_T = TypeVar("_T")
_NS_PER_S = 1_000_000_000


class DeadlockError(RuntimeError):
    """Every task waits for something, and no timer is left that could bring it about."""


class _Call:
    """A scheduled callback, with the public methods of `asyncio.TimerHandle`."""

    __slots__ = ("args", "callback", "context", "due")

    def __init__(
        self,
        callback: Callable[..., object],
        args: tuple[Any, ...],
        context: contextvars.Context | None,
        due: float = 0.0,
    ) -> None:
        self.callback: Callable[..., object] | None = callback
        self.args = args
        self.context = contextvars.copy_context() if context is None else context
        self.due = due

    def cancel(self) -> None:
        self.callback = None
        self.args = ()

    def cancelled(self) -> bool:
        return self.callback is None

    def when(self) -> float:
        return self.due


# Its I/O methods are left to raise NotImplementedError, which type checkers would not allow.
_EventLoop: Any = asyncio.AbstractEventLoop


class _VirtualLoop(_EventLoop):  # type: ignore[misc]
    """The part of an event loop that tasks, futures and timers need. It has no I/O."""

    def __init__(self, start_ns: int = 0) -> None:
        self._environment = simpy.Environment(start_ns)
        # The time, which `skip` takes ahead of the environment's.
        self.now_ns = start_ns
        self.now = start_ns / _NS_PER_S
        self._no_context = contextvars.Context()
        self._ready: deque[_Call] = deque()
        self._closed = False

    def time(self) -> float:
        return self.now

    def call_soon(self, callback: Any, *args: Any, context: Any = None) -> Any:
        call = _Call(callback, args, context)
        self._ready.append(call)
        return call

    # Appending to a deque is atomic, and this loop never blocks, so there is nothing to wake.
    call_soon_threadsafe = call_soon

    def call_later(self, delay: float, callback: Any, *args: Any, context: Any = None) -> Any:
        call = _Call(callback, args, context, self.now + delay)
        if delay != math.inf:
            # A wait too short to count would leave a polling caller at the same instant for ever.
            self._schedule(call, max(1, round(delay * _NS_PER_S)) if delay > 0 else 0)
        return call

    def call_at(self, when: float, callback: Any, *args: Any, context: Any = None) -> Any:
        call = _Call(callback, args, context, when)
        if when != math.inf:
            due_ns = round(max(when, 0) * _NS_PER_S)
            due_ns += due_ns / _NS_PER_S < when
            self._schedule(call, max(0, due_ns - self.now_ns))
        return call

    def _schedule(self, call: _Call, delay_ns: int) -> None:
        delay_ns += self.now_ns - int(self._environment.now)
        self._environment.timeout(delay_ns, call).callbacks.append(self._make_ready)

    def _make_ready(self, event: Any) -> None:
        self._ready.append(event.value)

    def skip(self, delay: float) -> bool:
        """Move time on by a delay, if nothing else would run until after it."""
        if self._ready or not 0 < delay < math.inf:
            return False
        due_ns = self.now_ns + max(1, round(delay * _NS_PER_S))
        if due_ns >= self._environment.peek():
            return False
        self.now_ns = due_ns
        self.now = due_ns / _NS_PER_S
        return True

    def alarm(self, schedule: Callable[..., object], when: float) -> asyncio.Future[None]:
        """A future that `call_at` or `call_later` completes: `asyncio.sleep`, but cheaper."""
        woken: asyncio.Future[None] = asyncio.Future(loop=self)
        schedule(when, _wake, woken, context=self._no_context)
        return woken

    def create_future(self) -> asyncio.Future[Any]:
        return asyncio.Future(loop=self)

    def create_task(self, coro: Any, **options: Any) -> asyncio.Task[Any]:
        return asyncio.Task(coro, loop=self, **options)

    def run_in_executor(self, executor: Any, func: Any, *args: Any) -> Any:
        raise RuntimeError("Threads cannot take part in virtual time. Use Clock.offload.")

    def get_debug(self) -> bool:
        return False

    def is_running(self) -> bool:
        return not self._closed

    def is_closed(self) -> bool:
        return self._closed

    def close(self) -> None:
        self._closed = True
        self._ready.clear()

    def call_exception_handler(self, context: dict[str, Any]) -> None:
        logging.getLogger("asyncio").error(context["message"], exc_info=context.get("exception"))

    def advance_until(self, future: asyncio.Future[Any]) -> None:
        """Run until the future is done. What a callback raises comes out here."""
        ready = self._ready
        environment = self._environment
        while not future.done():
            if ready:
                call = ready.popleft()
                if call.callback is not None:
                    call.context.run(call.callback, *call.args)
                continue
            try:
                environment.step()
            except EmptySchedule:
                names = sorted(_describe(task) for task in asyncio.all_tasks(self))
                raise DeadlockError(f"Nothing can ever wake {', '.join(names)}.") from None
            self.now_ns = int(environment.now)
            self.now = self.now_ns / _NS_PER_S


def _describe(task: asyncio.Task[Any]) -> str:
    return str(getattr(task.get_coro(), "__qualname__", task.get_name()))


class _MainTask:
    """One coroutine's run. The first failure from outside it cancels it, and is raised last."""

    def __init__(self, loop: _VirtualLoop, main: Coroutine[Any, Any, Any]) -> None:
        self.loop = loop
        self.task = loop.create_task(main)
        self.failure: BaseException | None = None
        self.interrupted = False

    def interrupt(self, *_: object) -> None:
        if self.interrupted or self.task.done():
            raise KeyboardInterrupt
        self.interrupted = True
        self.loop.call_soon_threadsafe(self.task.cancel)

    def finish(self, task: asyncio.Future[Any]) -> None:
        """Run a task to its end, giving it one chance to clean up after a failure."""
        try:
            self.loop.advance_until(task)
        except BaseException as error:
            self.failure = self.failure or error
            task.cancel()
            with contextlib.suppress(Exception):
                self.loop.advance_until(task)

    def tidy(self) -> None:
        """Run the callbacks that are ready, then cancel the tasks that were left behind."""
        self.finish(self.loop.create_task(asyncio.sleep(0)))
        leaked = sorted(asyncio.all_tasks(self.loop), key=_describe)
        for task in leaked:
            task.cancel()
        if leaked:
            self.finish(asyncio.gather(*leaked, return_exceptions=True))


@contextlib.contextmanager
def _running(main_task: _MainTask) -> Iterator[None]:
    """Make the loop the running one, and route Ctrl-C and dropped async generators to it."""
    loop = main_task.loop
    hooks = sys.get_asyncgen_hooks()
    owns_interrupt = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    # Set aside any loop that is running here already, as in a notebook.
    outer = asyncio._get_running_loop()
    asyncio._set_running_loop(loop)
    sys.set_asyncgen_hooks(
        firstiter=None,
        finalizer=lambda generator: loop.call_soon_threadsafe(loop.create_task, generator.aclose()),
    )
    if owns_interrupt:
        signal.signal(signal.SIGINT, main_task.interrupt)
    try:
        yield
    finally:
        if owns_interrupt:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.set_asyncgen_hooks(*hooks)
        asyncio._set_running_loop(outer)
        loop.close()


class VirtualClock(Clock):
    """Time that starts at 0 and jumps from one timer to the next, the same way on every run."""

    realtime = False

    def __init__(self) -> None:
        self._loop = _VirtualLoop()

    def now(self) -> float:
        return self._loop.now

    def run(self, main: Coroutine[Any, Any, _T]) -> _T:
        # A new schedule, so that no timer of an earlier run fires in this one.
        self._loop = _VirtualLoop(self._loop.now_ns)
        main_task = _MainTask(self._loop, main)
        with _running(main_task):
            main_task.finish(main_task.task)
            main_task.tidy()
        if main_task.failure is not None:
            if main_task.task.done() and not main_task.task.cancelled():
                main_task.task.exception()  # seen, so that asyncio does not log it as well
            raise main_task.failure
        if main_task.interrupted and main_task.task.cancelled():
            raise KeyboardInterrupt
        result: _T = main_task.task.result()
        return result

    async def offload(self, work: Callable[[], _T], modelled_s: float) -> _T:
        result = work()
        await self.sleep(modelled_s)
        return result

    async def sleep(self, seconds: float) -> None:
        # A task that has been cancelled learns of that only by waiting.
        task = asyncio.current_task(self._loop)
        if task and not task.cancelling() and self._loop.skip(seconds):
            return
        await self._loop.alarm(self._loop.call_later, seconds)

    async def spend(self, modelled_s: float) -> None:
        await self._loop.alarm(self._loop.call_later, modelled_s)

    async def sleep_until(self, moment: float) -> None:
        await self._loop.alarm(self._loop.call_at, moment)


def _wake(waiter: asyncio.Future[None]) -> None:
    if not waiter.done():
        waiter.set_result(None)
