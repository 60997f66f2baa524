import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from data.fetch import listed_files
from onphase.devices import InputError, NoRhythmError
from onphase.phase import Calibration, Calibrator, Estimate, Targeting, find_rhythm
from onphase.recording import open_recording
from phase.planted import CHANNELS, calibrate, errors_deg, noise, person, triggers

EEG, PHASE = person(40)
REST, LIVE = EEG[:6250], EEG[6250:]


@pytest.fixture(scope="module")
def calibration():
    return calibrate(REST)


@pytest.mark.parametrize("hz", [6.6, 9.1, 12.4])
def test_the_peak_is_found(hz):
    rhythm = find_rhythm(person(60, hz=hz)[0][:, 0], 250)
    assert rhythm.present
    assert rhythm.frequency_hz == pytest.approx(hz, abs=0.25)


def test_the_height_is_that_of_a_planted_sine():
    # 8 µV² in a Hann window's 0.75 Hz, on 0.5 µV²/Hz.
    sine = 4 * np.sin(2 * np.pi * 10 * np.arange(30_000) / 250)
    rhythm = find_rhythm(noise(120, 250, 1)[:, 0] + sine, 250)
    assert rhythm.height_db == pytest.approx(10 * np.log10(1 + 8 / 0.75 / 0.5), abs=0.7)


@pytest.mark.parametrize("exponent", [0, 1, 2])
def test_noise_has_no_rhythm(exponent):
    assert not any(find_rhythm(x, 100).present for x in noise(25, 100, 100, exponent).T)
    with pytest.raises(NoRhythmError, match="no alpha peak"):
        calibrate(noise(25, 250, 6, exponent))


def test_the_check_can_be_waived():
    waived = calibrate(noise(25, 250, 6), require_rhythm=False)
    assert (waived.iaf_hz, waived.describe()["rhythm_found"]) == (9.5, False)


def test_a_rhythm_elsewhere_does_not_vouch_for_a_target_without_it():
    with pytest.raises(NoRhythmError):
        calibrate(person(40, gains=(0, 0, 0, 2, 2, 2))[0])


@pytest.mark.parametrize(("band", "hz"), [("theta", 6.0), ("beta", 21.0)])
def test_other_bands_and_spatial_filters(band, hz):
    eeg, phase = person(60, hz=hz, uv=10, gains=(0, 0, 0, 1, 0, -1))
    settings = {"band_hz": band, "weights": {"O1": 1, "Cz": -1}}
    made = calibrate(eeg[:7500], **settings)
    found = triggers(made.tracker(Targeting(**settings), CHANNELS, 250), eeg[7500:])
    assert made.iaf_hz == pytest.approx(hz, abs=0.4)
    assert len(found) >= 12
    assert np.abs(errors_deg(found, phase[7500:])).mean() < 15


def test_bad_channels_are_named_and_other_signals_ignored():
    extra = np.column_stack([np.zeros(6250), np.full(6250, np.nan), 1e3 * REST[:, 3], REST[:, 4]])
    names = (*CHANNELS, "Pz", "P3", "P4", "ECG")
    made = calibrate(np.hstack([REST, extra]), channels=names)
    assert made.describe()["bad_channels"] == ["Pz", "P3", "P4"]
    assert made._model.channels.tolist() == [0, 1, 2, 3, 4, 5]


@pytest.mark.parametrize("value", [0.0, 5000.0, np.nan])
def test_a_dead_channel_in_the_target_is_named(value):
    rest = REST.copy()
    rest[:, 1] = value
    with pytest.raises(InputError, match="'F7' is flat"):
        calibrate(rest)


def test_the_recording_reference_may_be_all_zeros():
    made = calibrate(np.column_stack([REST, np.zeros(6250)]), channels=(*CHANNELS, "TP10"))
    tracker = made.tracker(Targeting(), (*CHANNELS, "TP10"), 250)
    tracker.push(np.column_stack([LIVE, np.zeros(len(LIVE))]))
    assert isinstance(tracker.estimate(), Estimate)


@pytest.mark.parametrize(("samples", "message"), [(0, "too short"), (1500, "too short")])
def test_too_little_is_refused(samples, message):
    with pytest.raises(InputError, match=message):
        calibrate(REST[:samples])


def test_a_calibration_full_of_gaps_is_refused():
    calibrator = Calibrator(Targeting(), CHANNELS, 250)
    for block in np.split(REST, 10):
        calibrator.push(block[:450])
        calibrator.interrupt()
    with pytest.raises(InputError, match="usable"):
        calibrator.finish(horizon_s=0.006)


