import math

import numpy as np
import pytest
import pyxdf
from scipy import stats

import onphase
from onphase.devices import NoRhythmError
from onphase.qa._scoring.runs import score_from_recording, score_from_truth
from support.small import protocol, rig_table

DRY = {"kind": "dry", "pulses": 1, "pause_s": 1, "timing": "sync"}


@pytest.fixture
def run(tmp_path_factory):
    def run(block=None, calibration_s=None, **arguments):
        arguments = {"rig": rig_table(), "report": False, **arguments}
        out = tmp_path_factory.mktemp("run")
        return onphase.run(protocol(calibration_s, **(block or {})), out=out, **arguments)

    return run


def test_fallers_pattern(run):
    done = run({"pulses": 40, "frequency_hz": "iaf", "pause_s": None, "timing": "sync"})
    iaf_hz, onsets = done.summary["iaf_hz"], np.reshape([e.onset for e in done.events], (3, 40))
    assert done.summary["status"] == "completed"
    assert (done.summary["trains"], done.summary["pulses"]) == (3, 120)
    assert iaf_hz == pytest.approx(10, abs=0.7)
    assert np.diff(onsets) == pytest.approx(1 / iaf_hz, abs=0.0041)  # markers fall on samples
    assert np.all(onsets[1:, 0] - onsets[:-1, -1] >= 80 / iaf_hz)
    assert onsets[0, 0] > 15
    assert {event.outcome for event in done.events} == {"observed"}
    assert done.summary["accuracy"]["source"] == "truth"


def test_one_seed_gives_one_table_and_another_another(run):
    block = {**DRY, "trains": 5}
    tables = [(run(block, seed=seed).path / "events.tsv").read_bytes() for seed in (7, 7, 8)]
    assert tables[0] == tables[1] != tables[2]


def test_pyxdf_finds_the_artifact_at_each_marker(run):
    done = run()
    streams = {s["info"]["type"][0]: s for s in pyxdf.load_xdf(done.path / "session.xdf")[0]}
    eeg, markers = streams["EEG"], streams["Markers"]
    assert np.array_equal(eeg["time_series"], done.recording().read())
    times = markers["time_stamps"][[label == ["pulse"] for label in markers["time_series"]]]
    assert times == pytest.approx([event.onset for event in done.events], abs=1e-5)
    steps = np.abs(np.diff(eeg["time_series"][:, 2]))
    for at in np.searchsorted(eeg["time_stamps"], times):
        assert steps[at - 3 : at + 2].max() > 10 * np.median(steps)


@pytest.mark.parametrize("target_deg", [0, 90, 180])
def test_the_target_phase_is_hit_and_recording_and_truth_agree(run, target_deg):
    done = run({**DRY, "trains": 25, "target_phase_deg": target_deg}, 30)
    recorded, true = score_from_recording(done), score_from_truth(done)
    assert abs(done.summary["accuracy"]["bias_deg"]) < 12
    assert np.degrees(np.abs(true.errors).mean()) < 25
    assert np.degrees(np.abs(np.angle(np.exp(1j * (recorded.reached - true.reached))))).mean() < 6


@pytest.mark.parametrize(
    "hidden", [{"trigger.latency_s": 0.01005}, {"amplifier.latency_s": 0.011}], ids=str
)
@pytest.mark.slow
def test_10_ms_of_hidden_latency_shift_the_bias_by_what_the_frequency_predicts(run, hidden):
    honest = run({**DRY, "trains": 60}, 30).summary
    late = run({**DRY, "trains": 60}, 30, settings=hidden).summary
    shift_deg = late["accuracy"]["bias_deg"] - honest["accuracy"]["bias_deg"]
    assert shift_deg == pytest.approx(360 * honest["iaf_hz"] * 0.010, abs=4)


def test_latency_that_the_controller_is_told_of_is_compensated(run):
    told = {"trigger.latency_s": 0.01, "latency.trigger_s": 0.01}
    assert abs(run({**DRY, "trains": 60}, 30, settings=told).summary["accuracy"]["bias_deg"]) < 8


def test_unsync_draws_a_uniform_target_for_each_train_and_hits_it(run):
    done = run({**DRY, "trains": 60, "timing": "unsync"}, 30)
    targets = [event.target_phase_deg for event in done.events]
    assert len(set(targets)) == 60
    assert stats.kstest(targets, stats.uniform(0, 360).cdf).pvalue > 0.01
    assert done.summary["accuracy"]["mean_abs_error_deg"] < 25


def test_phase_map_covers_its_steps_evenly(run):
    done = run({**DRY, "trains": 8, "timing": "phase-map", "phase_steps": 4})
    assert sorted(e.target_phase_deg for e in done.events) == [0, 0, 90, 90, 180, 180, 270, 270]


def test_theta_burst_keeps_its_ten_second_cycle(run):
    block = {"pulses": 30, "burst_pulses": 3, "frequency_hz": 5, "pause_s": 8, "trains": 2}
    due = np.array([e.host_time_s for e in run({**block, "intensity_pct_mt": 80}).events])
    assert (due - due[0])[[1, 2, 3, 29, 30]] == pytest.approx([0.02, 0.04, 0.2, 1.84, 10], abs=1e-5)


def test_no_alpha_is_refused_unless_waived(run):
    none = {"simulation.person.alpha_strength": 0}
    with pytest.raises(NoRhythmError):
        run(DRY, 30, settings=none)
    waived = run(DRY, 30, settings={**none, "calibration.require_rhythm": False})
    assert waived.summary["trains"] == 3


def test_a_calibration_can_be_reused(run):
    first = run(DRY)
    second = run(DRY, settings={"calibration.reuse": str(first.path)}, seed=1)
    assert second.summary["iaf_hz"] == first.summary["iaf_hz"]
    assert second.events[0].onset < 15


def test_the_papers_estimator_and_commit_run(run):
    paper = {"targeting.estimator": "sine-fit", "scanning.commit": "early"}
    done = run({**DRY, "trains": 30}, 30, settings=paper)
    horizons = [event.data_age_s + event.lead_s for event in done.events]
    assert 0.05 < max(horizons) <= 0.123 + 1e-6
    assert done.summary["accuracy"]["mean_abs_error_deg"] < 75


@pytest.mark.slow
def test_the_same_run_works_on_the_wall_clock(run, patient_limits):
    patient = {"limits": patient_limits, "latency.compute_s": 0.05, "loopback": {}}
    done = run({"trains": 1, "pulses": 5, "frequency_hz": 5}, realtime=True, settings=patient)
    assert (done.summary["status"], done.summary["pulses"]) == ("completed", 5)
    assert done.summary["realtime"]
    assert math.isfinite(done.summary["attempts"]["median_s"])
