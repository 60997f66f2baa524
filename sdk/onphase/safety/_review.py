"""The check of a whole run before it begins: the limits, and what those limits rest on."""

import itertools
from collections.abc import Sequence

from onphase._core.errors import SafetyError, UsageError
from onphase.devices import RigConfig, Stimulator
from onphase.safety._dose import Dose
from onphase.safety._history import DoseHistory
from onphase.safety._limits import TOLERANCE, Limits, load_limits
from onphase.safety._stimulus import Allowance, BlockDose

# Chen et al. 1997 showed a pause of 5 s to be safe for this many trains at this intensity, and
# advised trains of this share of the limits for single trains.
_SHOWN_TRAINS = 10
_SHOWN_PCT_MT = 110
_ADVISED_SHARE = 0.75
_MILLISECONDS_FACTOR = 100


def check_blocks(
    blocks: Sequence[BlockDose],
    limits: Limits,
    stimulator: Stimulator,
    history: DoseHistory | None = None,
) -> None:
    """Replay the worst that the blocks could deliver, with no train having to wait.

    Args:
        blocks: The run's blocks in order, with no allowances for one that is dry.
        limits: The limits in force.
        stimulator: The open stimulator, for what it can deliver.
        history: What the person was given before this run, if that is known.

    Raises:
        SafetyError: Some order of the trains would break a limit.
    """
    dose = Dose(limits, stimulator, history)
    start = 0.0
    for number, block in enumerate(blocks, 1):
        try:
            for allowance in _heaviest_sequence(block):
                start = _replay(dose, start, block, allowance)
            _check_each_order(block, limits, stimulator)
        except SafetyError as error:
            raise SafetyError(f"Block {number} is refused. {error.message}", error.hint) from None
        start = max(start, dose.last_pulse_at + limits.longest_pause_s)


def _heaviest_sequence(block: BlockDose) -> list[Allowance]:
    """As many of the longest and strongest trains as may come, the shortest pauses together."""
    heaviest_first = sorted(
        block.allowances,
        key=lambda each: (-len(each.stimulus.offsets_s), -each.stimulus.intensity_pct),
    )
    repeated = (itertools.repeat(each, each.trains) for each in heaviest_first)
    chosen = itertools.islice(itertools.chain.from_iterable(repeated), block.trains)
    return sorted(chosen, key=lambda each: each.pause_s)


def _check_each_order(block: BlockDose, limits: Limits, stimulator: Stimulator) -> None:
    """Conditions are shuffled, so any kind of train may come first, and follow any other."""
    for pair in itertools.product(block.allowances, repeat=2):
        can_follow = block.trains > 1 and (pair[0] is not pair[1] or pair[0].trains > 1)
        dose = Dose(limits, stimulator)
        start = _replay(dose, 0.0, block, pair[0])
        if can_follow:
            _replay(dose, start, block, pair[1])


def _replay(dose: Dose, start: float, block: BlockDose, allowance: Allowance) -> float:
    """Add one train to the account, and give the earliest start of the next."""
    stimulus = allowance.stimulus
    # The intensity is judged as asked for, so that rounding the output down hides no excess.
    pct_mt = block.asked_pct_mt(stimulus)
    dose.admit(start, stimulus.worst_offsets_s, stimulus.strongest_pct, pct_mt, stimulus.pair)
    return dose.last_pulse_at + allowance.pause_s


def caveats(blocks: Sequence[BlockDose], limits: Limits) -> list[str]:
    """Sentences on where the blocks pass the limits, but go beyond what their sources showed."""
    repetitive = [
        (allowance, block.pct_mt(allowance.stimulus.placement, allowance.stimulus.output_pct) or 0)
        for block in blocks
        for allowance in _heaviest_sequence(block)
        if len(allowance.stimulus.edges_s) > 1
        and not limits.is_theta_burst(allowance.stimulus.offsets_s)
    ]
    found = []
    strongest = max((pct_mt for _, pct_mt in repetitive), default=0.0)
    stronger = len(repetitive) > 1 and strongest > _SHOWN_PCT_MT + TOLERANCE
    if len(repetitive) > _SHOWN_TRAINS or stronger:
        found.append(
            f"The limit on the pause between trains rests on {_SHOWN_TRAINS} trains at "
            f"{_SHOWN_PCT_MT} % MT (Chen et al. 1997). This run goes beyond that, with "
            f"{len(repetitive)} trains at up to {strongest:.0f} % MT."
        )
    for allowance, pct_mt in dict.fromkeys(repetitive):
        found += _train_caveats(allowance, pct_mt, limits, repeated=len(repetitive) > 1)
    return list(dict.fromkeys(found + _loosened(limits)))


def _train_caveats(
    allowance: Allowance, pct_mt: float, limits: Limits, repeated: bool
) -> list[str]:
    stimulus = allowance.stimulus
    interval_s = min(b - a for a, b in itertools.pairwise(stimulus.worst_offsets_s))
    duration_s = stimulus.worst_offsets_s[-1] + interval_s
    longest_s = limits.longest_train_s(1 / interval_s, pct_mt)
    rounded = limits.model_copy(update={"between_entries": "round-up"})
    train = f"{duration_s:.3g} s at {1 / interval_s:.3g} Hz and {pct_mt:.0f} % MT"
    found = []
    if duration_s > rounded.longest_train_s(1 / interval_s, pct_mt) + TOLERANCE:
        found.append(
            f"A train of {train} passes only by interpolating the table, which is a choice and "
            "not a finding."
        )
    if repeated and duration_s > _ADVISED_SHARE * longest_s + TOLERANCE:
        found.append(
            f"Chen et al. 1997 advise repeated trains 25 % shorter than the limit for one train, "
            f"which is {longest_s:.3g} s. These last {train}."
        )
    return found


def _loosened(limits: Limits) -> list[str]:
    usual = load_limits("cautious")
    return [
        f"The limits '{limits.name}' set {key} to {value:g} s, where {usual_value:g} s is usual."
        for key, value, usual_value in (
            ("max_data_age_s", limits.max_data_age_s, usual.max_data_age_s),
            ("max_silence_s", limits.max_silence_s, usual.max_silence_s),
        )
        if value > usual_value
    ]


def require_plausible_times(limits: Limits, rig: RigConfig) -> None:
    """Refuse a limit that can only have been meant in milliseconds."""
    usual = load_limits("cautious")
    source = f"In the limits '{limits.name}',"
    times = [
        (f"{source} max_data_age_s", limits.max_data_age_s, 10.0),
        (f"{source} max_silence_s", limits.max_silence_s, 30.0),
        (f"In the rig '{rig.name}', loopback.max_drift_s", rig.loopback.max_drift_s, 1.0),
    ]
    for key in ("max_train_s", "max_continuous_s"):
        most_s = _MILLISECONDS_FACTOR * getattr(usual.theta_burst, key)
        times.append((f"{source} theta_burst.{key}", getattr(limits.theta_burst, key), most_s))
    for hz, row in zip(limits.frequencies_hz, limits.max_train_s, strict=True):
        usual_s = usual.longest_train_s(min(hz, usual.frequencies_hz[-1]), 0.0)
        times.append(
            (f"{source} max_train_s at {hz:g} Hz", max(row), _MILLISECONDS_FACTOR * usual_s)
        )
    for what, value, most_s in times:
        if value > most_s:
            raise UsageError(
                f"{what} is {value:g} s, which guards nothing.",
                f"It is in seconds: {value:g} ms is written {value / 1000:g}.",
            )
