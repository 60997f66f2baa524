"""Policies, which choose each next trial, and the built-in one that shuffles conditions."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from onphase._core.seeds import random_stream
from onphase.experiment._parts import Part
from onphase.experiment._protocol import ProtocolBlock, trial_settings
from onphase.experiment._trial import Envelope, Trial, TrialResult


@dataclass(frozen=True)
class BlockPlan:
    """A block of the protocol, made concrete for one person. A policy works from it."""

    number: int
    """Its place in the protocol, from 1."""
    settings: ProtocolBlock
    """The block as the protocol has it."""
    trials: Mapping[str, Trial]
    """A trial of each condition, by name. A block without conditions has one, named ""."""
    seed: int
    """The run's seed."""

    def random(self, name: str) -> np.random.Generator:
        """A generator that the run's seed fixes.

        Args:
            name: What the numbers are for. The same name gives the same numbers again.
        """
        return random_stream(self.seed, f"block {self.number} {name}")


class Policy(Part):
    """Chooses each next trial of a block from the results so far.

    It is called between trials, on a thread of its own. It cannot arm, fire or pass a limit.
    """

    def envelope(self, block: BlockPlan) -> Envelope:
        """The most that it may ask for: by default the block's `trains` of any of its conditions.

        It is asked before the run, and again once calibration has fixed the frequency.

        Args:
            block: The block, with a trial of each condition.
        """
        return Envelope(tuple(block.trials.values()), block.settings.trains)

    def next(self, block: BlockPlan, done: Sequence[TrialResult]) -> Trial | None:
        """The next trial, or None to end the block. It also ends with the envelope's last train.

        Args:
            block: The block, with a trial of each condition to choose or to change.
            done: The block's trials so far, in order.
        """
        raise NotImplementedError("A policy needs a method next(self, block, done).")


class Shuffled(Policy):
    """Each condition its share of the trials, in one shuffle of the whole block."""

    def envelope(self, block: BlockPlan) -> Envelope:
        repeats = block.settings.repeats
        counts = tuple(count and count + repeats for count in trial_counts(block.settings))
        return Envelope(tuple(block.trials.values()), block.settings.trains + repeats, counts)

    def next(self, block: BlockPlan, done: Sequence[TrialResult]) -> Trial | None:
        order = _order(block.seed, block.number, trial_counts(block.settings))
        at = counted_trials(block, done)
        if at == len(order):
            return None
        name = list(block.trials)[order[at]]
        trial = block.trials[name]
        settings = trial_settings(block.settings)[name]
        if settings.timing != "phase-map":
            return trial
        # Each sweep visits every step once, in an order of its own.
        before = int(np.count_nonzero(order[:at] == order[at]))
        sweep, step = divmod(before, settings.phase_steps)
        stream = random_stream(block.seed, f"sweep {sweep} {name}".strip())
        turn = stream.permutation(settings.phase_steps)[step] / settings.phase_steps
        return trial.at_phase(settings.target_phase_deg + 360 * turn)


def counted_trials(block: BlockPlan, done: Sequence[TrialResult]) -> int:
    """How many of the block's `trains` are done. Up to `repeats` spoilt trials do not count."""
    repeats = block.settings.repeats
    return len(done) - (repeats and min(repeats, sum(each.spoilt for each in done)))


def trial_counts(block: ProtocolBlock) -> tuple[int, ...]:
    """The trials of each condition. Those left over go to the largest remainders."""
    weights = [condition.weight for condition in block.conditions] or [1.0]
    exact = [block.trains * weight / sum(weights) for weight in weights]
    counts = [math.floor(share + 1e-9) for share in exact]
    by_remainder = sorted(range(len(exact)), key=lambda at: round(counts[at] - exact[at], 9))
    for at in by_remainder[: block.trains - sum(counts)]:
        counts[at] += 1
    return tuple(counts)


@functools.lru_cache(maxsize=1)
def _order(seed: int, number: int, counts: tuple[int, ...]) -> np.ndarray:
    positions = np.repeat(np.arange(len(counts)), counts)
    return random_stream(seed, f"order {number}").permutation(positions)


def random_target_deg(seed: int, train: int, pulse: int = 1) -> float:
    """The uniform target of the run's train with this number, or of one of its later pulses."""
    name = f"target {train}" if pulse == 1 else f"target {train} {pulse}"
    return round(random_stream(seed, name).uniform(0, 360), 3)
