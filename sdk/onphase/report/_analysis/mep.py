"""The page of `mep`."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from onphase.analysis import Analysis, Rows, contrast_title, curve_uv, grouped
from onphase.report._analysis.folder import shown
from onphase.report._page import BLUE, GREY, ORANGE, Picture, Section, new_figure, plain

_MOST_DRAWN = 12
_INTERVALS = "Sizes are geometric means with 95 % intervals, without spoilt sweeps."
_GROUP = (
    "Each ratio is b over a, with its 95 % interval over people. Between arms it is the ratio of "
    "their own ratios, where a block or a condition shows one. p_adjusted is Holm's."
)


def sections(result: Analysis) -> list[Section]:
    """Sizes by condition, intensity and phase, and the sweeps."""
    tables = result.tables
    found = []
    if tables["contrasts"]:
        pictures = _people(tables["people"], tables["contrasts"])
        found.append(Section("The group", [_GROUP], shown(tables["contrasts"]), pictures))
    sizes = [row | {"block": None, "title": _title(row)} for row in tables["conditions"]]
    pictures = _sizes(sizes, "title", "Block and condition", [])
    found.append(Section("By condition", [_INTERVALS], shown(tables["conditions"]), pictures))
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


def _title(row: dict[str, Any]) -> str:
    words = [row["block"], row["condition"] != "all" and row["condition"]]
    return " ".join(filter(None, words)) or "all"


def _people(people: Rows, contrasts: Rows) -> list[Picture]:
    """For each ratio, each person in each arm, and the arm's mean with its interval."""
    ratios = [row for row in people if row["ratio"] is not None]
    value = "ratio" if ratios else "amplitude_uv"
    measure = ("muscle", "a", "b", "block", "condition")
    means = grouped(contrasts, *measure, "group")
    pictures = []
    for key, own in list(grouped(ratios or people, *measure).items())[:_MOST_DRAWN]:
        figure, axes = new_figure(4.2, 3.2)
        arms = sorted({row["group"] for row in own}, key=str)
        for rows in grouped(own, "person").values():
            places = [arms.index(row["group"]) for row in rows]
            axes.plot(places, [row[value] for row in rows], ".-", color=GREY, linewidth=0.6)
        for at, arm in enumerate(arms):
            for mean in means.get((*key, arm), []):
                reach = [[mean["ratio"] - mean["low"]], [mean["high"] - mean["ratio"]]]
                axes.errorbar([at + 0.12], [mean["ratio"]], reach, fmt="o", color=BLUE)
        if ratios:
            axes.axhline(1, color="black", linewidth=0.6)
        title = contrast_title(own[0] | {"group": None}) if ratios else _title(own[0])
        axes.set_xticks(range(len(arms)), [plain(arm or "all") for arm in arms])
        label = plain(title) if ratios else "Peak to peak (µV)"
        axes.set(xlabel="Arm", ylabel=label, yscale="log", xlim=(-0.5, len(arms) - 0.5))
        values = [row[value] for row in own]
        axes.set_ylim(min(values) / 1.6, max(values) * 1.6)
        axes.yaxis.set(major_locator=LogLocator(subs=(1, 1.5, 2, 3, 5, 7)), major_formatter="{x:g}")
        axes.minorticks_off()
        caption = f"{key[0]}, {title}: each person in grey" + (
            ", and the mean in blue" if ratios else ""
        )
        pictures.append(Picture(figure, f"{caption}."))
    return pictures


def _sizes(rows: Rows, column: str, label: str, fits: Rows) -> list[Picture]:
    pictures = []
    for key, own in list(grouped(rows, "session", "muscle", "block").items())[:_MOST_DRAWN]:
        figure, axes = new_figure()
        places = [plain(row[column]) if column == "title" else row[column] for row in own]
        middle, low, high = (
            np.array([row[name] for row in own]) for name in ("amplitude_uv", "low_uv", "high_uv")
        )
        axes.errorbar(places, middle, [middle - low, high - middle], fmt="o", color=BLUE)
        for fit in grouped(fits, "session", "muscle", "block").get(key, []):
            _draw_fit(axes, fit, places)
        axes.set(xlabel=label, ylabel="Peak to peak (µV)", yscale="log")
        # The interval of only two sweeps is so wide that it would flatten the rest.
        axes.set_ylim(middle.min() / 4, middle.max() * 4)
        axes.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
        axes.minorticks_off()
        axes.margins(x=0.12)
        where = f", block {key[2]}" if key[2] else ""
        pictures.append(Picture(figure, f"{key[1]} in {key[0]}{where}."))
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
