"""The terminal's view of a real-time run. Another process draws it, so as to delay no decision."""

import queue
import subprocess
import sys
import threading
from typing import Self

from onphase._core.pipe import Pipe
from onphase._core.text import printable
from onphase.control import RunHandle

_CLOSING_S = 10.0


class TerminalView:
    """The run's end of the view. Nothing here blocks the run, even if the terminal does.

    Args:
        handle: The run.
        keys: Whether to show the commands that the operator can type.
    """

    def __init__(self, handle: RunHandle, keys: bool) -> None:
        command = [sys.executable, "-P", "-m", "onphase.views._screen", *(["keys"] if keys else [])]
        self._pipe, self._process = Pipe.to_child(command)
        self._records = handle.records(eeg=True)
        self._messages: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._senders = [
            threading.Thread(target=work, name="onphase view", daemon=True)
            for work in (self._send_records, self._send_messages)
        ]
        for sender in self._senders:
            sender.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._messages.put(None)
        for sender in self._senders:
            sender.join(_CLOSING_S / 2)
        if any(sender.is_alive() for sender in self._senders):
            self._process.kill()
        self._pipe.close()
        try:
            self._process.wait(_CLOSING_S)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self._pipe.receive()  # which finds the end, and closes that side too

    def say(self, message: str) -> None:
        """Print a message above the view. It is never dropped."""
        self._messages.put(str(message))

    def _send_records(self) -> None:
        for record in self._records:
            self._pipe.send(record)

    def _send_messages(self) -> None:
        for message in iter(self._messages.get, None):
            if not self._pipe.send(message):  # The view has died, and the operator must be told.
                print(printable(message), file=sys.stderr, flush=True)
