"""Does `verify` ever pass a rig that is off phase? Seeded rigs with hidden faults, and the truth.

Each rig may have a delay in its link or its trigger, a slow low-pass, a high-pass, drifting
electrodes, an inverted amplifier, and no loopback. Its rig file knows of none of them.
"""

import argparse
import math
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

import onphase
from onphase.devices import NoRhythmError
from onphase.qa._scoring.runs import score_from_truth

WAYS = {
    "truth": "Unchecked, with the truth file",
    "declared": "Unchecked, without it",
    "checked": "After check --analog, without it",
}
SMALL = {
    "amplifier.channels": ["Fp1", "F7", "F3", "O1", "TP10", "Cz"],
    "amplifier.block_s": 0.008,
    "simulation.person.alpha_strength": 2,
}
RUN = {
    "blocks.trains": 60,
    "calibration.duration_s": 30,
    "targeting.min_rate_per_min": 40,
    "targeting.retrain": False,
}


def draw_faults(random: np.random.Generator) -> dict:
    """A rig's hidden faults. One rig in five has none."""
    faults = {
        "amplifier.latency_s": 0.001 + float(random.choice([0.004, 0.02, 0.1])) * random.random(),
        "trigger.latency_s": random.uniform(0, 0.012),
        "amplifier.low_pass_hz": math.exp(random.uniform(math.log(20), math.log(120))),
        "amplifier.high_pass_hz": random.uniform(0.1, 2),
        "simulation.electrodes.creep_uv_per_min": random.uniform(1000, 10_000),
        "amplifier.inverted": True,
        "loopback": {"pulse": "", "dry": ""},
    }
    chance = 0.0 if random.random() < 0.2 else 0.3
    return {key: value for key, value in faults.items() if random.random() < chance}


def try_rig(seed: int, folder: Path) -> tuple[bool, dict[str, tuple[str, bool]]]:
    """Whether the rig is sound, and in each way its verdict and whether its truth is in bounds."""
    random = np.random.default_rng(seed)
    faults, limit = draw_faults(random), random.uniform(20, 35)

    def run(name: str, rig: str | Path, settings: dict) -> onphase.Run | None:
        try:
            return onphase.run(
                "accuracy",
                rig=rig,
                out=folder / name,
                seed=seed,
                settings=RUN | settings,
                report=False,
            )
        except NoRhythmError:  # its delay leaves an expected error near chance
            return None

    def judge(done: onphase.Run | None, with_truth: bool) -> tuple[str, bool]:
        if done is None:
            return "refused", False
        truth = score_from_truth(done)
        is_within = truth is not None and np.degrees(np.abs(truth.errors)).mean() <= limit
        if not with_truth:
            (done.path / "truth.tsv").unlink(missing_ok=True)
        return onphase.verify(done, {"max_error_deg": limit}, surrogate=False).verdict, is_within

    unchecked = run("unchecked", "sim", SMALL | faults)
    results = {"truth": judge(unchecked, True), "declared": judge(unchecked, False)}
    wired = SMALL | faults | {"amplifier.edge_channel": "Cz"}
    check = onphase.check(
        "sim", out=folder / "check", settings=wired, listen_s=4, predict=False, analog="Cz"
    )
    # The wire goes elsewhere than the target, so it may stay in for the run.
    results["checked"] = judge(run("checked", check.path / "rig.toml", {}), False)
    return not faults, results


def campaign(seeds: range) -> dict[str, Counter]:
    """For each way, the counts of rigs by their truth, and of their passes."""
    counts = {way: Counter() for way in WAYS}
    for seed in seeds:
        with tempfile.TemporaryDirectory() as folder:
            is_sound, results = try_rig(seed, Path(folder))
        for way, (verdict, is_within) in results.items():
            kind = "sound" if is_sound and is_within else "within" if is_within else "outside"
            counts[way].update([kind, f"{kind} {verdict}"])
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rigs", type=int, default=200)
    for way, counts in campaign(range(parser.parse_args().rigs)).items():
        print(WAYS[way])
        for kind, title in {
            "outside": "truth outside the limit",
            "within": "faulty, truth within it",
            "sound": "no fault",
        }.items():
            passed, failed = counts[f"{kind} pass"], counts[f"{kind} fail"]
            print(f"  {title:24} {counts[kind]:4} rigs  {passed:4} pass  {failed:4} fail")


if __name__ == "__main__":
    main()
