"""Correcting the expected error by how the run's own triggers turned out.

Half a second after a trigger, the reference phase at its moment is known, unless a real pulse or a
gap has broken the EEG. So dry and catch triggers score themselves. Every expected error is then
multiplied by the ratio of the errors met to the errors expected. Calibration counts as some
triggers that met their expectation, and old triggers fade.
"""

import cmath
import math
from collections import deque
from typing import NamedTuple

import numpy as np

from onphase.phase._signal.reference import reference_kernel
from onphase.phase._tracking.history import History

_PRIOR_TRIGGERS = 15
_FADING = 0.99


class _Trigger(NamedTuple):
    sample: float
    target_rad: float
    expected_deg: float


class Correction:
    """The factor on the expected errors of one tracker."""

    def __init__(
        self, history: History, sfreq: float, band_hz: tuple[float, float], peak_hz: float
    ) -> None:
        self.factor = 1.0
        self._history = history
        self._kernel = reference_kernel(sfreq, band_hz)
        self._rad_per_sample = math.tau * peak_hz / sfreq
        self._waiting: deque[_Trigger] = deque()
        self._met_deg = 0.0
        self._expected_deg = 0.0
        self._count = 0.0

    @property
    def due(self) -> float:
        """The history's total at which the next trigger can be scored."""
        if not self._waiting:
            return math.inf
        return round(self._waiting[0].sample) + len(self._kernel) // 2 + 1

    def expect(self, sample: float, target_rad: float, expected_deg: float) -> None:
        """Note a trigger at this index of the history, with its uncorrected expected error."""
        self._waiting.append(_Trigger(sample, target_rad, expected_deg))

    def interrupt(self) -> None:
        """Forget the triggers whose EEG a pulse or a gap has broken."""
        self._waiting.clear()

    def score(self) -> None:
        """Score the trigger that is due."""
        is_on_time = self.due == self._history.total
        trigger = self._waiting.popleft()
        if not is_on_time or self._history.unbroken < len(self._kernel):
            return
        analytic = complex(np.dot(self._kernel, self._history.target(len(self._kernel))))
        if not cmath.isfinite(analytic):
            return
        between_rad = (trigger.sample - round(trigger.sample)) * self._rad_per_sample
        miss = math.remainder(cmath.phase(analytic) + between_rad - trigger.target_rad, math.tau)
        self._met_deg = _FADING * self._met_deg + abs(math.degrees(miss))
        self._expected_deg = _FADING * self._expected_deg + trigger.expected_deg
        self._count = _FADING * self._count + 1
        prior_deg = _PRIOR_TRIGGERS * self._expected_deg / self._count
        self.factor = (self._met_deg + prior_deg) / (self._expected_deg + prior_deg)
