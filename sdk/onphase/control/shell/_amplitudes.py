"""The rhythm's recent amplitudes, from which a trial's amplitude window takes its percentiles."""

import math
from collections import deque

import numpy as np

from onphase.experiment import AmplitudeWindow
from onphase.phase import Hold

SAMPLE_EVERY_S = 0.25
_KEPT = 240  # a minute of clean EEG
_ENOUGH = 20


class Amplitudes:
    """The amplitudes of the last minute of clean EEG, in microvolts."""

    def __init__(self) -> None:
        self._recent: deque[float] = deque(maxlen=_KEPT)
        self._sorted = np.zeros(0)

    def add(self, amplitude_uv: float | None) -> None:
        """Take the amplitude at one moment, which is None if the EEG was not clean."""
        if amplitude_uv is not None:
            self._recent.append(amplitude_uv)
            self._sorted = np.sort(self._recent)

    def objection(self, window: AmplitudeWindow, amplitude_uv: float | None) -> str | None:
        """Why this amplitude holds fire, or None if it lies within the window."""
        if amplitude_uv is None:
            return "amplitude unknown"
        low = amplitude_uv < (window.min_uv or 0.0)
        high = amplitude_uv > (window.max_uv or math.inf)
        if window.is_relative:
            if len(self._sorted) < _ENOUGH:
                return Hold.WARMING_UP
            percentile = 100 * int(self._sorted.searchsorted(amplitude_uv)) / len(self._sorted)
            low |= percentile < (window.min_percentile or 0.0)
            high |= percentile > (window.max_percentile or 100.0)
        return "amplitude too low" if low else "amplitude too high" if high else None
