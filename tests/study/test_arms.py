"""Randomising, blinding and unblinding."""

import csv
import itertools
import json
import random
import re
import shutil
from collections import Counter

import pytest
from scipy import stats

import onphase
from onphase.devices import InputError, ScriptedOperator, UsageError
from onphase.experiment import read_allocation, require_same_line
from onphase.study import open_study
from onphase.study._allocation import permuted_blocks
from support.small import protocol, rig_table
from support.studies import DAY, give, make_study, person_status

AIMED = protocol(timing="sync", pulses=1, pause_s=1, trains=3)
ARM = re.compile(r"\b(un)?sync\b", re.IGNORECASE)


def lines_of(path):
    with path.open(newline="") as file:
        return {row["place"]: row["arm"] for row in csv.DictReader(file)}


def test_blocks_are_balanced_and_every_order_is_as_likely():
    arms = permuted_blocks(24_000, ["SYNC", "UNSYNC"], [4], random.Random(0))
    orders = Counter(tuple(arms[at : at + 4]) for at in range(0, len(arms), 4))
    assert orders.keys() == set(itertools.permutations(["SYNC", "UNSYNC"] * 2))
    assert stats.chisquare(list(orders.values())).pvalue > 0.01
    mixed = permuted_blocks(1000, ["SYNC", "UNSYNC"], [4, 6], random.Random(0))
    leads = list(itertools.accumulate(1 if arm == "SYNC" else -1 for arm in mixed))
    assert (max(map(abs, leads)), leads[-1]) == (3, 0)


@pytest.fixture(scope="module")
def blinded(tmp_path_factory):
    """Two people of one stratum, so one of each arm, who have had a session each."""
    folder = tmp_path_factory.mktemp("arms")
    study = make_study(folder, AIMED, people=())
    study.randomise(folder / "arms.csv", 2, blocks=[2], strata=["mild", "Severe"])
    heard = []
    for person in ("P01", "P02", "P03"):
        study.add(person, motor_threshold_pct=50, stratum="severe", target_phase_deg=135, date=DAY)
    for person in ("P02", "P01"):
        operator = ScriptedOperator()
        give(study, person, operator=operator, seed=1)
        heard.append("\n".join(operator.heard).replace(person, ""))
    return study, folder / "arms.csv", heard


@pytest.fixture
def copied(blinded, tmp_path):
    study, arms, _ = blinded
    copy = open_study(shutil.copytree(study.path, tmp_path / "copy"))
    return copy, shutil.copyfile(arms, tmp_path / "arms.csv")


def test_nothing_in_the_folder_or_on_the_screen_tells_an_arm(blinded, cli):
    study, _, heard = blinded
    assert heard[0] == heard[1]
    page = cli("study", "status", study.path, "--html", "page.html", "--json").out
    texts = [page, *heard, cli("verify", study.path).out]
    for file in (study.path / "people").rglob("*.*"):
        if file.suffix not in (".npz", ".xdf"):
            texts.append(file.read_text("utf-8"))
    texts.append((study.path / "randomisation.json").read_text())
    assert not [text for text in texts if ARM.search(text)]
    assert "had SYNC" not in study.methods()
    seals = json.loads(texts[-1])["seals"].values()
    assert len(set(seals)) == 4


def test_places_go_in_the_order_of_first_sessions_until_none_is_left(copied):
    study, arms = copied
    with pytest.raises(InputError, match="no place left for P03"):
        give(study, "P03")
    lines = lines_of(arms)
    expected = {"P02": lines["severe-1"], "P01": lines["severe-2"]}
    assert onphase.unblind_study(study.path, arms) == expected
    for person, arm in expected.items():
        run = onphase.open_run(study.path / "people" / person / "001-session-01")
        targets = {event.target_phase_deg for event in run.events}
        assert (targets == {135}) == (arm == "SYNC")
        assert run.summary["accuracy"]["n"] == 3
    assert "1 had SYNC and 1 UNSYNC" in study.methods()


def test_one_person_is_unblinded_alone_and_it_is_logged(copied, cli):
    study, arms = copied
    assert "say whom" in cli("unblind", study.path, "--allocation", arms).err
    run = study.path / "people/P01/001-session-01"
    assert "logs each unblinding" in cli("unblind", run, "--allocation", arms).err
    done = cli(
        "unblind", study.path, "--allocation", arms, "--person", "p01", "--why", "A seizure."
    )
    assert done.out == f"P01: {lines_of(arms)['severe-2']}\n"
    assert person_status(study)["notes"][0]["text"] == "Unblinded. A seizure."
    assert person_status(study, "P02")["arm"] is None
    assert "P01 has been unblinded." in give(study, date="2030-01-08").summary["notes"]


def test_a_line_of_the_list_that_has_changed_stops_its_person_alone(copied):
    study, arms = copied
    own = lines_of(arms)["severe-2"]
    other = {"SYNC": "UNSYNC", "UNSYNC": "SYNC"}[own]
    arms.write_text(arms.read_text().replace(f"severe-2,{own}", f"severe-2,{other}"))
    for refused in (
        lambda: give(study, allocation=arms),
        lambda: onphase.unblind_study(study.path, arms),
    ):
        with pytest.raises(InputError, match="line of P01 has changed") as error:
            refused()
        assert not ARM.search(str(error.value))
    assert person_status(study, "P02")["arm"] is None
    assert list(onphase.unblind_study(study.path, arms, person="P02")) == ["P02"]


