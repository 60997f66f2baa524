"""Dry triggers correct the expected error as a run goes."""

import numpy as np
import pytest

from onphase.phase import Aim, Targeting, reference_analytic
from onphase.phase._signal.reference import reference_kernel
from phase.planted import CHANNELS, calibrate, errors_deg, noise, person, triggers

REST = person(40)[0]
# The rhythm has become slower than the one that the estimator was fitted to.
LIVE = person(120, hz=7.5, seed=1)[0]
TRUTH = np.unwrap(np.angle(reference_analytic(LIVE[:, :3].mean(axis=1), 250)))


@pytest.fixture(scope="module")
def calibration():
    return calibrate(REST)


def test_the_expected_error_follows_the_real_one(calibration):
    tracker = calibration.tracker(Targeting(), CHANNELS, 250)
    found = triggers(tracker, LIVE, block=2)[:-1]
    real_deg = np.abs(errors_deg(found, TRUTH)).mean()
    expected_deg = [aim.expected_error_deg for _, aim in found]
    first_deg, last_deg = np.mean(expected_deg[:8]), np.mean(expected_deg[-8:])
    assert abs(real_deg - last_deg) < 0.5 * (real_deg - first_deg)


def fire(tracker, eeg, is_real):
    for sample in np.split(eeg, len(eeg) // 4):
        tracker.push(sample)
        if isinstance(aim := tracker.aim(0.0, 0.005, 0.025), Aim):
            tracker.count_trigger()
            if is_real:
                tracker.interrupt()
            yield aim


def test_a_real_pulse_corrects_nothing(calibration):
    tracker = calibration.tracker(Targeting(), CHANNELS, 250)
    before = tracker.delay_cost_deg(0.01)
    assert len(list(fire(tracker, LIVE[:8000], is_real=True))) > 8
    assert tracker.delay_cost_deg(0.01) == before > 0


def test_the_limit_holds_for_the_corrected_error(calibration):
    targeting = Targeting(max_error_deg=15, min_rate_per_min=None)
    tracker = calibration.tracker(targeting, CHANNELS, 250)
    before = tracker.delay_cost_deg(0.01)
    aims = list(fire(tracker, LIVE[:10_000], is_real=False))
    assert tracker.delay_cost_deg(0.01) > 1.2 * before
    assert max(aim.expected_error_deg for aim in aims) <= 15 + 1e-9


@pytest.mark.parametrize("band_hz", [(6, 13), (4, 8), (14, 30)])
def test_the_kernel_gives_the_reference_whatever_the_drift(band_hz):
    signal = noise(20, 250, 1)[:, 0]
    drifting = signal + 5e4 + np.linspace(0, 1e4, len(signal))
    ours = np.convolve(drifting, reference_kernel(250, band_hz)[::-1], "same")
    misses = np.angle(ours / reference_analytic(signal, 250, band_hz), deg=True)
    assert np.median(np.abs(misses[250:-250])) < 0.5
