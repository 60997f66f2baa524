"""Ways in which a study's blinding, values or dose could be got round, by mistake or by trying."""

import dataclasses
import datetime
import hashlib
import itertools
import json
import os
import re
import shutil
import time
from pathlib import Path

import pytest

import onphase
from onphase.devices import InputError, SafetyError, ScriptedOperator, UsageError
from onphase.study import new_study, open_study
from support.room import Room
from support.small import build_rig, protocol, rig_table
from support.studies import DAY, give, interrupt, make_study, person_status, write_toml

AIMED = protocol(9, timing="sync", pulses=1, pause_s=1, trains=2)
AIMED["calibration"]["require_rhythm"] = False
AIMED["targeting"] = {"estimator": "sine-fit"}
SINGLE = protocol(pulses=1, trains=1, intensity_pct_mt=120)
THETA = {"intensity_pct_mt": 80, "pulses": 30, "frequency_hz": 5, "burst_pulses": 3, "pause_s": 8}
HEX = re.compile(rb"\b[0-9a-f]{16,128}\b")


def stored_digests(folder):
    files = (file for file in Path(folder).rglob("*") if file.is_file())
    return {found.decode() for file in files for found in HEX.findall(file.read_bytes())}


def guesses(person, place, stored):
    """Every hash of what a line could be, alone or with any one stored value, for either arm."""
    lines = [
        [who, arm, target, code]
        for who in {person, person.casefold(), place}
        for arm, targets in (("sync", [0, 0.0, 135, 135.0, None]), ("unsync", [None, 0.0, 135.0]))
        for target in targets
        for code in (None, "")
    ]
    for line, extra in itertools.product(lines, [None, *stored]):
        who, arm, target, code = line
        forms = [line, line[:3], [who, arm, code], [who, arm.upper(), code], [arm, target]]
        seals = [hashlib.sha256(json.dumps(form).encode()).hexdigest() for form in forms]
        # Where a stored value stands for the arm, only the target can tell it.
        forms += [[who, seal, target] for seal in (*seals, extra)]
        for text in {json.dumps(form) for form in forms} | {extra or "", *seals}:
            for name in ("sha256", "sha1", "md5"):
                yield hashlib.new(name, text.encode()).hexdigest(), arm


def guessed_arms(folder, person, place=""):
    stored = stored_digests(folder)
    starts = {each[:16] for each in stored}
    return {arm for digest, arm in guesses(person, place, stored) if digest[:16] in starts}


@pytest.mark.parametrize("table", ["a list", "a lab's own table", "no study"])
def test_no_hash_of_any_stored_value_gives_an_arm(tmp_path, table):
    arms = tmp_path / "apart" / "arms.csv"
    arms.parent.mkdir()
    if table != "a list":
        arms.write_text("person,arm,target_phase_deg\nP01,SYNC,135\nP02,UNSYNC,\n")
    if table == "no study":
        folder = tmp_path / "runs"
        asked = {"rig": rig_table(), "allocation": arms, "report": False}
        runs = [onphase.run(AIMED, person=p, out=folder / p, **asked) for p in ("P01", "P02")]
    else:
        own = {} if table == "a list" else {"allocation": arms}
        study = make_study(tmp_path, AIMED, people=("P01", "P02"), **own)
        if table == "a list":
            study.randomise(arms, 2, blocks=[2])
        folder = study.path
        runs = [give(study, person, seed=1) for person in ("P01", "P02")]
    for place, person in enumerate(("P01", "P02"), 1):
        assert guessed_arms(folder, person, str(place)) == set()
    one, other = (run.summary for run in runs)
    assert one["config"] == other["config"]
    assert one["plan"]["trials"] == other["plan"]["trials"]


def test_a_study_of_the_last_release_is_sealed_anew_and_still_unblinds(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "compat/0.2/study", tmp_path / "study")
    study = open_study(folder / "pilot")
    (person, run), *_ = [
        (file.parents[1].name, json.loads(file.read_text("utf-8")))
        for file in sorted(study.path.glob("people/*/*session*/summary.json"))
    ]
    place = run["blinding"]["place"]
    assert guessed_arms(study.path, person, place)
    study.status()
    assert not guessed_arms(study.path, person, place)
    lines = dict(line.split(",")[:2] for line in (folder / "arms.csv").read_text().split())
    assert onphase.unblind_study(study.path, folder / "arms.csv")[person] == lines[place]


