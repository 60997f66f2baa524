"""Lagged coupling between electrodes after a pulse, and the graph that it makes.

A pair is coupled if its wPLI beats two kinds of surrogate: trials reversed in time, and trials with
their windows before and after the pulse swapped. A cohort's graph is of the mean over people, held
against the mean of their surrogates.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from scipy import stats

from onphase._core.arrays import Floats
from onphase._core.seeds import random_stream
from onphase.analysis._cohort import cells
from onphase.analysis._evoked.cleaning import SFREQ, CouplingSettings
from onphase.analysis._evoked.cohort import (
    ALPHA,
    BANDS_HZ,
    EvokedCohort,
    Labels,
    judged,
    significant,
)
from onphase.analysis._evoked.wpli import (
    Draws,
    debiased_wpli,
    graph_measures,
    rise_draws,
    wpli_draws,
)
from onphase.analysis._inputs import Session
from onphase.analysis._opening import method
from onphase.analysis._result import Analysis, Progress, Rows
from onphase.analysis._surrogates import Search, against_surrogates, sign_flips
from onphase.devices import Samples

BANDS = ("theta", "alpha", "beta", "gamma")
HUB_SCORE = 2
_EDGES_HZ = [BANDS_HZ[band] for band in BANDS]
_BY_BAND: Rows = [{"band": band} for band in BANDS]
_GRAPH_MEASURES = ("clustering", "efficiency")
_TABLES = ("graphs", "nodes", "pairs")


class NetworkSettings(CouplingSettings):
    """Those of a coupling, and the largest share of pairs that become edges."""

    density: float = Field(default=0.2, gt=0, le=1)


@dataclass
class _Coupling:
    """One set of trials, or the sum of several."""

    index: Draws
    rise: Draws | None
    count: int = 1

    def add(self, other: "_Coupling") -> "_Coupling":
        rise = None if self.rise is None or other.rise is None else self.rise + other.rise
        return _Coupling(self.index + other.index, rise, self.count + other.count)


class _Graphs:
    """Makes the tables of graphs, and keeps count of all that was searched for a coupling."""

    def __init__(self, channels: Sequence[str], options: NetworkSettings) -> None:
        self._channels = channels
        self._options = options
        self._search = Search(options.surrogates)
        self._best: list[Floats] = []
        self.pairs: Rows = [
            {"first": a, "second": b} for a, b in itertools.combinations(channels, 2)
        ]
        self.tables: dict[str, Rows] = {
            prefix + name: [] for prefix in ("", "cohort_") for name in _TABLES
        }

    def add(self, prefix: str, labels: Labels, found: _Coupling, **columns: Floats) -> Floats:
        """Add a graph for each band, and return their measures as (bands, measures)."""
        chance = against_surrogates(found.index / found.count)
        rise = None if found.rise is None else against_surrogates(found.rise / found.count)
        p = judged(chance, rise)
        is_coupled = p["p_corrected"] <= ALPHA
        z = self._search.add(found.index if found.rise is None else found.rise)
        self._best.append(np.where(is_coupled, z, -np.inf).max(axis=1))
        # Pairs that were as strong before the pulse must not crowd out those that rose.
        strengths = np.where(is_coupled | self._options.paper, chance.value, -1)
        edges = stats.rankdata(-strengths, "max", axis=1) <= self._options.density * len(self.pairs)
        edges &= is_coupled | self._options.paper
        before = chance.value - rise.value if rise else np.full_like(chance.value, np.nan)
        columns = {"wpli": chance.value, **columns, "before": before, "chance": chance.chance, **p}
        self.tables[f"{prefix}pairs"] += cells(
            [[labels], _BY_BAND, self.pairs],
            **{key: values[None] for key, values in columns.items()},
            edge=edges[None],
        )
        bands = zip(_BY_BAND, edges, strict=True)
        return np.array([self._graph(prefix, labels | band, own) for band, own in bands])

    def coupled_bands(self) -> list[str]:
        """The bands with a coupling that survives correction over all the graphs."""
        p = self._search.p(np.max(self._best, axis=0))
        return [band for band, each in zip(BANDS, p, strict=True) if each <= ALPHA]

    def _graph(self, prefix: str, labels: Labels, edges: NDArray[np.bool_]) -> list[float]:
        names = self._channels
        adjacency = np.zeros((len(names), len(names)), bool)
        adjacency[np.triu_indices(len(names), 1)] = edges
        nodes = graph_measures(adjacency | adjacency.T)
        by_node = [labels | {"channel": name} for name in names]
        self.tables[f"{prefix}nodes"] += cells([by_node], **nodes)
        scores = nodes["hub_score"]
        hubs = [at for at in np.lexsort((-nodes["degree"], -scores)) if scores[at] >= HUB_SCORE]
        means = {key: float(nodes[key].mean()) for key in _GRAPH_MEASURES}
        self.tables[f"{prefix}graphs"].append(
            labels
            | {"edges": int(edges.sum()), **means}
            | {"path_length": float(np.nanmean(nodes["path_length"])) if edges.any() else None}
            | {"hubs": " ".join(names[at] for at in hubs) or None}
        )
        return list(means.values())


@method(NetworkSettings, needs="networkx")
def network(
    sessions: list[Session], options: NetworkSettings, progress: Progress | None
) -> Analysis:
    """Measure wPLI in four bands up to 500 ms after single pulses, with its graph and hubs."""
    cohort = EvokedCohort(sessions, options)
    options = cohort.options = cohort.options.model_copy(update={"baseline": options.has_baseline})
    graphs = _Graphs(cohort.channels, options)
    sums: dict[str, _Coupling] = {}
    compared: list[tuple[Labels, Floats]] = []
    wholes: list[tuple[Labels, Floats]] = []
    for visit, trials in cohort.visits(progress):
        own = list(cohort.conditions(visit, trials))
        counts = [len(data) for labels, data in own if labels["condition"] in options.compare]
        if len(set(counts)) > 1 and not options.paper:
            cohort.notes.append(
                f"{visit['person']}: the graphs of {' and '.join(options.compare)} are each of "
                f"{min(counts)} trials, since more trials make more edges."
            )
        for labels, data in own:
            name = labels["condition"]
            count = min(counts) if name in options.compare and not options.paper else len(data)
            drawn = np.sort(random_stream(options.seed, "trials").permutation(len(data))[:count])
            found = _measure(data[drawn], cohort, options.seed + len(wholes))
            after, before = _windows(data, cohort)
            debiased = debiased_wpli(after, SFREQ, _EDGES_HZ)
            wholes.append(
                (labels, graphs.add("", labels | {"trials": count}, found, debiased=debiased))
            )
            value = found.index[0].astype(np.float64) if options.paper else debiased
            if found.rise is not None:
                value = (
                    found.rise[0]
                    if options.paper
                    else debiased - debiased_wpli(before, SFREQ, _EDGES_HZ)
                )
            compared.append((labels, value))
            sums[name] = sums[name].add(found) if name in sums else found
    for name, found in sums.items():
        if found.count > 1:
            graphs.add("cohort_", {"condition": name, "graphs": found.count}, found)
    tables = graphs.tables
    tables["contrast"] = cohort.contrast(compared, [_BY_BAND, graphs.pairs])
    by_measure = [{"measure": key} for key in _GRAPH_MEASURES]
    tables["graph_contrast"] = cohort.contrast(wholes, [_BY_BAND, by_measure])
    headline = _headline(graphs.coupled_bands() if wholes else [], tables["contrast"], options)
    return cohort.result("network", headline, tables)


def _windows(data: Samples, cohort: EvokedCohort[NetworkSettings]) -> tuple[Samples, Samples]:
    """The trials after the pulse, and before it."""
    if not cohort.options.paper:
        # The same response in every trial has the same lags, without any coupling.
        data = data - data.mean(axis=0)
    return data[:, :, cohort.response], data[:, :, cohort.before]


def _measure(data: Samples, cohort: EvokedCohort[NetworkSettings], seed: int) -> _Coupling:
    after, before = _windows(data, cohort)
    flips = sign_flips(cohort.options.surrogates, len(data), seed)
    rise = rise_draws(after, before, SFREQ, _EDGES_HZ, flips) if cohort.options.baseline else None
    return _Coupling(wpli_draws(after, SFREQ, _EDGES_HZ, flips), rise)


def _headline(bands: Sequence[str], contrast: Rows, options: NetworkSettings) -> str:
    what = "rises after the pulse" if options.baseline else "exceeds chance"
    text = f"Lagged coupling {what} in {', '.join(bands) or 'no band'}."
    if contrast:
        count = len(significant(contrast))
        text += f" Between {' and '.join(options.compare)}, {count} connections differ."
    return text
