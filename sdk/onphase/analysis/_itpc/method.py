"""`onphase analyze itpc`."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from onphase._core.arrays import Floats
from onphase._core.seeds import random_stream
from onphase.analysis._inputs import Session, by_person, naming_session
from onphase.analysis._itpc.coherence import SFREQ, phasors, weighted_itpc
from onphase.analysis._itpc.eyes import Match, match_eyes
from onphase.analysis._itpc.session import FEWEST_TRAINS, ItpcSettings, Prepared, Trains, prepare
from onphase.analysis._opening import method
from onphase.analysis._result import Analysis, Progress, Rows, grouped, step
from onphase.analysis._stats import adjust

_TABLE_STEP = 5  # samples: 20 ms is ample for a band 7 Hz wide
_TRAINS_TRACED = 6


@dataclass
class Measured:
    """One session's rows in each table."""

    itpc: Rows = field(default_factory=list)
    timecourse: Rows = field(default_factory=list)
    trains: Rows = field(default_factory=list)
    cleaning: Rows = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    eye_maps: list[tuple[str, tuple[str, ...], Any]] = field(default_factory=list)
    traces: list[tuple[dict[str, Any], Any]] = field(default_factory=list)
    """For the first region: its row, and the phases of its first trains over time."""


@method(ItpcSettings)
def itpc(sessions: list[Session], chosen: ItpcSettings, progress: Progress | None) -> Analysis:
    """Measure the trial-weighted phase coherence after each session's trains, in each region."""
    measured: dict[str, Measured] = {}
    done = 0
    # A person at a time, so that memory does not grow with the cohort.
    for own in by_person(sessions):
        prepared: list[Prepared] = []
        for session in (sessions[at] for at in own):
            with naming_session(session):
                prepared.append(prepare(session, chosen, step(progress, done, len(sessions))))
            done += 1
        measured |= _measure_person(prepared, chosen)
    ordered = [measured[name] for name in dict.fromkeys(s.labels()["session"] for s in sessions)]
    tables = {
        name: [row for each in ordered for row in getattr(each, name)]
        for name in ("itpc", "timecourse", "trains", "cleaning")
    }
    return Analysis(
        "itpc",
        _headline(tables["itpc"]),
        tables,
        chosen.model_dump(mode="json"),
        notes=[note for each in ordered for note in each.notes],
        summary={"itpc": tables["itpc"]},
        _arrays={
            "eye_maps": [found for each in ordered for found in each.eye_maps],
            "traces": [found for each in ordered for found in each.traces],
        },
    )


@dataclass(frozen=True)
class _Phases:
    """One run's trains of one condition, in one region."""

    trains: Trains
    region: str
    relative_alpha: Floats
    units: NDArray[np.complex128]
    """Phasors, as the mean over the region, of which a channel may be bad in one run alone."""


def _measure_person(runs: Sequence[Prepared], settings: ItpcSettings) -> dict[str, Measured]:
    """Finish one person's sessions, which share a template of the eyes. Each may have parts."""
    fitted = [each.components for each in runs if each.components]
    matches = iter(match_eyes(fitted, settings.eye_correlation) if fitted else [])
    results = {each.name: Measured() for each in runs}
    phases: dict[str, list[_Phases]] = {name: [] for name in results}
    for run in runs:
        eyes = next(matches) if run.components else []
        phases[run.name] += _phases(run, eyes, settings, results[run.name])
    for name, result in results.items():
        _measure(name, phases[name], settings, result)
        result.notes = [f"{name}: {note}" for note in dict.fromkeys(result.notes)]
    return results


