"""`report.html` for a run, or for several that were verified together."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from onphase.devices import NavigatorSettings
from onphase.qa import (
    MEASURES,
    Score,
    Verification,
    first_pulses,
    is_blinded,
    later_pulses_in_words,
    score_later_pulses,
)
from onphase.recording import Run
from onphase.report import _run_figures as figures
from onphase.report._file_report import write_file_report
from onphase.report._findings import SCOPES, budget_rows, condition_rows, finding_rows
from onphase.report._page import Picture, Section, write_page
from onphase.report._run_settings import settings_sections
from onphase.report._run_signal import eeg_before_pulses, signal_sections
from onphase.report._run_timeline import timeline_section
from onphase.views import about_run, outcome_of, results_of

_LEAST_SHARE = 0.01  # A budget with one part over this says no more than the error itself.


def write_run_report(verification: Verification, path: str | Path) -> Path:
    """Write the verdict, the figures, the error budget and the settings of runs as one page.

    Args:
        verification: What `onphase.verify` gave, for runs or for files.
        path: The HTML file, which is replaced if it exists.

    Returns:
        That path.
    """
    runs = verification.runs
    if not runs:
        return write_file_report(verification, Path(path))
    details = verification.details
    first = runs[0]
    summary = runs[0].summary
    config = summary["config"]
    title = f"{config['protocol']['name']} on {config['rig']['name']}"
    verdict: str | None = verification.verdict
    headline = verification.headline
    results = results_of(summary, first.events) if len(runs) == 1 else []
    word = None
    if not details["spec"]:
        # A run was then judged only against chance, so its banner shows its status and no pass.
        verdict, word = outcome_of(summary) if len(runs) == 1 else (None, None)
        headline = _without_judgement(verification)
        is_aimed = any(event.target_phase_deg is not None for event in first.events)
        if len(runs) == 1 and not is_aimed and not is_blinded(first):
            headline = f"{_given(first)}, aimed at no phase."
        if results:
            lead = f"{results[0].title}: {results[0].sentence}"
            headline = f"{lead} {headline}" if is_aimed else lead
        if len(runs) == 1 and summary["reason"] and summary["reason"] not in headline:
            headline = f"{summary['reason']} {headline}"
        if len(runs) == 1 and not first.events and summary["status"] != "aborted":
            headline = "A rest, with no pulses."
    if is_blinded(first):
        headline = f"{headline} Nothing that could tell its arm is shown."

    sections = [
        Section(
            each.title, [each.sentence], (), [figures.result_chart(each)] if each.points else []
        )
        for each in results
    ]
    if later := summary.get("later_pulses") if len(runs) == 1 else None:
        sections.append(_later_pulses(first, later))
    sections += _accuracy(verification)
    if len(runs) == 1 and summary["config"]["protocol"]["blocks"]:
        sections.append(timeline_section(first))
    sections += _conditions(verification)
    uses_eeg = _waits(first) or bool(summary["calibration"]) or not first.events
    if uses_eeg:
        sections += signal_sections(first)
    # In virtual time these are the rig file's own numbers.
    if any(run.events and run.summary["realtime"] for run in runs):
        sections.append(_timing(runs))
    if len(runs) == 1:
        sections += _coil(first)
    sections.append(_what_happened(runs))
    if len(runs) == 1:
        sections += settings_sections(first, uses_eeg)
    else:
        title = f"{len(runs)} runs, from {first.path.name}"
    about = about_run(summary) if len(runs) == 1 else []
    return write_page(
        Path(path), title, sections, verdict=verdict, headline=headline, word=word, about=about
    )


def _given(run: Run) -> str:
    delivered = [event for event in run.events if event.delivered]
    dry = sum(event.trial_type == "dry" for event in delivered)
    counts = {"pulses": len(delivered) - dry, "dry triggers": dry}
    return " and ".join(f"{count} {name}" for name, count in counts.items() if count) or "No pulse"


def _without_judgement(verification: Verification) -> str:
    """The headline, without what is said beside it or is only unsettled against chance."""
    left_out = {"The run", MEASURES["mean_abs_error_deg"].title}
    kept = [f for f in verification.findings if f.name not in left_out or f.verdict == "fail"]
    headline = dataclasses.replace(verification, findings=kept).headline
    return headline.replace("judged only against chance", "not judged")


def _later_pulses(run: Run, later: dict[str, Any]) -> Section:
    score = score_later_pulses(run)
    pictures = [figures.rose([score]), figures.error_over_time([score])] if score else []
    text = f"The pulses after each train's first: {later_pulses_in_words(later)}."
    return Section("Later pulses", [text], pictures=pictures)


def _accuracy(verification: Verification) -> list[Section]:
    details = verification.details
    scored = [
        (run, score)
        for run, score in zip(verification.runs, verification._scores, strict=True)
        if isinstance(score, Score)
    ]
    events = (event for run in verification.runs for event in run.events)
    if not scored and all(event.target_phase_deg is None for event in events):
        return []
    before = eeg_before_pulses(scored[0][0] if scored else verification.runs[0])
    if not scored:
        return [Section("The EEG before the pulses", pictures=[before])] if before else []
    rows = finding_rows(verification.findings, details.get("truth"))
    if not details["spec"]:
        rows = [{k: v for k, v in row.items() if k not in ("Limit", "Verdict")} for row in rows]
    scope = SCOPES.get(details["intervals_sample"], "")
    scores = [score for _, score in scored]
    pictures = _present(figures.rose(scores), figures.error_over_time(scores), before)
    title = "First pulses" if "later_pulses" in scored[0][0].summary else "Accuracy"
    sections = [Section(title, [f"Brackets hold 95 % intervals. {scope}"], rows, pictures)]
    budget = details["budget"]
    if sum(abs(part["share"]) >= _LEAST_SHARE for part in budget.values()) > 1:
        bars = [figures.budget_bars(budget)]
        sections.append(Section("Error budget", table=budget_rows(budget), pictures=bars))
    return sections


def _conditions(verification: Verification) -> list[Section]:
    if "conditions" not in verification.details or not any(map(_waits, verification.runs)):
        return []
    text = [
        "The wait and the rhythm's amplitude each change the response to a pulse, so conditions "
        "that differ in them differ in more than was meant. They are given as medians, with "
        "quartiles.",
        *(each.sentence for each in verification.findings if each.name.endswith("by condition")),
    ]
    rows = condition_rows(verification.details["conditions"])
    return [Section("Conditions", text, rows, figures.confounds(first_pulses(verification.runs)))]


def _waits(run: Run) -> bool:
    """Whether a trial of it waited for its moment, and did not just come when it was due."""
    blocks = run.summary["config"]["protocol"]["blocks"]
    kinds = [*blocks, *(own for block in blocks for own in block.get("conditions") or ())]
    return any(kind.get("rule") or kind.get("timing") not in (None, "open-loop") for kind in kinds)


def _timing(runs: Sequence[Run]) -> Section:
    events = [event for run in runs for event in run.events]
    firsts = [event for event in events if event.pulse == 1 and event.lead_s is not None]
    seen = [event for event in events if event.outcome == "observed"]
    series = {
        "Age of the data": np.array([event.data_age_s for event in firsts]),
        "Compute time": np.array([event.compute_s for event in firsts]),
        "Lead": np.array([event.lead_s for event in firsts]),
        "Pulse less schedule": np.array([(e.onset or 0) - (e.scheduled_onset or 0) for e in seen]),
    }
    picture = figures.latency_histograms(series, "Counts of decisions and pulses.")
    text = [] if picture else ["No train was asked for."]
    if len(runs) == 1 and (allowance := runs[0].summary.get("allowance")):
        text.append(
            f"The run allowed {1e3 * allowance['mean_s']:.1f} ms for a decision on average, and "
            f"{1e3 * allowance['max_s']:.1f} ms at most."
        )
        if (cost_deg := allowance["cost_deg"]) is not None:
            text[-1] += f" That adds about {cost_deg:.1f}° to the error of an aimed pulse."
    return Section("Timing", text, (), _present(picture))


def _coil(run: Run) -> list[Section]:
    navigator = run.summary["config"]["rig"].get("navigator")
    given_mm = (event.values.get("coil_offset_mm") for event in run.events)
    offsets_mm = [each for each in given_mm if each is not None]
    if not navigator or not offsets_mm:
        return []
    given = {key.lower(): value for key, value in navigator.items()}
    limit_mm = float(given.get("max_offset_mm", NavigatorSettings().max_offset_mm))
    cancelled = figures.cancelled_by_navigator(run.events)
    text = (
        f"Over {len(offsets_mm)} pulses, the coil was {np.median(offsets_mm):.1f} mm beside its "
        f"target at the median, and {max(offsets_mm):.1f} mm at most. The navigator cancelled "
        f"{len(cancelled) or 'none'}."
    )
    return [Section("Coil", [text], pictures=[figures.coil_offsets(run.events, limit_mm)])]


def _what_happened(runs: Sequence[Run]) -> Section:
    def row(run: Run) -> dict[str, Any]:
        summary = run.summary
        outcomes = ", ".join(f"{count} {outcome}" for outcome, count in summary["outcomes"].items())
        return {
            "Run": run.path.name,
            "Status": summary["status"].replace("_", " "),
            "Length (s)": round(summary["duration_s"]),
            "Trains": summary["trains"],
            "Given": _given(run),
            "Outcomes": outcomes or "none",
            "Not delivered": summary.get("undelivered"),
            "Lost samples": summary["lost_samples"],
        }

    notes = [note for run in runs for note in run.summary["notes"]][:50]
    return Section("What happened", notes, [row(run) for run in runs])


def _present(*pictures: Picture | None) -> list[Picture]:
    return [picture for picture in pictures if picture]
