"""Fitting the person to spectra and envelopes. Phase accuracy plays no part in the fit.

A formula for the spectra is quick to fit but only approximate, since the oscillators are
nonlinear. So each round simulates the person so far, and the next fit allows for how far the
formula was from that simulation.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy import ndimage, optimize, special

from onphase._core.arrays import Floats
from onphase._core.settings import Table
from onphase.devices import find_channel
from onphase_sim._body.head import Head
from onphase_sim._body.oscillators import SHARED_NOISE, rhythm_patterns
from onphase_sim._body.person import Background, Person
from onphase_sim._body.resting import background_density, beta_patterns
from onphase_sim._offline import synthesize
from onphase_sim._twin.measures import SLOPE_BANDS_HZ, envelope_cv, resting_measures, spectrum
from onphase_sim._twin.observed import RATE, Observed, without_drift

ROUNDS = 5
_TRIAL_S = 600
_BAND_HZ = (2.0, 36.0)
_SPREADS_DEG = (0.0, 5.0, 10.0, 15.0, 20.0, 25.0, 30.0, 40.0)
_RHYTHMS = ("frontal", "occipital", "mu")
_SIDE_VIEW_WEIGHT = 0.4
_ANCHOR_WEIGHT = 6.0
_PRIOR_WEIGHT = 0.1
# For the frontal and mu rhythms, for the occipital one, and for the background.
_WAXING_PER_CV = np.array([3.0, 2.5, 1.8])
_MOST_WAXING = np.array([2.5, 2.5, 0.8])
# Each parameter's lowest value, its highest, and the SD of its prior.
# Amplitudes are relative to the background's, so that the fit does not depend on the units.
_PARAMETERS = {
    "log_level": (-12.0, 12.0, np.inf),
    "exponent": (0.0, 3.5, np.inf),
    "knee_hz": (0.3, 12.0, 3.0),
    "beta_size": (0.0, 60.0, 10.0),
    "beta_hz": (15.0, 30.0, 3.0),
    **{f"{rhythm}_size": (0.0, 100.0, 8.0) for rhythm in _RHYTHMS},
    **{f"{rhythm}_hz": (7.5, 13.0, 1.0) for rhythm in _RHYTHMS},
    **{f"{rhythm}_damping": (1.0, 20.0, 3.0) for rhythm in _RHYTHMS},
}


def fit_spread_deg(observed: Observed, head: Head) -> float:
    """The background's spread that best explains the correlations between channels."""
    spectra = np.fft.rfft(observed.samples, axis=0)
    frequencies = np.fft.rfftfreq(len(observed.samples), 1 / RATE)
    slow = spectra[(frequencies >= 2) & (frequencies <= 6)]
    seen = _correlations((slow.conj().T @ slow).real)

    def misfit(spread_deg: float) -> float:
        mixing = head.diffuse(spread_deg).astype(np.float64)
        return float(np.square(_correlations(mixing.T @ mixing) - seen).sum())

    return min(_SPREADS_DEG, key=misfit)


def _correlations(covariance: Floats) -> Floats:
    sizes = np.sqrt(np.maximum(np.diag(covariance), 1e-12))
    return np.asarray(covariance / np.outer(sizes, sizes))


def _views(channels: Sequence[str], target: Mapping[str, float]) -> Floats:
    """Spatial filters (channels, views): the target signal, then the back and the centre."""

    def mean_of(*names: str) -> Floats:
        weights = np.zeros(len(channels))
        weights[[at for name in names if (at := find_channel(name, channels)) is not None]] = 1
        return np.asarray(weights / max(1.0, weights.sum()))

    views = [np.array([target.get(name, 0.0) for name in channels]), mean_of("O1", "O2")]
    if mean_of("C3").any():
        views.append(mean_of("C3") - mean_of("F3", "P3", "Cz", "T7"))
    return np.column_stack([view for view in views if view.any()])


