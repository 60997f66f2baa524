"""The page of `ica-coherence`: the components, their connections, and the symptoms."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from onphase._core.arrays import Floats
from onphase.analysis import COMPONENT_BANDS_HZ, Analysis, Rows, grouped
from onphase.report._analysis._links import cleaning_section, draw_links, link_scale, tests_section
from onphase.report._analysis._plots import draw_spectra, scatters
from onphase.report._analysis.folder import shown
from onphase.report._analysis.scalp import add_scale, draw_map
from onphase.report._page import BLUE, GREY, RED, Picture, Section, new_grid, plain

_ACROSS = 3
_RESPONSES = {"better": BLUE, "neutral": GREY, "worse": RED}


def sections(result: Analysis) -> list[Section]:
    """The components, their connections, and the tests of change and of symptoms."""
    tables = result.tables
    paper = result.settings["paper"]
    column = "p" if paper else "p_adjusted"
    change = f"Paired t tests of {' less '.join(result.settings['compare'])}"
    return [
        Section("Components", table=shown(tables["components"]), pictures=[_components(result)]),
        Section("Connections", pictures=_connections(result)),
        *tests_section("Change in coherence", tables["coherence_change"], f"{change}.", column),
        *tests_section(
            "Change in power",
            tables["power_change"],
            f"{change}, in {'µV²/Hz' if paper else 'dB'}.",
            column,
        ),
        *tests_section(
            "Symptoms",
            tables["symptoms"],
            "Pearson's r between changes.",
            column,
            _symptoms(result),
        ),
        *_direction(result),
        cleaning_section(tables["cleaning"]),
    ]


def _components(result: Analysis) -> Picture:
    tables = result.tables
    rows = tables["components"]
    spectra = grouped(tables["spectra"], "component")
    changed = [row for row in tables["power_change"] if row["significant"]]
    figure, grid = new_grid(math.ceil(len(rows) / _ACROSS), 2 * _ACROSS, 1.6, 1.5)
    for axes in grid.flat[2 * len(rows) :]:
        axes.set_axis_off()
    for at, row in enumerate(rows):
        head, spectrum = grid.flat[2 * at : 2 * at + 2]
        weights = result._arrays["mixing"][:, at]
        image = draw_map(head, result._arrays["channels"], weights / np.abs(weights).max(), (-1, 1))
        number = row["component"]
        head.set_title(str(number) if row["used"] else f"{number}, not used", fontsize=9)
        draw_spectra(spectrum, spectra[(number,)], "power_db", "se_db")
        for band in (each["band"] for each in changed if each["component"] == number):
            low, high = COMPONENT_BANDS_HZ[band]
            spectrum.axvspan(low - 0.5, high + 0.5, color=GREY, alpha=0.2, linewidth=0)
        spectrum.set_xticks([10, 20, 30])
        spectrum.set_xlabel("Frequency (Hz)", fontsize=8)
        spectrum.set_ylabel("Power (dB)", fontsize=8)
    grid[0, 1].legend(frameon=False, fontsize=7)
    add_scale(image, grid[0], "Weight, of the largest")
    caption = "Each map, and its spectrum with the standard error. A shaded band changed."
    return Picture(figure, caption)


def _rings(result: Analysis, sets: Mapping[str, Rows], column: str, label: str) -> Picture:
    """For each set of connections and each band, lines between the components on a ring."""
    used = [row for row in result.tables["components"] if row["used"]]
    turns = 2 * np.pi * np.arange(len(used)) / len(used)
    ring = np.column_stack([np.sin(turns), np.cos(turns)])
    places = dict(zip((row["component"] for row in used), ring, strict=True))
    scale = link_scale(row[column] for rows in sets.values() for row in rows)
    figure, grid = new_grid(len(sets), len(COMPONENT_BANDS_HZ), 2.4, 2.5)
    for line, (name, rows) in zip(grid, sets.items(), strict=True):
        for axes, band in zip(line, COMPONENT_BANDS_HZ, strict=True):
            own = [row for row in rows if row["band"] == band]
            draw_links(
                axes, [(places[r["first"]], places[r["second"]], r[column]) for r in own], scale
            )
            axes.plot(*ring.T, "o", color=GREY, markersize=3)
            for row, (x, y) in zip(used, 1.25 * ring, strict=True):
                text = plain(f"{row['component']}\n{row['largest_at']}")
                axes.text(x, y, text, ha="center", va="center", fontsize=6)
            axes.set(xlim=(-1.45, 1.45), ylim=(-1.45, 1.45), aspect="equal")
            axes.set_axis_off()
            axes.set_title(f"{plain(name)}, {band}", fontsize=9)
    add_scale(scale, grid, label)
    return Picture(figure, f"{label} between components, each named with its largest electrode.")


def _connections(result: Analysis) -> list[Picture]:
    tables = result.tables
    conditions = grouped(tables["connections"], "condition")
    found = {name: [r for r in rows if r["connected"]] for (name,), rows in conditions.items()}
    measure = "Phase coherence" if result.settings["paper"] else "Lagged coherence"
    pictures = [_rings(result, found, "coherence", measure)]
    if changed := [row for row in tables["coherence_change"] if row["significant"]]:
        pictures.append(_rings(result, {"change": changed}, "change", "Significant change"))
    return pictures


def _symptoms(result: Analysis) -> list[Picture]:
    def point(row: Mapping[str, Any]) -> tuple[Floats, str, str]:
        key = tuple(map(row.get, ("scale", "measure", "band", "component", "first", "second")))
        where = row.get("component") or f"{row['first']} and {row['second']}"
        label = f"Change in {row['band']} {row['measure']} of {where}"
        return result._arrays["points"][key], label, f"Change in {row['scale']}"

    rows = result.tables["symptoms"]
    pictures = scatters(rows, point)
    related = [row for row in rows if row["significant"] and row["measure"] == "coherence"]
    if scales := {name: own for (name,), own in grouped(related, "scale").items()}:
        pictures.append(_rings(result, scales, "r", "Correlation with symptoms"))
    return pictures


def _direction(result: Analysis) -> list[Section]:
    pictures = []
    rows = result.tables["direction"]
    for (scale,), own in grouped(rows, "scale").items():
        figure, ((people, axes),) = new_grid(1, 2, 3.6, 2.8)
        own = sorted(own, key=lambda row: row["symptom_change"])
        scores = [row["symptom_change"] for row in own]
        colours = [_RESPONSES[row["response"]] for row in own]
        people.bar([plain(row["person"]) for row in own], scores, color=colours)
        people.tick_params("x", rotation=90)
        people.set(xlabel="Person", ylabel=f"Change in {plain(scale)}")
        axes.axhline(0, color=GREY, linewidth=0.7)
        axes.scatter(scores, [row["summed_change"] for row in own], color=colours)
        axes.set(xlabel=f"Change in {plain(scale)}", ylabel="Summed change in coherence")
        caption = "Each person, and their connections that changed. Blue: better. Red: worse."
        pictures.append(Picture(figure, caption))
    return [Section("Direction", table=shown(rows), pictures=pictures)] if rows else []
