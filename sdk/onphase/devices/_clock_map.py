"""Relating sample indices to host time, from nothing but when blocks arrive.

A block can be late but never early. So the line sought is the lower edge of the arrival times,
and late blocks, however many, do not move it. The earliest arrival of each half second is kept;
the slope is that of the lower convex hull at the middle of the last two minutes, and the offset
puts the line under the last few seconds.
"""

import itertools
import statistics
from collections import deque
from collections.abc import Collection, Sequence

from onphase._core.errors import DeviceError

_BUCKET_S = 0.5
_SLOPE_BUCKETS = 240
_OFFSET_BUCKETS = 10
_MIN_SLOPE_BUCKETS = 6
_REFIT_BUCKETS = 8
_MAX_DRIFT = 5e-3
_JUMP_S = 0.003
_RATE_SPANS = (4, 12, 40)
"""In buckets. A rate that is far off shows in short spans, and one nearly right in long ones."""
_MIN_DIVERGENCE_S = 0.03
_MIN_SCATTERS = 8
"""On a link with much jitter, the delays wander by a few times their scatter."""
_BACKLOG_SLOPE = -0.91
"""Samples that come over ten times too fast are a backlog that is being cleared."""

_Point = tuple[float, float]  # a sample's nominal time, and its arrival less that


class ClockMap:
    """An estimate of the host time at which each sample was at the scalp.

    Args:
        sfreq: The amplifier's nominal rate, in hertz.
        latency_s: The fixed delay from the scalp to the earliest arrival, in seconds. Arrival times
            cannot reveal it.
    """

    def __init__(self, sfreq: float, latency_s: float = 0.0) -> None:
        self._sfreq = sfreq
        self._latency_s = latency_s
        self._points: deque[_Point] = deque(maxlen=_SLOPE_BUCKETS)
        self._unshifted: deque[_Point] = deque(maxlen=3 * max(_RATE_SPANS))
        self._earliest: _Point = (0.0, 0.0)
        self._bucket_end = -1.0
        self._buckets = 0
        self._offset = float("inf")
        self._drift = 0.0
        self.steps_s: list[float] = []
        """Each lasting step in the arrival times so far. Later is positive."""

    @property
    def drift_ppm(self) -> float:
        """How much faster than nominal the amplifier samples, by the host's clock."""
        return (1 / (1 + self._drift) - 1) * 1e6

    def observe(self, index: int, arrived_at: float) -> None:
        """Take in the arrival of a block.

        Args:
            index: The index of the block's last sample.
            arrived_at: The host time at which it arrived.

        Raises:
            DeviceError: If the true rate is over 0.5 % off the nominal one, which is more than
                any clock drifts. Times and frequencies would then be wrong.
        """
        nominal = index / self._sfreq
        delay = arrived_at - nominal
        if nominal >= self._bucket_end:
            if self._bucket_end >= 0:
                self._close_bucket()
            self._bucket_end = nominal + _BUCKET_S
            self._earliest = (nominal, delay)
            self._judge_rate()
        offset = delay - self._drift * nominal
        if offset < self._offset_of(self._earliest):
            self._earliest = (nominal, delay)
        if offset < self._offset:
            self._offset = offset

    def time_of(self, index: float) -> float:
        """The host time at which the sample with this `index` was at the scalp."""
        return index / self._sfreq * (1 + self._drift) + self._offset - self._latency_s

    def index_at(self, moment: float) -> float:
        """The fractional index of the sample that was at the scalp at the host time `moment`."""
        return (moment + self._latency_s - self._offset) / (1 + self._drift) * self._sfreq

    def _offset_of(self, point: _Point) -> float:
        return point[1] - self._drift * point[0]

    def _close_bucket(self) -> None:
        self._points.append(self._earliest)
        self._unshifted.append(self._earliest)
        self._buckets += 1
        self._absorb_jump()
        young = len(self._points) < 4 * _REFIT_BUCKETS
        if len(self._points) >= _MIN_SLOPE_BUCKETS and (
            young or self._buckets % _REFIT_BUCKETS == 0
        ):
            self._drift = max(-_MAX_DRIFT, min(_MAX_DRIFT, lower_edge(self._points)[1]))
        recent = itertools.islice(reversed(self._points), _OFFSET_BUCKETS)
        self._offset = min(map(self._offset_of, recent))

    def _judge_rate(self) -> None:
        """Three spans in a row must agree, which no stall, backlog or step of the clock does."""
        points = list(self._unshifted)
        for span in _RATE_SPANS:
            if len(points) < 3 * span:
                return
            limit = max(_MAX_DRIFT, _MIN_DIVERGENCE_S / (span * _BUCKET_S))
            if abs(lower_edge(points[-span:])[1]) <= limit:  # as it nearly always is
                continue
            starts = range(len(points) - 3 * span, len(points), span)
            slopes = sorted((lower_edge(points[at : at + span])[1] for at in starts), key=abs)
            least, middle, most = slopes
            steady = least * middle > 0 and least * most > 0 and abs(most) < 1.5 * abs(least)
            limit = max(limit, _MIN_SCATTERS * _scatter_s(points) / (span * _BUCKET_S))
            if steady and abs(least) > limit and middle > _BACKLOG_SLOPE:
                raise DeviceError(
                    f"The amplifier declares {self._sfreq:g} Hz, but delivers about "
                    f"{self._sfreq / (1 + middle):.4g} samples a second.",
                    "Correct the rate in its software or in the rig file. If that is right, it "
                    "loses samples steadily.",
                )

    def _absorb_jump(self) -> None:
        """Move the older points across a step of the clock, which must not pass for drift."""
        if len(self._points) < 3 * _OFFSET_BUCKETS:
            return
        newest = itertools.islice(reversed(self._points), 2 * _OFFSET_BUCKETS)
        offsets = [self._offset_of(point) for point in newest]
        after = offsets[:_OFFSET_BUCKETS]
        before = offsets[_OFFSET_BUCKETS:]
        # Twice the usual lateness of a bucket, so that a jittery link is not taken for a step.
        threshold = max(_JUMP_S, 2 * (sorted(before)[len(before) // 2] - min(before)))
        if offsets[0] < min(offsets[1:]) - threshold:
            step = offsets[0] - min(offsets[1:])
            kept = 1
        elif min(after) > min(before) + threshold:
            step = min(after) - min(before)
            kept = _OFFSET_BUCKETS
        else:
            return
        self.steps_s.append(step)
        for at in range(len(self._points) - kept):
            nominal, delay = self._points[at]
            self._points[at] = (nominal, delay + step)


def lower_edge(points: Collection[_Point]) -> tuple[float, float]:
    """Fit the line that lies under all the points, and is closest to them on average.

    Args:
        points: At least two pairs of x and y, in rising order of x.

    Returns:
        The line's intercept and slope.
    """
    hull: list[_Point] = []
    for x, y in points:
        while len(hull) > 1:
            (ax, ay), (bx, by) = hull[-2:]
            if (bx - ax) * (y - ay) > (by - ay) * (x - ax):
                break
            hull.pop()
        hull.append((x, y))
    middle = sum(x for x, _ in points) / len(points)
    (ax, ay), (bx, by) = next(edge for edge in itertools.pairwise(hull) if edge[1][0] >= middle)
    slope = (by - ay) / (bx - ax)
    return ay - slope * ax, slope


def _scatter_s(points: Sequence[_Point]) -> float:
    """How much the delay usually changes from one point to the next, beyond any steady trend."""
    changes = [after[1] - before[1] for before, after in itertools.pairwise(points)]
    trend = statistics.median(changes)
    return statistics.median(abs(change - trend) for change in changes)
