"""The pipes between a run and a process that shows it.

One of the two processes started the other, and nobody else holds the pipes. No byte from a page is
ever unpickled.
"""

import contextlib
import os
import pickle
import subprocess
import sys
from collections.abc import Iterator, Sequence
from typing import IO, Any, Self


class Pipe:
    """One end. Sending and receiving block, so each belongs on a thread of its own."""

    def __init__(self, incoming: IO[bytes], outgoing: IO[bytes]) -> None:
        self._incoming = incoming
        self._outgoing = outgoing

    @classmethod
    def to_parent(cls) -> Self:
        """Take over standard input and output. What is printed then goes to standard error."""
        pipe = cls(os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb"))
        os.dup2(sys.stderr.fileno(), 1)
        return pipe

    @classmethod
    def to_child(cls, command: Sequence[str]) -> tuple[Self, "subprocess.Popen[bytes]"]:
        """Start a process that will call `to_parent`. Ctrl-C at the terminal does not reach it."""
        child = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
        )
        assert child.stdin is not None and child.stdout is not None
        return cls(child.stdout, child.stdin), child

    def send(self, message: object) -> bool:
        """Send a message. Gives False if the other end has gone."""
        try:
            self._outgoing.write(pickle.dumps(message))
            self._outgoing.flush()
        except (OSError, ValueError):
            return False
        return True

    def receive(self) -> Any:
        """The next message, or None once the other end has gone."""
        try:
            return pickle.load(self._incoming)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            self._incoming.close()
            return None

    def __iter__(self) -> Iterator[Any]:
        return iter(self.receive, None)

    def close(self) -> None:
        """Tell the other end that there is no more to send."""
        with contextlib.suppress(OSError):
            self._outgoing.close()
