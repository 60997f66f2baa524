"""A burst of beta, after the spectral events of Morris et al. 2023."""

from typing import Annotated

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import Field

from onphase._core.arrays import Floats
from onphase._core.errors import InputError
from onphase.experiment import Fire, Rest, Rule, Scan, Wait

_RATE_HZ = 250.0
_MIN_REST_S = 10.0
# Muscle and an electrode's pop have power in every band, and a burst has not.
_ABOVE_BAND = np.array([1.3, 1.45, 1.6, 2.4, 2.6, 2.8])


class Burst(Rule):
    """Fires as soon as the power at some frequency of a band is over a multiple of its median.

    The paper's wavelet is 7 cycles wide and centred on the event. A loop cannot wait for that, so
    this one is a Hann window of `cycles` that ends at the newest sample.
    """

    channel: str | None = None
    """By default, the protocol's target signal."""
    band_hz: tuple[Annotated[float, Field(ge=4)], Annotated[float, Field(le=40)]] = (15.0, 29.0)
    factor: Annotated[float, Field(gt=1)] = 6.0
    """The threshold, as a multiple of each frequency's median power in the rest."""
    cycles: Annotated[float, Field(ge=2, le=8)] = 4.0

    step_s = 0.008
    uses_rhythm = False

    def prepare(self, rest: Rest) -> None:
        sfreq = rest.sfreq(_RATE_HZ)
        low, high = self.band_hz
        if not low <= high < sfreq / 2:
            raise InputError(f"A band of {low:g} to {high:g} Hz does not fit EEG at {sfreq:g} Hz.")
        self._frequencies = np.arange(low, high + 0.5)
        above = [hz for hz in high * _ABOVE_BAND if hz < sfreq / 2]
        self._wavelets = _wavelets([*self._frequencies, *above], self.cycles, low, sfreq)
        self._seconds = len(self._wavelets) / sfreq
        signal = rest.signal(self.channel, _RATE_HZ)
        if np.isfinite(signal).sum() < _MIN_REST_S * sfreq:
            raise InputError(f"The burst rule needs {_MIN_REST_S:g} s of rest to learn from.")
        windows = sliding_window_view(signal, len(self._wavelets))[::4]
        self._medians = np.nanmedian(np.abs(windows @ self._wavelets) ** 2, axis=0)
        if not self._medians.min() > 1e-9:
            raise InputError("The burst rule's signal was flat in the rest.", "Fix the electrode.")

    def decide(self, scan: Scan) -> Fire | Wait:
        signal = scan.signal(self.channel, self._seconds, _RATE_HZ)
        ratios = np.abs(signal @ self._wavelets) ** 2 / self._medians
        in_band, above = np.split(ratios, [len(self._frequencies)])
        peak = int(in_band.argmax())
        if in_band[peak] < self.factor:
            return Wait("no burst")
        if len(above) and np.median(above) > self.factor / 2:
            return Wait("muscle")
        return Fire(values={"burst_factor": in_band[peak], "burst_hz": self._frequencies[peak]})


def _wavelets(frequencies: list[float], cycles: float, lowest_hz: float, sfreq: float) -> Floats:
    """One column for each frequency, ending at the newest sample and blind to offset and drift."""
    length = round(cycles / lowest_hz * sfreq)
    wavelets = np.zeros((length, len(frequencies)), complex)
    for column, hz in enumerate(frequencies):
        # Above the band the window keeps its length in time, so as not to reach into the band.
        count = min(length, round(cycles / min(hz, 2 * lowest_hz) * sfreq))
        times = np.arange(count) / sfreq
        taper = np.hanning(count + 2)[1:-1]
        carrier = np.exp(2j * np.pi * hz * times)
        trend = np.column_stack([np.ones(count), times])
        fit = np.linalg.solve(trend.T @ (taper[:, None] * trend), trend.T @ (taper * carrier))
        wavelets[-count:, column] = taper * (carrier - trend @ fit)
    return wavelets
