"""`onphase analyze spectral-events`."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from onphase._core.arrays import Floats
from onphase._core.channels import channel_key
from onphase._core.errors import InputError
from onphase._core.seeds import random_stream
from onphase._core.settings import Names, Settings
from onphase.analysis._cohort import Pair, choose_conditions, require_sound
from onphase.analysis._confounds import (
    EYE_REASON,
    LEAST_SHARE_WITHOUT_EYES,
    band_means,
    densities,
    eye_moments,
    holding,
)
from onphase.analysis._events.cohort import Cohort, responders, score_changes
from onphase.analysis._events.find import band_rows, find_events
from onphase.analysis._events.gathered import Gathered
from onphase.analysis._events.power import median_power, wavelet_power
from onphase.analysis._hum import without_hum
from onphase.analysis._inputs import Session, by_person, naming_session
from onphase.analysis._opening import method
from onphase.analysis._preprocess import SPOILT_REASON, downsample, rereference, rests
from onphase.analysis._rejection import ChannelRule, bad_channels, rejection_reasons
from onphase.analysis._result import Analysis, Progress, Rows, step
from onphase.analysis._scores import Scores, read_scores
from onphase.devices import Samples

_BANDS = {"delta-theta": (1.0, 6.0), "alpha": (7.0, 14.0), "beta": (15.0, 29.0)}
_REASONS = ("amplitude", "drift", "muscle", "flat", "surplus", "spoilt", EYE_REASON)
_MEANS = {
    "power_fom": "peak_fom",
    "power_uv2": "peak_power",
    "duration_s": "duration_s",
    "span_hz": "span_hz",
}


class EventSettings(Settings):
    """The keys of `onphase analyze spectral-events`."""

    paper: bool = False
    pulses: str = "auto"
    compare: Pair | None = None
    eyes: Literal["cut", "none"] = "cut"
    check_noise: bool = True
    channels: Names = ()
    reference: str = "none"
    sfreq: float = Field(default=250.0, ge=50, le=5000)
    epoch_s: float = Field(default=2.0, ge=0.1, le=60)
    reject_uv: float = Field(default=150.0, ge=0)
    min_epochs: int = Field(default=60, ge=1)
    equal_epochs: bool = True
    range_hz: tuple[float, float] = (1.0, 45.0)
    step_hz: float = Field(default=1.0, ge=0.05)
    cycles: float = Field(default=7.0, ge=1, le=50)
    bands: dict[str, tuple[float, float]] = Field(default=_BANDS, min_length=1)
    method: int = Field(default=3, ge=1, le=3)
    threshold: float = Field(default=6.0, gt=0)
    median: Literal["rest", "person"] = "rest"
    scores: Path | None = None
    responder_pct: float = Field(default=50.0, gt=0, le=100)
    list_events: bool = True
    seed: int = Field(default=0, ge=0)

    @model_validator(mode="after")
    def _bands_in_range(self) -> Self:
        for name, (low, high) in self.bands.items():
            if not 0 < self.range_hz[0] <= low <= high <= self.range_hz[1] <= self.sfreq / 2:
                raise ValueError(f"the band {name} must lie in range_hz, and that under sfreq / 2")
        return self

    @property
    def frequencies_hz(self) -> Floats:
        return np.arange(self.range_hz[0], self.range_hz[1] + 1e-6, self.step_hz)


@dataclass
class _RestEpochs:
    labels: dict[str, Any]
    channels: list[str]
    sfreq: float
    epochs: Samples
    starts_s: Floats
    reasons: NDArray[np.str_]
    """Why each epoch is not used, or empty."""
    is_enough: bool
    """Whether it has enough clean epochs to be compared."""

    @property
    def kept(self) -> NDArray[np.int64]:
        return np.flatnonzero(self.reasons == "")


@method(EventSettings)
def spectral_events(
    sessions: list[Session], chosen: EventSettings, progress: Progress | None
) -> Analysis:
    """Find the spectral events of each rest, band and channel, and compare `post` with `pre`."""
    notes: list[str] = []
    scores = read_scores(chosen.scores, notes) if chosen.scores else {}
    changes = score_changes(scores)
    tables: dict[str, Rows] = {"overview": [], "features": [], "epochs": [], "events": []}
    gathered = Gathered(chosen.frequencies_hz, chosen.bands)
    people = by_person(sessions)
    for at, own in enumerate(people):
        found: list[_RestEpochs] = []
        for session in (sessions[each] for each in own):
            with naming_session(session):
                found += _read_rests(session, chosen, notes)
        enough = [rest for rest in found if rest.is_enough]
        if chosen.equal_epochs:
            _equalise(enough, chosen.seed)
        tables["epochs"] += [_count_epochs(rest) for rest in found]
        usable = [rest for rest in found if len(rest.kept)]
        _measure(usable, chosen, tables, gathered, step(progress, at, len(people)))
    if not tables["features"]:
        counts = {why: sum(row[why] for row in tables["epochs"]) for why in _REASONS}
        whys = ", ".join(f"{count} for {why}" for why, count in counts.items() if count)
        raise InputError(
            f"No clean epoch is left. Rejected: {whys}." if whys else "No clean epoch is left.",
            " ".join([*notes[:3], "See reject_uv and channels."]),
        )
    tables["overview"] = [_overview(tables["features"], band) for band in chosen.bands]
    tables["spectra"] = gathered.spectra()
    tables["responders"] = responders(scores, chosen.responder_pct)
    compare = choose_conditions(chosen.compare, (r["condition"] for r in tables["features"]), notes)
    cohort = Cohort(gathered.comparable, compare[::-1], paper=chosen.paper)
    headline = _compare(cohort, changes, tables, chosen, notes)
    arrays = {"gathered": gathered, "points": cohort.points}
    summary = {"bands": tables["overview"], "paired_people": len(cohort.people)}
    choices = chosen.model_dump(mode="json") | {"compare": compare}
    return Analysis("spectral-events", headline, tables, choices, notes, summary, arrays)


def _read_rests(session: Session, settings: EventSettings, notes: list[str]) -> list[_RestEpochs]:
    recording = session.recording()
    found = []
    names = [recording.channels[at] for at in recording.eeg_indices]
    wanted = [names[require_sound(recording, name)] for name in settings.channels] or names
    sfreq = min(settings.sfreq, recording.sfreq)
    if settings.range_hz[1] > sfreq / 2:
        raise InputError(f"Its rate of {sfreq:g} Hz cannot show {settings.range_hz[1]:g} Hz.")
    for condition, span_s in rests(session, recording, settings.pulses, notes):
        label = f"{session.name}{f' ({condition})' if condition else ''}"
        eeg = downsample(recording, sfreq, span_s=span_s)
        eeg = replace(eeg, samples=without_hum(eeg.samples, eeg.sfreq))
        rule = ChannelRule("none" if settings.paper else "alone")
        bad = {names[at]: why for at, why in bad_channels(eeg.sound_seconds(), rule).items()}
        if settings.reference.lower() != "none":
            bad.pop(recording._reference or "", None)
        notes += [f"{label}: {name} is {why}, and was left out." for name, why in bad.items()]
        good = [name for name in names if name not in bad]
        # A reference is flat against itself.
        channels = [
            n for n in wanted if n in good and channel_key(n) != channel_key(settings.reference)
        ]
        epochs = eeg.epochs(settings.epoch_s)[:, [names.index(name) for name in good]]
        if not len(epochs) or not channels:
            notes.append(f"{label} has no whole epoch of a good channel.")
            continue
        epochs = rereference(epochs.swapaxes(1, 2), good, settings.reference).swapaxes(1, 2)
        epochs = epochs[:, [good.index(name) for name in channels]]
        reasons = np.full(len(epochs), "", "U16")
        if settings.reject_uv:
            reasons[:] = rejection_reasons(epochs, eeg.sfreq, settings.reject_uv)
        is_spoilt = eeg.spoilt_epochs(settings.epoch_s)
        reasons[is_spoilt] = "spoilt"
        if is_spoilt.any():
            notes.append(
                f"{label}: {is_spoilt.sum()} epochs hold samples that are {SPOILT_REASON}, and "
                "were left out."
            )
        starts_s = eeg.starts(settings.epoch_s) / eeg.sfreq
        if settings.eyes == "cut" and settings.reject_uv:
            has_eyes = holding(eye_moments(recording, span_s), starts_s, settings.epoch_s)
            reasons[has_eyes & np.isin(reasons, ("", "amplitude", "drift"))] = EYE_REASON
        lack = _lack(reasons, settings)
        if lack:
            notes.append(f"{label} has {lack}, so it is in no comparison.")
        labels = session.labels() | {"condition": condition}
        starts_s += span_s[0]
        found.append(_RestEpochs(labels, channels, eeg.sfreq, epochs, starts_s, reasons, not lack))
    return found


def _lack(reasons: NDArray[np.str_], settings: EventSettings) -> str | None:
    """Why a rest has too few epochs to be compared, if it has."""
    clean, eyes = (int(np.sum(reasons == why)) for why in ("", EYE_REASON))
    count = clean if settings.paper else clean + eyes
    if count < settings.min_epochs:
        least = settings.min_epochs
        return f"{clean} clean epochs of {len(reasons)}, which is under min_epochs = {least}"
    if clean < LEAST_SHARE_WITHOUT_EYES * settings.min_epochs:
        return f"only {clean} epochs without blinks or eye movements"
    return None


def _equalise(found: list[_RestEpochs], seed: int) -> None:
    fewest = min((len(rest.kept) for rest in found), default=0)
    for rest in found:
        rest.reasons[random_stream(seed, "epochs").permutation(rest.kept)[fewest:]] = "surplus"


def _count_epochs(rest: _RestEpochs) -> dict[str, Any]:
    counts = Counter(rest.reasons.tolist())
    dropped = {why: counts[why] for why in _REASONS}
    return rest.labels | {"epochs": len(rest.reasons), "used": counts[""], **dropped}


def _measure(
    found: list[_RestEpochs],
    settings: EventSettings,
    tables: dict[str, Rows],
    gathered: Gathered,
    progress: Progress,
) -> None:
    """Add one person's events and features, a channel at a time."""
    frequencies = settings.frequencies_hz
    places: dict[tuple[str, int], list[tuple[_RestEpochs, int]]] = {}
    for number, rest in enumerate(found):
        for at, name in enumerate(rest.channels):
            key = channel_key(name), number if settings.median == "rest" else 0
            places.setdefault(key, []).append((rest, at))
    for done, sharing in enumerate(places.values(), 1):
        powers = [
            wavelet_power(r.epochs[r.kept, at].astype(float), r.sfreq, frequencies, settings.cycles)
            for r, at in sharing
        ]
        flat = [power.reshape(len(power), -1) for power in powers]
        medians = median_power(np.hstack(flat) if len(flat) > 1 else flat[0])
        for (rest, at), power in zip(sharing, powers, strict=True):
            spectrum = power.mean(axis=(1, 2))
            starts_s = rest.starts_s[rest.kept]
            every: Rows = []
            hertz, density = densities(rest.epochs[rest.kept, at : at + 1], rest.sfreq)
            *levels, noise = band_means(hertz, density, settings.bands.values())[:, 0].tolist()
            for (band, band_hz), level in zip(settings.bands.items(), levels, strict=True):
                events = find_events(
                    power,
                    medians,
                    frequencies,
                    rest.sfreq,
                    band_hz,
                    settings.method,
                    settings.threshold,
                )
                where = {"channel": rest.channels[at], "band": band}
                tables["features"].append(
                    {**rest.labels, **where, "epochs": len(starts_s)}
                    | {"count": len(events) / len(starts_s)}
                    | {name: _mean([row[key] for row in events]) for name, key in _MEANS.items()}
                    | {"band_power_uv2": float(spectrum[band_rows(frequencies, band_hz)].mean())}
                )
                every += [where | row for row in events]
                if rest.is_enough:
                    gathered.comparable.append(
                        tables["features"][-1] | {"level": level, "noise": noise}
                    )
            if settings.list_events:
                origin = {key: rest.labels[key] for key in ("session", "condition")}
                tables["events"] += [
                    origin | row | {"epoch_start_s": float(starts_s[row["epoch"]])} for row in every
                ]
            gathered.add(rest.labels, rest.channels[at], power, medians, every)
        progress(done, len(places))


