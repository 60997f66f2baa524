"""`onphase analyze mep`: motor-evoked potentials by pulse, condition, intensity and phase."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from onphase._core.errors import InputError
from onphase._core.seeds import random_stream
from onphase._core.settings import split_commas, suggest
from onphase.analysis._inputs import Session, naming_session
from onphase.analysis._mep.group import (
    contrast_title,
    group_contrasts,
    main_contrasts,
    person_ratios,
)
from onphase.analysis._mep.session import MepAnalysisSettings, read_session
from onphase.analysis._mep.sizes import fit_curve, log_sizes, size_ratio, typical_size
from onphase.analysis._mep.sweeps import Sweep
from onphase.analysis._opening import method
from onphase.analysis._preferred.cosine import fit_cosine
from onphase.analysis._pulses import marker_key
from onphase.analysis._result import Analysis, Progress, Rows, grouped

_USUAL_REFERENCES = ("test", "peak", "before", "pre", "baseline")
_FEWEST_LEVELS = 4
_PHASE_BIN_DEG = 30
_MOST_SWEEPS_DRAWN = 40


@method(MepAnalysisSettings)
def mep(
    sessions: list[Session], chosen: MepAnalysisSettings, progress: Progress | None
) -> Analysis:
    """Measure each muscle's response to each pulse, and compare sizes within and over people."""
    rows: Rows = []
    usable: Rows = []
    notes: list[str] = []
    drawn: dict[tuple[str, str, str], list[Sweep]] = {}
    for done, session in enumerate(sessions, 1):
        with naming_session(session):
            sweeps, own_notes = read_session(session, chosen)
        notes += [f"{session.name}: {note}" for note in own_notes]
        for sweep in sweeps:
            rows.append(row := _row(session, sweep))
            if not sweep.mep.spoilt and sweep.position == sweep.of:
                usable.append(row)
                alike = drawn.setdefault((row["session"], sweep.muscle, _title(row)), [])
                if len(alike) < _MOST_SWEEPS_DRAWN:
                    alike.append(sweep)
        if progress:
            progress(done, len(sessions))
    reference = _reference(usable, chosen, sessions)
    people = person_ratios(usable, reference)
    contrasts = group_contrasts(people, chosen.reference)
    tables = {
        "conditions": _sizes_by(usable, "condition"),
        "meps": rows,
        "ratios": _ratios(usable, reference),
        "people": people,
        "contrasts": contrasts,
        **_by_intensity(usable, chosen),
        **_by_phase(usable, chosen),
    }
    responses = sum(row["response"] for row in usable)
    headline = f"{responses} of {len(usable)} usable sweeps have a response."
    if contrasts:
        headline = f"{_headline(contrasts)} {headline}"
    if any(
        each.run and (each.run.summary.get("blinding") or {}).get("blinded") for each in sessions
    ):
        notes.append("Some sessions are still blinded, so their arms are not compared.")
    counts = {"sweeps": len(rows), "usable": len(usable), "responses": responses}
    summary = {**counts, "contrasts": contrasts}
    described = chosen.model_dump(mode="json")
    return Analysis("mep", headline, tables, described, notes, summary, {"sweeps": drawn})


def _headline(contrasts: Rows) -> str:
    tested = main_contrasts(contrasts)
    best = min(tested, key=lambda row: row["p"])
    among = f", corrected for {len(tested)} contrasts" if len(tested) > 1 else ""
    return (
        "In {muscle}, {title} is {ratio:.2f} (95 % interval {low:.2f} to {high:.2f}; {people} "
        "people; p = {p_adjusted:.2g}{among})."
    ).format(**best, title=contrast_title(best), among=among)


def _title(row: dict[str, Any]) -> str:
    return f"block {row['block']}, {row['condition']}" if row["block"] else str(row["condition"])


def _row(session: Session, sweep: Sweep) -> dict[str, Any]:
    pulse = sweep.pulse
    mep = sweep.mep
    unnamed = "" if pulse.kind in ("pulse", "unmarked") else pulse.kind
    return {
        **session.labels(),
        "condition": pulse.condition or unnamed or session.condition or "all",
        "block": pulse.block,
        "muscle": sweep.muscle,
        "onset": pulse.onset_s,
        "trial_type": pulse.kind,
        "pulse": sweep.position,
        "intensity_pct": pulse.intensity_pct,
        "target_phase_deg": pulse.target_phase_deg,
        "amplitude_uv": mep.amplitude_uv,
        "latency_s": mep.latency_s,
        "tension_uv": mep.tension_uv,
        "hum_uv": mep.hum_uv,
        "response": int(mep.response),
        "spoilt": mep.spoilt,
        "clipped": int(mep.clipped),
    }


def _column(rows: Rows, name: str = "amplitude_uv") -> list[float]:
    return [row[name] for row in rows]


