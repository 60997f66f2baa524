import functools
from importlib import metadata

import numpy as np
import pytest
from scipy import linalg, signal

from onphase._core import plugins
from onphase.devices import UsageError
from onphase.phase import Estimate, Estimator, Forecast, FrontEnd, Targeting, TrainingData
from onphase.phase._estimators.ar import ArOptions, Autoregressive
from onphase.phase._estimators.echt import Echt, EchtOptions
from onphase.phase._estimators.state_space import Oscillators
from phase.planted import (
    CHANNELS,
    ESTIMATORS,
    calibrate,
    errors_deg,
    estimates,
    misses_deg,
    person,
    triggers,
)

SFREQ = 1000
EEG, PHASE = person(50, SFREQ, uv=14)
REST, LIVE, LIVE_PHASE = EEG[:20_000], EEG[20_000:], PHASE[20_000:]


@functools.cache
def calibration(name):
    return calibrate(REST, SFREQ, estimator=name)


def tracker(name):
    return calibration(name).tracker(Targeting(estimator=name), CHANNELS, SFREQ)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_triggers_land_on_the_planted_phase(name):
    errors = errors_deg(triggers(tracker(name), LIVE, SFREQ, block=2), LIVE_PHASE, SFREQ)
    assert len(errors) >= 12
    assert np.abs(errors).mean() < 20
    assert abs(errors.mean()) < 12


@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_future_changes_no_earlier_trigger(name):
    changed = LIVE[:10_000].copy()
    changed[6000:] *= -1
    before, after = (triggers(tracker(name), x, SFREQ, block=2) for x in (LIVE[:10_000], changed))
    early = [(time, aim) for time, aim in before if time - aim.delay_s < 6]
    assert early
    assert after[: len(early)] == early
    assert after != before


@pytest.mark.parametrize("name", ESTIMATORS)
def test_how_the_stream_is_cut_does_not_matter(name):
    def answers(cuts):
        fed, found = tracker(name), []
        for part in np.split(LIVE[:9003], 3):
            for block in np.split(part, cuts):
                fed.push(block)
            found.append(fed.estimate(0.01))
        return found

    whole = answers([])
    assert all(isinstance(each, Estimate) for each in whole)
    assert answers(np.arange(1, 3001)) == whole
    assert answers(np.sort(np.random.default_rng(0).integers(0, 3001, 40))) == whole


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_electrode_offset_changes_nothing(name):
    plain, offset = tracker(name), tracker(name)
    plain.push(LIVE[:3000])
    offset.push(LIVE[:3000] + np.float32([1e5, -1e5, 7e4, 1e5, 0, -3e4]))
    assert offset.estimate().phase_rad == pytest.approx(plain.estimate().phase_rad, abs=0.01)


def test_learned_draws_on_channels_that_see_the_rhythm_better():
    eeg, phase = person(70, uv=3, gains=(1, 1, 1, 6, 6, 0))
    errors = {}
    for all_channels in (True, False):
        settings = {"options": {"all_channels": all_channels}}
        made = calibrate(eeg[:10_000], **settings).tracker(Targeting(**settings), CHANNELS, 250)
        errors[all_channels] = np.abs(misses_deg(estimates(made, eeg[10_000:], 23), phase[10_000:]))
    assert errors[True].mean() < 0.9 * errors[False].mean()


def bare_data(sfreq):
    nothing = np.empty(0)
    return TrainingData(nothing, nothing, nothing, nothing, nothing, sfreq, (6.0, 13.0), 10.0)


# meegkit rounds the frequencies of its filter up to whole hertz, and is half a bin off for an odd
# size. Neither matters at these sizes.
@pytest.mark.parametrize(("sfreq", "size", "order"), [(500, 250, 2), (512, 128, 1), (160, 80, 2)])
def test_echt_agrees_with_meegkit(sfreq, size, order):
    from meegkit.phase import ECHT

    window = person(2, sfreq)[0][:size, 0].astype(float)
    options = EchtOptions(tune=False, correct_bias=False, window_s=size / sfreq, filter_order=order)
    ours = Echt(bare_data(sfreq), options).forecast(window, None, [0.0])[0].analytic
    theirs = ECHT(6, 13, sfreq, filt_order=order).fit_transform(window)
    assert ours == pytest.approx(complex(np.ravel(theirs)[-1]), rel=1e-6)


