"""Forecasting the rhythm from the little EEG that has come since a pulse.

A tracker needs a second of clean EEG, which a train never leaves. Here each count of samples since
the pulse's blank has a linear filter of its own, on the target signal alone. It is fitted to the
person's rest, to which is added the covariance of what a pulse leaves at that age: a decay, and an
evoked potential. So a filter leans on the newest samples while those are large, and on all of its
window once they have faded. The size of its output, against its error at rest, gives the expected
error.
"""

import cmath
import math
from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from onphase._core.arrays import Floats
from onphase.devices import Samples
from onphase.phase._artifacts.screening import Montage
from onphase.phase._estimator import TrainingData
from onphase.phase._signal.front_end import Decimator
from onphase.phase._signal.reference import phase_at
from onphase.phase._tracking.guard import Hold
from onphase.phase._tracking.tracker import Estimate

LEAST_FRESH_S = 0.05
"""No forecast is made from less EEG than this."""

_WINDOW_S = 0.4
_FADED_S = 0.8  # Later than this after the blank, the filter stays the same.
_TRAINING_STEP_S = 0.012
_RIDGE = 1e-3
_RIDGE_GROWTH_S = 0.05  # The penalty on a sample grows e-fold with this much age.
_MOST_RIDGE_GROWTH = 8
_DECAY_UV = 100.0
_DECAYS_S = (0.03, 0.06, 0.12, 0.25, 0.5)
_EVOKED_UV = 5.0
_EVOKED_LATENCIES_S = np.geomspace(0.04, 0.3, 12)
_EVOKED_WIDTH = 0.2  # of the latency
_MOST_RISE_SD = 5.0
_NO_FORECAST_DEG = 80.0

# The error of the angle of a vector with circular normal noise on it, by its length in noise SDs.
_LENGTHS = np.array([0.0, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0, 5.0, 10.0, 30.0])
_MEAN_ERRORS_DEG = np.array([89.9, 74.0, 59.3, 46.8, 36.8, 23.9, 17.1, 11.0, 6.5, 3.2, 1.1])
_BOUNDS_DEG = np.array([162.0, 151.3, 133.0, 106.7, 80.9, 49.8, 35.5, 22.8, 13.4, 6.7, 2.2])


