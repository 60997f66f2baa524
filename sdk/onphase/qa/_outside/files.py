"""An EEG file with another system's triggers, as evidence."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from onphase._core.errors import InputError
from onphase.devices import Outcome, load_rig
from onphase.phase import reference_reach_s
from onphase.qa._outside.conventions import convention_caveats
from onphase.qa._outside.triggers import Mark, Triggers, marks_in
from onphase.qa._scoring.artifacts import find_artifacts
from onphase.qa._scoring.recorded import score_session
from onphase.qa._scoring.scores import Score
from onphase.qa._scoring.session import Session
from onphase.qa._verdict import Finding
from onphase.qa._verify.evidence import (
    Evidence,
    RhythmCheck,
    as_recorded_caveat,
    inconclusive,
    measure_rhythm,
    rhythm_warnings,
    scoring_caveats,
    scoring_warnings,
)
from onphase.recording import Event, open_recording

_REAL_TRAIN_GAP_S = 0.5
# One trigger may be in a file twice, as a marker and in a trigger channel.
_DRY_TRAIN_GAP_S = 0.02
# Fewer artifacts than this among a marker's triggers are pops and twitches.
_LEAST_REAL_SHARE = 0.2
_MAX_STEP_SHARE = 0.5


def evidence_of_file(
    path: Path, triggers: Triggers, *, as_recorded: bool, is_generator: bool
) -> Evidence:
    """Score the triggers of an EEG file.

    Raises:
        OnphaseError: The file cannot be read, or lacks the markers or the target's channels.
    """
    recording = open_recording(path)
    band_hz = triggers.targeting.band_hz
    if 3 * band_hz[1] > recording.sfreq:
        raise InputError(f"{path} is at {recording.sfreq:g} Hz, too slow for {band_hz[1]:g} Hz.")
    marks = marks_in(recording, triggers)
    measured = load_rig(triggers.rig).measured if triggers.rig and not as_recorded else {}
    is_measured = {"polarity", "marker_s"} <= measured.keys()
    sign, marker_s = (measured["polarity"], measured["marker_s"]) if is_measured else (1.0, 0.0)
    weights = triggers.targeting.weights_for(recording.channels)
    gaps = [(each.onset_s, each.onset_s + each.duration_s) for each in recording.unusable]
    signed = {name: sign * weight for name, weight in weights.items()}
    session = Session(recording, [], signed, band_hz, marker_s, gaps)
    session = replace(session, events=_events(session, marks, triggers))

    score = score_session(session)
    warnings: list[Finding] = []
    caveats: list[str] = []
    rhythm = None
    if isinstance(score, Score):
        is_generator |= triggers.targeting.signal_generator
        rhythm = None if reference_reach_s(band_hz) > 0.5 else measure_rhythm(session)
        warnings += rhythm_warnings(rhythm, is_generator=is_generator)
        warnings += scoring_warnings(score, session.events, marker_s)
        warnings += _near_steps(score)
        caveats += convention_caveats(score)
        caveats += scoring_caveats(score, is_generator=is_generator)
        caveats += _caveats(session, score)
        if as_recorded:
            caveats.append(as_recorded_caveat(0.0))
        elif not is_measured:
            warnings.append(_unmeasured_amplifier(triggers))
        elif sign < 0:
            caveats.append("The check found that the amplifier inverts, which was allowed for.")
    found = rhythm if isinstance(rhythm, RhythmCheck) else None
    has_peak = found is not None and found.rhythm.present
    return Evidence(
        path=path,
        name=path.name,
        events=session.events,
        score=score,
        rhythm_hz=found.rhythm.frequency_hz if found and has_peak else float(np.mean(band_hz)),
        warnings=warnings,
        caveats=caveats,
        rhythm=found,
        session=session,
    )


def _events(session: Session, marks: Sequence[Mark], triggers: Triggers) -> list[Event]:
    """The marks as trains, each real or dry."""
    trains = _trains(marks, triggers.train_gap_s or _REAL_TRAIN_GAP_S)
    are_real = [triggers.kind == "real"] * len(trains)
    if triggers.kind == "auto":
        onsets_s = [train[0].onset_s + session.marker_s for train in trains]
        are_real = [each is not None for each in find_artifacts(session, onsets_s)]
        for label in {train[0].label for train in trains}:
            own = [at for at, train in enumerate(trains) if train[0].label == label]
            if np.mean([are_real[at] for at in own]) < _LEAST_REAL_SHARE:
                for at in own:
                    are_real[at] = False
    has_conditions = len({mark.label for mark in marks}) > 1
    dry_gap_s = triggers.train_gap_s or _DRY_TRAIN_GAP_S
    split = [
        (each, is_real)
        for train, is_real in zip(trains, are_real, strict=True)
        for each in ([train] if is_real else _trains(train, dry_gap_s))
    ]
    return [
        Event(
            onset=mark.onset_s + session.marker_s,
            trial_type="pulse" if is_real else "dry",
            train=number,
            pulse=pulse,
            target_phase_deg=mark.target_phase_deg,
            outcome=Outcome.ACKNOWLEDGED,
            condition=(mark.label or None) if has_conditions else None,
        )
        for number, (train, is_real) in enumerate(split, 1)
        for pulse, mark in enumerate(train, 1)
    ]


def _trains(marks: Sequence[Mark], gap_s: float) -> list[list[Mark]]:
    trains = [[marks[0]]]
    for before, mark in itertools.pairwise(marks):
        if mark.onset_s - before.onset_s >= gap_s:
            trains.append([])
        trains[-1].append(mark)
    return trains


def _near_steps(score: Score) -> Iterator[Finding]:
    if (count := sum(flag == "step" for flag in score.flags)) > _MAX_STEP_SHARE * len(score.flags):
        note = "These may be artifacts of pulses that came over 0.25 s from the markers given."
        yield inconclusive("Triggers near a step", f"{count} of {len(score.flags)}", note)


def _caveats(session: Session, score: Score) -> Iterator[str]:
    if later := sum(event.pulse > 1 for event in session.events):
        yield f"{later} later pulses of trains are not scored."
    if not session.real_pulses:
        yield "They were taken as dry triggers, so the markers' timing is not checked by a pulse."
    elif score.moved_s is None and score.spread is not None:
        yield "No artifact shows, so the markers' timing is not checked by a pulse."
    if bad := [name for name in session.weights if name in session.recording.bad_channels]:
        yield f"The target includes {', '.join(bad)}, which the file marks as bad."


def _unmeasured_amplifier(triggers: Triggers) -> Finding:
    note = (
        "No recording shows them. Measure them with onphase check --analog, and give its rig.toml "
        "as --rig. Or ask only for the phase of the recorded signal, with --as-recorded."
    )
    value = f"not measured in {triggers.rig}" if triggers.rig else "never measured"
    return inconclusive("The amplifier's polarity and filter delay", value, note)
