"""How well the later pulses of a train meet their phase, with `aim = "every"`.

Each person gets trains at 1, 2 and 3 Hz in one run. Real EEG lies under the simulated amplifier,
whose pulses add their artifact, a slow decay of about 100 µV and an evoked potential. A scorer that
shares no code with ours takes the phases from the recording as it was without them. Simulated
people get the full artifact and a rhythm that pulses reset, and the truth file has their phases.
"""

import argparse
import os
import runpy
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import stats

import onphase
from onphase.devices import InputError
from onphase.qa import score_later_pulses

APART = runpy.run_path(str(Path(__file__).parents[1] / "tests/support/apart.py"))
RATES_HZ = (1, 2, 3)
SLOW_DECAY = {"decay": "double-exponential", "decay_s": 0.015, "decay_uv": 1000}
BLOCK = {"site": "F3", "intensity_pct_mt": 110, "aim": "every", "pause_s": 5}
PROTOCOL = {
    "calibration": {"duration_s": 60},
    "blocks": [
        BLOCK | {"frequency_hz": 1, "trains": 1, "pulses": 40},
        BLOCK | {"frequency_hz": 2, "trains": 1, "pulses": 40},
        BLOCK | {"frequency_hz": 3, "trains": 2, "pulses": 20},
    ],
}
Row = tuple[int, float, float, float]


def rows_of(simulation: dict[str, object], seed: int, folder: Path) -> Iterator[Row]:
    """For each rate: the error, the expected error, and the share that went unaimed."""
    rig = {"base": "sim", "amplifier": {"block_s": 0.004}, "simulation": simulation}
    try:
        run = onphase.run(PROTOCOL, rig=rig, out=folder, seed=seed, report=False)
    except InputError:  # no rhythm
        return
    score = score_later_pulses(run)
    events, errors_deg = score.events, np.degrees(score.errors)
    if "recording" in simulation:
        recording = onphase.open_recording(simulation["recording"])
        weights = [run.summary["target"]["weights"].get(each, 0) for each in recording.channels]
        target = recording.read() @ weights
        events = [event for event in run.events if event.is_later_burst and event.delivered]
        errors_deg = APART["errors_deg"](target, recording.sfreq, [e.onset for e in events], 0)
    for block, hz in enumerate(RATES_HZ, 1):
        own = [at for at, event in enumerate(events) if event.block == block]
        aimed = [events[at].expected_error_deg for at in own if events[at].values["aimed"]]
        if aimed:
            yield hz, np.abs(errors_deg[own]).mean(), np.mean(aimed), 1 - len(aimed) / len(own)


def show(title: str, rows: list[Row]) -> None:
    print(title)
    for hz in RATES_HZ:
        error, expected, unaimed = np.array([row[1:] for row in rows if row[0] == hz]).T
        half = stats.sem(error) * stats.t.ppf(0.975, len(error) - 1)
        print(
            f"  {hz} Hz, {len(error)} people: {error.mean():.1f} ± {half:.1f}°, expected "
            f"{expected.mean():.1f}°, {unaimed.mean():.1%} unaimed",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", default=os.environ.get("ONPHASE_TEST_DATA"))
    parser.add_argument("--groups", nargs="*", default=["eegmat", "mumtaz"])
    parser.add_argument("--people", type=int, default=15, help="How many to simulate.")
    arguments = parser.parse_args()
    groups = {
        group: [
            {"recording": str(file), "artifacts": SLOW_DECAY}
            for file in sorted(Path(arguments.data).glob(f"eeg/{group}/*.edf"))
        ]
        for group in arguments.groups
    }
    groups["simulated"] = [{"person": {"id": n}} for n in range(1, arguments.people + 1)]
    for title, simulations in groups.items():
        rows = []
        for seed, simulation in enumerate(simulations):
            with tempfile.TemporaryDirectory() as folder:
                rows += rows_of(simulation, seed, Path(folder))
        if rows:
            show(title, rows)


if __name__ == "__main__":
    main()