def test_who_is_refused_says_nothing_of_their_arm(tmp_path):
    (tmp_path / "arms.csv").write_text("person,arm\nP01,SYNC\nP02,UNSYNC\n")
    strong = {"arms.low.blocks.intensity_pct_mt": 90, "arms.high.blocks.intensity_pct_mt": 130}
    study = make_study(tmp_path, protocol(), people=("P01", "P02"), settings=strong)
    study.randomise(tmp_path / "list.csv", 2, blocks=[2])
    for person in ("P01", "P02"):
        with pytest.raises(InputError, match="no target_phase_deg"):
            onphase.prepare(AIMED, allocation=tmp_path / "arms.csv", person=person)
        with pytest.raises(SafetyError, match="104 %"):
            give(study, person, motor_threshold=80)


def test_the_operator_sees_the_true_dose_and_the_study_says_what_cannot_be_hidden(tmp_path):
    doses = {"arms.low.blocks.intensity_pct_mt": 80, "arms.high.blocks.intensity_pct_mt": 110}
    study = make_study(tmp_path, SINGLE, people=("P01", "P02"), settings=doses)
    (visible,) = study.randomise(tmp_path / "list.csv", 2, blocks=[2])
    assert "intensity_pct_mt" in visible
    outputs = set()
    for person in ("P01", "P02"):
        run = give(study, person)
        outputs.add(output := run.events[0].intensity_pct)
        assert f"at {output:g} % output" in " ".join(run.summary["plan"]["lines"])
    assert outputs == {40, 55}


def test_a_conflicting_log_refuses_firing_until_it_is_merged(tmp_path):
    study = make_study(tmp_path, SINGLE, people=())
    study.add("P01", motor_threshold_pct=60, date=DAY)
    other = open_study(shutil.copytree(study.path, tmp_path / "other"))
    study.set("P01", motor_threshold_pct=45, date="2030-01-08")
    other.set("P01", note="Came late.", date="2030-01-09")
    log = study.path / "people/P01/log.jsonl"
    log.rename(log.with_name("log (conflicted copy 2030-01-09).jsonl"))
    shutil.copy(other.path / "people/P01/log.jsonl", log)
    assert "conflicting copy" in study.status()["problems"][0]
    with pytest.raises(SafetyError, match="study merge"):
        give(study, date="2030-01-10")
    study.merge()
    assert study.status()["problems"] == []
    assert give(study, date="2030-01-10").events[0].intensity_pct == 54
    assert person_status(study)["notes"][0]["text"] == "Came late."


def test_one_place_that_two_copies_gave_out_is_noticed(tmp_path):
    study = make_study(tmp_path, AIMED, people=("P01", "P02"))
    study.randomise(tmp_path / "arms.csv", 4)
    other = open_study(shutil.copytree(study.path, tmp_path / "other"))
    give(study, "P01")
    give(other, "P02")
    shutil.copytree(other.path / "people/P02", study.path / "people/P02", dirs_exist_ok=True)
    with pytest.raises(SafetyError, match="has the place 1, and so has somebody else"):
        give(study, "P01", date="2030-01-08")


def test_a_threshold_that_is_set_twice_is_still_queried(tmp_path):
    study = make_study(tmp_path, protocol(pulses=1, trains=1))
    for _ in range(2):
        study.set("P01", motor_threshold_pct=84, date=DAY)
    plan = onphase.prepare(study=study.path, person="P01", date=DAY)
    assert "far from the last, 50" in plan.warnings[0]


