"""Driving a run through `onphase.start`."""

import asyncio
import subprocess
import sys
import time

import numpy as np
import pytest

import onphase
from onphase.control import (
    AddNote,
    Answer,
    Commanded,
    Eeg,
    Ended,
    Mark,
    Pause,
    Progress,
    Pulse,
    Request,
    Resume,
    SetIntensity,
    Started,
    Stop,
)
from onphase.devices import Rig, SafetyError, UsageError, load_rig
from support.room import Room
from support.small import protocol, rig_table

SINGLES = {"pulses": 1, "pause_s": 1, "trains": 5, "motor_threshold_pct": 50}


@pytest.fixture
def start(tmp_path_factory):
    def start(rig=None, block=(), **arguments):
        table, out = protocol(**SINGLES | dict(block)), tmp_path_factory.mktemp("run")
        return onphase.start(table, rig=rig or rig_table(), out=out, report=False, **arguments)

    return start


@pytest.fixture
def realtime(patient_limits):
    patient = {"limits": patient_limits, "latency.compute_s": 0.05, "loopback": {}}
    return {"realtime": True, "settings": patient}


def unattended_hardware():
    rig = Room().rig
    rig.context.operator = Rig.build(load_rig("sim")).context.operator
    return rig


def test_the_records_tell_what_the_folder_holds(start):
    handle = start()
    records = list(handle.records(eeg=True))
    done = handle.wait()
    assert isinstance(records[0], Started)
    assert (records[-1], handle.done) == (Ended("completed", None, "disarmed"), True)
    eeg = np.concatenate([each.samples for each in records if isinstance(each, Eeg)])
    assert np.array_equal(eeg, done.recording().read())
    pulses = [each.event for each in records if isinstance(each, Pulse)]
    assert [e.onset for e in pulses] == pytest.approx([e.onset for e in done.events], abs=1e-6)
    assert [each for each in handle.records() if isinstance(each, Pulse)] == list(
        map(Pulse, pulses)
    )


def steer(handle):
    commands = {1: SetIntensity(80), 2: Pause(), 3: SetIntensity(101), 4: SetIntensity(90)}
    for record in handle.records():
        if isinstance(record, Pulse) and record.event.train in commands:
            handle.send(commands[record.event.train])
        if isinstance(record, Progress) and record.mode == "paused":
            assert not record.armed
            handle.send(AddNote("It hurts."))
            handle.send(Resume())
    return handle.wait()


def test_commands_are_obeyed_and_logged_and_a_seed_still_fixes_the_run(start):
    room = Room(real=())
    done = steer(start(room.rig))
    assert [pulse.intensity_pct for pulse in room.pulses] == [50, 40, 40, 40, 45]
    assert [event.intensity_pct_mt for event in done.events] == [100, 80, 80, 80, 90]
    logged = [(r["command"], bool(r["refusal"])) for r in done.log() if r["record"] == "command"]
    assert logged == [
        *[("SetIntensity", False), ("Pause", False), ("AddNote", False), ("Resume", False)],
        *[("SetIntensity", True), ("SetIntensity", False)],
    ]
    assert any(note.endswith("It hurts.") for note in done.summary["notes"])
    assert steer(start(Room(real=()).rig)).events == done.events


@pytest.mark.parametrize("agreed", [True, False])
def test_a_request_is_answered_by_its_id_alone(start, agreed, capsys):
    handle, refusals = start(unattended_hardware(), arm=True), []
    for record in handle.records():
        if isinstance(record, Request):
            handle.send(Answer(record.id + 1, True))
            handle.send(Answer(record.id, agreed))
            handle.send(Answer(record.id, True))
        if isinstance(record, Commanded):
            refusals.append(record.refusal)
    assert refusals == ["Request 2 is not open.", None, "Request 1 is not open."]
    assert handle.wait().summary["pulses"] == 5 * agreed
    assert "arm and deliver" in capsys.readouterr().err


def test_with_nobody_reading_a_request_is_refused(start):
    assert "did not confirm" in start(unattended_hardware(), arm=True).wait().summary["reason"]


