"""Figures of connections, and tables of tests, that several methods share."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from numpy.typing import ArrayLike

from onphase._core.arrays import Floats
from onphase.analysis import Rows, flat_positions
from onphase.report._analysis.folder import shown
from onphase.report._page import Picture, Section


def square(pairs: ArrayLike) -> Floats:
    """Values in the order of `np.triu_indices` as a symmetric matrix, with an empty diagonal."""
    values = np.asarray(pairs, float)
    size = round((1 + np.sqrt(1 + 8 * len(values))) / 2)
    matrix = np.full((size, size), np.nan)
    upper = np.triu_indices(size, 1)
    matrix[upper] = values
    matrix.T[upper] = values
    return matrix


def draw_matrix(axes: Axes, pairs: ArrayLike, names: Sequence[str], **colours: Any) -> Any:
    """All pairs as an image, with as many names as fit."""
    ticks = range(0, len(names), 1 + len(names) // 33)
    size = 7 if len(ticks) < 16 else 5
    axes.set_xticks(ticks, [names[at] for at in ticks], rotation=90, fontsize=size)
    axes.set_yticks(ticks, [names[at] for at in ticks], fontsize=size)
    return axes.imshow(square(pairs), **colours)


def link_scale(weights: Iterable[float]) -> ScalarMappable:
    """Colours for these weights: reds from zero, and blues too if any is negative."""
    values = np.array([0.0, *weights])
    top = float(np.abs(values).max()) or 1.0
    if values.min() < 0:
        return ScalarMappable(Normalize(-top, top), "coolwarm")
    return ScalarMappable(Normalize(0, top), "YlOrRd")


def draw_links(
    axes: Axes, links: Iterable[tuple[Floats, Floats, float]], scale: ScalarMappable
) -> None:
    """Lines between two points each, coloured by their weight. The strongest are widest."""
    ordered = sorted(links, key=lambda link: abs(link[2]))
    weights = np.array([weight for *_, weight in ordered])
    shares = np.abs(weights) / scale.get_clim()[1]
    widths = (0.6 + 2 * shares) / max(1, len(ordered) / 30) ** 0.5
    ends = [np.array(link[:2]) for link in ordered]
    axes.add_collection(LineCollection(ends, colors=scale.to_rgba(weights), linewidths=widths))


def middle(channels: Sequence[str]) -> Floats:
    """The point on a drawn head between these electrodes."""
    return np.asarray(flat_positions(channels).mean(axis=0))


def tests_section(
    title: str, rows: Rows, text: str, column: str = "p_corrected", pictures: Sequence[Picture] = ()
) -> list[Section]:
    """The twelve smallest p values of a table, if it has rows."""

    def order(row: Mapping[str, Any]) -> tuple[float, ...]:
        return (*np.nan_to_num([row[column], row["p"]], nan=2), -abs(row.get("difference", 0)))

    return [Section(title, [text], shown(sorted(rows, key=order), 12), pictures)] if rows else []


def cleaning_section(rows: Rows) -> Section:
    """What was removed or overruled."""
    removed = [row for row in rows if row["decision"] == "remove" or row["override"]]
    text = (
        "To overrule a decision, write keep or remove in the override column of cleaning.tsv, and "
        "run again with --set overrides=FILE."
    )
    return Section("Cleaning", [text if removed else "Nothing was removed."], shown(removed, 25))
