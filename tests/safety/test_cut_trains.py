"""A train that is cut short is finished, and a lower intensity acts at once. Judged at the coil."""

import numpy as np
import pytest

import onphase
from onphase.control import Ended, SetIntensity
from onphase.control.engine._engine import Engine
from onphase.experiment import Fire, Rule
from onphase.study import new_study
from support.remote import Remote, run_with
from support.room import Room
from support.small import AMPLIFIER, at_instants, protocol

SLOW = {"trains": 1, "pulses": 30, "frequency_hz": 1, "intensity_pct_mt": 110}
BURSTS = {"trains": 1, "burst_pulses": 3, "frequency_hz": 5, "intensity_pct_mt": 80, "pause_s": 8}


def play(tmp_path, block, *script, room=None, **options):
    """Each line of the script is a host time and the name of a command, or an intensity."""
    room, remote = room or Room(), Remote()

    def act(what):
        if isinstance(what, str):
            return getattr(remote, what)
        return lambda: remote.send(SetIntensity(what))

    run = run_with(
        protocol(**block),
        rig=room.rig,
        out=tmp_path / "run",
        motor_threshold=50 if block.get("kind") != "dry" else None,
        arm=True,
        operator=room.hand,
        report=False,
        remote=remote,
        watch=at_instants(*((at, act(what)) for at, what in script)),
        **options,
    )
    return run, room.pulses


@pytest.mark.parametrize("hand_set", [False, True])
def test_a_lower_intensity_acts_in_mid_train_and_the_train_is_finished(tmp_path, hand_set):
    run, pulses = play(tmp_path, SLOW, (10.2, 60), room=Room(hand_set=hand_set))
    before = [each for each in pulses if each.time_s < 10.2]
    after = pulses[len(before) :]
    assert {each.intensity_pct for each in before} == {55}
    assert {each.intensity_pct for each in after} == {30}
    assert len(pulses) == 30
    assert 5 <= after[0].time_s - before[-1].time_s < 8
    counts = [run.summary[key] for key in ("status", "trains", "pulses", "undelivered", "retries")]
    assert counts == ["completed", 1, 30, 0, 0]


def test_a_cap_above_the_train_does_not_cut_it(tmp_path):
    _, pulses = play(tmp_path, SLOW, (10.2, 110))
    assert np.diff([each.time_s for each in pulses]) == pytest.approx([1] * 29, abs=0.01)


def test_a_remainder_is_no_stronger_than_its_train_when_the_cap_is_lifted(tmp_path):
    script = (1, 60), (8.2, "pause"), (9, None), (10, "resume")
    _, pulses = play(tmp_path, SLOW | {"trains": 2}, *script)
    assert [each.intensity_pct for each in pulses] == [30] * 30 + [55] * 30


def test_pauses_in_the_last_train_wait_and_lose_nothing(tmp_path):
    script = (8.2, "pause"), (40, "resume"), (45.5, "pause"), (46, "resume")
    run, pulses = play(tmp_path, SLOW, *script)
    assert (len(pulses), run.summary["status"]) == (30, "completed")
    assert not [each for each in pulses if 8.2 < each.time_s < 40]


def test_a_dry_train_is_finished_too(tmp_path):
    dry = {"kind": "dry", "trains": 1, "pulses": 30, "frequency_hz": 1}
    run, _ = play(tmp_path, dry, (8.2, "pause"), (9, "resume"))
    assert (run.summary["pulses"], run.summary["status"]) == (30, "completed")


def test_the_response_to_a_remainder_is_marked_as_spoilt(tmp_path):
    block = SLOW | {"pulses": 10, "measure": "twitch"}
    run, _ = play(tmp_path, block, (5.2, "pause"), (6, "resume"))
    assert [event.values for event in run.events if event.values] == [{"response": 0, "spoilt": 1}]


def test_a_rules_review_of_a_remainder_is_marked_as_spoilt_too(tmp_path):
    class Reviewing(Rule):
        uses_rhythm = False

        def decide(self, scan):
            return Fire()

        def review(self, signals, onset_s):
            return {"mine": 1}

    block = SLOW | {"pulses": 10, "measure": "twitch"}
    run, _ = play(tmp_path, block, (5.2, "pause"), (6, "resume"), rule=Reviewing)
    last = [each["values"] for each in run.log() if each["record"] == "measured"][-1]
    assert last == {"mine": 1, "spoilt": 1}


