"""Cleaning one person's rests: FASTER for channels and epochs, then one ICA over them all."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import signal

from onphase._core.arrays import Floats
from onphase._core.errors import InputError
from onphase.analysis._components import artifact_reasons, decompose, interpolation
from onphase.analysis._confounds import EYE_REASON, holding
from onphase.analysis._decisions import Decisions, numbered
from onphase.analysis._preprocess import SPOILT_REASON, Eeg
from onphase.analysis._rejection import (
    ChannelRule,
    bad_channels,
    faster_outliers,
    rejection_reasons,
)
from onphase.devices import Samples

SFREQ = 250.0
LEAST_EPOCHS = 30
_HIGH_PASS_HZ = 0.5
_TO_SPARE = 1.2  # FASTER goes on to reject some more
_SPECTRUM_TO_HZ = 28.0  # short of either low-pass's edge


def clean_rests(
    person: str,
    rests: Mapping[str, Eeg],
    known: Mapping[str, Mapping[int, str]],
    eyes_s: Mapping[str, Floats],
    channels: Sequence[str],
    decisions: Decisions,
    *,
    paper: bool,
    seed: int,
) -> dict[str, Samples]:
    """Each named rest as 1 s epochs against the average, with all of `channels` restored."""
    epochs = {name: _epochs(eeg) for name, eeg in rests.items()}
    is_spoilt = {name: eeg.spoilt_epochs(1.0) for name, eeg in rests.items()}
    good = {}
    for name, data in epochs.items():
        if np.sum(~is_spoilt[name]) < LEAST_EPOCHS:
            raise InputError(
                f"{name} has {np.sum(~is_spoilt[name])} whole seconds that are not marked as bad "
                f"or lost, of {LEAST_EPOCHS} needed."
            )
        faults = bad_channels(data[~is_spoilt[name]], ChannelRule("faster")) | dict(known[name])
        reasons = {channel: faults.get(at, "") for at, channel in enumerate(channels)}
        good[name] = decisions.about(name)("channel", reasons)
    if not paper:
        # A spline is smoother than the channel it replaces, which would pass for a change.
        good = dict.fromkeys(good, np.asarray(np.all(list(good.values()), axis=0)))
    for name, data in epochs.items():
        present = [channel for channel, kept in zip(channels, good[name], strict=True) if kept]
        if len(present) < 4:
            raise InputError(f"{name} has only {len(present)} usable channels, and needs 4.")
        restore = interpolation(present, channels)
        data = (restore - restore.mean(axis=0)).astype(np.float32) @ data[:, good[name]]
        sound = np.flatnonzero(~is_spoilt[name])
        whys = [SPOILT_REASON if each else "" for each in is_spoilt[name]]
        if not paper:
            # ICA leaves some of each blink and burst, and more in the rest that has more of them.
            has_eyes = holding(eyes_s[name], rests[name].starts(1.0) / SFREQ, 1.0)
            is_tense = rejection_reasons(data, SFREQ, np.inf) == "muscle"
            is_clear = ~(has_eyes | is_tense)[sound]
            if is_clear.sum() >= _TO_SPARE * LEAST_EPOCHS:
                for at in sound[~is_clear]:
                    whys[at] = EYE_REASON if has_eyes[at] else "muscle"
                sound = sound[is_clear]
        for at, why in faster_outliers(data[sound], "epochs").items():
            whys[sound[at]] = why
        epochs[name] = data[decisions.about(name)("epoch", numbered(whys))]
        if len(epochs[name]) < LEAST_EPOCHS:
            raise InputError(
                f"{name} has {len(epochs[name])} s of clean EEG, of {LEAST_EPOCHS} needed."
            )
    together = np.concatenate(list(epochs.values()))
    ica = decompose(together, "extended", seed=seed)
    whys = artifact_reasons(ica.mixing, ica.sources(together), SFREQ, channels, _SPECTRUM_TO_HZ)
    kept = decisions.about(person)("ICA", numbered(whys))
    return {name: ica.remove(data, ~kept) for name, data in epochs.items()}


def _epochs(eeg: Eeg) -> Samples:
    sos = signal.butter(2, _HIGH_PASS_HZ, "highpass", fs=eeg.sfreq, output="sos")
    samples = signal.sosfiltfilt(sos, eeg.samples, axis=0, padtype="even", padlen=round(eeg.sfreq))
    return replace(eeg, samples=samples.astype(np.float32)).epochs(1.0)
