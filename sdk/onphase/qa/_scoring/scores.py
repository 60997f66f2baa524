"""A score, and what summaries say of it."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from onphase._core.arrays import Floats
from onphase.phase import wrap
from onphase.qa._scoring.circular import describe_errors, pooled
from onphase.recording import Event

TRUTH = "truth"
RECORDING = "recording"
CATCH_TRIALS = "catch trials"
BEFORE = "EEG before the pulses"


@dataclass(frozen=True)
class Score:
    """The first pulses that can be scored, and the phase that each reached."""

    source: str
    """The method, or several joined by "and"."""
    events: Sequence[Event]
    reached: Floats
    flags: Sequence[str | None]
    """For each, the artifact near it that makes its phase doubtful, if there is one."""
    unscored: Mapping[str, int]
    """How many aimed first pulses are neither among them nor stood in for, by the reason."""
    spread: Floats | None = None
    """Where `reached` is a forecast, a row of equally likely angles of the true phase from it."""
    stands_for: int = 0
    """How many real pulses the catch trials among them were interleaved with."""
    late_rad: float = 0.0
    """How much later than the catch trials the markers show those pulses to have come."""
    moved_s: Sequence[float] | None = None
    """If markers were compared with artifacts: for each that differed, the artifact's delay."""

    @property
    def errors(self) -> Floats:
        """Reached less target, in radians, so that late is positive."""
        targets = np.radians([event.target_phase_deg or 0.0 for event in self.events])
        return wrap(self.reached + self.late_rad - targets)

    @property
    def possible_errors(self) -> Floats:
        """A row for each: its error, or equally likely values of it. Every figure is from these."""
        return wrap(self.errors[:, None] + (0.0 if self.spread is None else self.spread))

    @property
    def unflagged_errors(self) -> Floats:
        """The rows of those that have no artifact near them."""
        return self.possible_errors[[flag is None for flag in self.flags]]

    def errors_of(self, condition: str) -> Floats:
        """The rows of one condition."""
        return self.possible_errors[[event.condition == condition for event in self.events]]


def describe_score(score: Score | str) -> dict[str, Any]:
    """What a run's summary says of its accuracy."""
    if isinstance(score, str):
        return {**describe_scores([]), "accuracy_note": score}
    return {**describe_scores([score]), "accuracy_note": None}


def describe_scores(scores: Sequence[Score]) -> dict[str, Any]:
    """The accuracy of all scored triggers, by condition, and what is flagged or left out."""
    if not scores:
        return {"accuracy": None, "accuracy_by_condition": {}, "scoring": None}

    def described(parts: Iterable[Floats]) -> dict[str, float] | None:
        errors = pooled(parts)
        return describe_errors(errors) if len(errors) else None

    names = {event.condition for score in scores for event in score.events if event.condition}
    sources = {source for score in scores for source in score.source.split(" and ")}
    return {
        "accuracy": {
            "source": " and ".join(sorted(sources, key=str.lower)),
            **describe_errors(pooled(score.possible_errors for score in scores)),
        },
        "accuracy_by_condition": {
            name: described(score.errors_of(name) for score in scores) for name in sorted(names)
        },
        "scoring": {
            "flagged": dict(Counter(flag for score in scores for flag in score.flags if flag)),
            "without_flagged": described(score.unflagged_errors for score in scores),
            "unscored": dict(sum((Counter(score.unscored) for score in scores), Counter())),
            "stands_for": sum(score.stands_for for score in scores),
        },
    }


def scoring_notes(scoring: Mapping[str, Any] | None) -> list[str]:
    """Sentences on what a score stands for, what it left out, and what was flagged."""
    if not scoring:
        return []
    notes = []
    if scoring["stands_for"]:
        notes.append(f"The catch trials stand for {scoring['stands_for']} real pulses.")
    if scoring["unscored"]:
        counts = ", ".join(f"{count} {why}" for why, count in scoring["unscored"].items())
        notes.append(f"Not scored: {counts}.")
    if scoring["flagged"]:
        counts = ", ".join(f"{count} near a {kind}" for kind, count in scoring["flagged"].items())
        unflagged = scoring["without_flagged"]
        without = f"; without them, {unflagged['mean_abs_error_deg']:.1f}°" if unflagged else ""
        notes.append(f"Flagged: {counts}{without}.")
    return notes
