"""What the last record of a run's log says: how the run ended, and why its scans held fire."""

import traceback
from typing import Any

from onphase._core.errors import OnphaseError, StreamEndedError
from onphase.control.shell._journal import Journal
from onphase.control.shell._realtime import Durations
from onphase.control.shell._scanner import LATE_RULE, Scanner
from onphase.experiment import OwnCodeError


def describe_end(cause: BaseException | None, failed_to_disarm: bool) -> dict[str, Any]:
    """The status and the reason of a run that ended for this cause, or for none."""
    end = _describe_cause(cause)
    if failed_to_disarm:
        end["reason"] = f"{end['reason'] or ''} Disarm the stimulator by hand.".strip()
    return end


def describe_scans(scanner: Scanner, steps: Durations, journal: Journal) -> dict[str, Any]:
    """Why the scans held fire, and how long their steps took. A rule's faults become notes."""
    holds = scanner.all_holds + scanner.holds
    if late := holds[LATE_RULE]:
        journal.note(f"The rule missed its deadline at {late} steps, which fired nothing.")
    if dropped := scanner.dropped_logs:
        journal.note(f"The rule logged too often: {dropped} entries were left out.")
    return {
        "holds": {str(why): count for why, count in holds.most_common()},
        "attempts": steps.describe(),
    }


def _describe_cause(cause: BaseException | None) -> dict[str, Any]:
    if cause is None or isinstance(cause, StreamEndedError):
        return {"status": "input_ended" if cause else "completed", "reason": None}
    end = {"status": "aborted", "reason": str(cause)}
    if not isinstance(cause, Exception):
        end["reason"] = "Interrupted."
    elif not isinstance(cause, OnphaseError):
        end["reason"] = f"Unexpected {type(cause).__name__}: {cause}"
        end["traceback"] = "".join(traceback.format_exception(cause))
    elif isinstance(cause, OwnCodeError) and cause.__cause__:
        end["traceback"] = "".join(traceback.format_exception(cause.__cause__))
    return end
