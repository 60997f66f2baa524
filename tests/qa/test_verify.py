import shutil
from pathlib import Path
from xml.etree import ElementTree

import pytest

import onphase
from support.small import protocol, rig_table

DRY = {"kind": "dry", "pulses": 1, "pause_s": 1, "timing": "sync", "trains": 40}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    def run(block=None, **arguments):
        table, out = protocol(30, **{**DRY, **(block or {})}), tmp_path_factory.mktemp("run")
        return onphase.run(table, rig=rig_table(), out=out, report=False, **arguments)

    return run


@pytest.fixture(scope="module")
def dry(run):
    return run()


@pytest.mark.parametrize(
    ("share", "verdict", "status"), [(2, "pass", 0), (1.02, "inconclusive", 1), (0.4, "fail", 1)]
)
def test_the_verdict_in_json_junit_and_the_exit_status(dry, cli, share, verdict, status):
    limit = share * dry.summary["accuracy"]["mean_abs_error_deg"]
    result = cli(
        "verify", dry.path, "--max-error", limit, "--no-surrogate", "--json", "--junit", "out.xml"
    )
    assert (result.json["verdict"], result.status) == (verdict, status)
    assert result.json["accuracy"] == dry.summary["accuracy"]
    assert bool(result.json["more_triggers"]) == (verdict == "inconclusive")
    suite = ElementTree.parse("out.xml").find("testsuite")
    assert (suite.get("tests"), suite.get("failures")) == ("1", str(status))


def test_a_spec_file_and_the_text(dry, cli):
    Path("spec.toml").write_text("min_plv = 0.5\nmax_spacing_error_s = 0.001\n")
    result = cli("verify", dry.path, "--spec", "spec.toml", "--no-surrogate")
    assert result.status == 1
    assert "INCONCLUSIVE  Spacing error in trains: not measured" in result.out
    assert "From the truth" in result.out


def test_the_recording_alone_is_enough(dry, tmp_path):
    bare = shutil.copytree(dry.path, tmp_path / "run", ignore=shutil.ignore_patterns("truth.*"))
    details = onphase.verify(bare, surrogate=False).details
    assert details["accuracy"] == dry.summary["accuracy"]
    assert "truth" not in details


@pytest.mark.slow
def test_eeg_without_its_rhythm_scores_worse(run):
    details = onphase.verify(run({"trains": 150})).details
    assert details["rhythm"]["height_db"] > 8
    null = details["surrogate"]["mean_abs_error_deg"]
    assert details["intervals"]["mean_abs_error_deg"]["high"] < null["low"] < 90


@pytest.mark.parametrize(
    ("settings", "culprit", "has_truth"),
    [
        ({"trigger.latency_s": 0.01}, "trigger_timing", True),
        ({"trigger.latency_s": 0.01}, "trigger_timing", False),
        ({"amplifier.latency_s": 0.011}, "clock_mapping", True),
    ],
)
@pytest.mark.slow
def test_the_budget_finds_a_planted_delay(run, settings, culprit, has_truth):
    late = run({"trains": 25}, settings=settings)
    if not has_truth:
        (late.path / "truth.tsv").unlink()
    budget = onphase.verify(late, surrogate=False).details["budget"]
    assert budget.pop(culprit)["bias_deg"] == pytest.approx(3.6 * late.summary["iaf_hz"], abs=2)
    assert all(abs(part["bias_deg"]) < 7 for part in budget.values())


@pytest.mark.slow
def test_unsync_is_tested_for_uniformity(run, monkeypatch):
    assert onphase.verify(run({"timing": "unsync"}), surrogate=False).verdict == "pass"
    monkeypatch.setattr("onphase.control.engine._engine.random_target_deg", lambda *_: 90.0)
    stuck = onphase.verify(run({"timing": "unsync"}), surrogate=False)
    assert [each.name for each in stuck.findings if each.verdict == "fail"] == ["UNSYNC uniformity"]


def test_runs_of_one_person_are_not_taken_for_several_people(run):
    def sampled(people):
        runs = [run({"trains": 4}, seed=n, person=person) for n, person in enumerate(people)]
        return onphase.verify(runs, surrogate=False).details["intervals_sample"]

    assert (sampled("AAA"), sampled("ABC")) == ("runs", "people")


@pytest.mark.slow
def test_dry_triggers_tell_the_error_of_real_pulses(run):
    block = {"trains": 200, "pause_s": 3}
    measured = onphase.verify(run(block), surrogate=False).details
    real = run({**block, "kind": "pulse"}).summary["accuracy"]
    print(measured["accuracy"], real)
    assert (measured["accuracy"]["source"], real["source"]) == ("recording", "truth")
    assert measured["accuracy"]["mean_abs_error_deg"] == pytest.approx(
        real["mean_abs_error_deg"], abs=2
    )
    assert measured["accuracy"]["bias_deg"] == pytest.approx(real["bias_deg"], abs=3)
