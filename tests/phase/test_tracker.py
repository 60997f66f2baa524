import math

import numpy as np
import pytest

from onphase.phase import Aim, Estimate, Hold, Targeting, reference_analytic
from onphase.phase._calibrating.uncertainty import ErrorModel
from onphase.phase._tracking.gate import Gate
from phase.planted import CHANNELS, calibrate, errors_deg, estimates, misses_deg, person, triggers

EEG, PHASE = person(160, uv=5)
REST, LIVE, LIVE_PHASE = EEG[:10_000], EEG[10_000:], PHASE[10_000:]
TIME = np.arange(len(LIVE))[:, None] / 250


@pytest.fixture(scope="module")
def tracker():
    calibration = calibrate(REST)
    return lambda **settings: calibration.tracker(
        Targeting(**settings), CHANNELS, 250, range_uv=2e5
    )


def test_the_rate_is_held_at_every_moment_even_when_the_rhythm_fades(tracker):
    fading = np.concatenate([LIVE[:7500], person(90, uv=3, seed=1)[0]])
    onsets = np.array([time for time, _ in triggers(tracker(), fading)])
    just_before = 60 * np.arange(len(onsets)) / onsets
    assert just_before[onsets > 20].min() >= 25
    assert just_before[-1] < 30


def test_a_lower_rate_buys_accuracy(tracker):
    few, many = (triggers(tracker(min_rate_per_min=rate), LIVE) for rate in (12, 48))
    assert len(few) >= 24
    assert len(many) >= 94
    errors = [np.abs(errors_deg(found, LIVE_PHASE)).mean() for found in (few, many)]
    assert errors[0] < 0.8 * errors[1]


def test_the_error_limit_beats_the_rate(tracker):
    found = triggers(tracker(max_error_deg=7, min_rate_per_min=50), LIVE)
    assert 0 < len(found) < 80
    assert max(aim.expected_error_deg for _, aim in found) <= 7


def test_the_pause_after_a_train_is_not_made_up_for():
    thresholds = []
    for pause_s in (1.0, 12.0):
        gate = Gate(None, 25)
        gate.learn(np.arange(600) / 10, np.random.default_rng(0).uniform(5, 60, 600))
        gate.threshold_deg(0)
        gate.count_trigger()
        thresholds.append(gate.threshold_deg(pause_s))
    assert thresholds[0] == thresholds[1]


def test_committing_early_still_lands_on_phase(tracker):
    found = triggers(tracker(), LIVE, block=25, reach_s=0.123)
    errors = errors_deg(found, LIVE_PHASE)
    assert all(0.005 <= aim.delay_s <= 0.123 for _, aim in found)
    assert max(aim.delay_s for _, aim in found) > 0.05
    assert len(found) >= 50
    assert abs(errors.mean()) < 10


@pytest.mark.parametrize("horizon_s", [0.0, 0.012, 0.04, 0.1])
def test_the_stated_errors_are_the_real_ones(tracker, horizon_s):
    answers = estimates(tracker(), LIVE[:-200], 41, horizon_s)
    reference = np.angle(reference_analytic(LIVE[:, :3].mean(axis=1), 250))
    misses = np.abs(misses_deg(answers, reference[round(horizon_s * 250) :]))
    stated = [each for each in answers.values() if isinstance(each, Estimate)]
    assert 0.85 <= np.mean(misses <= [each.error_bound_deg for each in stated]) <= 0.95
    assert np.mean([e.expected_error_deg for e in stated]) == pytest.approx(misses.mean(), rel=0.15)


def test_the_error_model_recovers_a_planted_noise():
    random = np.random.default_rng(0)
    lengths = random.rayleigh(3, (4000, 1))
    errors = np.angle(lengths + random.normal(size=(4000, 1, 2)) @ [1, 1j])
    model = ErrorModel.fit([0.0], 7 * lengths, errors)
    # At a ratio of 8 the angle is all but Gaussian, with an SD of 1/8 radian.
    assert model.expected_deg(56, 0) == pytest.approx(math.degrees(0.798 / 8), rel=0.06)
    assert model.bound_deg(56, 0) == pytest.approx(math.degrees(1.645 / 8), rel=0.06)
    assert model.expected_deg(math.nan, 0) > 85


def blink(eeg):
    eeg[1000:1090, :3] += np.outer(np.hanning(90), [150, 60, 50])


def set_to(value, channel=1, stop=1001):
    def spoil(eeg):
        eeg[1000:stop, channel] = value

    return spoil


def pop(eeg):
    eeg[1000:, 2] += 300


@pytest.mark.parametrize(
    ("spoil", "reasons", "first", "last"),
    [
        (blink, {Hold.BLINK, Hold.BAD_CHANNEL}, 1030, 1150),
        (set_to(2e5), {Hold.SATURATION}, 1000, 1245),
        (set_to(np.nan), {Hold.SATURATION}, 1000, 1245),
        (set_to(-np.inf), {Hold.SATURATION}, 1000, 1245),
        (set_to(0.0, stop=1500), {Hold.BAD_CHANNEL}, 1025, 1499),
        (pop, {Hold.BAD_CHANNEL, Hold.BLINK}, 1000, 1120),
    ],
)
def test_an_artifact_in_the_target_holds_fire_and_then_passes(tracker, spoil, reasons, first, last):
    eeg = LIVE[:2000].copy()
    spoil(eeg)
    eager = tracker(max_error_deg=90, min_rate_per_min=None)
    answers = []
    for sample in eeg:
        eager.push(sample[None])
        answers.append(eager.aim(0.0, 0.005, 0.123))
    during = set(answers[first : last + 1])
    assert during & reasons
    assert during <= reasons | {Hold.NOT_DUE}
    assert any(isinstance(each, Aim) for each in answers[900:1000])
    assert any(isinstance(each, Aim) for each in answers[1800:])