def test_a_session_is_never_run_open_because_the_list_is_gone(copied, tmp_path):
    study, _ = copied
    with pytest.raises(InputError, match="cannot be found"):
        give(study, allocation=tmp_path / "elsewhere.csv")
    record = study.path / "randomisation.json"
    record.write_text("{")
    with pytest.raises(InputError, match="is damaged"):
        give(study)
    record.unlink()
    with pytest.raises(UsageError, match="would not be blinded"):
        give(study, "P03")


@pytest.mark.parametrize(
    ("out", "options", "cause"),
    [
        ("study/arms.csv", {}, "inside the study's folder"),
        ("session.toml", {}, "should end in .csv"),
        ("arms.csv", {"blocks": [3]}, "a multiple of 2"),
        ("arms.csv", {"strata": ["a", "A"]}, "a name of its own"),
        ("arms.csv", {"strata": ["a", "b"]}, "before anybody is enrolled"),
    ],
)
def test_a_list_that_would_not_serve_is_refused(tmp_path, out, options, cause):
    study = make_study(tmp_path, AIMED)
    with pytest.raises(UsageError, match=cause):
        study.randomise(tmp_path / out, 4, **options)
    assert not study.status()["blinded"]


def test_a_study_is_randomised_once_and_no_list_is_overwritten(tmp_path):
    first, second = (make_study(tmp_path, AIMED, name=name) for name in ("first", "second"))
    first.randomise(tmp_path / "arms.csv", 4)
    with pytest.raises(UsageError, match="already has its allocation"):
        first.randomise(tmp_path / "again.csv", 4)
    with pytest.raises(UsageError, match="already exists"):
        second.randomise(tmp_path / "arms.csv", 4)


def test_a_labs_own_table_may_be_unfinished_and_may_change_for_others(tmp_path):
    table = tmp_path / "arms.csv"
    table.write_text("person,arm,target_phase_deg\nP01,SYNC,\nP02,SYNC,\n")
    study = make_study(tmp_path, AIMED, allocation=table)
    study.set("P01", target_phase_deg=158, date=DAY)
    run = give(study)
    table.write_text("person,arm,target_phase_deg\nP02,UNSYNC,\nP01,UNSYNC,\n")
    with pytest.raises(InputError, match="The line of P01 has changed"):
        give(study)
    table.write_text("person,arm,target_phase_deg\nP02,withdrawn,\nP01,SYNC,\n")
    assert onphase.unblind_study(study.path, table) == {"P01": "SYNC"}
    assert {event.target_phase_deg for event in onphase.open_run(run.path).events} == {158}


def test_outside_a_study_the_target_may_be_given_beside_the_table(tmp_path):
    table = tmp_path / "arms.csv"
    table.write_text("person,arm\nP01,SYNC\n")
    options = {"allocation": table, "person": "P01", "settings": {"blocks.target_phase_deg": 90}}
    run = onphase.run(AIMED, rig=rig_table(), out=tmp_path / "run", report=False, **options)
    assert "comes before the one given" in run.summary["notes"][0]
    blinding = run.summary["blinding"]
    assert require_same_line(table, "P01", blinding, run.path).target_phase_deg == 90
    table.write_text("person,arm,phase\nP01,SYNC,10\n")
    with pytest.raises(InputError, match="must be named target_phase_deg"):
        read_allocation(table, "P01", 90)


def test_a_list_that_a_spreadsheet_has_saved_is_the_same_list(tmp_path):
    (tmp_path / "made.csv").write_text("place,arm,code\n1,SYNC,abc\n10,UNSYNC,def\n")
    (tmp_path / "saved.csv").write_text("Place;Arm;Code\n10,0;unsync;def\n1,0;sync;abc\n")
    made, saved = (read_allocation(tmp_path / f"{n}.csv", "P01", 0, "1") for n in ("made", "saved"))
    assert (saved.arms, saved.seal) == (("sync",), made.seal)


def test_a_blinded_run_of_the_first_release_still_knows_its_table(tmp_path):
    text = "person,arm,target_phase_deg\nP1,SYNC,137.5\nP2,UNSYNC,\n"
    stored = {
        "rows": 2,
        "digest": "d42a63c889a1ad2f2e7fe5a111c243bedd0d622411acf98c3e2b2d2328728dce",
        "blinded": True,
    }
    table = tmp_path / "arms.csv"
    table.write_text(text + "P3,SYNC,\n")
    assert require_same_line(table, "P1", stored, tmp_path).target_phase_deg == 137.5
    table.write_text(text.replace("P2,UNSYNC,", "P2,SYNC,0"))
    with pytest.raises(InputError, match="None of its first 2 people may change"):
        require_same_line(table, "P1", stored, tmp_path)
