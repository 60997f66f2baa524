"""From resting EEG as it came to what an estimator may train on.

The recording is inspected five times a second, as the guard would inspect it, and three masks
follow. What is `usable` has a sound past and a sound near future, so that its reference phase can
be trained on. What is `clean` is itself no artifact, for spectra. What is `scorable` has any
reference at all: errors are measured there, whatever came next, as a tracker cannot look ahead.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from onphase._core.arrays import Floats
from onphase._core.channels import kind_by_name
from onphase._core.errors import InputError
from onphase.phase._artifacts.channels import is_flat, swings_wildly
from onphase.phase._artifacts.norms import PAST_S, RECENT_S, Norms
from onphase.phase._estimator import Indices, TrainingData
from onphase.phase._signal.reference import bridged, reference_analytic

Eeg = NDArray[np.float32]

MAX_WINDOW_S = 2.0
MIN_CLEAN_S = 5.0
_HOP_S = 0.2
_GROSS = 3.0
_UNSCORABLE = 20.0
_MAX_UNSOUND_SHARE = 0.1
_MAJOR_WEIGHT = 0.4


class Montage:
    """The amplifier's channels, and the target signal's weights on them.

    A table of *signals* has the channels as its columns, and then the target.
    """

    def __init__(
        self,
        channels: tuple[str, ...],
        weights: Mapping[str, float],
        *,
        fitted: bool = False,
        not_eeg: tuple[str, ...] = (),
    ) -> None:
        self.channels = channels
        self.weights = dict(weights)
        self.sources: Indices = np.array([channels.index(name) for name in weights])
        self.not_eeg = not_eeg
        """The channels that are declared to be something else, whatever their names suggest."""
        eeg = [name for name in channels if kind_by_name(name) == "eeg" and name not in not_eeg]
        self.eeg = [at for at, name in enumerate(channels) if name in eeg]
        self._values = np.array(list(weights.values()))
        # A fitted filter draws on every channel. A fault in a minor one must show in the target.
        major = np.abs(self._values) >= fitted * _MAJOR_WEIGHT * np.abs(self._values).max()
        self.watched: Indices = np.append(self.sources[major], len(channels))

    def target(self, eeg: NDArray[np.floating]) -> Floats:
        """The target signal. A fault in a channel that is no part of it does not reach it."""
        return np.asarray(eeg.take(self.sources, axis=1).dot(self._values))


@dataclass(frozen=True)
class Screening:
    """Which channels and which moments of a recording are sound."""

    channels: Indices
    usable: NDArray[np.bool_]
    channels_usable: NDArray[np.bool_]
    clean: NDArray[np.bool_]
    """The samples of the target that are themselves no part of an artifact."""
    scorable: NDArray[np.bool_]
    """The samples that have a full window before them, and no gap or huge step just after."""
    sound_ends: NDArray[np.int8]
    """For each sample, how many of the two inspections around it found the target sound."""
    channels_sound_ends: NDArray[np.int8]
    """The same for the target together with all of `channels`."""


def measure_norms(eeg: Eeg, montage: Montage, sfreq: float, peak_hz: float) -> Norms:
    """Each signal's resting values. Refuses a target that has a dead channel in it."""
    norms = Norms.measure(np.column_stack([eeg, montage.target(eeg).astype("f4")]), sfreq, peak_hz)
    dead = _dead(norms, montage)
    for at, (name, weight) in zip(montage.sources, montage.weights.items(), strict=True):
        # Some files list the electrode that they were recorded against, as zeros.
        is_recording_reference = weight < 0 and not np.nan_to_num(eeg[:, at]).any()
        if dead[at] and not (is_recording_reference and np.isfinite(eeg[:, at]).any()):
            raise InputError(
                f"The channel '{name}' is flat, clipped or missing for most of the calibration.",
                "Fix the electrode, or leave it out of the target signal.",
            )
    if dead[-1]:
        raise InputError("The target signal is flat.", "Are its electrodes bridged?")
    return norms


def _electrodes(montage: Montage) -> list[int]:
    return montage.eeg or montage.sources.tolist()


def _dead(norms: Norms, montage: Montage) -> NDArray[np.bool_]:
    usual = np.median(norms.swing[_electrodes(montage)])
    dead = is_flat(norms.swing, _electrodes(montage))
    dead[-1] = norms.swing[-1] <= 1e-4 * usual * np.abs(list(montage.weights.values())).max()
    return np.asarray(dead)


