"""The running account of a run's pulses, which judges each further train against the limits.

The check of a whole protocol and the supervisor's check of each train both go through it.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

from onphase._core.errors import SafetyError
from onphase.devices import Pair, Stimulator
from onphase.safety._history import DoseHistory
from onphase.safety._limits import TOLERANCE, Limits, ShortBurstLimits


@dataclass(frozen=True)
class _Account:
    pulses: int = 0
    burst_pulses: int = 0
    had_continuous_bursts: bool = False
    last_was_continuous: bool = False
    close_singles: int = 0
    """The single pulses that have followed each other without a full pause."""
    strongest_single_pct_mt: float = 0.0
    last_pulse_at: float = -math.inf
    pause_s: float = 0.0
    """The pause that the limits ask for after the last train."""
    stimulator_pause_s: float = 0.0


def _is_one_burst(intervals: Sequence[float], limits: Limits) -> bool:
    return 1 / max(intervals) > limits.frequencies_hz[-1] + TOLERANCE


class Dose:
    """What has been delivered so far.

    Args:
        limits: The limits in force.
        stimulator: The open stimulator, for what it can deliver.
        history: What the person was given before this run, if that is known.
        not_before: The host time at which the pause after an earlier run ends.
    """

    def __init__(
        self,
        limits: Limits,
        stimulator: Stimulator,
        history: DoseHistory | None = None,
        not_before: float = -math.inf,
    ) -> None:
        self._history = history or DoseHistory()
        self._not_before = not_before
        self._limits = limits
        self._stimulator = stimulator
        self._account = _Account()
        self._previous = self._account

    @property
    def last_pulse_at(self) -> float:
        """The host time of the latest pulse that was counted."""
        return self._account.last_pulse_at

    def admit(
        self,
        start: float,
        offsets_s: Sequence[float],
        output_pct: float,
        pct_mt: float | None,
        pair: Pair | None = None,
    ) -> None:
        """Judge a train against the limits, and add it to the account.

        Args:
            start: The host time of its first pulse.
            offsets_s: The time of each pulse after the first.
            output_pct: Its strongest pulse in percent of the stimulator's output.
            pct_mt: Its intensity in percent of the motor threshold, or None if that is unknown.
            pair: The two pulses, if the stimulator makes them from one edge.

        Raises:
            SafetyError: It would break a limit, which is named. The account is unchanged.
        """
        limits = self._limits
        so_far = self._account
        intervals = [b - a for a, b in itertools.pairwise(offsets_s)]
        bursts = pair is None and limits.is_theta_burst(offsets_s)
        table_pct_mt = limits.intensities_pct_mt[-1]
        waited_s = start - so_far.last_pulse_at
        singles = 0
        strongest_single = 0.0
        continuous = False

        if pair is None and not bursts:
            rule = None if intervals else limits.single_pulses
            most_pct_mt = rule.max_intensity_pct_mt if rule else table_pct_mt
            self._at_most(pct_mt or 0.0, most_pct_mt, "The intensity", "% MT")
        self._at_most(so_far.pulses + len(offsets_s), limits.max_pulses, "The run", "pulses")
        self._history.require_room(so_far.pulses + len(offsets_s), limits)
        if start < self._not_before - TOLERANCE:
            self._refuse(
                f"The pause after this person's last run has {self._not_before - start:.3g} s to go"
            )
        if pct_mt is None:
            # The table cannot be read, so the pulses must be too far apart to count as a train.
            self._at_most(len(offsets_s), 1, "With no motor threshold, a train", "pulses")
            pause_s = limits.min_pause_s
        elif pair:
            pause_s = self._check_pair(pair, pct_mt)
            intervals = []  # the stimulator has answered for that one
        elif bursts and limits.short_bursts and _is_one_burst(intervals, limits):
            pause_s = self._check_short_burst(limits.short_bursts, intervals, pct_mt)
            singles, strongest_single = self._join_series(waited_s, pct_mt)
        elif bursts:
            continuous = self._check_bursts(offsets_s, intervals, pct_mt)
            pause_s = limits.longest_pause_s
        elif intervals:
            self._check_train(offsets_s[-1] + min(intervals), 1 / min(intervals), pct_mt)
            pause_s = limits.min_pause_s
        elif pct_mt > table_pct_mt + TOLERANCE:
            pause_s = limits.min_pause_s
        else:
            singles, strongest_single = self._join_series(waited_s, pct_mt)
            pause_s = 1 / limits.frequencies_hz[0]
        if bursts:  # after their own limit, which is usually the lower
            self._at_most(pct_mt or 0.0, table_pct_mt, "The intensity", "% MT")
        self._check_pause(waited_s, max(pause_s, so_far.pause_s))
        self._check_stimulator(intervals, waited_s, output_pct)
        stimulator_pause_s = self._stimulator.min_pause_s(offsets_s, output_pct)
        if math.isinf(stimulator_pause_s):
            raise SafetyError(
                f"{self._stimulator.info.name} cannot deliver a train of {len(offsets_s)} pulses "
                f"in {offsets_s[-1]:.3g} s at {output_pct:g} % output."
            )

        self._previous = so_far
        self._account = _Account(
            pulses=so_far.pulses + len(offsets_s),
            burst_pulses=so_far.burst_pulses + bursts * len(offsets_s),
            had_continuous_bursts=so_far.had_continuous_bursts or continuous,
            last_was_continuous=continuous,
            close_singles=singles,
            strongest_single_pct_mt=strongest_single,
            last_pulse_at=start + offsets_s[-1],
            pause_s=pause_s,
            stimulator_pause_s=stimulator_pause_s,
        )

    def take_back(self) -> None:
        """Remove the last train from the account, since none of its edges was sent."""
        self._account = self._previous

    def cut_short(self, last_pulse_at: float) -> None:
        """The last train ended then. All its pulses still count, but its pause begins there."""
        self._account = replace(self._account, last_pulse_at=last_pulse_at)

    @property
    def pause_before_remainder_s(self) -> float:
        """The pause after which the last train may be finished. Continuous bursts never may."""
        so_far = self._account
        if so_far.last_was_continuous:
            return math.inf
        return max(so_far.pause_s, so_far.stimulator_pause_s)

    def admit_remainder(self, start: float, length_s: float) -> None:
        """Judge what is left of the last train. Its pattern and pulses were admitted with it."""
        self._check_pause(start - self.last_pulse_at, self.pause_before_remainder_s)
        self._previous = self._account
        self._account = replace(self._account, last_pulse_at=start + length_s)

    def _check_train(self, duration_s: float, frequency_hz: float, pct_mt: float) -> None:
        longest_s = self._limits.longest_train_s(frequency_hz, pct_mt)
        if duration_s > longest_s + TOLERANCE:
            self._refuse(
                f"A train at {frequency_hz:.4g} Hz and {pct_mt:.4g} % MT comes to "
                f"{duration_s:.5g} s, over the limit of {longest_s:.5g} s",
                self._limits.describe_lookup(frequency_hz, pct_mt).strip(),
            )

    def _join_series(self, waited_s: float, pct_mt: float) -> tuple[int, float]:
        """Judge one more single pulse or lone burst, and give the series' length and intensity."""
        so_far = self._account
        in_series = waited_s < self._limits.min_pause_s - TOLERANCE
        count = so_far.close_singles + 1 if in_series else 1
        strongest = max(pct_mt, so_far.strongest_single_pct_mt if in_series else 0.0)
        self._check_singles(count, strongest)
        return count, strongest

    def _check_singles(self, count: int, pct_mt: float) -> None:
        """Single pulses without a full pause between them count as one train of the slowest row."""
        limits = self._limits
        slowest_hz = limits.frequencies_hz[0]
        most = math.floor(limits.longest_train_s(slowest_hz, pct_mt) * slowest_hz + TOLERANCE)
        if count > most:
            self._refuse(
                f"A series under {limits.min_pause_s:g} s apart at {pct_mt:.4g} % MT comes to "
                f"{count} single pulses or more, over the limit of {most}",
                limits.describe_lookup(slowest_hz, pct_mt).strip(),
            )

    def _check_pair(self, pair: Pair, pct_mt: float) -> float:
        """Judge a pair, and give the pause that it needs."""
        rule = self._limits.pairs
        if rule is None:
            self._refuse("Pairs are not allowed", "Give the limits file a table [pairs].")
        self._at_most(pct_mt, rule.max_intensity_pct_mt, "A pair's intensity", "% MT")
        self._at_most(pair.interval_s, rule.max_interval_s, "A pair's interval", "s")
        if refusal := self._stimulator.pair_refusal(pair):
            raise SafetyError(
                f"A pair of {pair.first_pct} and {pair.second_pct} % output, "
                f"{1000 * pair.interval_s:g} ms apart, cannot be made: "
                f"{self._stimulator.info.name} {refusal}."
            )
        return rule.min_pause_s

    def _check_short_burst(
        self, rule: ShortBurstLimits, intervals: Sequence[float], pct_mt: float
    ) -> float:
        """Judge a lone burst, and give the pause that it needs."""
        pulses = len(intervals) + 1
        what = f"Above {self._limits.frequencies_hz[-1]:g} Hz only theta burst and short bursts"
        self._at_most(pulses, rule.max_burst_pulses, f"{what} are allowed, and a burst", "pulses")
        self._at_most(1 / min(intervals), rule.max_burst_hz, "The rate within a burst", "Hz")
        self._at_most(pct_mt, rule.max_intensity_pct_mt, "A short burst's intensity", "% MT")
        total = self._account.burst_pulses + pulses
        self._at_most(total, rule.max_pulses, "The run's total in bursts", "pulses")
        self._history.require_room_for_bursts(total, rule.max_pulses)
        if self._account.had_continuous_bursts:
            self._refuse("No burst may follow a continuous theta-burst train")
        return rule.min_pause_s

    def _check_bursts(
        self, offsets_s: Sequence[float], intervals: Sequence[float], pct_mt: float
    ) -> bool:
        """Judge a theta-burst train, and say whether it is a continuous one."""
        rule = self._limits.theta_burst
        fastest_hz = self._limits.frequencies_hz[-1]
        firsts = [0, *(n for n, s in enumerate(intervals, 1) if 1 / s <= fastest_hz + TOLERANCE)]
        sizes = [b - a for a, b in itertools.pairwise([*firsts, len(offsets_s)])]
        periods = [offsets_s[b] - offsets_s[a] for a, b in itertools.pairwise(firsts)]
        period = min(periods, default=1 / rule.max_frequency_hz)
        duration_s = offsets_s[firsts[-1]] + period

        what = f"Above {fastest_hz:g} Hz only theta burst is allowed, and a burst"
        self._at_most(max(sizes), rule.max_burst_pulses, what, "pulses")
        self._at_most(1 / min(intervals), rule.max_burst_hz, "The rate within a burst", "Hz")
        self._at_most(1 / period, rule.max_frequency_hz, "The rate of bursts", "Hz")
        self._at_most(pct_mt, rule.max_intensity_pct_mt, "Theta burst's intensity", "% MT")
        total = self._account.burst_pulses + len(offsets_s)
        self._at_most(total, rule.max_pulses, "The run's theta burst", "pulses")
        if self._account.had_continuous_bursts:
            self._refuse(f"A theta-burst train over {rule.max_train_s:g} s must be the only one")
        longest_s = rule.max_train_s if self._account.burst_pulses else rule.max_continuous_s
        self._at_most(duration_s, longest_s, "A theta-burst train", "s")
        is_continuous = duration_s > rule.max_train_s + TOLERANCE
        self._history.require_room_for_bursts(total, rule.max_pulses, is_continuous)
        return is_continuous

    def _check_pause(self, waited_s: float, least_s: float) -> None:
        if not waited_s >= least_s - TOLERANCE:
            self._refuse(
                f"The pause between trains comes to {waited_s:.5g} s, under the limit of "
                f"{least_s:.5g} s"
            )

    def _check_stimulator(self, intervals: Sequence[float], waited_s: float, output: float) -> None:
        info = self._stimulator.info
        if output > info.max_intensity_pct:
            raise SafetyError(
                f"The intensity is {output:g} % of the output, and {info.name} goes up to "
                f"{info.max_intensity_pct:g} %."
            )
        recharge_s = self._stimulator.min_interval_s(output)
        for what, value, least in (
            ("between pulses", min([*intervals, waited_s]), recharge_s),
            ("between trains", waited_s, self._account.stimulator_pause_s),
        ):
            if value < least - TOLERANCE:
                raise SafetyError(
                    f"At {output:g} % output {info.name} needs {least:.4g} s {what}, and would "
                    f"get {value:.4g} s.",
                    "Slow down, lower the intensity, or check the rig's [stimulator] table.",
                )

    def _at_most(self, value: float, limit: float, what: str, unit: str) -> None:
        if not value <= limit + TOLERANCE:
            self._refuse(
                f"{what} comes to {value:.5g} {unit}, over the limit of {limit:.5g} {unit}"
            )

    def _refuse(self, why: str, hint: str = "") -> NoReturn:
        raise SafetyError(f"{why} (limits: {self._limits.name}).", hint)
