"""Showing a run's progress: a bar in virtual time, and the live view in real time."""

from onphase.cli._common import progress_bar
from onphase.cli._terminal import TerminalOperator, is_interactive
from onphase.control import Progress, Record, RunHandle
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
    from onphase.views import TerminalView

    with handle, TerminalView(handle, keys=is_interactive()) as view:
        operator.steer(handle.send, view.say)
        try:
            return handle.wait()
        finally:
            operator.steer(None, None)
