"""Ordinary mistakes, judged from outside: at the coil, on the screen and in the folder."""

import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tomli_w

import onphase
from onphase.devices import (
    NoRhythmError,
    OnphaseError,
    Rig,
    SafetyError,
    ScriptedOperator,
    UsageError,
    load_rig,
)
from support.remote import Remote, run_with
from support.room import Hand, Room
from support.small import armed_at, at_instants, at_times, build_rig, protocol, rig_table

BASE = {"timing": "open-loop", "motor_threshold_pct": 50}
TEN = {"pulses": 10, "frequency_hz": 5}
THETA = {"intensity_pct_mt": 80, "pulses": 30, "frequency_hz": 5, "burst_pulses": 3}
SHAM = {"site": "Cz", "coil": "placebo", "kind": "sham"}
YES = {"arm": True, "confirmed": True}


def blocks(*each):
    return {"calibration": {"duration_s": 2}, "blocks": [BASE | block for block in each]}


@pytest.fixture
def run(tmp_path_factory):
    def run(room, table, **arguments):
        out = tmp_path_factory.mktemp("run")
        arguments = {"operator": room.hand, "report": False, **arguments}
        return run_with(table, rig=room.rig, out=out, **arguments)

    return run


def records(done, *kinds):
    return [record for record in done.log() if record["record"] in kinds]


@pytest.mark.parametrize(
    "real", [("trigger",), ("amplifier", "trigger"), ("stimulator", "trigger")]
)
def test_a_real_trigger_in_a_partly_simulated_rig_is_dry_or_refused(run, real):
    room = Room(real=real)
    done = run(room, blocks(TEN))
    assert (done.summary["status"], done.summary["reaches_person"]) == ("completed", True)
    assert (room.pulses, done.summary["pulses"]) == ([], 10)
    room = Room(real=real)
    with pytest.raises(SafetyError, match="simulated"):
        run(room, blocks(TEN), **YES)
    assert room.pulses == room.truth.arming == []


def test_a_check_does_not_fire_past_a_simulated_stimulator(tmp_path):
    room = Room(real=("amplifier", "trigger"))
    with pytest.raises(SafetyError, match="stimulator is simulated"):
        onphase.check(room.rig, out=tmp_path, listen_s=4, predict=False, **YES)
    assert room.pulses == []
    assert any("must be disarmed or unplugged" in text for text in room.hand.heard)


def test_an_unarmed_check_arms_no_real_stimulator(tmp_path):
    room = Room()
    onphase.check(room.rig, out=tmp_path, listen_s=4, predict=False)
    assert room.truth.arming == []


def test_a_self_disarm_does_not_swallow_the_change_of_coil(run):
    room = Room(faults=[{"kind": "disarm", "at_s": 3.5}])
    done = run(room, blocks(TEN, TEN | SHAM), arm=True)
    assert done.summary["status"] == "completed"
    assert [(p.site, p.trial_type) for p in room.pulses[-10:]] == [("Cz", "sham")] * 10
    assert ["disarmed itself" in text for text in room.hand.asked] == [False, True, False]


def test_yes_in_advance_does_not_turn_the_dial_in_mid_run(run):
    table = blocks({"intensity_pct_mt": 130}, THETA)
    room = Room(Hand(present=False), hand_set=True)
    with pytest.raises(SafetyError, match=r"changed by hand.*Nobody"):
        run(room, table, **YES)
    assert room.pulses == []
    room = Room(Hand(delay_s=20), hand_set=True)
    done = run(room, table, **YES)
    assert [pulse.intensity_pct for pulse in room.pulses] == [65] + [40] * 30
    assert [event.intensity_pct for event in done.events] == [65] + [40] * 30


def test_a_hand_set_run_that_needs_no_further_hand_still_runs_on_yes(run):
    room = Room(Hand(present=False), hand_set=True)
    assert run(room, blocks(TEN, TEN), **YES).summary["status"] == "completed"
    assert (len(room.pulses), room.armed) == (20, False)


