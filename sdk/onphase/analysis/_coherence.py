"""Coherence at rest between the derivations of a bipolar montage."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field
from scipy import fft, signal, sparse

from onphase._core.arrays import Floats
from onphase._core.errors import InputError, UsageError
from onphase._core.settings import Names, Settings
from onphase.analysis._cohort import (
    cells,
    electrode,
    known_channels,
    paired,
    person_of,
    pick,
    procedure,
    shared_electrodes,
)
from onphase.analysis._decisions import Decide, Decisions, numbered
from onphase.analysis._inputs import Session, naming_session
from onphase.analysis._montage import positions
from onphase.analysis._opening import method
from onphase.analysis._preprocess import SPOILT_REASON, Eeg, downsample, named_rests
from onphase.analysis._rejection import bad_channels, rejection_reasons
from onphase.analysis._result import Analysis, Progress, Rows
from onphase.analysis._stats import adjust, paired_t

BANDS_HZ = {"delta": (1.0, 4.0), "theta": (4.0, 8.0), "alpha": (8.0, 13.0), "beta": (13.0, 30.0)}
Derivation = tuple[str, str]
_SFREQ = 250.0
_EPOCH_S = 2.0
_SEGMENT_S = 1.0


class CoherenceSettings(Settings):
    """Which derivations, and which epochs count."""

    paper: bool = False
    pulses: str = "auto"
    channels: Names = ()
    pairs: Names = ()
    reject_uv: float = Field(default=200.0, gt=0)
    min_clean_s: float = Field(default=120.0, ge=10)
    overrides: Path | None = None


def bipolar_montage(channels: Sequence[str], *, closed: bool = False) -> list[Derivation]:
    """The shortest tree through the electrodes, whose derivations are linearly independent.

    `closed` adds the nearest pair that it lacks, for as many derivations as electrodes.
    """
    places = positions(channels)
    if unknown := [name for name, at in zip(channels, places, strict=True) if np.isnan(at[0])]:
        raise UsageError(f"The place of '{unknown[0]}' is not known.", "Name the pairs instead.")
    if len({*map(electrode, channels)}) != len(channels) or len(channels) < 3:
        raise UsageError("A bipolar montage needs three or more different electrodes.")
    distances = np.triu(np.linalg.norm(places[:, None] - places, axis=2))
    tree = sparse.csgraph.minimum_spanning_tree(distances).toarray() > 0
    tree = np.triu(tree | tree.T)
    if closed:
        tree.flat[np.argmin(np.where(tree | (distances == 0), np.inf, distances))] = True
    return [(channels[a], channels[b]) for a, b in np.argwhere(tree)]


def parse_derivation(text: str) -> Derivation:
    """`Cz-Pz` as its two electrodes."""
    ends = [electrode(end) for end in text.replace("–", "-").replace("−", "-").split("-")]
    if len(ends) != 2 or not all(ends) or ends[0] == ends[1]:
        raise UsageError(f"'{text}' is not two different electrodes, such as Cz-Pz.")
    return ends[0], ends[1]


def welch_coherence(epochs: ArrayLike, sfreq: float) -> tuple[Floats, Floats, float]:
    """Measure the magnitude-squared coherence between all pairs of channels, by Welch's method.

    Args:
        epochs: Shaped (epochs, channels, samples). Their Hamming segments of 1 s, half overlapping,
            are pooled.
        sfreq: The sampling rate, in Hz.

    Returns:
        The frequencies in Hz, the coherence as (frequencies, pairs), and its chance level. Pairs
        are in the order of `np.triu_indices`.

    Raises:
        InputError: The epochs are shorter than 1 s, or a sample is not finite.
    """
    data = np.asarray(epochs)
    size = round(_SEGMENT_S * sfreq)
    if data.ndim != 3 or data.shape[2] < size or not data.size or not np.isfinite(data).all():
        raise InputError(
            f"Coherence needs finite (epochs, channels, 1 s or more), not {data.shape}."
        )
    window = signal.get_window("hamming", size)
    hop = size - size // 2
    cross = np.zeros((size // 2 + 1, data.shape[1], data.shape[1]), complex)
    for batch in np.array_split(data, 1 + len(data) // 64):
        segments = np.lib.stride_tricks.sliding_window_view(batch, size, axis=2)[:, :, ::hop]
        spectra = fft.rfft((segments - segments.mean(axis=3, keepdims=True)) * window)
        spectra = spectra.transpose(3, 1, 0, 2).reshape(len(cross), data.shape[1], -1)
        cross += spectra @ spectra.conj().swapaxes(1, 2)
    first, second = np.triu_indices(data.shape[1], 1)
    power = np.einsum("fcc->fc", cross).real
    values = np.abs(cross[:, first, second]) ** 2 / np.maximum(
        power[:, first] * power[:, second], 1e-300
    )
    # Segments that overlap are worth less than their number.
    count = segments.shape[2]
    overlap = (window[hop:] @ window[:-hop] / (window @ window)) ** 2
    chance = (1 + 2 * overlap * (count - 1) / count) / (count * len(data))
    return fft.rfftfreq(size, 1 / sfreq), values, float(chance)


@dataclass(frozen=True)
class Rest:
    """One rest's coherence, as (bands, connections)."""

    labels: dict[str, Any]
    values: Floats
    chance: float
    debiased: Floats
    """Less the bias that shrinks as a recording gets longer; with `paper`, unchanged."""


@dataclass(frozen=True)
class RestingCoherence:
    """All the rests that were fit for use."""

    montage: list[Derivation]
    rests: list[Rest]
    tables: dict[str, Rows]
    notes: list[str]

    @property
    def connections(self) -> Rows:
        """The two derivations of each connection."""
        return [
            {"first": "-".join(a), "second": "-".join(b), "shares_electrode": bool({*a} & {*b})}
            for a, b in itertools.combinations(self.montage, 2)
        ]


