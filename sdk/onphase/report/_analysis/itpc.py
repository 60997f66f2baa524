"""The page of `itpc`."""

from typing import Any

import numpy as np

from onphase._core.arrays import Floats
from onphase.analysis import EDGE_S, Analysis, Rows, grouped
from onphase.report._analysis.folder import shown
from onphase.report._analysis.scalp import add_scale, draw_map
from onphase.report._page import BLUE, GREY, ORANGE, Picture, Section, new_figure, plain

_MOST_SESSIONS_DRAWN = 4
_MOST_MAPS = 8


def sections(result: Analysis) -> list[Section]:
    """The first peaks, the curves, the phases, and what cleaning did."""
    tables = result.tables
    peaks = grouped(tables["itpc"], "region", "condition")
    curves = [
        _curves(", ".join(filter(None, key)), rows, peaks[key])
        for key, rows in grouped(tables["timecourse"], "region", "condition").items()
    ]
    trains = grouped(tables["trains"], "session", "region", "condition")
    phases = [
        _phases(peak, trains[peak["session"], peak["region"], peak["condition"]])
        for (region, _), own in peaks.items()
        if region == tables["itpc"][0]["region"]
        for peak in own[:_MOST_SESSIONS_DRAWN]
    ]
    phases += [_traces(*each) for each in result._arrays["traces"][:_MOST_SESSIONS_DRAWN]]
    maps = []
    for label, channels, values in result._arrays["eye_maps"][:_MOST_MAPS]:
        figure, axes = new_figure(2.6, 2.0)
        image = draw_map(axes, channels, values / values[np.argmax(np.abs(values))])
        add_scale(image, axes, "Weight, of the largest")
        maps.append(Picture(figure, f"Removed from {label}."))
    chance = (
        "chance is the mean first peak when each train's phase is turned at random, chance_95 "
        "its 95th percentile, and p the share of such peaks that are as high."
    )
    left = "left_uv is what the fit leaves of the mean response: the brain's, and any artifact."
    return [
        Section("ITPC over time", pictures=curves),
        Section("First peak", [chance], shown(tables["itpc"]), phases),
        Section("Cleaning", [left], shown(tables["cleaning"]), maps),
    ]


def _curves(region: str, rows: Rows, peaks: Rows) -> Picture:
    sessions = list(grouped(rows, "session").values())
    times = [row["time_s"] for row in sessions[0]]
    values, chance = (np.array([[r[k] for r in s] for s in sessions]) for k in ("itpc", "chance"))
    figure, axes = new_figure(4.2, 2.7)
    axes.axvspan(0, EDGE_S, color=GREY, alpha=0.15, linewidth=0)
    if len(sessions) > 1:
        axes.plot(times, values.T, color=BLUE, alpha=max(0.04, 0.8 / len(sessions)), linewidth=0.7)
    label = "ITPC, mean" if len(sessions) > 1 else "ITPC"
    axes.plot(times, values.mean(axis=0), color=BLUE, label=label)
    axes.plot(times, chance.mean(axis=0), "--", color=GREY, label="Chance")
    first = [[peak[key] for peak in peaks] for key in ("peak_s", "itpc")]
    axes.plot(*first, "o", color=ORANGE, markersize=4, label="First peak")
    axes.set(title=plain(region), xlabel="After the last pulse (s)", ylabel="ITPC")
    axes.set(xlim=(0, times[-1]), ylim=(0, 1))
    axes.legend(frameon=False, fontsize=8)
    return Picture(figure, f"{region}: the filter's edge is shaded.")


def _traces(peak: dict[str, Any], phases_deg: Floats) -> Picture:
    figure, axes = new_figure(4.2, 2.7)
    times_s = np.linspace(0, 1, phases_deg.shape[1], endpoint=False)
    wraps = np.abs(np.diff(phases_deg, prepend=phases_deg[:, :1])) > 180
    axes.plot(times_s, np.where(wraps, np.nan, phases_deg).T, linewidth=0.8)
    axes.axvline(peak["peak_s"], color="black", linestyle="--", linewidth=1)
    axes.set(xlabel="After the last pulse (s)", ylabel="Phase (°)", yticks=range(0, 361, 90))
    axes.set_xlim(0, 0.6)
    whose = ", ".join(filter(None, (peak["session"], peak["condition"], peak["region"])))
    return Picture(figure, f"{whose}: the first {len(phases_deg)} trains. Dashed: the first peak.")


def _phases(peak: dict[str, Any], trains: Rows) -> Picture:
    figure, axes = new_figure(3.0, 3.0, polar=True)
    weights = np.array([train["weight"] for train in trains])
    angles = np.radians([train["phase_deg"] for train in trains])
    axes.scatter(angles, np.ones(len(angles)), 25 * weights / weights.mean(), BLUE, alpha=0.5)
    axes.plot(np.radians([peak["phase_deg"]] * 2), [0, peak["itpc"]], color=ORANGE, linewidth=2.5)
    axes.plot(np.linspace(0, 2 * np.pi, 90), np.full(90, peak["chance_95"]), "--", color=GREY)
    axes.set(ylim=(0, 1.1), yticks=[])
    whose = ", ".join(filter(None, (peak["session"], peak["condition"], peak["region"])))
    return Picture(
        figure,
        f"{whose}: each train at the first peak, sized by its weight. "
        "Chance stays within the ring 95 % of the time.",
    )
