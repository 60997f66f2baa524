import os
import re
import subprocess
import sys
import time
from pathlib import Path

import pytest
import tomli_w

from onphase.cli._terminal import TerminalOperator
from onphase.devices import WallClock
from support.small import rig_table


@pytest.fixture
def small(cli):
    Path("rig.toml").write_text(tomli_w.dumps(rig_table()))
    return lambda *more: cli("run", "--rig", "rig.toml", "--calibration", 15, "--trains", 2, *more)


def test_the_summary_gives_the_headline_figures(small):
    result = small()
    assert result.status == 0
    for line in ("Trains +2", "Pulses +80", "Mean absolute error", "Bias", "Circular SD", "rate"):
        assert re.search(line, result.out)
    (folder,) = Path("runs").iterdir()
    assert {"session.xdf", "events.tsv", "summary.json"} <= {p.name for p in folder.iterdir()}


def test_json_is_all_that_is_printed_and_flags_reach_the_config(small):
    flags = ["--target-phase", 180, "--channels", "O1", "--reference", "none", "--seed", 3]
    summary = small("--json", "--set", "rig.amplifier.drift_ppm=100", *flags).json
    assert summary["target"]["weights"] == {"O1": 1.0}
    assert summary["config"]["protocol"]["blocks"][0]["target_phase_deg"] == 180
    assert summary["amplifier_drift_ppm"] == pytest.approx(100, abs=5)
    assert summary["seed"] == 3


def test_a_run_never_overwrites(small):
    Path("taken").mkdir()
    Path("taken/notes.txt").write_text("mine")
    assert small("--out", "taken").status == 2
    assert os.listdir("taken") == ["notes.txt"]  # noqa: PTH208


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["--set", "blocks.intensity_pct_mt=140"], 2, "over the limit of 130"),
        (["--set", "nonsense"], 2, "KEY=VALUE"),
        (["--channels", "Fp9"], 2, "Fp1"),
        (["--estimator", "lerned"], 2, "'learned'"),
        (["--replay", "rest.edf"], 2, "not both"),
        (["--allocation", "arms.csv"], 2, "needs a person"),
        (["--set", 'simulation.faults=[{kind="unplug", at_s=5}]'], 3, "unplugged"),
    ],
)
def test_failures_have_a_status_and_a_message(small, arguments, status, message):
    result = small(*arguments)
    assert result.status == status
    assert message in result.err
    assert "Traceback" not in result.err


def test_help_imports_nothing_heavy():
    script = "import sys; from onphase.cli import main; main(['--help']); print(*sys.modules)"
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "Cannot be loaded" not in output
    assert not {"numpy", "pydantic", "scipy", "asyncio"} & set(output.split())


@pytest.mark.parametrize(("typed", "agreed"), [(b"YES\n", True), (b"maybe\n", False), (b"", False)])
def test_only_a_clear_yes_from_a_pipe_confirms(monkeypatch, tmp_path, typed, agreed):
    (tmp_path / "input").write_bytes(typed)
    with (tmp_path / "input").open() as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        assert WallClock().run(TerminalOperator().request("Arm?", "consent")) is agreed


def test_the_last_line_of_a_pipe_is_not_lost_to_its_end(monkeypatch, tmp_path):
    (tmp_path / "input").write_bytes(b"yes\n")
    operator = TerminalOperator()
    listen = operator._listen

    def let_the_reader_reach_the_end():
        listen()
        while not operator._closed:
            time.sleep(0.001)

    monkeypatch.setattr(operator, "_listen", let_the_reader_reach_the_end)
    with (tmp_path / "input").open() as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        assert [WallClock().run(operator.request("Arm?", "consent")) for _ in "ab"] == [True, False]
