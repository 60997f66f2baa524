import asyncio
import signal

import pytest

from onphase_sim import VirtualClock
from onphase_sim._kernel import DeadlockError


async def traced(trace):
    async def worker(name, period):
        for _ in range(3):
            await asyncio.sleep(period)
            trace.append(name)

    async with asyncio.TaskGroup() as group:
        group.create_task(worker("a", 1000.0))
        group.create_task(worker("b", 1500.0))
    with pytest.raises(TimeoutError):
        async with asyncio.timeout(500):
            await asyncio.Event().wait()


async def forever(log, before=lambda: None):
    try:
        before()
        await asyncio.Event().wait()
    finally:
        await asyncio.sleep(1)
        log.append("cleaned up")


def test_time_jumps_between_timers_in_the_order_they_were_set():
    clock, trace = VirtualClock(), []
    clock.run(traced(trace))
    assert trace == ["a", "b", "a", "b", "a", "b"]
    assert clock.now() == 5000


def test_sleep_until_never_wakes_early():
    clock = VirtualClock()

    async def main():
        for step in range(1, 2000):
            await clock.sleep_until(step * 0.1234567891234)
            assert 0 <= clock.now() - step * 0.1234567891234 < 2e-9

    clock.run(main())


@pytest.fixture
def no_leaked_tasks():
    """These tests leak on purpose, so the suite's guard is off."""


def test_offloaded_work_takes_its_modelled_time():
    clock = VirtualClock()
    assert clock.run(clock.offload(lambda: 7, 2.5)) == 7
    assert clock.now() == 2.5


def test_a_deadlock_raises_after_clean_up():
    log = []
    with pytest.raises(DeadlockError, match="forever"):
        VirtualClock().run(forever(log))
    assert log == ["cleaned up"]


def test_leaked_tasks_are_cancelled():
    log = []

    async def main():
        return asyncio.create_task(forever(log))

    assert VirtualClock().run(main()).cancelled()
    assert log == ["cleaned up"]


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_an_error_in_a_callback_surfaces_after_clean_up(error):
    def fail():
        raise error

    log = []
    with pytest.raises(error):
        VirtualClock().run(forever(log, lambda: asyncio.get_running_loop().call_later(1, fail)))
    assert log == ["cleaned up"]


def test_ctrl_c_cancels_the_main_task():
    log = []
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            VirtualClock().run(forever(log, lambda: signal.raise_signal(signal.SIGINT)))
    finally:
        signal.signal(signal.SIGINT, previous)
    assert log == ["cleaned up"]


def test_a_signal_handler_can_reach_the_loop():
    async def main():
        loop, stop = asyncio.get_running_loop(), asyncio.Event()
        previous = signal.signal(signal.SIGTERM, lambda *_: loop.call_soon_threadsafe(stop.set))
        signal.raise_signal(signal.SIGTERM)
        signal.signal(signal.SIGTERM, previous)
        return await stop.wait()

    assert VirtualClock().run(main())


def test_threads_are_refused():
    with pytest.raises(RuntimeError, match="offload"):
        VirtualClock().run(asyncio.to_thread(int))


def test_a_task_that_sleeps_alone_still_meets_every_timer_and_its_own_cancellation():
    clock, heard = VirtualClock(), []

    async def main():
        loop = asyncio.get_running_loop()
        for _ in range(6):
            await clock.sleep(0.5)
            if clock.now() == 1:
                loop.call_later(1, lambda: heard.append(("timer", clock.now())))
            heard.append(clock.now())
        asyncio.current_task().cancel()
        with pytest.raises(asyncio.CancelledError):
            await clock.sleep(0.5)

    clock.run(main())
    assert heard == [0.5, 1, 1.5, ("timer", 2), 2, 2.5, 3]
