"""The page of `pac`: the strongest coupling's profile, and maps of each pair of bands."""

import numpy as np

from onphase.analysis import BIN_CENTRES_DEG, BINS, Analysis, band_pairs
from onphase.report._analysis._links import cleaning_section, tests_section
from onphase.report._analysis.folder import shown
from onphase.report._analysis.scalp import add_scale, draw_map
from onphase.report._page import BLUE, GREY, Picture, Section, new_grid, plain

_MOST_PROFILES = 4


def sections(result: Analysis) -> list[Section]:
    """The strongest coupling, the scalp maps, and the comparison between conditions."""
    tables = result.tables
    names = " less ".join(result.settings["compare"])
    text = "For each person and condition, the coupling that stands out most from its surrogates."
    text += " p_overall is corrected over all of them too."
    return [
        Section("Strongest coupling", [text], shown(tables["strongest"]), [_profiles(result)]),
        Section("On the scalp", pictures=_maps(result)),
        *tests_section("Conditions compared", tables["contrast"], f"{names}."),
        cleaning_section(tables["cleaning"]),
    ]


def _profiles(result: Analysis) -> Picture:
    found = list(zip(result.tables["strongest"], result._arrays["profiles"], strict=True))
    found = found[:_MOST_PROFILES]
    figure, grid = new_grid(1, len(found), 2.7, 2.5)
    for axes, (row, profile) in zip(grid.flat, found, strict=True):
        axes.bar(BIN_CENTRES_DEG, profile, 320 / BINS, color=BLUE)
        axes.axhline(1 / BINS, color=GREY, linestyle="--")
        axes.set(xticks=range(0, 361, 90), xlabel=f"Phase of {row['phase']} (°)")
        axes.set_ylabel(f"Share of {row['amplitude']}")
        axes.set_title(
            plain(f"{row['person'][-20:]}, {row['condition']}, {row['channel']}"), fontsize=9
        )
    return Picture(figure, "Amplitude by phase for the table's first rows. Dashed: no coupling.")


def _maps(result: Analysis) -> list[Picture]:
    rows = result.tables["coupling"]
    pairs = band_pairs(result.settings["paper"])
    channels = list(dict.fromkeys(row["channel"] for row in rows))
    if len(channels) < 4:
        return []
    means = {}
    for name in dict.fromkeys(row["condition"] for row in rows):
        excess = [row["index"] - row["chance"] for row in rows if row["condition"] == name]
        means[name] = np.reshape(excess, (-1, len(channels), len(pairs))).mean(axis=0)
    top = max(float(np.abs(each).max()) for each in means.values())
    pictures = []
    for name, values in means.items():
        figure, grid = new_grid(2, len(pairs) // 2, 1.6, 1.7)
        for axes, (slow, fast), column in zip(grid.flat, pairs, values.T, strict=True):
            image = draw_map(axes, channels, column, (-top, top))
            axes.set_title(f"{fast} on {slow}", fontsize=9)
        add_scale(image, grid, "Index above chance")
        pictures.append(Picture(figure, f"{name}: the modulation index above its chance level."))
    return pictures
