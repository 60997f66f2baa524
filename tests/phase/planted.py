"""EEG with a planted rhythm, and the few lines that drive a tracker through it."""

import math

import numpy as np
from scipy import signal

from onphase.phase import Aim, Calibrator, Estimate, Targeting

CHANNELS = ("Fp1", "F7", "F3", "O1", "O2", "Cz")
ESTIMATORS = ("learned", "sine-fit", "ar", "etp", "echt", "state-space")


def noise(seconds, sfreq, columns, exponent=1.0, seed=0):
    """Power-law noise with 0.5 µV²/Hz at 10 Hz."""
    count = round(seconds * sfreq)
    frequencies = np.maximum(np.fft.rfftfreq(count, 1 / sfreq), 0.3)
    white = np.random.default_rng(seed).normal(0, math.sqrt(0.25 * sfreq), (count, columns))
    shape = (frequencies[:, None] / 10) ** (-exponent / 2)
    return np.fft.irfft(np.fft.rfft(white, axis=0) * shape, count, axis=0)


def person(seconds, sfreq=250, hz=10.4, uv=8.0, seed=0, gains=(1, 1, 1, 2, 2, 1)):
    """Samples, and the true phase of the waxing and waning rhythm in them."""
    count = round(seconds * sfreq)
    drive = np.random.default_rng([seed, 1]).normal(size=(count, 2)) @ [1, 1j]
    slow = signal.sosfilt(signal.butter(2, 0.6, fs=sfreq, output="sos"), drive)
    rhythm = slow * np.exp(2j * np.pi * hz * np.arange(count) / sfreq)
    rhythm *= uv / np.sqrt(np.mean(np.abs(rhythm) ** 2))
    eeg = noise(seconds, sfreq, len(gains), seed=seed) + np.outer(rhythm.real, gains)
    return eeg.astype(np.float32), np.unwrap(np.angle(rhythm))


def calibrate(eeg, sfreq=250, channels=CHANNELS, require_rhythm=True, range_uv=None, **settings):
    calibrator = Calibrator(Targeting(**settings), channels, sfreq, range_uv=range_uv)
    calibrator.push(eeg)
    return calibrator.finish(horizon_s=0.006, require_rhythm=require_rhythm)


def triggers(tracker, eeg, sfreq=250, target_rad=math.pi, block=1, reach_s=None, upkeep=False):
    """The time from the first sample and the `Aim` of single triggers at least 1 s apart."""
    found, at = [], 0
    while at + block <= len(eeg):
        tracker.push(eeg[at : at + block])
        at += block
        aim = tracker.aim(target_rad, 0.005, reach_s or 0.005 + 1.25 * block / sfreq)
        if isinstance(aim, Aim):
            tracker.count_trigger()
            found.append(((at - 1) / sfreq + aim.delay_s, aim))
            tracker.push(eeg[at : at + round(sfreq)])
            at += round(sfreq)
            if upkeep and (work := tracker.upkeep()):
                tracker.adopt(work())
    return found


def errors_deg(found, phase, sfreq=250, target_rad=math.pi):
    reached = np.interp([time * sfreq for time, _ in found], np.arange(len(phase)), phase)
    return np.degrees(np.angle(np.exp(1j * (reached - target_rad))))


def estimates(tracker, eeg, every, horizon_s=0.0):
    """What the tracker says after each so many samples, by the index of the newest."""
    answers = {}
    for stop in range(every, len(eeg) + 1, every):
        tracker.push(eeg[stop - every : stop])
        answers[stop - 1] = tracker.estimate(horizon_s)
    return answers


def misses_deg(answers, phase):
    """Truth minus estimate, for the answers that are estimates."""
    misses = [phase[at] - a.phase_rad for at, a in answers.items() if isinstance(a, Estimate)]
    return np.degrees(np.angle(np.exp(1j * np.array(misses))))
