"""P values from surrogate data, for one test and for a whole family of them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from onphase._core.arrays import Floats

_TIE = 1e-6  # sums taken in another order must still count as equal


@dataclass(frozen=True)
class SurrogateTest:
    """Values, and how they stand among their surrogates. All have the same shape."""

    value: Floats
    """What was measured in the data."""
    chance: Floats
    """The surrogates' mean."""
    p: Floats
    """Of each value alone."""
    p_corrected: Floats
    """For all the values together: against the largest z score of each surrogate."""


def z_scores(draws: NDArray[np.floating]) -> Floats:
    """Draws in units of their own spread. The data count among them, which keeps tests exact."""
    spread = draws.std(axis=0, dtype=np.float64)
    centred = draws - draws.mean(axis=0, dtype=np.float64)
    return np.asarray(centred / np.where(spread > 0, spread, np.inf))


def against_surrogates(draws: NDArray[np.floating]) -> SurrogateTest:
    """Test whether `draws[0]` is larger than the surrogates that follow it."""
    z = z_scores(draws)
    return SurrogateTest(
        draws[0].astype(np.float64),
        draws[1:].mean(axis=0, dtype=np.float64),
        (z >= z[0] - _TIE).mean(axis=0),
        share_at_least(z.reshape(len(z), -1).max(axis=1), z[0]),
    )


def share_at_least(draws: Floats, values: Floats) -> Floats:
    """For each value, the share of the draws that reach it."""
    # 1 - 19 / 20 would be a hair over 0.05.
    return np.asarray((len(draws) - np.searchsorted(np.sort(draws), values - _TIE)) / len(draws))


def sign_flips(surrogates: int, count: int, seed: int) -> NDArray[np.float32]:
    """Rows of random signs, after one row that changes nothing."""
    signs = np.random.default_rng(seed).choice(
        np.array([-1, 1], np.float32), (surrogates + 1, count)
    )
    signs[0] = 1
    return signs


def shuffles(surrogates: int, count: int, seed: int) -> NDArray[np.intp]:
    """Rows of random orders, after one row that changes nothing."""
    orders = np.tile(np.arange(count), (surrogates + 1, 1))
    orders[1:] = np.random.default_rng(seed).permuted(orders[1:], axis=1)
    return orders


class Search:
    """Several families of tests, among all of which a headline's finding was sought."""

    def __init__(self, surrogates: int) -> None:
        self._largest = np.full(surrogates + 1, -np.inf)

    def add(self, draws: NDArray[np.floating]) -> Floats:
        """Count one more family, and return its z scores."""
        z = z_scores(draws)
        self._largest = np.maximum(self._largest, z.reshape(len(z), -1).max(axis=1))
        return np.asarray(z[0])

    def p(self, z: Floats) -> Floats:
        """The p values of z scores, corrected for every family that was added."""
        return share_at_least(self._largest, z)
