"""Faults that come between two of the stimulator's regular inspections."""

import numpy as np
import pytest

import onphase
from support.room import Hand, Room
from support.small import at_instants, protocol

SINGLE = {"pulses": 1, "motor_threshold_pct": 50}
# With these, the next step falls at every stage of the half second between two inspections.
PAUSES_S = np.arange(5, 5.5, 0.1).round(1).tolist()


def run(room, table, tmp_path, name="run", **given):
    out = tmp_path / name
    return onphase.run(table, rig=room.rig, out=out, arm=True, report=False, **given)


@pytest.mark.parametrize("pause_s", PAUSES_S)
def test_the_intensity_is_read_back_just_before_each_train(pause_s, tmp_path):
    table = protocol(trains=2, pause_s=pause_s, **SINGLE)
    undisturbed = Room()
    run(undisturbed, table, tmp_path, "first")
    room = Room()

    def turn_the_dial():
        room.world.stimulator.intensity_pct = 90

    watch = at_instants((undisturbed.pulses[1].time_s - 0.25, turn_the_dial))
    assert run(room, table, tmp_path, watch=watch).summary["status"] == "aborted"
    assert [pulse.intensity_pct for pulse in room.pulses] == [50]


def test_a_last_pulse_that_only_the_count_shows_to_be_missing_is_noticed(tmp_path, monkeypatch):
    monkeypatch.setattr("onphase.control.shell._stimulator_watch._INSPECT_EVERY_S", 100)
    faults = [{"kind": "misfire", "at_s": 5}]
    room = Room(faults=faults, settings={"loopback": {}})
    done = run(room, protocol(trains=2, **SINGLE), tmp_path)
    assert len(room.pulses) == 1
    assert "counts 1 pulses, where 2 were asked for" in done.summary["reason"]


@pytest.mark.parametrize("calibration_s", np.arange(2, 2.5, 0.1).round(1).tolist())
def test_nobody_is_asked_to_move_the_coil_after_a_missing_pulse(calibration_s, tmp_path):
    conditions = [{"name": site, "site": site} for site in ("F3", "F4")]
    table = protocol(calibration_s, trains=2, conditions=conditions, **SINGLE)
    room = Room(Hand(), faults=[{"kind": "misfire", "at_s": 0}])
    assert "not observed" in run(room, table, tmp_path).summary["reason"]
    assert len(room.hand.asked) == 1
