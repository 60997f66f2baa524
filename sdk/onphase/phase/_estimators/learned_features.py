"""What the learned filter sees of a window. Every feature is a row of weights on its samples."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from onphase._core.arrays import Floats
from onphase.phase._estimator import Indices
from onphase.phase._signal.reference import reference_analytic

_MAINS_HZ = (50.0, 60.0)
_HARMONICS = (1, 2, 3)
_ROUGH_BIN_S = 0.02


@dataclass(frozen=True)
class Lags:
    """A window that ends now. All rows made from it are blind to an offset and to mains hum."""

    size: int
    sfreq: float
    top_hz: float
    """The band's upper edge. Hum below it cannot be told from the rhythm."""
    mains_hz: float | None = None
    """If it is not known, the rows are blind to both 50 and 60 Hz, which costs a little."""

    @property
    def times_s(self) -> Floats:
        """Of each sample, up to 0."""
        return np.arange(1 - self.size, 1, dtype=np.float64) / self.sfreq

    def blind(self, rows: Floats) -> Floats:
        """The nearest rows that give nothing for an offset or hum."""
        times = self.times_s
        shapes = [np.ones(self.size)]
        mains_hz = [self.mains_hz] if self.mains_hz else _MAINS_HZ
        for hum_hz in (order * each for order in _HARMONICS for each in mains_hz):
            if self.top_hz + 5 < hum_hz < 0.49 * self.sfreq:
                waves = [np.cos(2 * np.pi * hum_hz * times), np.sin(2 * np.pi * hum_hz * times)]
                # A double zero, as the mains frequency wanders.
                shapes += waves + [times * wave for wave in waves if hum_hz <= 60]
        axes = np.linalg.qr(np.transpose(shapes))[0]
        return np.asarray(rows - rows @ axes @ axes.T)

    def triangles(self, count: int, warp: float) -> tuple[Floats, Floats]:
        """Local means that widen with age, and the age of each in seconds."""
        knots = np.unique(np.round((self.size - 1) * np.linspace(0, 1, count) ** warp))
        ages = np.arange(self.size)[::-1]
        rows = np.array([np.interp(ages, knots, row) for row in np.eye(len(knots))])
        return self.blind(rows / rows.sum(axis=1, keepdims=True)), knots / self.sfreq

    def trends(self, count: int) -> Floats:
        """A slope, a bend, and so on."""
        shapes = np.polynomial.legendre.legvander(np.linspace(-1, 1, self.size), count)
        return self.blind(shapes.T[1:] * 2 / self.size)

    def wavelets(self, frequency_hz: float) -> Floats:
        """A cosine and a sine under a taper."""
        angles = 2 * np.pi * frequency_hz * self.times_s
        rows = np.hanning(self.size) * np.array([np.cos(angles), np.sin(angles)])
        return self.blind(rows * 4 / self.size)

    def ripples(self) -> Floats:
        """Second differences of short means, which respond to beta and muscle activity."""
        width = max(1, round(_ROUGH_BIN_S * self.sfreq))
        count = min(self.size // width, 15)
        means = np.pad(np.repeat(np.eye(count), width, 1), ((0, 0), (self.size - count * width, 0)))
        return self.blind(np.diff(means, 2, axis=0) / width)

    def reference_rows(self, band_hz: tuple[float, float], steps: Indices) -> Floats:
        """The part of the reference, some samples ahead, that the window already determines.

        The rows come in pairs, real and imaginary.
        """
        middle = 4 * self.size + int(steps.max())
        impulse = np.zeros(2 * middle + 1)
        impulse[middle] = 1
        response = reference_analytic(impulse, self.sfreq, band_hz)
        rows = response[middle + steps[:, None] + np.arange(self.size)[::-1]]
        return self.blind(np.stack([rows.real, rows.imag], axis=1).reshape(-1, self.size))


def apply_rows(rows: Floats, signals: NDArray[np.floating], ends: Indices) -> Floats:
    """The features of the windows that end at some samples: `(ends, rows, signals)`."""
    size = rows.shape[1]
    windows = sliding_window_view(signals, size, axis=0)
    pieces = np.array_split(ends + 1 - size, -(-len(ends) // 64))
    if signals.ndim == 1:
        return np.concatenate([windows[piece] @ rows.T for piece in pieces])
    return np.concatenate([rows @ windows.swapaxes(1, 2)[piece] for piece in pieces])
