"""The fitted spatial filter, and what a refusal says."""

import numpy as np
import pytest

from onphase.devices import InputError, NoRhythmError
from onphase.phase import Calibration, Targeting, reference_analytic
from phase.planted import CHANNELS, calibrate, errors_deg, noise, person, triggers

GAINS = np.array([1.0, 1.0, 1.0, 0.0, 0.0, 0.3])


def day(seed, seconds=60, uv=4.0, elsewhere_uv=0.0, shared=3.0):
    """A frontal rhythm under noise that all channels share, and perhaps an occipital one."""
    eeg, phase = person(seconds, uv=uv, seed=seed, gains=GAINS)
    eeg = eeg + shared * noise(seconds, 250, 1, seed=seed + 100)
    other = person(seconds, uv=elsewhere_uv, seed=seed + 200, gains=(0.05, 0.05, 0.05, 1, 0, 0.3))
    return (eeg + other[0] * bool(elsewhere_uv)).astype("f4"), phase


def phase_of(calibration, eeg):
    weights = np.array([calibration.weights.get(name, 0.0) for name in CHANNELS])
    return np.angle(reference_analytic(eeg @ weights, 250))


def test_it_admits_a_rhythm_that_shared_noise_hid_and_hits_its_true_phase():
    eeg, phase = day(0, 120, uv=4, shared=9)
    with pytest.raises(NoRhythmError):
        calibrate(eeg[:15_000])
    made = calibrate(eeg[:15_000], fit_weights=True)
    found = triggers(made.tracker(Targeting(fit_weights=True), CHANNELS, 250), eeg[15_000:])
    assert made.iaf_hz == pytest.approx(10.4, abs=0.4)
    assert np.abs(errors_deg(found, phase[15_000:])).mean() < 30


def test_it_keeps_the_region_the_sign_and_the_phase_from_day_to_day():
    eeg, phase = day(9, uv=6, elsewhere_uv=30)
    for seed in range(3):
        made = calibrate(day(seed, uv=6, elsewhere_uv=30)[0], fit_weights=True)
        described = made.describe()["spatial_filter"]
        agreement = np.exp(1j * (phase_of(made, eeg) - phase)).mean()
        assert described["used"]
        assert abs(agreement) > 0.5
        assert abs(np.angle(agreement, deg=True)) < 10


@pytest.mark.parametrize("seed", range(6))
def test_it_makes_no_rhythm_out_of_noise_nor_out_of_one_elsewhere(seed):
    names = (*CHANNELS, *(f"E{number}" for number in range(26)))
    eeg = noise(30, 250, 32, seed=seed)
    eeg[:, 3:5] += person(30, uv=20, seed=seed, gains=(1, 1))[0] * (seed > 1)
    with pytest.raises(NoRhythmError):
        calibrate(eeg.astype("f4"), channels=names, fit_weights=True)


def test_it_does_not_take_interference_for_a_rhythm():
    tone = np.sin(2 * np.pi * 10.5 * np.arange(15_000) / 250)[:, None] * GAINS
    background = day(0, uv=0.01, shared=9)[0]
    with pytest.raises(NoRhythmError):
        calibrate((background + 4 * tone).astype("f4"), fit_weights=True)
    with pytest.raises(NoRhythmError, match="pure tone"):
        calibrate((background + 30 * tone).astype("f4"))


def test_it_is_saved_and_must_be_asked_for_again(tmp_path):
    made = calibrate(day(0, uv=6)[0], fit_weights=True)
    made.person = "P01"
    made.save(tmp_path / "calibration.npz")
    loaded = Calibration.load(tmp_path)
    assert (loaded.weights, loaded.person) == (made.weights, "P01")
    assert set(loaded.weights) == set(CHANNELS)
    with pytest.raises(InputError, match="fit_weights"):
        loaded.tracker(Targeting(), CHANNELS, 250)


def test_too_few_channels_are_refused():
    with pytest.raises(InputError, match="needs 4 sound channels"):
        calibrate(day(0)[0][:, :3], channels=CHANNELS[:3], fit_weights=True)


def test_a_refusal_says_where_there_is_a_rhythm_and_what_to_try():
    with pytest.raises(NoRhythmError, match=r"There is one at O[12] \(.* 10\.\d Hz") as refusal:
        calibrate(person(40, gains=(0, 0, 0, 2, 2, 0))[0])
    assert "--channels 'O" in str(refusal.value)
    assert "fit_weights" in str(refusal.value)
    with pytest.raises(NoRhythmError, match="No other channel has one"):
        calibrate(noise(25, 250, 6))


def test_a_slow_band_is_for_the_slow_wave_rule():
    with pytest.raises(InputError, match="slow-wave"):
        calibrate(day(0)[0], band_hz="slow")
