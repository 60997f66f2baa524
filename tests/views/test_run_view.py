"""What both screens say of a run, against what the simulated devices did."""

import io
import json
import re
import sys

import pytest

import onphase
from onphase._core.pipe import Pipe
from onphase._core.plain import plain
from onphase._core.screen import PlainConsole
from onphase.console._server import _fields_of
from onphase.control import AddNote, Note, Pause, Progress, Resume, SetIntensity, Stop
from onphase.experiment import Fire, Rule, Wait, load_protocol, protocol_names
from onphase.study import new_study
from onphase.views import summary_rows
from onphase.views._screen import histogram, show
from support.room import Room
from support.small import AMPLIFIER, protocol, rig_table
from support.viewing import viewed

SLOW = protocol(trains=1, pulses=20, frequency_hz=1, intensity_pct_mt=110, motor_threshold_pct=50)


def play(tmp_path, *script, table=SLOW, room=None, **more):
    """The state at each `Progress` and at the end. The script has times and commands."""
    room, due, states = room or Room(), list(script), []

    def each(view, record, handle):
        if isinstance(record, Progress):
            states.append(view.describe(0.0) | {"at_s": record.elapsed_s})
            while due and record.elapsed_s >= due[0][0]:
                handle.send(due.pop(0)[1])

    options = {"rig": room.rig, "operator": room.hand, "arm": True, **more}
    view, _, run = viewed(table, tmp_path / "run", each, **options)
    return states, view.describe(0.0), run


def on_terminal(records, terminal=True):
    screen = io.StringIO()
    show(records, True, PlainConsole(file=screen, force_terminal=terminal, width=200))
    return screen.getvalue()


def changes(states, key):
    seen = [key(each) for each in states]
    return [each for at, each in enumerate(seen) if not at or each != seen[at - 1]]


def test_a_wish_is_shown_as_waiting_until_the_stimulator_has_it(tmp_path):
    states, last, _ = play(tmp_path, (1, SetIntensity(60)), (8, SetIntensity(None)))
    assert changes(states, lambda each: each["figures"]["intensity"])[:4] == [
        ("–", "intensity"),
        ("–", "next: 60 % MT"),
        ("60 % MT", "30 % output"),
        ("60 % MT", "30 % output; next: 110 % MT"),
    ]
    assert (last["arming"], last["pulses"], "intensity" in last["figures"]) == (
        "DISARMED",
        20,
        False,
    )


def test_a_pause_in_the_last_train_waits_and_counts_nothing_as_lost(tmp_path):
    states, last, _ = play(tmp_path, (8, Pause()), (40, Resume()))
    waiting = [each["figures"] for each in states if 9 < each["at_s"] < 40]
    assert {each["mode"][0] for each in waiting} == {"Paused"}
    assert not any({"undelivered", "retries"} & each["figures"].keys() for each in states)
    assert (last["figures"]["mode"][0], last["pulses"]) == ("Completed", 20)


def test_a_train_that_is_refused_and_tried_again_is_one_retry(tmp_path, monkeypatch):
    refusals = iter(["too late"])
    monkeypatch.setattr("onphase.safety.Supervisor.objection", lambda *_: next(refusals, None))
    _, last, run = play(tmp_path, (8, Pause()), (9, Resume()))
    assert last["figures"]["retries"] == ("1", "retry: too late")
    rows = dict(summary_rows(run))
    assert (rows["Pulses"], rows["Retries"][0], "Not delivered" in rows) == ("20", "1", False)
    assert "Trigger rate" not in rows


AIMED = protocol(20, **SLOW["blocks"][0] | {"timing": "sync", "aim": "every", "pulses": 30})


def test_an_aimed_train_that_is_lowered_and_paused_has_lost_nothing(tmp_path):
    script = (28, SetIntensity(60)), (40, Pause()), (42, SetIntensity(None)), (44, Resume())
    room = Room()
    states, last, run = play(tmp_path, *script, table=AIMED, room=room, report=True)
    outputs = changes(room.pulses, lambda each: each.intensity_pct)
    assert (outputs, last["pulses"], last["figures"]["mode"][0]) == ([55, 30], 30, "Completed")
    assert changes(states, lambda each: each["figures"]["intensity"][0])[-2:] == ["60 % MT", "–"]
    assert any("protocol's, but not for the train that has begun" in line for line in last["log"])
    assert "not delivered" not in (run.path / "report.html").read_text("utf-8")
    assert "Pulses not delivered" not in [each.name for each in onphase.verify(run).findings]


def test_a_blinded_aimed_train_looks_the_same_in_both_arms(tmp_path):
    arms = tmp_path / "arms.csv"
    arms.write_text("person,arm,target_phase_deg\nP01,SYNC,135\nP02,UNSYNC,135\n")
    seen = []
    for person in ("P01", "P02"):
        script = (28, SetIntensity(60)), (40, Stop())
        states, *_ = play(tmp_path / person, *script, table=AIMED, allocation=arms, person=person)
        assert not re.search("sync|135°", json.dumps(states, ensure_ascii=False).lower())
        seen.append({name for each in states for name in each["figures"]})
        assert states[-1]["figures"]["intensity"][0] == "60 % MT"
    assert seen[0] == seen[1]


