"""The short account of a run that ends `run`, `repair` and `unblind`."""

from typing import TYPE_CHECKING, Any

from onphase.cli._common import console, print_json

if TYPE_CHECKING:
    from onphase.recording import Run

_STYLES = {"completed": "green", "input_ended": "green", "incomplete": "yellow", "aborted": "red"}
_MAX_NOTES = 8


def print_summary(run: "Run", as_json: bool) -> None:
    """The summary as a table, or as JSON."""
    summary = run.summary
    if summary["reason"]:
        why = f"{summary['status'].capitalize()}: {summary['reason']}"
        console(stderr=True).print(why, style="red", soft_wrap=True)
    if as_json:
        print_json({**summary, "path": str(run.path)})
        return
    config = summary["config"]
    console().print(
        f"{config['protocol']['name']} on {config['rig']['name']}: "
        f"{summary['status'].replace('_', ' ')} after {summary['duration_s']:.0f} s",
        style=f"bold {_STYLES[summary['status']]}",
    )
    print_pairs(summary_rows(run))


def print_pairs(pairs: list[tuple[str, str]]) -> None:
    """Names and values, in two columns."""
    from rich.table import Table

    table = Table(show_header=False, box=None, padding=(0, 2, 0, 0))
    table.add_column(style="dim", no_wrap=True)
    table.add_column(overflow="fold")
    for pair in pairs:
        table.add_row(*pair)
    console().print(table)


def summary_rows(run: "Run") -> list[tuple[str, str]]:
    """What the terminal and the console say of a finished run, as names and values."""
    from onphase.qa import scoring_notes

    summary = run.summary
    accuracy = run.summary["accuracy"]
    pulses = str(summary["pulses"])
    if dry := sum(event.delivered and event.trial_type == "dry" for event in run.events):
        pulses += ", all dry" if summary["dry"] else f", of which {dry} dry"
    rows = [
        ("Trains", str(summary["trains"])),
        ("Pulses", pulses),
    ]
    asked = sum(summary["outcomes"].values())
    if lost := summary.get("undelivered", asked - summary["pulses"]):
        rows.append(("Not delivered", f"{lost} pulses of the trains that were begun"))
    if retries := summary.get("retries"):
        rows.append(("Retries", f"{retries}, of trains of which nothing was sent"))
    if summary.get("unasked_pulses"):
        rows.append(("NOT ASKED FOR", f"{summary['unasked_pulses']} further pulses were observed"))
    if intensities := _intensities(run):
        rows.append(("Intensity", intensities))
    if threshold := summary.get("motor_threshold"):
        rows.append(("Motor threshold", _threshold(threshold)))
    if search := summary.get("phase_search") or summary.get("phase_map"):
        rows.append(("Phase search", search["conclusion"]))
    if calibration := summary.get("calibration"):
        found = calibration["rhythm_found"]
        rows.append(("Rhythm", f"{summary['iaf_hz']:.2f} Hz" if found else "None was found"))
    if summary["triggers_per_min"] is not None:
        rows.append(("Trigger rate", f"{summary['triggers_per_min']:.1f} a minute"))
    if accuracy:
        basis = f"n = {accuracy['n']}, from the {accuracy['source']}"
        rows += [
            ("Mean absolute error", f"{accuracy['mean_abs_error_deg']:.1f}° ({basis})"),
            ("Bias", f"{accuracy['bias_deg']:+.1f}°"),
            ("Circular SD", f"{accuracy['circular_sd_deg']:.1f}°"),
        ]
        rows += [
            (
                f"  {name}",
                f"{own['mean_abs_error_deg']:.1f}°, bias {own['bias_deg']:+.1f}° (n = {own['n']})",
            )
            for name, own in summary.get("accuracy_by_condition", {}).items()
        ]
        rows += [("Scoring", note) for note in scoring_notes(summary.get("scoring"))]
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


def _threshold(found: dict[str, Any]) -> str:
    if found["estimate_pct"] is None:
        return f"None was found. {found['reason']}"
    low, high = found["interval_pct"]
    state = "active" if found["active"] else "at rest"
    return f"{found['estimate_pct']:g} % output {state} (95 % interval {low:g} to {high:g})"


def _intensities(run: "Run") -> str:
    """The intensities at which pulses were delivered: each of a few, or else their range."""
    given = sorted(
        {
            (event.intensity_pct, event.intensity_pct_mt or 0.0)
            for event in run.events
            if event.delivered and event.intensity_pct is not None
        }
    )
    texts = [
        f"{output:g} % output" + f" ({pct_mt:.0f} % MT)" * bool(pct_mt) for output, pct_mt in given
    ]
    return ", ".join(texts) if len(texts) <= 3 else f"{texts[0]} to {texts[-1]}"
