"""Scoring a session from its recording: dry triggers as they are, real pulses from before them."""

import bisect
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from onphase._core.errors import InputError
from onphase.phase import phase_at, reference_analytic, reference_reach_s
from onphase.qa._scoring.artifacts import Artifact, artifact_length_s, find_artifacts
from onphase.qa._scoring.before import MAX_HORIZON_S, PAST_S, Forecaster
from onphase.qa._scoring.circular import pooled
from onphase.qa._scoring.scores import BEFORE, CATCH_TRIALS, RECORDING, Score
from onphase.qa._scoring.session import Session, aimed_pulses, between
from onphase.qa._scoring.signal import TargetSignal
from onphase.recording import Event

_SEGMENT_S = 60.0
# Beyond this many of the filter's reaches, the Hilbert transform sees next to nothing.
_MARGIN = 8
# Where no artifact shows, this much before a marker is left unused.
_UNSEEN_GAP_S = 0.004
_TOO_NEAR = "near a gap, a pulse or an end"


def score_session(session: Session, *, catch_trials: bool = False) -> Score | str:
    """The score of a session's aimed first pulses, or the reason why it has none.

    Args:
        session: The recording, the triggers and the target.
        catch_trials: Whether dry triggers stand for the real pulses of their block.
    """
    aimed = aimed_pulses(session.events)
    signal = TargetSignal(session)
    dry = score_dry(session, signal, [event for event in aimed if event.trial_type == "dry"])
    real = [event for event in aimed if event.trial_type != "dry"]
    caught_blocks = {event.block for event in dry.events} if catch_trials else set()
    uncaught = [event for event in real if event.block not in caught_blocks]
    if session.earlier_s:
        # A replay would fire just before the run's own pulses, so those must not go unscored.
        scored = {event.train for event in dry.events}
        uncaught = [event for event in aimed if event.train not in scored]
        dry = replace(dry, unscored={})
    elif len(uncaught) < len(real):
        dry = replace(dry, source=CATCH_TRIALS, stands_for=len(real) - len(uncaught))
    try:
        score = _joined(dry, _score_real(session, signal, uncaught)) if uncaught else dry
    except InputError as error:
        if not dry.events:
            return str(error)
        score = replace(dry, unscored={**dry.unscored, "real pulses": len(uncaught)})
    return score if score.events else "Every trigger is too near a gap, a pulse or an end."


def _joined(dry: Score, real: Score) -> Score:
    unscored = Counter(dry.unscored) + Counter(real.unscored)
    if not (dry.events and real.events):
        return replace(dry if dry.events else real, unscored=unscored)
    assert real.spread is not None
    return replace(
        dry,
        source=f"{dry.source} and {real.source}",
        events=[*dry.events, *real.events],
        reached=np.concatenate([dry.reached, real.reached]),
        flags=[*dry.flags, *real.flags],
        unscored=unscored,
        spread=pooled([np.zeros((len(dry.events), 1)), real.spread]),
        moved_s=real.moved_s,
    )