def test_after_a_pause_a_hand_set_stimulator_needs_a_real_answer(run):
    room, remote = Room(Hand(present=False), hand_set=True), Remote()
    watch = at_times((3, remote.pause), (4, remote.resume))
    done = run(room, blocks(TEN | {"trains": 2, "pause_s": 5}), remote=remote, watch=watch, **YES)
    assert "did not confirm" in done.summary["reason"]
    assert len(room.truth.arming) == 2


def test_a_change_of_coil_with_nobody_there_is_refused_before_the_first_pulse(run):
    room = Room(Hand(present=False))
    with pytest.raises(SafetyError, match="coil has to be moved"):
        run(room, blocks(TEN, TEN | SHAM), **YES)
    assert room.pulses == []


def test_a_driver_that_needs_a_hand_for_each_arming_is_refused_with_nobody_there(run):
    room = Room(Hand(present=False))
    arm = room.rig.stimulator.arm

    async def arm_by_key():
        assert await room.rig.context.ask("Turn the key. Is it turned?")
        await arm()

    room.rig.stimulator.arm = arm_by_key
    assert "Nobody is there" in run(room, blocks(TEN, TEN), **YES).summary["reason"]
    assert room.pulses == []


@pytest.mark.parametrize("wiring", ["swapped", "joined"])
def test_a_pulse_in_a_dry_run_stops_it(run, wiring):
    room = Room(hand_set=True, wiring=wiring, settings={"loopback": {"pulse": "pulse"}})
    room.arm_on_panel()
    done = run(room, blocks({"pulses": 40, "frequency_hz": 5}), confirmed=True)
    assert "not asked for" in done.summary["reason"]
    assert (done.summary["dry"], done.summary["unasked_pulses"]) == (False, len(room.pulses))
    assert len(room.pulses) <= 2
    assert any("BY HAND" in text for text in room.hand.heard)


def test_a_pulse_in_an_unarmed_check_stops_it(tmp_path):
    room = Room(hand_set=True, wiring="joined")
    room.arm_on_panel()
    with pytest.raises(OnphaseError, match="not asked for"):
        onphase.check(room.rig, out=tmp_path, listen_s=4, predict=False, confirmed=True)
    assert len(room.pulses) <= 2


def test_a_doubled_marker_does_not_stop_a_check(tmp_path):
    room = Room(wiring="doubled", settings={"simulation.phantom": True})
    onphase.check(room.rig, out=tmp_path, listen_s=4, predict=False, **YES)
    assert len(room.pulses) == 40


def test_without_a_loopback_the_stimulators_count_shows_a_pulse_in_a_dry_run(run):
    room = Room(wiring="joined", settings={"loopback": {}, "stimulator.arming_s": 0})
    watch = at_instants((2.6, room.arm_on_panel))
    done = run(room, blocks({"pulses": 40, "frequency_hz": 10}), watch=watch)
    assert "not asked for" in done.summary["reason"]
    assert not room.armed


def test_a_stimulator_that_is_armed_on_its_panel_in_a_pause_is_disarmed_again(run):
    room, remote = Room(), Remote()
    watch = at_instants((3, remote.pause), (5, room.arm_on_panel), (9, remote.stop))
    run(room, blocks(TEN | {"trains": 2, "pause_s": 5}), remote=remote, watch=watch, **YES)
    assert not armed_at(room.truth, 6)


def test_an_edge_reported_twice_is_one_pulse(run):
    room = Room(wiring="doubled")
    done = run(room, blocks({"pulses": 40, "frequency_hz": 5}), **YES)
    assert (done.summary["status"], done.summary["pulses"]) == ("completed", 40)
    assert [e.onset - e.scheduled_onset for e in done.events] == pytest.approx([0] * 40, abs=0.005)


