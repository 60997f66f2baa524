"""`onphase analyze mep`: motor-evoked potentials by pulse, condition, intensity and phase."""

import contextlib
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import Field

from onphase._core.channels import find_channel, require_channel
from onphase._core.errors import InputError
from onphase._core.seeds import random_stream
from onphase._core.settings import Names, suggest
from onphase.analysis._inputs import Session, naming_session
from onphase.analysis._mep.sizes import fit_curve, log_sizes, size_ratio, typical_size
from onphase.analysis._mep.sweeps import Sweep, pulses_of, read_sweeps
from onphase.analysis._opening import method
from onphase.analysis._preferred.cosine import fit_cosine
from onphase.analysis._result import Analysis, Progress, Rows, grouped
from onphase.experiment import LEAST_RATE_HZ, MepSettings

_USUAL_REFERENCES = ("test", "peak")
_FEWEST_LEVELS = 4
_PHASE_BIN_DEG = 30
_MOST_SWEEPS_DRAWN = 40


class MepAnalysisSettings(MepSettings):
    """How sweeps are found, read and compared."""

    muscles: Names = ()
    """By default every EMG channel."""
    pulses: str = "auto"
    """`auto`, or a marker's label."""
    reference: str | None = None
    """The condition by which the others are divided: by default `test` or `peak`."""
    permutations: int = Field(default=2000, ge=99, le=1_000_000)
    seed: int = Field(default=0, ge=0)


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
            sweeps, own_notes = _read_session(session, chosen)
        notes += [f"{session.name}: {note}" for note in (*session._notes, *own_notes)]
        for sweep in sweeps:
            rows.append(row := _row(session, sweep))
            if not sweep.mep.spoilt and sweep.position == sweep.of:
                usable.append(row)
                alike = drawn.setdefault((session.name, sweep.muscle, row["condition"]), [])
                alike += [sweep] * (len(alike) < _MOST_SWEEPS_DRAWN)
        if progress:
            progress(done, len(sessions))
    tables = {
        "conditions": _sizes_by(usable, "condition"),
        "meps": rows,
        "ratios": _ratios(usable, chosen.reference),
        **_by_intensity(usable, chosen),
        **_by_phase(usable, chosen),
    }
    responses = sum(row["response"] for row in usable)
    headline = f"{responses} of {len(usable)} usable sweeps have a response."
    summary = {"sweeps": len(rows), "usable": len(usable), "responses": responses}
    described = chosen.model_dump(mode="json")
    return Analysis("mep", headline, tables, described, notes, summary, {"sweeps": drawn})


def _read_session(session: Session, chosen: MepAnalysisSettings) -> tuple[list[Sweep], list[str]]:
    run = session.run
    second = run.emg() if run else None
    if second and not all(
        find_channel(name, second[0].channels) is not None for name in chosen.muscles
    ):
        second = None  # the named muscles may be on the EEG amplifier
    recording, events = second or (session.recording(emg_alone=True), run.events if run else [])
    muscles = [require_channel(name, recording.channels) for name in chosen.muscles]
    muscles = muscles or [at for at, kind in enumerate(recording.kinds) if kind == "emg"]
    if not muscles:
        raise InputError("No channel is known to be EMG.", "Name some with --set muscles=A,B.")
    if recording.sfreq < LEAST_RATE_HZ:
        raise InputError(f"EMG needs {LEAST_RATE_HZ:g} Hz or more, not {recording.sfreq:g} Hz.")
    pulses, notes = pulses_of(session, recording, events, chosen.pulses, muscles)
    if not pulses:
        raise InputError("It has no pulse.", "Name their marker with --set pulses=LABEL.")
    ranges_uv = run.summary.get("muscle_ranges_uv", {}) if run else {}
    sweeps = list(read_sweeps(recording, pulses, muscles, chosen, ranges_uv))
    last = [each for each in sweeps if each.position == each.of]
    spoilt = Counter((each.muscle, each.mep.spoilt) for each in last if each.mep.spoilt)
    notes += [
        f"{count} sweeps of {muscle} are spoilt ({why}), and count in no mean."
        for (muscle, why), count in spoilt.items()
    ]
    clipped = Counter(each.muscle for each in last if each.mep.clipped and not each.mep.spoilt)
    notes += [
        f"{count} responses of {muscle} reached the amplifier's range. They count with their "
        "clipped size, so means that hold them are too small."
        for muscle, count in clipped.items()
    ]
    if run and "phase_search" in run.summary:
        notes.append("The search stopped by its own results, so only its own interval is valid.")
    return sweeps, notes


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


def _ratios(rows: Rows, reference: str | None) -> Rows:
    names = list(dict.fromkeys(row["condition"] for row in rows))
    if reference is not None and reference not in names:
        raise InputError(
            f"No usable sweep has the condition '{reference}'.", suggest(reference, names)
        )
    reference = reference or next((name for name in _USUAL_REFERENCES if name in names), None)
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
