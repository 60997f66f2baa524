"""Reducing one session's raw EEG to the epochs and covariances that ITPC needs.

The pulses' artifact is fitted at the recording's own rate, and subtracted while the EEG is
downsampled. Bad channels and the ICA are found away from the pulses. Of each train's Pre epoch only
covariances are kept, so that eye components and a reference can still be applied afterwards.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from onphase._core.arrays import Floats
from onphase._core.channels import find_channel, require_channel
from onphase._core.errors import InputError
from onphase._core.settings import Names, Settings, split_commas
from onphase.analysis._cohort import require_places
from onphase.analysis._inputs import Session
from onphase.analysis._itpc.coherence import SFREQ, band_covariances
from onphase.analysis._itpc.decay import fit_artifact
from onphase.analysis._itpc.eyes import SessionComponents, fit_components
from onphase.analysis._preprocess import Eeg, downsample
from onphase.analysis._pulses import REAL, Pulses, find_pulses
from onphase.analysis._rejection import bad_channels
from onphase.analysis._result import Progress
from onphase.devices import Samples

POST_S = 2.5
_LOW_PASS_HZ = 50.0
_LONGEST_PRE_S = 186.0
FEWEST_TRAINS = 3
_AFTERMATH_S = 0.5
_MOST_RESIDUAL_UV = 20.0
_FEWEST_FOR_ICA = 4

_Spans = dict[int, tuple[float, float, float]]

REGIONS: dict[str, tuple[str, ...]] = {
    "target": ("Fp1", "F3", "F7"),
    "contralateral": ("Fp2", "F4", "F8"),
    "medial-frontal": ("Fz", "FC1", "FC2"),
    "occipital": ("O1", "Oz", "O2"),
}


class ItpcSettings(Settings):
    """The keys of `onphase analyze itpc`."""

    pulses: str = "auto"
    kind: Literal["auto", "pulse", "sham", "dry"] = "auto"
    split: Literal["condition", "target", "none"] = "condition"
    interpolate_s: tuple[
        Annotated[float, Field(ge=-0.02, le=0)], Annotated[float, Field(ge=0, le=0.1)]
    ] = (-0.001, 0.0175)
    eyes: Literal["ica", "none"] = "ica"
    eye_correlation: float = Field(default=0.9, gt=0, le=1)
    reference: str = "auto"
    band_hz: tuple[float, float] = (6.0, 13.0)
    regions: dict[str, Annotated[Names, Field(min_length=1)]] = Field(default=REGIONS, min_length=1)
    weighted: bool = True
    seed: int = Field(default=0, ge=0)

    @model_validator(mode="after")
    def _band_fits(self) -> Self:
        if not 1 <= self.band_hz[0] <= self.band_hz[1] - 1 <= 29:
            raise ValueError("band_hz must lie within 1 to 30 Hz, and be at least 1 Hz wide")
        return self


@dataclass(frozen=True)
class Trains:
    """The trains of one condition."""

    labels: dict[str, Any]
    numbers: list[int]
    post: Samples
    """Shaped (trains, channels, samples)."""
    pre: Floats
    """The covariances of `band_covariances`, for each train."""
    facts: dict[str, Any]


@dataclass(frozen=True)
class Prepared:
    """A session before its eye components are chosen, which takes the person's other sessions."""

    name: str
    channels: tuple[str, ...]
    reference: list[int]
    regions: dict[str, list[int]]
    conditions: list[Trains]
    components: SessionComponents | None
    cleaning: dict[str, Any]
    notes: list[str]