def test_the_pause_after_an_edge_that_stalled_counts_from_when_it_may_have_come(run):
    stall = {"kind": "stall", "device": "trigger", "at_s": 3, "duration_s": 1}
    host = {"trigger.timing": "host", "trigger.min_lead_s": 0, "loopback": {}}
    room = Room(real=(), faults=[stall], settings=host)
    done = run(room, blocks({"trains": 3, "pause_s": 1}))
    assert [event.outcome for event in done.events] == ["acknowledged", "unknown", "acknowledged"]
    assert np.diff([pulse.time_s for pulse in room.pulses]).min() > 0.999


def test_the_question_shows_every_block_the_total_and_the_calibration(run):
    room = Room(Hand(answer=False))
    table = blocks(
        {"intensity_pct_mt": 80, "timing": "sync"},
        TEN | {"intensity_pct_mt": 130, "trains": 2, "pause_s": 6},
        THETA | SHAM,
    )
    done = run(room, {**table, "calibration": {"duration_s": 15}}, arm=True)
    (question,) = room.hand.asked
    for part in (
        "1 × 1 pulse at 40 % output (80 % MT), with the coil 'active' over F3",
        "2 × 10 pulses at 5 Hz at 65 % output (130 % MT)",
        "30 pulses in bursts of 3 at 50 Hz, repeated at 5 Hz, at 40 % output",
        "the sham coil 'placebo' over Cz",
        "In all: 51 pulses",
        f"a rhythm at {done.summary['iaf_hz']:.2f} Hz",
        "10 trains at 110 % MT (Chen et al. 1997)",
    ):
        assert part in question
    request, answer = records(done, "request", "answer")
    assert (request["kind"], request["text"]) == ("consent", question)
    assert (answer["id"], answer["agreed"], answer["by"]) == (request["id"], False, "operator")


def test_what_goes_beyond_the_limits_sources_runs_and_says_so(run):
    room = Room(settings={"limits": "cautious"})
    strong = {"pulses": 29, "frequency_hz": 10, "intensity_pct_mt": 130, "pause_s": 5, "trains": 2}
    done = run(room, blocks(strong), **YES)
    assert done.summary["status"] == "completed"
    beyond, shorter = done.summary["caveats"]
    assert "2 trains at up to 130 % MT" in beyond
    assert "25 % shorter" in shorter
    assert beyond in room.hand.heard[0]
    assert run(Room(), blocks(TEN | {"trains": 2, "pause_s": 5}), **YES).summary["caveats"] == []


def test_a_refusal_says_how_it_rounded_and_what_would_pass(run):
    table = blocks({"pulses": 40, "frequency_hz": 10.4, "intensity_pct_mt": 120})
    with pytest.raises(SafetyError, match=r"10\.4 Hz was rounded up to 20 Hz.* blocks.pulses=10"):
        run(Room(settings={"limits": "cautious"}), table, **YES)


@pytest.mark.parametrize("pause_ms", range(2000, 2620, 12))
def test_a_pause_at_any_instant_of_arming_disarms(run, pause_ms):
    room, remote, seen = Room(real=()), Remote(), []

    def look():
        seen.append((room.armed, room.rig.trigger.locked))
        remote.stop()

    watch = at_instants((pause_ms / 1000, remote.pause), (pause_ms / 1000 + 1, look))
    run(room, blocks(TEN), remote=remote, watch=watch)
    assert seen == [(False, True)]


def test_from_python_the_call_for_a_hand_reaches_the_screen_and_the_log(tmp_path, capsys):
    faults = [{"kind": "unplug", "device": "stimulator", "at_s": 3}]
    done = run_with(protocol(), rig=rig_table(faults), out=tmp_path, report=False)
    assert "BY HAND NOW" in capsys.readouterr().err
    assert "BY HAND NOW" in records(done, "told")[0]["text"]