def test_a_wait_between_blocks_is_counted_down_and_kept_as_a_hold(tmp_path):
    table = protocol(trains=2, pulses=1, pause_s=2, motor_threshold_pct=50)
    table["blocks"].append(table["blocks"][0] | {"name": "after", "wait_before_s": 60})
    states, _, run = play(tmp_path, (20, SetIntensity(60)), (45, Stop()), table=table)
    waiting = [each for each in states if 25 < each["at_s"] < 45]
    last_s = run.events[-1].onset
    for each in waiting:
        name, caption = each["figures"]["mode"]
        assert (each["arming"], name, caption[:-2]) == (
            "DISARMED",
            "Between blocks",
            "'after' begins in 0:",
        )
        assert int(caption[-2:]) == pytest.approx(last_s + 60 - each["at_s"], abs=0.6)
    assert waiting[0]["figures"]["trains"] == ("2 / 4", "trains, block 2 of 2")
    assert waiting[0]["figures"]["intensity"] == ("–", "next: 60 % MT")
    onset, duration, reason = (run.path / "holds.tsv").read_text().splitlines()[-1].split("\t")
    assert reason == "the wait before a block"
    assert float(onset) + float(duration) == pytest.approx(run.summary["duration_s"], abs=0.01)


class SpoiltOnce(onphase.experiment.Measure):
    count = 0

    def measure(self, epoch):
        self.count += 1
        return {"spoilt": float(self.count == 2)}


def test_a_repeat_is_counted_once_it_is_due_so_that_a_whole_run_reads_as_whole(tmp_path):
    table = protocol(trains=4, repeats=6, pulses=1, pause_s=3, motor_threshold_pct=50)
    states, *_ = play(tmp_path, table=table, measure=SpoiltOnce)
    counts = changes(states, lambda each: each["figures"]["trains"][0])
    assert counts == ["0 / 4", "1 / 4", "2 / 5", "3 / 5", "4 / 5", "5 / 5"]
    minutes, seconds = states[0]["figures"]["left"][0].split(":")
    assert 60 * int(minutes) + int(seconds) == pytest.approx(2 + 3 * 3, abs=2)


class Fickle(Rule):
    uses_rhythm = False

    def decide(self, scan):
        return Fire() if scan.now_s > 15 else Wait("asleep" if scan.now_s < 12 else "sneezing")


def test_the_reason_for_holding_fire_is_the_present_one(tmp_path):
    table = protocol(trains=1, pulses=1, motor_threshold_pct=50)
    states, *_ = play(tmp_path, table=table, rule=Fickle)
    late = {each["figures"]["mode"][1] for each in states if 13 < each["at_s"] < 15}
    assert late == {"Holding fire: sneezing"}


def test_the_header_keeps_the_last_read_state_after_the_end(tmp_path):
    assert play(tmp_path / "stop", (8, Stop()))[1]["arming"] == "DISARMED"
    room = Room(faults=[{"kind": "unplug", "device": "stimulator", "at_s": 8}])
    _, last, _ = play(tmp_path / "unplug", room=room)
    assert last["arming"] == "UNKNOWN"
    assert "BY HAND" in last["alarms"][0]


def test_the_order_to_disarm_by_hand_lasts_until_the_next_arming(tmp_path):
    states, last, _ = play(tmp_path, (8, Pause()), (12, Resume()), room=Room(hand_set=True))
    order = ["Disarm the stimulator on its panel now."]
    assert changes([*states, last], lambda each: (each["arming"], each["alarms"])) == [
        ("LOCKED", []),
        *[("ARMED", []), ("LOCKED", order)] * 2,
    ]


def test_in_a_long_train_the_map_is_marked_as_old_and_a_pause_renews_it(tmp_path):
    room = Room(faults=[{"kind": "electrode-off", "channel": "F3", "at_s": 6}])
    states, *_ = play(tmp_path, (15, Pause()), (20, Stop()), room=room)
    in_train = [each["quality"] for each in states if 8 < each["at_s"] < 15]
    assert all(each.startswith("Old, from ") for each in in_train)
    assert states[-1]["quality"].startswith("F3 ")


def test_a_persons_facts_are_no_alarm_and_the_console_signs_its_own_notes(tmp_path):
    (tmp_path / "p.toml").write_text(
        "[calibration]\nduration_s = 2\n[[blocks]]\ntiming = 'open-loop'"
    )
    settings = {f"amplifier.{key}": value for key, value in AMPLIFIER.items()}
    new_study(tmp_path / "s", tmp_path / "p.toml", settings=settings).add(
        "P01", motor_threshold_pct=50
    )
    seen = []

    def each(view, record, handle):
        if not seen:
            handle.send(AddNote("Silence.", "console"))
        seen.append(view.describe(0.0))

    viewed(None, None, each, study=tmp_path / "s", person="P01")
    assert not any(each["alarms"] or each["notices"] for each in seen)
    assert any(re.match(r"The console at \S+ s: Silence", line) for line in seen[-1]["log"])


