"""The task that owns arming."""

import asyncio
import threading
from unittest import mock

from onphase.control.shell._arming import Arming


def test_a_wish_to_disarm_refuses_trains_before_any_task_has_run():
    async def main():
        supervisor = mock.Mock()
        Arming(supervisor, print, threading.Event()).want(None)
        return supervisor.method_calls

    assert asyncio.run(main()) == [mock.call.revoke()]


def test_an_arming_under_way_ends_with_the_task_that_steers():
    async def main():
        began, never = asyncio.Event(), asyncio.Future()

        async def arm(stimulus):
            began.set()
            await never

        arming = Arming(mock.Mock(arm=arm), print, threading.Event())
        arming.want(mock.sentinel.stimulus)
        steering = asyncio.create_task(arming.steer())
        await began.wait()
        steering.cancel()
        await asyncio.gather(steering, return_exceptions=True)
        return never.cancelled()

    assert asyncio.run(main())
