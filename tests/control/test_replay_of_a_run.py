"""What would it have done? A run with real pulses, replayed under its own protocol."""

import numpy as np
import pytest

import onphase
from support.small import protocol, rig_table


@pytest.fixture(scope="module")
def real(tmp_path_factory):
    table = protocol(30, pulses=1, pause_s=2.5, timing="sync", trains=20, motor_threshold_pct=50)
    out = tmp_path_factory.mktemp("real") / "first"
    return onphase.run(table, rig=rig_table(), out=out, seed=3, report=False)


@pytest.mark.parametrize("timing", ["sync", "open-loop"])
def test_no_trigger_falls_on_an_artifact_even_in_a_replay_of_the_replay(real, tmp_path, timing):
    source = real.path
    for name in ("once", "twice"):
        settings = {"blocks.pause_s": 0.3, "blocks.trains": 500, "blocks.timing": timing}
        again = onphase.run(
            real.path, replay=source, settings=settings, out=tmp_path / name, report=False
        )
        new, old = ([event.onset for event in run.events] for run in (again, real))
        after_s = np.subtract.outer(new, old)
        assert len(new) > 15
        assert not ((after_s > -0.004) & (after_s < 0.33)).any()
        source = again.path


def test_one_command_asks_what_another_setting_would_have_done(real, cli):
    asked = ["run", real.path, "--replay", real.path, "--json"]
    summary = cli(*asked, "--set", "blocks.target_phase_deg=90", "--out", "again").json
    (block,) = summary["config"]["protocol"]["blocks"]
    assert (block["pause_s"], block["target_phase_deg"], summary["seed"]) == (2.5, 90, 3)
    assert "EEG before the pulses" in summary["accuracy"]["source"]
    assert summary["accuracy"]["n"] >= summary["trains"] - 3
    assert summary["accuracy"]["mean_abs_error_deg"] < 30
    assert "step" not in summary["scoring"]["flagged"]
    assert cli("compare", real.path, "again", "--margin", 5, "--json").json["people"] == 1


def test_a_run_passes_on_no_threshold(real):
    (block,) = onphase.prepare(real.path, motor_threshold=40).protocol.blocks
    assert block.motor_threshold_pct == 40
    assert onphase.prepare(real.path).protocol.blocks[0].motor_threshold_pct != 50
