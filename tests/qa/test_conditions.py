"""Interleaved conditions, and the evidence for real pulses."""

import shutil

import numpy as np
import pytest

import onphase
from onphase.report._run_signal import eeg_before_pulses
from support.promised import keeps_promise
from support.small import protocol, rig_table

CONDITIONS = [
    {"name": "trough", "target_phase_deg": 180},
    {"name": "peak", "target_phase_deg": 0},
    {"name": "catch", "kind": "dry", "target_phase_deg": 180},
]
SINGLE = {"pulses": 1, "pause_s": 2, "timing": "sync", "trains": 60}
LIMIT = {"max_error_deg": 35}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    def run(settings=None, report=False, arguments=None, **block):
        table = protocol(30, **SINGLE | {"conditions": CONDITIONS} | block)
        out = tmp_path_factory.mktemp("run")
        return onphase.run(
            table, rig=rig_table(), out=out, settings=settings, report=report, **arguments or {}
        )

    return run


@pytest.fixture(scope="module")
def mixed(run):
    return run(report=True)


def as_on_hardware(run, folder):
    bare = shutil.copytree(run.path, folder / "bare", ignore=shutil.ignore_patterns("truth.*"))
    return onphase.verify(bare, LIMIT, surrogate=False, as_recorded=True)


def test_the_summary_verify_and_the_report_are_split_by_condition(mixed, cli):
    names = ["catch", "peak", "trough"]
    split = mixed.summary["accuracy_by_condition"]
    assert {name: each["n"] for name, each in split.items()} == dict.fromkeys(names, 20)
    result = cli("verify", mixed.path, "--no-surrogate", "--json").json
    keeps_promise("verify", result)
    assert result["accuracy_by_condition"] == split
    waits = [event.wait_s for event in mixed.events if event.condition == "peak"]
    assert result["conditions"]["peak"]["wait_s"]["median"] == pytest.approx(np.median(waits))
    assert set(result["confounds"]) == {"wait_s", "amplitude_uv"}
    text = cli("verify", mixed.path, "--no-surrogate").out
    assert all(name in text for name in names)
    assert "<h2>Conditions</h2>" in (mixed.path / "report.html").read_text("utf-8")


def test_the_eeg_before_real_pulses_is_never_pooled_over_targets(mixed):
    panels = {axes.get_title(): axes.lines[0] for axes in eeg_before_pulses(mixed).figure.axes}
    peak, trough = panels["peak: 0° (n = 20)"], panels["trough: 180° (n = 20)"]
    assert peak.get_ydata()[-1] > 5
    assert trough.get_ydata()[-1] < -5
    # The artifact is thousands of microvolts, and none of it may get in.
    assert np.abs([peak.get_ydata(), trough.get_ydata()]).max() < 100


def test_catch_trials_score_a_run_without_a_truth(mixed, tmp_path):
    result = as_on_hardware(mixed, tmp_path)
    assert result.verdict == "pass"
    assert (result.details["accuracy"]["source"], result.details["accuracy"]["n"]) == (
        "catch trials",
        20,
    )
    assert "stand for 40 real pulses" in result.headline
    assert result.details["conditions"]["peak"]["scored"] == 0


@pytest.mark.slow
def test_a_late_stimulator_does_not_hide_behind_the_catch_trials(run, tmp_path):
    late = run({"stimulator.delay_s": 0.014, "loopback.max_drift_s": 0.03})
    result = as_on_hardware(late, tmp_path)
    assert result.verdict != "pass"
    true_deg = late.summary["accuracy_by_condition"]["trough"]["bias_deg"]
    assert result.details["accuracy"]["bias_deg"] == pytest.approx(true_deg, abs=12)
    assert true_deg > 35


@pytest.mark.slow
def test_without_the_pulses_markers_catch_trials_are_not_enough(run, tmp_path):
    result = as_on_hardware(run({"stimulator.delay_s": 0.04, "loopback.pulse": ""}), tmp_path)
    assert result.verdict == "inconclusive"
    assert "The stimulator's delay: never measured" in result.headline


@pytest.mark.slow
def test_a_confound_is_pointed_out_and_a_poor_condition_fails_the_run(run):
    conditions = [
        {"name": "strong", "weight": 5},
        {"name": "weak", "max_amplitude_percentile": 8},
    ]
    done = run(conditions=conditions, kind="dry", pause_s=1, trains=180)
    for limit_deg, overall in ((40, "pass"), (28, "inconclusive")):
        result = onphase.verify(done, {"max_error_deg": limit_deg}, surrogate=False)
        findings = {finding.name: finding for finding in result.findings}
        assert "They differ" in findings["Amplitudes by condition"].note
        assert findings["Mean absolute error"].verdict == overall
        assert findings["Mean absolute error of 'weak'"].verdict == result.verdict == "fail"


@pytest.mark.slow
def test_nothing_shows_while_the_run_is_blinded(run, tmp_path):
    allocation = tmp_path / "arms.csv"
    allocation.write_text("person,arm,target_phase_deg\nP1,SYNC,180\n")
    conditions = [{"name": "real"}, {"name": "catch", "kind": "dry"}]
    arguments = {"person": "P1", "allocation": allocation}
    blinded = run(report=True, arguments=arguments, conditions=conditions, trains=10)
    details = onphase.verify(blinded, surrogate=False).details
    assert (details["accuracy"], details["accuracy_by_condition"]) == (None, {})
    assert "conditions" not in details
    assert "mean target signal" not in (blinded.path / "report.html").read_text("utf-8")
    revealed = onphase.unblind(blinded, allocation)
    assert set(revealed.summary["accuracy_by_condition"]) == {"real", "catch"}
    assert "mean target signal" in (revealed.path / "report.html").read_text("utf-8")


def test_the_report_of_a_rest_has_its_rhythm_and_its_channels(tmp_path):
    bad = {"simulation.electrodes.bad": [{"channel": "O1", "kind": "flat"}]}
    settings = {"calibration.duration_s": 30, **bad}
    done = onphase.run("rest", rig=rig_table(), out=tmp_path, settings=settings)
    html = (done.path / "report.html").read_text("utf-8")
    assert f"The rhythm is at {done.summary['iaf_hz']:.2f} Hz" in html
    assert "The target signal at rest" in html
    assert "These channels are flat, noisy or loose: O1." in html
    assert html.count(">good</td>") == 4 and '>O1</td><td class="short">flat<' in html


@pytest.mark.slow
def test_a_fitted_filter_is_scored_and_drawn(tmp_path):
    settings = {
        "targeting.fit_weights": True,
        "targeting.weights": "occipital",
        "blocks.trains": 30,
        "calibration.duration_s": 40,
        "amplifier.channels": 19,
        # A fitted filter is used only where it raises the rhythm over the background.
        "simulation.person.background.level_uv2_per_hz": 11,
    }
    done = onphase.run("accuracy", rig=rig_table(), out=tmp_path, settings=settings)
    assert len(done.summary["target"]["weights"]) == 19
    assert onphase.verify(done, {"max_error_deg": 25}).verdict == "pass"
    assert "fitted spatial filter&#39;s rhythm" in (done.path / "report.html").read_text("utf-8")
