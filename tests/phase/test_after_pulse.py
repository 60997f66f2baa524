"""The forecast from the EEG since a pulse, against a planted rhythm."""

import numpy as np
import pytest

from onphase.phase import Calibrator, Hold, Targeting, wrap

SFREQ = 1000
BLANK_S = 0.06


def eeg(seconds, seed):
    """A wandering 10 Hz rhythm under noise, hum and an offset, and its true phase."""
    random = np.random.default_rng(seed)
    times_s = np.arange(round(seconds * SFREQ)) / SFREQ
    phase = 2 * np.pi * 10 * times_s + np.cumsum(random.normal(0, 0.03, len(times_s)))
    signal = 10 * np.cos(phase) + random.normal(0, 3, len(times_s))
    return (signal + 100 * np.sin(2 * np.pi * 50 * times_s) + 9000)[:, None], phase


@pytest.fixture(scope="module")
def forecaster():
    calibrator = Calibrator(Targeting(channels=["Oz"], reference="none"), ["Oz"], SFREQ)
    calibrator.push(eeg(30, 0)[0])
    return calibrator.finish(horizon_s=0.005, require_rhythm=False).after_pulse(
        BLANK_S, range_uv=20_000
    )


def after(forecaster, samples, horizon_s=0.005):
    forecaster.restart()
    forecaster.push(samples)
    return forecaster.estimate(horizon_s)


@pytest.mark.parametrize(("fresh_s", "horizon_s"), [(0.2, 0.005), (0.4, 0.02), (0.9, 0.005)])
def test_it_sees_through_a_decay_hum_and_an_offset(forecaster, fresh_s, horizon_s):
    count = round(fresh_s * SFREQ)
    decay = 200 * np.exp(-(BLANK_S + np.arange(count) / SFREQ) / 0.1)[:, None]
    errors = []
    for seed in range(1, 40):
        samples, phase = eeg(1, seed)
        estimate = after(forecaster, samples[:count] + decay, horizon_s)
        errors.append(wrap(estimate.phase_rad - phase[count - 1 + round(horizon_s * SFREQ)]))
    assert np.degrees(np.abs(errors).mean()) < 20
    assert abs(np.degrees(np.mean(errors))) < 8


def test_it_gives_no_forecast_from_too_little_a_blink_a_clip_or_a_flat_line(forecaster):
    samples = eeg(0.6, 1)[0]
    blink = 150 * np.exp(-0.5 * (np.arange(-600, 0) / 50) ** 2)[:, None]
    assert after(forecaster, samples[:30]) is Hold.WARMING_UP
    assert after(forecaster, samples + blink) is Hold.BLINK
    assert after(forecaster, samples + 20_000) is Hold.SATURATION
    assert after(forecaster, 0 * samples) is Hold.WEAK_RHYTHM
    assert after(forecaster, 9000 + 6 * (samples - 9000)) in (Hold.BAD_CHANNEL, Hold.BLINK)
