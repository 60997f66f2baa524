"""Trains whose every pulse is aimed: their window, their limits and their record, at the coil."""

import asyncio
import dataclasses

import numpy as np
import pytest

import onphase
from onphase.control import SetIntensity
from onphase.control.shell._aiming import Aiming
from onphase.devices import SKIPPED, Edge, Outcome, Placement, SafetyError, Train, UsageError
from onphase.safety import Allowance, Stimulus, Supervisor, load_limits
from onphase.safety._aimed import AimedTrain
from support.remote import Remote, run_with
from support.room import Room
from support.small import agreed, at_instants, build_rig, protocol, truth_of

TRAIN = {"trains": 1, "pulses": 16, "frequency_hz": 2, "timing": "sync", "aim": "every"}
WINDOW_S = 0.5 / 6
AIMED = Stimulus("pulse", (0.0, 0.5, 1.0, 1.5), 50, Placement("F3", "active", False), None, 0.1)


def play(tmp_path, *script, room=None, settings=None, **block):
    room, remote = room or Room(), Remote()
    run = run_with(
        protocol(**TRAIN | block),
        rig=room.rig,
        settings=settings or {},
        out=tmp_path / "run",
        motor_threshold=50,
        arm=True,
        operator=room.hand,
        report=False,
        remote=remote,
        watch=at_instants(*((at, lambda act=act: act(remote)) for at, act in script)),
    )
    return run, np.array([each.time_s for each in room.pulses])


@pytest.mark.parametrize(("target_deg", "hz"), [(0, 2), (180, 3)])
def test_every_pulse_meets_the_phase_within_its_window(tmp_path, target_deg, hz):
    room = Room()
    run, times_s = play(tmp_path, room=room, target_phase_deg=target_deg, frequency_hz=hz)
    assert np.abs(times_s - times_s[0] - np.arange(16) / hz).max() <= WINDOW_S + 0.001
    later = run.summary["later_pulses"]
    assert (later["aimed"], later["unaimed"], later["skipped"]) == (15, 0, 0)
    assert later["accuracy"]["mean_abs_error_deg"] < 35
    assert run.summary["accuracy"]["n"] == 1
    assert [event.host_time_s for event in run.events] == pytest.approx(times_s, abs=0.001)
    assert {event.outcome for event in run.events} == {"observed"}
    assert f"two can be {1000 * (1 / hz - 2 * WINDOW_S):.0f} ms apart" in room.hand.agreed[0][1]


def test_a_burst_moves_as_one(tmp_path):
    run, times_s = play(tmp_path, pulses=12, burst_pulses=3, intensity_pct_mt=80, pause_s=8)
    assert np.diff(times_s.reshape(4, 3)) == pytest.approx(0.02, abs=0.001)
    assert [event.pulse for event in run.events if event.is_later_burst] == [4, 7, 10]
    assert [event.host_time_s for event in run.events] == pytest.approx(times_s, abs=0.001)


def test_dry_trains_are_scored_from_the_recording(tmp_path):
    run = onphase.run(protocol(**TRAIN, kind="dry"), rig=build_rig(), out=tmp_path, report=False)
    accuracy = run.summary["later_pulses"]["accuracy"]
    assert (accuracy["source"], accuracy["n"]) == ("recording", 15)
    assert accuracy["mean_abs_error_deg"] < 35


def test_unsync_draws_a_target_for_each_pulse(tmp_path):
    run, _ = play(tmp_path, timing="unsync")
    assert len({event.target_phase_deg for event in run.events}) == 16
    assert run.summary["later_pulses"]["accuracy"]["mean_abs_error_deg"] < 35


@pytest.mark.parametrize("choice", ["fire", "skip"])
def test_a_pulse_with_no_forecast_does_as_the_protocol_says(tmp_path, choice):
    off = {"kind": "electrode-off", "channel": "F3", "at_s": 19, "duration_s": 2}
    run, times_s = play(tmp_path, room=Room(faults=[off]), if_unaimed=choice)
    unaimed = [event for event in run.events if event.values.get("aimed") == 0]
    assert 3 <= len(unaimed) <= 6
    assert all(19 < event.onset < 22 for event in unaimed)
    later = run.summary["later_pulses"]
    if choice == "fire":
        assert (len(times_s), later["unaimed"]) == (16, len(unaimed))
        assert run.summary["status"] == "completed"
    else:
        assert (len(times_s), later["skipped"]) == (16 - len(unaimed), len(unaimed))
        assert {(event.outcome, event.reason) for event in unaimed} == {("refused", SKIPPED)}
        assert (run.summary["status"], run.summary["undelivered"]) == ("incomplete", len(unaimed))


