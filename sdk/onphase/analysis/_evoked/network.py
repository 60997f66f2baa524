"""Lagged coupling between electrodes after a pulse, and the graph that it makes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import Field
from scipy import fft, stats

from onphase._core.arrays import Floats
from onphase._core.errors import InputError, UsageError
from onphase.analysis._cohort import cells
from onphase.analysis._evoked.cleaning import SFREQ, Cleaning
from onphase.analysis._evoked.cohort import ALPHA, BANDS_HZ, EvokedCohort, Labels, significant
from onphase.analysis._extra import optional
from onphase.analysis._inputs import Session
from onphase.analysis._opening import method
from onphase.analysis._result import Analysis, Progress, Rows
from onphase.analysis._surrogates import SurrogateTest, against_surrogates, sign_flips

BANDS = ("theta", "alpha", "beta", "gamma")
_TOP_SHARE = 0.2
HUB_SCORE = 2
_GRAPH_MEASURES = ("clustering", "efficiency")
_ROUNDING = 1e-5  # of a cross-spectrum: an imaginary part that small is rounding error


class NetworkSettings(Cleaning):
    """The cleaning's settings, and the largest share of pairs that become edges."""

    density: float = Field(default=0.2, gt=0, le=1)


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
    spectra = fft.rfft((data - data.mean(axis=2, keepdims=True)) * np.hanning(data.shape[2]))
    frequencies = fft.rfftfreq(data.shape[2], 1 / sfreq)
    first, second = np.triu_indices(data.shape[1], 1)
    flips = sign_flips(surrogates, len(data), seed)
    draws = np.zeros((len(flips), len(bands_hz), len(first)), np.float32)
    debiased = np.zeros(draws.shape[1:])
    for band, (low, high) in enumerate(bands_hz):
        bins = np.flatnonzero((frequencies >= low) & (frequencies < high))
        if not len(bins):
            raise UsageError(f"These epochs resolve no frequency from {low:g} to {high:g} Hz.")
        for at in bins:
            cross = spectra[:, first, at] * spectra[:, second, at].conj()
            lags = np.where(np.abs(cross.imag) > _ROUNDING * np.abs(cross), cross.imag, 0)
            total = np.abs(lags).sum(axis=0)
            lags /= np.where(total > 0, total, 1)
            draws[:, band] += np.abs(flips @ lags.astype(np.float32)) / len(bins)
            own = (lags**2).sum(axis=0)
            debiased[band] += (lags.sum(axis=0) ** 2 - own) / np.maximum(1 - own, 1e-12) / len(bins)
    return Wpli(**vars(against_surrogates(draws)), debiased=debiased)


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


@method(NetworkSettings, needs="networkx")
def network(
    sessions: list[Session], options: NetworkSettings, progress: Progress | None
) -> Analysis:
    """Measure wPLI in four bands up to 500 ms after single pulses, with its graph and hubs."""
    cohort = EvokedCohort(sessions, options)
    options = cohort.options
    names = cohort.channels
    pairs = np.triu_indices(len(cohort.channels), 1)
    by_band: Rows = [{"band": band} for band in BANDS]
    by_pair: Rows = [{"first": names[a], "second": names[b]} for a, b in zip(*pairs, strict=True)]
    tables: dict[str, Rows] = {"graphs": [], "nodes": [], "pairs": []}
    indices = []
    squares = []
    wholes = []
    for visit, trials in cohort.visits(progress):
        for labels, data in cohort.conditions(visit, trials):
            data = data[:, :, cohort.response]
            # The same response in every trial has the same lags, without any coupling.
            data = data if options.paper else data - data.mean(axis=0)
            bands = [BANDS_HZ[band] for band in BANDS]
            found = wpli(data, SFREQ, bands, surrogates=options.surrogates, seed=options.seed)
            edges = stats.rankdata(-found.value, "max", axis=1) <= options.density * len(by_pair)
            edges &= options.paper | (found.p_corrected <= ALPHA)
            tables["pairs"] += cells(
                [[labels], by_band, by_pair],
                wpli=found.value[None],
                **{
                    key: vars(found)[key][None]
                    for key in ("debiased", "chance", "p", "p_corrected")
                },
                edge=edges[None],
            )
            graphs = [
                _graph(labels | each, row, names, tables)
                for each, row in zip(by_band, edges, strict=True)
            ]
            indices.append((labels, found.value))
            squares.append((labels, found.value if options.paper else found.debiased))
            wholes.append((labels, np.array([[g[key] for key in _GRAPH_MEASURES] for g in graphs])))
    tables["contrast"] = cohort.contrast(squares, [by_band, by_pair])
    by_measure = [{"measure": key} for key in _GRAPH_MEASURES]
    tables["graph_contrast"] = cohort.contrast(wholes, [by_band, by_measure])
    return cohort.result("network", _headline(tables, options), tables, wpli=indices)


def _graph(
    labels: Labels, edges: NDArray[np.bool_], names: Sequence[str], tables: dict[str, Rows]
) -> dict[str, Any]:
    """Add one graph and its nodes to the tables, and return its row."""
    adjacency = np.zeros((len(names), len(names)), bool)
    adjacency[np.triu_indices(len(names), 1)] = edges
    nodes = graph_measures(adjacency | adjacency.T)
    tables["nodes"] += cells([[labels | {"channel": name} for name in names]], **nodes)
    scores = nodes["hub_score"]
    hubs = [at for at in np.lexsort((-nodes["degree"], -scores)) if scores[at] >= HUB_SCORE]
    row = labels | {
        "edges": int(edges.sum()),
        **{key: float(nodes[key].mean()) for key in _GRAPH_MEASURES},
        "path_length": float(np.nanmean(nodes["path_length"])) if edges.any() else None,
        "hubs": " ".join(names[at] for at in hubs) or None,
    }
    tables["graphs"].append(row)
    return row


def _headline(tables: dict[str, Rows], options: NetworkSettings) -> str:
    found = significant(tables["pairs"])
    bands = [band for band in BANDS if any(row["band"] == band for row in found)]
    text = f"Lagged coupling exceeds chance in {', '.join(bands) or 'no band'}."
    if tables["contrast"]:
        count = len(significant(tables["contrast"]))
        text += f" Between {' and '.join(options.compare)}, {count} connections differ."
    return text
