"""What differs between Windows, macOS and Linux. No other module asks which one it is on."""

import codecs
import contextlib
import errno
import io
import os
import shlex
import subprocess
import sys
import time
from collections.abc import Callable, Coroutine, Iterator
from typing import Any, TypeVar

_T = TypeVar("_T")

WINDOWS = sys.platform == "win32"
HAS_PTY = not WINDOWS
"""Whether the system has pseudo-terminals."""

_WINDOWS_TICK_S = 0.015625
_SPELLED_OUT = {"≤": "<=", "≥": ">=", "−": "-", "–": "-", "→": "->", "≈": "~", "±": "+/-"}
_SPELLED_OUT |= {"µ": "u", "°": " deg", "²": "2", "×": "x", "…": "..."}

if sys.platform == "win32":
    import ctypes
    import msvcrt

    from onphase._core.errors import UsageError

    PORT_ERRORS: tuple[type[Exception], ...] = (OSError,)
    OWN_PROCESS_GROUP: dict[str, Any] = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}

    def run_with_fine_timers(main: Coroutine[Any, Any, _T]) -> _T:
        """`asyncio.run`, with timers that are good to about a millisecond."""
        import asyncio  # here, as `onphase --help` imports this module

        class PreciseLoop(asyncio.ProactorEventLoop):
            """Before Python 3.13, the usual loop's clock moves only once in each system tick."""

            def __init__(self) -> None:
                super().__init__()
                self._clock_resolution = time.get_clock_info("perf_counter").resolution

            def time(self) -> float:
                return time.perf_counter()

        ctypes.windll.winmm.timeBeginPeriod(1)
        try:
            with asyncio.Runner(loop_factory=PreciseLoop) as runner:
                return runner.run(main)
        finally:
            ctypes.windll.winmm.timeEndPeriod(1)

    class PseudoTerminal:
        """A stand-in that refuses to be made, since Windows has no pseudo-terminals."""

        device_end: int
        path: str

        def __init__(self, baud: int | None) -> None:
            raise UsageError("Windows has no pseudo-terminals.", "Leave 'serial' at \"socket\".")

        def rate_matches(self) -> bool:
            return False

        def close(self) -> None:
            """There is nothing to close."""

    @contextlib.contextmanager
    def watch_console_close(closing: Callable[[], None]) -> Iterator[None]:
        """Call `closing` when the console window is closed, or the user logs off or shuts down.

        Python's own handler only sets a flag, and Windows then ends the process at once.
        """

        def handle(event: int) -> bool:
            if event in _CLOSE_EVENTS:
                closing()
            return False

        handler = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)(handle)
        _handlers.append(handler)  # Windows may still be calling it after it has been removed
        ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, True)
        try:
            yield
        finally:
            ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, False)

    def try_lock(descriptor: int) -> bool:
        """Lock an open, empty file until it is closed, and say whether it was free."""
        try:
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        except PermissionError:
            return False
        return True

    _CLOSE_EVENTS = (2, 5, 6)
    _handlers: list[object] = []

else:
    PORT_ERRORS: tuple[type[Exception], ...] = (OSError,)
    """What pyserial raises. It lets `termios.error` through, which is no `OSError`."""
    with contextlib.suppress(ImportError):  # a simulated run needs no terminal
        import termios
        import tty

        PORT_ERRORS += (termios.error,)

    def watch_console_close(closing: Callable[[], None]) -> contextlib.nullcontext[None]:
        """Here a closed terminal is a signal like any other."""
        return contextlib.nullcontext()

    def try_lock(descriptor: int) -> bool:
        """Lock an open, empty file until it is closed, and say whether it was free."""
        import fcntl

        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        return True

    OWN_PROCESS_GROUP: dict[str, Any] = {"start_new_session": True}
    """Arguments of `subprocess.Popen` that keep the terminal's Ctrl-C from the child."""

    def run_with_fine_timers(main: Coroutine[Any, Any, _T]) -> _T:
        """`asyncio.run`, with timers that are good to about a millisecond."""
        import asyncio  # here, as `onphase --help` imports this module

        return asyncio.run(main)

    class PseudoTerminal:
        """A raw pseudo-terminal. Its client opens `path`, and `device_end` never blocks."""

        def __init__(self, baud: int | None) -> None:
            # Our own copy of the host's end keeps the line up between clients.
            self.device_end, self._host_end = os.openpty()
            self.path = os.ttyname(self._host_end)
            self._speed = getattr(termios, f"B{baud}", None)
            tty.setraw(self._host_end)
            if self._speed:
                attributes = termios.tcgetattr(self._host_end)
                attributes[4:6] = self._speed, self._speed
                termios.tcsetattr(self._host_end, termios.TCSANOW, attributes)
            os.set_blocking(self.device_end, False)

        def rate_matches(self) -> bool:
            """Whether the client has left the line at its baud rate."""
            return self._speed in (None, termios.tcgetattr(self._host_end)[5])

        def close(self) -> None:
            """Free both ends."""
            os.close(self.device_end)
            os.close(self._host_end)


def timer_slack_s() -> float:
    """How late a timer of the event loop can be on an idle machine.

    Timers round up to a millisecond. On Windows they round up to the system tick, and Windows 11
    may ignore a program's request for a shorter one while its window is hidden.
    """
    return 0.002 + (_WINDOWS_TICK_S if WINDOWS else 0.0)


def times_this_thread_slept() -> int | None:
    """How often this thread has waited of its own accord, where the system counts that."""
    if sys.platform == "linux":
        with contextlib.suppress(ImportError):
            import resource

            return resource.getrusage(resource.RUSAGE_THREAD).ru_nvcsw
    return None


def port_is_busy(error: Exception) -> bool:
    """Whether a serial port failed to open because another program holds it."""
    # On Windows pyserial sets no errno. Its text has the exception's name, in any language.
    held_on_windows = "PermissionError(13" in str(error)
    return held_on_windows or getattr(error, "errno", None) in (errno.EAGAIN, errno.EBUSY)


def port_name_hint(address: str) -> str:
    """A sentence for a silent port whose name is of the kind that misbehaves on macOS."""
    if not address.startswith("/dev/tty."):
        return ""
    return f" On macOS, use {address.replace('/dev/tty.', '/dev/cu.')} instead."


def shell_word(word: str | os.PathLike[str]) -> str:
    """A path or other argument, quoted where this system's shells would take it apart."""
    text = os.fspath(word)
    plain = "_-./:\\" if WINDOWS else "_-./:"
    if all(letter.isalnum() or letter in plain for letter in text):
        return text
    return f'"{text}"' if WINDOWS else shlex.quote(text)


def spell_out_missing_signs(stream: object) -> None:
    """Have a stream write `<=` for `≤`, and so on, where its code page lacks the sign.

    On Windows, output that goes to a file or a pipe is in the system's code page.
    """

    def spell_out(error: UnicodeError) -> tuple[str, int]:
        assert isinstance(error, UnicodeEncodeError)
        signs = error.object[error.start : error.end]
        return "".join(_SPELLED_OUT.get(sign, "?") for sign in signs), error.end

    codecs.register_error("onphase-spell-out", spell_out)
    if isinstance(stream, io.TextIOWrapper):
        stream.reconfigure(errors="onphase-spell-out")