def test_the_operator_given_to_a_run_hears_what_a_built_rig_says(tmp_path):
    faults = [{"kind": "unplug", "device": "stimulator", "at_s": 3}]
    rig, operator = Rig.build(load_rig(rig_table(faults))), ScriptedOperator()
    run_with(protocol(), rig=rig, out=tmp_path, operator=operator, report=False)
    assert any("BY HAND NOW" in text for text in operator.heard)


def test_a_broken_screen_does_not_lose_the_call_for_a_hand(run, capsys):
    room = Room(real=(), faults=[{"kind": "unplug", "device": "stimulator", "at_s": 3}])
    room.hand.tell = lambda message: 1 / 0
    assert "by hand" in run(room, blocks(TEN)).summary["reason"]
    assert "BY HAND NOW" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("block", "name"),
    [
        ({"intensity_pct_mt": 1.2}, "intensity_pct_mt"),
        ({"intensity_pct_mt": True}, "intensity_pct_mt"),
        ({"intensity_pct_mt": 1e308, "motor_threshold_pct": 100}, "intensity_pct_mt"),
        ({"motor_threshold_pct": 0.52}, "motor_threshold_pct"),
        ({"motor_threshold_pct": 6, "intensity_pct_mt": 10}, "under 1 %"),
        ({"conditions": [{"name": "weak", "intensity_pct_mt": 0.8}]}, "condition 'weak'"),
        ({"coil": "sham"}, "recorded as active"),
    ],
    ids=str,
)
def test_a_dose_that_cannot_be_meant_is_refused_by_name(run, block, name):
    with pytest.raises(UsageError, match=name):
        run(Room(real=()), blocks(block))


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (blocks({"motor_threshold_pct": 100}), "motor threshold of 100 %"),
        (blocks({"intensity_pct_mt": 12}), "intensity_pct_mt of 12"),
        ({**blocks({}), "base": "accuracy"}, "base is dry"),
    ],
)
def test_a_doubtful_dose_is_queried_and_yes_in_advance_does_not_answer(run, table, words):
    room = Room(Hand(present=False))
    with pytest.raises(SafetyError, match=words):
        run(room, table, **YES)
    room = Room(Hand(answer=False))
    assert run(room, table, **YES).summary["status"] == "aborted"
    assert (words in room.hand.asked[0], room.pulses) == (True, [])
    assert words in run(Room(real=()), table).summary["notes"][0]


@pytest.mark.parametrize(
    ("limits", "rig", "name"),
    [
        ("max_silence_s = 500", {}, "max_silence_s"),
        ("max_data_age_s = 100", {}, "max_data_age_s"),
        ("[theta_burst]\nmax_train_s = 2000", {}, "theta_burst.max_train_s"),
        ("frequencies_hz = [10]\nintensities_pct_mt = [120]\nmax_train_s = [[4200]]", {}, "10 Hz"),
        ("", {"loopback.max_drift_s": 15}, "max_drift_s"),
    ],
)
def test_milliseconds_for_seconds_in_a_limit_are_refused(run, tmp_path, limits, rig, name):
    (tmp_path / "ours.toml").write_text(f'base = "cautious"\n{limits}\n')
    room = Room(real=(), settings={"limits": str(tmp_path / "ours.toml"), **rig})
    with pytest.raises(UsageError, match=f"{name}.* ms is written"):
        run(room, blocks(TEN))