def test_a_refusal_by_the_open_rig_ends_the_records_and_is_raised_by_wait(start):
    handle = start(rig_table(stimulator={"min_interval_s": 3}))
    assert list(handle.records()) == []
    with pytest.raises(SafetyError):
        handle.wait()


@pytest.mark.parametrize(
    "command",
    ["stop", Stop, Answer(1, "no"), SetIntensity(float("nan")), Mark(5), AddNote("x" * 5000)],
)
def test_a_malformed_command_is_the_senders_error(start, command):
    with start() as handle, pytest.raises(UsageError):
        handle.send(command)


def test_leaving_the_block_stops_the_run(start):
    room = Room(real=())
    with start(room.rig) as handle:
        next(record for record in handle.records() if isinstance(record, Pulse))
    assert (handle.done, room.armed, len(room.pulses)) == (True, False, 1)
    assert "left the run" in handle.wait().summary["reason"]


def test_a_marker_opens_a_scan_without_arming_again(start):
    room, cues = Room(real=()), []
    cue = {"rule": "cue", "rule_options": {"markers": ["go"], "from_s": 0.1}, "trains": 3}
    handle = start(room.rig, cue)
    for record in handle.records():
        if isinstance(record, Progress) and record.elapsed_s > 5 * (len(cues) + 1):
            cues.append(room.now())
            handle.send(Mark("other"))
            handle.send(Mark("go"))
    done = handle.wait()
    delays = [pulse.time_s - cue for pulse, cue in zip(room.pulses, cues, strict=True)]
    assert delays == pytest.approx([0.1] * 3, abs=0.002)
    assert len(room.truth.arming) == 2
    assert sum(marker.label == "task/go" for marker in done.recording().markers) == 3


def test_a_simulated_run_can_be_awaited(start):
    async def main():
        handle = start()
        pulses = [record async for record in handle.records() if isinstance(record, Pulse)]
        return len(pulses), (await handle).summary["pulses"], (await start()).summary["pulses"]

    assert asyncio.run(main()) == (5, 5, 5)


@pytest.mark.slow
def test_a_real_time_run_works_inside_a_running_loop_and_waits_for_no_reader(start, realtime):
    async def main():
        handle = start(block={"trains": 2}, **realtime)
        unread = handle.records(eeg=True)
        done = await handle
        return done, list(unread)

    done, records = asyncio.run(main())
    assert (done.summary["status"], done.summary["pulses"]) == ("completed", 2)
    assert sum(isinstance(record, Pulse) for record in records) == len(done.events)


@pytest.mark.slow
def test_a_watch_that_blocks_delays_no_pulse(tmp_path, realtime):
    def block_until_the_end(progress):
        while not (tmp_path / "run/summary.json").exists():
            time.sleep(0.05)

    async def in_a_notebook():
        table = protocol(**SINGLES | {"trains": 2})
        options = {"out": tmp_path / "run", "watch": block_until_the_end, "report": False}
        return onphase.run(table, rig=rig_table(), **options, **realtime)

    assert asyncio.run(in_a_notebook()).summary["pulses"] == 2


def test_a_reader_who_falls_behind_loses_only_the_oldest_eeg_and_progress(start):
    handle = start(block={"trains": 60})
    reader = handle.records(eeg=True)
    handle.wait()
    records = list(reader)
    assert sum(isinstance(record, Pulse) for record in records) == 60
    assert sum(isinstance(record, Eeg | Progress) for record in records) == 400
    assert reader.dropped > 0


@pytest.mark.slow
def test_a_program_that_ends_stops_its_run_in_order(tmp_path, realtime):
    script = f"""
import onphase
from onphase.control import Progress
handle = onphase.start({protocol(**SINGLES | {"trains": 50})!r}, rig={rig_table()!r},
                       out={str(tmp_path / "run")!r}, report=False, **{realtime!r})
next(each for each in handle.records() if isinstance(each, Progress) and each.trains_done)
raise KeyError("a bug in the script")
"""
    subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=120)
    assert (
        onphase.open_run(tmp_path / "run").summary["reason"] == "The program ended before the run."
    )
