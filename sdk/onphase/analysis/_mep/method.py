"""`onphase analyze mep`: motor-evoked potentials by pulse, condition, intensity and phase."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from onphase._core.errors import InputError
from onphase._core.seeds import random_stream
from onphase._core.settings import split_commas, suggest
from onphase.analysis._inputs import Session, naming_session
from onphase.analysis._mep.session import MepAnalysisSettings, read_session
from onphase.analysis._mep.sizes import fit_curve, log_sizes, size_ratio, typical_size
from onphase.analysis._mep.sweeps import Sweep
from onphase.analysis._opening import method
from onphase.analysis._preferred.cosine import fit_cosine
from onphase.analysis._pulses import marker_key
from onphase.analysis._result import Analysis, Progress, Rows, grouped

_USUAL_REFERENCES = ("test", "peak")
_FEWEST_LEVELS = 4
_PHASE_BIN_DEG = 30
_MOST_SWEEPS_DRAWN = 40


@method(MepAnalysisSettings)
def mep(
    sessions: list[Session], chosen: MepAnalysisSettings, progress: Progress | None
) -> Analysis:
    """Measure each muscle's response to each pulse, and compare the sizes within each session."""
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
                alike = drawn.setdefault((session.name, sweep.muscle, row["condition"]), [])
                if len(alike) < _MOST_SWEEPS_DRAWN:
                    alike.append(sweep)
        if progress:
            progress(done, len(sessions))
    tables = {
        "conditions": _sizes_by(usable, "condition"),
        "meps": rows,
        "ratios": _ratios(usable, _reference(usable, chosen, sessions)),
        **_by_intensity(usable, chosen),
        **_by_phase(usable, chosen),
    }
    responses = sum(row["response"] for row in usable)
    headline = f"{responses} of {len(usable)} usable sweeps have a response."
    summary = {"sweeps": len(rows), "usable": len(usable), "responses": responses}
    described = chosen.model_dump(mode="json")
    return Analysis("mep", headline, tables, described, notes, summary, {"sweeps": drawn})


def _row(session: Session, sweep: Sweep) -> dict[str, Any]:
    pulse = sweep.pulse
    mep = sweep.mep
    unnamed = "" if pulse.kind in ("pulse", "unmarked") else pulse.kind
    return {
        **session.labels(),
        "condition": pulse.condition or unnamed or session.condition or "all",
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


def _sizes_by(rows: Rows, column: str) -> Rows:
    found = []
    groups = grouped(rows, "session", "muscle", column)
    for (session, muscle, value), own in sorted(groups.items()):
        latencies_s = [row["latency_s"] for row in own if row["response"]]
        found.append(
            {"session": session, "muscle": muscle, column: value}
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

    if chosen.reference is not None and not find(chosen.reference):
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
    groups = grouped(rows, "session", "muscle", "condition")
    return [
        {"session": session, "muscle": muscle, "condition": name, "reference": reference}
        | size_ratio(_column(own), _column(groups[session, muscle, reference]))
        for (session, muscle, name), own in sorted(groups.items())
        if name != reference and (session, muscle, reference) in groups
    ]


def _active(rows: Rows, column: str) -> Sequence[Rows]:
    """For each session and muscle, the responses to lone, active pulses that have this column."""
    own = [row for row in rows if (row["trial_type"], row["pulse"]) == ("pulse", 1)]
    known = [row for row in own if row[column] is not None]
    return list(grouped(known, "session", "muscle").values())


def _which(rows: Rows) -> dict[str, Any]:
    return {"session": rows[0]["session"], "muscle": rows[0]["muscle"]}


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
