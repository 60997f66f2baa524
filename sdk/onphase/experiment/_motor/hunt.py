"""The arithmetic of a threshold hunt: the next intensity, the estimate and its interval.

Everything here is a function of the answers so far, so a run's events give its result again.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from onphase._core.arrays import Floats

Method = Literal["likelihood", "approximation", "five-of-ten"]
Answers = Sequence[tuple[int, bool]]
"""Each usable pulse's output in percent, and whether the muscle responded."""

STEP_PCT = 10
"""No pulse is stronger than the strongest so far by more than this."""

FEWEST_ANSWERS = 12

_THRESHOLDS_PCT = np.arange(2.0, 130.0, 0.1)
# The chance of a response rises as a normal integral whose SD is a share of the threshold. That
# share differs between people, so the likelihood is averaged over a lognormal spread of it.
_SHARES = 0.08 * np.exp(0.35 * special.ndtri((np.arange(7) + 0.5) / 7))[:, None]
_LAPSE = 0.005  # the chance of a wrong answer at any intensity
_FIRST_STEP_PCT = 4.2
_LEVEL_STEP_PCT = 2
_TRIES_AT_CEILING = 5


@dataclass(frozen=True)
class Estimate:
    """What a hunt found, in percent of the stimulator's output, or why it found nothing."""

    estimate_pct: float | None = None
    interval_pct: tuple[float, float] | None = None
    reason: str | None = None


@dataclass(frozen=True)
class Hunt:
    """One way to hunt, between a first intensity and a ceiling."""

    method: Method
    start_pct: float
    ceiling_pct: int

    def next_pct(self, answers: Answers) -> int | None:
        """The output of the next pulse, or None if the hunt is over."""
        if not answers:
            return self._allowed(self.start_pct)
        outputs = [output for output, _ in answers]
        if self._is_out_of_reach(answers):
            return None
        if _bracketed_at(answers) is None:
            return self._allowed(outputs[-1] + (-STEP_PCT if answers[-1][1] else STEP_PCT))
        if self.method == "five-of-ten":
            level, found = self._count(answers)
            return None if found or level != self._allowed(level) else level
        return self._allowed(min(self._estimate_pct(answers), max(outputs) + STEP_PCT))

    def conclude(self, answers: Answers) -> Estimate:
        """The threshold with its 95 % interval, if the answers give one."""
        responses = sum(response for _, response in answers)
        ceiling = f"the ceiling of {self.ceiling_pct} % output"
        advice = "Check the coil's place and the electrodes before you raise it."
        at_ceiling = any(output >= self.ceiling_pct for output, _ in answers)
        if at_ceiling and not responses:
            return Estimate(reason=f"There was no response up to {ceiling}. {advice}")
        if at_ceiling and self._is_out_of_reach(answers):
            return Estimate(reason=f"The threshold is over {ceiling}. {advice}")
        if len(answers) < FEWEST_ANSWERS or not responses:
            return Estimate(reason=f"Only {len(answers)} pulses could be used, which is too few.")
        likelihood = _likelihood(answers)
        estimate_pct = self._estimate_pct(answers)
        if responses == len(answers) or estimate_pct < STEP_PCT:
            return Estimate(
                reason="Even the weakest pulses had a response, which must be an artifact."
            )
        if estimate_pct > self.ceiling_pct:
            return Estimate(reason=f"The threshold is over {ceiling}. {advice}")
        if self.method == "five-of-ten" and not self._count(answers)[1]:
            return Estimate(reason="The pulses ran out before a level had under 5 of 10.")
        low, high = np.interp([0.025, 0.975], np.cumsum(likelihood), _THRESHOLDS_PCT).tolist()
        interval = (round(min(low, estimate_pct), 1), round(max(high, estimate_pct), 1))
        return Estimate(round(estimate_pct, 1), interval)

    def _allowed(self, output_pct: float) -> int:
        return max(1, min(round(output_pct), self.ceiling_pct))

    def _is_out_of_reach(self, answers: Answers) -> bool:
        at_ceiling = [response for output, response in answers if output >= self.ceiling_pct]
        return at_ceiling.count(False) >= _TRIES_AT_CEILING + 2 * at_ceiling.count(True)

    def _estimate_pct(self, answers: Answers) -> float:
        turn = _bracketed_at(answers)
        if self.method == "likelihood" or turn is None:
            return float(_THRESHOLDS_PCT[np.argmax(_likelihood(answers))])
        if self.method == "five-of-ten":
            return float(self._count(answers)[0])
        # Stochastic approximation: the step shrinks with each reversal.
        estimate_pct = (answers[turn - 1][0] + answers[turn][0]) / 2
        reversals = 0
        for at in range(turn + 1, len(answers)):
            response = answers[at][1]
            reversals += at > turn + 1 and response != answers[at - 1][1]
            step_pct = _FIRST_STEP_PCT / (1 + reversals)
            estimate_pct += -step_pct if response else step_pct
            estimate_pct = min(estimate_pct, self.ceiling_pct + _FIRST_STEP_PCT)
        return estimate_pct

    def _count(self, answers: Answers) -> tuple[int, bool]:
        """The level to try next, or the lowest with 5 of 10 if the one below it has failed."""
        turn = _bracketed_at(answers) or 1
        level = max(answers[turn - 1][0], answers[turn][0])
        passed: dict[int, bool] = {}
        tally: list[bool] = []
        for _, response in answers[turn + 1 :]:
            tally.append(response)
            if tally.count(True) == 5 or tally.count(False) == 6:
                passed[level] = response
                tally = []
                following = level + (-_LEVEL_STEP_PCT if response else _LEVEL_STEP_PCT)
                if following in passed:
                    return max(level, following), True
                level = following
        return level, False


def _bracketed_at(answers: Answers) -> int | None:
    """The position of the first answer that differs from those before it."""
    return next((at for at, (_, each) in enumerate(answers) if each != answers[0][1]), None)


def _likelihood(answers: Answers) -> Floats:
    """For each threshold of the grid, scaled to a sum of 1."""
    logs = np.zeros((len(_SHARES), len(_THRESHOLDS_PCT)))
    for output, response in set(answers):
        distance = (output / _THRESHOLDS_PCT - 1) / _SHARES
        chance = _LAPSE + (1 - 2 * _LAPSE) * special.ndtr(distance if response else -distance)
        logs += answers.count((output, response)) * np.log(chance)
    likelihood = np.exp(logs - logs.max()).sum(axis=0)
    return np.asarray(likelihood / likelihood.sum())
