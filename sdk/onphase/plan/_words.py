"""The words in which a dose is shown, in the preview, the consent and the log alike."""

import itertools
from collections.abc import Collection, Sequence
from dataclasses import replace

from onphase.devices import Placement
from onphase.experiment import PlannedBlock, Trial, counted, is_timing_rule, trial_settings
from onphase.recording import trial_key


def describe_coil(placement: Placement) -> str:
    """A coil and its site, to follow a word such as "with"."""
    kind = "sham coil" if placement.sham else "coil"
    return f"the {kind} '{placement.coil}' over {placement.site}"


def describe_block(
    block: PlannedBlock, hidden: Collection[str], cap_pct_mt: float | None = None
) -> list[str]:
    """A line for the block, and one for each of its conditions if it has several.

    Args:
        block: What is to be described.
        hidden: The kinds of trial whose aim is blinded, by `trial_key`.
        cap_pct_mt: The intensity to which the operator has lowered the session, if they have.
    """
    settings = block.plan.settings
    lines = [
        f"{_dose(block, capped(block, trial, cap_pct_mt), count)}, {_aim(block, trial, hidden)}"
        for trial, count in counted(block.envelope)
    ]
    heading = f"Block {block.plan.number}"
    if settings.name:
        heading += f" ({settings.name})"
    if settings.wait_before_s:
        heading += f", after a wait of {settings.wait_before_s:g} s"
    if len(lines) == 1:
        return [f"{heading}: {lines[0]}."]
    order = f"chosen by the policy {type(block.policy).__name__}"
    if block.envelope.counts is not None:
        order = "shuffled"
    if settings.repeats:
        order += f", of which up to {settings.repeats} repeat spoilt ones"
    return [f"{heading}: {block.envelope.trains} trials, {order}:", *(f"  {s}." for s in lines)]


def capped(block: PlannedBlock, trial: Trial, cap_pct_mt: float | None) -> Trial:
    """A trial of this block, no stronger than the operator allows."""
    stimulus = trial.stimulus
    thresholds = block.dose.thresholds
    if not (cap_pct_mt and thresholds and stimulus.fires):
        return trial
    most_pct = cap_pct_mt * thresholds.of(stimulus.placement).value_pct / 100
    return replace(trial, stimulus=stimulus.at_most(max(1.0, most_pct)))


def most_pulses(blocks: Sequence[PlannedBlock]) -> int:
    """The most pulses that these blocks can deliver."""
    total = 0
    for block in blocks:
        left = block.envelope.trains
        for each in sorted(block.allowances, key=lambda each: -len(each.stimulus.offsets_s)):
            trains = min(left, each.trains)
            total += trains * len(each.stimulus.offsets_s)
            left -= trains
    return total


def fixed_target_deg(block: PlannedBlock, trial: Trial, hidden: Collection[str]) -> float | None:
    """The one phase at which a kind of trial aims, if it has one and that may be shown."""
    settings = trial_settings(block.plan.settings).get(trial.condition, block.plan.settings)
    is_fixed = settings.timing == "sync" and not block.plan.settings.searches_phase
    is_hidden = trial_key(block.plan.number, trial.condition) in hidden
    return trial.target_phase_deg if is_fixed and not is_hidden else None


def _aim(block: PlannedBlock, trial: Trial, hidden: Collection[str]) -> str:
    settings = trial_settings(block.plan.settings).get(trial.condition, block.plan.settings)
    target_deg = fixed_target_deg(block, trial, hidden)
    if trial_key(block.plan.number, trial.condition) in hidden:
        aim = "on a blinded phase"
    elif target_deg is not None:
        aim = f"aimed at {target_deg:g}°"
    elif trial.random_phase:
        aim = "on a random phase"
    elif settings.timing == "open-loop":
        aim = "on no phase"
    elif settings.timing == "phase-map":
        aim = f"on {settings.phase_steps} phases from {trial.target_phase_deg:g}°"
    else:
        aim = "on phases round the cycle"
    if (stimulus := trial.stimulus).window_s:
        what = "pulse" if stimulus.burst_pulses == 1 else "burst"
        return (
            f"every {what} {aim} within {1000 * stimulus.window_s:.0f} ms of its time or else "
            f"{'skipped' if trial.skips_unaimed else 'unaimed'}, so that two can be "
            f"{1000 * stimulus.least_spacing_s:.0f} ms apart"
        )
    if is_timing_rule(trial.rule):
        return aim
    return f"timed by the rule {type(trial.rule).__name__} ({aim}, if it follows the protocol)"


def _dose(block: PlannedBlock, trial: Trial, count: int) -> str:
    stimulus = trial.stimulus
    most = "" if block.is_exact else "up to "
    name = f"{trial.condition}: " if trial.condition else ""
    if not stimulus.fires:
        return f"{name}{most}{count} dry, with no pulse"
    return (
        f"{name}{most}{count} × {_pattern(block, trial)} at {most}"
        f"{_intensity(block, trial, stimulus.output_pct)}, with "
        f"{describe_coil(stimulus.placement)}, each followed by a pause of {trial.pause_s:.3g} s "
        "or more"
    )


def _intensity(block: PlannedBlock, trial: Trial, output_pct: int) -> str:
    pct_mt = block.dose.pct_mt(trial.stimulus.placement, output_pct)
    return f"{output_pct} % output ({'the ceiling' if pct_mt is None else f'{pct_mt:.0f} % MT'})"


def _pattern(block: PlannedBlock, trial: Trial) -> str:
    offsets = trial.stimulus.offsets_s
    if len(offsets) == 1:
        return "1 pulse"
    if pair := trial.stimulus.pair:
        return (
            f"2 pulses {1000 * pair.interval_s:g} ms apart, the first at "
            f"{_intensity(block, trial, pair.first_pct)} and the second"
        )
    gaps = [b - a for a, b in itertools.pairwise(offsets)]
    size = next((n for n, gap in enumerate(gaps, 1) if gap > 1.001 * min(gaps)), None)
    if size is None:
        return f"{len(offsets)} pulses at {1 / gaps[0]:.3g} Hz"
    return (
        f"{len(offsets)} pulses in bursts of {size} at {1 / min(gaps):.3g} Hz, "
        f"repeated at {1 / offsets[size]:.3g} Hz,"
    )
