"""The report on another system's triggers, from EEG files or from a virtual lab's truth."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from scipy import signal

from onphase.qa import Evidence, Score, Session, Verification, quiet_eeg
from onphase.report._findings import SCOPES, condition_rows, finding_rows
from onphase.report._page import BLUE, GREY, ORANGE, Picture, Section, new_figure, write_page
from onphase.report._run_figures import error_over_time, rose
from onphase.report._run_signal import mean_before_pulses


def write_file_report(verification: Verification, path: Path) -> Path:
    """The verdict, the figures, and what was read from each file."""
    evidence = verification._evidence
    details = verification.details
    scored = [(each, each.score) for each in evidence if isinstance(each.score, Score)]
    sections = []
    if scored:
        scores = [score for _, score in scored]
        first, score = scored[0]
        pictures = [rose(scores), error_over_time(scores)]
        if first.session:
            # The scored events have the onsets of their artifacts.
            placed = dataclasses.replace(first.session, events=score.events)
            figures = (mean_before_pulses(placed), _spectrum(first, first.session))
            pictures += [each for each in figures if each]
        text = f"Brackets hold 95 % intervals. {SCOPES.get(details['intervals_sample'], '')}"
        if len(evidence) > 1 and first.session:
            text += f" The EEG that is drawn is that of {first.name}."
        sections.append(Section("Accuracy", [text], finding_rows(verification.findings), pictures))
    if "conditions" in details:
        sections.append(Section("Markers", table=condition_rows(details["conditions"])))
    recordings = [each.session.recording for each in evidence if each.session]
    notes = [f"{each.path.name}: {note}" for each in recordings for note in each.notes]
    sections.append(Section("What was read", notes[:50], [_row(each) for each in evidence]))
    title = evidence[0].name if len(evidence) == 1 else f"{len(evidence)} files"
    return write_page(
        path,
        f"The triggers in {title}",
        sections,
        verdict=verification.verdict,
        headline=verification.headline,
    )


def _row(evidence: Evidence) -> dict[str, Any]:
    score = evidence.score
    row: dict[str, Any] = {"File": evidence.name, "Triggers": len(evidence.events)}
    if isinstance(score, str):
        row |= {"Scored": score, "Error": None}
    else:
        error_deg = np.degrees(np.abs(score.possible_errors).mean())
        row |= {"Scored": f"{len(score.events)}, from the {score.source}"}
        row |= {"Error": f"{error_deg:.1f}°"}
    if session := evidence.session:
        row["Target signal"] = " ".join(f"{w:+.2g} {name}" for name, w in session.weights.items())
        row["Band"] = f"{session.band_hz[0]:g} to {session.band_hz[1]:g} Hz"
    return row


def _spectrum(evidence: Evidence, session: Session) -> Picture | None:
    columns = [session.recording.channels.index(name) for name in session.weights]
    eeg, _, sfreq = quiet_eeg(session, columns)
    if not evidence.rhythm or len(eeg) < 2 * sfreq:
        return None
    target = np.nan_to_num(eeg @ list(session.weights.values()))
    frequencies, power = signal.welch(target, sfreq, nperseg=round(2 * sfreq), detrend="linear")
    shown = (frequencies >= 1) & (frequencies <= 45)
    figure, axes = new_figure()
    axes.plot(frequencies[shown], 10 * np.log10(power[shown] + 1e-12), color=BLUE)
    axes.axvspan(*session.band_hz, color=GREY, alpha=0.15, linewidth=0)
    if evidence.rhythm.rhythm.present:
        axes.axvline(evidence.rhythm_hz, color=ORANGE)
    axes.set(xlabel="Frequency (Hz)", ylabel="Power (dB µV²/Hz)")
    return Picture(figure, "The target signal between pulses, with its band and its peak.")
