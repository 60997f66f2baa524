"""An estimator that is named as file.py:Class."""

import re
from pathlib import Path

import pytest

from support import lab_files

ROOT = Path(__file__).parents[2]
SOURCE = re.findall(r"```python\n(.*?)```", (ROOT / "docs/estimators.md").read_text("utf-8"), re.S)
DEMODULATOR = next(each for each in SOURCE if "class Demodulator" in each)
TARGET = ["--channels", "F3", "--reference", "none"]


@pytest.fixture
def rest(cli):
    Path("rest").mkdir()
    Path("My.py").write_text(DEMODULATOR + '\nopen("ran", "w").close()\n' + f"# {Path.cwd()}")
    return lab_files.brainvision("rest/a", lab_files.rest(45, 250), 250)


def test_a_run_uses_it_and_nothing_that_reads_the_run_executes_it(cli, rest):
    asked = ["run", "accuracy", "--replay", rest, *TARGET, "--trains", 8, "--json"]
    own = [*asked, "--estimator", "My.py:Demodulator"]
    summary = cli(*own, "--calibration", 25, "--out", "run").json
    assert summary["accuracy"]["mean_abs_error_deg"] < 35
    assert [(each["role"], each["name"]) for each in summary["code"]] == [
        ("estimator", "Demodulator")
    ]
    Path("ran").unlink()
    Path("My.py").write_text(Path("My.py").read_text() + " changed")
    assert "verdict" in cli("verify", "run", "--html", "r.html", "--json").json
    assert "needs its estimator" in cli(*asked, "--set", "calibration.reuse=run").err
    assert not Path("ran").exists()
    assert cli(*own, "--set", "calibration.reuse=run").json["trains"] == 8


@pytest.mark.slow
def test_the_bench_takes_it_beside_a_peers_code_and_a_folder(cli, rest):
    names = ["My.py:Demodulator", "echt", f"{ROOT}/benchmarks/peers.py:MeegkitEcht"]
    options = [word for name in names for word in ("--estimator", name)]
    found = cli("bench", "rest", *options, *TARGET, "--instants", 100, "--json").json["estimators"]
    assert sorted(found) == ["Demodulator", "MeegkitEcht", "echt"]
    assert all(each["gated_deg"][0] < 30 for each in found.values())


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("My.py:Demodulater", "Did you mean 'Demodulator'"),
        ("My.py", "My.py:Class"),
        ("My.py:Forecast", "not a subclass"),
        ("gone.py:A", "cannot be read"),
        ("Bad.py:Demodulator", "Bad.py, line"),
    ],
)
def test_mistakes_are_named(cli, rest, name, message):
    Path("Bad.py").write_text(DEMODULATOR.replace("target.mean()", "target.meen()"))
    assert message in cli("bench", rest, "--estimator", name, *TARGET).err