class AfterPulse:
    """Is given the samples that follow each pulse's blank. `Calibration.after_pulse` makes one.

    Args:
        rest: The person's resting EEG.
        target: Its target signal with any hum left in, which the filters learn to ignore.
        montage: The amplifier's channels, and the target's weights.
        front_end: For the channels of the target alone.
        blank_s: From a pulse to the first sample that is pushed.
        horizon_s: The usual time from the front end's last sample to the pulse.
    """

    def __init__(
        self,
        rest: TrainingData,
        target: Floats,
        montage: Montage,
        front_end: Decimator,
        blank_s: float,
        horizon_s: float,
    ) -> None:
        self._sources = montage.sources
        self._weights = np.array(list(montage.weights.values()))
        self._front_end = front_end
        self._peak_hz = rest.peak_hz
        self._horizon_s = horizon_s
        self._size = round(_WINDOW_S * rest.sfreq)
        self._least = round(LEAST_FRESH_S * rest.sfreq)
        self._fresh = np.empty(0)
        self._count = 0

        ends = rest.instants(_TRAINING_STEP_S)
        windows = sliding_window_view(target, self._size)[ends + 1 - self._size]
        is_whole = np.isfinite(windows).all(axis=1)
        ends, windows = ends[is_whole], windows[is_whole]
        windows -= windows[:, -1:]  # An electrode's offset can be a thousand times the EEG.
        sizes = np.abs(rest.reference[ends])
        phases = phase_at(rest.reference, rest.sfreq, ends / rest.sfreq + horizon_s)
        self._max_amplitude_uv = 3 * float(np.quantile(sizes, 0.99))
        wanted = sizes[:, None] * np.column_stack([np.cos(phases), np.sin(phases)])
        self._filters = list(self._fit(windows, wanted, rest.sfreq, blank_s))

    def _fit(
        self, windows: Floats, wanted: Floats, sfreq: float, blank_s: float
    ) -> Iterator[tuple[Floats, float]]:
        """For each count: the rows for the cosine, the sine and the rise, and the error in µV."""
        power = float(np.mean(wanted**2) * 2)
        ages = np.arange(self._size)[::-1] / sfreq / _RIDGE_GROWTH_S
        resting = windows.T @ windows / len(windows)
        ridge = np.diag(_RIDGE * power * np.exp(np.minimum(ages, _MOST_RIDGE_GROWTH)))
        moments = windows.T @ wanted / len(windows)
        cycle = round(sfreq / self._peak_hz)
        half = self._least // 2
        for count in range(self._least, round(_FADED_S * sfreq) + 1):
            size = min(count, self._size)
            left = _left_by_a_pulse(blank_s + np.arange(count - size, count) / sfreq)
            left -= left[:, -1:]
            covariance = resting[-size:, -size:] + left.T @ left
            penalised = covariance + ridge[-size:, -size:]
            rows = linalg.solve(penalised, moments[-size:], assume_a="pos").T
            error_uv = math.sqrt(max(power - np.sum(rows.T * moments[-size:]), _RIDGE * power))
            # The change of level since a cycle ago, which shows a blink and not the rhythm.
            rise = np.zeros(size)
            rise[-half:] += 1
            rise[max(0, size - cycle - half) :][:half] -= 1
            yield np.vstack([rows, rise / math.sqrt(rise @ covariance @ rise)]), error_uv

    def restart(self) -> None:
        """Forget the EEG so far, as a pulse or a gap has come."""
        self._front_end.take()
        self._front_end.restart()
        self._fresh = np.empty(0)
        self._count = 0

    def push(self, samples: Samples) -> None:
        """Take the next `samples`, in microvolts and shaped (samples, channels)."""
        self._front_end.push(samples.take(self._sources, axis=1))

    def estimate(self, horizon_s: float) -> Estimate | Hold:
        """The rhythm `horizon_s` after the newest sample, or why there is no forecast."""
        new = self._front_end.take().dot(self._weights)
        self._count += len(new)
        self._fresh = fresh = np.concatenate([self._fresh, new])[-self._size :]
        if self._count < self._least:
            return Hold.WARMING_UP
        rows, error_uv = self._filters[min(self._count - self._least, len(self._filters) - 1)]
        cosine, sine, rise = rows.dot(fresh - fresh[-1]).tolist()
        amplitude_uv = math.hypot(cosine, sine)
        if not math.isfinite(amplitude_uv):
            return Hold.SATURATION
        if abs(rise) > _MOST_RISE_SD:
            return Hold.BLINK
        if amplitude_uv > self._max_amplitude_uv:
            return Hold.BAD_CHANNEL
        expected_deg, bound_deg = (
            float(np.interp(amplitude_uv / error_uv, _LENGTHS, table))
            for table in (_MEAN_ERRORS_DEG, _BOUNDS_DEG)
        )
        if expected_deg > _NO_FORECAST_DEG:
            return Hold.WEAK_RHYTHM
        further_s = horizon_s + self._front_end.lag_s - self._horizon_s
        turned = complex(cosine, sine) * cmath.rect(1, 2 * math.pi * self._peak_hz * further_s)
        return Estimate(cmath.phase(turned), amplitude_uv, self._peak_hz, expected_deg, bound_deg)


def _left_by_a_pulse(times_s: Floats) -> Floats:
    """Shapes at these times after a pulse. Each may be there in either sign, at about this size."""
    decays = np.exp(-times_s / np.array(_DECAYS_S)[:, None])
    latencies_s = _EVOKED_LATENCIES_S[:, None]
    waves = np.exp(-0.5 * ((times_s - latencies_s) / (_EVOKED_WIDTH * latencies_s)) ** 2)
    return np.vstack([_DECAY_UV / math.sqrt(len(decays)) * decays, _EVOKED_UV * waves])
