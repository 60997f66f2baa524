"""The time that a run allows itself from looking at a block to asking the trigger for a train.

Too little, and trains are refused as too late. Too much, and every forecast reaches further ahead
than it must, which costs accuracy. So it is measured, and set before each scan to the greater of:

- the second longest of the recent decisions, so that one freak does not set it;
- a slow decision together with a rare late wake-up. Decisions are few, but the host wakes for
  every block, so the wake-ups show a busy host before any train is refused.

The rig's `latency.compute_s` is the least that is allowed until enough decisions have been timed.
In virtual time it always is, since modelled times say nothing of a host.
"""

import statistics
from collections import deque
from collections.abc import Callable, Collection

import numpy as np

_RECENT_DECISIONS = 200
_ENOUGH_DECISIONS = 20
_SLOW_DECISION = 0.9
_LATE_WAKE_UP = 0.995
_AFTER_REFUSAL_S = 0.0004
# On a host that needs more, to try a train again is better than to aim them all so far ahead.
_MOST_S = 0.01


class TimeAllowance:
    """Follows the host's speed, up and down.

    Args:
        declared_s: The rig's `latency.compute_s`.
        wake_ups_s: In real time, the recent delays from a block's arrival to the look at it.
    """

    def __init__(self, declared_s: float, wake_ups_s: Collection[float] | None = None) -> None:
        self.seconds = declared_s
        self._declared_s = declared_s
        self._wake_ups_s = wake_ups_s
        self._decisions_s: deque[float] = deque(maxlen=_RECENT_DECISIONS)
        self._allowed_s: list[float] = []

    def note_decision(self, took_s: float) -> None:
        """A train has reached the trigger, this long after the look at its block."""
        self._decisions_s.append(took_s)
        self._allowed_s.append(self.seconds)

    def note_too_late(self) -> None:
        """That train was refused as too late, perhaps for a delay on its way to a device."""
        self._decisions_s[-1] = max(self._decisions_s[-1], self.seconds + _AFTER_REFUSAL_S)

    def update(self) -> None:
        """Set the allowance from what has been measured. Call it when nothing is urgent."""
        decisions_s = sorted(self._decisions_s)
        needed_s = decisions_s[-2] if len(decisions_s) > 1 else 0.0
        if self._wake_ups_s:
            slow_s = _quantile(decisions_s, _SLOW_DECISION) if decisions_s else 0.0
            needed_s = max(needed_s, slow_s + _quantile(self._wake_ups_s, _LATE_WAKE_UP))
        if self._wake_ups_s is None or len(decisions_s) < _ENOUGH_DECISIONS:
            needed_s = max(needed_s, self._declared_s)
        self.seconds = min(needed_s, max(_MOST_S, self._declared_s))

    def describe(self, cost_deg: Callable[[float], float] | None) -> dict[str, float | None] | None:
        """What the trains were allowed, and the mean error that is due to it if they were aimed."""
        if not self._allowed_s:
            return None
        mean_s = statistics.fmean(self._allowed_s)
        return {
            "mean_s": round(mean_s, 6),
            "min_s": round(min(self._allowed_s), 6),
            "max_s": round(max(self._allowed_s), 6),
            "cost_deg": round(cost_deg(mean_s), 2) if cost_deg else None,
        }


def _quantile(values: Collection[float], share: float) -> float:
    return float(np.quantile(np.fromiter(values, float), share, method="lower"))
