"""Whole runs and checks on `sim-firmware`, through the compiled firmware."""

import collections
import json

import pytest

import onphase
from onphase.recording._tables import read_table
from support.small import protocol, rig_table

# Each step waits for the simavr process, which takes very long on a crowded machine.
pytestmark = [pytest.mark.usefixtures("toolchain"), pytest.mark.timeout(3000)]


def run(folder, what, **changes):
    rig = rig_table(base="sim-firmware", **changes)
    return onphase.run(what, rig=rig, out=folder, report=False)


def outcomes(run):
    return collections.Counter(event.outcome for event in run.events)


def test_a_closed_loop_hits_its_phase_and_one_seed_fixes_it(tmp_path):
    what = protocol(timing="sync", target_phase_deg=0, trains=5, pulses=5)
    first, second = run(tmp_path / "a", what), run(tmp_path / "b", what)
    assert (first.summary["status"], outcomes(first)) == ("completed", {"observed": 25})
    assert first.summary["accuracy"]["mean_abs_error_deg"] < 30
    assert (first.path / "truth.tsv").read_text() == (second.path / "truth.tsv").read_text()


def test_the_stop_button_aborts_a_run(tmp_path):
    done = run(tmp_path / "a", protocol(), trigger={"stop_at_s": 6.0})
    assert done.summary["status"] == "aborted" and "stop button" in done.summary["reason"]
    assert 0 < outcomes(done)["observed"] == len(read_table(done.path / "truth.tsv", [])) < 20


def test_the_stop_button_disarms_the_stimulator_in_a_long_pause(tmp_path):
    done = run(tmp_path / "a", protocol(pause_s=600), trigger={"stop_at_s": 12.0})
    assert "stop button" in done.summary["reason"] and done.summary["trains"] == 1
    truth = json.loads((done.path / "truth.json").read_text())
    disarmed = [each["time_s"] for each in truth["arming"] if not each["armed"]]
    assert 12 < disarmed[-1] - truth["origin_s"] < 12.6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "pulses"), [("demo", 480), ("itbs", 1800), ("rtms-1hz-10hz", 3200)]
)
def test_the_built_in_protocols(tmp_path, name, pulses):
    done = run(tmp_path / "a", name)
    assert (done.summary["status"], outcomes(done)["observed"]) == ("completed", pulses)
    assert len(read_table(done.path / "truth.tsv", [])) == pulses


@pytest.mark.slow
def test_the_rig_passes_its_check(cli):
    result = cli("check", "--rig", "sim-firmware", "--json")
    assert (result.status, result.json["verdict"]) == (0, "pass")
