"""The later pulses of trains that aim at every one, which are scored apart from the first."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from onphase.devices import SKIPPED
from onphase.qa._scoring.circular import describe_errors
from onphase.qa._scoring.recorded import score_dry
from onphase.qa._scoring.runs import is_blinded, score_from_truth
from onphase.qa._scoring.scores import Score
from onphase.qa._scoring.session import session_of
from onphase.qa._scoring.signal import TargetSignal
from onphase.recording import AIMED, Run


def score_later_pulses(run: Run) -> Score | None:
    """The score of all that were given, aimed or not.

    Real ones are scored only by a truth, as the clean EEG before each is too short. Without one,
    dry trains of the same run give the score.
    """
    given = [event for event in run.events if event.is_later_burst and event.delivered]
    dry = [event for event in given if event.trial_type == "dry"]
    if is_blinded(run):
        return None
    score = score_from_truth(run, given) if len(dry) < len(given) else None
    if score is None and dry:
        session = session_of(run)
        score = score_dry(session, TargetSignal(session), dry)
    return score if score and score.events else None


def describe_later_pulses(run: Run) -> dict[str, Any] | None:
    """How many were aimed, unaimed and skipped, and their error. None if the run has none."""
    later = [event for event in run.events if event.is_later_burst]
    if not later:
        return None
    given = [event for event in later if event.delivered]
    aimed = [event for event in given if event.values[AIMED]]
    score = score_later_pulses(run)
    expected_deg = [event.expected_error_deg or 0.0 for event in aimed]
    return {
        "aimed": len(aimed),
        "unaimed": len(given) - len(aimed),
        "skipped": sum(event.reason == SKIPPED for event in later),
        "expected_error_deg": float(np.mean(expected_deg)) if aimed else None,
        "accuracy": {"source": score.source, **describe_errors(score.errors)} if score else None,
    }


def later_pulses_in_words(later: Mapping[str, Any]) -> str:
    """What `describe_later_pulses` gave, to follow a heading."""
    counts = ", ".join(
        f"{later[key]} {key}" for key in ("aimed", "unaimed", "skipped") if later[key]
    )
    if accuracy := later["accuracy"]:
        return (
            f"{accuracy['mean_abs_error_deg']:.1f}° mean absolute error, bias "
            f"{accuracy['bias_deg']:+.1f}°, from the {accuracy['source']} ({counts})"
        )
    if later["expected_error_deg"] is None:
        return counts or "none was given"
    return f"not scored, and {later['expected_error_deg']:.0f}° were expected ({counts})"
