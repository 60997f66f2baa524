"""What a train delivers, and how much of it the operator has agreed to."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

from onphase._core.errors import SafetyError, UsageError
from onphase.devices import Pair, Placement
from onphase.safety._limits import TOLERANCE
from onphase.safety._threshold import Thresholds


@dataclass(frozen=True)
class Stimulus:
    """One pulse, a pair, or a train."""

    kind: Literal["pulse", "sham", "dry"]
    """Whether it is delivered by an active coil or a sham coil, or is only marked."""
    offsets_s: tuple[float, ...]
    """The time of each pulse after the first, beginning with 0."""
    intensity_pct: float
    """The intensity that was asked for, in percent of the stimulator's output."""
    placement: Placement
    """The coil and its site."""
    conditioning_pct: float | None = None
    """The first pulse's own intensity, in a pair that the stimulator makes from one edge."""
    window_s: float = 0.0
    """How much earlier or later each burst after the first may come, so as to meet a phase."""
    burst_pulses: int = 1
    """The pulses that move together within that window."""

    def __post_init__(self) -> None:
        rising = all(a < b for a, b in itertools.pairwise(self.offsets_s))
        if self.offsets_s[:1] != (0.0,) or not rising or not math.isfinite(self.offsets_s[-1]):
            raise UsageError("A stimulus needs a tuple of offsets that rise from 0.")
        if self.burst_pulses < 1:
            raise UsageError("A burst has one pulse or more.")
        if not 0 <= self.intensity_pct < math.inf:
            raise UsageError(f"An intensity of {self.intensity_pct} % makes no sense.")
        if self.conditioning_pct is not None and not (
            len(self.offsets_s) == 2 and 1 <= self.conditioning_pct < math.inf
        ):
            raise UsageError("A pair has two pulses, and a first one of 1 % output or more.")
        if self.window_s and not (self.pair is None and 0 < self.window_s < self._gap_s / 2):
            raise UsageError(
                "A window is for a train, and is under half the gap between its bursts."
            )
        if self.kind not in ("pulse", "sham", "dry"):
            raise UsageError(f"A stimulus is of the kind pulse, sham or dry, not {self.kind!r}.")
        if self.fires and self.placement.sham != (self.kind == "sham"):
            raise UsageError("A sham stimulus needs a sham coil, and a pulse an active one.")

    @property
    def fires(self) -> bool:
        """Whether the stimulator is to discharge."""
        return self.kind != "dry"

    @property
    def output_pct(self) -> int:
        """The intensity that is set. Stimulators take whole percents, so it is rounded down."""
        return math.floor(self.intensity_pct + TOLERANCE)

    @property
    def pair(self) -> Pair | None:
        """What the stimulator is set to, if this is a pair."""
        if self.conditioning_pct is None:
            return None
        first_pct = math.floor(self.conditioning_pct + TOLERANCE)
        return Pair(first_pct, self.output_pct, self.offsets_s[1])

    @property
    def setting(self) -> Pair | int:
        """All that the stimulator is told: the pair, or else the output."""
        return self.pair or self.output_pct

    @property
    def edges_s(self) -> tuple[float, ...]:
        """The time of each edge on the trigger's line, after the first."""
        return self.offsets_s if self.conditioning_pct is None else (0.0,)

    @property
    def after_edge_s(self) -> float:
        """From when an edge is due to the last pulse that it can bring."""
        return self.offsets_s[-1] - self.edges_s[-1] + self.window_s

    @property
    def bursts(self) -> range:
        """The position of each burst's first pulse."""
        return range(0, len(self.offsets_s), self.burst_pulses)

    @property
    def _gap_s(self) -> float:
        gaps_s = (self.offsets_s[at] - self.offsets_s[at - 1] for at in self.bursts[1:])
        return min(gaps_s, default=math.inf)

    @property
    def least_spacing_s(self) -> float:
        """The shortest time that its window allows from one burst's last pulse to the next."""
        return self._gap_s - 2 * self.window_s

    @property
    def worst_offsets_s(self) -> tuple[float, ...]:
        """What the limits judge: the train with its shortest spacing and its greatest length."""
        if not self.window_s:
            return self.offsets_s
        moves_s = {len(self.bursts) - 1: self.window_s, 1: -2 * self.window_s, 0: 0.0}
        return tuple(
            offset_s + moves_s.get(at // self.burst_pulses, 0.0)
            for at, offset_s in enumerate(self.offsets_s)
        )

    @property
    def strongest_pct(self) -> int:
        """The output of its strongest pulse."""
        pair = self.pair
        return max(pair.first_pct, pair.second_pct) if pair else self.output_pct

    def at_most(self, output_pct: float) -> Self:
        """Give this stimulus with no pulse stronger than `output_pct`."""
        first_pct = self.conditioning_pct and min(self.conditioning_pct, output_pct)
        intensity_pct = min(self.intensity_pct, output_pct)
        return replace(self, intensity_pct=intensity_pct, conditioning_pct=first_pct)

    def shortened(self, pulses: int) -> Self:
        """Give the first so many `pulses` of this train, in which its bursts stay whole."""
        return replace(self, offsets_s=self.offsets_s[:pulses])


@dataclass(frozen=True)
class Allowance:
    """Permission for some trains with this pattern and placement, at this intensity or lower."""

    stimulus: Stimulus
    trains: int
    pause_s: float
    """The least time from the last pulse of such a train to the next train."""
    condition: str = ""

    def covers(self, stimulus: Stimulus) -> bool:
        """Whether the stimulus is this one, or this one made weaker."""
        own = self.stimulus
        first_pct, own_first_pct = (
            each.pair.first_pct if each.pair else 0 for each in (stimulus, own)
        )
        return (
            (stimulus.kind, stimulus.placement) == (own.kind, own.placement)
            and stimulus.offsets_s == own.offsets_s
            and stimulus.edges_s == own.edges_s
            and (stimulus.window_s, stimulus.burst_pulses) == (own.window_s, own.burst_pulses)
            and first_pct <= own_first_pct
            and stimulus.output_pct <= own.output_pct
        )


@dataclass(frozen=True)
class BlockDose:
    """The most that one block may deliver."""

    allowances: Sequence[Allowance] = ()
    """Each kind of train that may be fired. A dry block has none."""
    trains: int = 0
    """The most trains of all kinds together."""
    thresholds: Thresholds | None = None
    """The person's. A hunt has none, and may therefore give only lone pulses."""

    def pct_mt(self, placement: Placement, output_pct: float) -> float | None:
        """An output in percent of the motor threshold for that coil, or None in a hunt."""
        if self.thresholds is None:
            return None
        return 100 * output_pct / self.thresholds.of(placement).value_pct

    def asked_pct_mt(self, stimulus: Stimulus) -> float | None:
        """Of a stimulus's strongest pulse as it was asked for, before the output is rounded."""
        strongest_pct = max(stimulus.intensity_pct, stimulus.conditioning_pct or 0.0)
        return self.pct_mt(stimulus.placement, strongest_pct)


class Agreement:
    """What is left of a block's dose, to which the operator has agreed."""

    def __init__(self, dose: BlockDose) -> None:
        self.dose = dose
        self._allowances = sorted(dose.allowances, key=lambda each: each.stimulus.output_pct)
        self._left = [each.trains for each in self._allowances]
        self._left_in_all = dose.trains

    def find(self, stimulus: Stimulus, condition: str) -> int:
        """The position of the allowance from which a train would be taken.

        That is the condition's own if it serves, and otherwise the weakest that does.

        Raises:
            SafetyError: The train was not agreed to.
        """
        covering = [at for at, each in enumerate(self._allowances) if each.covers(stimulus)]
        if not covering:
            raise SafetyError(
                f"A train of {len(stimulus.offsets_s)} at {stimulus.output_pct} % output with the "
                f"coil '{stimulus.placement.coil}' over {stimulus.placement.site} is outside the "
                "envelope that was agreed."
            )
        unspent = [at for at in covering if self._left[at] > 0]
        if not unspent or self._left_in_all <= 0:
            raise SafetyError("All the trains that were agreed have been delivered.")
        own = (at for at in unspent if self._allowances[at].condition == condition)
        return next(own, unspent[0])

    def take(self, position: int) -> Allowance:
        """Count a train against the allowance at this position, and give that allowance."""
        self._left[position] -= 1
        self._left_in_all -= 1
        return self._allowances[position]
