"""`onphase analyze spectral-events`."""

import math
from collections import Counter
from dataclasses import dataclass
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
from onphase.analysis._cohort import require_sound
from onphase.analysis._events.cohort import Cohort, score_changes
from onphase.analysis._events.find import band_rows, find_events
from onphase.analysis._events.power import median_power, wavelet_power
from onphase.analysis._inputs import Session, by_person, naming_session
from onphase.analysis._opening import method
from onphase.analysis._preprocess import SPOILT_REASON, downsample, rereference, rests
from onphase.analysis._rejection import bad_channels, rejection_reasons
from onphase.analysis._result import Analysis, Progress, Rows, step
from onphase.analysis._stats import read_scores
from onphase.devices import Samples

_BANDS = {"delta-theta": (1.0, 6.0), "alpha": (7.0, 14.0), "beta": (15.0, 29.0)}
_MEANS = {
    "power_fom": "peak_fom",
    "power_uv2": "peak_power",
    "duration_s": "duration_s",
    "span_hz": "span_hz",
}


class EventSettings(Settings):
    """The keys of `onphase analyze spectral-events`."""

    pulses: str = "auto"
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
class _Rest:
    labels: dict[str, Any]
    channels: list[str]
    sfreq: float
    epochs: Samples
    starts_s: Floats
    reasons: NDArray[np.str_]
    """Why each epoch is not used, or empty."""

    @property
    def kept(self) -> NDArray[np.int64]:
        return np.flatnonzero(self.reasons == "")


@method(EventSettings)
def spectral_events(
    sessions: list[Session], chosen: EventSettings, progress: Progress | None
) -> Analysis:
    """Find the spectral events of each rest, band and channel, and compare `post` with `pre`."""
    changes = score_changes(read_scores(chosen.scores)) if chosen.scores else {}
    tables: dict[str, Rows] = {"overview": [], "features": [], "epochs": [], "events": []}
    notes: list[str] = []
    arrays: dict[str, Any] = {}
    people = by_person(sessions)
    for at, own in enumerate(people):
        found: list[_Rest] = []
        for session in (sessions[each] for each in own):
            with naming_session(session):
                found += _read_rests(session, chosen, notes)
        enough = [rest for rest in found if len(rest.kept) >= chosen.min_epochs]
        if chosen.equal_epochs:
            _equalise(enough, chosen.seed)
        tables["epochs"] += [_count_epochs(rest) for rest in found]
        usable = [rest for rest in found if len(rest.kept)]
        _measure(usable, chosen, tables, arrays, step(progress, at, len(people)))
    if not tables["features"]:
        raise InputError("No clean epoch is left.", " ".join(notes[:3]))
    tables["overview"] = [_overview(tables["features"], band) for band in chosen.bands]
    cohort = Cohort([row for row in tables["features"] if row["epochs"] >= chosen.min_epochs])
    headline = _compare(cohort, changes, tables, arrays, notes)
    summary = {"bands": tables["overview"], "paired_people": len(cohort.people)}
    choices = chosen.model_dump(mode="json")
    return Analysis("spectral-events", headline, tables, choices, notes, summary, arrays)


def _read_rests(session: Session, settings: EventSettings, notes: list[str]) -> list[_Rest]:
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
        bad = {names[at]: why for at, why in bad_channels(eeg.sound_seconds()).items()}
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
            notes.append(f"{label} has no whole epoch of a sound channel.")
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
        starts_s = span_s[0] + eeg.starts(settings.epoch_s) / eeg.sfreq
        labels = session.labels() | {"condition": condition}
        found.append(_Rest(labels, channels, eeg.sfreq, epochs, starts_s, reasons))
        if (clean := len(found[-1].kept)) < settings.min_epochs:
            notes.append(
                f"{label} has {clean} clean epochs of {len(epochs)}. That is under min_epochs = "
                f"{settings.min_epochs}, so it is in no comparison."
            )
    return found


def _equalise(found: list[_Rest], seed: int) -> None:
    fewest = min((len(rest.kept) for rest in found), default=0)
    for rest in found:
        rest.reasons[random_stream(seed, "epochs").permutation(rest.kept)[fewest:]] = "surplus"


def _count_epochs(rest: _Rest) -> dict[str, Any]:
    counts = Counter(rest.reasons.tolist())
    whys = ("amplitude", "drift", "muscle", "flat", "surplus", "spoilt")
    dropped = {why: counts[why] for why in whys}
    return rest.labels | {"epochs": len(rest.reasons), "used": counts[""], **dropped}


def _measure(
    found: list[_Rest],
    settings: EventSettings,
    tables: dict[str, Rows],
    arrays: dict[str, Any],
    progress: Progress,
) -> None:
    """Add one person's events and features, a channel at a time."""
    frequencies = settings.frequencies_hz
    places: dict[tuple[str, int], list[tuple[_Rest, int]]] = {}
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
            for band, band_hz in settings.bands.items():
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
            if settings.list_events:
                origin = {key: rest.labels[key] for key in ("session", "condition")}
                tables["events"] += [
                    origin | row | {"epoch_start_s": float(starts_s[row["epoch"]])} for row in every
                ]
            arrays.setdefault("spectra", {}).setdefault(rest.labels["condition"], []).append(
                spectrum
            )
            if "example" not in arrays and every:
                epoch = Counter(row["epoch"] for row in every).most_common(1)[0][0]
                marks = [row for row in every if row["epoch"] == epoch]
                arrays["example"] = frequencies, power[:, epoch] / medians[:, None], marks
        arrays["frequencies_hz"] = frequencies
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
    changes: dict[str, dict[str, float]],
    tables: dict[str, Rows],
    arrays: dict[str, Any],
    notes: list[str],
) -> str:
    """Add the tests over people, and say what they found."""
    counts = ", ".join(f"{row['count']:.2f} {row['band']}" for row in tables["overview"])
    headline = f"Events an epoch: {counts}."
    if cohort.people and cohort.unpaired:
        notes.append(f"These lack a usable pre or post: {', '.join(cohort.unpaired)}.")
    if len(cohort.people) < 3:
        if cohort.people or changes:
            notes.append("Tests need three people with both conditions, pre and post.")
        return headline
    tables["paired"] = cohort.paired_tests()
    tables["anova"] = cohort.anova()
    tables["correlations"], arrays["strongest"] = cohort.correlations(changes)
    for scale, scores in changes.items():
        if lacking := [who for who in cohort.people if who not in scores]:
            notes.append(f"These have no change of {scale}: {', '.join(lacking)}.")

    def significant(name: str) -> str:
        p = [row["p_adjusted"] for row in tables[name] if math.isfinite(row["p"])]
        return f"{sum(each <= 0.05 for each in p)} of {len(p)}"

    headline += f" In {len(cohort.people)} people, {significant('paired')} changes"
    headline += f" and {significant('correlations')} correlations" if changes else ""
    return f"{headline} pass a false discovery rate of 5 %."
