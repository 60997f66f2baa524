"""Showing a run's progress: a bar in virtual time, and the live view in real time."""

from onphase.cli._common import progress_bar
from onphase.cli._terminal import TerminalOperator, is_interactive
from onphase.control import Commanded, Ended, Note, Progress, Record, RunHandle
from onphase.recording import Run

_BAR_STEP = 0.005


def follow(handle: RunHandle, operator: TerminalOperator) -> Run:
    """Show a run until it ends, and let the terminal steer it. Gives its folder."""
    return _follow_live(handle, operator) if handle.realtime else _follow_simulation(handle)


def _follow_simulation(handle: RunHandle) -> Run:
    with progress_bar("Simulating") as advance:
        shown = 0.0

        def show(record: Record) -> None:
            nonlocal shown
            if isinstance(record, Progress) and abs(record.fraction_done - shown) >= _BAR_STEP:
                shown = record.fraction_done
                advance(shown, 1.0)

        return handle.wait(show)


def _follow_live(handle: RunHandle, operator: TerminalOperator) -> Run:
    from onphase.report import LiveView

    with handle, LiveView(keys=is_interactive()) as view:

        def show(record: Record) -> None:
            if isinstance(record, Progress) and not operator.is_asking:
                view.update(record)  # while it asks, redrawing would wipe what is being typed
            elif isinstance(record, Note):
                view.say(record.text)
            elif isinstance(record, Commanded) and record.refusal:
                view.say(record.refusal)
            elif isinstance(record, Ended):
                view.say("The run has ended. Its folder is being closed.")

        operator.steer(handle.send, view.say)
        try:
            return handle.wait(show)
        finally:
            operator.steer(None, None)
