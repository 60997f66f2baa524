"""How often the virtual trial finds the day × group interaction, with plasticity on and off.

    python benchmarks/analysis_trial.py FOLDER [--on 12] [--off 40] [--workers 2]
    python benchmarks/analysis_trial.py FOLDER --full

Both resume from FOLDER.
"""

import argparse
from pathlib import Path

import numpy as np

from onphase.analysis import Analysis
from onphase.analysis._course.model import INTERACTION, fit_course
from onphase.analysis._result import grouped
from onphase_sim import trial

SMALL = {"sync": 6, "unsync": 6, "days": 10, "plasticity.gain": 8}
SHORT_SESSIONS = {
    "run.blocks.trains": 20,
    "run.blocks.pulses": 8,
    "run.rig.amplifier.channels": ["Fp1", "F3", "F7", "TP10"],
    "itpc.regions.target": ["Fp1", "F3", "F7"],
    "itpc.eyes": "none",
}


def shuffled_rate(result: Analysis, rounds: int) -> str:
    """The rate of findings once each person's days are shuffled, which leaves nothing to find."""
    random, found = np.random.default_rng(0), []
    target = [row for row in result.tables["itpc"] if row["region"] == "target"]
    for rows in grouped(target, "repeat").values():
        for _ in range(rounds):
            mixed = [
                row | {"day": day}
                for own in grouped(rows, "person").values()
                for row, day in zip(own, random.permutation([r["day"] for r in own]), strict=True)
            ]
            terms = fit_course(mixed, ["UNSYNC", "SYNC"]).terms
            found += [term["p"] <= 0.05 for term in terms if term["term"] == INTERACTION]
    return f"With days shuffled: {np.mean(found):.1%} of {len(found)}."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--on", type=int, default=12)
    parser.add_argument("--off", type=int, default=40)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--full", action="store_true")
    given = parser.parse_args()
    if given.full:
        result = trial(out=given.folder / "full", workers=given.workers)
        print(result.headline)
        for effect in result.tables["effects"]:
            print("{region}: {estimate:.4f} ({low:.4f} to {high:.4f}), p {p:.2g}".format(**effect))
        return
    for name, rate, repeats in (("on", 0.4, given.on), ("off", 0.0, given.off)):
        if repeats:
            settings = SMALL | SHORT_SESSIONS | {"plasticity.rate": rate, "repeats": repeats}
            result = trial(None, settings, out=given.folder / name, workers=given.workers)
            print(result.headline, "" if rate else shuffled_rate(result, 50), flush=True)


if __name__ == "__main__":
    main()
