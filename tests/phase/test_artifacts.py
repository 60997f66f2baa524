"""Blinks and hum: seen in time, taken out, and told of."""

import numpy as np
import pytest

import onphase
from onphase.phase import Aim, Hold, Targeting, reference_analytic
from onphase.phase._signal.hum import find_hum, find_mains
from onphase.phase._tracking.guard import Guard
from phase.planted import CHANNELS, calibrate, errors_deg, noise, person, triggers

EEG, PHASE = person(80, uv=6)
REST, LIVE = EEG[:10_000], EEG[10_000:]
POLE = [1, 0, 0, 0, 0, 0]
EAGER = {"max_error_deg": 90, "min_rate_per_min": None}


def hum(count, uv=200, hz=50.07, sfreq=250):
    time = np.arange(count)[:, None] / sfreq
    size = uv * np.linspace(0.6, 1.4, 6) * (1 + 0.1 * np.sin(0.3 * time))
    angle = 2 * np.pi * hz * time + np.arange(6)
    return (size * (np.sin(angle) + 0.1 * np.sin(2 * angle))).astype("f4")


def with_blink(eeg, gains, at=1000):
    """A blink of 80 µV, which peaks 25 samples after it begins."""
    shape = np.r_[np.hanning(50)[:25], np.hanning(120)[60:]]
    eeg = eeg.copy()
    eeg[at : at + 85] += 80 * np.outer(shape, gains).astype("f4")
    return eeg


def answers(tracker, eeg, latest_s=0.123):
    found = []
    for sample in eeg:
        tracker.push(sample[None])
        found.append(tracker.aim(0.0, 0.005, latest_s))
    return found


@pytest.fixture(scope="module")
def calibration():
    return calibrate(REST)


@pytest.mark.parametrize("eye", ["Fp1", "VEOG"])
def test_a_blink_is_seen_before_its_peak_even_away_from_the_target(eye):
    names, target = (eye, "P3", "P4", "O1", "O2", "Cz"), {"weights": "occipital"}
    rest = with_blink(with_blink(with_blink(REST, POLE), POLE, 4000), POLE, 7000)
    tracker = calibrate(rest, channels=names, **target).tracker(
        Targeting(**target, **EAGER), names, 250
    )
    found = answers(tracker, with_blink(LIVE[:1400], POLE))
    assert set(found[1019:1100]) <= {Hold.BLINK, Hold.NOT_DUE}
    assert any(isinstance(each, Aim) for each in found[1250:])


def test_one_blink_makes_the_guard_wary_of_the_next():
    target = {"weights": "occipital"}
    made, small = calibrate(REST, **target), np.multiply(POLE, 0.5)

    def holds(eeg):
        found = answers(made.tracker(Targeting(**target, **EAGER), CHANNELS, 250), eeg)
        return found[1000:1100].count(Hold.BLINK)

    once = with_blink(LIVE[:1100], small)
    assert holds(with_blink(once, POLE, 400)) > holds(once)


def test_a_burst_of_the_rhythm_is_no_blink(calibration):
    time = np.arange(1500) / 250
    burst = 35 * np.exp(-(((time - 4) / 0.4) ** 2)) * np.sin(2 * np.pi * 10.4 * time)
    eeg = noise(6, 250, 6, seed=3) + burst[:, None]
    assert not calibration._trainer.eyes.deflected(eeg).any()


def test_a_faulty_electrode_at_the_eyes_does_not_hold_fire_for_good():
    target = {"weights": "occipital"}
    eeg = LIVE[:5000].copy()
    eeg[500:, 0] += 500 * np.sin(np.arange(4500) / 12)
    tracker = calibrate(REST, **target).tracker(Targeting(**target, **EAGER), CHANNELS, 250)
    times = np.array([time for time, _ in triggers(tracker, eeg)])
    assert not ((times > 2.1) & (times < 7)).any()
    assert (times > 8).sum() > 8


def test_the_block_that_fires_is_spared_the_inspection(calibration, monkeypatch):
    tracker, inspected, look = calibration.tracker(Targeting(), CHANNELS, 250), set(), Guard.look
    monkeypatch.setattr(Guard, "look", lambda self: (inspected.add(tracker._pushed), look(self))[1])
    fired = [at + 1 for at, a in enumerate(answers(tracker, LIVE, 0.01)) if isinstance(a, Aim)]
    assert len(fired) > 15
    assert np.mean([at in inspected for at in fired]) < 0.35


def test_a_long_block_that_fires_is_spared_it_too(calibration, monkeypatch):
    tracker, inspected, look = calibration.tracker(Targeting(), CHANNELS, 250), set(), Guard.look
    monkeypatch.setattr(Guard, "look", lambda self: (inspected.add(tracker._pushed), look(self))[1])
    found = triggers(tracker, LIVE, block=5)
    fired = [round(250 * (time - aim.delay_s)) + 1 for time, aim in found]
    assert len(fired) > 15
    assert np.mean([at in inspected for at in fired]) < 0.2


@pytest.mark.parametrize("shape", [np.ones(5), np.arange(1, 6), [0, 0, 1, 0, 0]])
def test_the_quick_check_passes_nothing_that_the_inspection_would_not(calibration, shape):
    random, passed = np.random.default_rng(0), []
    for _ in range(60):
        tracker = calibration.tracker(Targeting(), CHANNELS, 250)
        eeg = LIVE[random.integers(5000) :][:305].copy()
        column = random.integers(1, 6)
        eeg[:, column] += random.uniform(0, 70) * np.linspace(0, 1, 305) ** 12
        eeg[300:, column] += random.uniform(0, 20) * np.array(shape)
        tracker.push(eeg[:300])
        tracker.estimate()
        before = tracker._guard.look()
        if before.fault or before.unsound.any():
            continue
        tracker._guard.set_bounds()
        tracker.push(eeg[300:])
        tracker.amplitude_uv()
        passed.append(tracker._guard.is_still_sound())
        found = tracker._guard.look()
        assert not (passed[-1] and (found.fault or found.unsound.any()))
    assert 0 < sum(passed) < len(passed)


