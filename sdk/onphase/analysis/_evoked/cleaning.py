"""From a recording with single pulses to clean epochs at 1 kHz.

`cut_epochs` bridges the pulse before it resamples, since a step would ring. `clean` then rejects
channels and epochs, removes the decay and the twitch, filters, removes ICA's artifacts, and
interpolates the bad channels. Every rejection goes through `decide`, where a user's table can
overrule it. docs/analysis-evoked.md has the thresholds, and where they differ from the paper's.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator
from scipy import signal

from onphase._core.arrays import Floats
from onphase._core.channels import require_channel
from onphase._core.errors import InputError
from onphase._core.settings import Settings
from onphase.analysis._cohort import Pair
from onphase.analysis._components import artifact_reasons, decompose, interpolation, lone_reason
from onphase.analysis._decisions import Decide, numbered
from onphase.analysis._evoked.fit import fit_decay
from onphase.analysis._hum import hum_fit
from onphase.analysis._montage import positions
from onphase.analysis._preprocess import bridging, fill_missing, read_padded, resampling_factors
from onphase.analysis._rejection import ChannelRule, bad_channels
from onphase.devices import Samples
from onphase.recording import Recording

SFREQ = 1000.0
LEAST_TRIALS = 8
_BASELINE_S = (-0.5, -0.15)
_BAND_HZ = (0.5, 100.0)
_JUDGED_UNTIL_S = 0.3
_ANCHOR_S = 0.005
_SITE_REACH_DEG = 32.0
_LEAST_NOISE_UV = 0.2
_SETTLED_S = 0.03
_SPIKE_UV = 2.0
_SPIKE_RATIO = 5.0
_LONGEST_SPIKE_S = 0.015
_TWITCH_S = 0.02
_LEAD_IN_S = 0.01
_EARLY_S = 0.02
_FIT_FROM_S = 0.008
_FIT_LEAD_IN_S = 0.003
_EARLY_SD = 1.5
_EARLY_RATIO = 1.5
_HUM_UNSEEN_S = 0.06


class Cleaning(Settings):
    """How epochs around single pulses are cut and cleaned."""

    paper: bool = False
    artifact: Literal["auto", "fit", "ica"] = "auto"
    pulses: str = "auto"
    split: Literal["condition", "target", "none"] = "condition"
    sham_marker: str | None = None
    compare: Pair = ("active", "sham")
    site: str = "F3"
    epoch_s: float = Field(default=2.0, ge=0.5, le=4)
    cut_s: tuple[float, float] = (-0.005, 0.030)
    mains_hz: Literal[50, 60] | None = None
    reject_uv: float = Field(default=1000.0, gt=0)
    overrides: Path | None = None
    surrogates: int = Field(default=1000, ge=19, le=5000)
    seed: int = Field(default=0, ge=0)

    @model_validator(mode="after")
    def _cut_spans_the_pulse(self) -> Self:
        if not -0.05 <= self.cut_s[0] < 0 < self.cut_s[1] <= 0.1:
            raise ValueError("cut_s must span the pulse, within -0.05 to 0.1 s")
        return self

    @property
    def fits(self) -> bool:
        """Whether the decay and the twitch are fitted, and not left to an ICA as in the paper."""
        return self.artifact == "fit" or (self.artifact == "auto" and not self.paper)

    @property
    def first_cut_s(self) -> tuple[float, float]:
        """What is cut before the artifact is removed, a step that needs to see the artifact."""
        start, end = self.cut_s
        if self.fits:
            return (start, min(end, max(end - _FIT_LEAD_IN_S, _FIT_FROM_S)))
        return (start, end if self.paper else min(end, max(end - _LEAD_IN_S, _TWITCH_S)))

    @property
    def times_s(self) -> Floats:
        """The time of each sample of an epoch."""
        half = round(self.epoch_s * SFREQ)
        return np.arange(-half, half) / SFREQ


class CouplingSettings(Cleaning):
    """The cleaning's settings, and whether a coupling must exceed that before the pulse."""

    baseline: bool | None = None

    @property
    def has_baseline(self) -> bool:
        """By default it must, except in the paper's procedure."""
        return not self.paper if self.baseline is None else self.baseline


@dataclass(frozen=True)
class Trials:
    """Clean epochs in microvolts, (trials, channels, samples), against the average."""

    data: Samples
    conditions: NDArray[np.str_]
    channels: tuple[str, ...]


def between(times_s: Floats, start_s: float, stop_s: float) -> NDArray[np.bool_]:
    """Which times lie in this window, ends included."""
    return (times_s >= start_s - 1e-9) & (times_s <= stop_s + 1e-9)


