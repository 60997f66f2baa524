"""What the last record of a run's log says: how the run ended, and why its scans held fire."""

import traceback
from dataclasses import replace

from onphase._core.errors import OnphaseError, StreamEndedError
from onphase._core.own_code import OwnCodeError
from onphase.control.shell._journal import Journal
from onphase.control.shell._realtime import Durations
from onphase.control.shell._scanner import LATE_RULE, Scanner
from onphase.recording.entries import End

_NOTABLE_DEG = 1.0


def describe_end(cause: BaseException | None, failed_to_disarm: bool, undelivered: int) -> End:
    """The status and the reason of a run that ended for this cause, or for none."""
    end = _describe_cause(cause)
    if end.status == "completed" and undelivered:
        pulses = "1 pulse was" if undelivered == 1 else f"{undelivered} pulses were"
        end = End("incomplete", f"It ran to its end, but {pulses} not given, or not known to be.")
    if failed_to_disarm:
        return replace(end, reason=f"{end.reason or ''} Disarm the stimulator by hand.".strip())
    return end


def with_scans(end: End, scanner: Scanner, steps: Durations, journal: Journal) -> End:
    """Add why the scans held fire, and the time that they took and were allowed, with any notes."""
    holds = scanner.all_holds + scanner.holds
    if late := holds[LATE_RULE]:
        journal.note(f"The rule missed its deadline at {late} steps, which fired nothing.")
    if overruns := scanner.overruns:
        journal.note(
            f"On this machine, {overruns} steps of the rule took longer than its deadline_s. In "
            "real time, they would have fired nothing."
        )
    counts = {str(why): count for why, count in holds.most_common()}
    tracker = scanner.tracker
    allowance = scanner.allowance.describe(tracker.delay_cost_deg if tracker else None)
    if allowance and (cost_deg := allowance["cost_deg"] or 0.0) >= _NOTABLE_DEG:
        journal.note(
            f"The run allowed {1e3 * (allowance['mean_s'] or 0.0):.1f} ms for each decision, which "
            f"added about {cost_deg:.1f}° to the error. A quieter or faster computer needs less."
        )
    return replace(end, holds=counts, attempts=steps.describe(), allowance=allowance)


def _describe_cause(cause: BaseException | None) -> End:
    if cause is None or isinstance(cause, StreamEndedError):
        return End("input_ended" if cause else "completed")
    if not isinstance(cause, Exception):
        return End("aborted", "Interrupted.")
    if not isinstance(cause, OnphaseError):
        return End("aborted", f"Unexpected {type(cause).__name__}: {cause}", _traceback(cause))
    own = cause.__cause__ if isinstance(cause, OwnCodeError) else None
    return End("aborted", str(cause), _traceback(own) if own else None)


def _traceback(error: BaseException) -> str:
    return "".join(traceback.format_exception(error))
