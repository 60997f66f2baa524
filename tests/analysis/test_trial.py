from pathlib import Path

import numpy as np
import pytest

from analysis.test_mep_group import HAND, SESSION
from onphase.analysis import course
from onphase.study import new_study
from onphase_sim import trial
from support.promised import keeps_promise
from support.studies import REAL_RIG, write_toml

TINY = {
    "sessions": 3,
    "blocks.trains": 40,
    "blocks.pulses": 8,
    "amplifier.channels": ["Fp1", "F3", "F7", "TP10"],
    "analysis.itpc.regions.target": ["Fp1", "F3", "F7"],
    "analysis.itpc.eyes": "none",
}


@pytest.mark.slow
def test_plasticity_is_carried_from_day_to_day_and_a_trial_resumes(tmp_path):
    person = "simulation.person"
    settings = TINY | {f"{person}.plasticity.rate": 1, f"{person}.plasticity.gain": 8}
    # The evoked potential does not change with the days.
    settings |= {f"{person}.response.evoked_gain": 0, f"{person}.response.click_uv": 0}
    result = trial(None, settings, people=6, out=tmp_path, workers=2)
    keeps_promise("trial", result)

    def mean(key, group, day):
        rows = result.tables["itpc"]
        return np.mean([row[key] for row in rows if (row["group"], row["day"]) == (group, day)])

    assert result.summary["sessions"] + result.summary["missed"] == 18
    assert mean("plasticity_level", "SYNC", 1) == 0
    assert mean("plasticity_level", "SYNC", 3) > 0.25 > mean("plasticity_level", "UNSYNC", 3)
    assert mean("itpc", "SYNC", 3) > mean("itpc", "SYNC", 1) + 0.2
    (effect,) = course(tmp_path).summary["effects"]
    assert effect["estimate"] == pytest.approx(result.tables["effects"][0]["estimate"], 1e-3)
    journal = (tmp_path / "journal.jsonl").read_text()
    assert trial(None, settings, people=6, out=tmp_path).headline == result.headline
    assert (tmp_path / "journal.jsonl").read_text() == journal


@pytest.mark.slow
def test_a_study_of_people_is_rehearsed_on_a_simulated_rig_with_its_limits_and_files(cli, tmp_path):
    Path("lab.toml").write_text('base = "cautious"\nmax_pulses = 40\n')
    Path("soon.py").write_text(
        "from onphase.experiment import Fire, Rule\n\nclass Soon(Rule):\n    uses_rhythm = False\n"
        "    def decide(self, scan):\n        return Fire(scan.earliest_s)\n"
    )
    blocks = [block | {"measure": "mep"} for block in SESSION["blocks"]]
    arms = {"arms.sham.blocks.2.kind": "sham", "arms.sham.blocks.2.coil": "placebo"}
    study = new_study(
        "study",
        write_toml("session.toml", SESSION | {"blocks": blocks}),
        rig=write_toml("room.toml", REAL_RIG | {"limits": "lab.toml"}),
        settings=arms | {"arms.active.blocks.2.kind": "pulse", "blocks.1.rule": "soon.py:Soon"},
    )
    before = sorted(study.path.rglob("*"))
    planted = {"size": 2.0, "pulses": 16, "phase_depth": 0}
    settings = HAND | {"simulation.person.after_effect": planted}
    result = trial("study", settings, people=6, out="done", workers=1)
    assert result.summary["power"][0]["test"] == "active over sham (3 / 1)"
    assert result.tables["effects"][0]["estimate"] == pytest.approx(2.0, abs=0.7)
    assert sorted(study.path.rglob("*")) == before
    refused = cli("trial", "study", "--people", 4, "--set", "blocks.trains=9", "--workers", 1)
    assert (refused.status, "limit of 40" in refused.err) == (2, True)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--set", "blocks.trainz=3"], "Did you mean 'trains'"),
        (["--set", "analysis.itpc.eyez=none"], "Did you mean 'eyes'"),
        (["--set", 'trigger={driver="serial-ttl", port="no-such-port"}'], "hardware"),
        (["--analysis", "tep"], "cannot be judged by 'tep'"),
        (["--people", 3], "two people or more in each arm"),
    ],
)
def test_a_mistake_is_refused_before_anyone_is_simulated(cli, tmp_path, arguments, cause):
    done = cli("trial", *arguments)
    assert (done.status, cause in done.err) == (2, True), done.err
    assert not (tmp_path / "trial").exists()
