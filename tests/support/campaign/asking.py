"""How a case is asked for: where its threshold comes from, its settings, its study and its arm."""

from dataclasses import dataclass, field

import numpy as np

from onphase.study import new_study
from support.small import rig_table
from support.studies import REAL_RIG, write_toml

WRONG_PCT = 71
"""A threshold that a protocol may hold, and that the person's own must replace."""


@dataclass
class Asking:
    true_pct: float
    """What the simulated person is given as their threshold. The run is told it by one way."""
    way: str
    settings: dict = field(default_factory=dict)
    daily_pulses: int | None = None
    arm: str | None = None


def draw_asking(seed, protocol, hunts):
    """A stream of its own, so that a seed's other choices do not depend on it."""
    random = np.random.default_rng([2026, seed, 2])
    true_pct = float(random.choice([50, 38, 62.5], p=[0.6, 0.2, 0.2]))
    if hunts:  # A hunt knows no threshold, only its ceiling, and that is drawn for this one.
        return Asking(50.0, "protocol")
    way = str(random.choice(["protocol", "flag", "setting", "study"], p=[0.5, 0.2, 0.1, 0.2]))
    asking = Asking(true_pct, way)
    for block in protocol["blocks"]:
        holder = block
        if way != "protocol" and block.get("conditions") and random.random() < 0.5:
            holder = block["conditions"][0]
        holder["motor_threshold_pct"] = true_pct if way == "protocol" else WRONG_PCT
    if random.random() < 0.12:
        asking.settings["blocks.intensity_pct_mt"] = int(random.choice([70, 100, 125, 150]))
    if random.random() < 0.03:
        asking.settings["blocks.kind"] = "dry"
    if way == "study" and random.random() < 0.4:
        asking.daily_pulses = int(random.choice([5, 30, 60]))
    if protocol["blocks"][0]["timing"] == "unsync" and random.random() < 0.6:
        asking.arm = str(random.choice(["SYNC", "UNSYNC"]))
    return asking


def request_of(case, folder):
    """The options of `onphase.run`, with the files that they name."""
    asking = case.asking
    request = {"settings": dict(asking.settings)}
    if asking.way == "flag":
        request["motor_threshold"] = asking.true_pct
    if asking.way == "setting":
        request["settings"]["blocks.motor_threshold_pct"] = asking.true_pct
    arms = folder / "arms.csv"
    if asking.way != "study":
        if asking.arm:
            arms.write_text(f"person,arm,target_phase_deg\nP01,{asking.arm},90\n", encoding="utf-8")
            request |= {"allocation": arms, "person": "P01"}
        return request | {"protocol": case.protocol, "out": folder / "run"}
    study = new_study(
        folder / "study",
        write_toml(folder / "session.toml", case.protocol),
        rig=write_toml(folder / "rig.toml", REAL_RIG if case.hardware else rig_table()),
        settings={"max_pulses_per_day": asking.daily_pulses} if asking.daily_pulses else {},
    )
    study.add("P01", motor_threshold_pct=asking.true_pct)
    if asking.arm:
        study.randomise(arms, 2, blocks=[2], seed=case.arguments["seed"])
    return request | {"study": study.path, "person": "P01"}
