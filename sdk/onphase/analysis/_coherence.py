"""Coherence at rest between the derivations of a bipolar montage."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from onphase._core.arrays import Floats
from onphase._core.errors import InputError, UsageError
from onphase._core.settings import Names, Settings
from onphase.analysis._bipolar import (
    SEGMENT_S,
    Derivation,
    bipolar_montage,
    parse_derivation,
    pooled_coherence,
    segments_of,
)
from onphase.analysis._cohort import (
    Pair,
    cells,
    choose_conditions,
    electrode,
    known_channels,
    paired,
    person_of,
    pick,
    procedure,
    shared_electrodes,
)
from onphase.analysis._confounds import (
    EYE_REASON,
    LEAST_SHARE_WITHOUT_EYES,
    band_means,
    densities,
    eye_moments,
    holding,
    noise_note,
    noisier,
)
from onphase.analysis._decisions import Decide, Decisions, numbered
from onphase.analysis._hum import without_hum
from onphase.analysis._inputs import Session, naming_session
from onphase.analysis._opening import method
from onphase.analysis._preprocess import SPOILT_REASON, Eeg, downsample, named_rests
from onphase.analysis._rejection import ChannelRule, bad_channels, rejection_reasons
from onphase.analysis._result import Analysis, Progress, Rows
from onphase.analysis._stats import adjust, paired_t, withheld

BANDS_HZ = {"delta": (1.0, 4.0), "theta": (4.0, 8.0), "alpha": (8.0, 13.0), "beta": (13.0, 30.0)}
_SFREQ = 250.0
_EPOCH_S = 2.0
_MOSTLY_BAD = 0.25  # the share of rests from which an electrode goes, and not those rests


class CoherenceSettings(Settings):
    """Which derivations, which EEG counts, and what is compared."""

    paper: bool = False
    pulses: str = "auto"
    channels: Names = ()
    pairs: Names = ()
    reject_uv: float = Field(default=200.0, gt=0)
    min_clean_s: float = Field(default=120.0, ge=10)
    eyes: Literal["cut", "none"] = "cut"
    check_noise: bool = True
    compare: Pair | None = None
    overrides: Path | None = None


@dataclass(frozen=True)
class RestMeasures:
    """One rest's coherence, as (bands, connections)."""

    labels: dict[str, Any]
    values: Floats
    chance: float
    debiased: Floats
    """Less the bias that shrinks as a recording gets longer; with `paper`, unchanged."""
    power: Floats
    """The density in µV²/Hz as (bands, derivations), and last that of the noise above them."""


@dataclass(frozen=True)
class RestingCoherence:
    """All the rests that were fit for use."""

    montage: list[Derivation]
    rests: list[RestMeasures]
    tables: dict[str, Rows]
    notes: list[str]

    @property
    def connections(self) -> Rows:
        """The two derivations of each connection."""
        return [
            {"first": "-".join(a), "second": "-".join(b), "shares_electrode": bool({*a} & {*b})}
            for a, b in itertools.combinations(self.montage, 2)
        ]

    def testable(
        self, first: Floats, second: Floats, options: CoherenceSettings, *, paired: bool
    ) -> NDArray[np.bool_]:
        """Which (bands, connections) noise leaves alone, given two sets of people's `power`."""
        is_noisy = np.zeros((len(BANDS_HZ), len(self.montage)), bool)
        if options.check_noise and not options.paper and min(len(first), len(second)) > 1:
            is_noisy = noisier(first, second, paired=paired)
        self.notes.extend(noise_note(is_noisy, list(BANDS_HZ), self.derivations))
        one, other = np.triu_indices(len(self.montage), 1)
        return np.asarray(~(is_noisy[:, one] | is_noisy[:, other]))

    @property
    def derivations(self) -> list[str]:
        """Their names."""
        return ["-".join(pair) for pair in self.montage]


