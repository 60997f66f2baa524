"""Other authors' own code as estimators, for `onphase bench --estimator benchmarks/peers.py:CLASS`.

It needs `pip install eegphasepy meegkit`. Each peer gives the phase at the newest sample, which is
carried forward at the person's frequency. Each is gated on amplitude, as `ar` and `echt` are.
"""

import contextlib
import io
import itertools
import random
from unittest import mock

import numpy as np
from scipy import signal

from onphase.devices import Settings
from onphase.phase import Estimator, Forecast


class Peer(Estimator):
    def forecast(self, target, channels, horizons_s):
        now = self.analytic(target - target.mean())
        turned = now * np.exp(2j * np.pi * self.hz * np.array(horizons_s))
        return [Forecast(each, self.hz, abs(now) + 1e-9) for each in turned]


class MeegkitEcht(Peer):
    """meegkit's ECHT. It has no tuning, so its window, band and order are chosen here."""

    def __init__(self, data, options):
        from meegkit.phase import ECHT

        self.hz = data.peak_hz
        ends = data.instants(0.25)

        def score(choice):
            window_s, width, order = choice
            self.window = round(window_s * data.sfreq)
            edges_hz = self.hz * (1 - width / 2), self.hz * (1 + width / 2)
            self.echt = ECHT(*edges_hz, data.sfreq, n_fft=self.window, filt_order=order)
            found = [self.analytic(data.target[end + 1 - self.window : end + 1]) for end in ends]
            return np.vdot(found, data.reference[ends]).real / np.linalg.norm(found)

        score(max(itertools.product((0.3, 0.5, 1), (0.3, 0.5, 0.8, 1.2), (1, 2)), key=score))

    def analytic(self, window):
        return complex(self.echt.transform(window)[-1, 0])


def _filters(data):
    """The real-time filter of Zrenner et al. 2018, 128 ms long, and the reference's band."""
    near_hz = (data.peak_hz - 2, data.peak_hz + 2)
    return (
        signal.firwin(round(0.128 * data.sfreq) | 1, near_hz, pass_zero=False, fs=data.sfreq),
        signal.firwin(round(data.sfreq) | 1, data.band_hz, pass_zero=False, fs=data.sfreq),
        round(data.sfreq),
    )


def _amplitude(model, window):
    """Of the newest 0.2 s behind its own filter, without the edge."""
    rate = model.sampling_rate
    filtered = signal.filtfilt(model.real_time_filter, 1, window)
    return np.sqrt(2) * filtered[-round(0.24 * rate) : -round(0.04 * rate)].std()


class PhastimateOptions(Settings):
    tune_s: float = 20.0
    """How much of the calibration its genetic optimiser is given. With 0, it is not run."""
    ar_order: int = 30
    window_s: float = 0.5


class Phastimate(Peer):
    """EEGPhasePy's PHASTIMATE. It answers only yes or no, so its phase is read in passing."""

    Options = PhastimateOptions

    def __init__(self, data, options):
        from EEGPhasePy.estimators import PHASTIMATE

        self.hz, self.window = data.peak_hz, round(options.window_s * data.sfreq)
        window_ms = round(1000 * options.window_s)
        self.model = PHASTIMATE(*_filters(data), window_len=window_ms, ar_order=options.ar_order)
        if options.tune_s:
            random.seed(0)
            np.random.seed(0)  # noqa: NPY002  (its optimiser draws from the global generator)
            rest = signal.detrend(data.target[-round(options.tune_s * data.sfreq) :])
            with contextlib.redirect_stdout(io.StringIO()):
                self.model.optimize_parameters(rest, method="genetic")

    def analytic(self, window):
        hilbert, seen = signal.hilbert, []
        with mock.patch.object(signal, "hilbert", lambda x: seen.append(hilbert(x)) or seen[-1]):
            self.model.predict(window, 0)
        rate = self.model.sampling_rate
        # Its "now" is the sample after the newest.
        now = seen[0][-int(self.model.window_edge / 1000 * rate)]
        # At high orders its forecast often blows up, which must not pass for a large wave.
        phase = np.angle(np.nan_to_num(now)) - 2 * np.pi * self.hz / rate
        return _amplitude(self.model, window) * np.exp(1j * phase)


class Etp(Peer):
    """EEGPhasePy's ETP with its own fit. That needs 180 s, so a shorter calibration is repeated."""

    def __init__(self, data, options):
        from EEGPhasePy.estimators import ETP

        self.window, self.rate = round(0.5 * data.sfreq), round(data.sfreq)
        self.model = ETP(*_filters(data))
        rest = np.resize(signal.detrend(data.target), 182 * self.rate)
        self.model.fit(rest, min_ipi=round(self.rate / (data.band_hz[1] + 1)))
        self.hz = self.rate / self.model.period

    def analytic(self, window):
        # It counts from the sample after the newest.
        to_peak_s = (self.model.predict(window, 0) + 1) / self.rate
        return _amplitude(self.model, window) * np.exp(-2j * np.pi * self.hz * to_peak_s)
