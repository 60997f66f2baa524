"""What a verdict is given of one run or file: its score, and all that speaks against it."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from onphase._core.errors import InputError
from onphase.phase import Calibrator, Rhythm, Targeting
from onphase.qa._scoring.scores import Score
from onphase.qa._scoring.session import Session, aimed_pulses
from onphase.qa._scoring.signal import quiet_eeg
from onphase.qa._verdict import Finding
from onphase.recording import Event, Recording, Run

_MAX_UNSCORED_SHARE = 0.25
_FINGERPRINT_SAMPLES = 2000
# A filter's delay under this moves no phase by enough to matter where it is placed.
_SMALL_DELAY_S = 0.003


@dataclass(frozen=True)
class RhythmCheck:
    """Whether there was a rhythm to hit."""

    rhythm: Rhythm
    is_tone: bool
    basis: str
    """What it was measured on, as a sentence."""


@dataclass(frozen=True)
class Evidence:
    """One run, EEG file or truth file."""

    path: Path
    name: str
    events: Sequence[Event]
    score: Score | str
    """Its scored triggers, or why it has none."""
    rhythm_hz: float
    """The frequency by which an angle becomes a delay."""
    warnings: Sequence[Finding] = ()
    """The reasons for which it cannot pass."""
    caveats: Sequence[str] = ()
    """What even a pass does not show."""
    rhythm: RhythmCheck | None = None
    truth: Score | None = None
    """Its score from a truth file, if `score` is from the recording and there is one."""
    person: str | None = None
    system: Mapping[str, Any] = field(default_factory=dict)
    """The settings of its estimator, its target and its rig."""
    run: Run | None = None
    session: Session | None = None
    """That of an EEG file."""


def inconclusive(name: str, value: str, note: str, limit: str = "") -> Finding:
    """A line that keeps the verdict from being a pass."""
    return Finding(name, value, limit, "inconclusive", note)


def fingerprint(recording: Recording) -> str:
    """What tells one recording from another."""
    return hashlib.sha256(recording.read(0, _FINGERPRINT_SAMPLES).tobytes()).hexdigest()


def measure_rhythm(session: Session) -> RhythmCheck | str:
    """The rhythm as a calibration would find it in the EEG without pulses, or why it would not."""
    recording = session.recording
    sources = [recording.channels.index(name) for name in session.weights]
    columns = sorted({*recording.eeg_indices, *sources})
    eeg, _, sfreq = quiet_eeg(session, columns, 500)
    targeting = Targeting(weights=dict(session.weights), reference="none", band_hz=session.band_hz)
    try:
        calibrator = Calibrator(targeting, [recording.channels[at] for at in columns], sfreq)
        calibrator.push(eeg.astype(np.float32))
        rest = calibrator._survey()
    except InputError as error:
        return error.message
    return RhythmCheck(rest.rhythm, rest.is_tone, f"In {len(eeg) / sfreq:.0f} s without pulses.")


def rhythm_warnings(found: RhythmCheck | str | None, *, is_generator: bool) -> Iterator[Finding]:
    """Noise has a phase too, and so has interference."""
    if isinstance(found, str):
        yield inconclusive("Rhythm", "not measured", found)
    elif found and not found.rhythm.present:
        note = "Filtered noise has a phase too, so a small error shows nothing."
        yield inconclusive("Rhythm", "no more than noise would give", note)
    elif found and found.is_tone and not is_generator:
        note = (
            "It is interference, and no rhythm of a brain. If it is a signal generator on the "
            "bench, say so with --signal-generator."
        )
        yield inconclusive("Rhythm", f"a pure tone at {found.rhythm.frequency_hz:.1f} Hz", note)


def scoring_warnings(score: Score, events: Sequence[Event], marker_s: float) -> Iterator[Finding]:
    """Where too little was scored, or pulses may lie elsewhere than they were taken to."""
    aimed = len(aimed_pulses(events))
    limit = f"≤ {100 * _MAX_UNSCORED_SHARE:g} %"
    if (unscored := sum(score.unscored.values())) > _MAX_UNSCORED_SHARE * aimed:
        note = "The score speaks for the others only."
        yield inconclusive("Too many not scored", f"{unscored} of {aimed}", note, limit)
    moved = len(score.moved_s or ())
    if moved > _MAX_UNSCORED_SHARE * aimed and abs(marker_s) > _SMALL_DELAY_S:
        note = "The filter's delay was measured against markers, and cannot be added to artifacts."
        yield inconclusive("Markers apart from their artifacts", f"{moved} of {aimed}", note, limit)


def scoring_caveats(score: Score, *, is_generator: bool) -> Iterator[str]:
    """What was done to the markers, and what a signal generator leaves open."""
    if score.moved_s:
        late_ms = 1e3 * float(np.median(score.moved_s))
        yield (
            f"{len(score.moved_s)} markers lay apart from their artifacts, {abs(late_ms):.1f} ms "
            f"{'before' if late_ms > 0 else 'after'} them at the median. The artifacts were scored."
        )
    if is_generator:
        yield "The signal is declared to be a generator's, which says nothing about a brain."


def as_recorded_caveat(marker_s: float) -> str:
    """The narrower claim."""
    shift = f", at the declared {1e3 * marker_s:.1f} ms after each marker" if marker_s else ""
    return (
        f"This is only the phase of the signal as recorded{shift}. It says nothing about the "
        "scalp, from which the amplifier's filters and polarity can set it apart."
    )
