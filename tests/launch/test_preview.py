"""Random requests: the preview refuses just when the start does, and what is asked for is done."""

import math

import numpy as np
import pytest

import onphase
from onphase.devices import ScriptedOperator
from onphase.study import new_study
from support.small import rig_table
from support.studies import DAY, write_toml

QUICK = {
    "calibration": {"duration_s": 9, "require_rhythm": False},
    "targeting": {"channels": "O1", "estimator": "sine-fit"},
}
# Each key of a block, with values that a protocol or a setting may give it.
VALUES = {
    "intensity_pct_mt": [60, 90, 110, 170],
    "target_phase_deg": [0, 90, 180],
    "site": ["F3", "C3"],
    "kind": ["pulse", "pulse", "dry"],
    "timing": ["sync", "sync", "open-loop"],
    "motor_threshold_pct": [45, 45, 62],
}


def pick(random, values):
    return values[random.integers(len(values))]


def some_keys(random, chance):
    return {key: pick(random, each) for key, each in VALUES.items() if random.random() < chance}


def draw(seed, folder):
    random = np.random.default_rng([27, seed])
    blocks = []
    for number in range(random.integers(1, 3)):
        names = ["low", "high  dose"] if random.random() < 0.5 else []
        conditions = [{"name": name} | some_keys(random, 0.15) for name in names]
        block = {"name": f"part{number + 1}", "trains": 2, "pause_s": 1, "conditions": conditions}
        blocks.append(block | some_keys(random, 0.25))
    where = pick(random, ["blocks", "blocks", "blocks.1", "blocks.part2"])
    asked = {key: value for key, value in some_keys(random, 0.2).items() if key != "timing"}
    request = {
        "protocol": write_toml(folder / "protocol.toml", QUICK | {"blocks": blocks}),
        "rig": write_toml(folder / "rig.toml", rig_table()),
        "settings": {f"{where}.{key}": value for key, value in asked.items()},
        "motor_threshold": pick(random, [None, None, 40]),
        "person": "P01",
    }
    arms = folder / "arms.csv"
    enrolled_pct = None
    if random.random() < 0.4:
        study = new_study(folder / "study", request.pop("protocol"), rig=request["rig"])
        enrolled_pct = pick(random, [None, 44])
        study.add("P01", motor_threshold_pct=enrolled_pct, date=DAY)
        if random.random() < 0.5:
            study.randomise(arms, 2, blocks=[2], seed=seed)
        request |= {"study": study.path, "date": DAY, "rig": pick(random, [None, request["rig"]])}
    else:
        request["out"] = folder / "run"
        if random.random() < 0.3:
            arm, target = pick(random, ["SYNC", "UNSYNC"]), pick(random, ["", "45"])
            arms.write_text(f"person,arm,target_phase_deg\nP01,{arm},{target}\n", encoding="utf-8")
            request["allocation"] = arms
    number = {"blocks": None, "blocks.1": 1, "blocks.part2": 2}[where]
    return request, number, asked, request["motor_threshold"] or enrolled_pct, arms.exists()


def outcome(call):
    try:
        return call(), None
    except onphase.OnphaseError as refusal:
        return None, str(refusal)


def check(seed, folder):
    """Whether the request was run."""
    drawn, _ = outcome(lambda: draw(seed, folder))
    if drawn is None:  # its study was refused
        return False
    request, number, asked, threshold_pct, is_blinded = drawn
    plan, refusal = outcome(lambda: onphase.prepare(**request))
    done, late_refusal = outcome(
        lambda: onphase.run(**request, report=False, operator=ScriptedOperator(True))
    )
    assert refusal == late_refusal
    if refusal:
        return False
    assert done.summary["status"] == "completed"
    shown = {(each["block"], each["condition"]): each for each in plan.describe()["trials"]}
    for event in done.events:
        trial = shown[event.block, event.condition]
        assert (event.trial_type, event.intensity_pct) == (trial["kind"], trial["intensity_pct"])
        assert trial["target_phase_deg"] in (None, event.target_phase_deg)
        own = asked if number in (None, event.block) else {}
        if "kind" in own:
            assert event.trial_type == own["kind"]
        if "target_phase_deg" in own and not is_blinded:
            assert event.target_phase_deg == own["target_phase_deg"]
        if event.trial_type == "dry":
            continue
        assert event.site == own.get("site", event.site)
        used_pct = 100 * event.intensity_pct / event.intensity_pct_mt
        wanted_pct = own.get("motor_threshold_pct") or threshold_pct or used_pct
        assert used_pct == pytest.approx(wanted_pct, abs=0.01)
        if "intensity_pct_mt" in own:
            wanted_pct = own["intensity_pct_mt"] * used_pct / 100
            assert event.intensity_pct == math.floor(wanted_pct + 0.01)
    return True


@pytest.mark.parametrize(
    "seeds", [range(12), pytest.param(range(12, 150), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_a_preview_is_what_starts(seeds, tmp_path_factory):
    ran = []
    for seed in seeds:
        print("seed", seed)
        ran.append(check(seed, tmp_path_factory.mktemp("request")))
    assert 0.2 < np.mean(ran) < 0.8
