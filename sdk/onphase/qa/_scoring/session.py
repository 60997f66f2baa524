"""All that the scorer is given: a recording, its triggers, and the signal that they aimed at."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from onphase.recording import Event, Recording, Run, earlier_pulses_s

Span = tuple[float, float]
"""From one onset to another."""

ARTIFACT_S = 1.0
"""How long a real pulse is taken to spoil the EEG, where that has not been measured."""


@dataclass(frozen=True)
class Session:
    """Triggers in a recording. A run is one source of them, and a file with markers another."""

    recording: Recording
    events: Sequence[Event]
    weights: Mapping[str, float]
    """The target signal, by the recording's channel names."""
    band_hz: tuple[float, float]
    marker_s: float = 0.0
    """The filter's delay, by which each onset lies after its marker."""
    gaps: Sequence[Span] = ()
    """Where samples were lost, or are marked as bad."""
    earlier_s: Sequence[float] = ()
    """Where the artifacts begin of real pulses that a replayed recording already had."""

    @property
    def real_pulses(self) -> list[Event]:
        """Every pulse that may have left an artifact."""
        return [
            event
            for event in self.events
            if event.trial_type != "dry" and event.onset is not None and event.outcome.sent
        ]

    def unusable(self) -> list[Span]:
        """The gaps, and the second after each real pulse."""
        onsets = [*self.earlier_s, *(event.onset or 0.0 for event in self.real_pulses)]
        return [*self.gaps, *((onset, onset + ARTIFACT_S) for onset in onsets)]


def session_of(run: Run) -> Session:
    """A run as the scorer takes it."""
    recording = run.recording()
    summary = run.summary
    gaps = [r for r in run.log() if r["record"] == "gap"] if summary["lost_samples"] else []
    low_hz, high_hz = summary["target"]["band_hz"]
    return Session(
        recording,
        run.events,
        summary["target"]["weights"],
        (low_hz, high_hz),
        summary["config"]["rig"]["latency"]["marker_s"],
        [(gap["onset"], gap["onset"] + gap["samples"] / recording.sfreq) for gap in gaps],
        earlier_pulses_s(recording),
    )


def aimed_pulses(events: Iterable[Event]) -> list[Event]:
    """The first pulse of each train that was delivered and had a target."""
    return [e for e in events if e.pulse == 1 and e.delivered and e.target_phase_deg is not None]


def between(spans: Iterable[Span], duration_s: float) -> list[Span]:
    """The stretches of a recording that lie in none of these spans."""
    free = []
    start_s = 0.0
    for from_s, to_s in [*sorted(spans), (duration_s, duration_s)]:
        if start_s < min(from_s, duration_s):
            free.append((start_s, min(from_s, duration_s)))
        start_s = max(start_s, to_s)
    return free
