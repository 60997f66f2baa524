"""Runs that end, or are commanded, at an awkward moment."""

import asyncio

import numpy as np
import pytest

import onphase
from onphase.control import Answer, Commanded, Eeg, Mark, Request, SetIntensity
from onphase.control.engine._engine import Engine
from onphase.control.shell._arming import Arming
from onphase.control.shell._watchdog import Watchdog
from onphase.devices import DeviceError, OnphaseError
from onphase.recording import Recorder
from support.remote import Remote, run_with
from support.room import Hand, Room
from support.small import armed_at, at_instants, at_times, build_rig, protocol, truth_of


@pytest.fixture
def run(tmp_path):
    def run(rig, table=None, **arguments):
        table = table or protocol(trains=2)
        return run_with(table, rig=rig, out=tmp_path / "run", report=False, **arguments)

    return run


def cancel_the_run():
    """As a loop does to its main task when the program is interrupted."""
    (main,) = (
        task
        for task in asyncio.all_tasks()
        if task.get_coro().__qualname__.endswith(("watched", "record"))
    )
    main.cancel()


def test_a_run_that_is_cancelled_in_mid_train_disarms_and_keeps_its_folder(run):
    room = Room(real=())
    done = run(room.rig, watch=at_instants((3.5, cancel_the_run)))
    assert (done.summary["status"], done.summary["reason"]) == ("aborted", "Interrupted.")
    assert (room.pulses[-1].time_s < 3.5, room.armed) == (True, False)


@pytest.mark.parametrize("is_paused", [False, True])
def test_a_run_that_ends_while_it_arms_leaves_nothing_armed(run, is_paused):
    room, remote = Room(real=()), Remote()
    arm = room.rig.stimulator.arm

    async def slow_to_give_up():
        try:
            await asyncio.sleep(10)
        finally:
            await asyncio.sleep(is_paused)
        await arm()

    room.rig.stimulator.arm = slow_to_give_up
    script = [(3, remote.pause)] * is_paused + [(3.5, cancel_the_run)]
    done = run(room.rig, remote=remote, watch=at_instants(*script))
    assert (done.summary["status"], room.truth.arming, room.pulses) == ("aborted", [], [])


def test_a_second_pause_before_anything_has_begun_loses_no_pulse(run):
    room, remote = Room(real=()), Remote()
    script = [(6, remote.pause), (7, remote.resume), (7.01, remote.pause), (8, remote.resume)]
    done = run(room.rig, remote=remote, watch=at_instants(*script))
    assert (done.summary["status"], len(room.pulses)) == ("completed", 40)


def test_a_command_after_the_end_does_nothing(run):
    room, remote = Room(real=()), Remote()
    disarm = room.rig.stimulator.disarm

    async def resume_meanwhile():
        if room.pulses:
            remote.resume()
            await asyncio.sleep(0.05)
        await disarm()

    room.rig.stimulator.disarm = resume_meanwhile
    done = run(room.rig, remote=remote, watch=at_instants((3.5, remote.stop)))
    assert [each["command"] for each in done.log() if each["record"] == "command"] == ["Stop"]
    assert (room.pulses[-1].time_s < 3.5, room.armed) == (True, False)


def test_a_failure_to_disarm_is_noted_beside_the_reason_for_the_end(run, monkeypatch):
    async def fail(arming):
        raise DeviceError("The port has gone.")

    def stop():
        monkeypatch.setattr("onphase.control.shell._arming.Arming.disarm", fail)
        remote.stop()

    remote = Remote()
    done = run(build_rig(), remote=remote, watch=at_instants((3.5, stop)))
    assert done.summary["reason"] == "Stopped by the operator."
    assert "While disarming: The port has gone." in done.summary["notes"]


def test_a_run_that_cannot_disarm_at_its_end_is_not_completed(run, monkeypatch):
    async def fail(arming):
        raise DeviceError("The port has gone.")

    monkeypatch.setattr("onphase.control.shell._arming.Arming.disarm", fail)
    monkeypatch.setattr("onphase.control.shell._arming.Arming.want", lambda arming, wish: None)
    summary = run(build_rig(), protocol(trains=1, kind="dry")).summary
    assert (summary["status"], summary["reason"]) == ("aborted", "The port has gone.")


def test_a_run_that_is_cancelled_as_its_rig_closes_is_whole(run):
    rig = build_rig()

    async def interrupted():
        cancel_the_run()
        await asyncio.sleep(1)

    rig.amplifier._close = interrupted
    summary = run(rig).summary
    assert (summary["status"], summary["pulses"]) == ("completed", 40)


