"""The page of `mep`."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from onphase.analysis import Analysis, Rows, curve_uv, grouped
from onphase.report._analysis.folder import shown
from onphase.report._page import BLUE, GREY, ORANGE, Picture, Section, new_figure, plain

_MOST_DRAWN = 16
_INTERVALS = "Sizes are geometric means with 95 % intervals, without spoilt sweeps."


def sections(result: Analysis) -> list[Section]:
    """Sizes by condition, intensity and phase, and the sweeps."""
    tables = result.tables
    pictures = _sizes(tables["conditions"], "condition", "Condition", [])
    found = [Section("By condition", [_INTERVALS], shown(tables["conditions"]), pictures)]
    if tables["ratios"]:
        text = "Each condition's size over the reference's. The p values are not adjusted."
        found.append(Section("Ratios", [text], shown(tables["ratios"])))
    if tables["curves"]:
        pictures = _sizes(tables["recruitment"], "intensity_pct", "Output (%)", tables["curves"])
        text = "A floor or a plateau that the pulses did not reach is an extrapolation."
        found.append(Section("Recruitment", [text], shown(tables["curves"]), pictures))
    if tables["phases"]:
        pictures = _sizes(tables["phases"], "phase_deg", "Target phase (°)", tables["preferred"])
        text = "0° is the peak. The depth is the cosine's amplitude in the size's logarithm."
        found.append(Section("By phase", [text], shown(tables["preferred"]), pictures))
    drawn = sorted(result._arrays["sweeps"].items())[:_MOST_DRAWN]
    pictures = [_sweeps(key, sweeps) for key, sweeps in drawn]
    return [*found, Section("Sweeps", pictures=pictures)]


def _sizes(rows: Rows, column: str, label: str, fits: Rows) -> list[Picture]:
    pictures = []
    for key, own in list(grouped(rows, "session", "muscle").items())[:_MOST_DRAWN]:
        figure, axes = new_figure()
        places = [plain(row[column]) if column == "condition" else row[column] for row in own]
        middle, low, high = (
            np.array([row[name] for row in own]) for name in ("amplitude_uv", "low_uv", "high_uv")
        )
        axes.errorbar(places, middle, [middle - low, high - middle], fmt="o", color=BLUE)
        for fit in grouped(fits, "session", "muscle").get(key, []):
            _draw_fit(axes, fit, places)
        axes.set(xlabel=label, ylabel="Peak to peak (µV)", yscale="log")
        # The interval of only two sweeps is so wide that it would flatten the rest.
        axes.set_ylim(middle.min() / 4, middle.max() * 4)
        axes.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
        axes.minorticks_off()
        axes.margins(x=0.12)
        pictures.append(Picture(figure, f"{key[1]} in {key[0]}."))
    return pictures


def _draw_fit(axes: Axes, fit: dict[str, Any], places: list[Any]) -> None:
    if "depth" in fit:
        grid = np.linspace(0, 360, 100)
        swing = fit["depth"] * np.cos(np.radians(grid - fit["preferred_phase_deg"]))
        axes.plot(grid, fit["amplitude_uv"] * np.exp(swing), color=ORANGE)
    else:
        grid = np.linspace(min(places), max(places), 100)
        axes.plot(grid, curve_uv(grid, fit), color=ORANGE)


def _sweeps(key: tuple[str, str, str], sweeps: list[Any]) -> Picture:
    figure, axes = new_figure()
    for sweep in sweeps:
        axes.plot(1000 * sweep.times_s, sweep.mep.cleaned, color=BLUE, alpha=0.35, linewidth=0.7)
    axes.axvspan(*1000 * np.array(sweeps[0].window_s), color=GREY, alpha=0.1)
    reach_uv = max(50.0, *(each.mep.amplitude_uv for each in sweeps))
    axes.set(xlabel="After the last pulse (ms)", ylabel="µV", ylim=(-reach_uv, reach_uv))
    axes.set_xlim(left=-30)
    return Picture(figure, f"{key[1]} in {key[0]}, {key[2]}: {len(sweeps)} sweeps without hum.")
