"""The measures by which simulated and real resting EEG are compared."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, signal

from onphase._core.arrays import Floats

PEAK_BAND_HZ = (7.0, 13.0)
SLOPE_BANDS_HZ = ((2.0, 6.0), (25.0, 35.0))
_HALF_BAND_HZ = 2.5


@dataclass(frozen=True)
class RestingMeasures:
    """What one signal's alpha rhythm and background are like."""

    peak_hz: float
    """The rhythm's frequency."""
    peak_db: float
    """The peak's height over the 1/f line."""
    exponent: float
    """The slope of the 1/f line."""
    level_uv2_per_hz: float
    """The 1/f line at 10 Hz."""
    envelope_cv: float
    """The standard deviation of the rhythm's envelope over its mean."""
    burst_s: float
    """The median time for which the envelope stays above its median."""


def spectrum(samples: Floats, sfreq: float) -> tuple[Floats, Floats]:
    """Frequencies, and the power per hertz along the first axis, from windows of 4 s."""
    frequencies, power = signal.welch(samples, sfreq, nperseg=round(4 * sfreq), axis=0)
    return frequencies, power


def resting_measures(samples: Floats, sfreq: float) -> RestingMeasures:
    """Measure one signal."""
    frequencies, power = spectrum(samples, sfreq)
    frequencies = frequencies[1:]
    log_power = np.log10(power[1:])
    flanks = np.any([(frequencies >= a) & (frequencies <= b) for a, b in SLOPE_BANDS_HZ], axis=0)
    decades = np.log10(frequencies / 10)
    slope, level = np.polyfit(decades[flanks], log_power[flanks], 1)
    in_band = (frequencies >= PEAK_BAND_HZ[0]) & (frequencies <= PEAK_BAND_HZ[1])
    excess = np.where(in_band, log_power - level - slope * decades, -np.inf)
    peak_hz = float(frequencies[excess.argmax()])
    envelope = _envelope(samples, sfreq, peak_hz)
    edges = np.flatnonzero(np.diff(envelope > np.median(envelope), prepend=False, append=False))
    return RestingMeasures(
        peak_hz,
        10 * float(excess.max()),
        -float(slope),
        10 ** float(level),
        float(envelope.std() / envelope.mean()),
        float(np.median(edges[1::2] - edges[::2]) / sfreq),
    )


def envelope_cv(samples: Floats, sfreq: float, centre_hz: float) -> float:
    """The standard deviation over the mean of the envelope around a frequency."""
    envelope = _envelope(samples, sfreq, centre_hz)
    return float(envelope.std() / envelope.mean())


def _envelope(samples: Floats, sfreq: float, centre_hz: float) -> Floats:
    band = (centre_hz - _HALF_BAND_HZ, centre_hz + _HALF_BAND_HZ)
    taps = signal.firwin(2 * round(sfreq / 4) + 1, band, pass_zero=False, fs=sfreq)
    narrow = signal.oaconvolve(samples - samples.mean(), np.convolve(taps, taps), mode="valid")
    return np.asarray(np.abs(signal.hilbert(narrow, fft.next_fast_len(len(narrow))))[: len(narrow)])
