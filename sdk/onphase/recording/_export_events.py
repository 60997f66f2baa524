"""A BIDS `events.tsv`, with a sidecar that gives each column its meaning and unit."""

import json
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from onphase.recording._events import Event
from onphase.recording._export_brainvision import CODES, placed
from onphase.recording._recording import Annotation, Recording
from onphase.recording._tables import write_table

_UNITS = {
    "uv": "uV",
    "mv": "mV",
    "s": "s",
    "ms": "ms",
    "hz": "Hz",
    "mm": "mm",
    "deg": "degrees",
    "pct": "%",
    "mt": "%",
}
"""By the last word of a column's name."""
_MARKER_COLUMNS = {
    "onset": "The time from the first sample",
    "duration": "The marker's length, which is 0 for a pulse",
    "trial_type": "pulse, sham, dry (a trigger without a pulse), gap (no samples, filled with the "
    "last value), or another marker's label after amplifier/ or task/",
    "value": "1 pulse, 2 sham, 3 dry, 4 gap, and from 5 the other markers",
    "sample": "The event's sample, counted from 0",
}
_EVENT_COLUMNS = {
    "train": "The train's number in the run",
    "pulse": "The pulse's number in its train",
    "block": "The block's number in the protocol",
    "condition": "The name of the trial's condition",
    "target_phase_deg": "The phase at which the train was to begin: 0 is the peak",
    "expected_error_deg": "The phase error that the estimator expected for the train",
    "amplitude_uv": "The rhythm's amplitude at the trigger",
    "data_age_s": "The age of the newest sample when the train was decided on",
    "lead_s": "The time from that decision to the train's first pulse",
    "outcome": "observed on a loopback line, or acknowledged by the trigger",
    "site": "Where the coil was",
    "coil": "Which coil it was",
    "intensity_pct": "The intensity, in percent of the stimulator's greatest output",
    "intensity_pct_mt": "The intensity, in percent of the motor threshold",
}
_VALUE_COLUMNS = {
    "coil_offset_mm": "The target's distance from the coil's axis (up to onphase 0.2, its centre)",
    "aimed": "For a later pulse of a train, 1 if a forecast timed it, and 0 if none was good",
    "mep_uv": "The motor evoked potential of the first muscle, from peak to peak",
    "mep_latency_s": "The time from the pulse to the onset of that potential",
    "tension_uv": "That muscle's activity before the pulse",
    "response": "1 if the muscle responded, and 0 if it did not",
    "spoilt": "1 if the trial's measurement cannot be used",
    "clipped": "1 if a muscle's signal reached the end of the amplifier's range",
    "evoked_uv": "The size of the early evoked waves in the EEG",
    "lag_deg": "The difference in phase between the rule's two signals",
    "burst_factor": "The burst's power, as a multiple of the median",
    "burst_hz": "The frequency of the burst in the EEG",
    "after_cue_s": "The time from the task's cue to the pulse",
    "trough_uv": "The slow wave's trough",
    "half_wave_s": "The length of the slow wave's negative half",
}


def write_events(
    events: Sequence[Event], recording: Recording, path: Path, more: Sequence[Annotation] = ()
) -> None:
    """Write a row for each marker. Those of pulses carry what the run knows of them."""
    waiting: dict[tuple[str, int], list[Event]] = defaultdict(list)
    for event in events:
        if event.delivered and event.onset is not None:
            waiting[event.trial_type, round(event.onset * recording.sfreq)].append(event)
    markers = placed(recording) + [(round(each.onset_s * recording.sfreq), each) for each in more]
    others = sorted({each.label for _, each in markers} - set(CODES))
    codes = CODES | {label: number for number, label in enumerate(others, len(CODES) + 1)}
    rows: list[dict[str, Any]] = []
    for at, marker in markers:
        near = (waiting.get((marker.label, at + step)) for step in (0, -1, 1))
        own = next((found.pop(0) for found in near if found), None)
        row = {
            "onset": at / recording.sfreq,
            "duration": marker.duration_s,
            "trial_type": " ".join(marker.label.replace("\t", " ").splitlines()),
            "value": codes[marker.label],
            "sample": at,
            **{name: getattr(own, name, None) for name in _EVENT_COLUMNS},
        }
        if marker.label == "dry":
            row["intensity_pct"] = row["intensity_pct_mt"] = None
        for name, value in own.values.items() if own else ():
            row[f"own_{name}" if name in row else name] = value
        rows.append(row)
    if rows:
        write_table(path, rows)
        names = dict.fromkeys(name for row in rows for name in row)
        write_json(path.with_suffix(".json"), {name: _describe(name) for name in names})


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write a sidecar."""
    path.write_text(json.dumps(content, indent=4, ensure_ascii=False) + "\n", encoding="utf-8")


def _describe(column: str) -> dict[str, str]:
    text = (_VALUE_COLUMNS | _EVENT_COLUMNS | _MARKER_COLUMNS).get(column)
    if text is None and (muscle := re.fullmatch(r"mep_(.+)_uv", column)):
        text = f"The motor evoked potential of {muscle[1]}, from peak to peak"
    described = {"Description": text or f"The value '{column}' of the run's own rule or measure"}
    unit = "s" if column in ("onset", "duration") else _UNITS.get(column.rpartition("_")[2])
    return described | {"Units": unit} if unit else described