def prepare(session: Session, settings: ItpcSettings, progress: Progress | None = None) -> Prepared:
    """Take the artifact out, bring the EEG to 250 Hz, fit the ICA and cut the epochs."""
    recording = session.recording()
    notes = list[str]()
    notes += recording.notes
    names = [recording.channels[at] for at in recording.eeg_indices]
    if settings.regions == REGIONS:
        require_places(recording)
    _choose_regions(settings, names, [])  # a wrong name is refused before the long part
    _choose_reference(settings.reference, names, [])
    everything = find_pulses(session, recording, settings.pulses).named_by(settings.split)
    notes += everything.notes
    pulses = _of_one_kind(everything, settings.kind, notes)
    real = everything.of_kind(*REAL).onsets_s
    spans = _usable_trains(pulses, real, recording.duration_s, notes)
    artifact = fit_artifact(recording, real, settings.interpolate_s) if len(real) else None
    repair = artifact.repair if artifact else None
    eeg = downsample(recording, SFREQ, low_pass_hz=_LOW_PASS_HZ, repair=repair, progress=progress)
    quiet = np.ones(len(eeg.samples), bool)
    for onset in real:
        quiet[max(0, round((onset - 0.05) * SFREQ)) : round((onset + _AFTERMATH_S) * SFREQ)] = False
    bad = bad_channels(eeg.sound_seconds(quiet))
    bad = {at: why for at, why in bad.items() if names[at] != recording._reference}
    if eeg.spoilt is not None:
        quiet &= ~eeg.spoilt
    spans = _unbroken(spans, eeg, notes)
    notes += [f"{names[at]} is {why}, and was left out." for at, why in bad.items()]
    good = [at for at in range(len(names)) if at not in bad]
    if bad:
        eeg = replace(eeg, samples=eeg.samples[:, good], channels=tuple(names[at] for at in good))
    regions = _choose_regions(settings, eeg.channels, notes)
    reference = _choose_reference(settings.reference, eeg.channels, notes)
    cleaning: dict[str, Any] = {"pulses": len(pulses), "found_from": pulses.origin}
    if artifact:
        used = [good[at] for picks in (*regions.values(), reference) for at in picks]
        left_uv = float(artifact.left_uv[used].max())
        start_s, end_s = artifact.window_s
        cleaning |= {"bridged_from_s": start_s, "bridged_to_s": end_s, "left_uv": left_uv}
        if left_uv > _MOST_RESIDUAL_UV:
            notes.append(
                f"The fit leaves {left_uv:.0f} µV of the mean response, which is more than a brain "
                "gives. This ITPC may be the artifact's."
            )
    with_ica = settings.eyes == "ica" and len(good) >= _FEWEST_FOR_ICA
    return Prepared(
        name=session.labels()["session"],
        channels=eeg.channels,
        reference=reference,
        regions=regions,
        conditions=_by_condition(session, eeg, pulses, spans, settings, notes),
        components=fit_components(eeg, quiet, settings.seed) if with_ica else None,
        cleaning=cleaning,
        notes=notes,
    )


def _by_condition(
    session: Session,
    eeg: Eeg,
    pulses: Pulses,
    spans: _Spans,
    settings: ItpcSettings,
    notes: list[str],
) -> list[Trains]:
    """The epochs of each condition that has enough trains."""

    def cut(start_s: float, size: int) -> Samples:
        return eeg.samples[round(start_s * eeg.sfreq) :][:size]

    found = []
    for name in dict.fromkeys(sorted(pulses.conditions.tolist())):
        own = pulses.where(pulses.conditions == name)
        kept = {number: span for number, span in spans.items() if span[1] in own.onsets_s}
        if len(kept) < (1 if session._part_of else FEWEST_TRAINS):
            notes.append(f"The condition '{name}' has only {len(kept)} usable trains: no result.")
            continue
        if len(aims := np.unique(own.targets_deg)) > 1:
            notes.append(f"Trains aimed at {len(aims)} phases are pooled. split=target parts them.")
        pre = (cut(since, round((first - since) * eeg.sfreq)) for since, first, _ in kept.values())
        condition = " ".join(filter(None, (session.condition, name))) or None
        trains = Trains(
            labels=session.labels() | {"condition": condition},
            numbers=list(kept),
            post=np.array([cut(last, round(POST_S * SFREQ)).T for *_, last in kept.values()]),
            pre=np.array([band_covariances(epoch, settings.band_hz) for epoch in pre]),
            facts=_facts(session, own),
        )
        found.append(trains)
    if not (found or session._part_of):
        raise InputError(
            f"ITPC needs at least {FEWEST_TRAINS} trains of one condition with unbroken EEG "
            "around them, and no condition has that.",
            "To pool the conditions, use --set split=none.",
        )
    return found


