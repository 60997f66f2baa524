"""Is there a rhythm? The height of a spectral peak over the 1/f background.

The background is a power law through the spectrum on both sides of the band. An amplifier's
filters bend the spectrum down at its ends, which pulls that line down and leaves a hump over it. So
an end that droops is left out of the fit. A band that reaches up to a low-pass needs more: its peak
must rise out of a valley, which no filter can make.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray
from scipy.signal import detrend, welch

from onphase._core.arrays import Floats
from onphase._core.errors import InputError

_SEGMENT_S = 2.0
_LONG_SEGMENT_S = 8.0
_PADDING = 4
_MAX_SEGMENTS = 600
_SMOOTHING_HZ = 2.0
# Noise passes this many standard errors somewhere in the band about once in a thousand tries.
_SIGNIFICANT = 4.2
# However long the recording, a background that is not quite a power law leaves bumps this high.
_MIN_HEIGHT_DB = 1.5
# The lowest usual low-pass, and the highest usual high-pass, show beyond these.
_LOW_PASS_HZ = 24.0
_HIGH_PASS_HZ = 3.0
# An end that lies this far under the line through the rest is a filter's. Above a band that reaches
# a low-pass it is all the flank there is, so it is kept unless it is the filter's stop band.
_DROOP_DB = 3.0
_STOP_BAND_DB = 25.0
_VALLEY_SMOOTHING_HZ = 3.0


@dataclass(frozen=True)
class Rhythm:
    """The highest spectral peak in a band."""

    frequency_hz: float
    """Where the peak is."""
    height_db: float
    """Its height over the 1/f fit, in a spectrum with 0.5 Hz resolution."""
    present: bool
    """Whether the peak is more than noise of this length would give."""


def find_rhythm(
    signal: ArrayLike, sfreq: float, band_hz: tuple[float, float] = (6.0, 13.0)
) -> Rhythm:
    """Find the highest spectral peak of one signal in a band.

    Args:
        signal: The samples, in any unit. Stretches that hold NaN are left out.
        sfreq: The sampling rate in hertz.
        band_hz: The edges between which to look.

    Raises:
        InputError: The band does not suit the rate, or there are not 2 s of unbroken signal.
    """
    return Spectrum(np.asarray(signal, dtype=np.float64), sfreq, band_hz).rhythm()


def sharpness(signal: Floats, sfreq: float, near_hz: float) -> float:
    """A peak's power over the power half a hertz beside it, or 0 if the signal is too short.

    A brain's rhythm waxes and wanes, which widens its peak. Interference is a pure tone.
    """
    size = round(_LONG_SEGMENT_S * sfreq)
    if len(signal) < 1.5 * size:
        return 0.0
    frequencies, power = welch(signal, sfreq, nperseg=size, detrend="linear")
    peak = _argmax(power, np.abs(frequencies - near_hz) <= 0.4)
    away_hz = frequencies - frequencies[peak]
    beside = max(power[np.abs(side * away_hz - 0.55) < 0.2].mean() for side in (-1, 1))
    return float(power[peak] / (beside + 1e-30))


def without_tone(signal: Floats, sfreq: float, near_hz: float) -> Floats:
    """A signal less the steady sine wave that fits it best near a frequency."""
    level = detrend(signal)
    padded = 8 * len(level)
    frequencies = np.arange(padded // 2 + 1) * sfreq / padded
    peak = _argmax(np.abs(np.fft.rfft(level, padded)), np.abs(frequencies - near_hz) <= 0.4)
    wave = np.exp(2j * np.pi * frequencies[peak] * np.arange(len(level)) / sfreq)
    return np.asarray(signal - 2 * (np.mean(level * wave.conj()) * wave).real)


class Spectrum:
    """A Welch spectrum as a ratio to the power law that fits it on both sides of the band."""

    def __init__(self, signal: Floats, sfreq: float, band_hz: tuple[float, float]) -> None:
        low, high = band_hz
        if not (low >= 2 and low + 0.5 <= high <= sfreq / 3):
            raise InputError(f"No peak can be sought from {low:g} to {high:g} Hz at {sfreq:g} Hz.")
        frequencies, power, seconds = _welch(signal, sfreq)
        highest = min(2.4 * high, max(31.2, high + 5), 0.45 * sfreq)
        shown = (frequencies >= max(1.5, low / 3)) & (frequencies <= highest)
        self._meets_low_pass = high > _LOW_PASS_HZ - 5
        self._frequencies = frequencies[shown]
        self._band = (self._frequencies >= low) & (self._frequencies <= high)
        decibels = 10 * np.log10(np.maximum(power[shown], 1e-30))
        self._ratio = 10 ** ((decibels - _background(self._frequencies, decibels, band_hz)) / 10)
        self._step_hz = float(frequencies[1])
        self._broad_db = 10 * np.log10(self._smooth(_SMOOTHING_HZ))
        self._error_db = 10 / np.log(10) / np.sqrt(seconds * _SMOOTHING_HZ)

    def rhythm(self, near_hz: float | None = None) -> Rhythm:
        """The highest peak, or the one near a frequency."""
        broad = self._broad_db
        is_peak = np.r_[False, (broad[1:-1] >= broad[:-2]) & (broad[1:-1] >= broad[2:]), False]
        allowed = self._band & is_peak if near_hz is None else self._near(near_hz)
        top = _argmax(broad, allowed if allowed.any() else self._band)
        # The smoothed spectrum says whether there is a peak, and the finer one where it is.
        sharp = self._smooth(0.5)
        peak = _argmax(sharp, self._near(self._frequencies[top]))
        needed_db = max(_MIN_HEIGHT_DB, _SIGNIFICANT * self._error_db)
        has_valley = self._valley_db(top) > needed_db
        return Rhythm(
            frequency_hz=round(self._between_bins(sharp, peak), 2),
            height_db=float(10 * np.log10(self._ratio[peak])),
            present=bool(allowed.any() and broad[top] > needed_db and has_valley),
        )

    def score_at(self, frequency_hz: float) -> float:
        """The height at a frequency chosen beforehand, in standard errors."""
        at = int(np.abs(self._frequencies - frequency_hz).argmin())
        height_db = np.interp(frequency_hz, self._frequencies, self._broad_db)
        # Noise has a valley somewhere, which is usually this deep.
        valley_db = self._valley_db(at) - 2 * self._error_db
        return float(min(height_db, valley_db) / self._error_db)

    def _valley_db(self, peak: int) -> float:
        """How far the band dips below a peak, under the line to it from the lowest frequencies."""
        if not self._meets_low_pass:
            return np.inf
        level_db = 10 * np.log10(self._smooth(_VALLEY_SMOOTHING_HZ))
        octaves = np.log2(self._frequencies)
        line = np.interp(octaves, octaves[[0, peak]], level_db[[0, peak]])
        return float((line - level_db)[: peak + 1][self._band[: peak + 1]].max(initial=0.0))

    def _near(self, frequency_hz: float) -> NDArray[np.bool_]:
        return self._band & (np.abs(self._frequencies - frequency_hz) <= 0.75)

    def _smooth(self, width_hz: float) -> Floats:
        kernel = np.hanning(2 * round(0.75 * width_hz / self._step_hz) + 1)
        total = np.convolve(np.ones(len(self._ratio)), kernel, "same")
        return np.asarray(np.convolve(self._ratio, kernel, "same") / total)

    def _between_bins(self, values: Floats, peak: int) -> float:
        shift = 0.0
        if 0 < peak < len(values) - 1 and values[peak] > max(values[peak - 1], values[peak + 1]):
            before, at, after = np.log(values[peak - 1 : peak + 2])
            shift = 0.5 * (before - after) / (before - 2 * at + after)
        return float(self._frequencies[peak] + shift * self._step_hz)


def _argmax(values: Floats, among: NDArray[np.bool_]) -> int:
    return int(np.argmax(np.where(among, values, -np.inf)))


def _welch(signal: Floats, sfreq: float) -> tuple[Floats, Floats, float]:
    size = round(_SEGMENT_S * sfreq)
    starts = np.arange(0, len(signal) - size + 1, size // 4)
    missing = np.r_[0, np.cumsum(~np.isfinite(signal))]
    starts = starts[missing[starts + size] == missing[starts]]
    if len(starts) == 0:
        raise InputError(f"A spectrum needs {_SEGMENT_S:g} s of unbroken, clean signal.")
    starts = starts[:: -(-len(starts) // _MAX_SEGMENTS)]
    segments = sliding_window_view(signal, size)[starts]
    ramp = np.linspace(-1, 1, size)
    segments = segments - segments.mean(axis=1, keepdims=True)
    segments -= np.outer(segments @ ramp / (ramp @ ramp), ramp)
    spectra = np.fft.rfft(segments * np.hanning(size), _PADDING * size)
    # The taper makes each unbroken stretch count for less than its length.
    seconds = float(np.minimum(np.diff(starts, prepend=-size), size // 2).sum() / sfreq)
    frequencies = np.arange(spectra.shape[1], dtype=np.float64) * sfreq / (_PADDING * size)
    return frequencies, np.mean(np.abs(spectra) ** 2, axis=0), seconds


def _background(frequencies: Floats, decibels: Floats, band_hz: tuple[float, float]) -> Floats:
    flanks = (frequencies < band_hz[0]) | (frequencies > band_hz[1] + 1)
    line = _power_law(frequencies, decibels, flanks)
    high_end = flanks & (frequencies > max(_LOW_PASS_HZ, band_hz[1] + 1))
    low_end = flanks & (frequencies < min(_HIGH_PASS_HZ, band_hz[0] - 0.75))
    high_db = _STOP_BAND_DB if band_hz[1] >= _LOW_PASS_HZ else _DROOP_DB
    for end, edge, most_db in (
        (high_end, slice(-12, None), high_db),
        (low_end, slice(3), _DROOP_DB),
    ):
        if end.any() and (flanks & ~end).sum() > 2:
            without = _power_law(frequencies, decibels, flanks & ~end)
            if (decibels - without)[edge].mean() < -most_db:
                flanks &= ~end
                line = without
    return line


def _power_law(frequencies: Floats, decibels: Floats, flanks: NDArray[np.bool_]) -> Floats:
    octaves = np.log2(frequencies)
    kept = flanks
    for _ in range(3):
        # The weights give each octave about the same say. Points far over the line are other
        # rhythms, and are left out of the next fit.
        line = np.polyfit(octaves[kept], decibels[kept], 1, w=frequencies[kept] ** -0.25)
        excess = decibels - np.polyval(line, octaves)
        kept = flanks & (excess <= 2.5 * excess[kept].std() + 1e-9)
    return np.asarray(np.polyval(line, octaves))
