"""The start of a blink holds fire, and little else does."""

import numpy as np
import pytest

from onphase.phase import Aim, Hold, Targeting
from phase.planted import CHANNELS, calibrate, noise, person

EAGER = {"max_error_deg": 90, "min_rate_per_min": None}
FRONT = np.array([1, 0.3, 0.3, 0, 0, 0.1])
# On a real scalp, neighbours share most of their EEG.
EEG = person(70, uv=6, gains=(1, 1, 1, 1, 1, 1))[0] + 2 * noise(70, 250, 1, seed=5).astype("f4")
STARTS = range(600, 7000, 450)


def with_blinks(eeg, starts, gains=FRONT):
    """Blinks of 100 µV, which peak 25 samples after they begin."""
    shape = np.r_[np.hanning(50)[:25], np.hanning(120)[60:]]
    eeg = eeg.copy()
    for at in starts:
        eeg[at : at + 85] += 100 * np.outer(shape, gains).astype("f4")
    return eeg


REST, LIVE = with_blinks(EEG[:10_000], range(1000, 9000, 1500)), EEG[10_000:]


def answers(made, eeg, at, names=CHANNELS, **target):
    """What a tracker says at these samples, when any moment of the next cycle would do."""
    tracker = made.tracker(Targeting(**EAGER, **target), names, 250)
    found = []
    for piece in np.split(eeg, np.add(at, 1))[:-1]:
        tracker.push(piece)
        estimate = tracker.estimate(0.006)
        is_hold = isinstance(estimate, Hold)
        found.append(None if is_hold else tracker.aim(estimate.phase_rad + 0.1, 0.006, 0.012))
    return found


def share(found, kind):
    return np.mean([each is kind or type(each) is kind for each in found])


@pytest.fixture(scope="module")
def calibration():
    return calibrate(REST)


def test_a_blink_holds_fire_while_no_single_channel_shows_it(calibration):
    found = answers(calibration, with_blinks(LIVE, STARTS), np.add(STARTS, 7))
    assert share(found, None) < 0.3
    assert share(found, Aim) < 0.15


@pytest.mark.parametrize(
    "fault",
    [
        0,
        np.outer(np.arange(len(LIVE)) / 250, [20, -20, 0, 0, 0, 0]),
        -LIVE * [0, 0, 0, 0, 0, 1],
        noise(30, 250, 6, seed=8) * [0, 0, 0, 0, 0, 100],
    ],
    ids=["none", "drift", "a dead channel", "a wild channel"],
)
def test_few_moments_without_a_blink_are_held(calibration, fault):
    found = answers(calibration, (LIVE + fault).astype("f4"), range(500, 7000, 37))
    assert share(found, Aim) > 0.7


def test_hardly_any_are_held_for_a_person_who_does_not_blink():
    found = answers(calibrate(EEG[:10_000]), LIVE, range(500, 7000, 37))
    assert share(found, Hold.BLINK) < 0.04


def test_a_lone_electrode_keeps_its_strong_peaks():
    made = calibrate(REST[:, :1], channels=("Fp1",), require_rhythm=False, weights={"Fp1": 1})
    tracker = made.tracker(Targeting(weights={"Fp1": 1}, max_error_deg=30), ("Fp1",), 250)
    found = []
    for sample in LIVE[:, :1]:
        tracker.push(sample[None])
        found.append(tracker.aim(0.0, 0.005, 0.01, gated=False))
    assert share(found, Aim) > 3 * share(found, Hold.BLINK)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_blinks_at_rest_tell_which_way_an_eog_channel_moves(sign):
    names, gains = ("VEOG", "P3", "P4", "O1", "O2", "Cz"), [sign, 0, 0, 0, 0, 0]
    rest = with_blinks(EEG[:10_000], range(1000, 9000, 1000), gains)
    made = calibrate(rest, channels=names, weights="occipital")
    live = with_blinks(LIVE, STARTS, gains)
    found = answers(made, live, np.add(STARTS, 7), names, weights="occipital")
    assert share(found, None) < 0.3
    assert share(found, Aim) < 0.15


def test_calibration_counts_the_moments_just_before_an_artifact_and_none_in_it():
    rest = EEG[:10_000].copy()
    pops = np.arange(1045, 9500, 650)  # each comes just before one of the inspections
    rest[pops, 2] += 300
    chances = calibrate(rest)._model.chances_s * 250
    after = (chances[:, None] - pops).ravel()
    assert ((after >= -40) & (after < 0)).sum() >= 1.5 * len(pops)
    assert not ((after >= 0) & (after < 120)).any()