def measure_rests(
    sessions: Sequence[Session], options: CoherenceSettings, progress: Progress | None
) -> RestingCoherence:
    """The coherence of every rest that has good electrodes and enough clean EEG."""
    notes: list[str] = []
    decisions = Decisions(options.overrides)
    montage = _montage(sessions, options, notes)
    found, bad = _measure(sessions, montage, options, decisions, progress)
    often = [name for name in bad if bad[name] > _MOSTLY_BAD * len(found.tables["recordings"])]
    others = [name for name in dict.fromkeys(itertools.chain(*montage)) if name not in often]
    if often and len(others) >= 3 and not (options.pairs or options.channels or options.paper):
        notes.append(f"Left out, as they are bad in many of the rests: {', '.join(often)}.")
        # What was decided about them stays in the log, where a user can overrule it.
        decisions.repeat(keeping=lambda row: row["step"] == "channel" and row["item"] in often)
        found, _ = _measure(sessions, bipolar_montage(others), options, decisions, progress)
    found.notes[:0] = notes
    if not found.rests:
        raise InputError(
            f"No recording is usable. {found.notes[-1]}",
            "See min_clean_s, reject_uv and channels.",
        )
    found.tables["cleaning"] = decisions.finish()
    return found


def _measure(
    sessions: Sequence[Session],
    montage: list[Derivation],
    options: CoherenceSettings,
    decisions: Decisions,
    progress: Progress | None,
) -> tuple[RestingCoherence, Counter[str]]:
    """The rests, and in how many each electrode is bad."""
    channels = list(dict.fromkeys(itertools.chain(*montage)))
    found = RestingCoherence(montage, [], {"recordings": []}, [])
    bad: Counter[str] = Counter()
    rule = ChannelRule("none" if options.paper else "alone")
    for at, session in enumerate(sessions):
        with naming_session(session):
            recording = session.recording()
            for name, condition, span in named_rests(
                session, recording, options.pulses, found.notes
            ):
                eeg = downsample(recording, _SFREQ, span_s=span, picks=pick(recording, channels))
                samples = without_hum(eeg.samples, eeg.sfreq)
                eeg = replace(eeg, samples=samples, channels=tuple(channels))
                faults = bad_channels(eeg.sound_seconds(), rule) | known_channels(
                    recording, channels
                )
                decide = decisions.about(name)
                good = decide("channel", {c: faults.get(n, "") for n, c in enumerate(channels)})
                bad.update(itertools.compress(channels, ~good))
                labels = session.labels() | {"person": person_of(session), "condition": condition}
                row: dict[str, Any] = {"clean_s": 0.0, "eyes_s": 0.0, "left_out": None}
                if good.all():
                    eyes_s = eye_moments(recording, span) if options.eyes == "cut" else np.zeros(0)
                    epochs, used, row = _clean_epochs(eeg, eyes_s, montage, options, decide)
                else:
                    row["left_out"] = f"{channels[int(np.argmin(good))]} is a bad electrode"
                found.tables["recordings"].append(labels | row)
                if row["left_out"]:
                    found.notes.append(f"{name} is left out: {row['left_out']}.")
                else:
                    found.rests.append(_rest(labels, epochs, used, eeg.sfreq, options.paper))
        if progress:
            progress(at + 1, len(sessions))
    if eyes := [row["eyes_s"] for row in found.tables["recordings"] if row["eyes_s"]]:
        note = (
            f"Blinks and eye movements were cut out of {len(eyes)} rests, {sum(eyes):g} s in all."
        )
        found.notes.insert(len(found.notes) if found.rests else 0, note)
    return found, bad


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
    eyes_s: Floats,
    montage: Sequence[Derivation],
    options: CoherenceSettings,
    decide: Decide,
) -> tuple[NDArray[Any], NDArray[np.bool_], dict[str, Any]]:
    """The epochs of the derivations, which of their segments are used, and how much that is."""
    plus, minus = ([eeg.channels.index(pair[end]) for pair in montage] for end in (0, 1))
    whole = eeg.epochs(_EPOCH_S)
    epochs = whole[:, plus] - whole[:, minus]
    starts_s = eeg.starts(_EPOCH_S)[:, None] / eeg.sfreq + np.arange(
        0, _EPOCH_S - 0.9, SEGMENT_S / 2
    )
    has_eyes = holding(eyes_s, starts_s, SEGMENT_S)
    reasons = np.where(eeg.spoilt_epochs(_EPOCH_S), SPOILT_REASON, "")
    if len(epochs):
        reasons = np.where(
            reasons == "", rejection_reasons(epochs, eeg.sfreq, options.reject_uv), reasons
        )
    is_eyes = has_eyes.any(axis=1) & np.isin(reasons, ("", "amplitude", "drift"))
    # The paper drops an epoch with a blink. Here a segment that is clear of the blink stays.
    is_lost = is_eyes & (has_eyes.all(axis=1) | (reasons != "") | options.paper)
    kept = decide("epoch", numbered(np.where(is_lost, EYE_REASON, reasons).tolist()))
    used = kept[:, None] & (~has_eyes | is_lost[:, None])
    halves = np.pad(used, ((0, 0), (0, 1))) | np.pad(used, ((0, 0), (1, 0)))
    clean_s = SEGMENT_S / 2 * float(halves.sum())
    with_eyes_s = _EPOCH_S * float(np.sum(kept | is_eyes))
    least_s = options.min_clean_s * (1 if options.paper else LEAST_SHARE_WITHOUT_EYES)
    fault = None
    if with_eyes_s < options.min_clean_s:
        fault = f"it has {with_eyes_s:g} s of clean EEG, of {options.min_clean_s:g} needed"
    elif clean_s < least_s:
        fault = f"it has {clean_s:g} s without blinks or eye movements, of {least_s:g} needed"
    return epochs, used, {"clean_s": clean_s, "eyes_s": with_eyes_s - clean_s, "left_out": fault}


