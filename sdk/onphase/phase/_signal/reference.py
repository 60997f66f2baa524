"""The offline reference phase, against which all accuracy is scored."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft, signal

ALPHA_BAND_HZ = (6.0, 13.0)
SLOW_BELOW_HZ = 2.0
_HUGE_STEP = 20.0


def reference_reach_s(band_hz: tuple[float, float]) -> float:
    """How far the reference filter looks to each side: 0.5 s, or more for a band under 2 Hz."""
    return 0.5 if band_hz[0] >= SLOW_BELOW_HZ else 1.5 / band_hz[0]


def reference_analytic(
    target: ArrayLike, sfreq: float, band_hz: tuple[float, float] = ALPHA_BAND_HZ
) -> NDArray[np.complex128]:
    """The analytic signal after a 1 s Hamming band-pass, applied once and centred.

    Its angle is the reference phase: 0 at a peak. The first and last half second are unreliable.
    For a band that starts under 2 Hz, the filter is three cycles of that edge long.

    Args:
        target: One signal, which may have any offset and drift.
        sfreq: Its sampling rate in hertz.
        band_hz: The filter's two edges.
    """
    samples = np.asarray(target, dtype=np.float64)
    taps = _taps(sfreq, band_hz)
    narrow = signal.oaconvolve(_extended(samples, len(taps) // 2), taps, "valid")
    analytic = signal.hilbert(narrow, fft.next_fast_len(len(narrow)))
    return np.asarray(analytic[: len(narrow)], dtype=np.complex128)


def reference_kernel(sfreq: float, band_hz: tuple[float, float]) -> NDArray[np.complex128]:
    """Weights that give the reference at the middle of a window, blind to an offset and a drift."""
    taps = _taps(sfreq, band_hz)
    count = len(taps)
    kernel = signal.hilbert(np.pad(taps, 2 * count))[2 * count : 3 * count][::-1]
    ramp = np.linspace(-1, 1, count)
    taper = ramp * signal.windows.hann(count)
    return np.asarray(kernel - taper * kernel.dot(ramp) / taper.dot(ramp))


def _taps(sfreq: float, band_hz: tuple[float, float]) -> NDArray[np.float64]:
    """The band-pass, made to sum to zero. Being symmetric too, it passes no offset and no drift."""
    count = 2 * round(reference_reach_s(band_hz) * sfreq) + 1
    taps = signal.firwin(count, band_hz, pass_zero=False, fs=sfreq)
    # A plain windowed band-pass lets 0.35 % of an offset through, which is 35 µV of 10 mV. This
    # window goes to zero at its ends, so the correction stays below the band.
    window = signal.windows.hann(len(taps))
    return np.asarray(taps - window * taps.sum() / window.sum())


def _extended(samples: NDArray[np.float64], count: int) -> NDArray[np.float64]:
    """The signal with its level held at each end, where zeros would make a step of any drift."""
    return np.pad(samples, count, mode="mean", stat_length=max(1, count // 4))


def bridged(target: NDArray[np.float64], usual_step: float) -> NDArray[np.float64]:
    """A signal without its gaps and its huge steps, which would ring through the reference.

    `usual_step` is the largest change between two samples in a usual half second, or 0 if unknown.
    """
    steps = np.nan_to_num(np.diff(target, prepend=np.nan))
    if usual_step:
        steps[np.abs(steps) > _HUGE_STEP * usual_step] = 0
    return np.asarray(np.cumsum(steps))


def phase_at(
    analytic: NDArray[np.complex128], sfreq: float, times_s: ArrayLike
) -> NDArray[np.float64]:
    """The phase in radians at times that may fall between samples."""
    position = np.asarray(times_s, dtype=np.float64) * sfreq
    before = np.clip(np.floor(position).astype(int), 0, len(analytic) - 2)
    step = np.angle(analytic[before + 1] * np.conj(analytic[before]))
    return wrap(np.angle(analytic[before]) + (position - before) * step)


def wrap(radians: ArrayLike) -> NDArray[np.float64]:
    """Angles brought into [-pi, pi)."""
    return np.asarray((np.asarray(radians, dtype=np.float64) + np.pi) % (2 * np.pi) - np.pi)
