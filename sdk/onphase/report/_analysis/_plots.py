"""Plots that several methods share: a spectrum with errors, and scatters against symptoms."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from onphase._core.arrays import Floats
from onphase.analysis import Rows, grouped
from onphase.report._page import BLUE, GREY, Picture, new_grid, plain

_ACROSS = 4
_MOST_SCATTERS = 8

Point = Callable[[Mapping[str, Any]], tuple[Floats, str, str]]
"""For a row of correlations: its people as (2, people), and the labels of both axes."""


def panels(count: int, width: float, height: float) -> tuple[Figure, Iterator[Axes]]:
    """A figure with this many axes, in rows of four."""
    figure, grid = new_grid(math.ceil(count / _ACROSS), min(count, _ACROSS), width, height)
    for axes in grid.flat[count:]:
        axes.remove()
    return figure, iter(grid.flat[:count])


def draw_spectra(axes: Axes, rows: Rows, value: str, error: str) -> None:
    """A line for each condition over `frequency_hz`, with a band of one standard error."""
    for (name,), own in grouped(rows, "condition").items():
        hertz, mean, spread = np.array([[r["frequency_hz"], r[value], r[error]] for r in own]).T
        (line,) = axes.plot(hertz, mean, linewidth=1.2, label=plain(name or "rest"))
        low, high = mean - spread, mean + spread
        axes.fill_between(hertz, low, high, color=line.get_color(), alpha=0.2, linewidth=0)


def scatters(rows: Rows, point: Point) -> list[Picture]:
    """The correlations with the smallest p, each with its line, r and p."""
    tested = sorted((row for row in rows if math.isfinite(row["p"])), key=lambda row: row["p"])
    if not (best := tested[:_MOST_SCATTERS]):
        return []
    figure, every = panels(len(best), 2.6, 2.5)
    for axes, row in zip(every, best, strict=True):
        values, x_label, y_label = point(row)
        x, y = values[:, np.isfinite(values).all(axis=0)]
        ends = np.array([x.min(), x.max()])
        axes.plot(ends, np.polyval(np.polyfit(x, y, 1), ends), color=GREY, linewidth=1)
        axes.plot(x, y, "o", color=BLUE, markersize=4)
        axes.set_xlabel(plain(x_label), fontsize=8)
        axes.set_ylabel(plain(y_label), fontsize=8)
        axes.locator_params(nbins=4)
        title = "r = {r:.2f}, p = {p:.2g}, adjusted {p_adjusted:.2g}".format(**row)
        axes.set_title(title, fontsize=8)
    caption = f"The {len(best)} strongest of {len(tested)} correlations, so r is an overestimate."
    return [Picture(figure, caption)]