def _in_order(rows: Rows, column: str) -> list[Rows]:
    """The rows of each value in a column, for each session, muscle and block as they came."""
    blocks = grouped(rows, "session", "muscle", "block").values()
    return [alike for own in blocks for _, alike in sorted(grouped(own, column).items())]


def _sizes_by(rows: Rows, column: str) -> Rows:
    found = []
    for own in _in_order(rows, column):
        latencies_s = [row["latency_s"] for row in own if row["response"]]
        found.append(
            _which(own)
            | {column: own[0][column]}
            | typical_size(_column(own))
            | {"responses": len(latencies_s), "latency_s": np.median(latencies_s or [np.nan])}
            | {"clipped": sum(_column(own, "clipped"))}
        )
    return found


def _reference(rows: Rows, chosen: MepAnalysisSettings, sessions: Sequence[Session]) -> str | None:
    """The condition that was asked for, a usual one, or the first of a file's own markers."""
    names = sorted({row["condition"] for row in rows})

    def find(label: str) -> str | None:
        ending = f"/{marker_key(label)}"
        found = (name for name in names if f"/{marker_key(name)}".endswith(ending))
        return label if label in names else next(found, None)

    arms = {each.group.casefold() for each in sessions if each.group}
    if chosen.reference and not (find(chosen.reference) or chosen.reference.casefold() in arms):
        raise InputError(
            f"No usable sweep has the condition '{chosen.reference}'.",
            suggest(chosen.reference, names),
        )
    usual = [name for name in _USUAL_REFERENCES if name in names]
    listed = split_commas(chosen.pulses) if "," in chosen.pulses else []
    others = [] if any(session.run for session in sessions) else names
    asked = [chosen.reference] if chosen.reference else []
    return next(filter(None, map(find, [*asked, *usual, *listed, *others])), None)


def _ratios(rows: Rows, reference: str | None) -> Rows:
    """Within each block or, for a condition that has a block to itself, within the session."""
    found = []
    groups = grouped(rows, "session", "muscle", "condition")
    for own in _in_order(rows, "condition"):
        which = _which(own)
        bases = groups.get((which["session"], which["muscle"], reference), [])
        by_block = grouped(bases, "block")
        base = by_block.get((which["block"],), bases if len(by_block) == 1 else [])
        if base and own[0]["condition"] != reference:
            labels = which | {"condition": own[0]["condition"], "reference": reference}
            found.append(labels | size_ratio(_column(own), _column(base)))
    return found


def _active(rows: Rows, column: str) -> Sequence[Rows]:
    """For each session, muscle and block, the responses to lone, active pulses with this column."""
    own = [row for row in rows if (row["trial_type"], row["pulse"]) == ("pulse", 1)]
    known = [row for row in own if row[column] is not None]
    blocks = list(grouped(known, "session", "muscle", "block").values())
    if any(len(set(_column(own, column))) > 1 for own in blocks):
        return blocks
    # Each block has one value, so a curve runs across them, if none has the same as another.
    sessions = grouped(known, "session", "muscle").values()
    return [
        [row | {"block": None} for row in own]
        for own in sessions
        if len(grouped(own, "block")) == len(grouped(own, column))
    ]


def _which(rows: Rows) -> dict[str, Any]:
    return {key: rows[0][key] for key in ("session", "muscle", "block")}


def _by_intensity(rows: Rows, chosen: MepAnalysisSettings) -> dict[str, Rows]:
    levels: Rows = []
    curves = []
    for own in _active(rows, "intensity_pct"):
        outputs = _column(own, "intensity_pct")
        if len(set(outputs)) >= _FEWEST_LEVELS:
            levels += _sizes_by(own, "intensity_pct")
            curves.append(_which(own) | fit_curve(outputs, _column(own), chosen.least_uv))
    return {"recruitment": levels, "curves": curves}


def _by_phase(rows: Rows, chosen: MepAnalysisSettings) -> dict[str, Rows]:
    bins: Rows = []
    fits = []
    for own in _active(rows, "target_phase_deg"):
        phases_deg = np.array(_column(own, "target_phase_deg"))
        centres = np.round(phases_deg / _PHASE_BIN_DEG) * _PHASE_BIN_DEG % 360
        binned = [row | {"phase_deg": at} for row, at in zip(own, centres.tolist(), strict=True)]
        bins += _sizes_by(binned, "phase_deg")
        random = random_stream(chosen.seed, "mep phases")
        # Phases that do not go round the cycle have their sizes, and no cosine.
        with contextlib.suppress(InputError):
            fit = fit_cosine(phases_deg, log_sizes(_column(own)), chosen.permutations, random)
            sizes = {"depth": fit.pop("amplitude"), "amplitude_uv": np.exp(fit.pop("mean"))}
            fits.append(_which(own) | fit | sizes)
    return {"phases": bins, "preferred": fits}