def test_a_change_of_coil_asks_for_the_capped_dose(tmp_path):
    table = protocol(trains=1, pulses=1, motor_threshold_pct=50)
    table["blocks"].append(table["blocks"][0] | {"site": "F4"})
    room = Room()
    play(tmp_path, (1, SetIntensity(60)), table=table, room=room)
    assert "at 30 % output (60 % MT)" in room.hand.asked[-1]


@pytest.mark.parametrize("terminal", [False, True])
def test_the_terminal_scores_dry_triggers_as_the_summary_does(tmp_path, terminal):
    table = protocol(kind="dry", pulses=1, pause_s=1, timing="sync", trains=8)
    table["rest_after_s"] = 12
    _, records, run = viewed(table, tmp_path, rig=rig_table())
    shown = on_terminal([*records[:5], "[red]Look up", *records[5:]], terminal)
    error = float(re.search(r"([\d.]+)° \(mean absolute, n = 8\)", shown)[1])
    assert error == pytest.approx(run.summary["accuracy"]["mean_abs_error_deg"], abs=0.3)
    assert all(each in shown for each in ("Calibrating", "8 / 8", "[red]Look up"))
    assert ("\x1b" in shown) == terminal


def test_the_terminals_own_process_passes_no_escape_code_on(capfd):
    pipe, process = Pipe.to_child([sys.executable, "-m", "onphase.views._screen"])
    for message in (Note("A \x1b[2J note"), "A \x1b]0; message"):
        pipe.send(message)
    pipe.close()
    assert (process.wait(), pipe.receive()) == (0, None)
    shown = capfd.readouterr().err
    assert "[2J note" in shown and "]0; message" in shown and "\x1b" not in shown


def test_the_histogram_has_the_target_in_its_middle():
    assert histogram([1, 2, -179]) == "▄▄" + " " * 22 + "██" + " " * 22


CAP = ["Fp1", "F7", "F3", "F4", "C3", "FC1", "FC5", "CP1", "CP5", "O1", "TP10"]
LEADS = {"threshold": "Motor threshold", "recruitment": "Recruitment", "phase-search": "Best phase"}
LEADS |= dict.fromkeys(["mu-phase", "paired-pulse", "mu-plasticity"], "MEPs")


@pytest.mark.slow
@pytest.mark.parametrize("name", protocol_names())
def test_each_built_in_protocol_goes_through_both_views_and_its_report(tmp_path, name):
    muscles = {"sfreq": 2000} if name in LEADS else {"sfreq": 500}
    rig = {"base": "sim-motor" if name in LEADS else "sim"}
    rig["amplifier"] = {"channels": CAP, "block_s": 0.01, **muscles}
    rig["simulation"] = {"person": {"alpha_strength": 3.0}}
    rest_s = 15 if load_protocol(name).calibration.duration_s > 15 else 3
    trials = {"threshold": 99, "recruitment": 10}.get(name, 4 if name in LEADS else 2)

    def stop_early(view, record, handle):
        if isinstance(record, Progress) and (record.trains_done >= trials or record.pulses >= 60):
            handle.send(Stop())

    settings = {"calibration.duration_s": rest_s, "calibration.require_rhythm": False}
    options = {"rig": rig, "settings": settings, "person": "P07", "report": True}
    view, records, run = viewed(name, tmp_path / "run", stop_early, **options)
    state = view.describe(0.0)
    assert view.scope is not None, state["notices"]
    json.dumps(plain([state, view.scope.topics]), default=_fields_of, allow_nan=False)
    assert state["pulses"] == run.summary["pulses"] - run.summary["dry_triggers"]
    progresses = [each for each in records if isinstance(each, Progress)]
    drawn = {*progresses[::20], *progresses[-3:]}
    shown = on_terminal(r for r in records if not isinstance(r, Progress) or r in drawn)
    assert state["figures"]["trains"][0] in shown
    report = (run.path / "report.html").read_text("utf-8")
    assert "P07" in report and run.summary["started"][:10] in report
    assert ("<h2>Timeline" in report) == (name != "rest")
    if lead := LEADS.get(name):
        assert re.search("<h2>(.*?)</h2>", report)[1] == summary_rows(run)[0][0] == lead
        assert view.scope.topics["results"][0].title == lead
        assert lead in shown
    if name in ("threshold", "recruitment"):  # Their pulses wait for nothing in the EEG.
        assert not re.search("<h2>(Signal|Conditions|Error budget)|Target signal", report)
    if name == "phase-search":
        assert re.search(r"aimed at \d phases", report)
    if name == "mu-phase":
        rows = [row[0] for row in summary_rows(run)]
        assert rows[rows.index("Mean absolute error") + 1].startswith("  ")
    if name == "threshold":
        assert f"{run.summary['motor_threshold']['estimate_pct']:g} % output" in report
        assert view.scope.topics["results"][0].sentence == summary_rows(run)[0][1]
    elif run.summary["pulses"] > run.summary["dry_triggers"]:
        assert "a threshold of" in report
