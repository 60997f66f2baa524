"""How many trains are refused in real time, with the console and its browser on the same cores.

The protocol `accuracy` runs at its defaults, on the simulator or against the virtual lab, whose
trigger the host times. The run is given no priority. It takes 12 minutes, and needs Linux.
"""

import argparse
import collections
import contextlib
import os
import tempfile
from pathlib import Path

import onphase
from console import console_on
from onphase_sim.emulators import VirtualLab


def main(lab: bool, trains: int) -> None:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    loads = []
    with contextlib.ExitStack() as stack:
        out = Path(stack.enter_context(tempfile.TemporaryDirectory()), "run")
        rig = stack.enter_context(VirtualLab("rda", "magstim", "serial-ttl")).rig if lab else "sim"
        options = {"settings": {"blocks.trains": trains}, "realtime": True, "report": False}
        handle = stack.enter_context(onphase.start("accuracy", rig=rig, out=out, **options))
        page, _ = stack.enter_context(console_on(handle, only_operator=False))
        while not (out / "summary.json").exists():
            page.wait_for_timeout(5000)
            loads.append(os.getloadavg()[0])
        run = handle.wait()
    summary = run.summary
    refused = collections.Counter(e.reason for e in run.events if e.outcome == "refused")
    print(f"{summary['status']} after {summary['duration_s']:.0f} s. {summary['reason'] or ''}")
    print(f"refused: {refused.total()} of {len(run.events)} trains", dict(refused))
    print("allowance:", summary.get("allowance"))
    print(f"mean load: {sum(loads) / len(loads):.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lab", action="store_true", help="use RDA, a Magstim and a serial line")
    parser.add_argument("--trains", type=int, default=300)
    main(**vars(parser.parse_args()))