def test_ar_agrees_with_the_published_steps_done_with_scipy():
    window = LIVE[:500, 0].astype(float)
    taps = signal.firwin(129, (6, 13), pass_zero=False, fs=SFREQ)
    series = list(signal.filtfilt(taps, 1, window - window.mean())[64:-64])
    lags = signal.correlate(series, series)[len(series) - 1 :]
    coefficients = linalg.solve_toeplitz(lags[:30], lags[1:31])
    for _ in range(127):
        series.append(coefficients @ series[:-31:-1])
    ours = Autoregressive(bare_data(SFREQ), ArOptions(tune=False)).forecast(window, None, [0.0])
    assert ours[0].analytic == pytest.approx(signal.hilbert(series[-128:])[64], rel=1e-4)


def test_the_state_space_weights_are_a_kalman_filter():
    model = Oscillators(np.array([0.13, 0.01]), np.array([0.98, 0.97]), np.array([1.0, 2.0]), 3.0)
    step = np.zeros((4, 4))
    for k, pole in enumerate(model.dampings * np.exp(1j * model.angles)):
        step[2 * k : 2 * k + 2, 2 * k : 2 * k + 2] = [
            [pole.real, -pole.imag],
            [pole.imag, pole.real],
        ]
    seen, state, spread = np.array([1.0, 0, 1, 0]), np.zeros(4), np.eye(4)
    for value in LIVE[:2000, 0]:
        state, spread = step @ state, step @ spread @ step.T + np.diag([1.0, 1, 2, 2])
        gain = spread @ seen / (seen @ spread @ seen + 3)
        state, spread = (
            state + gain * (value - seen @ state),
            spread - np.outer(gain, seen @ spread),
        )
    assert model.kalman_weights(1000) @ LIVE[1000:2000, 0] == pytest.approx(complex(*state[:2]))


def test_options_that_are_given_are_not_tuned():
    made = calibrate(REST, SFREQ, estimator="echt", options={"window_s": 0.123})
    assert made._model.estimator.window == 62


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("ar", {"edge": 0.1}, "Did you mean 'edge_s'"),
        ("ar", {"tune": False, "edge_s": 0.3}, "too short"),
        ("lerned", {}, "Did you mean 'learned'"),
    ],
)
def test_bad_estimator_settings_are_named(name, options, message):
    with pytest.raises(UsageError, match=message):
        calibrate(REST, SFREQ, estimator=name, options=options)


class Demodulator(Estimator):
    front_end = FrontEnd(rate_hz=250, lowpass_hz=40)

    def __init__(self, data, options):
        self.window, self.hz = round(2 * data.sfreq / data.peak_hz), data.peak_hz
        self.wave = np.exp(2j * np.pi * self.hz * np.arange(self.window)[::-1] / data.sfreq)

    def forecast(self, target, channels, horizons_s):
        now = 2 * np.mean((target - target.mean()) * self.wave)
        turned = now * np.exp(2j * np.pi * self.hz * np.array(horizons_s))
        return [Forecast(each, self.hz, abs(now)) for each in turned]


def test_a_third_party_estimator_gets_its_front_end_made_up_for(monkeypatch):
    point = metadata.EntryPoint("mine", "phase.test_estimators:Demodulator", "onphase.estimators")
    monkeypatch.setitem(plugins._entry_points("estimator"), "mine", point)
    errors = errors_deg(triggers(tracker("mine"), LIVE, SFREQ, block=2), LIVE_PHASE, SFREQ)
    # Its low-pass is 8 ms, or 30°, late.
    assert len(errors) >= 12
    assert abs(errors.mean()) < 12


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize(("sfreq", "channels"), [(128, ["Fp1"]), (500, CHANNELS)])
def test_a_signal_generator_without_any_noise(name, sfreq, channels):
    phase = 2 * np.pi * 10 * np.arange(22 * sfreq) / sfreq
    eeg = np.outer(20 * np.cos(phase), np.ones(len(channels))).astype(np.float32)
    settings = {"estimator": name, "weights": {"Fp1": 1}, "signal_generator": True}
    made = calibrate(eeg[: 12 * sfreq], sfreq, channels, **settings)
    found = triggers(made.tracker(Targeting(**settings), channels, sfreq), eeg[12 * sfreq :], sfreq)
    assert made.iaf_hz == pytest.approx(10, abs=0.05)
    assert len(found) >= 4
    assert np.abs(errors_deg(found, phase, sfreq)).max() < 15
