"""The whole loop on EEG that nobody cleaned: `onphase run accuracy --replay` on each person.

The phase is scored here, from the file and the onsets alone, and no trigger is left out. The
constants of the artifact guard were chosen on the odd-numbered people; the others are held out.
Each target phase has its own line, as only 0° mistakes the start of a blink for its target.
"""

import argparse
import os
import tempfile
from pathlib import Path

import mne
import numpy as np
from scipy import signal

import onphase
from onphase.devices import NoRhythmError

REST_S = 60
NEAR_S = 0.2
RISE_S = 0.08


def read(file: Path) -> mne.io.BaseRaw:
    return mne.io.read_raw(file, preload=True, verbose="error")


def deflections(raw: mne.io.BaseRaw) -> tuple[np.ndarray, np.ndarray]:
    """The times of peaks over 50 µV in Fp1 and Fp2 at 1 to 8 Hz, and of the upward ones: blinks."""
    sfreq = raw.info["sfreq"]
    poles = [name for name in raw.ch_names if "Fp1" in name or "Fp2" in name]
    band = signal.butter(2, (1, 8), "bandpass", fs=sfreq, output="sos")
    eyes = signal.sosfiltfilt(band, 1e6 * raw.get_data(poles).mean(axis=0))
    peaks = signal.find_peaks(np.abs(eyes), height=50, distance=0.4 * sfreq)[0]
    return peaks / sfreq, peaks[eyes[peaks] > 0] / sfreq


