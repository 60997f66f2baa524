"""Values drawn on a head."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.image import AxesImage
from numpy.typing import ArrayLike
from scipy.interpolate import RBFInterpolator

from onphase.analysis import flat_positions
from onphase.report._page import GREY, plain

_REACH = 1.3
_MOST_NAMED = 33


def draw_head(axes: Axes, channels: Sequence[str]) -> None:
    """An outline with the nose up, and a dot for each electrode whose place is known."""
    around = np.linspace(0, 2 * np.pi, 100)
    axes.plot(np.cos(around), np.sin(around), color=GREY, linewidth=1)
    axes.plot([-0.12, 0, 0.12], [0.99, 1.14, 0.99], color=GREY, linewidth=1)
    axes.plot(*flat_positions(channels).T, ".", color="black", markersize=2)
    axes.set(xlim=(-1.4, 1.4), ylim=(-1.4, 1.4), aspect="equal")
    axes.set_axis_off()


def name_electrodes(axes: Axes, channels: Sequence[str], marked: Collection[str] = ()) -> None:
    """Names on top of all lines. Those that are marked are circled; in a dense cap, only they."""
    for name, (x, y) in zip(channels, flat_positions(channels), strict=True):
        box = {"boxstyle": "round,pad=0.1", "facecolor": "white", "linewidth": 0, "alpha": 0.85}
        if name in marked:
            box = {"boxstyle": "circle,pad=0.15", "facecolor": "gold"}
        if np.isfinite(x) and (name in marked or len(channels) <= _MOST_NAMED):
            axes.text(x, y, plain(name), ha="center", va="center", fontsize=6, bbox=box)


def add_scale(image: ScalarMappable | None, axes: Any, label: str) -> None:
    """A labelled colour bar beside one set of axes or an array of them."""
    if image:
        every = np.ravel(axes).tolist()
        bar = every[0].figure.colorbar(image, ax=every, shrink=0.7)
        bar.set_label(label, fontsize=8)
        bar.ax.tick_params(labelsize=7)


def draw_map(
    axes: Axes,
    channels: Sequence[str],
    values: ArrayLike,
    limits: tuple[float, float] | None = None,
    colours: str = "RdBu_r",
) -> AxesImage | None:
    """A scalp map, by default symmetric about zero. With under four known places, only the head."""
    places = flat_positions(channels)
    heights = np.asarray(values, float)
    known = np.isfinite(places).all(axis=1) & np.isfinite(heights)
    draw_head(axes, channels)
    if known.sum() < 4:
        return None
    grid = np.stack(np.meshgrid(*[np.linspace(-_REACH, _REACH, 120)] * 2), axis=-1).reshape(-1, 2)
    image = RBFInterpolator(places[known], heights[known], 120, 1e-6, "linear")(grid)
    image[np.hypot(*grid.T) > max(1.0, np.hypot(*places[known].T).max())] = np.nan
    largest = float(np.abs(heights[known]).max()) or 1.0
    low, high = limits or (-largest, largest)
    extent = (-_REACH, _REACH, -_REACH, _REACH)
    drawn = axes.imshow(
        image.reshape(120, 120), colours, vmin=low, vmax=high, origin="lower", extent=extent
    )
    axes.set(xlim=(-1.4, 1.4), ylim=(-1.4, 1.4))
    return drawn