def test_a_remainder_fits_under_a_limit_that_the_plan_just_meets(tmp_path):
    (tmp_path / "limits.toml").write_text('base = "cautious"\nmax_pulses = 30\n')
    room = Room(settings={"limits": str(tmp_path / "limits.toml")})
    _, pulses = play(tmp_path, BURSTS | {"pulses": 30}, (3.5, "pause"), (4, "resume"), room=room)
    assert len(pulses) == 30
    assert 8 <= max(np.diff([each.time_s for each in pulses])) < 10


def test_continuous_theta_burst_is_not_finished_and_the_run_says_so(tmp_path):
    run, pulses = play(tmp_path, BURSTS | {"pulses": 150}, (6, "pause"), (7, "resume"))
    assert pulses[-1].time_s < 6
    assert run.summary["status"] == "incomplete"
    assert run.summary["undelivered"] == 150 - len(pulses)
    assert f"{150 - len(pulses)} pulses were not given" in run.summary["reason"]
    found = {each.name: each.value for each in onphase.verify(run).findings}
    assert found["Pulses not delivered"] == f"{150 - len(pulses)} of 150"


def test_nothing_is_made_up_where_the_number_given_is_unknown(tmp_path):
    stall = {"kind": "stall", "device": "trigger", "at_s": 8, "duration_s": 1.5}
    settings = {"trigger.timing": "host", "trigger.min_lead_s": 0, "loopback": {}}
    run, pulses = play(tmp_path, SLOW, room=Room(faults=[stall], settings=settings))
    assert pulses[-1].time_s < 10
    assert run.summary["status"] == "incomplete"
    assert "none are made up" in " ".join(run.summary["notes"])


@pytest.mark.parametrize(
    ("more", "sooner_s", "words"),
    [(1, 0, "more than what the last one has left"), (0, 4.5, "pause between trains")],
)
def test_the_supervisor_judges_a_remainder_itself(tmp_path, monkeypatch, more, sooner_s, words):
    take = Engine._take_remainder

    def rogue(engine, pulses, pause_s, now):
        take(engine, pulses + more, pause_s - sooner_s, now)

    monkeypatch.setattr(Engine, "_take_remainder", rogue)
    monkeypatch.setattr("onphase.safety.Agreement.find", lambda *_: 0)
    run, pulses = play(tmp_path, SLOW, (8.2, "pause"), (8.3, "resume"))
    assert words in run.summary["reason"]
    assert pulses[-1].time_s < 8.2


def test_a_study_finishes_the_train_in_which_a_session_was_stopped(tmp_path):
    (tmp_path / "p.toml").write_text(
        "[calibration]\nduration_s = 2\n[[blocks]]\ntiming = 'open-loop'\n"
        "trains = 2\npulses = 20\nfrequency_hz = 1\npause_s = 5\n"
    )
    settings = {f"amplifier.{key}": value for key, value in AMPLIFIER.items()}
    study = new_study(tmp_path / "s", tmp_path / "p.toml", settings=settings)
    study.add("P01", motor_threshold_pct=50)
    given = []
    for stop_s in (8, 8, 1000):
        remote = Remote()
        options = {"study": tmp_path / "s", "person": "P01", "report": False}
        if given:
            assert f"{20 - sum(given)} pulses of a train" in str(onphase.prepare(**options))
        run = run_with(**options, remote=remote, watch=at_instants((stop_s, remote.stop)))
        given.append(run.summary["pulses"])
    assert 0 < sum(given[:2]) < 20
    assert sum(given) == 40


def test_a_cap_that_was_set_before_the_first_pulse_holds_after_a_restart(tmp_path):
    (tmp_path / "p.toml").write_text(
        "[calibration]\nduration_s = 5\n[[blocks]]\ntiming = 'open-loop'"
    )
    settings = {f"amplifier.{key}": value for key, value in AMPLIFIER.items()}
    study = new_study(tmp_path / "s", tmp_path / "p.toml", settings=settings)
    study.add("P01", motor_threshold_pct=50)
    remote, options = Remote(), {"study": study.path, "person": "P01", "report": False}
    watch = at_instants((1, lambda: remote.send(SetIntensity(60))), (2, remote.stop))
    run_with(**options, remote=remote, watch=watch)
    assert "30 % output (60 % MT)" in str(onphase.prepare(**options))
    assert [event.intensity_pct for event in onphase.run(**options).events] == [30]


def test_a_stimulator_that_cannot_be_disarmed_ends_as_unknown(tmp_path):
    room, records = Room(faults=[{"kind": "unplug", "device": "stimulator", "at_s": 5}]), []
    options = {"rig": room.rig, "operator": room.hand, "arm": True, "motor_threshold": 50}
    run_with(protocol(), **options, out=tmp_path, report=False, remote=Remote(), see=records.append)
    assert [each.arming for each in records if isinstance(each, Ended)] == ["unknown"]