def screen(eeg: Eeg, montage: Montage, norms: Norms, exclude: Collection[int] = ()) -> Screening:
    """Inspect the recording five times a second, as a tracker would have."""
    sfreq = norms.sfreq
    target = montage.target(eeg)
    hop = round(_HOP_S * sfreq)
    past = round(PAST_S * sfreq)
    # Row k judges the window that ends with the k-th hop. What is cut short counts as unsound.
    worst = np.full((len(eeg) // hop + 5, eeg.shape[1] + 1), np.inf)
    for row in range(past // hop, len(eeg) // hop):
        window = slice((row + 1) * hop - past, (row + 1) * hop)
        worst[row] = norms.inspect(np.column_stack([eeg[window], target[window]])).worst
    watched = worst[:, montage.watched].max(axis=1)
    sound = watched <= 1
    bearable = watched <= _GROSS
    # The reference looks ahead, but mostly at the next 0.3 s.
    usable = sound & np.roll(sound, -1) & np.roll(bearable, -2) & np.roll(bearable, -3)
    usable &= np.roll(bearable, 1)
    usable[: round(MAX_WINDOW_S / _HOP_S) + 1] = False
    if usable.sum() * _HOP_S < MIN_CLEAN_S:
        raise InputError(
            f"Only {usable.sum() * _HOP_S:.1f} s of the calibration's {len(eeg) / sfreq:.1f} s are "
            f"usable, and {MIN_CLEAN_S:g} s are needed.",
            "Calibrate for longer, with fewer blinks and movements, and check the electrodes.",
        )
    unsound = (worst > 1) | (np.roll(worst, 1, axis=0) > _GROSS)
    fit = ~_dead(norms, montage) & (unsound[usable].mean(axis=0) <= _MAX_UNSOUND_SHARE)
    fit &= ~swings_wildly(norms.swing, _electrodes(montage))
    channels = [at for at in montage.eeg if fit[at] and at not in exclude]
    # Many channels that each fail now and then would leave nothing to train on.
    channels.sort(key=lambda at: unsound[usable, at].sum())
    while channels and unsound[usable][:, channels].any(axis=1).mean() > 0.3:
        channels.pop()
    all_sound = usable & ~unsound[:, channels].any(axis=1)
    # A sound inspection covers the half second before it.
    clean = np.any([np.roll(sound, -k) for k in range(int(RECENT_S / _HOP_S))], axis=0)
    scorable = np.all([np.roll(watched <= _UNSCORABLE, -k) for k in range(4)], axis=0)
    scorable[: round(MAX_WINDOW_S / _HOP_S) + 1] = False

    def each_sample(values: NDArray[Any]) -> NDArray[Any]:
        return np.repeat(values, hop)[: len(eeg)]

    def sound_ends(is_sound: NDArray[np.bool_]) -> NDArray[np.int8]:
        return each_sample(is_sound.astype(np.int8) + np.roll(is_sound, 1))

    return Screening(
        channels=np.array(sorted(channels), dtype=np.intp),
        usable=each_sample(usable),
        channels_usable=each_sample(all_sound),
        clean=each_sample(clean),
        scorable=each_sample(scorable),
        sound_ends=sound_ends(sound),
        channels_sound_ends=sound_ends(sound & (worst[:, channels] <= 1).all(axis=1)),
    )


def training_data(
    eeg: Eeg,
    montage: Montage,
    norms: Norms,
    screening: Screening,
    band_hz: tuple[float, float],
    peak_hz: float,
) -> TrainingData:
    """The screened recording with its reference."""
    target = bridged(montage.target(eeg), float(norms.step[-1]))
    drift = ndimage.uniform_filter1d(target, round(2 * norms.sfreq), mode="nearest")
    drift = ndimage.uniform_filter1d(drift, round(2 * norms.sfreq), mode="nearest")
    channels = eeg.take(screening.channels, axis=1)
    channels[np.isnan(channels)] = 0
    return TrainingData(
        target=target,
        channels=channels,
        reference=reference_analytic(target - drift, norms.sfreq, band_hz),
        usable=screening.usable,
        channels_usable=screening.channels_usable,
        sfreq=norms.sfreq,
        band_hz=band_hz,
        peak_hz=peak_hz,
    )