def test_a_session_that_differs_from_the_last_is_queried(tmp_path):
    (tmp_path / "w.csv").write_text("F3,1\nF7,1\n")
    study = make_study(tmp_path, AIMED | {"targeting": {"weights": "w.csv"}})
    give(study)

    def warnings(**settings):
        asked = {"study": study.path, "person": "P01", "date": "2030-01-08", "settings": settings}
        return " ".join(onphase.prepare(**asked).warnings)

    assert warnings() == ""
    assert "blocks.site=Cz" in warnings(**{"blocks.site": "Cz"})
    assert "The rig has changed" in warnings(**{"latency.trigger_s": 0.02})
    (study.path / "protocols/session/w.csv").write_text("F3,-1\nF7,-1\n")
    assert warnings() == "The protocol has changed since the last session of P01."
    dry = give(study, date="2030-01-08", settings={"blocks.kind": "dry"})
    assert (dry.path.name, person_status(study)["next"]) == ("002-dry", "session 2")


def test_only_a_run_that_was_that_session_is_adopted_as_one(tmp_path):
    def outside(name, table):
        return onphase.run(table, rig=rig_table(), out=tmp_path / name, report=False).path

    open_, randomised = (make_study(tmp_path, AIMED, name=name) for name in ("open", "randomised"))
    randomised.randomise(tmp_path / "arms.csv", 2)
    same, other = outside("same", AIMED), outside("other", SINGLE)
    for study, run in ((randomised, same), (open_, other)):
        with pytest.raises(UsageError, match=r"cannot be a session.*--extra"):
            study.adopt("P01", run)
        assert study.adopt("P01", run, extra=True).name == "001-extra"
    assert open_.adopt("P01", same).name == "002-session-01"


def daily_finding(study):
    findings = onphase.verify(study.path, surrogate=False).findings
    return next(each for each in findings if each.name == "Most pulses in a day")


def test_verify_holds_a_days_bursts_against_their_own_limit(tmp_path):
    table = protocol(**THETA, trains=2)
    study = make_study(tmp_path, table, settings={"max_burst_pulses_per_day": 100})
    give(study, date=None)
    assert daily_finding(study).verdict == "pass"
    outside = onphase.run(table, rig=rig_table(), out=tmp_path / "run", report=False)
    study.adopt("P01", outside.path, extra=True)
    found = daily_finding(study)
    assert (found.verdict, "60 pulses in bursts" in found.note) == ("fail", True)


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="The time zone cannot be set on Windows.")
def test_verify_counts_a_day_in_the_zone_of_its_runs(tmp_path, monkeypatch):
    def move_to(zone):
        monkeypatch.setenv("TZ", zone)
        time.tzset()

    try:
        move_to("CET-1")
        study = make_study(tmp_path, settings={"max_pulses_per_day": 100})
        give(study, date=datetime.datetime(2030, 1, 7, 10))
        give(study, date=datetime.datetime(2030, 1, 8, 8))
        move_to("PST8")
        assert daily_finding(study).verdict == "pass"
    finally:
        monkeypatch.undo()
        time.tzset()


def test_outside_a_study_this_computer_counts_a_codes_pulses_of_the_day(tmp_path):
    limits = tmp_path / "few.toml"
    limits.write_text('base = "cautious"\nmax_pulses = 100\n')

    def run(name, **options):
        room = Room(settings={"limits": str(limits)})
        asked = {"rig": room.rig, "operator": room.hand, "arm": True, "motor_threshold": 50}
        onphase.run(protocol(), out=tmp_path / name, report=False, **asked, **options)
        return room.hand.asked[0]

    assert "gave P01 0 pulses" in run("first", person="P01")
    shutil.rmtree(tmp_path / "first")
    with pytest.raises(SafetyError, match="already given 60 pulses today"):
        run("second", person="p01")
    assert "gave P02 0 pulses" in run("other", person="P02")
    assert "somebody else's" in run("second", person="P01", somebody_else=True)
    with pytest.raises(SafetyError, match="already given 60 pulses today"):
        run("third", person="P01", somebody_else=True)


