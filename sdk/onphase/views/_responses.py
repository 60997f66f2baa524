"""The running means by condition: the EEG before the pulse, and the phases."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import signal

from onphase._core.arrays import Floats
from onphase.recording import Event
from onphase.views._recent import Recent, rounded

_BINS = 18
_POINTS = 150
_CYCLES_SHOWN = 3.0
_MAX_CONDITIONS = 8


@dataclass
class _Sums:
    count: int = 0
    before: Floats = field(default_factory=lambda: np.zeros(_POINTS))
    phases: list[int] = field(default_factory=lambda: [0] * _BINS)


class Responses:
    """Sums in constant memory, over the first pulse of each train and each later one that is aimed.

    Args:
        band_hz: The rhythm's band.
        gap_s: How long before a pulse's onset its artifact may show.
    """

    def __init__(self, band_hz: tuple[float, float], gap_s: float) -> None:
        self.rhythm_hz = float(np.mean(band_hz))
        self._before_s = np.linspace(-_CYCLES_SHOWN / self.rhythm_hz, -gap_s, _POINTS)
        self._sums: dict[str, _Sums] = {}
        self._left_out = 0
        self._found_hz_sum = 0.0
        self._found_count = 0

    def add(self, event: Event, recent: Recent, weights: Floats) -> None:
        """Count a pulse in, once its epoch has come."""
        assert event.onset is not None
        name = event.condition or f"block {event.block}"
        before = recent.at(event.onset + self._before_s, weights)
        is_one_too_many = name not in self._sums and len(self._sums) == _MAX_CONDITIONS
        if is_one_too_many or np.isnan(before).any():
            self._left_out += 1
            return
        sums = self._sums.setdefault(name, _Sums())
        sums.count += 1
        sums.before += signal.detrend(before)
        phase_deg = phase_from_before(self._before_s, before, self._learn_frequency(before))
        sums.phases[round(phase_deg / 360 * _BINS) % _BINS] += 1

    def _learn_frequency(self, before: Floats) -> float:
        """The mean frequency before the pulses so far. A short calibration can be 1 Hz off it."""
        self._found_hz_sum += frequency_before(self._before_s, before, self.rhythm_hz)
        self._found_count += 1
        return (self.rhythm_hz + self._found_hz_sum) / (1 + self._found_count)

    def describe(self) -> dict[str, Any]:
        """The means, for the page."""
        return {
            "before_ms": rounded(1e3 * self._before_s),
            "left_out": self._left_out,
            "conditions": [
                {
                    "name": name,
                    "count": sums.count,
                    "before": rounded(sums.before / sums.count),
                    "phases": list(sums.phases),
                }
                for name, sums in self._sums.items()
            ],
        }


def frequency_before(times_s: Floats, target: Floats, near_hz: float) -> float:
    """The frequency, within a quarter of `near_hz`, whose cosine best fits the last cycles."""
    weights = np.exp(0.5 * near_hz * times_s)
    candidates_hz = near_hz * np.linspace(0.75, 1.25, 21)
    return float(min(candidates_hz, key=lambda hz: _fit(times_s, target, hz, weights)[1]))


def phase_from_before(times_s: Floats, target: Floats, rhythm_hz: float) -> float:
    """The phase at time 0 in degrees, of a cosine and a line fitted to the signal before it.

    An old sample carries any error of the frequency forward as one of phase. So a sample's weight
    falls by a factor of e for each cycle of its age.
    """
    return _fit(times_s, target, rhythm_hz, np.exp(rhythm_hz * times_s))[0]


def _fit(times_s: Floats, target: Floats, hz: float, weights: Floats) -> tuple[float, float]:
    """The phase at time 0 in degrees of a weighted fit, and its sum of squared residuals."""
    angle = 2 * np.pi * hz * times_s
    shapes = np.column_stack([np.cos(angle), -np.sin(angle), np.ones_like(angle), angle])
    sizes, residuals, *_ = np.linalg.lstsq(shapes * weights[:, None], target * weights)
    return float(np.degrees(np.arctan2(sizes[1], sizes[0])) % 360), float(residuals.sum())