def test_a_built_in_name_does_not_hide_the_users_file(cli):
    Path("tep.toml").write_text(tomli_w.dumps({"base": "tep", **blocks({"intensity_pct_mt": 80})}))
    Path("rig.toml").write_text(tomli_w.dumps(rig_table()))
    refused = cli("run", "tep", "--rig", "rig.toml", "--trains", 1)
    assert (refused.status, "tep.toml" in refused.err) == (2, True)
    assert cli("run", "tep.toml", "--rig", "rig.toml", "--json").json["notes"] == []

    Path("short.toml").write_text(tomli_w.dumps({"base": "tep", **blocks({})}))
    Path("interpolated.toml").write_text('base = "cautious"')
    Path("sim.toml").write_text('base = "sim"')
    notes = " ".join(cli("run", "short.toml", "--rig", "rig.toml", "--json").json["notes"])
    assert all(f"not the file {name}.toml" in notes for name in ("tep", "interpolated", "sim"))


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    """A folder with the runs P01 and `flat`, of which the second found no rhythm."""
    folder, table = (
        tmp_path_factory.mktemp("earlier"),
        protocol(kind="dry", timing="sync", trains=1),
    )
    run_with(table, rig=rig_table(), out=folder / "P01", person="P01", report=False)
    none = {"simulation.person.alpha_strength": 0, "calibration.require_rhythm": False}
    run_with(table, rig=rig_table(), out=folder / "flat", settings=none, report=False)
    shutil.copy(folder / "P01/calibration.npz", folder / "moved.npz")
    return folder


def reusing(path):
    table = protocol(timing="sync", trains=1, motor_threshold_pct=50)
    return {**table, "calibration": {"reuse": str(path)}}


@pytest.mark.parametrize("path", ["P01", "P01/calibration.npz", "moved.npz"])
def test_one_persons_calibration_does_not_time_anothers_pulses(run, calibrated, path):
    with pytest.raises(SafetyError, match="that of P01, and this run is for P02"):
        run(Room(real=()), reusing(calibrated / path), person="P02")


def test_a_calibration_of_uncertain_owner_is_queried(run, calibrated):
    assert run(Room(real=()), reusing(calibrated / "P01"), person="p01").summary["notes"] == []
    assert "names nobody" in run(Room(real=()), reusing(calibrated / "P01")).summary["notes"][0]


def test_a_simulated_calibration_does_not_time_real_pulses(run, calibrated):
    with pytest.raises(SafetyError, match="made on simulated"):
        run(Room(), reusing(calibrated / "P01"), person="P01", **YES)


def test_a_calibration_without_a_rhythm_is_not_reused_unasked(run, calibrated):
    with pytest.raises(NoRhythmError):
        run(Room(real=()), reusing(calibrated / "flat"))


def test_a_frequency_that_was_not_measured_is_not_shown(cli, calibrated):
    summary = onphase.open_run(calibrated / "flat").summary
    assert summary["iaf_hz"] is summary["calibration"]["iaf_hz"] is None
    shown = cli("repair", calibrated / "flat").out
    assert "None was found" in shown
    assert "was not measured" in shown


def test_the_closing_summary_gives_the_intensity_and_the_pulses_not_delivered(run, cli):
    remote = Remote()
    watch = at_instants((2.85, remote.stop))
    done = run(Room(real=()), blocks(TEN | {"intensity_pct_mt": 120}), remote=remote, watch=watch)
    shown = " ".join(cli("repair", done.path).out.split())
    assert "Intensity 60 % output (120 % MT)" in shown
    assert f"Not delivered {10 - done.summary['pulses']} of the pulses" in shown


def test_eeg_that_turns_into_no_numbers_is_noted(run):
    room = Room(real=())
    read = room.rig.amplifier.read

    async def spoilt():
        block = await read()
        if block.arrived_at > 3:
            block.samples = np.full_like(block.samples, np.nan)
        return block

    room.rig.amplifier.read = spoilt
    (note,) = run(room, blocks(TEN)).summary["notes"]
    assert "Fp1, F7, F3, O1, TP10 were not numbers" in note


def test_hardware_gets_a_fresh_seed_and_a_simulation_does_not(tmp_path, monkeypatch):
    from onphase_sim._devices import SimTrigger

    def seed(name, rig):
        table = blocks({"kind": "dry"})
        return run_with(table, rig=rig, out=tmp_path / name, report=False).summary["seed"]

    rigs = [build_rig(), build_rig(), build_rig()]
    assert seed("simulated", rigs.pop()) == 0
    monkeypatch.setattr(SimTrigger, "virtual_time", False)
    assert seed("a", rigs[0]) != seed("b", rigs[1])


