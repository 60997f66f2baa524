"""The page of `network`: wPLI matrices, and graphs on the head."""

import numpy as np

from onphase.analysis import BANDS, HUB_SCORE, Analysis, Rows, grouped
from onphase.report._analysis._links import (
    cleaning_section,
    draw_links,
    draw_matrix,
    link_scale,
    middle,
    tests_section,
)
from onphase.report._analysis.folder import shown
from onphase.report._analysis.scalp import add_scale, draw_head, name_electrodes
from onphase.report._page import Picture, Section, new_grid, plain


def sections(result: Analysis) -> list[Section]:
    """The graphs, the matrices, and the comparisons between conditions."""
    tables = result.tables
    names = " less ".join(result.settings["compare"])
    measure = "wPLI" if result.settings["paper"] else "debiased squared wPLI"
    if result.settings["baseline"]:
        measure = f"the rise of {measure} over the time before the pulse"
    hubs = [row for row in _overall(result, "nodes") if row["hub_score"] >= HUB_SCORE]
    differences = [_differences(result, names)] if tables["contrast"] else []
    return [
        Section("Graphs", [], shown(_overall(result, "graphs")), [_graphs(result, hubs)]),
        Section("Hubs", [] if hubs else ["No graph has a hub."], shown(hubs)),
        Section("Lagged coupling", pictures=[_matrices(result)]),
        *tests_section(
            "Connections compared",
            tables["contrast"],
            f"{names}, in {measure}.",
            pictures=differences,
        ),
        *tests_section("Graphs compared", tables["graph_contrast"], f"{names}."),
        cleaning_section(tables["cleaning"]),
    ]


def _overall(result: Analysis, table: str) -> Rows:
    """For each condition, the rows of the cohort's graph, or of the only one that there is."""
    cohort = grouped(result.tables[f"cohort_{table}"], "condition")
    own = grouped(result.tables[table], "condition")
    return [row for key, rows in own.items() for row in cohort.get(key, rows)]


def _graphs(result: Analysis, hubs: Rows) -> Picture:
    channels = result._arrays["channels"]
    places = {name: middle([name]) for name in channels}
    pairs = _overall(result, "pairs")
    graphs = grouped(pairs, "condition", "band")
    scale = link_scale(row["wpli"] for row in pairs if row["edge"])
    figure, grid = new_grid(len(graphs) // len(BANDS), len(BANDS), 2.4, 2.4)
    for axes, (key, rows) in zip(grid.flat, graphs.items(), strict=True):
        draw_head(axes, channels)
        links = [(places[r["first"]], places[r["second"]], r["wpli"]) for r in rows if r["edge"]]
        draw_links(axes, links, scale)
        own = [row["channel"] for row in hubs if (row["condition"], row["band"]) == key]
        name_electrodes(axes, channels, own)
        axes.set_title(plain(", ".join(key)), fontsize=9)
    add_scale(scale, grid, "wPLI")
    return Picture(figure, "The edges, and the hubs circled. Of several people, the mean's graph.")


def _matrices(result: Analysis) -> Picture:
    graphs = grouped(_overall(result, "pairs"), "condition", "band")
    values = np.array([[row["wpli"] for row in rows] for rows in graphs.values()])
    figure, grid = new_grid(len(graphs) // len(BANDS), len(BANDS), 2.5, 2.6)
    for axes, key, pairs in zip(grid.flat, graphs, values, strict=True):
        channels = result._arrays["channels"]
        image = draw_matrix(axes, pairs, channels, vmin=values.min(), vmax=values.max())
        axes.set_title(plain(", ".join(key)), fontsize=9)
    add_scale(image, grid, "wPLI")
    return Picture(figure, "The mean wPLI of every pair of electrodes.")


def _differences(result: Analysis, names: str) -> Picture:
    values = np.reshape([row["difference"] for row in result.tables["contrast"]], (len(BANDS), -1))
    top = float(np.abs(values).max())
    figure, grid = new_grid(1, len(BANDS), 2.5, 2.6)
    for axes, band, pairs in zip(grid.flat, BANDS, values, strict=True):
        channels = result._arrays["channels"]
        image = draw_matrix(axes, pairs, channels, cmap="RdBu_r", vmin=-top, vmax=top)
        axes.set_title(band, fontsize=9)
    add_scale(image, grid, plain(names))
    return Picture(figure, "The differences that are tested.")