def near(times: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Whether each time is within 0.2 s of a peak."""
    return (np.abs(times[:, None] - peaks) <= NEAR_S).any(axis=1)


def errors_deg(raw: mne.io.BaseRaw, weights: dict, onsets: np.ndarray, target_deg: float):
    """The errors against a centred 1 s band-pass of 6 to 13 Hz."""
    sfreq = raw.info["sfreq"]
    own = [next(each for each in raw.ch_names if name in each) for name in weights]
    target = signal.detrend(np.array(list(weights.values())) @ raw.get_data(own))
    taps = signal.firwin(2 * round(sfreq / 2) + 1, (6, 13), pass_zero=False, fs=sfreq)
    phase = np.unwrap(np.angle(signal.hilbert(np.convolve(target, taps - taps.mean(), "same"))))
    reached = np.degrees(np.interp(onsets, raw.times, phase))
    return (reached - target_deg + 180) % 360 - 180


def with_blinks(raw: mne.io.BaseRaw, donor: mne.io.BaseRaw) -> mne.io.BaseRaw:
    """A copy with the donor's mean blink about 25 times a minute, after the calibration."""
    second = round(raw.info["sfreq"])
    source = donor.get_data()
    peaks = np.round(deflections(donor)[1][1:-1] * second).astype(int)
    blink = np.mean([source[:, at - second // 4 : at + second] for at in peaks], axis=0)
    blink -= blink[:, : second // 10].mean(axis=1, keepdims=True)
    blink *= signal.windows.tukey(blink.shape[1], 0.2)
    data = raw.get_data()
    starts_s = REST_S + np.random.default_rng(0).uniform(1, 3.8, 100).cumsum()
    for at in (second * starts_s[starts_s < raw.times[-1] - 2]).astype(int):
        data[:, at : at + blink.shape[1]] += blink
    return mne.io.RawArray(data, raw.info, verbose="error")


def with_hum(raw: mne.io.BaseRaw, hum_uv: float) -> mne.io.BaseRaw:
    """A copy with hum at 50.03 Hz, whose size differs between channels and wanders."""
    random = np.random.default_rng(0)
    sizes = hum_uv * 1e-6 * random.uniform(0.6, 1.4, (len(raw.ch_names), 1))
    sizes = sizes * (1 + 0.1 * np.sin(2 * np.pi * 0.05 * raw.times))
    phases = 2 * np.pi * 50.03 * raw.times + random.normal(0, 0.3, (len(raw.ch_names), 1))
    data = raw.get_data() + sizes * np.sin(phases)
    return mne.io.RawArray(data, raw.info, verbose="error")


def replay(
    raw: mne.io.BaseRaw, target_deg: float, keep: list[str] | None, settings: dict
) -> dict | None:
    """One run's figures, or None if the person is refused. The loop sees the channels to `keep`."""
    settings = {"calibration.duration_s": REST_S, "blocks.target_phase_deg": target_deg} | settings
    seen = [name for name in raw.ch_names if not keep or any(each in name for each in keep)]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        source = folder / "person_raw.fif"
        raw.copy().pick(seen).save(source, verbose="error")
        try:
            run = onphase.run(
                "accuracy", replay=source, out=folder / "run", settings=settings, report=False
            )
        except NoRhythmError:
            return None
    end_s = raw.times[-1] - 0.5
    events = [event for event in run.events if event.delivered and event.onset < end_s]
    onsets = np.array([event.onset for event in events])
    peaks, blinks = deflections(raw)
    to_blink_s = blinks - onsets[:, None]
    errors = errors_deg(raw, run.summary["calibration"]["weights"], onsets, target_deg)
    return {
        "error": np.abs(errors).mean(),
        "expected": np.mean([event.expected_error_deg for event in events]),
        "rate": 60 * len(events) / (end_s - REST_S),
        "n": len(events),
        "rising": ((to_blink_s > 0) & (to_blink_s <= RISE_S)).any(axis=1).sum(),
        "near": 100 * near(onsets, peaks).mean(),
        "chance": 100 * near(np.arange(REST_S, end_s, 0.01), peaks).mean(),
    }


def show(name: str, rows: list[dict]) -> None:
    """Print the mean of some runs."""
    mean = {key: np.mean([row[key] for row in rows]) for key in rows[0]}
    print(
        f"{name:22}  error {mean['error']:4.1f}°  expected {mean['expected']:4.1f}°  "
        f"{mean['rate']:4.1f} a minute (at least {min(row['rate'] for row in rows):4.1f})  "
        f"near a deflection {mean['near']:4.1f} % (chance {mean['chance']:4.1f} %)  "
        f"on a blink's rise {sum(row['rising'] for row in rows)} of {sum(r['n'] for r in rows)}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", default=os.environ.get("ONPHASE_TEST_DATA"))
    parser.add_argument("--half", choices=["tuning", "held-out", "both"], default="held-out")
    parser.add_argument("--eyes", nargs="+", choices=["open", "closed"], default=["open", "closed"])
    parser.add_argument("--phases", type=float, nargs="+", default=[0, 90, 180, 270], metavar="DEG")
    parser.add_argument("--hum", type=float, default=0, metavar="UV", help="add this much hum")
    parser.add_argument("--fit-weights", action="store_true", help="use the spatial filter")
    parser.add_argument("--blinks", action="store_true", help="add 25 a minute after calibration")
    parser.add_argument("--keep", nargs="+", metavar="CHANNEL", help="show the loop only these")
    parser.add_argument("--target", metavar="CHANNELS", help="such as F7,F3")
    parser.add_argument("--everybody", action="store_true", help="waive the check for a rhythm")
    arguments = parser.parse_args()
    settings = {
        "targeting.fit_weights": arguments.fit_weights,
        "calibration.require_rhythm": not arguments.everybody,
    }
    if arguments.target:
        settings["targeting.channels"] = arguments.target
    folder = Path(arguments.data or ".", "eeg", "mumtaz")
    halves = {"tuning": slice(0, None, 2), "held-out": slice(1, None, 2), "both": slice(None)}
    for eyes in arguments.eyes:
        files = sorted(folder.glob(f"{eyes}-*.edf"))
        if not files:
            parser.error("give the data folder, or set ONPHASE_TEST_DATA")
        accepted = []
        for file in files[halves[arguments.half]]:
            raw = read(file)
            if arguments.blinks:
                raw = with_blinks(raw, read(folder / "open-05.edf"))
            if arguments.hum:
                raw = with_hum(raw, arguments.hum)
            rows = [replay(raw, phase, arguments.keep, settings) for phase in arguments.phases]
            if None in rows:
                print(f"{file.stem:22}  refused: no rhythm")
                continue
            accepted.append(rows)
            show(file.stem, rows)
        for phase, rows in zip(arguments.phases, zip(*accepted, strict=True), strict=False):
            show(f"{eyes}, {len(rows)} people, {phase:g}°", list(rows))


if __name__ == "__main__":
    main()
