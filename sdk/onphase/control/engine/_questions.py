"""The words in which the operator is shown a dose, and asked to agree to it."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from onphase.control.engine._messages import Question
from onphase.control.shell._emg import STALE_EMG
from onphase.devices import Placement
from onphase.experiment import PlannedBlock, Trial, counted
from onphase.phase import Hold
from onphase.safety import Stimulus


def first_placement(blocks: Sequence[PlannedBlock]) -> Placement | None:
    """Where the coil is for the first of these blocks that fires, if any does."""
    return next((each.stimulus.placement for block in blocks for each in block.allowances), None)


def is_same_spot(one: Placement, other: Placement | None) -> bool:
    """Whether going from one placement to the other needs no hand on the coil."""
    return bool(other and (one.site, one.coil, one.sham) == (other.site, other.coil, other.sham))


def _coil(placement: Placement) -> str:
    return f"the {'sham ' * placement.sham}coil '{placement.coil}' over {placement.site}"


def _pattern(stimulus: Stimulus) -> str:
    offsets = stimulus.offsets_s
    if len(offsets) == 1:
        return "1 pulse"
    if pair := stimulus.pair:
        return (
            f"2 pulses {1000 * pair.interval_s:g} ms apart, the first at {pair.first_pct} % output "
            f"({stimulus.in_pct_mt(pair.first_pct):.0f} % MT) and the second"
        )
    gaps = [b - a for a, b in itertools.pairwise(offsets)]
    size = next((n for n, gap in enumerate(gaps, 1) if gap > 1.001 * min(gaps)), None)
    if size is None:
        return f"{len(offsets)} pulses at {1 / gaps[0]:.3g} Hz"
    return (
        f"{len(offsets)} pulses in bursts of {size} at {1 / min(gaps):.3g} Hz, "
        f"repeated at {1 / offsets[size]:.3g} Hz,"
    )


def _trial(trial: Trial, count: int, exact: bool) -> str:
    stimulus = trial.stimulus
    most = "" if exact else "up to "
    name = f"{trial.condition}: " if trial.condition else ""
    if not stimulus.fires:
        return f"{name}{most}{count} dry, with no pulse"
    dose = "the ceiling" if stimulus.pct_mt is None else f"{stimulus.pct_mt:.0f} % MT"
    return (
        f"{name}{most}{count} × {_pattern(stimulus)} at {most}{stimulus.output_pct} % output "
        f"({dose}), with {_coil(stimulus.placement)}, each followed by a pause "
        f"of {trial.pause_s:.3g} s or more"
    )


def describe_block(block: PlannedBlock) -> list[str]:
    """A line for the block, and one for each of its conditions if it has several."""
    lines = [_trial(trial, count, block.is_exact) for trial, count in counted(block.envelope)]
    heading = f"Block {block.plan.number}"
    if len(lines) == 1:
        return [f"{heading}: {lines[0]}."]
    order = f"chosen by the policy {type(block.policy).__name__}"
    if block.envelope.counts is not None:
        order = "shuffled"
    if repeats := block.plan.settings.repeats:
        order += f", of which up to {repeats} repeat spoilt ones"
    return [f"{heading}: {block.envelope.trains} trials, {order}:", *(f"  {s}." for s in lines)]


def most_pulses(block: PlannedBlock) -> int:
    """The most pulses that a block can deliver."""
    sizes = [len(each.stimulus.offsets_s) for each in block.allowances for _ in range(each.trains)]
    return sum(sorted(sizes, reverse=True)[: block.envelope.trains])


def describe_plan(
    blocks: Sequence[PlannedBlock], calibration: Mapping[str, Any] | None, remarks: Sequence[str]
) -> list[str]:
    """Every block, the total, what calibration found, and the remarks. No line gives an arm away.

    Args:
        blocks: The plan.
        calibration: What `Calibration.describe` gave, or None if there was none.
        remarks: Sentences that the operator should read before agreeing.
    """
    lines = [line for block in blocks for line in describe_block(block)]
    exact = all(block.is_exact for block in blocks)
    minutes = sum(block.expected_s for block in blocks) / 60
    lines.append(
        f"In all: {'' if exact else 'up to '}{sum(map(most_pulses, blocks))} pulses, in about "
        f"{max(1, round(minutes))} min."
    )
    if calibration and calibration["rhythm_found"]:
        error_deg = calibration["expected_error_deg"]
        expected = "" if error_deg is None else f", and expects an error of {error_deg:.0f}°"
        lines.append(
            f"Calibration found a rhythm at {calibration['iaf_hz']:.2f} Hz, "
            f"{calibration['peak_height_db']:.1f} dB over the background{expected}."
        )
    return [*lines, *remarks]


def consent_question(plan_lines: Sequence[str], placement: Placement) -> Question:
    """The one question before the first arming, which shows all that will be delivered."""
    last = f"With {_coil(placement)}, arm and deliver all of this?"
    return Question("consent", "\n".join([*plan_lines, last]))


def placement_question(placement: Placement, block: PlannedBlock) -> Question:
    """The request to move or change the coil."""
    last = f"Disarmed. Place {_coil(placement)}. Is it in place, to arm and go on?"
    return Question("action", "\n".join([*describe_block(block), last]))


def advice_on_empty_scans(holding: str | None) -> str:
    """What to try when scans find nothing, mostly for this reason."""
    if holding == Hold.WEAK_RHYTHM:
        return "The rhythm is too weak for targeting.max_error_deg, or for the estimator."
    if holding and holding.startswith(("the coil ", "the navigator ")):
        return "Check that the navigator sees the coil and the head, and has a target."
    if holding in (None, "stale data", STALE_EMG):
        return "Check the amplifier's stream, and the rig's latencies."
    if holding and holding.endswith((" is tense", " is not contracted")):
        return "Help the person to hold the muscle as asked, or set measure_options.tension_uv."
    if holding in tuple(Hold) or (holding and holding.endswith(" is loose")):
        return "Check the electrodes."
    return "Loosen the rule or the amplitude window, or wait longer with scanning.limit_s."
