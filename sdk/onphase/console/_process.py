"""The server's end of the pipes to a run."""

import asyncio
import concurrent.futures
import contextlib
import queue
import threading
from collections.abc import Awaitable, Callable
from typing import Any

from onphase._core.pipe import Pipe
from onphase.console._messages import Beat


class RunEnd:
    """Neither sending nor receiving can block the server, even if the run's process hangs.

    Args:
        pipe: To the run.
        take: Is awaited with each message, and with None once the process has gone.
    """

    def __init__(self, pipe: Pipe, take: Callable[[Any], Awaitable[None]]) -> None:
        self._pipe = pipe
        self._take = take
        self._loop = asyncio.get_running_loop()
        self._outgoing: queue.SimpleQueue[object] = queue.SimpleQueue()
        self.gone = asyncio.Event()
        for work in (self._receive, self._send):
            threading.Thread(target=work, name="onphase console", daemon=True).start()

    def send(self, message: object) -> None:
        """Queue a message. A beat is dropped while other messages are waiting."""
        if not isinstance(message, Beat) or self._outgoing.empty():
            self._outgoing.put(message)

    def _send(self) -> None:
        for message in iter(self._outgoing.get, None):
            self._pipe.send(message)
        self._pipe.close()

    def _receive(self) -> None:
        # These are raised when the server's event loop has closed.
        with contextlib.suppress(RuntimeError, concurrent.futures.CancelledError):
            try:
                for message in self._pipe:
                    self._deliver(message)
            finally:
                self._outgoing.put(None)
                self._deliver(None)

    def _deliver(self, message: object) -> None:
        async def deliver() -> None:
            try:
                await self._take(message)
            finally:
                if message is None:
                    self.gone.set()

        # Waiting here leaves any backlog with the run, which drops the oldest samples.
        asyncio.run_coroutine_threadsafe(deliver(), self._loop).result()