@pytest.mark.parametrize(
    ("settings", "why"),
    [
        ({"design": "crossover", "sessions": 3}, "multiple of 2"),
        ({"washout_days": 7}, "no effect without design"),
        ({"arms.only.blocks.trains": 2}, "two or more"),
        ({"arms.a.blocks.trains": 2, "arms.b.blocks.trainz": 3}, "trains"),
    ],
)
def test_a_design_that_makes_no_sense_is_refused(tmp_path, settings, why):
    with pytest.raises(onphase.OnphaseError, match=why):
        new_study(tmp_path / "s", write_toml(tmp_path / "p.toml", AIMED), settings=settings)


@pytest.mark.parametrize("count", [2, 3, 4])
def test_in_a_crossover_each_arm_comes_equally_often_in_each_period_and_after_each(tmp_path, count):
    arms = {f"arms.a{n}.blocks.target_phase_deg": 90 * n for n in range(count)}
    design = {"design": "crossover", **arms}
    study = make_study(tmp_path, AIMED, sessions=count, settings=design)
    study.randomise(tmp_path / "list.csv", 1)
    orders = [line.split(",")[1].split("/") for line in (tmp_path / "list.csv").read_text().split()]
    places = [(at, arm) for order in orders[1:] for at, arm in enumerate(order)]
    pairs = [pair for order in orders[1:] for pair in itertools.pairwise(order)]
    assert (len(set(places)), len({places.count(each) for each in places})) == (count**2, 1)
    assert (len(set(pairs)), len({pairs.count(each) for each in pairs})) == (count**2 - count, 1)


def test_a_block_waits_disarmed_from_the_last_pulse_before_it(tmp_path):
    room = Room()
    table = protocol(pulses=1, trains=1)
    table["blocks"] = [table["blocks"][0], table["blocks"][0] | {"wait_before_s": 40}]
    asked = {"arm": True, "motor_threshold": 50, "operator": ScriptedOperator(True)}
    onphase.run(table, rig=room.rig, out=tmp_path, report=False, **asked)
    first, second = (pulse.time_s for pulse in room.pulses)
    assert second - first == pytest.approx(40, abs=0.001)
    assert not any(each.armed for each in room.truth.arming if first < each.time_s < first + 30)


def test_a_rig_that_is_already_built_cannot_drop_the_studys_limits(tmp_path):
    study = make_study(tmp_path, settings={"limits": "cautious"})
    with pytest.raises(SafetyError, match="the rig that was built does not"):
        give(study, rig=build_rig())


def test_a_study_with_arms_gives_no_session_before_anybody_is_allocated(tmp_path):
    arms = {f"arms.a{n}.blocks.target_phase_deg": 180 * n for n in range(2)}
    with pytest.raises(UsageError, match="nobody has been allocated"):
        give(make_study(tmp_path, AIMED, settings=arms))


def test_the_rest_of_a_session_takes_no_other_number_of_trains(tmp_path):
    study = make_study(tmp_path)
    interrupt(study, 1)
    with pytest.raises(UsageError, match="the rest of a session has the trains"):
        give(study, settings={"blocks.trains": 5})


def test_a_rehearsal_is_refused_on_a_rig_that_proves_to_reach_a_person_once_it_is_open(tmp_path):
    rig = build_rig(reaches_person=True)
    rig.stimulator.info = dataclasses.replace(rig.stimulator.info, reaches_person=False)
    with pytest.raises(SafetyError, match="is a rehearsal"):
        give(make_study(tmp_path), rig=rig, arm=True)


def test_outside_a_study_a_run_whose_pulses_cannot_be_counted_bars_the_day(tmp_path):
    def run(name):
        room = Room()
        asked = {"rig": room.rig, "operator": room.hand, "arm": True, "motor_threshold": 50}
        onphase.run(protocol(trains=1), out=tmp_path / name, person="P01", report=False, **asked)

    run("first")
    shutil.rmtree(tmp_path / "first")
    # As after a crash, this computer has no entry of what that run gave.
    for file in Path(os.environ["ONPHASE_DATA"]).rglob("*.jsonl"):
        file.write_text(
            "".join(line for line in file.read_text().splitlines(True) if '"given"' not in line)
        )
    with pytest.raises(SafetyError, match="cannot be counted"):
        run("second")
