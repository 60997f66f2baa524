"""Passes that were not earned, and fails that were not deserved."""

import json
import runpy
import shutil
import tracemalloc
from pathlib import Path

import mne
import numpy as np
import pytest

import onphase
from onphase.devices import InputError
from support.small import protocol, rig_table

DRY = {"kind": "dry", "pulses": 1, "pause_s": 1, "timing": "sync", "trains": 30}
GENEROUS = {"max_error_deg": 45}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    def run(settings=None, *, faults=(), truth=True, seed=0, **block):
        done = onphase.run(
            protocol(30, **DRY | block),
            rig=rig_table(faults),
            out=tmp_path_factory.mktemp("run"),
            settings=settings,
            seed=seed,
            report=False,
        )
        if not truth:
            (done.path / "truth.tsv").unlink()
        return done

    return run


@pytest.fixture(scope="module")
def good(run):
    return run()


def verify(runs, spec=GENEROUS):
    return onphase.verify(runs, spec, surrogate=False)


def why_inconclusive(runs, spec=GENEROUS):
    """The headline of a verification, which must be inconclusive."""
    result = verify(runs, spec)
    assert result.verdict == "inconclusive"
    return result.headline


def test_without_its_truth_a_good_rig_passes_only_as_recorded(good, run):
    assert verify(good).verdict == "pass"
    assert "It is simulated." in verify(good).headline
    bare = run(truth=False)
    assert "polarity and filter delay: never measured" in why_inconclusive(bare)
    narrow = onphase.verify(bare, GENEROUS, surrogate=False, as_recorded=True)
    assert narrow.verdict == "pass"
    assert "only the phase of the signal as recorded" in narrow.headline


@pytest.mark.parametrize(
    "hidden",
    [
        {"amplifier.latency_s": 0.05, "loopback": {}},
        {"amplifier.low_pass_hz": 30},
        {"amplifier.inverted": True},
    ],
)
def test_a_truth_that_disagrees_is_no_pass(run, hidden):
    assert "The truth disagrees" in why_inconclusive(run(hidden))


@pytest.mark.parametrize(
    ("hidden", "why"),
    [
        ({"amplifier.latency_s": 0.05, "loopback": {}}, "Latency: never measured"),
        ({"amplifier.low_pass_hz": 30, "latency.marker_s": 0}, "filter delay: never measured"),
        ({"amplifier.inverted": True, "latency.marker_s": 0.001}, "filter delay: never measured"),
        ({"amplifier.inverted": True, "measured.polarity": -1}, "polarity: inverted"),
        ({"loopback": {}, "measured": {"amplifier_s": 0.02, "trigger_s": 0}}, "Latency: never"),
    ],
)
@pytest.mark.slow
def test_what_was_never_measured_is_no_pass(run, hidden, why):
    assert why in why_inconclusive(run(hidden, truth=False))


def test_an_aborted_run_is_no_pass(run):
    assert "The run: aborted" in why_inconclusive(run(faults=[{"kind": "unplug", "at_s": 70}]))


def test_a_run_without_a_rhythm_is_no_pass(run):
    flat = run({"simulation.person.alpha_strength": 0, "calibration.require_rhythm": False})
    assert "no more than noise would give" in why_inconclusive(flat, {"max_error_deg": 80})


def test_many_refused_pulses_are_no_pass(run):
    slow = {
        "trigger.timing": "host",
        "trigger.wake_s": {"distribution": "exponential", "mean_s": 0.003},
    }
    patchy = run(slow, kind="pulse", trains=6, pulses=20, pause_s=5)
    assert "Tries refused" in why_inconclusive(patchy, {"max_spacing_error_s": 0.01})


@pytest.mark.slow
def test_one_run_three_times_is_one_run(good, run, tmp_path):
    copy = shutil.copytree(good.path, tmp_path / "copy")
    others = [copy, run(trains=20)]
    assert "Distinct runs: 1 of 3" in why_inconclusive([good, *others])
    assert verify([good, *others]).details["intervals"] == verify(good).details["intervals"]
    assert verify([good, run(seed=1), run(seed=2)]).verdict == "pass"


def test_an_electrode_that_comes_off_fails_no_good_run(run):
    off = [{"kind": "electrode-off", "channel": "F3", "at_s": 60, "duration_s": 5}]
    result = verify(run(faults=off), {"max_error_deg": 30})
    true_deg = result.details["truth"]["mean_abs_error_deg"]["value"]
    assert result.verdict == "pass"
    assert result.details["accuracy"]["mean_abs_error_deg"] == pytest.approx(true_deg, abs=3)


def spoilt_copy(good, folder, spoil):
    """The run's own triggers, on a recording that has been changed since."""
    recording = good.recording()
    samples = recording.read().astype(float)
    spoil(samples, np.arange(len(samples)) / recording.sfreq, recording.channels.index)
    recording._read = lambda start, stop: samples[start:stop].astype("f4")

    class Spoilt(onphase.Run):
        def recording(self):
            return recording

    shutil.copy(good.path / "session.xdf", folder)
    return Spoilt(folder, good.summary, good.events)


