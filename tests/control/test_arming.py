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