def _unbroken(spans: _Spans, eeg: Eeg, notes: list[str]) -> _Spans:
    """The trains whose epochs are whole. A Pre epoch begins after whatever last spoilt the EEG."""
    faults = np.union1d(eeg.seams, [] if eeg.spoilt is None else np.flatnonzero(eeg.spoilt) + 1)
    kept = {}
    for number, (since, first, last) in spans.items():
        since = faults[faults <= first * eeg.sfreq].max(initial=since * eeg.sfreq) / eeg.sfreq
        start = np.round([last * eeg.sfreq])
        if first - since >= POST_S - 1e-9 and eeg.is_whole(start, start + POST_S * eeg.sfreq)[0]:
            kept[number] = (float(since), first, last)
    if dropped := len(spans) - len(kept):
        notes.append(
            f"{dropped} trains were left out, as the EEG beside them has a pause or a gap, is "
            "marked as bad, or has samples that are not numbers."
        )
    return kept


def _of_one_kind(pulses: Pulses, kind: str, notes: list[str]) -> Pulses:
    present = [each for each in ("pulse", "sham", "dry") if each in pulses.kinds]
    if not present:
        raise InputError(
            f"No pulses were found from {pulses.origin}.",
            "Name their marker with --set pulses=LABEL.",
        )
    chosen = present[0] if kind == "auto" else kind
    if chosen not in present:
        raise InputError(f"It has no triggers of the kind '{kind}', only {' and '.join(present)}.")
    if kind == "auto" and present != ["pulse"]:
        notes.append(f"Its triggers of the kind '{chosen}' were analysed.")
    return pulses.of_kind(chosen)


def _usable_trains(pulses: Pulses, real_s: Floats, duration_s: float, notes: list[str]) -> _Spans:
    """For each train with room on both sides: its Pre epoch's start, its first and last pulse."""
    spans = {}
    trains = pulses.by_train()
    others = np.union1d(pulses.onsets_s, real_s)
    for number, train in enumerate(trains, 1):
        first = float(train[0])
        last = float(train[-1])
        since = others[others < first].max(initial=max(0.0, first - _LONGEST_PRE_S))
        until = others[others > last].min(initial=duration_s - 2 / SFREQ)
        if min(first - since, until - last) >= POST_S:
            spans[number] = (float(since), first, last)
    if len(spans) < FEWEST_TRAINS:
        raise InputError(
            f"ITPC needs at least {FEWEST_TRAINS} trains with {POST_S} s free before and after, "
            f"and {len(spans)} of the {len(trains)} have that."
        )
    if dropped := len(trains) - len(spans):
        notes.append(f"{dropped} of {len(trains)} trains lack {POST_S} s before or after them.")
    return spans


def _choose_regions(
    settings: ItpcSettings, channels: Sequence[str], notes: list[str]
) -> dict[str, list[int]]:
    regions = {}
    for region, names in settings.regions.items():
        found = {name: find_channel(name, channels) for name in names}
        if picks := [at for at in found.values() if at is not None]:
            regions[region] = picks
        if missing := ", ".join(name for name, at in found.items() if at is None):
            notes.append(f"The region {region} lacks {missing}{'' if picks else ': no result'}.")
    if not regions:
        raise InputError(
            f"None of the regions' channels is among {', '.join(channels)}.",
            "Name a region of your own, as in --set regions.motor=C3,C1.",
        )
    return regions


def _choose_reference(reference: str, channels: Sequence[str], notes: list[str]) -> list[int]:
    match reference.lower():
        case "none":
            return []
        case "average":
            return list(range(len(channels)))
        case "auto" if find_channel("TP10", channels) is None:
            notes.append("It has no usable TP10, so its own reference was kept.")
            return []
        case "auto":
            reference = "TP10"
    return [require_channel(name, channels) for name in split_commas(reference)]


def _facts(session: Session, pulses: Pulses) -> dict[str, Any]:
    """What `course` needs to know besides the ITPC."""
    intervals = np.concatenate([np.diff(train) for train in pulses.by_train()])
    preferred = session._row.number("preferred_phase_deg") if session._row else None
    if preferred is None and np.ptp(pulses.targets_deg) == 0:
        preferred = float(pulses.targets_deg[0])
    return {
        "frequency_hz": 1 / float(intervals.mean()) if len(intervals) else math.nan,
        "preferred_phase_deg": preferred,
    }