@pytest.mark.parametrize("kind", ["drift", "step", "dead channel", "blink"])
def test_a_fault_moves_only_the_triggers_near_it_and_those_are_flagged(good, tmp_path, kind):
    at_s = good.events[10].onset + 0.1

    def spoil(samples, times, index):
        if kind == "drift":
            samples[:, index("TP10")] += 1e4 * times / 60
        elif kind == "step":
            samples[times > at_s, index("TP10")] += 1e4
        elif kind == "dead channel":
            samples[(times > at_s) & (times < at_s + 0.4), index("F7")] = np.nan
        else:
            samples[:, index("Fp1")] += 250 * np.exp(-(((times - at_s) / 0.06) ** 2))

    before, after = (verify(each) for each in (good, spoilt_copy(good, tmp_path, spoil)))
    scoring, errors = after.details["scoring"], [each._scores[0].errors for each in (before, after)]
    assert scoring["flagged"] == ({} if kind == "drift" else {kind: 1})
    assert after.details["accuracy"]["n"] == 30
    assert scoring["without_flagged"]["n"] == 30 - len(scoring["flagged"])
    assert np.degrees(np.abs(np.delete(errors[0] - errors[1], 10))).max() < 2
    assert (f"Flagged: 1 near a {kind}" in after.headline) == (kind != "drift")


def test_runs_of_two_estimators_are_pooled_only_if_asked(good, run):
    both = [good, run({"targeting.estimator": "echt"}, seed=1)]
    assert "targeting.estimator = echt, not learned" in why_inconclusive(both)
    assert onphase.verify(both, GENEROUS, surrogate=False, pool=True).details["accuracy"]["n"] == 60


def test_real_pulses_without_catch_trials_are_scored_and_the_method_is_named(tmp_path):
    table = protocol(30, **DRY)
    table["blocks"] = [table["blocks"][0], {**DRY, "kind": "pulse", "trains": 20, "pause_s": 2}]
    done = onphase.run(table, rig=rig_table(), out=tmp_path, report=False)
    (done.path / "truth.tsv").unlink()
    result = verify(done)
    interval = result.details["intervals"]["mean_abs_error_deg"]
    assert (
        "50 triggers were scored, from the EEG before the pulses and recording" in result.headline
    )
    assert interval["low"] < done.summary["accuracy"]["mean_abs_error_deg"] < interval["high"]


@pytest.mark.slow
@pytest.mark.derived_data("eeg/mumtaz")
def test_verify_gives_the_rhythm_that_the_calibration_found(data_dir, tmp_path):
    file = data_dir / "eeg" / "mumtaz" / "open-05.edf"
    done = onphase.run("accuracy", replay=file, out=tmp_path, report=False)
    result = verify(done)
    assert result.details["rhythm"]["present"]
    assert result.details["rhythm"]["height_db"] == done.summary["calibration"]["peak_height_db"]
    assert "It is a replay" in result.headline


@pytest.mark.parametrize("key", ["config", "target"])
def test_a_summary_that_lacks_a_part_is_refused(good, tmp_path, key):
    copy = shutil.copytree(good.path, tmp_path / "copy")
    summary = {name: value for name, value in good.summary.items() if name != key}
    (copy / "summary.json").write_text(json.dumps(summary))
    with pytest.raises(InputError, match="damaged"):
        verify(copy)


@pytest.mark.slow
def test_50_khz_is_verified_in_little_memory(run):
    fast = run(
        {"amplifier.sfreq": 50_000, "latency.amplifier_s": 0.001, "latency.marker_s": 0}, trains=10
    )
    true_deg = verify(fast).details["truth"]["bias_deg"]["value"]
    (fast.path / "truth.tsv").unlink()
    tracemalloc.start()
    details = onphase.verify(fast).details
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40e6  # the samples alone take 45 MB
    assert "surrogate" in details
    assert details["accuracy"]["bias_deg"] == pytest.approx(true_deg, abs=1)


@pytest.mark.slow
def test_no_rig_of_a_campaign_passes_off_phase():
    tools = runpy.run_path(Path(__file__).parents[2] / "benchmarks" / "verdict_campaign.py")
    # The default gate, since the campaign's quicker one leaves too few of six rigs passing.
    del tools["RUN"]["targeting.min_rate_per_min"], tools["RUN"]["targeting.retrain"]
    counts = tools["campaign"](range(6))
    assert counts["truth"]["outside"] >= 2
    assert [counts[way]["outside pass"] for way in ("truth", "declared", "checked")] == [0, 0, 0]
    assert counts["checked"]["within pass"] + counts["checked"]["sound pass"] >= 3


def test_a_slow_wave_is_scored_without_a_calibration(tmp_path):
    times = np.arange(12_000) / 100
    eeg = 80 * np.cos(2 * np.pi * 1.05 * times) + 1e4 + 50 * times
    eeg = eeg + np.random.default_rng(0).normal(0, 5, (2, len(times)))
    raw = mne.io.RawArray(1e-6 * eeg, mne.create_info(["Fz", "Cz"], 100, "eeg"), verbose="error")
    raw.save(tmp_path / "sleep_raw.fif", verbose="error")
    table = {
        "calibration": {"duration_s": 10},
        "targeting": {"channels": "Fz", "band_hz": "slow"},
        "blocks": [{"kind": "dry", "rule": "slow-wave", "trains": 15, "pause_s": 3}],
    }
    done = onphase.run(table, replay=tmp_path / "sleep_raw.fif", out=tmp_path / "run")
    # The reference of this band looks 3 s ahead, so the last trigger is too near the end.
    onsets = np.array([event.onset for event in done.events[:-1]])
    planted = np.exp(2j * np.pi * 1.05 * onsets)
    accuracy = onphase.verify(done).details["accuracy"]
    assert (done.summary["calibration"], accuracy["n"]) == (None, 14)
    assert accuracy["bias_deg"] == pytest.approx(np.angle(planted.mean(), deg=True), abs=1)
