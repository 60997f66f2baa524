"""95 % confidence intervals that allow for correlation within a run and within a person.

Every statistic here is a smooth function of means, so its error is that of one mean of its
influence values. With three or more people, that error comes from the spread between people;
otherwise, with three or more runs, from the spread between runs (both by the CR2 estimator).
Within a run it comes from the slowest cosine components of the series, which take in any
correlation between neighbouring triggers (Lazarus, Lewis, Stock and Watson 2018).

A real pulse's error is known only as a row of equally likely values. Their variance is added, and
the interval then takes in all that a somewhat wrong forecast would have given.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from onphase._core.arrays import Floats
from onphase.phase import wrap
from onphase.qa._scoring.circular import circular_sd_deg

Unit = Literal["triggers", "runs", "people"]

MIN_COUNT = 3
# How far the forecast before a real pulse may be off, in its spread and in its angle. A system that
# knows more than the scorer is underrated, and one that shares its mistakes is overrated.
_SPREAD_ALLOWANCE = 0.15
SHIFT_ALLOWANCE_DEG = 2.0


@dataclass(frozen=True)
class Interval:
    """An estimate with its 95 % confidence interval."""

    value: float
    low: float
    high: float


class Sampling:
    """How the triggers fall into runs and people, and so how a mean of them varies."""

    def __init__(self, run_sizes: Sequence[int], people: Sequence[object]) -> None:
        runs = np.repeat(np.arange(len(run_sizes)), run_sizes)
        numbers = {person: n for n, person in enumerate(dict.fromkeys(people))}
        self.unit: Unit = "triggers"
        """What was sampled, and so what the intervals generalise to."""
        self.count = len(runs)
        self._groups = runs
        if len(numbers) >= MIN_COUNT:
            self.unit = "people"
            self.count = len(numbers)
            self._groups = np.repeat([numbers[person] for person in people], run_sizes)
        elif len(run_sizes) >= MIN_COUNT:
            self.unit = "runs"
            self.count = len(run_sizes)

    def margin(self, values: Floats) -> float:
        """Half the width of the interval for the mean of these values."""
        variance, degrees = self._variance(values)
        return float(special.stdtrit(degrees, 0.975) * math.sqrt(variance))

    def mean(self, values: Floats) -> Interval:
        """The mean of values that cannot be negative, and whose spread grows with it."""
        mean = float(values.mean())
        ratio = self.margin(values) / mean if mean > 0 else 0.0
        # The score interval ends at 1 / (1 - ratio). Its series keeps that finite for few data.
        return Interval(mean, mean / (1 + ratio), mean * (1 + ratio + ratio**2 + ratio**3))

    def share(self, hits: NDArray[np.bool_]) -> Interval:
        """Wilson's interval, for as many independent triggers as these are worth."""
        share = float(hits.mean())
        variance, degrees = self._variance(hits.astype(float))
        worth = share * (1 - share) / variance if variance > 1e-18 else self.count
        squared = float(special.stdtrit(degrees, 0.975)) ** 2 / worth
        centre = (share + squared / 2) / (1 + squared)
        half = math.sqrt(squared * share * (1 - share) + squared**2 / 4) / (1 + squared)
        return Interval(share, max(0.0, centre - half), min(1.0, centre + half))

    def _variance(self, values: Floats) -> tuple[float, float]:
        """The variance of the mean, and its degrees of freedom."""
        rows = values.reshape(len(values), -1)
        variance, degrees = self._variance_between(rows.mean(axis=1))
        return variance + float(rows.var(axis=1).mean()) / len(rows), degrees

    def _variance_between(self, values: Floats) -> tuple[float, float]:
        n = len(values)
        sizes = np.bincount(self._groups)
        if self.unit != "triggers":
            sums = np.bincount(self._groups, values - values.mean())
            # Unequal groups are worth fewer than their number.
            degrees = max(1.0, n**2 / np.sum(sizes**2) - 1)
            return float(np.sum(sums**2 / (1 - sizes / n)) / n**2), degrees
        runs = np.split(values, np.cumsum(sizes)[:-1])
        series = [run for run in runs if len(run) > 1] or [values]
        counts = [min(len(run) - 1, max(4, int(0.4 * len(run) ** (2 / 3)))) for run in series]
        parts = np.array(
            [
                len(run) * np.mean(fft.dct(run, norm="ortho")[1 : count + 1] ** 2)
                for run, count in zip(series, counts, strict=True)
            ]
        )
        if not parts.any():
            return 0.0, float(sum(counts))
        return float(parts.sum() / n**2), float(parts.sum() ** 2 / np.sum(parts**2 / counts))


def error_intervals(errors: Floats, sampling: Sampling) -> dict[str, Interval]:
    """The statistics of phase errors in radians: one for each trigger, or a row of likely ones."""
    found = _intervals(errors, sampling)
    rows = errors.reshape(len(errors), -1)
    is_forecast = np.ptp(rows, axis=1, keepdims=True) > 0
    if not is_forecast.any():
        return found
    centres = np.angle(np.exp(1j * rows).mean(axis=1, keepdims=True))
    shifts = math.radians(SHIFT_ALLOWANCE_DEG) * is_forecast
    others = [
        _intervals(wrap(centres + side * shifts + scale * wrap(rows - centres)), sampling)
        for side in (-1, 1)
        for scale in (1 - _SPREAD_ALLOWANCE, 1 + _SPREAD_ALLOWANCE)
    ]

    def widened(name: str, own: Interval) -> Interval:
        # A bias near 180° may have gone round the circle.
        turns = [360 * round((own.value - other[name].value) / 360) for other in others]
        lows = [other[name].low + turn for other, turn in zip(others, turns, strict=True)]
        highs = [other[name].high + turn for other, turn in zip(others, turns, strict=True)]
        return Interval(own.value, min(own.low, *lows), max(own.high, *highs))

    return {name: widened(name, own) for name, own in found.items()}


def _intervals(errors: Floats, sampling: Sampling) -> dict[str, Interval]:
    mean = complex(np.exp(1j * errors).mean())
    bias = float(np.angle(mean))
    locking = max(abs(mean), 1e-12)
    # Fieller's interval: where the resultant is short, it opens up to the whole circle.
    reach = sampling.margin(np.sin(errors - bias)) / locking
    half_deg = math.degrees(math.asin(reach)) if reach < 1 else 180.0
    spread = sampling.mean(1 - np.cos(errors - bias))
    plv = Interval(locking, max(0.0, 1 - spread.high), 1 - spread.low)
    absolute = sampling.mean(np.degrees(np.abs(errors)))
    bias_deg = math.degrees(bias)
    return {
        "mean_abs_error_deg": Interval(absolute.value, absolute.low, min(absolute.high, 180.0)),
        "bias_deg": Interval(bias_deg, bias_deg - half_deg, bias_deg + half_deg),
        "circular_sd_deg": Interval(*map(circular_sd_deg, (plv.value, plv.high, plv.low))),
        "plv": plv,
        "within_30_deg": sampling.share(np.abs(errors) <= math.radians(30)),
        "within_45_deg": sampling.share(np.abs(errors) <= math.radians(45)),
    }