def find_spikes(
    recording: Recording, picks: Sequence[int], onsets_s: Floats, options: Cleaning
) -> list[tuple[float, float]]:
    """The spans in which the average is too sharp to be EEG, as when the stimulator recharges.

    ICA spreads so brief a spike over many components, and the low-pass then makes a peak of it.
    """
    half = round(0.5 * recording.sfreq)
    average = np.zeros((2 * half, len(picks)))
    for at in np.round(onsets_s * recording.sfreq).astype(int):
        samples = read_padded(recording, at - half, at + half, picks).copy()
        fill_missing(samples)
        average += samples / len(onsets_s)
    times = np.arange(1 - half, half - 1) / recording.sfreq
    bends = np.diff(average, 2, axis=0)
    # Each channel is scaled by its own noise, or one bad channel would make spikes by chance.
    scaled = bends / np.maximum(bends[between(times, *_BASELINE_S)].std(axis=0), _LEAST_NOISE_UV)
    marked = (bends.std(axis=1) > _SPIKE_UV) & (scaled.std(axis=1) > _SPIKE_RATIO)
    sharp = times[marked & (times > options.cut_s[1] + _ANCHOR_S)]
    runs = np.split(sharp, np.flatnonzero(np.diff(sharp) > 2 * _ANCHOR_S) + 1) if len(sharp) else []
    return [(run[0] - 0.001, run[-1] + 0.003) for run in runs if np.ptp(run) < _LONGEST_SPIKE_S]


def cut_epochs(
    recording: Recording,
    picks: Sequence[int],
    onsets_s: Floats,
    options: Cleaning,
    spikes_s: Sequence[tuple[float, float]] = (),
    mains_hz: Sequence[float] = (),
) -> Samples:
    """Baseline-corrected epochs at 1 kHz. Hum, and then the pulse, go before any filter."""
    up, down = resampling_factors(recording.sfreq, SFREQ)
    before = down * math.ceil((options.epoch_s + 0.05) * recording.sfreq / down)
    times = np.arange(-before, before) / recording.sfreq
    first = before * up // down - len(options.times_s) // 2
    epochs = np.empty((len(onsets_s), len(picks), len(options.times_s)), np.float32)
    reach = min(before, math.floor(options.epoch_s * recording.sfreq))
    own = slice(before - reach, before + reach)
    unseen_s = (options.cut_s[0], max(options.cut_s[1], _HUM_UNSEEN_S))
    hum = hum_fit(times[own], mains_hz, unseen_s) if mains_hz else None
    for epoch, onset in zip(epochs, onsets_s, strict=True):
        at = round(onset * recording.sfreq)
        samples = read_padded(recording, at - reach, at + reach, picks).copy()
        fill_missing(samples)
        raw = np.ascontiguousarray(samples.T)
        raw -= raw[:, between(times[own], *_BASELINE_S)].mean(axis=1, keepdims=True)
        if hum:
            raw -= raw @ hum[0] @ hum[1]
        # The filter's margin may lie beyond a pause, so the epoch's own ends stand in for it.
        raw = np.pad(raw, ((0, 0), (before - reach, before - reach)), "edge")
        if options.paper and not options.fits:
            raw[:, between(times, *options.cut_s)] = 0
        else:
            # A step down to zero would ring in the resampling filter.
            _bridge(raw, times, options.first_cut_s)
        for spike_s in spikes_s:
            _bridge(raw, times, spike_s)
        epoch[:] = signal.resample_poly(raw, up, down, axis=1)[:, first:][:, : epoch.shape[1]]
    return epochs


def _bridge(data: Samples, times_s: Floats, cut_s: tuple[float, float]) -> None:
    """Replace a window of the last axis by the cubic that fits best on both sides of it."""
    sfreq = 1 / (times_s[1] - times_s[0])
    anchors = max(2, math.floor(_ANCHOR_S * sfreq + 1e-6))
    bridging(-times_s[:1], cut_s, sfreq, anchors)(np.moveaxis(data, -1, 0), 0)


def near_site(channels: Sequence[str], site: str) -> NDArray[np.bool_]:
    """The electrode under the coil, and its neighbours."""
    at = require_channel(site, channels)
    places = positions(channels)
    return np.asarray(places @ places[at] > np.cos(np.radians(_SITE_REACH_DEG)))