def _rest(
    labels: dict[str, Any], epochs: NDArray[Any], used: NDArray[np.bool_], sfreq: float, paper: bool
) -> RestMeasures:
    frequencies, spectrum, chance = pooled_coherence(epochs, sfreq, used)
    hertz = np.round(frequencies)
    bands = [(low, high if paper else high - 0.5) for low, high in BANDS_HZ.values()]
    values = band_means(hertz, spectrum, bands)[:-1]
    power = band_means(hertz, densities(segments_of(epochs, sfreq)[used], sfreq)[1], bands)
    debiased = values if paper else values - chance * (1 - values) ** 2
    return RestMeasures(labels, values, chance, debiased, power)


@method(CoherenceSettings)
def coherence(
    sessions: list[Session], options: CoherenceSettings, progress: Progress | None
) -> Analysis:
    """Measure resting coherence between bipolar derivations in four bands, post against pre."""
    found = measure_rests(sessions, options, progress)
    axes: list[Rows] = [[{"band": band} for band in BANDS_HZ], found.connections]
    by_derivation = [{"derivation": name} for name in found.derivations]
    tables: dict[str, Rows] = found.tables | {"coherence": [], "power": [], "change": []}
    for rest in found.rests:
        rows = cells(axes, coherence=rest.values)
        tables["coherence"] += [rest.labels | row | {"chance": rest.chance} for row in rows]
        rows = cells([axes[0], by_derivation], power_uv2_per_hz=rest.power[:-1])
        tables["power"] += [rest.labels | row for row in rows]
    conditions = [rest.labels["condition"] for rest in found.rests]
    compare = choose_conditions(options.compare, conditions, found.notes)

    def by_person(name: str) -> tuple[list[str], Floats, Floats]:
        own = (
            (r.labels["person"], r.labels["condition"] or "", getattr(r, name)) for r in found.rests
        )
        return paired(own, compare)

    people, after, before = by_person("debiased")
    headline = f"{len(found.rests)} of {len(tables['recordings'])} recordings are usable."
    if len(people) > 1:
        is_tested = found.testable(*by_person("power")[1:], options, paired=True).ravel()
        columns = zip(
            cells(axes), *(v.reshape(len(people), -1).T for v in (before, after)), strict=True
        )
        tests = [row | paired_t(pre, post) for row, pre, post in columns]
        tables["change"] = adjust(withheld(tests, ~is_tested))
        count = sum(row["p_adjusted"] <= 0.05 for row in tables["change"])
        headline += (
            f" From {compare[1]} to {compare[0]}, {count} of {is_tested.sum()} coherences change."
        )
    elif {*compare} <= {(name or "").casefold() for name in conditions}:
        found.notes.append(f"A comparison needs two people with both {' and '.join(compare)}.")
    return Analysis(
        "coherence",
        f"{headline} {procedure(options.paper)}",
        tables,
        options.model_dump(mode="json") | {"pairs": found.derivations, "compare": compare},
        found.notes,
        {"recordings": len(found.rests)},
        {"montage": found.montage, "mean": np.mean([r.values for r in found.rests], axis=0)},
    )