def test_a_band_beyond_the_sampling_rate_is_refused():
    with pytest.raises(InputError, match="too high"):
        Calibrator(Targeting(band_hz="beta"), CHANNELS, 64)


def test_gaps_steps_and_clipping_in_calibration_cost_little(calibration):
    calibrator = Calibrator(Targeting(), CHANNELS, 250, range_uv=1e5)
    spoilt = REST.copy()
    spoilt[2000:, 0] += 3e4
    spoilt[3000:3010, 2] = 1e5
    calibrator.push(spoilt[:4500])
    calibrator.interrupt()
    calibrator.push(spoilt[4537:])
    made = calibrator.finish(horizon_s=0.006)
    errors = errors_deg(triggers(made.tracker(Targeting(), CHANNELS, 250), LIVE), PHASE[6250:])
    assert made.iaf_hz == pytest.approx(calibration.iaf_hz, abs=0.3)
    assert np.abs(errors).mean() < 20


def test_memory_holds_the_slow_stream_only():
    calibrator, second = Calibrator(Targeting(), CHANNELS, 10_000), np.zeros((10_000, 6), "f4")
    tracemalloc.start()
    for _ in range(30):
        calibrator.push(second)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30 * second.nbytes / 8


def test_a_saved_calibration_fires_the_same_triggers(calibration, tmp_path):
    calibration.save(tmp_path / "calibration.npz")
    loaded = Calibration.load(tmp_path)
    found = [triggers(c.tracker(Targeting(), CHANNELS, 250), LIVE) for c in (calibration, loaded)]
    assert found[0]
    assert found[0] == found[1]
    assert loaded.describe() == calibration.describe()


def test_format_version_1_opens():
    # Never write this file again: it stands for those that people have stored.
    loaded = Calibration.load(Path(__file__).with_name("calibration_v1.npz"))
    assert loaded.iaf_hz == pytest.approx(10.4, abs=0.4)
    assert loaded.tracker(Targeting(), CHANNELS[:4], 100)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


def test_files_that_are_no_calibration_are_refused(calibration, tmp_path):
    path = tmp_path / "calibration.npz"
    with pytest.raises(InputError, match="cannot be read"):
        Calibration.load(path)
    calibration.save(path)
    whole = path.read_bytes()
    with np.load(path) as stored:
        header, eeg = json.loads(str(stored["header"])), stored["eeg"]
    for content in (b"", b"text", whole[:5000], whole[:9000] + b"????" + whole[9004:]):
        path.write_bytes(content)
        with pytest.raises(InputError, match="damaged"):
            Calibration.load(path)
    for changes, array, message in [
        ({}, np.array([Trap()]), "damaged"),
        ({}, eeg[:, :2], "damaged"),
        ({"weights": {"Pz": 1}}, eeg, "damaged"),
        ({"sfreq": 0}, eeg, "damaged"),
        ({"horizon_s": float("nan")}, eeg, "damaged"),
        ({"format_version": 2}, eeg, "later version"),
    ]:
        np.savez(path, header=json.dumps(header | changes), eeg=array)
        with pytest.raises(InputError, match=message):
            Calibration.load(path)


@pytest.mark.parametrize(
    ("settings", "channels", "sfreq", "message"),
    [
        ({}, CHANNELS[::-1], 250, "channels"),
        ({}, CHANNELS, 500, "sampling rate"),
        ({"estimator": "ar"}, CHANNELS, 250, "estimator"),
        ({"options": {"all_channels": False}}, CHANNELS, 250, "options"),
        ({"band_hz": "mu"}, CHANNELS, 250, "band"),
        ({"reference": "Cz"}, CHANNELS, 250, "target"),
    ],
)
def test_reuse_on_something_else_is_refused(calibration, settings, channels, sfreq, message):
    with pytest.raises(InputError, match=message):
        calibration.tracker(Targeting(**settings), channels, sfreq)


@pytest.mark.slow
def test_real_people_have_the_alpha_frequency_that_was_listed_for_them(data_dir):
    rows = [row for row in listed_files() if row["file"].startswith("eeg/eegm")]
    refused, misses = 0, []
    for row in rows:
        recording = open_recording(data_dir / row["file"])
        rest = recording.read(0, round(recording.sfreq * (60 if recording.sfreq > 200 else 25)))
        try:
            iaf_hz = calibrate(rest, recording.sfreq, recording.channels).iaf_hz
        except NoRhythmError:
            refused += 1
        else:
            misses.append(abs(iaf_hz - float(row["expected"].split()[0])))
    assert refused <= 3
    assert np.median(misses) < 0.3