class PersonFit:
    """The search for one recording's person."""

    def __init__(
        self, observed: Observed, target: Mapping[str, float], reference: Sequence[str]
    ) -> None:
        self._amplifier = {
            "channels": observed.channels,
            "reference": reference,
            "sfreq": RATE,
            "noise_uv": 0.0,
            "resolution_uv": 0.0,
        }
        head = Head(observed.channels, reference)
        self._spread_deg = fit_spread_deg(observed, head)
        self._views = _views(observed.channels, target)
        signals = observed.samples @ self._views
        self._frequencies, self._seen = self._log_spectra(signals)
        self._background_gains = np.square(head.diffuse(self._spread_deg) @ self._views).sum(axis=0)
        self._beta_gains = np.square(beta_patterns(head) @ self._views).sum(axis=0)
        left, right = (rhythm_patterns(head) @ self._views).transpose(1, 0, 2)
        self._rhythm_gains = left**2 + right**2 + 2 * SHARED_NOISE * left * right
        start = Person()
        self._waxing = np.array(
            [start.frontal.waxing, start.occipital.waxing, start.background.waxing]
        )
        line = resting_measures(signals[:, 0], RATE)
        peaks_hz = [resting_measures(each, RATE).peak_hz for each in signals.T]
        peaks_hz += peaks_hz[-1:] * (len(_RHYTHMS) - len(peaks_hz))
        self._peaks_hz = peaks_hz
        self._seen_cv = self._envelope_cvs(signals)
        self._lowest, self._highest, self._prior_sd = np.array(list(_PARAMETERS.values())).T
        level = np.log(line.level_uv2_per_hz / self._background_gains[0])
        first = [level, line.exponent, 1.0, 5.0, 20.0, 3.0, 6.0, 3.0, *peaks_hz, 5.0, 5.0, 5.0]
        self._first = np.clip(first, self._lowest + 1e-6, self._highest - 1e-6)

    def run(self, progress: Callable[[float, float], None]) -> Table:
        """The `[simulation.person]` table of the best fit."""
        values = self._fit(self._first, np.zeros_like(self._seen))
        correction = np.zeros_like(self._seen)
        for done in range(ROUNDS):
            progress(done, ROUNDS)
            signals = self._simulate(self._person(values), seed=done)
            apart = self._log_spectra(signals)[1] - self._formula(values)
            # Later rounds are averaged in, as each simulation has a scatter of its own.
            share = 1.0 if done < 3 else 0.5
            correction += share * (ndimage.gaussian_filter1d(apart, 1, axis=0) - correction)
            wanting = self._seen_cv - self._envelope_cvs(signals)
            self._waxing = np.clip(self._waxing + share * _WAXING_PER_CV * wanting, 0, _MOST_WAXING)
            values = self._fit(values, correction)
        return self._person(values)

    def _fit(self, start: Floats, correction: Floats) -> Floats:
        frequencies = self._frequencies
        weights = np.where((frequencies >= 6) & (frequencies <= 14), 1.0, 0.5)[:, None]
        lines = np.linalg.qr(weights * np.vander(np.log(frequencies), 2))[0]

        # The stretches that set the target signal's 1/f line and its peak's height count extra.
        peak_hz = self._peaks_hz[0]
        stretches = [*SLOPE_BANDS_HZ, (peak_hz - 0.75, peak_hz + 0.75)]
        anchors = np.array([(frequencies >= a) & (frequencies <= b) for a, b in stretches], float)
        anchors *= _ANCHOR_WEIGHT / anchors.sum(axis=1, keepdims=True)

        def residuals(values: Floats) -> Floats:
            apart = self._formula(values) + correction - self._seen
            anchored = anchors @ apart[:, 0]
            apart *= weights
            # The person has one background, which the target signal fixes. Elsewhere, only
            # what stands above the 1/f line counts.
            apart[:, 1:] = _SIDE_VIEW_WEIGHT * (apart[:, 1:] - lines @ (lines.T @ apart[:, 1:]))
            from_prior = _PRIOR_WEIGHT * (values - self._first) / self._prior_sd
            return np.concatenate([apart.ravel(), anchored, from_prior])

        bounds = (self._lowest, self._highest)
        return np.asarray(optimize.least_squares(residuals, start, bounds=bounds, ftol=1e-5).x)

    def _formula(self, values: Floats) -> Floats:
        """Roughly the log spectra (frequencies, views) of the person with these parameters."""
        named = dict(zip(_PARAMETERS, values, strict=True))
        at = self._frequencies
        unit = Background(level_uv2_per_hz=1, exponent=named["exponent"], knee_hz=named["knee_hz"])
        power = np.outer(background_density(unit, at), self._background_gains)
        beta = special.voigt_profile(at - named["beta_hz"], 3.3, 0)
        power += np.outer(0.065 * named["beta_size"] ** 2 * beta, self._beta_gains)
        for rhythm, gains in zip(_RHYTHMS, self._rhythm_gains, strict=True):
            half_width = named[f"{rhythm}_damping"] / (2 * np.pi) * 0.7
            peak = special.voigt_profile(at - named[f"{rhythm}_hz"], 0.3, half_width)
            power += np.outer(named[f"{rhythm}_size"] ** 2 * peak, gains)
        return np.asarray(named["log_level"] + np.log(power))

    def _person(self, values: Floats) -> Table:
        named = dict(zip(_PARAMETERS, values.tolist(), strict=True))
        level = float(np.exp(named["log_level"]))
        alpha_hz = named["occipital_hz"]
        person: Table = {
            rhythm: {
                "amplitude_uv": named[f"{rhythm}_size"] * level**0.5,
                "offset_hz": named[f"{rhythm}_hz"] - alpha_hz,
                "damping_per_s": named[f"{rhythm}_damping"],
                "waxing": float(self._waxing[int(rhythm == "occipital")]),
            }
            for rhythm in _RHYTHMS
        }
        return person | {
            "alpha_hz": alpha_hz,
            "background": {
                "level_uv2_per_hz": level,
                "exponent": named["exponent"],
                "knee_hz": named["knee_hz"],
                "spread_deg": self._spread_deg,
                "waxing": float(self._waxing[2]),
            },
            "beta": {
                "amplitude_uv": named["beta_size"] * level**0.5,
                "frequency_hz": named["beta_hz"],
            },
            "blinks_per_min": 0.0,
            "muscle_per_min": 0.0,
        }

    def _simulate(self, person: Table, seed: int) -> Floats:
        quiet = {"person": person, "electrodes": {"mains_uv": 0, "drift_uv": 0, "offset_uv": 0}}
        # Not the seeds that runs are likely to use, or a twin would be tuned to their noise.
        made = synthesize(_TRIAL_S, simulation=quiet, amplifier=self._amplifier, seed=2**31 + seed)
        return without_drift(made.samples @ self._views)

    @staticmethod
    def _log_spectra(signals: Floats) -> tuple[Floats, Floats]:
        frequencies, power = spectrum(signals, RATE)
        kept = (frequencies >= _BAND_HZ[0]) & (frequencies <= _BAND_HZ[1])
        return frequencies[kept], np.log(power[kept])

    def _envelope_cvs(self, signals: Floats) -> Floats:
        """Those of the rhythm in the target signal and at the back, and of the background."""
        target = signals[:, 0]
        back = signals[:, min(1, signals.shape[1] - 1)]
        flanks = [envelope_cv(target, RATE, self._peaks_hz[0] + apart) for apart in (-4, 4)]
        front_hz, back_hz = self._peaks_hz[:2]
        return np.array(
            [envelope_cv(target, RATE, front_hz), envelope_cv(back, RATE, back_hz), np.mean(flanks)]
        )
