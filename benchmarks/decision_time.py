"""How long a block that fires takes, from its arrival to the decision.

32 channels at 10 kHz over RDA, from the virtual lab. With the Python of another installation,
such as the last release's, the two take turns on the one lab.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import tomli_w

import onphase
import onphase.devices
from onphase_sim.emulators import VirtualLab

# A wide gate and short pauses give many triggers in a short turn.
SETTINGS = ["loopback={}", "calibration.require_rhythm=false", "blocks.pause_s=0.3"]
SETTINGS += ["targeting.max_error_deg=35", "targeting.min_rate_per_min=none"]


def main(other: str | None, block_ms: float, turns: int, triggers: int) -> None:
    pythons = {"this": sys.executable, **({"other": other} if other else {})}
    stream = {"amplifier.sfreq": 10_000, "rda.block_s": block_ms / 1e3}
    times_s: dict[str, list[float]] = {name: [] for name in pythons}
    with tempfile.TemporaryDirectory() as scratch, VirtualLab("rda", settings=stream) as lab:
        amplifier = onphase.devices.load_rig(lab.rig).amplifier
        table = {"base": "sim", "amplifier": amplifier, "loopback": {}, "always_dry": True}
        rig = Path(scratch, "rig.toml")
        rig.write_text(tomli_w.dumps(table))
        for turn in range(turns):
            for name, python in pythons.items():
                out = Path(scratch, f"{name}-{turn}")
                command = [python, "-m", "onphase", "run", "accuracy", "--rig", rig, "--out", out]
                command += ["--trains", str(triggers), "--calibration", "15"]
                command += [word for each in SETTINGS for word in ("--set", each)]
                subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=True)
                own = [event.compute_s for event in onphase.open_run(out).events]
                times_s[name] += own
                print(f"{name}, turn {turn + 1}: median {np.median(own) * 1e3:.3f} ms", flush=True)
    for name, own in times_s.items():
        median, tail = np.quantile(own, [0.5, 0.9]) * 1e3
        print(f"{name}: compute_s {median:.3f} ms, 90th percentile {tail:.3f} ms, n = {len(own)}")
    if other:
        print(
            f"ratio of the medians: {np.median(times_s['this']) / np.median(times_s['other']):.2f}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", nargs="?", metavar="OTHER_PYTHON")
    parser.add_argument("--block-ms", type=float, default=20)
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--triggers", type=int, default=30)
    main(**vars(parser.parse_args()))
