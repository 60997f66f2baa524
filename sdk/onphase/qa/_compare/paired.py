"""The statistics of differences within people: Student's interval, and the power of its verdict."""

import math

import numpy as np
from scipy import special

from onphase._core.arrays import Floats
from onphase.qa._verdict import Verdict
from onphase.qa._verify.intervals import MIN_COUNT, Interval

POWER = 0.8
MOST_PEOPLE = 10_000


def mean_difference(differences: Floats, least: int = MIN_COUNT) -> Interval:
    """The mean with its 95 % interval, which is endless for fewer people than `least`."""
    mean, count = float(differences.mean()), len(differences)
    if count < least:
        return Interval(mean, -math.inf, math.inf)
    half = float(special.stdtrit(count - 1, 0.975) * differences.std(ddof=1) / math.sqrt(count))
    return Interval(mean, mean - half, mean + half)


def no_worse(difference: Interval, margin: float) -> Verdict:
    """A pass if the whole interval is under the margin, and a fail if all of it is over."""
    if difference.high <= margin:
        return "pass"
    return "fail" if difference.low > margin else "inconclusive"


def people_needed(differences: Floats, distance: float) -> int | None:
    """How many people give a verdict 4 times in 5, if the truth is this far from the margin.

    The spread between people is only estimated, so the power is averaged over what it may be.
    None is over `MOST_PEOPLE`.
    """
    degrees = len(differences) - 1
    shares = (np.arange(20) + 0.5) / 20
    sds = differences.std(ddof=1) * np.sqrt(degrees / special.chdtri(degrees, shares))
    counts = np.unique(np.geomspace(MIN_COUNT, MOST_PEOPLE, 400).round())[:, None]
    # Beyond 10 standard errors the power is 1, and SciPy's series may not converge.
    shifts = np.minimum(abs(distance) * np.sqrt(counts) / np.maximum(sds, 1e-9), 10.0)
    misses = special.nctdtr(counts - 1, shifts, special.stdtrit(counts - 1, 0.975))
    enough = counts[1 - np.nan_to_num(misses).mean(axis=1) >= POWER]
    return int(enough[0, 0]) if len(enough) else None