def test_a_pause_and_a_lower_intensity_cut_it_and_it_is_finished(tmp_path):
    room = Room()
    script = [(18.1, Remote.pause), (19, Remote.resume), (26, lambda r: r.send(SetIntensity(60)))]
    run, times_s = play(tmp_path, *script, room=room)
    assert (len(times_s), run.summary["status"]) == (16, "completed")
    assert not np.any((times_s > 18.1) & (times_s < 23))
    assert {each.intensity_pct for each in room.pulses if each.time_s > 26} == {30}


def test_no_pulse_goes_on_stale_data_and_it_is_given_later(tmp_path):
    stall = {"kind": "stall", "device": "amplifier", "at_s": 19, "duration_s": 0.48}
    room = Room(faults=[stall])
    run, times_s = play(tmp_path, room=room, frequency_hz=3, pulses=15)
    assert max(each.data_age_s for each in room.pulses) < 0.13
    assert (len(times_s), run.summary["outcomes"]["refused"]) == (15, 1)


def test_the_supervisor_refuses_a_pulse_outside_its_window(tmp_path, monkeypatch):
    def rogue(aiming, action, train):
        return lambda first, earliest, latest: answered(earliest - 0.01)

    monkeypatch.setattr(Aiming, "begin", rogue)
    run, times_s = play(tmp_path)
    assert "outside the window that was agreed" in run.summary["reason"]
    assert len(times_s) == 1


def answered(start):
    answer = asyncio.get_running_loop().create_future()
    answer.set_result(start)
    return answer


def supervised(stimulus, aim, lead_s=0.01, **settings):
    """The edges of one train and the times of its pulses, with nothing but the supervisor."""
    rig = build_rig(settings=settings)

    async def fire():
        async with rig:
            supervisor = Supervisor(rig, load_limits(), [])
            supervisor.agree(agreed([Allowance(stimulus, 1, 0.0)], 1))
            await supervisor.arm(stimulus)
            train = Train(rig.clock.now() + lead_s, stimulus.offsets_s)
            asked = lambda *window: aim(supervisor, *window)  # noqa: E731
            edges = await supervisor.fire(train, stimulus, "", lambda edge: None, aim=asked)
            await rig.clock.sleep(0.1)
            return edges

    return rig.clock.run(fire()), [each.time_s for each in truth_of(rig).pulses]


def test_a_late_edge_does_not_bring_the_next_one_closer_than_agreed():
    earliests = []

    def aim(supervisor, first, earliest, latest):
        earliests.append(earliest)
        return answered(latest)

    edges, _ = supervised(AIMED, aim, **{"trigger.timing": "host", "trigger.min_lead_s": 0})
    assert edges[1].at > earliests[0] + 0.2
    assert earliests[1] == pytest.approx(edges[1].at + 0.3, abs=1e-9)


def test_a_train_without_its_first_pulse_does_not_begin():
    edges, times_s = supervised(AIMED, lambda *window: answered(window[-1]), lead_s=0)
    assert ([edge.reason for edge in edges], times_s) == (["too late"] * 4, [])


@pytest.mark.parametrize("after_s", [0.0, 0.1])
def test_a_train_can_be_ended_between_its_pulses(after_s):
    def aim(supervisor, first, earliest, latest):
        loop = asyncio.get_running_loop()
        loop.call_later(after_s, lambda: loop.create_task(supervisor.end_train("the coil slipped")))
        return loop.create_future() if after_s else answered(latest)

    edges, times_s = supervised(AIMED, aim)
    assert [edge.reason for edge in edges[1:]] == ["the coil slipped"] * 3
    assert len(times_s) == 1


def test_the_supervisor_judges_the_shortest_spacing():
    slow = dataclasses.replace(AIMED, offsets_s=tuple(map(float, range(20))))
    with pytest.raises(SafetyError, match=r"at 1\.25 Hz .* over the limit of 10 s"):
        supervised(slow, lambda *window: answered(window[-1]))


