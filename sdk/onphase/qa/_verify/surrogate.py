"""What the same loop scores on EEG that has no rhythm.

Filtered noise also looks locked to its own reference phase, so a small error alone does not show
that a rhythm was hit. The surrogate keeps the rest's cross-spectra, with the peak pressed down to
the 1/f line and every frequency's phase drawn anew.
"""

import math

import numpy as np
from scipy import fft

from onphase._core.arrays import Floats
from onphase._core.errors import InputError, UsageError
from onphase._core.own_code import names_a_file
from onphase._core.seeds import random_stream
from onphase.devices import Samples
from onphase.phase import Aim, Calibrator, Targeting, Tracker, phase_at, reference_analytic, wrap
from onphase.qa._scoring.session import aimed_pulses
from onphase.qa._scoring.signal import read_slowly, rest_s
from onphase.recording import Run

_LEAST_REST_S = 10.0
_SCAN_S = 120.0
_MAX_SFREQ = 500.0
_BLOCK = 2


def surrogate_errors(run: Run) -> Floats | None:
    """The errors of the run's own estimator, gate and horizon on a surrogate, in radians."""
    recording = run.recording()
    aimed = aimed_pulses(run.events)
    if not aimed or not run.summary["calibration"] or rest_s(run) < _LEAST_REST_S:
        return None
    config = run.summary["config"]["protocol"]
    if names_a_file(config["targeting"]["estimator"]):
        return None  # verifying a run never runs the code that it names
    target = run.summary["target"]
    # The weights as resolved, since a file that they came from may be gone.
    chosen = {"weights": target["weights"], "reference": "none", "fit_weights": False}
    own = {key: value for key, value in config["targeting"].items() if key != "channels"}
    targeting = Targeting.model_validate(own | chosen)
    weights = np.array([target["weights"].get(name, 0.0) for name in recording.channels])
    rest, _, sfreq = read_slowly(recording, range(len(weights)), 0, rest_s(run), _MAX_SFREQ)
    surrogates = _Surrogates(np.nan_to_num(rest).astype("f4"), sfreq, weights, targeting.band_hz)
    horizons_s = [(event.data_age_s or 0.0) + (event.lead_s or 0.0) for event in aimed]
    is_early = config["scanning"]["commit"] == "early"
    sfreq = surrogates.sfreq
    horizon_s = min(horizons_s) if is_early else float(np.median(horizons_s))
    earliest_s = max(0.0, horizon_s - 1 / sfreq)
    latest_s = config["scanning"]["max_horizon_s"] if is_early else earliest_s + 2.5 / sfreq

    try:
        calibrator = Calibrator(targeting, recording.channels, sfreq)
        calibrator.push(surrogates.draw())
        calibration = calibrator.finish(horizon_s=horizon_s, require_rhythm=False)
    except (InputError, UsageError):  # the rest is unfit, or its estimator is not installed here
        return None
    errors = []
    for _ in range(math.ceil(_SCAN_S / rest_s(run))):
        samples = surrogates.draw()
        tracker = calibration.tracker(targeting, recording.channels, sfreq)
        times = _trigger_times(tracker, samples, sfreq, earliest_s, latest_s)
        analytic = reference_analytic(samples @ weights, sfreq, targeting.band_hz)
        errors.append(wrap(phase_at(analytic, sfreq, times)))
    return np.concatenate(errors)


def _trigger_times(
    tracker: Tracker, samples: Samples, sfreq: float, earliest_s: float, latest_s: float
) -> list[float]:
    """Single triggers at the peak, at least 1 s apart."""
    times = []
    at = 0
    step = round(1.5 * sfreq)
    while at + step < len(samples) - sfreq:
        tracker.push(samples[at : at + step])
        at += step
        aim = tracker.aim(0.0, earliest_s, latest_s)
        step = _BLOCK
        if isinstance(aim, Aim):
            tracker.count_trigger()
            times.append((at - 1) / sfreq + aim.delay_s)
            step = round((1 + aim.delay_s) * sfreq)
    return times


class _Surrogates:
    def __init__(
        self, rest: Samples, sfreq: float, weights: Floats, band_hz: tuple[float, float]
    ) -> None:
        self._size = round(len(rest) * min(1.0, _MAX_SFREQ / sfreq))
        self.sfreq = sfreq * self._size / len(rest)
        # A drift would leave a step where the ends meet, and its ringing all over the spectrum.
        level = rest - np.linspace(rest[0], rest[-1], len(rest), dtype=np.float32)
        spectra = fft.rfft(level - level.mean(axis=0), axis=0)[: self._size // 2 + 1]
        frequencies = np.arange(len(spectra)) * sfreq / len(rest)
        gain = _flattening(frequencies, np.abs(spectra @ weights) ** 2, band_hz)
        self._spectra = spectra * (gain * self._size / len(rest))[:, None]
        self._random = random_stream(0, "surrogate")

    def draw(self) -> Samples:
        turns = np.exp(2j * np.pi * self._random.random((len(self._spectra), 1)))
        return np.asarray(fft.irfft(self._spectra * turns, self._size, axis=0), np.float32)


def _flattening(frequencies: Floats, power: Floats, band_hz: tuple[float, float]) -> Floats:
    """The gain that brings the band down to the power law between its two sides."""
    width = max(3, round(0.5 / frequencies[1])) | 1
    smooth = np.convolve(power, np.ones(width) / width, "same") + 1e-30
    low = max(band_hz[0] - 1, 1.0)
    high = band_hz[1] + 1
    sides = [(0.8 * low, low), (high, 1.2 * high)]
    levels = [np.log(smooth[(frequencies >= a) & (frequencies <= b)].mean()) for a, b in sides]
    band = (frequencies > low) & (frequencies < high)
    line = np.interp(np.log(frequencies[band]), np.log([0.9 * low, 1.1 * high]), levels)
    gain = np.ones(len(power))
    gain[band] = np.sqrt(np.exp(line) / smooth[band])
    return gain