def _phases(
    run: Prepared, eyes: list[Match], settings: ItpcSettings, result: Measured
) -> Iterator[_Phases]:
    result.notes += run.notes
    mixing = np.eye(len(run.channels))
    if found := run.components:
        mixing = found.without([match.component for match in eyes])
        result.eye_maps += [
            (f"{run.name}: {match.kind}", found.channels, found.mixing[:, match.component])
            for match in eyes
        ]
    if settings.eyes == "ica" and not eyes:
        result.notes.append("No eye component was found, so none was removed.")
    if run.reference:
        mixing = mixing - mixing[run.reference].mean(axis=0)
    removed = ", ".join(f"{match.kind} (r = {match.correlation:.2f})" for match in eyes)
    result.cleaning.append({"session": run.name, **run.cleaning, "eye_components": removed or None})
    for trains, (region, picks) in itertools.product(run.conditions, run.regions.items()):
        filters = mixing[[at for at in picks if [at] != run.reference]]
        if not len(filters):
            result.notes.append(f"The region {region} is only the reference: no result.")
            continue
        band, broad = np.einsum("rc,tbcd,rd->bt", filters, trains.pre, filters, optimize=True)
        units = phasors(filters @ trains.post, settings.band_hz).mean(axis=1, keepdims=True)
        yield _Phases(trains, region, band / np.maximum(broad, 1e-30), units)


def _measure(
    session: str, phases: Sequence[_Phases], settings: ItpcSettings, result: Measured
) -> None:
    name = {"session": session}
    alike: dict[tuple[str | None, str], list[_Phases]] = {}
    for each in phases:
        alike.setdefault((each.trains.labels["condition"], each.region), []).append(each)
    for (_, region), parts in alike.items():
        trains = parts[0].trains
        relative = np.concatenate([each.relative_alpha for each in parts])
        if len(relative) < FEWEST_TRAINS:
            result.notes.append(f"Only {len(relative)} trains can be used: no result.")
            continue
        units = np.concatenate([each.units for each in parts])
        ends = itertools.accumulate((each.trains.numbers[-1] for each in parts), initial=0)
        numbers = [
            n + at for each, at in zip(parts, ends, strict=False) for n in each.trains.numbers
        ]
        weights = relative if settings.weighted else np.ones(len(relative))
        coherence = weighted_itpc(units, weights, random_stream(settings.seed, "chance"))
        where = {"condition": trains.labels["condition"], "region": region}
        result.itpc.append(
            {**trains.labels, **where, "trains": len(weights), **coherence.describe()}
            | {"relative_alpha": float(relative.mean()), **trains.facts}
        )
        if region == phases[0].region:
            traced = units[:_TRAINS_TRACED, :, : round(SFREQ)].mean(axis=1)
            result.traces.append((result.itpc[-1], np.degrees(np.angle(traced)) % 360))
        phases_deg = np.degrees(np.angle(units[..., coherence.peak].mean(axis=1))) % 360
        shares = weights / weights.sum()
        result.trains += [
            {**name, **where, "train": train, "weight": float(share), "phase_deg": float(phase)}
            for train, share, phase in zip(numbers, shares, phases_deg, strict=True)
        ]
        result.timecourse += [
            {**name, **where, "time_s": at / SFREQ, "itpc": float(abs(coherence.mean[at]))}
            | {"chance": float(coherence.chance[at])}
            for at in range(0, len(coherence.mean), _TABLE_STEP)
        ]


def _headline(rows: Rows) -> str:
    if not rows:
        return "No region could be analysed."
    first = [row for row in rows if row["region"] == rows[0]["region"]]
    if len(first) == 1:
        return (
            "In the {region} region the first ITPC peak is {itpc:.2f}, at {peak_s:.3f} s and "
            "{phase_deg:.0f}°; chance gives {chance:.2f} (p = {p:.2g}, {trains} trains)."
        ).format(**first[0] | {"phase_deg": round(first[0]["phase_deg"]) % 360})
    conditions = grouped(first, "condition")
    if len(conditions) > 1:
        each = ", ".join(
            f"{np.median([row['itpc'] for row in own]):.2f} for {name or 'no condition'} "
            f"(chance {np.median([row['chance'] for row in own]):.2f})"
            for (name,), own in conditions.items()
        )
        median = "median " if len(first) > len(conditions) else ""
        return f"In the {first[0]['region']} region the {median}first ITPC peak is {each}."
    value, chance = (np.median([row[key] for row in first]) for key in ("itpc", "chance"))
    above = sum(row["p_adjusted"] <= 0.05 for row in adjust(first))
    return (
        f"In the {first[0]['region']} region the median first ITPC peak is {value:.2f}; chance "
        f"gives {chance:.2f}. {above} of {len(first)} sessions are above chance, at a false "
        "discovery rate of 5 %."
    )
