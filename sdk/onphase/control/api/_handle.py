"""A run that is under way: its records, its commands and its end."""

import asyncio
import atexit
import contextvars
import signal
import threading
from collections.abc import Callable, Generator
from typing import Any, Self

from onphase._core.signals import StopSignals
from onphase.control.api._commands import Command, Fail, Mailbox, Stop, Suspend, checked_command
from onphase.control.api._feed import Feed, Records
from onphase.control.api._records import Record
from onphase.control.shell._execute import Links
from onphase.devices import AbsentOperator, Operator, RequestKind
from onphase.recording import Run

_POLL_S = 0.1
_DISARM_S = 6.0


class _ReaderAsOperator(AbsentOperator):
    """Writes to standard error, and leaves the answer to whoever reads the run's records."""

    def __init__(self, feed: Feed) -> None:
        self._feed = feed

    @property
    def can_answer(self) -> bool:
        return not self._feed.is_unattended

    async def request(self, question: str, kind: RequestKind) -> bool:
        self.tell(question)
        while self.can_answer:
            await asyncio.sleep(_POLL_S)
        return False


class RunHandle:
    """What `onphase.start` gives. Read `records()`, `send` commands, and `wait()` or await it.

    In real time the run has a thread of its own, and waits for no reader. In virtual time it
    moves on only while it is being read or waited for, so that a seed still fixes what happens.

    As a context manager, it stops a run that is still going on at the end of the block.
    """

    def __init__(
        self,
        work: Callable[[Links], Run],
        realtime: bool,
        operator: Operator | None,
        passes_signals_on: bool = True,
    ) -> None:
        self._work = work
        self._realtime = realtime
        self._feed = Feed(lock_step=not realtime)
        operator = operator or _ReaderAsOperator(self._feed)
        self._links = Links(operator, Mailbox(), self._feed, threading.Event())
        self._links.disarmed.set()
        self._claim = threading.Lock()
        self._done = threading.Event()
        self._result: Run | BaseException | None = None
        self._main_thread_waits = False
        self._passes_signals_on = passes_signals_on
        self._signals = StopSignals(
            self._stop_for_signal,
            suspend=self._suspend if realtime else None,
            finished=self._done,
            interruptible=not realtime,
        )
        self._signals.install()
        if realtime:
            self._begin_on_thread()

    @property
    def done(self) -> bool:
        """Whether the run is over, and its folder complete."""
        return self._done.is_set()

    @property
    def realtime(self) -> bool:
        """Whether the run is on the wall clock."""
        return self._realtime

    def send(self, command: Command) -> None:
        """Give the run a `command`, from any thread. A `Commanded` record says what came of it.

        Raises:
            UsageError: It is not a command, or one of its fields makes no sense.
        """
        self._links.mailbox.send(checked_command(command))

    def records(self, *, eeg: bool = False) -> Records:
        """A new reader of the run's records.

        Args:
            eeg: Whether it also gets the samples, from now on.
        """
        reader = self._feed.subscribe(eeg)
        self._begin_on_thread()
        return reader

    def wait(self, watch: Callable[[Record], None] | None = None) -> Run:
        """Wait for the end, and give the run's folder.

        Args:
            watch: Is called meanwhile with each record but the EEG. It delays no pulse, and if it
                raises, the run is aborted.

        Raises:
            OnphaseError: The run was refused before anything could fire.
        """
        on_main_thread = threading.current_thread() is threading.main_thread()
        self._main_thread_waits |= on_main_thread
        if watch:
            self._show_records(watch)
        self._feed.let_run()
        try:
            if self._claim.acquire(blocking=False):
                self._run()
            self._join()
        except BaseException:
            self._stop_and_join("Interrupted.")
            raise
        finally:
            received = self._signals.restore() if on_main_thread else None
        if received and self._passes_signals_on:
            signal.raise_signal(received)
        if isinstance(self._result, BaseException):
            raise self._result
        assert self._result is not None
        return self._result

    def __await__(self) -> Generator[Any, None, Run]:
        return self._wait_in_loop().__await__()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._stop_and_join("The program left the run before its end.")
        self._signals.restore()

    def _show_records(self, watch: Callable[[Record], None]) -> None:
        failed = False

        def show(record: Record) -> None:
            nonlocal failed
            if not failed:
                try:
                    watch(record)
                except Exception as error:
                    failed = True
                    self._links.mailbox.send(Fail(error))

        if not self._realtime:
            # Virtual time stands still during the call, so it can be made on the run's own thread.
            self._feed.on_record = show
            return
        try:
            for record in self.records():
                show(record)
        except BaseException:
            self.__exit__()
            raise

    async def _wait_in_loop(self) -> Run:
        self._feed.let_run()
        self._begin_on_thread()
        try:
            while not await asyncio.to_thread(self._done.wait, _POLL_S):
                pass
        except BaseException:
            self._stop_and_join("The program stopped waiting for the run.")
            raise
        return self.wait()

    def _begin_on_thread(self) -> None:
        if self._claim.acquire(blocking=False):
            # A program that ends must not leave the run firing, nor kill it while it is armed.
            atexit.register(self._stop_at_exit)
            context = contextvars.copy_context()
            threading.Thread(
                target=context.run, args=(self._run,), name="onphase run", daemon=True
            ).start()

    def _run(self) -> None:
        try:
            self._result = self._work(self._links)
        except BaseException as error:
            self._result = error
        finally:
            self._done.set()
            self._feed.close()
            atexit.unregister(self._stop_at_exit)

    def _join(self) -> None:
        while not self._done.wait(_POLL_S):
            pass

    def _stop_and_join(self, reason: str) -> None:
        self._links.mailbox.send(Stop(reason))
        self._feed.let_run()
        if self._claim.acquire(blocking=False):
            self._run()
        self._join()

    def _stop_at_exit(self) -> None:
        self._stop_and_join("The program ended before the run.")

    def _stop_for_signal(self, name: str) -> None:
        self._links.mailbox.send(Stop(f"Stopped by {name}."))
        on_main_thread = threading.current_thread() is threading.main_thread()
        if on_main_thread and self._passes_signals_on and not self._main_thread_waits:
            # The program is busy with its own work, which the signal is meant for too.
            self._stop_and_join(f"Stopped by {name}.")
            if received := self._signals.restore():
                signal.raise_signal(received)

    def _suspend(self) -> None:
        self._links.mailbox.send(Suspend())
        self._links.disarmed.wait(_DISARM_S)
