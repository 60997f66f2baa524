"""Scoring a run by the best that it has: a truth, dry triggers, or the EEG before its pulses."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from onphase.qa._scoring.recorded import score_session
from onphase.qa._scoring.scores import TRUTH, Score
from onphase.qa._scoring.session import aimed_pulses, session_of
from onphase.recording import TRUTH_FILE, Event, Run, read_table

_TRUTH_MATCH_S = 0.25
_LATER_MATCH_S = 0.08


@dataclass(frozen=True)
class TruePulse:
    """A row of a truth file."""

    host_time_s: float
    reference_phase_deg: float | None


def is_blinded(run: Run) -> bool:
    """Whether nothing may be shown that could tell the run's arm."""
    return bool((run.summary.get("blinding") or {}).get("blinded"))


def seen_by_amplifier(run: Run, events: Sequence[Event]) -> bool:
    """Whether most of these events have their onset from a loopback marker."""
    labels = run.summary["config"]["rig"]["loopback"]
    seen = [
        event.outcome == "observed" and labels["dry" if event.trial_type == "dry" else "pulse"]
        for event in events
    ]
    return 2 * sum(map(bool, seen)) > len(seen)


def rhythm_hz(run: Run) -> float:
    """The frequency by which a delay becomes an angle: the person's, or the band's middle."""
    return float(run.summary["iaf_hz"] or np.mean(run.summary["target"]["band_hz"]))


def score_run(run: Run) -> Score | str:
    """The run's score, or the reason why it has none."""
    if is_blinded(run):
        return "The run is blinded."
    aimed = aimed_pulses(run.events)
    if not aimed:
        return "No train was aimed at a phase."
    if any(event.trial_type != "dry" for event in aimed) and (truth := score_from_truth(run)):
        return truth
    return score_from_recording(run)


def score_from_recording(run: Run) -> Score | str:
    """The score that the run would have on hardware, or the reason why it would have none."""
    score = score_session(session_of(run), catch_trials=True)
    if isinstance(score, str) or not score.stands_for:
        return score
    dry = [event for event in score.events if event.trial_type == "dry"]
    blocks = {event.block for event in dry}
    caught = [e for e in aimed_pulses(run.events) if e.trial_type != "dry" and e.block in blocks]
    if not (seen_by_amplifier(run, caught) and seen_by_amplifier(run, dry)):
        return score
    late_rad = 2 * np.pi * rhythm_hz(run) * (_mean_lateness_s(caught) - _mean_lateness_s(dry))
    # The real pulses that were scored by themselves have that lateness in their phases already.
    is_real = np.array([event.trial_type != "dry" for event in score.events])
    return replace(score, reached=score.reached - late_rad * is_real, late_rad=late_rad)


def _mean_lateness_s(events: Sequence[Event]) -> float:
    seen = [event for event in events if event.outcome == "observed"]
    return float(np.mean([(event.onset or 0.0) - (event.scheduled_onset or 0.0) for event in seen]))


def true_pulses(run: Run, events: Sequence[Event]) -> list[TruePulse | None]:
    """The truth file's row for each event, where there is one."""
    if not (run.path / TRUTH_FILE).is_file():
        return [None] * len(events)
    rows = read_table(run.path / TRUTH_FILE, ["host_time_s", "reference_phase_deg"])
    truths = [
        TruePulse(row.number("host_time_s") or 0.0, row.number("reference_phase_deg"))
        for row in rows
    ]
    # Pulses that come soon after another have no reference phase.
    truths = [truth for truth in truths if truth.reference_phase_deg is not None]
    times = np.array([truth.host_time_s for truth in truths])
    found: list[TruePulse | None] = []
    for event in events:
        apart_s = np.abs(times - (event.host_time_s or 0.0))
        most_s = _TRUTH_MATCH_S if event.pulse == 1 else _LATER_MATCH_S
        found.append(truths[apart_s.argmin()] if np.any(apart_s < most_s) else None)
    return found


def score_from_truth(run: Run, events: Sequence[Event] | None = None) -> Score | None:
    """Those of these events, by default the aimed first pulses, that a truth file knows."""
    aimed = aimed_pulses(run.events) if events is None else events
    known = [(e, truth) for e, truth in zip(aimed, true_pulses(run, aimed), strict=True) if truth]
    if not known:
        return None
    reached = np.radians([truth.reference_phase_deg or 0.0 for _, truth in known])
    unscored = +Counter({"not in the truth file": len(aimed) - len(known)})
    return Score(TRUTH, [event for event, _ in known], reached, [None] * len(known), unscored)
