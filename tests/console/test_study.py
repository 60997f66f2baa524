"""What the console offers in a study. The browser's tests start a session."""

import pytest
import tomli_w

import onphase
from onphase._core.errors import OnphaseError
from onphase.console import StudyChoices
from onphase.console._choices import Form
from onphase.study import new_study
from support.small import protocol, rig_table
from support.studies import REAL_RIG

REAL = REAL_RIG | {"amplifier": {"driver": "rda", "host": "127.0.0.1"}}


def make_study(folder, rig, **options):
    for name, table in (("session", protocol(timing="sync")), ("rig", rig)):
        (folder / f"{name}.toml").write_text(tomli_w.dumps(table), encoding="utf-8")
    study = new_study(folder / "study", folder / "session.toml", rig=folder / "rig.toml", **options)
    study.add("P01", motor_threshold_pct=44)
    study.add("P02")
    return study


def preview(study, **fields):
    request = StudyChoices(study.path, None).request(Form(rig="", protocol="", **fields))
    return " ".join(onphase.prepare(request).lines())


def test_a_preview_has_the_persons_dose_and_takes_no_place_in_the_allocation(tmp_path):
    study = make_study(tmp_path, REAL, sessions=5)
    study.randomise(tmp_path / "arms.csv", 4)

    def contents():
        return {file: file.read_bytes() for file in study.path.rglob("*.json*")}

    before = contents()
    shown = preview(study, person="P01", arm=True)
    assert shown.startswith("P01: session 1 of 5, blinded.")
    assert "sync" not in shown.lower()
    assert shown != preview(study, person="P01", arm=True, motor_threshold_pct=48.0)
    assert contents() == before


@pytest.mark.parametrize(
    ("fields", "why"),
    [
        ({}, "Choose a person"),
        ({"person": "../P01"}, "Nobody is enrolled"),
        ({"person": "P02", "arm": True}, "P02 has no motor threshold"),
        ({"person": "P01", "trains": 9}, "study's own settings"),
        ({"person": "P01", "calibration_s": 9.0}, "study's own settings"),
    ],
)
def test_what_a_study_of_people_refuses(tmp_path, fields, why):
    with pytest.raises(OnphaseError, match=why):
        preview(make_study(tmp_path, REAL), **fields)


def test_the_days_limit_shows_before_the_start(tmp_path):
    study = make_study(tmp_path, rig_table(), settings={"max_pulses_per_day": 10})
    with pytest.raises(OnphaseError, match="day"):
        preview(study, person="P01")


def test_a_study_takes_no_other_rig(tmp_path, cli):
    result = cli("console", "--study", make_study(tmp_path, rig_table()).path, "--rig", "sim")
    assert (result.status, "its own rig" in result.err) == (2, True)


def test_a_missing_list_of_arms_shows_before_the_start(tmp_path):
    study = make_study(tmp_path, REAL, sessions=5)
    study.randomise(tmp_path / "arms.csv", 4)
    (tmp_path / "arms.csv").unlink()
    with pytest.raises(OnphaseError, match=r"arms\.csv"):
        preview(study, person="P01", arm=True)