def _mean(values: list[float]) -> float:
    known = [value for value in values if math.isfinite(value)]
    return math.fsum(known) / len(known) if known else math.nan


def _overview(features: Rows, band: str) -> dict[str, Any]:
    own = [row for row in features if row["band"] == band]
    names = ("count", *_MEANS, "band_power_uv2")
    return {"band": band} | {name: _mean([row[name] for row in own]) for name in names}


def _compare(
    cohort: Cohort,
    changes: Scores,
    tables: dict[str, Rows],
    settings: EventSettings,
    notes: list[str],
) -> str:
    """Add the tests over people, and say what they found."""
    counts = ", ".join(f"{row['count']:.2f} {row['band']}" for row in tables["overview"])
    headline = f"Events an epoch: {counts}."
    if cohort.people and cohort.unpaired:
        either = " or ".join(cohort.conditions)
        notes.append(f"These lack a usable {either}: {', '.join(cohort.unpaired)}.")
    if len(cohort.people) < 3:
        if cohort.people or changes or len({row["condition"] for row in tables["features"]}) > 1:
            both = " and ".join(cohort.conditions)
            notes.append(f"Tests need three people with both conditions, {both}.")
        return headline
    if settings.check_noise and not settings.paper:
        notes += cohort.withhold_noisy()
    tables["paired"] = cohort.paired_tests()
    tables["anova"] = cohort.anova()
    tables["correlations"] = cohort.correlations(changes)
    for scale, scores in changes.items():
        if lacking := [who for who in cohort.people if who not in scores]:
            notes.append(f"These have no change of {scale}: {', '.join(lacking)}.")

    def significant(name: str) -> str:
        p = [row["p_adjusted"] for row in tables[name] if math.isfinite(row["p"])]
        return f"{sum(each <= 0.05 for each in p)} of {len(p)}"

    headline += f" In {len(cohort.people)} people, {significant('paired')} changes"
    headline += f" and {significant('correlations')} correlations" if changes else ""
    return f"{headline} pass a false discovery rate of 5 %."
