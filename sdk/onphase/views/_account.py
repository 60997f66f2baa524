"""The short account of a finished run, which the terminal, the console and the report share."""

from collections.abc import Mapping
from typing import Any

from onphase import qa
from onphase.recording import Run
from onphase.safety import Threshold
from onphase.views._results import results_of
from onphase.views._wording import STATUSES

_MAX_NOTES = 8


def outcome_of(summary: Mapping[str, Any]) -> tuple[str, str]:
    """How a run ended: as `completed`, `inconclusive` or `aborted`, and in a few words."""
    status = summary["status"]
    if status == "aborted":
        return "aborted", STATUSES[status]
    if summary.get("motor_threshold", {}).get("reason") and not summary["dry"]:
        return "inconclusive", "No threshold"
    return "inconclusive" if status == "incomplete" else "completed", STATUSES[status]


def about_run(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Whose run it was, when, and by which threshold it was dosed, as far as that is known."""
    study = summary.get("study", {})
    place = f"session {study['session']}" if study.get("session") else study.get("step")
    rows = [
        ("Person", ", ".join(filter(None, [summary.get("person"), place]))),
        ("Began", summary.get("started", "")[:16].replace("T", " ")),
    ]
    thresholds = summary.get("plan", {}).get("thresholds", ())
    rows += [("Dosed by", f"a threshold of {Threshold.from_description(t)}") for t in thresholds]
    return [row for row in rows if row[1]]


def summary_rows(run: Run) -> list[tuple[str, str]]:
    """What the terminal and the console say of a finished run, as names and values."""
    summary = run.summary
    accuracy = run.summary["accuracy"]
    dry = sum(event.delivered and event.trial_type == "dry" for event in run.events)
    rows = [
        *((each.title, each.sentence) for each in results_of(summary, run.events)),
        *about_run(summary),
        ("Trains", str(summary["trains"])),
        ("Pulses", str(summary["pulses"] - dry)),
    ]
    if dry:
        rows.append(("Dry triggers", str(dry)))
    asked = sum(summary["outcomes"].values())
    if lost := summary.get("undelivered", asked - summary["pulses"]):
        rows.append(("Not delivered", f"{lost} of the pulses of the trains that were begun"))
    if retries := summary.get("retries"):
        rows.append(("Retries", f"{retries}, of trains of which nothing was sent"))
    if summary.get("unasked_pulses"):
        rows.append(("NOT ASKED FOR", f"{summary['unasked_pulses']} further pulses were observed"))
    if intensities := _intensities(run):
        rows.append(("Intensity", intensities))
    if calibration := summary.get("calibration"):
        found = calibration["rhythm_found"]
        rows.append(("Rhythm", f"{summary['iaf_hz']:.2f} Hz" if found else "None was found"))
    if summary["triggers_per_min"] is not None and summary["trains"] > 1:
        rows.append(("Trigger rate", f"{summary['triggers_per_min']:.1f} a minute"))
    if later := summary.get("later_pulses"):
        rows.append(("Later pulses", qa.later_pulses_in_words(later)))
    if accuracy:
        which = "first pulses, " if later else ""
        basis = f"{which}n = {accuracy['n']}, from the {accuracy['source']}"
        rows.append(("Mean absolute error", f"{accuracy['mean_abs_error_deg']:.1f}° ({basis})"))
        rows += [
            (
                f"  {name}",
                f"{own['mean_abs_error_deg']:.1f}°, bias {own['bias_deg']:+.1f}° (n = {own['n']})",
            )
            for name, own in summary.get("accuracy_by_condition", {}).items()
        ]
        rows.append(("Bias", f"{accuracy['bias_deg']:+.1f}°"))
        rows.append(("Circular SD", f"{accuracy['circular_sd_deg']:.1f}°"))
        rows += [("Scoring", note) for note in qa.scoring_notes(summary.get("scoring"))]
    else:
        rows.append(("Accuracy", summary["accuracy_note"] or "Not scored."))
    if summary["lost_samples"]:
        rows.append(("Lost samples", str(summary["lost_samples"])))
    if summary.get("reaches_person") and not summary["dry"]:
        rows += [("Limits", caveat) for caveat in summary.get("caveats", [])]
    notes = summary["notes"]
    if len(notes) > _MAX_NOTES:  # the first are from calibration, and the last say how it ended
        left_out = f"{len(notes) - _MAX_NOTES} more are in summary.json."
        notes = [*notes[: _MAX_NOTES // 2], left_out, *notes[-_MAX_NOTES // 2 :]]
    return [*rows, *(("Note", note) for note in notes), ("Folder", str(run.path))]


def _intensities(run: Run) -> str:
    """The intensities at which pulses were delivered: each of a few, or else their range."""
    given = sorted(
        {
            (event.intensity_pct, event.intensity_pct_mt or 0.0)
            for event in run.events
            if event.delivered and event.intensity_pct is not None
        }
    )
    texts = [
        f"{output:g} % output ({pct_mt:.0f} % MT)" if pct_mt else f"{output:g} % output"
        for output, pct_mt in given
    ]
    return ", ".join(texts) if len(texts) <= 3 else f"{texts[0]} to {texts[-1]}"
