"""What the run's regular watches must notice, armed or not."""

import pytest

import onphase
from onphase.control.shell._own_code import RuleRunner
from onphase.recording import Recorder
from support.room import Room
from support.small import at_times, protocol


def run(room, tmp_path, **given):
    table = protocol(motor_threshold_pct=50)
    return onphase.run(table, rig=room.rig, out=tmp_path / "run", report=False, **given)


def test_a_dry_run_whose_markers_never_come_is_stopped(tmp_path):
    room = Room(settings={"loopback.dry": "another label"})
    done = run(room, tmp_path)
    assert "not observed" in done.summary["reason"]
    assert len(done.events) == 20


@pytest.mark.parametrize("part", [Recorder, RuleRunner])
def test_a_failed_disk_or_a_hung_rule_ends_the_train(part, tmp_path, monkeypatch):
    def fail(self):
        raise onphase.OnphaseError("It has failed.")

    room = Room()
    watch = at_times((3, lambda: monkeypatch.setattr(part, "check", fail)))
    assert run(room, tmp_path, arm=True, watch=watch).summary["reason"] == "It has failed."
    assert 3 < room.pulses[-1].time_s < 3.6
    assert not room.armed
