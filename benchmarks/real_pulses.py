"""How well the EEG before a real pulse tells its phase, against the phase that it truly met.

On real EEG, each system gives dry triggers in a replay. A scorer that shares no code with ours
takes their true error. The EEG after each is then destroyed, and `verify` scores what is left. On
the simulator, real pulses leave their full artifact, and the truth file has the answer.
"""

import argparse
import os
import runpy
import tempfile
from collections.abc import Iterator
from pathlib import Path

import mne
import numpy as np

import onphase
from onphase.qa._bench.signal import BenchSignal
from onphase.qa._scoring.runs import score_from_truth

APART = runpy.run_path(str(Path(__file__).parents[1] / "tests/support/apart.py"))
SYSTEMS = {"learned": ("learned", 0.0), "ar": ("ar", 0.0), "learned, 20 ms late": ("learned", 0.02)}
AIM = {"blocks.pause_s": 2, "blocks.target_phase_deg": 180, "calibration.require_rhythm": False}
Case = tuple[str, float, dict[str, float]]


def save(path: Path, eeg: np.ndarray, signal: BenchSignal) -> Path:
    info = mne.create_info(list(signal.channels), signal.sfreq, "eeg")
    mne.io.RawArray(1e-6 * eeg.T, info, verbose="error").save(path, overwrite=True, verbose="error")
    return path


def run_once(out: Path, **arguments: object) -> onphase.Run:
    if out.exists():
        return onphase.open_run(out)
    return onphase.run("accuracy", out=out, report=False, **arguments)


def on_real_eeg(file: Path, folder: Path) -> Iterator[Case]:
    signal = BenchSignal(onphase.open_recording(file), noise_floor=True, seed=0)
    eeg = np.concatenate(list(signal.chunks()))
    clean = save(folder / "clean_raw.fif", eeg, signal)
    for name, (estimator, late_s) in SYSTEMS.items():
        settings = AIM | {"targeting.estimator": estimator, "targeting.weights": "c3-hjorth"}
        settings |= {"targeting.band_hz": "mu", "amplifier.block_s": 0.008, "blocks.trains": 100}
        run = run_once(folder / f"{file.stem}-{estimator}", replay=clean, settings=settings)
        onsets_s = np.array([event.onset + late_s for event in run.events if event.delivered])
        onsets_s = onsets_s[onsets_s < len(eeg) / signal.sfreq - 1]
        weights = [run.summary["target"]["weights"].get(each, 0) for each in signal.channels]
        true = APART["errors_deg"](eeg @ weights, signal.sfreq, onsets_s, 180, (8, 13))
        ruined = save(
            folder / "ruined_raw.fif", APART["destroy"](eeg, signal.sfreq, onsets_s), signal
        )
        np.savetxt(folder / "pulses.tsv", onsets_s, header="onset", comments="")
        target = {"weights": "c3-hjorth", "band_hz": "mu"}
        triggers = {"pulses": folder / "pulses.tsv", "target_phase_deg": 180, "targeting": target}
        yield name, np.abs(true).mean(), interval(ruined, triggers=triggers)


def on_the_simulator(person: int, folder: Path) -> Iterator[Case]:
    for name, (estimator, late_s) in SYSTEMS.items():
        settings = AIM | {"targeting.estimator": estimator, "simulation.person.id": person}
        settings |= {"blocks.kind": "pulse", "blocks.trains": 50, "amplifier.channels": 19}
        settings |= {"amplifier.block_s": 0.008, "stimulator.delay_s": 0.0002 + late_s}
        settings |= {"loopback.max_drift_s": 0.1}  # or the late system would stop itself
        run = run_once(folder / f"{person}-{name}", rig="sim", settings=settings, seed=person)
        true = np.degrees(np.abs(score_from_truth(run).errors)).mean()
        truth = (run.path / "truth.tsv").rename(run.path / "hidden.tsv")
        found = interval(run)
        truth.rename(run.path / "truth.tsv")
        yield name, true, found


def interval(given: object, **arguments: object) -> dict[str, float] | None:
    details = onphase.verify(given, as_recorded=True, surrogate=False, **arguments).details
    assert not details["accuracy"] or details["accuracy"]["source"] == "EEG before the pulses"
    return details["intervals"].get("mean_abs_error_deg")


def show(title: str, cases: list[Case]) -> None:
    print(title)
    for name in SYSTEMS:
        own = [(true, found) for system, true, found in cases if system == name]
        rows = np.array([(true, *found.values()) for true, found in own if found])
        true, value, low, high = rows.T
        held = ((low <= true) & (true <= high)).sum()
        print(
            f"  {name:20} {len(rows)} of {len(own)} runs: true {true.mean():5.1f}°, estimated "
            f"{value.mean():5.1f}°, SD of the difference {np.std(value - true, ddof=1):.1f}°, "
            f"half-width {np.mean(high - low) / 2:.1f}°, held in {held}, "
            f"would pass a limit just under the truth in {(high < true).sum()}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", default=os.environ.get("ONPHASE_TEST_DATA"))
    parser.add_argument("--groups", nargs="*", default=["eegmat", "mumtaz"])
    parser.add_argument("--people", type=int, default=15, help="How many to simulate.")
    parser.add_argument("--keep", type=Path, help="A folder in which runs are kept, and reused.")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.keep or Path(scratch)
        folder.mkdir(exist_ok=True)
        for group in arguments.groups:
            files = sorted(Path(arguments.data).glob(f"eeg/{group}/*.edf"))
            show(group, [case for file in files for case in on_real_eeg(file, folder)])
        if people := range(1, arguments.people + 1):
            show("simulated", [case for each in people for case in on_the_simulator(each, folder)])


if __name__ == "__main__":
    main()
