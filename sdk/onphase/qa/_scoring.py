"""The phase that each train's first pulse reached, from the recording or from a truth file."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from onphase.phase._reference import phase_at, reference_analytic, wrap
from onphase.qa._circular import describe_errors
from onphase.recording import Event, Recording, Run
from onphase.recording._run import TRUTH_FILE
from onphase.recording._tables import read_table

Floats = NDArray[np.float64]

_REACH_S = 0.5  # of the reference filter, to each side
_SPOILT_S = 1.0  # after a real pulse
_SEGMENT_S = 60.0
_MARGIN_S = 4.0  # around a segment, beyond which the Hilbert transform sees next to nothing
_TRUTH_MATCH_S = 0.25


@dataclass(frozen=True)
class Score:
    """The first pulses that can be scored, and the phase that each reached."""

    source: str
    events: Sequence[Event]
    reached: Floats

    @property
    def errors(self) -> Floats:
        """Reached less target, in radians, so that late is positive."""
        return wrap(self.reached - np.radians([e.target_phase_deg or 0.0 for e in self.events]))


@dataclass(frozen=True)
class TruePulse:
    """A row of a truth file."""

    host_time_s: float
    reference_phase_deg: float | None


def aimed_pulses(run: Run) -> list[Event]:
    """The first pulse of each train that was delivered and had a target."""
    return [
        e for e in run.events if e.pulse == 1 and e.delivered and e.target_phase_deg is not None
    ]


def score_run(run: Run) -> Score | str:
    """The run's score, or the reason why it has none."""
    if (run.summary.get("blinding") or {}).get("blinded"):
        return "The run is blinded."
    aimed = aimed_pulses(run)
    if not aimed:
        return "No train was aimed at a phase."
    if any(event.trial_type != "dry" for event in aimed) and (truth := score_from_truth(run)):
        return truth
    if all(event.trial_type != "dry" for event in aimed):
        return (
            "A real pulse hides the EEG from which its phase would be read. The accuracy "
            "protocol measures this rig with dry triggers."
        )
    return score_from_recording(run) or "Every trigger is too near a gap, a pulse or an end."


def describe_score(score: Score | str) -> dict[str, Any]:
    """The `accuracy` and `accuracy_note` of a run's summary."""
    if isinstance(score, str):
        return {"accuracy": None, "accuracy_note": score}
    accuracy = {"source": score.source, **describe_errors(score.errors)}
    return {"accuracy": accuracy, "accuracy_note": None}


def score_from_recording(run: Run) -> Score | None:
    """The dry triggers around which the recording is whole and free of pulses."""
    recording = run.recording()
    spoilt = [(-np.inf, 0.0), (recording.duration_s, np.inf), *spoilt_spans(run, recording.sfreq)]
    starts, ends = np.array(spoilt).T
    events = [
        event
        for event in aimed_pulses(run)
        if event.trial_type == "dry"
        and event.onset is not None
        and not np.any((starts - _REACH_S < event.onset) & (event.onset < ends + _REACH_S))
    ]
    if not events:
        return None
    reached = reference_phases(run, np.array([event.onset for event in events]))
    return Score("recording", events, reached)


def spoilt_spans(run: Run, sfreq: float) -> list[tuple[float, float]]:
    """Where the recording holds filled gaps, or the artifacts of pulses."""
    gaps = [r for r in run.log() if r["record"] == "gap"] if run.summary["lost_samples"] else []
    return [(gap["onset"], gap["onset"] + gap["samples"] / sfreq) for gap in gaps] + [
        (event.onset, event.onset + _SPOILT_S)
        for event in run.events
        if event.trial_type != "dry" and event.onset is not None and event.outcome.sent
    ]


def reference_phases(run: Run, times_s: Floats) -> Floats:
    """The reference phase of the run's target signal at these onsets, in any shape."""
    recording, phases = run.recording(), np.full(times_s.shape, np.nan)
    band = tuple(run.summary["target"]["band_hz"])
    for segment in np.unique(times_s // _SEGMENT_S):
        inside = times_s // _SEGMENT_S == segment
        first = max(0, int((times_s[inside].min() - _MARGIN_S) * recording.sfreq))
        last = int((times_s[inside].max() + _MARGIN_S) * recording.sfreq)
        target = target_signal(run, recording, first, last)
        analytic = reference_analytic(np.nan_to_num(target), recording.sfreq, band)
        phases[inside] = phase_at(
            analytic, recording.sfreq, times_s[inside] - first / recording.sfreq
        )
    return phases


def target_signal(run: Run, recording: Recording, start: int, stop: int) -> Floats:
    """The weighted sum of channels at which the run aimed, between two samples."""
    weights = run.summary["target"]["weights"]
    picks = [recording.channels.index(name) for name in weights]
    values = np.array(list(weights.values()))
    return np.concatenate([part[:, picks] @ values for part in _pages(recording, start, stop)])


def _pages(recording: Recording, start: int, stop: int) -> Iterator[NDArray[np.float32]]:
    size = round(5 * recording.sfreq)
    for first in range(start, stop, size):
        yield recording.read(first, min(first + size, stop))


def true_pulses(run: Run, events: Sequence[Event]) -> list[TruePulse | None]:
    """The truth file's row for each event, where there is one."""
    if not (run.path / TRUTH_FILE).is_file():
        return [None] * len(events)
    rows = read_table(run.path / TRUTH_FILE, ["host_time_s", "reference_phase_deg"])
    truths = [
        TruePulse(row.number("host_time_s") or 0.0, row.number("reference_phase_deg"))
        for row in rows
    ]
    # Later pulses of a train have no reference phase, and must not be taken for its first.
    truths = [truth for truth in truths if truth.reference_phase_deg is not None]
    times = np.array([truth.host_time_s for truth in truths])
    found: list[TruePulse | None] = []
    for event in events:
        near = np.flatnonzero(np.abs(times - (event.host_time_s or 0.0)) < _TRUTH_MATCH_S)
        found.append(truths[near[0]] if len(near) else None)
    return found


def score_from_truth(run: Run) -> Score | None:
    """The aimed pulses that a truth file knows."""
    aimed = aimed_pulses(run)
    known = [(e, truth) for e, truth in zip(aimed, true_pulses(run, aimed), strict=True) if truth]
    if not known:
        return None
    reached = np.radians([truth.reference_phase_deg or 0.0 for _, truth in known])
    return Score("truth", [event for event, _ in known], reached)
