"""The weighted phase lag index with its surrogates, and the measures of a graph."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft, stats

from onphase._core.arrays import Floats
from onphase._core.errors import InputError, UsageError
from onphase.analysis._extra import optional
from onphase.analysis._surrogates import SurrogateTest, against_surrogates, sign_flips

_TOP_SHARE = 0.2
_ROUNDING = 1e-5  # of a cross-spectrum: an imaginary part that small is rounding error
_Bands = Sequence[tuple[float, float]]
Draws = NDArray[np.float32]
"""A value and then its surrogates, as (draws, bands, pairs)."""


@dataclass(frozen=True)
class Wpli(SurrogateTest):
    """The index and its tests, as (bands, pairs). Pairs are in the order of `np.triu_indices`."""

    debiased: Floats
    """An estimate of its square that does not grow as trials get fewer."""


def wpli(
    epochs: ArrayLike,
    sfreq: float,
    bands_hz: Sequence[tuple[float, float]],
    *,
    surrogates: int = 1000,
    seed: int = 0,
) -> Wpli:
    """Measure the weighted phase lag index between all pairs of channels, averaged over each band.

    Args:
        epochs: Shaped (trials, channels, samples).
        sfreq: The sampling rate, in Hz.
        bands_hz: Each band's edges. It includes the lower edge only.
        surrogates: Each reverses a random half of the trials in time, which keeps all coupling at
            zero lag.
        seed: Fixes the surrogates.

    Raises:
        InputError: The shape is another, or a sample is not finite.
        UsageError: The epochs are too short to resolve a band.
    """
    data = np.asarray(epochs, np.float64)
    if data.ndim != 3 or min(data.shape) < 2 or not np.isfinite(data).all():
        raise InputError(f"wPLI needs finite (trials, channels, samples), not {data.shape}.")
    draws = wpli_draws(data, sfreq, bands_hz, sign_flips(surrogates, len(data), seed))
    return Wpli(**vars(against_surrogates(draws)), debiased=debiased_wpli(data, sfreq, bands_hz))


def _lags(data: NDArray[Any], sfreq: float, bands_hz: _Bands) -> Iterator[tuple[int, int, Floats]]:
    """Each bin's band, that band's number of bins, and the imaginary cross-spectra by trial."""
    centred = data - data.mean(axis=2, keepdims=True, dtype=np.float64)
    spectra = fft.rfft(centred * np.hanning(data.shape[2]))
    frequencies = fft.rfftfreq(data.shape[2], 1 / sfreq)
    first, second = np.triu_indices(data.shape[1], 1)
    for band, (low, high) in enumerate(bands_hz):
        bins = np.flatnonzero((frequencies >= low) & (frequencies < high))
        if not len(bins):
            raise UsageError(f"These epochs resolve no frequency from {low:g} to {high:g} Hz.")
        for at in bins:
            cross = spectra[:, first, at] * spectra[:, second, at].conj()
            is_lagged = np.abs(cross.imag) > _ROUNDING * np.abs(cross)
            yield band, len(bins), np.where(is_lagged, cross.imag, 0)


def _shares(lags: Floats) -> Floats:
    total = np.abs(lags).sum(axis=0)
    return np.asarray(lags / np.where(total > 0, total, 1))


def _empty(draws: int, data: NDArray[Any], bands_hz: _Bands) -> Draws:
    return np.zeros((draws, len(bands_hz), data.shape[1] * (data.shape[1] - 1) // 2), np.float32)


def wpli_draws(data: NDArray[Any], sfreq: float, bands_hz: _Bands, flips: Draws) -> Draws:
    """The index, with the trials that each row of `flips` has at -1 reversed in time."""
    draws = _empty(len(flips), data, bands_hz)
    for band, count, lags in _lags(data, sfreq, bands_hz):
        draws[:, band] += np.abs(flips @ _shares(lags).astype(np.float32)) / count
    return draws


def debiased_wpli(data: NDArray[Any], sfreq: float, bands_hz: _Bands) -> Floats:
    """An estimate of the index's square that does not depend on the number of trials."""
    found = _empty(1, data, bands_hz)[0].astype(np.float64)
    for band, count, lags in _lags(data, sfreq, bands_hz):
        shares = _shares(lags)
        own = (shares**2).sum(axis=0)
        found[band] += (shares.sum(axis=0) ** 2 - own) / np.maximum(1 - own, 1e-12) / count
    return np.asarray(found)


def rise_draws(
    after: NDArray[Any], before: NDArray[Any], sfreq: float, bands_hz: _Bands, flips: Draws
) -> Draws:
    """The index after less that before, with the two swapped in the trials that are at -1."""
    draws = _empty(len(flips), after, bands_hz)
    kept = (flips + 1) / 2
    bins = zip(_lags(after, sfreq, bands_hz), _lags(before, sfreq, bands_hz), strict=True)
    for (band, count, late), (_, _, early) in bins:
        # Each side is scaled by its own size, so that a mere rise in power is no rise in coupling.
        one, other = (_shares(each).astype(np.float32) for each in (late, early))
        moved = kept @ (one - other)
        moved_size = kept @ (np.abs(one) - np.abs(other))
        first = np.abs(other.sum(axis=0) + moved) / np.maximum(1 + moved_size, 1e-6)
        second = np.abs(one.sum(axis=0) - moved) / np.maximum(1 - moved_size, 1e-6)
        draws[:, band] += (first - second) / count
    return draws


def graph_measures(adjacency: ArrayLike) -> dict[str, NDArray[Any]]:
    """Each node's measures in a binary undirected graph, and its hub score from 0 to 4.

    `efficiency` is the mean inverse distance to the others, so its mean is the global efficiency.

    Args:
        adjacency: A symmetric matrix (nodes, nodes), which is true where there is an edge.

    Raises:
        InputError: The matrix is not symmetric, or has under two nodes.
    """
    networkx = optional("networkx")
    matrix = np.asarray(adjacency, bool)
    if matrix.ndim != 2 or not np.array_equal(matrix, matrix.T) or len(matrix) < 2:
        raise InputError("A graph needs a symmetric matrix of two or more nodes.")
    matrix = matrix & ~np.eye(len(matrix), dtype=bool)
    graph = networkx.from_numpy_array(matrix)
    steps = networkx.floyd_warshall_numpy(graph, weight=None)
    np.fill_diagonal(steps, np.inf)
    reached = np.isfinite(steps)
    degree = matrix.sum(axis=1)
    clustering = np.array(list(networkx.clustering(graph).values()), float)
    betweenness = np.array(list(networkx.betweenness_centrality(graph).values()))
    efficiency = (1 / steps).sum(axis=1) / (len(matrix) - 1)
    # Paths are ranked by efficiency, or two nodes cut off from the rest would have the shortest.
    criteria = [degree, betweenness, efficiency, np.where(degree > 1, -clustering, -np.inf)]
    ranks = stats.rankdata(-np.round(criteria, 9), "max", axis=1)
    return {
        "degree": degree,
        "clustering": clustering,
        "path_length": steps.sum(axis=1, where=reached) / np.where(degree, reached.sum(1), np.nan),
        "efficiency": efficiency,
        "betweenness": betweenness,
        "hub_score": ((ranks <= _TOP_SHARE * len(matrix) + 1e-9) & (degree > 1)).sum(axis=0),
    }