def test_the_intent_is_on_disk_before_the_scan(run, monkeypatch):
    from onphase.recording._recorder import Recorder

    drained = []
    monkeypatch.setattr(
        Recorder, "drain", lambda own: drained.append(type(own.entries[-1]).__name__)
    )
    run(Room(real=()), blocks({"trains": 2, "pause_s": 1}))
    assert drained == ["Intent", "Intent"]


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda block: {"arrived_at": block.arrived_at + 0.7}, "late"),
        (lambda block: {"first_index": block.first_index - 1}, "twice"),
        (lambda block: {"first_index": block.first_index + 20_000}, "lost 80 s"),
        (lambda block: {"samples": block.samples[:, :2]}, "has 5 channels"),
    ],
)
def test_a_stream_that_cannot_be_right_stops_the_run(run, spoil, reason):
    room = Room(real=())
    read = room.rig.amplifier.read

    async def spoilt():
        block = await read()
        return dataclasses.replace(block, **spoil(block)) if block.arrived_at > 3 else block

    room.rig.amplifier.read = spoilt
    assert reason in run(room, blocks({"pulses": 40, "frequency_hz": 5})).summary["reason"]
    assert room.pulses[-1].time_s < 3.7


@pytest.fixture
def damaged(tmp_path):
    def damaged(zeros):
        table = protocol(trains=10)
        done = run_with(table, rig=rig_table(), out=tmp_path / "run", report=False)
        data = bytearray((done.path / "session.xdf").read_bytes())
        at = data.index(done.recording().read(7000, 7001).tobytes())
        data[at : at + zeros] = bytes(zeros)
        (done.path / "session.xdf").write_bytes(data)
        return done

    return damaged


def test_repair_keeps_sound_events_when_the_recording_is_damaged(damaged):
    before = damaged(90_000)
    after = onphase.repair(before.path)
    assert after.events == before.events
    assert (after.summary["status"], after.summary["pulses"]) == ("completed", 200)
    assert "was damaged at 28" in after.summary["notes"][0]


def test_repair_finds_the_log_beyond_the_damage_and_says_what_may_be_missing(damaged):
    before = damaged(90_000)
    (before.path / "summary.json").unlink()
    after = onphase.repair(before.path)
    assert 140 <= after.summary["pulses"] < 200
    assert after.events[-1] == before.events[-1]
    assert "lists 200 pulses that may have been given" in after.summary["notes"][-1]


def test_repair_notices_zeros_that_break_no_chunk(tmp_path):
    done = run_with(protocol(), rig="sim", out=tmp_path, report=False)
    data = bytearray((tmp_path / "session.xdf").read_bytes())
    at = data.index(done.recording().read(1100, 1101).tobytes())
    data[at : at + 4000] = bytes(4000)
    (tmp_path / "session.xdf").write_bytes(data)
    onphase.repair(tmp_path)
    (note,) = onphase.repair(tmp_path).summary["notes"]
    assert "stretch of zeros from about 1." in note


@pytest.mark.parametrize("key", ["config", "target", "outcomes"])
def test_a_summary_without_a_key_is_damage_that_repair_mends(cli, key):
    done = run_with(protocol(trains=1), rig=rig_table(), out="run", report=False)
    Path("run/summary.json").write_text(
        json.dumps({k: v for k, v in done.summary.items() if k != key})
    )
    for command in (["info"], ["verify"], ["export", "--out", "x"]):
        result = cli(*command, "run")
        assert (result.status, "onphase repair" in result.err) == (2, True)
    assert cli("repair", "run", "--json").json[key] == done.summary[key]


def test_an_error_in_a_set_value_does_not_blame_a_line_of_the_file(cli):
    Path("mine.toml").write_text("[[blocks]]\ntrains = 3\n")
    assert "mine.toml with --set: blocks.1.trains" in cli("run", "mine.toml", "--trains", 0).err
