"""Relating the box's clock to the host's, from timed exchanges. No I/O, and no clock.

The box reads its clock after a command was sent, and before the answer arrives. So departures
bound the true line from below and arrivals from above, and a slow exchange moves neither bound.
The estimate lies midway. Only the last few seconds count, since a resonator wanders as it warms.
"""

from collections import deque

from onphase.devices import lower_edge
from onphase_bridge.protocol import TICKS_PER_S

_EXCHANGES = 180
_REFIT_EVERY = 5

_Point = tuple[float, float]  # the box's nominal time, and a bound on the host's time less that


class BoxClock:
    """Offset, drift and their uncertainty. Ticks are unwrapped. It needs five exchanges."""

    def __init__(self) -> None:
        self._departures: deque[_Point] = deque(maxlen=_EXCHANGES)
        self._arrivals: deque[_Point] = deque(maxlen=_EXCHANGES)
        self._unfitted = 0
        self._offset_s = self._slope = 0.0
        self._centre_s = self._half_gap_s = self._slope_error = self._misfit_s = 0.0

    @property
    def drift_ppm(self) -> float:
        """How much faster than nominal the box's clock runs, by the host's."""
        return (1 / (1 + self._slope) - 1) * 1e6

    def observe(self, ticks: int, not_before: float, not_after: float) -> None:
        """Note that the box's clock showed these ticks between two host times."""
        nominal = ticks / TICKS_PER_S
        self._departures.append((nominal, nominal - not_before))  # mirrored, to find a lower edge
        self._arrivals.append((nominal, not_after - nominal))
        estimate = self.time_of(ticks)
        self._misfit_s = max(self._misfit_s, not_before - estimate, estimate - not_after)
        self._unfitted += 1
        if self._unfitted >= _REFIT_EVERY:
            self._fit()

    def time_of(self, ticks: int) -> float:
        """The host time at which the box's clock shows that."""
        return ticks / TICKS_PER_S * (1 + self._slope) + self._offset_s

    def ticks_at(self, moment: float) -> int:
        """What the box's clock shows at a host time."""
        return round((moment - self._offset_s) / (1 + self._slope) * TICKS_PER_S)

    def uncertainty_s(self, moment: float) -> float:
        """How far off `ticks_at` may be, were all of the link's fixed delay in one direction."""
        away_s = abs(self.ticks_at(moment) / TICKS_PER_S - self._centre_s)
        return self._half_gap_s + self._slope_error * away_s + 2 * max(0.0, self._misfit_s)

    def _fit(self) -> None:
        self._unfitted = 0
        departures = list(self._departures)
        arrivals = list(self._arrivals)
        low_slope = -_edge_slope(departures)
        high_slope = _edge_slope(arrivals)
        self._slope = slope = (low_slope + high_slope) / 2
        self._slope_error = abs(high_slope - low_slope) / 2
        lows = [-bound - slope * nominal for nominal, bound in departures]
        highs = [bound - slope * nominal for nominal, bound in arrivals]
        third = len(arrivals) // 3
        low = max(lows[-third:])
        high = min(highs[-third:])
        self._offset_s = (low + high) / 2
        self._half_gap_s = abs(high - low) / 2
        self._centre_s = arrivals[-third][0]
        # If either clock has jumped, no line fits all the exchanges.
        self._misfit_s = max(max(lows) - self._offset_s, self._offset_s - min(highs))


def _edge_slope(points: list[_Point]) -> float:
    """Through the lowest point of the first third and of the last: steadier than the hull's."""
    rough = lower_edge(points)[1]
    third = len(points) // 3
    (ax, ay), (bx, by) = (
        min(part, key=lambda point: point[1] - rough * point[0])
        for part in (points[:third], points[-third:])
    )
    return (by - ay) / (bx - ax)
