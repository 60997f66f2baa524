"""The tracker on real EEG to which the faults of a raw amplifier stream have been added.

A bare loop: 60 s of calibration, 6 ms ahead, triggers at least 1 s apart, no timing error. It is
scored against the reference phase of the EEG without the faults.
"""

import argparse
import math
import os
from pathlib import Path

import numpy as np

from onphase.phase import Aim, Calibrator, Targeting, reference_analytic
from onphase.phase._signal.reference import phase_at, wrap
from onphase.qa._bench.signal import BenchSignal
from onphase.recording import open_recording

SFREQ = 500
CALIBRATION = 60 * SFREQ
ONSET = 80 * SFREQ
FP1, FP2, F3, F7, C3, O1 = 0, 1, 2, 4, 8, 14


def times(eeg):
    return np.arange(len(eeg))[:, None] / SFREQ


def raw(eeg, random):
    """Offsets of 100 mV, drifts of 20 µV/s, and 50 µV of mains that wanders and later triples."""
    t, count = times(eeg), eeg.shape[1]
    mains = 2 * np.pi * 50 * t + 2 * np.sin(2 * np.pi * t / 47) + random.uniform(0, 6, count)
    hum = random.normal(0, 50, count) * (np.sin(mains) + 0.2 * np.sin(3 * mains))
    drift = random.normal(0, 20, count) * (t + 5 * np.sin(t / 5 + random.uniform(0, 6, count)))
    return eeg + random.uniform(-1e5, 1e5, count) + drift + hum * np.interp(t, (80, 85), (1, 3))


def blinks(eeg, random):
    """15 a minute, 150 µV at Fp1, through calibration too."""
    spread = np.full(eeg.shape[1], 0.08)
    spread[:6] = 1, 1, 0.35, 0.35, 0.4, 0.4
    for start in np.arange(1, len(eeg) / SFREQ - 4, 4):
        at = round((start + random.uniform(0, 2.5)) * SFREQ)
        shape = np.sin(np.pi * np.linspace(0, 1, 175) ** 0.7) ** 2
        eeg[at : at + 175] += random.uniform(100, 200) * np.outer(shape, spread)
    return eeg


def pops(channel):
    def add(eeg, random):
        for at in range(ONSET, len(eeg), round(4.3 * SFREQ)):
            size = random.choice([-1, 1]) * 10 ** random.uniform(1.7, 3.5)
            eeg[at:, channel] += size * np.exp(-times(eeg[at:])[:, 0] / 0.3)
        return eeg

    return add


def dies(channel, noise_uv):
    def add(eeg, random):
        eeg[ONSET:, channel] = random.normal(0, noise_uv, len(eeg) - ONSET)
        return eeg

    return add


def many_channels(eeg, random):
    """128 channels: mixtures of the real ones, each with noise of its own."""
    mixtures = eeg @ random.dirichlet(np.full(eeg.shape[1], 0.1), 128 - eeg.shape[1]).T
    return np.hstack([eeg, mixtures + random.normal(0, 2, mixtures.shape)])


def tails(eeg, random):
    """Every 8 s a decay that starts at 1 mV and falls with the square of time, unannounced."""
    for at in range(CALIBRATION, len(eeg), 8 * SFREQ):
        eeg[at:] += random.normal(0, 1000, eeg.shape[1]) / (1 + times(eeg[at:]) / 0.05) ** 2
    return eeg


FAULTS = {
    "none": [],
    "offsets, drift, mains": [raw],
    "blinks": [blinks],
    "O1 pops": [pops(O1)],
    "O1 goes flat": [dies(O1, 0.3)],
    "C3 turns to noise": [dies(C3, 40)],
    "F7 pops": [pops(F7)],
    "F7 goes flat": [dies(F7, 0.3)],
    "tails of trains": [tails],
    "128 channels": [many_channels],
    "all but F7's": [blinks, many_channels, pops(O1), dies(C3, 40), tails, raw],
}


def bare_loop(eeg, channels, targeting):
    """The time and the expected error of each trigger."""
    calibrator = Calibrator(targeting, channels, SFREQ)
    calibrator.push(eeg[:CALIBRATION])
    calibration = calibrator.finish(horizon_s=0.006, require_rhythm=False)
    tracker = calibration.tracker(targeting, channels, SFREQ)
    tracker.push(eeg[CALIBRATION - SFREQ : CALIBRATION])
    triggers, at = [], CALIBRATION
    while at < len(eeg) - SFREQ // 2:
        tracker.push(eeg[at : at + 1])
        aim = tracker.aim(math.pi, 0.005, 0.0075)
        at += 1
        if isinstance(aim, Aim):
            tracker.count_trigger()
            triggers.append(((at - 1) / SFREQ + aim.delay_s, aim.expected_error_deg))
            tracker.push(eeg[at : at + SFREQ])
            at += SFREQ
            if work := tracker.upkeep():
                tracker.adopt(work())
    return np.array(triggers).reshape(-1, 2)


def try_faults(file: Path, faults, targeting: Targeting):
    """From the onset of the faults: absolute errors, expected errors, and triggers a minute."""
    signal = BenchSignal(open_recording(file), noise_floor=True, seed=0)
    eeg = np.concatenate(list(signal.chunks())).astype(float)
    reference = reference_analytic(eeg[:, [FP1, F7, F3]].mean(axis=1), SFREQ)
    random = np.random.default_rng(0)
    for fault in faults:
        eeg = fault(eeg, random)
    channels = [*signal.channels, *(f"E{n}" for n in range(len(signal.channels), eeg.shape[1]))]
    triggers = bare_loop(eeg.astype(np.float32), channels, targeting)
    onsets, expected = triggers[triggers[:, 0] > ONSET / SFREQ + 0.1].T
    errors = np.degrees(np.abs(wrap(phase_at(reference, SFREQ, onsets) - math.pi)))
    return errors, expected, 60 * SFREQ * len(onsets) / (len(eeg) - ONSET)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", default=os.environ.get("ONPHASE_TEST_DATA"))
    parser.add_argument("--every", type=int, default=3, metavar="N", help="take every Nth person")
    arguments = parser.parse_args()
    files = sorted(Path(arguments.data or ".").glob("eeg/eegmat/*.edf"))[:: arguments.every]
    if not files:
        parser.error("give the data folder, or set ONPHASE_TEST_DATA")
    cases = [("none, one channel", [], Targeting(options={"all_channels": False}))]
    cases += [(name, faults, Targeting()) for name, faults in FAULTS.items()]
    for name, faults, targeting in cases:
        errors, expected, rates = zip(
            *(try_faults(f, faults, targeting) for f in files), strict=True
        )
        errors, expected = np.concatenate(errors), np.concatenate(expected)
        if len(errors) == 0:
            print(f"{name:24} no triggers")
            continue
        print(
            f"{name:24} error {errors.mean():4.1f}°  expected {expected.mean():4.1f}°  "
            f"over 60°: {100 * (errors > 60).mean():.1f} %  {np.mean(rates):4.1f} a minute"
        )


if __name__ == "__main__":
    main()
