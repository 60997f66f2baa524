"""Checking one device by itself."""

import pytest

import onphase
from onphase.devices import SafetyError, ScriptedOperator

MANUAL = {"stimulator": {"driver": "manual", "min_interval_s": 0.1}}


def names(result):
    return [finding["name"] for finding in result["findings"]]


@pytest.mark.parametrize(
    ("role", "line"),
    [
        ("amplifier", "Sampling rate"),
        ("stimulator", "Armed through 3 s of silence"),
        ("trigger", "Timely edges refused"),
        ("navigator", "Coil and head tracked"),
    ],
)
def test_a_role_needs_only_its_own_table(cli, tmp_path, role, line):
    (tmp_path / "part.toml").write_text(f'[{role}]\ndriver = "sim"\n')
    result = cli("check", "--rig", "part.toml", "--only", role.upper(), "--listen", 4, "--json")
    assert (result.status, result.json["only"]) == (0, role)
    assert line in names(result.json)
    contracts = [name for name in names(result.json) if "contract" in name]
    assert contracts == [f"{role.capitalize()}'s driver contract"]
    assert result.json["findings"][0]["value"] == role  # it is said to be simulated
    (folder,) = (tmp_path / "checks").iterdir()
    assert sorted(file.name for file in folder.iterdir()) == ["check.json", "report.html"]


def test_the_other_roles_tables_are_not_even_read(tmp_path):
    rig = {"amplifier": {"driver": "sim", "drift_ppm": 900}, "trigger": {"driver": "unwritten"}}
    rig["navigator"] = {"driver": "localite"}  # It lacks its host.
    result = onphase.check(rig, only="amplifier", out=tmp_path, settings={"trigger.port": "x"})
    assert [each.name for each in result.findings if each.verdict == "fail"] == ["Sampling rate"]
    assert result.measured["drift_ppm"] == pytest.approx(900, abs=10)
    assert "Only the amplifier was checked" in result.headline


@pytest.mark.parametrize(
    ("role", "table"),
    [
        ("trigger", {"driver": "serial-ttl", "port": "no such port"}),
        ("stimulator", {"driver": "magventure", "port": "no such port"}),
        ("stimulator", MANUAL["stimulator"]),
    ],
)
def test_nothing_is_opened_until_the_operator_vouches_for_the_fire_line(tmp_path, role, table):
    operator = ScriptedOperator(False)
    with pytest.raises(SafetyError, match="was not opened"):
        onphase.check({role: table}, only=role, out=tmp_path, operator=operator)
    assert "unplugged" in operator.heard[0]


@pytest.mark.parametrize(
    ("fault", "line"),
    [
        ({"kind": "coil-hidden", "at_s": 1, "duration_s": 1}, "Coil and head tracked"),
        ({"kind": "coil-hidden", "at_s": 0}, "Coil and head tracked"),
        ({"kind": "stall", "device": "navigator", "at_s": 1, "duration_s": 0.4}, "longest silence"),
        ({"kind": "stall", "device": "navigator", "at_s": 3, "duration_s": 99}, "longest silence"),
    ],
)
def test_a_navigator_that_loses_the_coil_or_falls_silent_fails(tmp_path, fault, line):
    settings = {"navigator.driver": "sim", "simulation.faults": [fault]}
    result = onphase.check("sim", only="navigator", out=tmp_path, settings=settings, listen_s=4)
    assert result.verdict == "fail"
    assert line.lower() in result.headline.split(".")[0]


def test_a_pose_that_never_changes_fails(tmp_path, monkeypatch):
    monkeypatch.setattr("onphase_sim._navigator._NOISE_MM", 0)
    still = {"navigator.driver": "sim", "simulation.motion": {"drift_mm": 0, "jerks_per_min": 0}}
    result = onphase.check("sim", only="navigator", out=tmp_path, settings=still, listen_s=4)
    assert result.verdict == "fail"
    assert any("stayed exactly the same" in each.note for each in result.findings)


@pytest.mark.slow
def test_the_whole_check_judges_the_navigator_too(tmp_path):
    faults = [{"kind": "coil-hidden", "at_s": 0}]
    settings = {"navigator.driver": "sim", "simulation.faults": faults, "amplifier.channels": 19}
    result = onphase.check("sim", out=tmp_path, settings=settings, listen_s=4, predict=False)
    assert result.headline.startswith("Beyond its limit: coil and head tracked.")
    assert "trigger, navigator" in result.headline


def test_a_real_part_is_not_called_simulated(tmp_path):
    result = onphase.check(MANUAL, only="stimulator", out=tmp_path, confirmed=True)
    assert result.verdict == "pass"
    assert "Simulated" not in names(result.describe())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--only", "amp"], "amplifier"),
        (["--only", "trigger", "--arm"], "whole rig"),
        (["--only", "navigator"], "has no navigator"),
    ],
)
def test_bad_usage(cli, arguments, cause):
    result = cli("check", "--rig", "sim", *arguments)
    assert (result.status, cause in result.err) == (2, True)
