"""The operator at a terminal: questions, warnings, and the lines that steer a run."""

import asyncio
import contextlib
import difflib
import os
import re
import sys
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING

from onphase._core.errors import UsageError
from onphase.cli._common import console

if TYPE_CHECKING:
    from onphase.control import Command
    from onphase.devices import RequestKind

_YES = ("y", "yes")
_NO = ("n", "no")
_PIPE_GRACE_S = 0.2
_INTENSITY = re.compile(
    r"i(?:nt|ntensity)?[\s:=]*(?:(?P<off>off)|(?P<level>\d{1,3}(?:[.,]\d+)?)\s*%?\s*(?:r?mt)?)"
)
_KEYS = (
    "Type p to pause, r to resume, q to stop, i 80 for at most 80 % MT, i off for the protocol's "
    "intensity, or n and then a note."
)


class TerminalOperator:
    """Reads lines from standard input on a thread, so that asking never blocks the run.

    At a terminal, only a line that comes after a question answers it. From a script's pipe, each
    line answers the next question.
    """

    def __init__(self) -> None:
        self._send: Callable[[Command], None] | None = None
        self._show: Callable[[str], None] = _show
        self._answer: Callable[[str | None], object] | None = None
        self._asked = threading.Event()
        self._has_input = threading.Event()
        self._listening = threading.Lock()
        self._closed = False

    @property
    def is_asking(self) -> bool:
        """Whether a question waits for its answer."""
        return self._answer is not None

    @property
    def can_answer(self) -> bool:
        """False if standard input has ended, or there is none."""
        if not is_interactive():
            self._listen()
            self._has_input.wait(_PIPE_GRACE_S)
        return not self._closed

    def steer(
        self, send: "Callable[[Command], None] | None", show: Callable[[str], None] | None
    ) -> None:
        """From now on give typed lines to a run as commands, and show messages in its own way."""
        self._send = send
        self._show = show or _show
        if send and is_interactive():
            self._listen()

    def tell(self, message: str) -> None:
        self._show(message)

    async def request(self, question: str, kind: "RequestKind") -> bool:
        loop = asyncio.get_running_loop()
        lines: asyncio.Queue[str | None] = asyncio.Queue()
        self._show(f"{question} Type yes or no.")
        self._answer = lambda line: loop.call_soon_threadsafe(lines.put_nowait, line)
        try:
            # This is checked before a waiting line is released, since that may end the input.
            if self._closed:
                return False
            self._asked.set()
            self._listen()
            while (line := await lines.get()) is not None:
                if line.lower() in _YES + _NO or not is_interactive():
                    return line.lower() in _YES
                self._show("Type yes or no.")
            return False
        finally:
            self._answer = None
            self._asked.clear()

    def _listen(self) -> None:
        if self._listening.acquire(blocking=False):
            threading.Thread(target=self._read_lines, name="onphase keys", daemon=True).start()

    def _read_lines(self) -> None:
        interactive = is_interactive()
        while not self._closed:
            line = _read_line()
            self._closed = line is None
            self._has_input.set()
            if line is not None and not interactive:
                self._asked.wait()
                self._asked.clear()
            if interactive and line and self._send_if_command(line):
                continue
            if answer := self._answer:
                with contextlib.suppress(RuntimeError):  # the loop has ended meanwhile
                    answer(line)

    def _send_if_command(self, line: str) -> bool:
        """Send the command that a typed line is, and say whether it was one."""
        send = self._send
        if send is None:
            return False
        try:
            command = parse_command(line, may_be_note=not self.is_asking)
        except UsageError as error:
            self._show(str(error))
            return True
        if command is None:
            return False
        if sys.stderr.isatty():  # undo the Enter, or the live view loses its place
            print("\x1b[A", end="", file=sys.stderr, flush=True)
        try:
            send(command)
        except UsageError as error:  # a note that is too long
            self._show(str(error))
        return True


def parse_command(line: str, may_be_note: bool) -> "Command | None":
    """The command that a typed line stands for. Any other line is a note, if it may be one.

    Raises:
        UsageError: It looks like a command, and is none. As a note it would seem to be obeyed.
    """
    from onphase.control import AddNote, Pause, Resume, SetIntensity, Stop

    if found := re.fullmatch(r"(?i)n(?:ote)?[:\s]\s*(.+)", line.strip()):
        return AddNote(found[1])
    text = line.lower().strip(" .!")
    if found := _INTENSITY.fullmatch(text):
        return SetIntensity(None if found["off"] else float(found["level"].replace(",", ".")))
    first, *others = re.findall(r"[^\W\d]+|\d+", text) or [""]
    # Stopping and pausing are safe, so "stop now" does what it says. To resume takes the bare word.
    if first in ("stop", "abort") or text in ("q", "s", "quit", "exit"):
        return Stop()
    if first == "pause" or text == "p":
        return Pause()
    if text in ("r", "resume"):
        return Resume()
    if _looks_like_command(first, others, text):
        raise UsageError(f"'{line}' was not understood, and NOTHING HAS CHANGED.", _KEYS)
    return AddNote(line) if may_be_note else None


def _looks_like_command(first: str, others: list[str], text: str) -> bool:
    has_number = any(character.isdigit() for character in text)
    if (first == "i" and others) or first.isdigit():
        return has_number and (len(others) <= 4 or "%" in text)
    if len(first) <= 2 and set(first) <= set("pqrsi") and len(others) <= 1:
        return bool(first)
    words = ("stop", "pause", "resume", "quit", "exit", "abort", "intensity", "lower", "disarm")
    is_typo = len(others) <= 1 and difflib.get_close_matches(first, words, cutoff=0.75)
    return first in words or bool(is_typo) or (has_number and "%" in text and len(others) <= 4)


def is_interactive() -> bool:
    """Whether a person is typing on standard input."""
    return sys.stdin is not None and sys.stdin.isatty()


def _read_line() -> str | None:
    """One line, or None at the end. Unbuffered: a thread that holds a buffer's lock blocks exit."""
    line = b""
    with contextlib.suppress(OSError, ValueError, AttributeError):
        while byte := os.read(sys.stdin.fileno(), 1):
            if byte == b"\n":
                return line.decode(errors="replace").strip()
            line += byte
    return line.decode(errors="replace").strip() or None


def _show(message: str) -> None:
    console(stderr=True).print(message, style="bold yellow", soft_wrap=True)
