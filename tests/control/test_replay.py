import mne
import numpy as np
import pytest

import onphase
from onphase.devices import InputError, NoRhythmError

NAMES = ["EEG FP1-REF", "f7..", "F3", "O1"]
SFREQ = 250


def eeg(seconds, seed, alpha_uv=8.0):
    random, times = np.random.default_rng(seed), np.arange(seconds * SFREQ) / SFREQ
    phase = 2 * np.pi * 10 * times + np.cumsum(random.normal(0, 0.05, len(times)))
    alpha = alpha_uv * (1 + 0.5 * np.sin(1.3 * times)) * np.cos(phase)
    return (alpha[:, None] + random.normal(0, 5, (len(times), len(NAMES)))).astype(np.float32)


@pytest.fixture
def replay(tmp_path_factory):
    def replay(samples, **settings):
        folder = tmp_path_factory.mktemp("replay")
        info = mne.create_info(NAMES, SFREQ, "eeg")
        raw = mne.io.RawArray(samples.T.astype(float) * 1e-6, info, verbose="error")
        raw.save(folder / "rest_raw.fif", fmt="double", verbose="error")
        settings = {"calibration.duration_s": 20, "targeting.signal_generator": True, **settings}
        return onphase.run(
            "accuracy",
            replay=folder / "rest_raw.fif",
            out=folder / "run",
            settings=settings,
            report=False,
        )

    return replay


def test_the_samples_pass_untouched_until_the_input_ends(replay):
    samples = eeg(40, seed=1)
    done = replay(samples)
    assert (done.summary["status"], done.summary["duration_s"]) == ("input_ended", 40)
    assert np.array_equal(done.recording().read(), samples)
    assert np.diff([event.onset for event in done.events if event.delivered]).min() >= 0.999


def test_onsets_count_from_the_files_first_sample(replay):
    times = np.arange(60 * SFREQ) / SFREQ
    noise = np.random.default_rng(0).normal(0, 1, (len(times), len(NAMES)))
    done = replay(
        20 * np.cos(20 * np.pi * times)[:, None] + noise, **{"blocks.target_phase_deg": 90}
    )
    onsets = np.array([event.onset for event in done.events if event.delivered])
    assert len(onsets) > 10
    assert onsets % 0.1 == pytest.approx(0.025, abs=0.002)


@pytest.mark.parametrize("estimator", ["learned", "sine-fit"])
def test_the_loop_is_causal(replay, estimator):
    original = eeg(60, seed=2)
    chosen = {"targeting.estimator": estimator}
    before = [event for event in replay(original, **chosen).events if event.decision_onset]
    # The change begins at the very next sample after a decision, and so before its pulse.
    cut_s = before[len(before) // 2].decision_onset
    changed = original.copy()
    changed[int(cut_s * SFREQ) + 1 :] = -eeg(60, seed=3)[int(cut_s * SFREQ) + 1 :]
    after = [event for event in replay(changed, **chosen).events if event.decision_onset]

    def decided(events, early):
        return [e.scheduled_onset for e in events if (e.decision_onset <= cut_s) == early]

    assert len(decided(before, True)) > 3
    assert decided(after, True) == decided(before, True)
    assert decided(after, False) != decided(before, False)


def test_pure_noise_is_refused(replay):
    with pytest.raises(NoRhythmError):
        replay(eeg(40, seed=4, alpha_uv=0))


def test_a_file_shorter_than_the_calibration_says_so(replay):
    with pytest.raises(InputError, match=r"ends after 10\.0 s.*--calibration"):
        replay(eeg(10, seed=5))


@pytest.mark.parametrize("spoil", ["blinks", "clipping", "not a number"])
def test_spoilt_eeg_holds_fire(replay, spoil):
    samples, span = eeg(60, seed=6), slice(30 * SFREQ, 45 * SFREQ)
    if spoil == "blinks":
        samples[span, :3] += np.tile(250 * np.hanning(75), 50)[:, None]
    else:
        samples[span, 0] = 3200 if spoil == "clipping" else np.nan
    onsets = np.array([event.onset for event in replay(samples).events if event.delivered])
    assert not np.any((onsets > 30.15) & (onsets < 45))
    assert np.any(onsets > 47)
