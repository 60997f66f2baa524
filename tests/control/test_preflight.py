import shutil
from types import SimpleNamespace

import pytest

import onphase
from onphase.experiment import Measure
from support.room import Hand, Room
from support.small import protocol, rig_table


def test_a_run_that_the_disk_cannot_hold_does_not_begin(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(onphase.OnphaseError, match="0 MB free"):
        onphase.run(protocol(), rig=rig_table(), out=tmp_path / "run", report=False)


def test_a_target_that_the_amplifier_lacks_is_not_replaced_by_another_channel(tmp_path):
    table = protocol(30, timing="sync") | {"targeting": {"channels": ["C4"]}}
    with pytest.raises(onphase.OnphaseError, match="C4"):
        onphase.run(table, rig=rig_table(), out=tmp_path / "run", report=False)
    assert not (tmp_path / "run" / "session.xdf").exists()


def test_a_dose_that_no_rhythm_could_make_safe_is_refused_before_the_rest(tmp_path):
    table = protocol(30, timing="sync", pulses=400, intensity_pct_mt=120)
    with pytest.raises(onphase.OnphaseError, match="limit"):
        onphase.run(table, rig=rig_table(limits="cautious"), out=tmp_path / "run", report=False)
    assert not (tmp_path / "run" / "session.xdf").exists()


def test_a_muscle_is_no_target(tmp_path):
    table = protocol(30, timing="sync") | {"targeting": {"channels": ["FDI"]}}
    with pytest.raises(onphase.OnphaseError, match="'FDI', which is a muscle"):
        onphase.run(table, rig="sim-motor", out=tmp_path / "run", report=False)


def test_a_measure_that_fails_to_prepare_is_named_before_the_run(tmp_path):
    class Picky(Measure):
        def prepare(self, info):
            raise KeyError("C9")

        def measure(self, epoch):
            return {}

    with pytest.raises(onphase.OnphaseError, match=r"The measure Picky.*C9"):
        onphase.run(protocol(), rig=rig_table(), measure=Picky, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_wait_on_a_hand_set_stimulator_needs_somebody_there(tmp_path):
    room, table = Room(Hand(present=False), hand_set=True), protocol(motor_threshold_pct=50)
    table["blocks"].append(table["blocks"][0] | {"wait_before_s": 60})
    with pytest.raises(onphase.OnphaseError, match="armed by hand after a wait"):
        onphase.run(table, rig=room.rig, arm=True, confirmed=True, out=tmp_path / "run")
    assert room.pulses == []
