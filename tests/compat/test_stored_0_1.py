"""What version 0.1 stored opens, whole."""

import shutil
from pathlib import Path

import pytest

import onphase

HERE = Path(__file__).parent


def test_a_run_of_format_version_1_opens_whole(cli):
    run = onphase.open_run(HERE / "v1/run")
    recording = run.recording()
    assert (run.summary["format_version"], run.summary["status"]) == (1, "completed")
    assert [event.trial_type for event in run.events] == ["dry"] * 6 + ["pulse"] * 5
    assert run.events[0].onset == 18.5431
    assert (recording.channels, recording.n_samples) == (("Fp1", "F7", "F3"), 3623)
    assert recording.read(100, 101)[0].tolist() == pytest.approx([4234.3, 5115.4, 8788.6], abs=0.01)
    assert len(recording.markers) == 23
    verified = cli("verify", run.path, "--json", "--html", "report.html").json
    assert verified["accuracy"] == pytest.approx(run.summary["accuracy"])


def test_its_log_still_gives_its_events(tmp_path):
    folder = shutil.copytree(HERE / "v1/run", tmp_path / "run")
    (folder / "events.tsv").unlink()
    assert onphase.repair(folder).events == onphase.open_run(HERE / "v1/run").events


def test_its_rig_protocol_limits_and_calibration_still_run(tmp_path):
    v1 = HERE / "v1"
    settings = {"calibration.reuse": str(v1 / "run")}
    run = onphase.run(
        v1 / "protocol.toml", rig=v1 / "rig.toml", out=tmp_path, settings=settings, report=False
    )
    assert (run.summary["status"], run.summary["pulses"]) == ("completed", 11)
    assert run.summary["iaf_hz"] == pytest.approx(10.23, abs=0.3)
