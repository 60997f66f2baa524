"""What must not pass for a rhythm."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from onphase.devices import NoRhythmError
from onphase.phase import Calibrator, Targeting, find_rhythm

TOOLS = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/rhythm_check.py"))
FILTERS = dict(TOOLS["filters"]())
RATE = TOOLS["SFREQ"]


@pytest.mark.parametrize("band", TOOLS["BANDS"])
def test_noise_behind_a_filter_is_no_rhythm(band):
    names = ["low-pass 40 Hz, order 8", "low-pass 45 Hz, order 4", "1 to 30 Hz, order 4 twice"]
    seen = [FILTERS[name](TOOLS["noises"](20, 60, seed)) for seed, name in enumerate(names)]
    band_hz = Targeting(band_hz=band).band_hz
    assert sum(find_rhythm(each, RATE, band_hz).present for each in np.concatenate(seen)) <= 3


def test_a_beta_rhythm_behind_a_low_pass_is_found():
    noise, source = TOOLS["noises"](5, 60)[2], np.random.default_rng(1).standard_normal(60 * RATE)
    beta = TOOLS["butterworth"](2, [19, 23], "band")(source)
    seen = FILTERS["low-pass 40 Hz, order 4"](noise + 0.5 * noise.std() * beta / beta.std())
    found = find_rhythm(seen, RATE, (14, 30))
    assert found.present
    assert found.frequency_hz == pytest.approx(21, abs=2)


def calibrate(signal, horizon_s=0.01, **targeting):
    calibrator = Calibrator(Targeting(channels="Fz", **targeting), ["Fz"], RATE)
    calibrator.push((10 * signal / signal.std())[:, None].astype("f4"))
    return calibrator.finish(horizon_s=horizon_s)


def test_a_tone_is_refused_unless_it_is_declared_as_a_generator():
    noise = TOOLS["noises"](3, 60)[1]
    signal = noise + noise.std() * np.sin(2 * np.pi * 6.2 * np.arange(len(noise)) / RATE)
    with pytest.raises(NoRhythmError, match="pure tone"):
        calibrate(signal, band_hz="theta")
    assert calibrate(signal, band_hz="theta", signal_generator=True).iaf_hz == pytest.approx(
        6.2, 0.02
    )


def test_a_rhythm_that_would_be_hit_hardly_better_than_by_chance_is_refused():
    noise, source = TOOLS["noises"](3, 60)[1], np.random.default_rng(1).standard_normal(60 * RATE)
    beta = TOOLS["butterworth"](2, [18, 26], "band")(source)
    signal = noise + noise.std() * beta / beta.std()
    assert calibrate(signal, band_hz="beta").describe()["expected_error_deg"] < 40
    with pytest.raises(NoRhythmError, match="chance is 90°"):
        calibrate(signal, horizon_s=0.2, band_hz="beta")


@pytest.mark.derived_data("eeg/mumtaz")
def test_a_devices_tone_in_real_eeg_is_no_theta(data_dir):
    assert not TOOLS["is_accepted"](data_dir / "eeg/mumtaz/open-04.edf", "theta")
