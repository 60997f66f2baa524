"""The causal front end: a linear-phase filter and decimation, in plain numpy for speed."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from onphase._core.arrays import Floats
from onphase._core.errors import InputError
from onphase.phase._estimator import FrontEnd

_BUFFER_S = 0.25
# A Hamming window this many cycles long is 3 dB down at that frequency, and 40 dB from thrice it.
_LOWPASS_CYCLES = 0.65
# Converters clip a little short of their nominal range.
_CLIPPED_SHARE = 0.98

Ranges = float | Sequence[float | None] | None
"""The magnitude at which all channels clip, or each does, where that is known."""


class Decimator:
    """Filters only when asked, as most blocks need no forecast. Clipped samples become NaN."""

    def __init__(
        self, spec: FrontEnd, sfreq: float, n_channels: int, range_uv: Ranges = None
    ) -> None:
        self.factor = max(1, round(sfreq / spec.rate_hz))
        self.sfreq = sfreq / self.factor
        self._taps = _design(spec, sfreq, self.factor)
        self._input_period_s = 1 / sfreq
        self.delay_s = (len(self._taps) - 1) / 2 / sfreq
        ranges = np.broadcast_to(np.array(range_uv, dtype=object), n_channels)
        self._limits = _CLIPPED_SHARE * np.array([each or math.inf for each in ranges])
        self._least_limit = float(self._limits.min())
        self._raw = np.empty((len(self._taps) + math.ceil(_BUFFER_S * sfreq), n_channels))
        self._windows = sliding_window_view(self._raw, len(self._taps), axis=0).transpose(0, 2, 1)
        self._filled = 0
        self._ready: list[Floats] = []

    @property
    def backlog(self) -> int:
        """How many buffers have been filtered and not yet taken."""
        return len(self._ready)

    @property
    def lag_s(self) -> float:
        """After `take`: how far its last sample lies behind the newest input, delay included."""
        unused = self._filled - (len(self._taps) - self.factor)
        return self.delay_s + unused * self._input_period_s

    def push(self, samples: NDArray[np.floating]) -> None:
        """Take in a block of any size."""
        if samples.shape[1:] != self._raw.shape[1:]:
            raise InputError(
                f"A block has the shape {samples.shape}, not (samples, {self._raw.shape[1]})."
            )
        while len(samples) > (room := len(self._raw) - self._filled):
            self._raw[self._filled :] = samples[:room]
            self._filled += room
            self._ready.append(self._filter())
            samples = samples[room:]
        self._raw[self._filled : self._filled + len(samples)] = samples
        self._filled += len(samples)

    def take(self) -> Floats:
        """All output since the last call."""
        newest = self._filter()
        if not self._ready:
            return newest
        ready = self._ready
        self._ready = []
        return np.concatenate([*ready, newest])

    def restart(self) -> None:
        """Forget the input, so that nothing is filtered across a gap."""
        self._filled = 0

    def _filter(self) -> Floats:
        count = (self._filled - len(self._taps)) // self.factor + 1
        if count <= 0:
            return self._raw[:0]
        raw = self._raw[: self._filled]
        values = raw.ravel()
        # The sum of squares is far quicker than the extremes, and usually settles it.
        is_small = values.dot(values) < self._least_limit**2
        if not is_small and not -self._least_limit < raw.min() <= raw.max() < self._least_limit:
            raw[np.abs(raw) >= self._limits] = np.nan
        used = count * self.factor
        output: Floats = self._taps @ self._windows[: used : self.factor]
        self._filled -= used
        if self._filled:
            raw[: self._filled] = raw[used:]
        return output


def _design(spec: FrontEnd, sfreq: float, factor: int) -> Floats:
    if spec.lowpass_hz is None or factor == 1:
        # Its zeros lie on the multiples of the new rate: just what would alias to low frequencies.
        return np.full(factor, 1 / factor)
    taps = np.hamming(2 * max(factor, round(_LOWPASS_CYCLES * sfreq / spec.lowpass_hz / 2)) + 1)
    return np.asarray(taps / taps.sum())
