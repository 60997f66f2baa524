"""The one judge of electrodes, so that the signal check and the calibration cannot disagree.

A channel is held against the median channel, which needs no knowledge of the amplifier. The limits
in microvolts are for a cap that is bad all over. Hum is judged apart, and taken out first.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from onphase._core.arrays import Floats
from onphase.phase._artifacts.norms import Norms
from onphase.phase._signal.hum import find_hum
from onphase.phase._signal.reference import ALPHA_BAND_HZ

ChannelState = Literal["good", "clipped", "flat", "loose", "noisy", "hum"]
"""Hum alone is filtered out, so a channel that has no other fault can be used."""

HUM_UV = 20.0

# Multiples of the median channel.
_FLAT_SWING = 0.02
_NOISY_SWING = 10.0
_NOISY_STEP = 8.0
_LOOSE_HUM = 10.0

_FLAT_SWING_UV = 0.5
_NOISY_SWING_UV = 500.0
_NOISY_STEP_UV = 150.0
_RAIL_UV = 1000.0
_CLIPPED_SHARE = 0.1


def is_flat(swing: Floats, among: Sequence[int]) -> NDArray[np.bool_]:
    """Which signals hardly swing, against the median of those at `among`."""
    return np.asarray(swing <= _FLAT_SWING * np.median(swing[list(among)]))


def swings_wildly(swing: Floats, among: Sequence[int]) -> NDArray[np.bool_]:
    """Which signals swing far more than that median."""
    return np.asarray(swing > _NOISY_SWING * np.median(swing[list(among)]))


def is_loose(hum_uv: Floats) -> NDArray[np.bool_]:
    """Which electrodes hum far more than the others, as one with a poor contact does."""
    return np.asarray(hum_uv > _LOOSE_HUM * max(float(np.median(hum_uv)), HUM_UV))


def states_of(norms: Norms, eeg: Sequence[int], hum_uv: Floats) -> list[ChannelState]:
    """The states of the signals at `eeg`, given their usual sizes without hum, and their hum."""
    swing, step = norms.swing[list(eeg)], norms.step[list(eeg)]
    everyone = range(len(eeg))
    is_rough = step > min(_NOISY_STEP * float(np.median(step)), _NOISY_STEP_UV)
    faults = {
        "flat": is_flat(swing, everyone) | (swing < _FLAT_SWING_UV),
        "loose": is_loose(hum_uv),
        "noisy": is_rough | swings_wildly(swing, everyone) | (swing > _NOISY_SWING_UV),
        "hum": hum_uv >= HUM_UV,
    }
    return list(np.select(list(faults.values()), list(faults), "good").tolist())


def judge_channels(eeg: Floats, sfreq: float) -> list[ChannelState]:
    """The state of each channel of a second or more of raw EEG, `(samples, channels)`."""
    missing = np.isnan(eeg).any(axis=0)
    eeg = np.nan_to_num(eeg)
    high, low = eeg.max(axis=0), eeg.min(axis=0)
    at_an_end = ((eeg == high) | (eeg == low)).mean(axis=0)
    clipped = missing | (at_an_end > _CLIPPED_SHARE) & (np.maximum(high, -low) > _RAIL_UV)
    hum = find_hum(eeg, sfreq, ALPHA_BAND_HZ[1])
    without_hum = hum.removed_from(eeg)[len(hum.taps) :] if hum else eeg
    norms = Norms.measure(without_hum, sfreq, sum(ALPHA_BAND_HZ) / 2)
    hum_uv = hum.amplitude_uv if hum else np.zeros(eeg.shape[1])
    states = states_of(norms, range(eeg.shape[1]), hum_uv)
    return ["clipped" if each else state for each, state in zip(clipped, states, strict=True)]