def score_dry(session: Session, signal: TargetSignal, dry: Sequence[Event]) -> Score:
    """The reference phase at each trigger around which the recording is whole."""
    reach_s = reference_reach_s(session.band_hz)
    ends = [(-np.inf, 0.0), (session.recording.duration_s, np.inf)]
    starts, stops = np.array([*ends, *session.unusable()]).T
    events = [
        event
        for event in dry
        if event.onset is not None
        and not np.any((starts - reach_s < event.onset) & (event.onset < stops + reach_s))
    ]
    times_s = np.array([event.onset for event in events])
    phases = np.full(len(times_s), np.nan)
    flags = np.full(len(times_s), None)
    for segment in np.unique(times_s // _SEGMENT_S):
        inside = times_s // _SEGMENT_S == segment
        from_s = times_s[inside].min() - _MARGIN * reach_s
        to_s = times_s[inside].max() + _MARGIN * reach_s
        eeg, start_s, sfreq = signal.channels(from_s, to_s)
        analytic = reference_analytic(signal.hindsight.target(eeg), sfreq, signal.band_hz)
        phases[inside] = phase_at(analytic, sfreq, times_s[inside] - start_s)
        samples = np.round((times_s[inside] - start_s) * sfreq).astype(int)
        flags[inside] = signal.hindsight.flags(eeg, samples.tolist())
    unscored = +Counter({_TOO_NEAR: len(dry) - len(events)})
    return Score(RECORDING, events, phases, flags.tolist(), unscored)


def _score_real(session: Session, signal: TargetSignal, real: Sequence[Event]) -> Score:
    """The distribution of the phase at each pulse that has clean EEG before it."""
    duration_s = session.recording.duration_s
    firsts = [e for e in session.real_pulses if e.pulse == 1 and 0 <= (e.onset or 0) < duration_s]
    found = find_artifacts(session, [event.onset or 0.0 for event in firsts]) if firsts else []
    artifacts = {e.train: each for e, each in zip(firsts, found, strict=True) if each}
    are_seen = 2 * len(artifacts) > len(firsts)
    if not are_seen:  # a sham, or an artifact that has been cut out
        early_s = max(0.0, session.marker_s) + _UNSEEN_GAP_S
        artifacts = {e.train: Artifact((e.onset or 0.0) - early_s, e.onset or 0.0) for e in firsts}
    clean = _clean_stretches(session, artifacts)
    for event in (each for each in real if each.trial_type == "dry"):
        artifacts[event.train] = Artifact((event.onset or 0.0) - _UNSEEN_GAP_S, event.onset or 0.0)

    unscored: Counter[str] = Counter()
    placed = []
    for event in real:
        if (artifact := artifacts.get(event.train)) is None:
            unscored["without an artifact"] += 1
            continue
        at = bisect.bisect(clean, (artifact.clean_until_s - PAST_S,)) - 1
        if at >= 0 and artifact.pulse_s - clean[at][1] <= MAX_HORIZON_S:
            stretch = (clean[at][0], min(clean[at][1], artifact.clean_until_s))
            placed.append((event, artifact.pulse_s, stretch))
        else:
            unscored[_TOO_NEAR] += 1
    events, reached, spreads, flags, moved_s = [], [], [], [], []
    if placed:
        horizon_s = float(np.median([pulse_s - stretch[1] for _, pulse_s, stretch in placed]))
        forecaster = Forecaster(session, clean, horizon_s)
    for event, pulse_s, stretch in placed:
        if (phase := forecaster.phase(stretch, pulse_s)) is None:
            unscored[_TOO_NEAR] += 1
            continue
        events.append(replace(event, onset=pulse_s))
        reached.append(phase[0])
        spreads.append(phase[1])
        eeg = signal.channels(stretch[1] - PAST_S - 0.01, stretch[1] - 0.001).eeg
        flags += signal.hindsight.flags(eeg, [len(eeg) - 1])
        if pulse_s != event.onset:
            moved_s.append(pulse_s - (event.onset or 0.0))
    spread = np.array(spreads) if events else None
    score = Score(BEFORE, events, np.array(reached), flags, unscored, spread)
    return replace(score, moved_s=moved_s) if are_seen else score


def _clean_stretches(session: Session, artifacts: dict[int, Artifact]) -> list[tuple[float, float]]:
    """What lies between gaps and pulses. A train's pulses move with the artifact of its first."""
    firsts = {e.train: e.onset or 0.0 for e in session.real_pulses if e.pulse == 1}
    starts_s = [
        (event.onset or 0.0) + artifact.clean_until_s - firsts[event.train]
        if (artifact := artifacts.get(event.train))
        else event.onset or 0.0
        for event in session.real_pulses
    ]
    starts_s = sorted([*starts_s, *session.earlier_s])
    length_s = artifact_length_s(session, starts_s)
    spans = [*session.gaps, *((start_s, start_s + length_s) for start_s in starts_s)]
    return between(spans, session.recording.duration_s)