def measure_rests(
    sessions: Sequence[Session], options: CoherenceSettings, progress: Progress | None
) -> RestingCoherence:
    """The coherence of every rest that has good electrodes and enough clean EEG."""
    notes: list[str] = []
    montage = _montage(sessions, options, notes)
    channels = list(dict.fromkeys(itertools.chain(*montage)))
    decisions = Decisions(options.overrides)
    usable = []
    listed = []
    for at, session in enumerate(sessions):
        with naming_session(session):
            recording = session.recording()
            for name, condition, span in named_rests(session, recording, options.pulses, notes):
                eeg = downsample(recording, _SFREQ, span_s=span, picks=pick(recording, channels))
                eeg = replace(eeg, channels=tuple(channels))
                faults = bad_channels(eeg.sound_seconds()) | known_channels(recording, channels)
                epochs, fault = _clean_epochs(eeg, faults, montage, options, decisions.about(name))
                labels = session.labels() | {"person": person_of(session), "condition": condition}
                listed.append(labels | {"clean_s": _EPOCH_S * len(epochs), "left_out": fault})
                if fault:
                    notes.append(f"{name} is left out: {fault}.")
                else:
                    usable.append(_rest(labels, epochs, eeg.sfreq, options.paper))
        if progress:
            progress(at + 1, len(sessions))
    if not usable:
        raise InputError(
            f"No recording is fit for use. {notes[-1]}", "See min_clean_s, reject_uv and channels."
        )
    tables = {"recordings": listed, "cleaning": decisions.finish()}
    return RestingCoherence(montage, usable, tables, notes)


def _montage(
    sessions: Sequence[Session], options: CoherenceSettings, notes: list[str]
) -> list[Derivation]:
    if not options.pairs:
        channels = [*map(electrode, options.channels)] or shared_electrodes(sessions, notes)
        return bipolar_montage(channels, closed=options.paper)
    montage = [parse_derivation(text) for text in options.pairs]
    if options.channels or len({frozenset(pair) for pair in montage}) < max(2, len(montage)):
        raise UsageError("pairs takes two or more different pairs, and does not go with channels.")
    return montage


def _clean_epochs(
    eeg: Eeg,
    faults: Mapping[int, str],
    montage: Sequence[Derivation],
    options: CoherenceSettings,
    decide: Decide,
) -> tuple[Any, str | None]:
    """The clean epochs of the derivations, and why they will not do, if so."""
    plus, minus = ([eeg.channels.index(pair[end]) for pair in montage] for end in (0, 1))
    whole = eeg.epochs(_EPOCH_S)
    epochs = whole[:, plus] - whole[:, minus]
    if len(epochs):
        good = decide("channel", {name: faults.get(at, "") for at, name in enumerate(eeg.channels)})
        if not good.all():
            return epochs[:0], f"{eeg.channels[int(np.argmin(good))]} is a bad electrode"
        reasons = rejection_reasons(epochs, eeg.sfreq, options.reject_uv)
        reasons = np.where(eeg.spoilt_epochs(_EPOCH_S), SPOILT_REASON, reasons)
        epochs = epochs[decide("epoch", numbered(reasons.tolist()))]
    if _EPOCH_S * len(epochs) < options.min_clean_s:
        return (
            epochs,
            f"it has {_EPOCH_S * len(epochs):g} s of clean EEG, of {options.min_clean_s:g} needed",
        )
    return epochs, None


def _rest(labels: dict[str, Any], epochs: Any, sfreq: float, paper: bool) -> Rest:
    frequencies, spectrum, chance = welch_coherence(epochs, sfreq)
    hertz = np.round(frequencies)
    reach = 0.5 if paper else 0
    values = np.array(
        [spectrum[(hertz >= a) & (hertz < b + reach)].mean(axis=0) for a, b in BANDS_HZ.values()]
    )
    return Rest(labels, values, chance, values if paper else values - chance * (1 - values) ** 2)


@method(CoherenceSettings)
def coherence(
    sessions: list[Session], options: CoherenceSettings, progress: Progress | None
) -> Analysis:
    """Measure resting coherence between bipolar derivations in four bands, post against pre."""
    found = measure_rests(sessions, options, progress)
    axes: list[Rows] = [[{"band": band} for band in BANDS_HZ], found.connections]
    rows = [
        rest.labels | row | {"chance": rest.chance}
        for rest in found.rests
        for row in cells(axes, coherence=rest.values)
    ]
    own = ((r.labels["person"], r.labels["condition"] or "", r.debiased) for r in found.rests)
    people, before, after = paired(own, ("pre", "post"))
    change: Rows = []
    headline = (
        f"{len(found.rests)} of {len(found.tables['recordings'])} recordings are fit for use."
    )
    if len(people) > 1:
        columns = zip(
            cells(axes), *(v.reshape(len(people), -1).T for v in (before, after)), strict=True
        )
        change = adjust([row | paired_t(pre, post) for row, pre, post in columns])
        count = sum(row["p_adjusted"] <= 0.05 for row in change)
        headline += f" From pre to post, {count} of {len(change)} coherences change."
    return Analysis(
        "coherence",
        f"{headline} {procedure(options.paper)}",
        found.tables | {"coherence": rows, "change": change},
        options.model_dump(mode="json") | {"pairs": ["-".join(pair) for pair in found.montage]},
        found.notes,
        {"recordings": len(found.rests)},
        {"montage": found.montage, "mean": np.mean([r.values for r in found.rests], axis=0)},
    )