def clean(
    epochs: Samples,
    conditions: NDArray[np.str_],
    channels: Sequence[str],
    known: Mapping[int, str],
    options: Cleaning,
    decide: Decide,
    notches_hz: Sequence[int],
) -> Trials:
    """Clean the epochs of all conditions together, so that no removal can set them apart.

    `known` has the reason to remove each channel, or none, where the recording settles it.
    """
    times = options.times_s
    cut = between(times, *options.cut_s)
    faults = _channel_faults(epochs, channels, options)
    # A channel that is bad in one condition only would set that condition apart.
    for name in () if options.paper else np.unique(conditions):
        if LEAST_TRIALS <= np.sum(conditions == name) < len(conditions):
            faults |= _channel_faults(epochs[conditions == name], channels, options)
    faults |= known
    good = decide("channel", {name: faults.get(at, "") for at, name in enumerate(channels)})
    names = [name for name, kept in zip(channels, good, strict=True) if kept]
    if len(names) < 4:
        raise InputError(f"Only {len(names)} EEG channels are usable, and cleaning needs 4.")
    settled = ~between(times, options.cut_s[0], max(options.cut_s[1], _SETTLED_S * options.fits))
    largest = np.abs(epochs[:, :, settled]).max(axis=2)[:, good].max(axis=1)
    reasons = [f"reaches {size:.0f} µV" if size >= options.reject_uv else "" for size in largest]
    kept = decide("epoch", numbered(reasons))
    if kept.sum() < LEAST_TRIALS:
        raise InputError(
            f"Only {kept.sum()} of {len(kept)} epochs stay under {options.reject_uv:g} µV.",
            "If the amplifier recovers slowly, lengthen cut_s; or raise reject_uv.",
        )
    data = epochs[np.ix_(kept, good)]
    if options.fits:
        _remove_decay(data, conditions[kept], options, decide)
    else:
        data = _without_early_maps(data, options, decide)
    _bridge(data, times, options.cut_s)
    _filter(data, notches_hz)
    if options.paper:
        data[:, :, cut] = 0
    second = decompose(data if options.paper else data[:, :, ~cut], "extended", seed=options.seed)
    reasons = artifact_reasons(second.mixing, second.sources(data[..., ::4]), SFREQ / 4, names, 70)
    if not options.paper:
        # The first peaks are so focal that the electrode under the coil may hold them alone.
        under = np.array(channels)[near_site(channels, options.site)]
        reasons = ["" if why in map(lone_reason, under) else why for why in reasons]
    data = second.remove(data, ~decide("second ICA", numbered(reasons)))
    _bridge(data, times, options.cut_s)

    restore = interpolation(names, channels)
    # Referenced before it is restored, as in the paper, the result's average is not zero.
    restore = restore - (1 / len(names) if options.paper else restore.mean(axis=0))
    data = restore.astype(np.float32) @ data
    data -= data[:, :, between(times, *_BASELINE_S)].mean(axis=2, keepdims=True)
    return Trials(data, conditions[kept], tuple(channels))


def _channel_faults(epochs: Samples, channels: Sequence[str], options: Cleaning) -> dict[int, str]:
    start_s = max(options.cut_s[1], _SETTLED_S * options.fits) + 0.001
    judged = epochs[:, :, between(options.times_s, start_s, _JUDGED_UNTIL_S)]
    spared = tuple(np.flatnonzero(near_site(channels, options.site)).tolist())
    if options.paper:
        return bad_channels(judged, ChannelRule("z", spared))
    # The evoked response is subtracted, since it does not make a channel bad.
    return bad_channels(judged - judged.mean(axis=0), ChannelRule("robust", spared))


def _remove_decay(
    data: Samples, conditions: NDArray[np.str_], options: Cleaning, decide: Decide
) -> None:
    """Subtract the fitted decay and twitch, in place."""
    groups = [conditions == name for name in np.unique(conditions)]
    fit = fit_decay(data, groups, options.times_s, options.first_cut_s[1])
    reasons = [f"pulse: {np.sqrt(each):.0f} times the response's size early" for each in fit.excess]
    fit.remove(data, ~decide("decay fit", numbered(reasons)))


def _without_early_maps(data: Samples, options: Cleaning, decide: Decide) -> Samples:
    """Remove the components that are large just after the cut: twitch, decay and recharge."""
    times = options.times_s
    end = options.first_cut_s[1]
    used = between(times, -0.05, 0.25) & ~between(times, *options.first_cut_s)
    # From a random start, FastICA can miss an artifact that is only a few times the EEG's size.
    early_map = data[:, :, between(times, end + 0.001, end + _ANCHOR_S)].mean(axis=(0, 2))
    first = decompose(data[:, :, used], "fastica", first_map=early_map, seed=options.seed)
    evoked = np.abs(first.unmixing @ data.mean(axis=0))
    early = evoked[:, between(times, end + 0.001, end + _EARLY_S)].max(axis=1)
    later = evoked[:, between(times, end + 1.5 * _EARLY_S, _JUDGED_UNTIL_S)].max(axis=1)
    # Some of the response leaks into an artifact's component, so the ratio alone must be lenient.
    reasons = [
        f"pulse: {size:.1f} SD early, {ratio:.1f} times its later size"
        if size > _EARLY_SD and ratio > _EARLY_RATIO
        else ""
        for size, ratio in zip(early, early / later, strict=True)
    ]
    return first.remove(data, ~decide("first ICA", numbered(reasons)))


def _filter(data: Samples, notches_hz: Sequence[int]) -> None:
    """Both filters are of order 4 each way."""
    band = signal.butter(2, _BAND_HZ, "bandpass", fs=SFREQ, output="sos")
    stops = [(at - 2, at + 2) for at in notches_hz]
    notches = [signal.butter(2, each, "bandstop", fs=SFREQ, output="sos") for each in stops]
    for epoch in data:
        epoch[:] = signal.sosfiltfilt(
            np.vstack([band, *notches]), epoch, padtype="even", padlen=700
        )
