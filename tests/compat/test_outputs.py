"""The keys and columns that scripts read. Costly commands are checked in their own tests."""

import runpy
from pathlib import Path

import pytest
import tomli_w

import onphase
from onphase.analysis._methods import METHODS
from support.promised import keeps_promise, listed
from support.small import protocol, rig_table

HERE = Path(__file__).parent
COMMANDS = runpy.run_path(str(HERE.parents[1] / "docs/make_reference.py"))["commands"]
CONDITIONS = [{"name": "peak"}, {"name": "catch", "kind": "dry"}]


def test_every_command_and_analysis_has_a_list():
    names = {name.removeprefix("onphase ") for name, _ in COMMANDS()} - {"analyze"}
    names |= {f"analyze {method}" for method in METHODS}
    assert names - listed() == set()


@pytest.mark.slow
def test_a_run_and_what_is_done_with_it(cli):
    table = protocol(timing="sync", pulses=1, pause_s=2, trains=6, conditions=CONDITIONS)
    Path("own.toml").write_text(tomli_w.dumps(table), "utf-8")
    Path("rig.toml").write_text(tomli_w.dumps(rig_table(navigator={"driver": "sim"})), "utf-8")
    printed = cli("run", "own.toml", "--rig", "rig.toml", "--out", "run", "--json").json
    keeps_promise("run", printed, Path("run"))
    keeps_promise("info", cli("info", "run", "--json").json)
    keeps_promise("export", cli("export", "run", "--format", "fif", "--out", "fif", "--json").json)
    Path("run/events.tsv").unlink()
    keeps_promise("repair", cli("repair", "run", "--json").json)


def test_the_summary_has_every_key_of_the_first_release(tmp_path):
    v1 = HERE / "v1"
    then = onphase.open_run(v1 / "run").summary
    now = onphase.run(v1 / "protocol.toml", rig=v1 / "rig.toml", out=tmp_path, report=False).summary
    assert then.keys() <= now.keys()
    for key in ("calibration", "accuracy", "target", "devices", "versions"):
        assert then[key].keys() <= now[key].keys()


def test_unblinding(cli):
    Path("arms.csv").write_text("person,arm,target_phase_deg\nP1,sync,90\nP2,unsync,\n", "utf-8")
    table = protocol(timing="sync", kind="dry", pulses=1, pause_s=1)
    onphase.run(table, rig=rig_table(), out="run", allocation="arms.csv", person="P1", report=False)
    keeps_promise("unblind", cli("unblind", "run", "--allocation", "arms.csv", "--json").json)


def test_the_list(cli):
    keeps_promise("list", cli("list", "--json").json)


@pytest.mark.slow
def test_a_hunt_and_a_search(tmp_path):
    given = {"rig": "sim-motor", "report": False}
    keeps_promise("run threshold", onphase.run("threshold", out=tmp_path / "a", **given).path)
    short = {"blocks.trains": 24, "calibration.duration_s": 20, "calibration.require_rhythm": False}
    search = onphase.run("phase-search", out=tmp_path / "b", settings=short, **given)
    keeps_promise("run phase-search", search.path)
