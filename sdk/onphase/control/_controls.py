"""Pause, resume and stop, for a program that calls `onphase.run`."""

from collections.abc import Callable

from onphase.control.api._commands import Command, Pause, Resume, Stop


class Controls:
    """Pause, resume and stop, from any thread or from a signal handler."""

    def __init__(self) -> None:
        self.paused = False
        self.stop_reason: str | None = None
        self._send: Callable[[Command], None] = lambda command: None

    def pause(self) -> None:
        """Cancel any train and disarm. The EEG is still recorded."""
        self.paused = True
        self._send(Pause())

    def resume(self) -> None:
        """Arm again and go on with the next train."""
        self.paused = False
        self._send(Resume())

    def stop(self, reason: str = "Stopped by the operator.") -> None:
        """Cancel any train, disarm, and end the run as aborted, with `reason` in its summary."""
        self.stop_reason = self.stop_reason or reason
        self._send(Stop(self.stop_reason))


def connect(controls: Controls, send: Callable[[Command], None]) -> None:
    """Have the controls steer a run, beginning with what they were told before it."""
    controls._send = send
    if controls.stop_reason:
        send(Stop(controls.stop_reason))
    if controls.paused:
        send(Pause())
