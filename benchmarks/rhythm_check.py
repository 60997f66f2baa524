"""How often filtered noise passes for a rhythm, and who is accepted in real EEG."""

import argparse
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy import signal

import onphase
from onphase.phase import Calibrator, Targeting, find_rhythm

SFREQ = 250
BANDS = ("theta", "alpha", "mu", "beta")
TARGETS = {"theta": {"channels": "Fz"}, "alpha": {}, "mu": {"weights": "c3-hjorth"}}
Filter = Callable[[np.ndarray], np.ndarray]


def butterworth(order: int, edges_hz: object, kind: str = "low", passes: int = 1) -> Filter:
    sections = np.tile(signal.butter(order, edges_hz, kind, fs=SFREQ, output="sos"), (passes, 1))
    return lambda noise: signal.sosfilt(sections, noise)


def fir(edges_hz: list[float]) -> Filter:
    taps = signal.firwin(3 * SFREQ + 1, edges_hz, pass_zero=False, fs=SFREQ)
    return lambda noise: signal.oaconvolve(noise, taps[None], "same")


def filters() -> Iterator[tuple[str, Filter]]:
    yield "none", lambda noise: noise
    for edge_hz in (30, 35, 40, 45, 70, 100):
        for order in (1, 2, 4, 8):
            yield f"low-pass {edge_hz} Hz, order {order}", butterworth(order, edge_hz)
    for edge_hz in (0.5, 1, 2):
        for order in (1, 2, 4):
            yield f"high-pass {edge_hz} Hz, order {order}", butterworth(order, edge_hz, "high")
    for low_hz, high_hz in ((0.5, 30), (1, 30), (1, 40), (0.5, 45), (0.5, 70), (2, 35)):
        name = f"{low_hz} to {high_hz} Hz"
        yield f"{name}, order 2", butterworth(2, [low_hz, high_hz], "band")
        yield f"{name}, order 4 twice", butterworth(4, [low_hz, high_hz], "band", passes=2)
        yield f"{name}, FIR", fir([low_hz, high_hz])
    for mains_hz in (50, 60):
        yield f"notch at {mains_hz} Hz", butterworth(2, [mains_hz - 3, mains_hz + 3], "stop")


def noises(tries: int, seconds: float, seed: int = 0) -> np.ndarray:
    """Power laws with exponents from 0.5 to 2, and no rhythm."""
    random = np.random.default_rng(seed)
    size = round(seconds * SFREQ)
    hertz = np.maximum(np.fft.rfftfreq(size, 1 / SFREQ), 0.5)
    gains = hertz ** -(np.linspace(0.5, 2, tries)[:, None] / 2)
    return np.fft.irfft(np.fft.rfft(random.standard_normal((tries, size))) * gains, size)


def false_shares(tries: int, seconds: float) -> dict[str, dict[str, float]]:
    """For each band and filter, the share of the noises that pass."""
    shares: dict[str, dict[str, float]] = {band: {} for band in BANDS}
    for seed, (name, apply) in enumerate(filters()):
        seen = apply(noises(tries, seconds, seed))
        for band in BANDS:
            band_hz = Targeting(band_hz=band).band_hz
            shares[band][name] = np.mean([find_rhythm(x, SFREQ, band_hz).present for x in seen])
    return shares


def is_accepted(file: Path, band: str) -> bool:
    """Whether the first minute passes the calibration's check of the rhythm."""
    recording = onphase.open_recording(file)
    columns = recording.eeg_indices
    targeting = Targeting(band_hz=band, **TARGETS.get(band, TARGETS["mu"]))
    calibrator = Calibrator(targeting, [recording.channels[at] for at in columns], recording.sfreq)
    calibrator.push(recording.read(0, round(60 * recording.sfreq))[:, columns])
    rest = calibrator._survey()
    return rest.rhythm.present and not rest.is_tone


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", default=os.environ.get("ONPHASE_TEST_DATA"))
    parser.add_argument("--tries", type=int, default=200)
    parser.add_argument("--seconds", type=float, default=60)
    arguments = parser.parse_args()
    for band, shares in false_shares(arguments.tries, arguments.seconds).items():
        worst = max(shares, key=shares.get)
        mean = np.mean(list(shares.values()))
        print(f"{band:6} noise passes {mean:.1%}; at worst {shares[worst]:.1%}, behind {worst}")
    for group in ("eegmat", "mumtaz") if arguments.data else ():
        files = sorted(Path(arguments.data).glob(f"eeg/{group}/*.edf"))
        for band in BANDS:
            refused = [file.stem for file in files if not is_accepted(file, band)]
            print(f"{group} {band:6} {len(files) - len(refused)} of {len(files)}; not", *refused)


if __name__ == "__main__":
    main()