def test_a_program_that_stood_still_disarms_and_asks_before_it_goes_on(run, monkeypatch):
    room, pending, look = Room(Hand(delay_s=20)), [], Watchdog.stood_still
    monkeypatch.setattr(
        Watchdog, "stood_still", lambda own: look(own) or (pending and pending.pop())
    )
    watch = at_instants((24, lambda: pending.append(True)))
    run(room.rig, watch=watch, arm=True, motor_threshold=50)
    assert not armed_at(room.truth, 40)
    assert (len(room.hand.asked), len(room.pulses)) == (2, 40)


def test_a_silence_that_is_over_at_the_second_look_does_not_end_the_run(run, monkeypatch):
    looks = ["The amplifier has sent no samples."]
    monkeypatch.setattr(Watchdog, "_staleness", lambda *_: looks and looks.pop())
    assert (run(build_rig()).summary["status"], looks) == ("completed", [])


def test_a_rig_that_fails_to_close_is_noted_and_the_run_is_whole(run):
    rig = build_rig()

    async def fail():
        raise OSError("the port has gone")

    rig.amplifier._close = fail
    done = run(rig)
    assert (done.summary["status"], done.summary["pulses"]) == ("completed", 40)
    assert "the port has gone" in done.summary["notes"][-1]


def test_a_folder_that_cannot_be_closed_names_the_repair(run, monkeypatch):
    close = Recorder.close
    monkeypatch.setattr(Recorder, "close", lambda recorder: close(recorder) and False)
    with pytest.raises(OnphaseError, match="could not be closed") as error:
        run(build_rig())
    assert "onphase repair" in error.value.hint


def test_what_is_sent_while_the_rig_opens_is_not_lost(run):
    class Silent(Hand):
        async def request(self, question, kind):
            await asyncio.Future()

    rig, remote, seen = build_rig(operator=Silent()), Remote(), []
    opening = rig.amplifier._open

    async def open_and_ask():
        while remote.handle is None:
            await asyncio.sleep(0)
        remote.send(Mark("early"))
        remote.send(SetIntensity(60))
        assert await rig.context.operator.request("Is it switched on?", "action")
        await opening()

    def see(record):
        seen.append(record)
        if isinstance(record, Request):
            remote.send(Answer(record.id, True))

    rig.amplifier._open = open_and_ask
    run(rig, remote=remote, see=see, motor_threshold=50)
    refusals = {each.command: each.refusal for each in seen if isinstance(each, Commanded)}
    assert refusals == {"Mark": "The recording has not begun.", "SetIntensity": None}
    assert {pulse.intensity_pct for pulse in truth_of(rig).pulses} == {30}


def test_a_marker_from_before_the_recording_is_refused(run):
    remote = Remote()
    watch = at_times((1, lambda: remote.send(Mark("old", -5.0))))
    done = run(build_rig(), remote=remote, watch=watch)
    (command,) = (each for each in done.log() if each["record"] == "command")
    assert command["refusal"] == "That time is before the recording."


def test_the_eeg_records_of_a_stream_with_a_gap_keep_their_places(tmp_path):
    rig = build_rig([{"kind": "gap", "at_s": 1.02, "duration_s": 0.1}])
    handle = onphase.start(protocol(trains=1), rig=rig, out=tmp_path / "run", report=False)
    pieces = [each for each in handle.records(eeg=True) if isinstance(each, Eeg)]
    recorded = handle.wait().recording().read()
    assert sum(len(each.samples) for each in pieces) < len(recorded) - 20
    for each in pieces:
        assert np.array_equal(
            each.samples, recorded[round(250 * each.onset_s) :][: len(each.samples)]
        )


def test_trains_are_refused_from_the_moment_that_even_the_abort_fails(run, monkeypatch):
    def fail(*arguments):
        raise ValueError("planted")

    async def look_and_disarm(arming, disarm=Arming.disarm):
        armed_for.append(arming._supervisor.armed_for)
        await disarm(arming)

    def break_the_engine():
        monkeypatch.setattr(Engine, "handle", fail)
        monkeypatch.setattr(Arming, "disarm", look_and_disarm)
        remote.pause()

    remote, armed_for = Remote(), []
    run(build_rig(), remote=remote, watch=at_instants((3.5, break_the_engine)))
    assert armed_for == [None]
