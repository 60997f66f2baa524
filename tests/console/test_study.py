"""What the console offers in a study. The browser's tests start a session."""

import pytest
import tomli_w

import onphase
from onphase._core.errors import OnphaseError
from onphase.console import StudyChoices
from onphase.console._choices import Form
from onphase.control import SetIntensity
from onphase.launch import unblind_study
from onphase.study import new_study
from support.remote import Remote, run_with
from support.small import at_instants, protocol, rig_table
from support.studies import REAL_RIG

REAL = REAL_RIG | {"amplifier": {"driver": "rda", "host": "127.0.0.1"}}


def make_study(folder, rig, session=None, **options):
    for name, table in (("session", session or protocol(timing="sync")), ("rig", rig)):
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


def test_a_second_session_that_day_and_an_unblinding_are_warned_of_before_the_start(tmp_path):
    study = make_study(tmp_path, rig_table(), sessions=3)
    study.randomise(tmp_path / "arms.csv", 4)
    settings = {"calibration.duration_s": 15, "calibration.require_rhythm": False}
    onphase.run(study=study.path, person="P01", settings=settings, report=False)
    unblind_study(study.path, tmp_path / "arms.csv")
    request = StudyChoices(study.path, None).request(
        Form(rig="", protocol="", person="P01", calibration_s=15.0)
    )
    warnings = " ".join(onphase.prepare(request).describe()["warnings"])
    assert "has been unblinded" in warnings and "already had session 1 today" in warnings


def test_a_threshold_that_is_typed_before_the_hunt_is_refused_and_not_dropped(tmp_path):
    study = make_study(tmp_path, {"base": "sim-motor"}, steps=["threshold"])
    assert "P02: threshold" in preview(study, person="P02")
    with pytest.raises(OnphaseError, match="threshold"):
        preview(study, person="P02", motor_threshold_pct=42.0)


def test_a_blinded_aimed_train_that_was_lowered_and_stopped_is_finished_as_lowered(tmp_path):
    train = {"trains": 1, "pulses": 20, "frequency_hz": 1, "timing": "sync", "aim": "every"}
    study = make_study(tmp_path, rig_table(), protocol(15, **train), sessions=1)
    study.randomise(tmp_path / "arms.csv", 4)
    remote, options = Remote(), {"study": study.path, "person": "P01", "report": False}
    watch = at_instants((20, lambda: remote.send(SetIntensity(50))), (30, remote.stop))
    first = run_with(**options, remote=remote, watch=watch)
    assert "In 1 run the operator changed" in study.methods()
    shown = preview(study, person="P01")
    assert f"{20 - first.summary['pulses']} pulses" in shown and "22 % output (50 % MT)" in shown
    rest = [event.intensity_pct for event in onphase.run(**options).events if event.delivered]
    assert rest == [22] * (20 - first.summary["pulses"])
