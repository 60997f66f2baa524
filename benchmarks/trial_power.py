"""How often a virtual trial finds an effect that is not there, and one that is.

    python benchmarks/trial_power.py FOLDER [--null 200] [--planted 80] [--workers 2]

The study is a crossover of active against sham triplets, with MEPs before and after. The power that
the closed formula gives comes from the planted size and from the people of the null trials alone.
It resumes from FOLDER.
"""

import argparse
import math
import tempfile
from pathlib import Path

import numpy as np
import tomli_w
from scipy import stats

from onphase.analysis import grouped
from onphase.study import new_study
from onphase_sim import trial

PEOPLE = 4
SIZE = 1.2
TEST = {"site": "C3", "timing": "open-loop", "intensity_pct_mt": 120, "trains": 6, "pause_s": 1}
TRIPLETS = TEST | {"intensity_pct_mt": 80, "trains": 2, "pulses": 3, "burst_pulses": 3}
SESSION = {"calibration": {"duration_s": 2}, "blocks": [TEST, TRIPLETS, TEST]}
DESIGN = {
    "design": "crossover",
    "arms.active.blocks.2.kind": "pulse",
    "arms.sham.blocks.2.kind": "sham",
    "arms.sham.blocks.2.coil": "placebo",
    "amplifier.channels": ["C3", "Cz"],
    "amplifier.muscles": ["FDI"],
    "amplifier.sfreq": 1000,
    "amplifier.block_s": 0.05,
    "simulation.person.after_effect": {"pulses": 4, "phase_depth": 0, "fade_s": 1e6},
}


def closed_formula(people: list[dict]) -> float:
    """The power of a t test with two degrees of freedom less than there are people."""
    pairs = (own for own in grouped(people, "repeat", "person").values() if len(own) == 2)
    logs = ({row["group"]: math.log(row["ratio"]) for row in own} for own in pairs)
    spread = np.std([each["active"] - each["sham"] for each in logs], ddof=1)
    df, shift = PEOPLE - 2, SIZE * math.sqrt(PEOPLE) / spread
    limit = stats.t.ppf(0.975, df)
    print(f"The SD of a person's difference is {spread:.3f}.")
    return float(stats.nct.sf(limit, df, shift))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--null", type=int, default=200)
    parser.add_argument("--planted", type=int, default=80)
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        session = Path(scratch, "session.toml")
        session.write_text(tomli_w.dumps(SESSION), encoding="utf-8")
        study = new_study(Path(scratch, "s"), session, rig="sim-motor", sessions=2, settings=DESIGN)
        asked = {"people": PEOPLE, "analysis": "mep", "workers": given.workers}
        null = trial(study.path, repeats=given.null, out=given.folder / "null", **asked)
        print("No effect:", null.headline, flush=True)
        effect = {"simulation.person.after_effect.size": SIZE}
        out = given.folder / "planted"
        planted = trial(study.path, effect, repeats=given.planted, seed=1, out=out, **asked)
        print("Planted:", planted.headline)
    print(f"Its mean estimate is {planted.summary['power'][0]['mean_estimate']:.2f} for {SIZE}.")
    ratios = [row for row in null.tables["people"] if row["ratio"]]
    print(f"The closed formula gives {closed_formula(ratios):.0%}.")


if __name__ == "__main__":
    main()