@pytest.mark.parametrize("change", [300, np.nan])
def test_a_fault_in_the_very_block_that_would_fire_stops_it(calibration, change):
    def run(eeg):
        return answers(calibration.tracker(Targeting(**EAGER), CHANNELS, 250), eeg, 0.01)

    for at in [at for at, answer in enumerate(run(LIVE[:450])) if isinstance(answer, Aim)]:
        # The target itself does not move, so the forecast has no reason to.
        eeg = LIVE[: at + 1].copy()
        eeg[at, 1:3] += [change, -change]
        assert not isinstance(run(eeg)[at], Aim)


@pytest.mark.parametrize(("hz", "sfreq"), [(50.07, 250), (59.93, 500), (49.8, 128)])
def test_hum_is_found_and_taken_out_without_delaying_the_rhythm(hz, sfreq):
    eeg = person(30, sfreq)[0]
    drift = np.linspace(6e4, 7e4, len(eeg), dtype="f4")[:, None]
    humming = eeg + drift + hum(len(eeg), hz=hz, sfreq=sfreq)
    found = find_hum(humming, sfreq, 13)
    assert found.frequency_hz == pytest.approx(hz, abs=0.03)
    assert found.amplitude_uv == pytest.approx(200 * np.linspace(0.6, 1.4, 6), rel=0.1)
    cleaned = (found.removed_from(humming) - drift)[sfreq:]
    assert np.std(cleaned - eeg[sfreq:]) < 0.025 * 200
    ours, true = (reference_analytic(x[:, 0], sfreq) for x in (cleaned, eeg[sfreq:]))
    assert abs(np.angle(np.vdot(true, ours), deg=True)) < 0.5
    assert find_hum(eeg, sfreq, 13) is None


@pytest.mark.parametrize("estimator", ["learned", "echt"])
def test_hum_costs_no_accuracy_and_is_warned_of(estimator):
    def error_deg(eeg):
        made = calibrate(eeg[:10_000], estimator=estimator)
        tracker = made.tracker(Targeting(estimator=estimator, **EAGER), CHANNELS, 250)
        aims = answers(tracker, eeg[10_000:], 0.01)
        found = [(at / 250 + a.delay_s, a) for at, a in enumerate(aims) if isinstance(a, Aim)]
        return np.abs(errors_deg(found, PHASE[10_000:], target_rad=0)).mean(), made.warnings

    (quiet, nothing), (humming, (warning,)) = error_deg(EEG), error_deg(EEG + hum(len(EEG)))
    assert humming < quiet + 1.5
    assert nothing == []
    assert "mains hum at 50 Hz" in warning
    assert "at Cz" in warning


def test_hum_does_not_blind_the_guard():
    humming = EEG + hum(len(EEG))
    tracker = calibrate(humming[:10_000]).tracker(Targeting(**EAGER), CHANNELS, 250)
    found = answers(tracker, with_blink(humming[10_000:11_200], [1, 0.5, 0.4, 0, 0, 0]))
    assert not any(isinstance(each, Aim) for each in found[1025:1100])
    assert any(isinstance(each, Aim) for each in found[900:1000])


def test_a_steadily_noisy_electrode_is_named():
    rest = REST.copy()
    rest[:, 5] += np.random.default_rng(0).normal(0, 40, len(rest))
    assert calibrate(rest).warnings == ["These channels are flat, noisy or loose: Cz."]


def test_a_loose_electrode_in_the_target_is_named():
    rest = REST.copy()
    rest[:, 1] += hum(len(rest), 500)[:, 0]
    assert "The target signal includes F7." in calibrate(rest).warnings[1]


@pytest.mark.parametrize("band_hz", [(6, 13), (2, 4), (0.5, 1.5)])
def test_no_offset_or_drift_moves_the_reference(band_hz):
    signal, edge = EEG[:, 0].astype(float), 750
    drifting = signal + 5e4 + np.linspace(0, 1e4, len(signal))
    ours, true = (reference_analytic(x, 250, band_hz)[edge:-edge] for x in (drifting, signal))
    assert np.median(np.abs(np.angle(ours / true, deg=True))) < 1


@pytest.mark.slow
@pytest.mark.derived_data("eeg/openbci")
def test_nothing_is_fired_in_the_artifact_of_an_unfiltered_recording(data_dir, tmp_path):
    file = data_dir / "eeg" / "openbci" / "blinks_clench_alpha_raw.fif"
    settings = {"targeting.channels": "O1,O2", "calibration.duration_s": 40}
    run = onphase.run("accuracy", replay=file, out=tmp_path, settings=settings, report=False)
    onsets = [event.onset for event in run.events if event.delivered]
    assert len(onsets) >= 15
    assert not [onset for onset in onsets if 86 <= onset <= 89]
    assert run.summary["calibration"]["hum_uv"] > 200


@pytest.mark.parametrize(("uv", "hz", "found"), [(3, 50.1, 50), (3, 59.9, 60), (0, 50, None)])
def test_even_a_little_hum_tells_the_mains(uv, hz, found):
    assert find_mains(REST + hum(len(REST), uv, hz), 250, 13) == found
