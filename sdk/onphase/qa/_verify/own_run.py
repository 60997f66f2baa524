"""A run as evidence: what keeps its good score from being a pass."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from onphase.phase import Rhythm, reference_reach_s
from onphase.qa._scoring.later import later_pulses_in_words
from onphase.qa._scoring.runs import rhythm_hz, score_from_truth, seen_by_amplifier
from onphase.qa._scoring.scores import TRUTH, Score
from onphase.qa._scoring.session import aimed_pulses, session_of
from onphase.qa._setup import settings_of, system_of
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
from onphase.recording import Run
from onphase.study import is_study

_MAX_UNDELIVERED_SHARE = 0.05
# The two phases of one trigger differ by a degree or two, for the amplifier's noise.
MAX_TRUTH_SHIFT_DEG = 5.0


def name_of(run: Path) -> str:
    """A run's folder, with its person's in front if it is in a study."""
    is_in_study = any(map(is_study, run.resolve().parents[2:3]))
    return f"{run.resolve().parent.name}/{run.name}" if is_in_study else run.name


def evidence_of_run(
    run: Run, score: Score | str, *, as_recorded: bool = False, is_generator: bool = False
) -> Evidence:
    """A scored run with its warnings.

    Args:
        run: The run.
        score: Its score, or why it has none.
        as_recorded: Whether only the phase of the recorded signal is claimed.
        is_generator: Whether its signal is a generator's, though the run did not say so.
    """
    summary = run.summary
    rig = summary["config"]["rig"]
    warnings = list(_incomplete(run))
    caveats: list[str] = []
    truth = rhythm = None
    if isinstance(score, Score):
        is_generator |= bool(summary["config"]["protocol"]["targeting"].get("signal_generator"))
        rhythm = _rhythm(run)
        warnings += rhythm_warnings(rhythm, is_generator=is_generator)
        warnings += scoring_warnings(score, run.events, rig["latency"]["marker_s"])
        caveats += scoring_caveats(score, is_generator=is_generator)
        if later := run.summary.get("later_pulses"):
            caveats.append(f"That is of first pulses. Later ones: {later_pulses_in_words(later)}.")
        if is_replay(run):
            caveats.append("It is a replay, which says nothing about a rig.")
        elif rig["amplifier"]["driver"] == "sim":
            caveats.append("It is simulated.")
        if score.source != TRUTH and not is_replay(run):
            truth = None if as_recorded else score_from_truth(run)
            warnings += _disagreement(score, truth) if truth else _untimed(run, score)
            if as_recorded:
                caveats.append(as_recorded_caveat(rig["latency"]["marker_s"]))
            elif not truth:
                warnings += _unmeasured_amplifier(run, score)
    return Evidence(
        path=run.path,
        name=name_of(run.path),
        events=run.events,
        score=score,
        rhythm_hz=rhythm_hz(run),
        warnings=warnings,
        caveats=caveats,
        rhythm=rhythm if isinstance(rhythm, RhythmCheck) else None,
        truth=truth,
        person=summary.get("person"),
        system=system_of(settings_of(summary)),
        run=run,
    )


def is_replay(run: Run) -> bool:
    """Whether its EEG came from a file."""
    return bool(run.summary["config"]["rig"]["amplifier"]["driver"] == "replay")


def _rhythm(run: Run) -> RhythmCheck | str | None:
    """The calibration's own measurement, as a second one could only disagree with it."""
    found = run.summary["calibration"]
    # Calibrations from before this setting could take a low-pass for a peak.
    if found and "signal_generator" in run.summary["config"]["protocol"]["targeting"]:
        rhythm = Rhythm(found["iaf_hz"], found["peak_height_db"], found["rhythm_found"])
        return RhythmCheck(rhythm, found["peak_is_tone"], "As the calibration measured it.")
    session = session_of(run)
    is_slow_wave = reference_reach_s(session.band_hz) > 0.5
    return None if is_slow_wave else measure_rhythm(session)


