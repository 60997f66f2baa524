"""The driver guide's example, installed and used as a third party's package would be."""

import json
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples" / "onphase-textamp"


def test_the_guide_shows_the_examples_own_code():
    sources = "".join(path.read_text("utf-8") for path in EXAMPLE.rglob("*.py"))
    guide = (ROOT / "docs" / "writing-a-driver.md").read_text("utf-8")
    blocks = re.findall(r"```python\n(.*?)```", guide, re.DOTALL)
    assert len(blocks) == 6
    assert all(block in sources for block in blocks)
    assert all(len(path.read_text("utf-8").splitlines()) < 100 for path in EXAMPLE.glob("*.py"))


@pytest.mark.slow
def test_it_installs_keeps_the_contract_and_closes_the_loop(tmp_path):
    package = shutil.copytree(EXAMPLE, tmp_path / "package")
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}

    def python(*arguments):
        command = [sys.executable, "-m", *map(str, arguments)]
        done = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout.decode()

    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"]
    python("pip", "install", *offline, "--target", tmp_path / "site", package)
    assert "20 passed" in python("pytest", "-q", package / "tests")
    listed = json.loads(python("onphase", "list", "--json"))
    assert "textamp" in [driver["name"] for driver in listed["amplifiers"]]

    with runpy.run_path(str(package / "tests" / "mock_textamp.py"))["serving"]() as port:
        (tmp_path / "rig.toml").write_text(
            f'amplifier = {{ driver = "textamp", host = "127.0.0.1", port = {port} }}\n'
            'stimulator = { driver = "sim" }\ntrigger = { driver = "sim" }\n'
        )
        options = ["--channels", "Cz", "--reference", "Pz", "--calibration", 10, "--trains", 3]
        summary = json.loads(
            python("onphase", "run", "accuracy", "--rig", "rig.toml", "--json", *options)
        )
    assert (summary["status"], summary["trains"]) == ("completed", 3)
    assert summary["iaf_hz"] == pytest.approx(10, abs=0.3)