def test_a_wider_window_is_not_what_was_agreed():
    assert not Allowance(AIMED, 1, 0.0).covers(dataclasses.replace(AIMED, window_s=0.2))


@pytest.mark.parametrize("changes", [{"window_s": 0.25}, {"window_s": -0.1}, {"burst_pulses": 0}])
def test_a_window_in_which_pulses_could_meet_is_refused(changes):
    with pytest.raises(UsageError):
        dataclasses.replace(AIMED, **changes)


@pytest.mark.parametrize(
    ("rig", "settings", "words"),
    [
        ("sim", {"blocks.frequency_hz": 5}, "3 or less"),
        ("sim", {"blocks.frequency_hz": "iaf"}, "3 or less"),
        ("sim", {"blocks.timing": "open-loop"}, "neither an open loop nor a rule"),
        ("sim", {"blocks.pulses": 1, "blocks.aim": "every"}, "no effect"),
        ("sim", {"blocks.aim": "first", "blocks.if_unaimed": "skip"}, "no effect"),
    ],
)
def test_what_cannot_be_aimed_is_refused_by_name(rig, settings, words):
    with pytest.raises(UsageError, match=words):
        onphase.prepare("rtms-1hz-sync", rig=rig, settings=settings)


@pytest.mark.parametrize(
    ("rig", "settings", "words"),
    [
        ("sim-slow", {"blocks.frequency_hz": 3}, "300 ms to recover"),
        ("sim", {"blocks.frequency_hz": 3, "targeting.band_hz": "theta"}, "halve the gap"),
        ("sim", {"limits": "cautious"}, "rounded up to 5 Hz"),
    ],
)
def test_a_refusal_gives_a_rate_that_passes(rig, settings, words):
    with pytest.raises(onphase.OnphaseError, match=words) as refusal:
        onphase.prepare("rtms-1hz-sync", rig=rig, settings=settings)
    hz = float(refusal.value.hint.partition("frequency_hz")[2].strip(" =").split()[0].rstrip(".,"))
    onphase.prepare("rtms-1hz-sync", rig=rig, settings=settings | {"blocks.frequency_hz": hz})


def test_unblinding_gives_each_pulse_the_target_that_it_had(tmp_path):
    arms = tmp_path / "arms.csv"
    arms.write_text("person,arm,target_phase_deg\nP01,UNSYNC,90\n")
    table = protocol(**TRAIN | {"burst_pulses": 2, "intensity_pct_mt": 80, "pause_s": 8})
    options = {"allocation": arms, "person": "P01", "motor_threshold": 50, "report": False}
    run = onphase.run(table, rig=build_rig(), out=tmp_path / "run", **options)
    assert {event.target_phase_deg for event in run.events} == {None}
    assert run.summary["later_pulses"]["accuracy"] is None
    run = onphase.unblind(run, arms)
    table["blocks"][0]["timing"] = "unsync"
    options = {"motor_threshold": 50, "seed": run.summary["seed"], "report": False}
    unhidden = onphase.run(table, rig=build_rig(), out=tmp_path / "open", **options)
    targets = [[event.target_phase_deg for event in each.events] for each in (run, unhidden)]
    assert (targets[0], len(set(targets[0]))) == (targets[1], 8)
    assert "Later pulses" in (run.path / "report.html").read_text()


def test_a_stalled_trigger_link_brings_no_two_pulses_closer_than_agreed(tmp_path):
    stall = {"kind": "stall", "device": "trigger", "at_s": 19, "duration_s": 0.9}
    _, times_s = play(tmp_path, room=Room(faults=[stall]))
    assert times_s[0] < 19
    assert np.diff(times_s).min() >= 0.5 - 2 * WINDOW_S - 0.001


def test_no_burst_is_asked_for_once_the_train_has_been_stopped():
    class Stopping:
        async def emit(self, burst, report):
            aimed.stop()
            report(edge := Edge(0, Outcome.ACKNOWLEDGED, burst.start))
            return [edge]

    aimed = AimedTrain(Stopping(), Train(1.0, AIMED.offsets_s), AIMED, pytest.fail, lambda: None)
    edges = asyncio.run(aimed.emit(lambda edge: None))
    assert [edge.outcome for edge in edges] == [Outcome.ACKNOWLEDGED] + [Outcome.CANCELLED] * 3
