"""The run's end of the console. It copies records and commands, and times the page's silence.

The silence is timed here and not in the server, so that a server which hangs disarms the run too.
"""

import re
import threading
import time
from collections.abc import Callable, Sequence
from typing import Self

from onphase._core.errors import OnphaseError
from onphase._core.pipe import Pipe
from onphase.console._messages import Beat, Closed
from onphase.control import (
    AddNote,
    Command,
    Pause,
    Progress,
    Record,
    Resume,
    RunHandle,
    Scheduled,
    Started,
    Stop,
)

SILENCE_S = 3.0

_KEY = re.compile(r"(--[a-z-]+|\b(?:blocks|calibration)(?:\.\w+)+)(?:=(\d+))?")
_FIELDS = {
    name: f"“{label}”"
    for label, names in {
        "Motor threshold": ("--motor-threshold", "blocks.motor_threshold_pct"),
        "Hunt's ceiling": ("--max-output", "blocks.max_output_pct"),
        "Intensity": ("blocks.intensity_pct_mt",),
        "Target phase": ("--target-phase", "blocks.target_phase_deg"),
        "Trains in a block": ("--trains", "blocks.trains"),
        "Calibration": ("--calibration", "calibration.duration_s"),
        "Person's code": ("--person",),
        "Somebody else": ("--somebody-else",),
        "Let the stimulator fire": ("--arm",),
    }.items()
    for name in names
}


class SilenceGuard:
    """Pauses a run that can fire when its only operator's page is silent. It reads no clock.

    Before the first arming, the pause ends by itself when the page is back. After that, only the
    operator ends it.

    Args:
        send: Gives the run a command.
        now: The time from which the page's silence is counted at first.
    """

    def __init__(self, send: Callable[[Command], None], now: float) -> None:
        self._send = send
        self._heard_at = now
        self._live = False
        self._paused = False
        self._has_armed = False
        self._awaits_page = False

    def take_message(self, message: object, now: float) -> None:
        """Take a beat or a command from the server."""
        if isinstance(message, Pause | Resume):
            self._paused = isinstance(message, Pause)
            self._awaits_page = False
        if isinstance(message, Beat | Resume):
            self._heard_at = now
        if isinstance(message, Beat) and self._awaits_page and not self._has_armed:
            self._paused = False
            self._awaits_page = False
            self._send(Resume())

    def take_record(self, record: Record, now: float) -> None:
        """Take a record from the run, of which there are four a second or more."""
        if isinstance(record, Started):
            self._live = record.live
        elif isinstance(record, Scheduled):
            self._has_armed = True
        elif isinstance(record, Progress):
            self._has_armed |= record.armed
            self._live &= record.mode != "resting"
        if self._live and not self._paused and now - self._heard_at >= SILENCE_S:
            self._paused = True
            self._awaits_page = True
            self._send(Pause())
            self._send(AddNote(f"No page in control answered for {SILENCE_S:g} s.", "console"))


class Link:
    """Joins a run in real time to the server. The run never waits for it.

    Args:
        handle: The run.
        pipe: To the server.
        only_operator: Whether nobody can steer the run but through the console.
    """

    def __init__(self, handle: RunHandle, pipe: Pipe, only_operator: bool) -> None:
        self._handle = handle
        self._pipe = pipe
        self._lock = threading.Lock()
        self._silence_guard = SilenceGuard(handle.send, time.monotonic()) if only_operator else None
        self._records = handle.records(eeg=True)
        self._sender = _start_thread(self._send_records)
        _start_thread(self._take_commands)
        if self._silence_guard:
            _start_thread(self._watch_silence)

    def join(self, timeout_s: float) -> None:
        """Wait until the last record has been sent."""
        self._sender.join(timeout_s)

    def _send_records(self) -> None:
        for record in self._records:
            self._pipe.send(record)
        try:
            self._handle.wait()
        except Exception as error:
            self._pipe.send(Closed(explain(error)))
        else:
            self._pipe.send(Closed())

    def _take_commands(self) -> None:
        try:
            for message in self._pipe:
                with self._lock:
                    if not isinstance(message, Beat):
                        self._handle.send(message)
                    if self._silence_guard:
                        self._silence_guard.take_message(message, time.monotonic())
        finally:
            if self._silence_guard:
                self._handle.send(Stop("The console has ended, which leaves no operator."))

    def _watch_silence(self) -> None:
        assert self._silence_guard is not None
        # This needs a reader of its own, because the sending one blocks when the server hangs.
        for record in self._handle.records():
            with self._lock:
                self._silence_guard.take_record(record, time.monotonic())


class ServerProcess:
    """A server in a child process, for a run of this process.

    Args:
        command: The command line of a program that calls `serve_parent`.

    Attributes:
        url: The page's address, with its token.

    Raises:
        OnphaseError: The server did not start.
    """

    def __init__(self, command: Sequence[str]) -> None:
        self._pipe, self._process = Pipe.to_child(command)
        self.url: str = self._pipe.receive()
        if self.url is None:
            self.__exit__()
            raise OnphaseError("The console's server did not start.", "Its messages are above.")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._process.kill()  # The server holds nothing that could be lost.
        self._process.wait()
        self._pipe.close()

    def show(self, handle: RunHandle, only_operator: bool) -> None:
        """Show a run, and let the page steer it.

        Args:
            handle: The run, which must be in real time.
            only_operator: Whether nobody else can steer it. It then pauses if the page is silent,
                and stops if the server ends.
        """
        Link(handle, self._pipe, only_operator)

    def wait(self, timeout_s: float) -> bool:
        """Wait this long, and say whether the server has ended, as it does after its last page."""
        time.sleep(timeout_s)
        return self._process.poll() is not None


def explain(error: Exception) -> str:
    """An error's message and hint as one text, with the form's fields in place of flags."""
    if isinstance(error, OnphaseError):
        text = f"{error.message} {error.hint or ''}".strip()
        return _KEY.sub(_as_field, text)
    return f"{type(error).__name__}: {error}"


def _as_field(found: re.Match[str]) -> str:
    key, value = found.groups()
    if key in _FIELDS:
        return f"{_FIELDS[key]} at {value}" if value else _FIELDS[key]
    return f"{found[0]} in the protocol's file" if value else key


def _start_thread(work: Callable[[], None]) -> threading.Thread:
    thread = threading.Thread(target=work, name="onphase console", daemon=True)
    thread.start()
    return thread