def test_a_blink_is_called_a_blink(tracker):
    eeg = LIVE[:1100].copy()
    blink(eeg)
    assert estimates(tracker(), eeg, 1100)[1099] is Hold.BLINK


def test_fire_is_held_after_a_gap_until_the_window_is_full(tracker):
    fed = tracker()
    assert fed.aim(0, 0, 0.123) is Hold.WARMING_UP
    fed.push(LIVE[:500])
    fed.interrupt()
    fed.push(LIVE[600:849])
    assert fed.aim(0, 0, 0.123) is Hold.WARMING_UP
    fed.push(LIVE[849:850])
    assert isinstance(fed.estimate(), Estimate)


@pytest.mark.parametrize("value", [np.nan, 0.0, 1e4 * np.sin(30 * TIME[:, 0])])
def test_another_channel_failing_gives_the_one_channel_forecast(tracker, value):
    eeg = LIVE.copy()
    eeg[:, 3] = value
    settings = {"options": {"all_channels": False}}
    alone = calibrate(REST, **settings).tracker(Targeting(**settings), CHANNELS, 250)
    ours, theirs = (list(estimates(t, eeg[:3000], 500).values()) for t in (tracker(), alone))
    assert [each.phase_rad for each in ours] == [each.phase_rad for each in theirs]


def test_a_channel_that_stays_bad_is_trained_out(tracker):
    eeg, fed = LIVE[:4500].copy(), tracker()
    eeg[500:, 3] = 0
    triggers(fed, eeg, upkeep=True)
    assert fed._model.channels.tolist() == [0, 1, 2, 4, 5]
    assert not fed._uses_target_alone


def test_retraining_follows_a_change_in_the_person(tracker):
    eeg, phase = person(110, hz=8.6, uv=5, seed=2, gains=(1, 1, 1, -2, 2, 0))
    errors = {}
    for retrain in (True, False):
        fed = tracker(retrain=retrain)
        fed.push(eeg[:20_000])
        work = fed.upkeep()
        assert (work is not None) == retrain
        fed.adopt(work and work())
        assert fed.upkeep() is None
        errors[retrain] = np.abs(misses_deg(estimates(fed, eeg[20_000:], 23), phase[20_000:]))
    assert errors[True].mean() < 0.7 * errors[False].mean()


def test_offsets_drift_and_mains_hardly_move_a_forecast(tracker):
    signs = np.array([1, -1, 1, 1, -1, 1])
    added = signs * (1e5 + 15 * TIME) + signs[::-1] * 8 * np.sin(2 * np.pi * 50.1 * TIME)
    plain, raw = (estimates(tracker(), x[:5000], 50) for x in (LIVE, (LIVE + added).astype("f4")))
    phases = {at: each.phase_rad for at, each in plain.items() if isinstance(each, Estimate)}
    moved = np.abs(misses_deg(raw, phases))
    assert len(moved) > 85
    assert np.median(moved) < 1


def test_a_vetoed_aim_leaves_the_gate_alone(tracker):
    def thresholds(count):
        live = tracker()
        for at in range(0, 5000, 2):
            live.push(LIVE[at : at + 2])
            if isinstance(live.aim(0.0, 0.005, 0.013), Aim) and count:
                live.count_trigger()
        return live._gate.threshold_deg(20)

    assert thresholds(count=False) > thresholds(count=True)


def test_asking_for_the_amplitude_changes_nothing(tracker):
    eeg = LIVE[:2500].copy()
    blink(eeg)
    asked, unasked, amplitudes = tracker(), tracker(), {}
    for at in range(0, len(eeg), 2):
        asked.push(eeg[at : at + 2])
        unasked.push(eeg[at : at + 2])
        amplitudes[at] = asked.amplitude_uv()
        assert asked.aim(0.0, 0.005, 0.013) == unasked.aim(0.0, 0.005, 0.013)
    assert amplitudes[100] is None
    assert amplitudes[1080] is None
    reference = np.abs(reference_analytic(LIVE[:3000, :3].mean(axis=1), 250))
    later = range(1500, 2500, 2)
    assert np.corrcoef([amplitudes[at] for at in later], reference[later])[0, 1] > 0.7


def test_no_confidence_never_fires_however_far_the_gate_has_opened(tracker, monkeypatch):
    live = tracker()
    live._gate.learn(np.arange(600) / 10, np.full(600, 90.0))
    estimator, forecast = live._model.estimator, live._model.estimator.forecast
    monkeypatch.setattr(
        estimator, "forecast", lambda *given: [f._replace(confidence=0.0) for f in forecast(*given)]
    )
    assert triggers(live, LIVE[:5000]) == []


def test_an_ungated_aim_takes_weak_waves_but_keeps_the_error_limit(tracker):
    live, aims = tracker(min_rate_per_min=5, max_error_deg=30), []
    for at in range(0, 5000, 2):
        live.push(LIVE[at : at + 2])
        aims.append(live.aim(0.0, 0.005, 0.015, gated=False))
    expected = [aim.expected_error_deg for aim in aims if isinstance(aim, Aim)]
    assert len(expected) > 50
    assert 25 < max(expected) <= 30
