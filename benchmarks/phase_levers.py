"""What buys accuracy: the whole loop on real EEG, with one setting changed at a time.

Each person of eegmat is replayed with the noise floor, aiming at 0°. A shorter calibration begins
later in the recording, so that every run fires on the same EEG. Intervals are paired over people.
"""

import argparse
import os
import tempfile
from pathlib import Path

import mne
import numpy as np
from phase_loop import copy_with_noise_floor, replay
from scipy import stats

REST_S = 60
CHANGES: dict[str, dict[str, object]] = {
    "the defaults": {},
    "12 triggers a minute": {"targeting.min_rate_per_min": 12},
    "40 triggers a minute": {"targeting.min_rate_per_min": 40},
    "8 ms more latency": {"rig.latency.compute_s": 0.009},
    "blocks of 20 ms": {"rig.amplifier.block_s": 0.02},
    "a fitted spatial filter": {"targeting.fit_weights": True},
    "a calibration of 15 s": {"calibration.duration_s": 15},
}


def run(copy: Path, out: Path, change: dict) -> tuple[float, float]:
    """The error and the rate."""
    if skipped_s := REST_S - change.get("calibration.duration_s", REST_S):
        raw = mne.io.read_raw(copy, verbose="error").crop(skipped_s).load_data(verbose="error")
        copy = out.with_name(f"{out.name}_raw.fif")
        mne.io.RawArray(raw.get_data(), raw.info, verbose="error").save(copy, verbose="error")
    error_deg, _, rate = replay(copy, out, {"calibration.require_rhythm": False} | change)
    return error_deg, rate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", default=os.environ.get("ONPHASE_TEST_DATA"))
    files = sorted(Path(parser.parse_args().data or ".").glob("eeg/eegmat/*.edf"))
    if not files:
        parser.error("give the data folder, or set ONPHASE_TEST_DATA")
    people = []
    for file in files:
        with tempfile.TemporaryDirectory() as name:
            copy = copy_with_noise_floor(file, Path(name))
            changes = enumerate(CHANGES.values())
            people.append([run(copy, Path(name, str(at)), change) for at, change in changes])
        print(file.stem, *(f"{error:.1f}" for error, _ in people[-1]), flush=True)
    errors, rates = np.transpose(people, (2, 1, 0))
    for name, own, rate in zip(CHANGES, errors, rates, strict=True):
        more = own - errors[0]
        half = stats.t.ppf(0.975, len(more) - 1) * stats.sem(more)
        print(
            f"{name:24} {own.mean():4.1f}°  {more.mean():+.1f} ± {half:.1f}°  "
            f"{rate.mean():.1f} a minute"
        )


if __name__ == "__main__":
    main()