def _incomplete(run: Run) -> Iterator[Finding]:
    if run.summary["status"] in ("aborted", "incomplete"):
        yield inconclusive("The run", run.summary["status"], run.summary["reason"] or "")
    given = run.summary["pulses"]
    limit = f"≤ {100 * _MAX_UNDELIVERED_SHARE:g} %"
    # What was cancelled and given later is not lost. A run of version 0.2 gave nothing later.
    lost = run.summary.get("undelivered", len(run.events) - given)
    if lost > _MAX_UNDELIVERED_SHARE * (given + lost):
        note = "Only those that were delivered are scored, and they may be the easy ones."
        yield inconclusive("Pulses not delivered", f"{lost} of {given + lost}", note, limit)
        return
    begun = {event.train for event in run.events if event.outcome.sent}
    refused = sum(
        event.outcome == "refused" and (event.pulse == 1 or event.train in begun)
        for event in run.events
    )
    if refused > _MAX_UNDELIVERED_SHARE * (given + refused):
        note = "None of them is lost. But those that went on time may be the easy ones."
        yield inconclusive("Tries refused", f"{refused} of {given + refused}", note, limit)


def _disagreement(score: Score, truth: Score) -> Iterator[Finding]:
    true = {event.train: phase for event, phase in zip(truth.events, truth.reached, strict=True)}
    shifts = [
        true[event.train] - phase
        for event, phase, flag in zip(score.events, score.reached, score.flags, strict=True)
        if event.train in true and not flag
    ]
    if not shifts:
        return
    shift_deg = math.degrees(np.angle(np.exp(1j * np.array(shifts)).mean()))
    if abs(shift_deg) > MAX_TRUTH_SHIFT_DEG:
        note = (
            f"Its mean absolute error is {math.degrees(np.abs(truth.errors).mean()):.1f}°. A "
            "latency in the rig file is wrong, or the amplifier inverts. Run onphase check."
        )
        value = f"{abs(shift_deg):.0f}° {'later' if shift_deg > 0 else 'earlier'} than recorded"
        yield inconclusive("The truth disagrees", value, note, f"≤ {MAX_TRUTH_SHIFT_DEG:g}°")


def _untimed(run: Run, score: Score) -> Iterator[Finding]:
    """Where the pulses' places in the recording rest on a latency that was only declared."""
    dry = [event for event in score.events if event.trial_type == "dry"]
    real = [event for event in aimed_pulses(run.events) if event.trial_type != "dry"]
    unplaced = dry if score.moved_s is not None else score.events
    is_placed = not unplaced or seen_by_amplifier(run, unplaced)
    if not (is_placed or _was_measured(run, "amplifier_s", "trigger_s")):
        note = (
            "A wrong latency would not show in the score. Wire the marker line to the amplifier "
            "and name it in [loopback], or run with the rig.toml of onphase check."
        )
        yield inconclusive("Latency", "never measured", note)
    is_timed = seen_by_amplifier(run, real) and (not dry or seen_by_amplifier(run, dry))
    is_timed |= score.moved_s is not None and not score.stands_for
    if real and not (is_timed or _was_measured(run, "stimulator_s")):
        note = (
            "Catch trials do not pass through the stimulator. Name both lines in [loopback], or "
            "run with the rig.toml of onphase check --arm."
        )
        yield inconclusive("The stimulator's delay", "never measured", note)


def _unmeasured_amplifier(run: Run, score: Score) -> Iterator[Finding]:
    """The filter's delay reaches an onset through its marker, or else through the latency."""
    measured = run.summary["config"]["rig"].get("measured") or {}
    key = "marker_s" if seen_by_amplifier(run, score.events) else "amplifier_s"
    if measured.get("polarity", 1) < 0:
        note = "onphase check found it so. A peak in the recording is a trough on the scalp."
        yield inconclusive("The amplifier's polarity", "inverted", note)
    elif not ("polarity" in measured and _was_measured(run, key)):
        note = (
            "No recording shows them. Measure them with onphase check --analog, and run with its "
            "rig.toml. Or ask only for the phase of the recorded signal, with --as-recorded."
        )
        yield inconclusive("The amplifier's polarity and filter delay", "never measured", note)


def _was_measured(run: Run, *keys: str) -> bool:
    """Whether the run compensated just the latencies that a check had measured."""
    rig = run.summary["config"]["rig"]
    return all((rig.get("measured") or {}).get(key) == rig["latency"][key] for key in keys)
