"""Calling a user's rule, policy or measure so that it can neither hold up nor hang a run."""

import asyncio
import concurrent.futures
import contextlib
import gc
import queue
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

from onphase._core.errors import OnphaseError
from onphase._core.own_code import OwnCodeError, blame
from onphase._core.platform import times_this_thread_slept
from onphase.devices import Clock
from onphase.experiment import NotReadyError, Rule, Scan, Wait

_T = TypeVar("_T")

_STUCK_RULE_S = 2.0
_STUCK_CALL_S = 60.0


def _guarded(work: Callable[[], _T], what: str) -> _T:
    try:
        return work()
    except (Exception, SystemExit) as error:
        raise blame(error, what) from error


def _stuck(what: str, thread: threading.Thread, seconds: float) -> OnphaseError:
    frame = sys._current_frames().get(thread.ident or 0)
    where = f" It is at {frame.f_code.co_filename}, line {frame.f_lineno}." if frame else ""
    return OwnCodeError(f"{what} has not returned for {seconds:g} s.{where}")


async def call_off_loop(clock: Clock, work: Callable[[], _T], what: str) -> _T:
    """Do slow work that is the user's, while the run goes on watching its devices.

    Args:
        clock: The run's clock. In virtual time the work takes none.
        work: The call.
        what: Its name in an error, such as "The policy Hunt".

    Raises:
        OwnCodeError: It raised, or has not returned within a minute.
    """
    if not clock.realtime:
        return await clock.offload(lambda: _guarded(work, what), 0.0)
    result: concurrent.futures.Future[_T] = concurrent.futures.Future()
    result.set_running_or_notify_cancel()

    def run() -> None:
        try:
            result.set_result(_guarded(work, what))
        except OnphaseError as error:
            result.set_exception(error)

    # Not the loop's executor, which would wait at the end for work that never returns.
    thread = threading.Thread(target=run, name="onphase own code", daemon=True)
    thread.start()
    try:
        return await asyncio.wait_for(asyncio.wrap_future(result), _STUCK_CALL_S)
    except TimeoutError:
        raise _stuck(what, thread, _STUCK_CALL_S) from None


def _name(rule: Rule) -> str:
    return f"The rule {type(rule).__name__}"


def _decide(rule: Rule, scan: Scan) -> object:
    try:
        answer = rule.decide(scan)
    except NotReadyError as reason:
        return Wait(str(reason))
    except (Exception, SystemExit) as error:
        raise blame(error, _name(rule)) from error
    return Wait() if answer is None else answer


class RuleRunner:
    """Takes a rule's steps in virtual time, where each is modelled as taking its whole deadline.

    Pulses are planned that far ahead, so no step is late, whatever this machine's speed or load.
    """

    overruns = 0
    """How many steps took longer than that here, and so would have fired nothing in real time."""

    @property
    def busy(self) -> bool:
        """Whether a step that missed its deadline is still reading the scan."""
        return False

    def step(self, rule: Rule, scan: Scan) -> object | None:
        """The rule's answer, or None if it missed its deadline.

        Raises:
            OwnCodeError: The rule raised.
        """
        collecting = gc.isenabled()
        gc.disable()  # as in real time, where garbage is collected only between scans
        slept = times_this_thread_slept()
        began_s = time.perf_counter()
        used_s = time.thread_time()
        try:
            answer = _decide(rule, scan)
        finally:
            if collecting:
                gc.enable()
        took_s = time.perf_counter() - began_s
        # Time that went to other programs is not the rule's.
        if slept is not None and slept == times_this_thread_slept():
            took_s = time.thread_time() - used_s
        self.overruns += took_s > rule.deadline_s
        return answer

    def check(self) -> None:
        """Raise an `OwnCodeError` if a late step has failed, or looks as if it will never end."""

    def close(self) -> None:
        """End its thread, if it has one."""


class ThreadedRuleRunner(RuleRunner):
    """Takes a rule's steps on a thread, and waits for each no longer than its deadline."""

    def __init__(self) -> None:
        self._steps: queue.SimpleQueue[tuple[Rule, Scan] | None] = queue.SimpleQueue()
        self._answers: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._late: tuple[Rule, float] | None = None
        self._thread = threading.Thread(target=self._serve, name="onphase rule", daemon=True)

    @property
    def busy(self) -> bool:
        if self._late:
            with contextlib.suppress(queue.Empty):
                self._take(0.0)
                self._late = None
        return self._late is not None

    def step(self, rule: Rule, scan: Scan) -> object | None:
        if self._thread.ident is None:
            self._thread.start()
        began_s = time.perf_counter()
        self._steps.put((rule, scan))
        try:
            answer = self._take(rule.deadline_s)
        except queue.Empty:
            self._late = (rule, began_s)
            return None
        return None if time.perf_counter() - began_s > rule.deadline_s else answer

    def check(self) -> None:
        if self.busy and self._late and time.perf_counter() - self._late[1] > _STUCK_RULE_S:
            raise _stuck(_name(self._late[0]), self._thread, _STUCK_RULE_S)

    def close(self) -> None:
        self._steps.put(None)

    def _take(self, timeout_s: float) -> object:
        answer = self._answers.get(timeout=timeout_s)
        if isinstance(answer, OwnCodeError):
            raise answer
        return answer

    def _serve(self) -> None:
        while step := self._steps.get():
            try:
                self._answers.put(_decide(*step))
            except OwnCodeError as error:
                self._answers.put(error)
