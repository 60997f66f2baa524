import re
import tomllib
from pathlib import Path

from onphase.devices import load_rig
from onphase_sim._world import World

DOCS = Path(__file__).parents[2] / "docs"


def examples(language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / "simulator.md").read_text("utf-8"), re.S)


def test_the_rig_file_of_the_guide_is_valid():
    rig = load_rig(tomllib.loads(examples("toml")[0]))
    amplifier = World(rig.simulation).add_amplifier(rig.driver("amplifier")[1], 0)
    assert amplifier.pull(1).samples.shape[1] == 64
    assert len(rig.driver("trigger")[1].latency_s.values_s) == 4


def test_the_python_of_the_guide_runs():
    names = {}
    exec(examples("python")[0], names)
    assert len(names["phases"]) == 10
