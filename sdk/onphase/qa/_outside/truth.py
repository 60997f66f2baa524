"""A virtual lab's truth file as evidence: the phase that each edge met at the scalp."""

import cmath
import json
import math
from pathlib import Path

import numpy as np

from onphase._core.errors import InputError, UsageError
from onphase.devices import Outcome
from onphase.qa._outside.conventions import convention_caveats
from onphase.qa._outside.triggers import Mark, Triggers, choose
from onphase.qa._scoring.scores import TRUTH, Score
from onphase.qa._verify.evidence import Evidence
from onphase.recording import Event, Row, read_table

_SIGNAL_KEYS = {"channels", "weights", "reference"}


def is_truth_file(path: Path) -> bool:
    """Whether a file is named as the simulator names its truth."""
    return "truth" in path.name.lower() and path.suffix.lower() in (".tsv", ".csv", ".xlsx")


def evidence_of_truth(path: Path, triggers: Triggers) -> Evidence:
    """Score the first pulse of each train that reached a lab.

    Raises:
        OnphaseError: It is no truth file, is empty, or lacks the target's channels or band.
    """
    if triggers.rig or triggers.kind != "auto" or triggers.train_gap_s:
        raise UsageError("A truth file knows its pulses: it takes no --rig, --kind or --train-gap.")
    rows = read_table(path, ["host_time_s", "trial_type", "reference_phase_deg"])
    if not rows:
        raise InputError(
            f"{path} is empty: no trigger has reached the lab.",
            "An edge on the fire line gives a pulse only if the stimulator is armed.",
        )
    by_time = {row.number("host_time_s") or 0.0: row for row in rows}
    marks = [Mark(time_s, row.text("trial_type")) for time_s, row in by_time.items()]
    marks = choose(marks, triggers.pulses, triggers.target_phase_deg, path)
    has_conditions = len({(mark.label, mark.target_phase_deg) for mark in marks}) > 1
    events: list[Event] = []
    scored: list[Event] = []
    phases, frequencies_hz = [], []
    for mark in marks:
        row = by_time[mark.onset_s]
        phase = _phase(row, triggers)
        if phase is None and not events:
            continue
        events.append(
            Event(
                onset=mark.onset_s - marks[0].onset_s,
                trial_type=mark.label,
                train=len(scored) + (phase is not None),
                pulse=events[-1].pulse + 1 if phase is None else 1,
                target_phase_deg=mark.target_phase_deg,
                outcome=Outcome.ACKNOWLEDGED,
                condition=mark.label if has_conditions else None,
            )
        )
        if phase is not None:
            scored.append(events[-1])
            phases.append(phase)
            frequencies_hz.append(row.number("frequency_hz"))
    if not scored:
        raise InputError(f"No trigger in {path} has a phase.")
    score = Score(TRUTH, scored, np.array(phases), [None] * len(scored), {})
    caveats = [*convention_caveats(score), "The person and the devices are simulated."]
    if later := len(events) - len(scored):
        caveats.append(f"{later} triggers came within 0.25 s of another, and are not scored.")
    known_hz = [each for each in frequencies_hz if each] or triggers.targeting.band_hz
    return Evidence(path, path.name, events, score, float(np.median(known_hz)), caveats=caveats)


def _phase(row: Row, triggers: Triggers) -> float | None:
    """Of the signal asked for, from each channel's analytic value; or of the lab's own target."""
    targeting = triggers.targeting
    if (own_deg := row.number("reference_phase_deg")) is None:
        return None
    given = targeting.model_fields_set
    try:
        if "band_hz" in given and tuple(json.loads(row.text("band_hz"))) != targeting.band_hz:
            raise row.error(
                f"the truth is of the band {row.cells['band_hz']} Hz",
                "For another, start the lab with --set targeting.band_hz=BAND.",
            )
        if not given & _SIGNAL_KEYS:
            return math.radians(own_deg)
        values = {name: complex(*z) for name, z in json.loads(row.text("analytic_uv")).items()}
    except (ValueError, TypeError, AttributeError) as error:
        raise row.error("the row is damaged or cut short") from error
    weights = targeting.weights_for(list(values))
    return cmath.phase(sum(weight * values[name] for name, weight in weights.items()))
