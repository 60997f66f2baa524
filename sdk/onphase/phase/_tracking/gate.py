"""The gate: how large an expected error is still fired on.

A fixed threshold gives a rate that swings with the person's state. So the gate keeps account of
its surplus, the triggers by which it is ahead of the promised rate, and lets through a share of the
forecasts that shrinks as the surplus grows. It stays a few triggers ahead, so that the rate is met
whenever the run ends.
"""

import math

import numpy as np

from onphase._core.arrays import Floats

SPACING_S = 1.0
# A longer time without an attempt is the protocol's own pause, and is not made up for.
_LONGEST_SPACING_S = 1.2
_MAX_SHARE = 0.9
# Letting more through to catch up would add few triggers, and only poor ones.
_MAX_EASED_SHARE = 0.5
# On a very steady rhythm all chances are alike, and those at the target phase may all rank low.
_SLACK = 1.15
_GOOD_ENOUGH_DEG = 3.0
# The share is raised a little, since the rhythm tends to be weaker than it was in calibration.
_FADING_ALLOWANCE = 1.1
# The surplus aimed for, in triggers, grows with time. Each trigger short of it widens the share.
_SURPLUS = 3.0
_SURPLUS_PER_S = 0.015
_FULL_SURPLUS = 8.0
_EASING = 0.13
# Below this surplus the promise is at risk. It is built up gradually, as haste costs accuracy.
_URGENT_SURPLUS = 3.2
_URGENT_FROM_S = 5.0
_URGENT_BY_S = 25.0
_URGENT_EASING = 0.7
# Neither a long artifact nor a long burst should set the gate for minutes to come.
_SURPLUS_RANGE = (-4.0, 20.0)


def fire_times(times_s: list[float]) -> list[int]:
    """The positions of the times that are fired on, when each trigger is followed by a pause."""
    fired = []
    free_s = -math.inf
    for at, time_s in enumerate(times_s):
        if time_s >= free_s:
            fired.append(at)
            free_s = time_s + SPACING_S
    return fired


def share_for_rate(times_s: Floats, expected_deg: Floats, rate_per_min: float) -> float:
    """The share of these chances to fire, best first, that would have given the rate."""
    # Artifacts are cut out of the time: making up for them is left to the running account.
    steps = np.diff(times_s)
    times_s = np.r_[0.0, np.cumsum(np.minimum(steps, 2 * np.median(steps)))]
    low = 0.0
    high = _MAX_SHARE
    for _ in range(10):
        share = (low + high) / 2
        count = len(fire_times(times_s[expected_deg <= np.quantile(expected_deg, share)].tolist()))
        low, high = (low, share) if 60 * count >= rate_per_min * times_s[-1] else (share, high)
    return high


class Gate:
    """The largest expected error to fire on. Times are seconds of EEG since tracking began."""

    def __init__(self, max_error_deg: float | None, min_rate_per_min: float | None) -> None:
        self.correction = 1.0
        """By how much the real errors exceed the expected ones that it ranks."""
        self._max_corrected_deg = max_error_deg or math.inf
        self._rate_per_min = min_rate_per_min
        self._surplus = 0.0
        self._age_s = 0.0
        self._counted_s: float | None = None
        self._ranked_deg: list[float] = []
        self._share = 1.0

    @property
    def max_error_deg(self) -> float:
        """The largest expected error that is within the user's limit once it is corrected."""
        return self._max_corrected_deg / self.correction

    def learn(self, times_s: Floats, expected_deg: Floats) -> None:
        """Take a person's chances to fire, one for each cycle of the rhythm."""
        self._ranked_deg = np.sort(expected_deg).tolist()
        if self._rate_per_min is not None:
            self._share = _FADING_ALLOWANCE * share_for_rate(
                times_s, expected_deg, self._rate_per_min
            )

    @property
    def resting_threshold_deg(self) -> float:
        """The threshold while the rate is on course."""
        return self._threshold(self._share)

    def threshold_deg(self, now_s: float) -> float:
        """The threshold at this moment of a scan."""
        self._count_time(now_s)
        wanted = min(_SURPLUS + _SURPLUS_PER_S * self._age_s, _FULL_SURPLUS)
        needed = _URGENT_SURPLUS * min(1.0, (self._age_s + _URGENT_FROM_S) / _URGENT_BY_S)
        easing = _EASING * (wanted - self._surplus) + _URGENT_EASING * max(
            0.0, needed - self._surplus
        )
        share = self._share * math.exp(easing)
        widest = max(self._share, _MAX_EASED_SHARE)
        return self._threshold(share) if share < widest else self._threshold(widest, _SLACK)

    def _count_time(self, now_s: float) -> None:
        elapsed_s = 0.0 if self._counted_s is None else now_s - self._counted_s
        if elapsed_s > _LONGEST_SPACING_S:
            elapsed_s = SPACING_S
        self._counted_s = now_s
        self._age_s += elapsed_s
        owed = elapsed_s * (self._rate_per_min or 0.0) / 60
        self._surplus = max(self._surplus - owed, _SURPLUS_RANGE[0])

    def count_trigger(self) -> None:
        """Note that a trigger was fired."""
        self._surplus = min(self._surplus + 1, _SURPLUS_RANGE[1])

    def _threshold(self, share: float, slack: float = 1.0) -> float:
        if self._rate_per_min is None and self.max_error_deg < math.inf:
            return self.max_error_deg
        rank = int(min(share, _MAX_SHARE) * len(self._ranked_deg))
        return min(max(slack * self._ranked_deg[rank], _GOOD_ENOUGH_DEG), self.max_error_deg)
