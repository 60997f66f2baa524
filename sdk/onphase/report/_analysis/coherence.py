"""The page of `coherence`: the montage, and every pair's coherence."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from onphase.analysis import (
    BANDS_HZ,
    Analysis,
    Derivation,
    Rows,
    flat_positions,
    grouped,
    mean_and_error,
)
from onphase.report._analysis._links import cleaning_section, draw_matrix, tests_section
from onphase.report._analysis.folder import shown
from onphase.report._analysis.scalp import draw_head, name_electrodes
from onphase.report._page import GREY, Picture, Section, new_grid, plain


def sections(result: Analysis) -> list[Section]:
    """The recordings, the montage and its matrices, and any tests of change."""
    montage = result._arrays["montage"]
    tables = result.tables
    head, grid = new_grid(1, 1, 3, 3.2)
    draw_montage(grid[0, 0], montage)
    matrices, grid = new_grid(2, 2, 3, 3)
    names = [plain("-".join(pair)) for pair in montage]
    for axes, band, pairs in zip(grid.flat, BANDS_HZ, result._arrays["mean"], strict=True):
        image = draw_matrix(axes, pairs, names, vmin=0, vmax=float(result._arrays["mean"].max()))
        axes.set_title(band, fontsize=10)
    matrices.colorbar(image, ax=grid, shrink=0.6, label="Coherence")
    pictures = [Picture(head, "The derivations."), Picture(matrices, "The mean of all recordings.")]
    compared = " less ".join(result.settings["compare"])
    text = "Derivations that share an electrode are coherent by construction."
    return [
        Section("Recordings", table=shown(tables["recordings"])),
        Section("Coherence", [text], pictures=pictures),
        Section("Band power", pictures=[_power(tables["power"])]),
        *tests_section("Change", tables["change"], f"Paired t tests of {compared}.", "p_adjusted"),
        cleaning_section(tables["cleaning"]),
    ]


def draw_montage(axes: Axes, montage: Sequence[Derivation]) -> None:
    """A head with a grey line for each derivation."""
    channels = list(dict.fromkeys(name for pair in montage for name in pair))
    draw_head(axes, channels)
    for pair in montage:
        axes.plot(*flat_positions(pair).T, color=GREY, linewidth=0.7)
    name_electrodes(axes, channels)


def _power(rows: Rows) -> Picture:
    bands = grouped(rows, "band")
    conditions = grouped(rows, "condition")
    names = [name for (name,) in grouped(rows, "derivation")]
    figure, grid = new_grid(1, len(bands), 2.2, 1 + 0.17 * len(names))
    for axes, ((band,), own) in zip(grid.flat, bands.items(), strict=True):
        for at, ((condition,), some) in enumerate(grouped(own, "condition").items()):
            values = [
                [10 * np.log10([row["power_uv2_per_hz"] for row in one]).mean() for one in each]
                for each in (
                    grouped(r, "person").values() for r in grouped(some, "derivation").values()
                )
            ]
            mean, error = mean_and_error(np.transpose(values))
            places = np.arange(len(names)) + 0.5 * (at + 0.5) / len(conditions) - 0.25
            axes.errorbar(mean, places, xerr=error, fmt="o", ms=3, label=plain(condition or "rest"))
        axes.set_yticks(range(len(names)), [*map(plain, names)] if axes is grid[0, 0] else [])
        axes.set(title=band, xlabel="dB over 1 µV²/Hz")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return Picture(figure, "Each derivation's power, with its standard error over people.")
