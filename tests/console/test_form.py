"""What the form takes and refuses, before any device is opened, and the list of earlier runs."""

import json
import os

import pytest
import tomli_w
from pydantic import ValidationError

from onphase import OnphaseError
from onphase.console._choices import Choices, Form, preview
from onphase.console._folders import Folders
from onphase.console._link import explain
from support.studies import REAL_RIG

FAST = {"pulses": 40, "frequency_hz": 20, "timing": "open-loop"}


@pytest.fixture
def shown(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rig = REAL_RIG | {"amplifier": {"driver": "rda", "host": "127.0.0.1"}}
    (tmp_path / "lab.toml").write_text(tomli_w.dumps(rig))
    (tmp_path / "fast.toml").write_text(tomli_w.dumps({"blocks": [FAST]}))
    choices = Choices(["sim", "lab.toml"], ["fast.toml"], None)

    def shown(protocol, rig="sim", **fields):
        try:
            return " ".join(
                preview(choices.request(Form(rig=rig, protocol=protocol, **fields)))["lines"]
            )
        except OnphaseError as error:
            return f"Refused. {explain(error)}"

    return shown


@pytest.mark.parametrize(
    ("typed", "number"),
    [("22,5", 22.5), ("\N{MINUS SIGN}90", -90), (" 90° ", 90), ("60 % MT", 60), ("", None)],
)
def test_a_number_is_read_as_people_type_it(typed, number):
    assert Form(rig="", protocol="", target_phase_deg=typed).target_phase_deg == number


@pytest.mark.parametrize("typed", ["9o", "1,200", "1.200", "1 2", "2,5,1", "nan", "1e2", "--5"])
def test_or_it_is_refused(typed):
    with pytest.raises(ValidationError, match="not a number"):
        Form(rig="", protocol="", target_phase_deg=typed)


@pytest.mark.parametrize(
    ("protocol", "fields"),
    [
        ("demo", {"target_phase_deg": "900"}),
        ("demo", {"calibration_s": "2"}),
        ("tep", {"target_phase_deg": "90"}),
        ("mu-phase", {"target_phase_deg": "90"}),
        ("recruitment", {"intensity_pct_mt": "50"}),
        ("threshold", {"motor_threshold_pct": "42"}),
    ],
)
def test_a_field_that_cannot_be_used_is_refused_before_the_start(shown, protocol, fields):
    assert shown(protocol, **fields).startswith("Refused")


def test_the_preview_states_the_phase(shown):
    assert "aimed at 22.5°" in shown("demo", target_phase_deg="22,5")


@pytest.mark.parametrize("typed", ["140", "130", "110"])
def test_a_refusal_names_an_intensity_that_passes(shown, typed):
    fields = {"rig": "lab.toml", "motor_threshold_pct": "50", "arm": True}
    assert "“Intensity” at 100" in shown("fast.toml", intensity_pct_mt=typed, **fields)
    dry = shown("fast.toml", intensity_pct_mt=typed, **fields | {"arm": False})
    assert "would not be allowed" in dry and "interpolating" not in dry
    assert "Refused" not in shown("fast.toml", intensity_pct_mt="100", **fields)


def test_what_the_limits_say_against_a_plan_is_given_apart_so_that_it_can_come_first():
    plan = preview(Choices([], [], None).request(Form(rig="sim", protocol="rtms-1hz-sync")))
    (caveat,) = plan["caveats"]
    assert "interpolating" in caveat and caveat in plan["lines"]


def test_theta_burst_is_refused_by_its_own_limit(shown):
    assert "limit of 90 % MT" in shown("itbs", intensity_pct_mt="140")


def test_a_hunt_on_hardware_needs_the_forms_ceiling_and_no_flag(shown):
    refusal = shown("threshold", "lab.toml", arm=True)
    assert "“Hunt's ceiling”" in refusal and "--" not in refusal
    assert "70 % output (the ceiling)" in shown(
        "threshold", "lab.toml", arm=True, max_output_pct="70"
    )


def test_all_600_runs_of_a_study_are_listed_by_when_they_began(tmp_path):
    for n in range(600):
        folder = tmp_path / f"P{n % 20:02}" / f"{n // 20:03}"
        folder.mkdir(parents=True)
        (folder / "session.xdf").touch()
        summary = {"status": "completed", "pulses": 12, "dry_triggers": 2, "dry": False}
        summary |= {"started": f"2030-01-{n // 20 + 1:02}T09:{n % 20:02}:00+01:00"}
        summary |= {"config": {"protocol": {"name": "own"}}, "study": {"session": n // 20 + 1}}
        (folder / "summary.json").write_text(json.dumps(summary))
    os.utime(tmp_path / "P00/000")
    (tmp_path / "P03/029/summary.json").unlink()
    live, newest, *_, oldest = lines = Folders(tmp_path, 2).describe(tmp_path / "P03/029")
    assert (len(lines), live["status"], oldest["key"]) == (600, "live", "P00/000")
    assert [newest[key] for key in ("key", "step", "pulses")] == ["P19/029", "session 30", 10]


def test_a_code_is_the_same_however_its_accent_is_typed():
    form = Form(rig="sim", protocol="demo", person="Zoe\u0308 ")
    assert preview(Choices([], [], None).request(form))["person"] == "Zo\u00eb"
