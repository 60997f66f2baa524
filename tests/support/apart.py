"""A scorer that shares no code with the product: the manual's definition, by SciPy."""

import numpy as np
from scipy import signal


def phases_deg(target, sfreq, onsets_s, band_hz=(6, 13)):
    taps = signal.firwin(round(sfreq) | 1, band_hz, pass_zero=False, fs=sfreq)
    analytic = signal.hilbert(np.convolve(target - target.mean(), taps, "same"))
    unwrapped = np.unwrap(np.angle(analytic))
    return np.degrees(np.interp(onsets_s, np.arange(len(target)) / sfreq, unwrapped)) % 360


def errors_deg(target, sfreq, onsets_s, aim_deg, band_hz=(6, 13)):
    return (phases_deg(target, sfreq, onsets_s, band_hz) - aim_deg + 180) % 360 - 180


def troughs_s(target, sfreq, from_s, apart_s, band_hz=(6, 13)):
    """The moments at which a causal filter of the past shows a large trough."""
    sections = signal.butter(1, band_hz, "band", fs=sfreq, output="sos")
    causal = signal.sosfilt(sections, target - target[0])
    troughs = signal.argrelmin(causal)[0]
    chosen = [from_s - apart_s]
    for at in troughs[causal[troughs] < -np.std(causal)] + 1:
        if chosen[-1] + apart_s <= at / sfreq < len(target) / sfreq - 4:
            chosen.append(at / sfreq)
    return np.array(chosen[1:])


def destroy(eeg, sfreq, onsets_s, seconds=0.6, seed=0):
    """A copy, shaped (samples, channels), in which nothing is left of the EEG after each onset."""
    random = np.random.default_rng(seed)
    ruined = np.array(eeg)
    size = round(seconds * sfreq)
    decay = np.exp(-np.arange(size) / size * 3)[:, None]
    for first in np.ceil(np.asarray(onsets_s) * sfreq - 1e-6).astype(int):
        part = ruined[first : first + size]
        junk = random.normal(0, 500, (size, eeg.shape[1])) + random.choice(
            [-6e3, 6e3], eeg.shape[1]
        )
        part[:] = (junk * decay)[: len(part)]
    return ruined
