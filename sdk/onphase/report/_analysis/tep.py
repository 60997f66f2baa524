"""The page of `tep`: butterfly plots, the response at the site, and maps at its peaks."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from onphase._core.arrays import Floats
from onphase.analysis import Analysis
from onphase.report._analysis._links import cleaning_section, tests_section
from onphase.report._analysis.folder import shown
from onphase.report._analysis.scalp import add_scale, draw_map
from onphase.report._page import BLUE, GREEN, GREY, ORANGE, RED, Picture, Section, new_grid, plain

_COLOURS = (RED, BLUE, GREEN, ORANGE)


def sections(result: Analysis) -> list[Section]:
    """The evoked potential, its peaks, and the comparisons between conditions."""
    averages, errors = _by_condition(result)
    pictures = [_butterflies(result, averages), _site(result, averages, errors)]
    names = " less ".join(result.settings["compare"])
    corrected = f"{names}, in µV, corrected for all channels and times."
    return [
        Section("Evoked potential", pictures=pictures),
        Section("Peaks", table=shown(result.tables["peaks"]), pictures=_maps(result, averages)),
        *tests_section("Over people", result.tables["contrast"], corrected),
        *tests_section("Over each person's trials", result.tables["trial_contrast"], corrected),
        cleaning_section(result.tables["cleaning"]),
    ]


def _by_condition(result: Analysis) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """The grand averages, and the site's standard error: over people, or one person's trials."""
    found: dict[str, dict[str, list[Any]]] = {}
    for (who, mean), error in zip(
        result._arrays["averages"], result._arrays["errors"], strict=True
    ):
        found.setdefault(who["condition"], {}).setdefault(who["person"], []).append((mean, error))
    averages = {}
    errors = {}
    for name, people in found.items():
        means = np.array([np.mean([mean for mean, _ in own], axis=0) for own in people.values()])
        averages[name] = means.mean(axis=0)
        errors[name] = next(iter(people.values()))[0][1]
        if len(means) > 1:
            local = means[:, result._arrays["region"]].mean(axis=1)
            errors[name] = local.std(axis=0, ddof=1) / np.sqrt(len(local))
    return averages, errors


def _time_axis(axes: Axes, result: Analysis) -> Floats:
    """Shade the cut, and return the times in ms with none inside it."""
    start, stop = (1000 * edge for edge in result.settings["cut_s"])
    axes.axvspan(start, stop, color=GREY, alpha=0.25, linewidth=0)
    axes.set(xlabel="Time from the pulse (ms)", ylabel="µV", xlim=(-100, 500))
    times = 1000 * result._arrays["times_s"]
    return np.where((times >= start) & (times <= stop), np.nan, times)


def _without_cut(values: Floats, times: Floats) -> Floats:
    return np.where(np.isnan(times), np.nan, values)


def _butterflies(result: Analysis, averages: dict[str, Floats]) -> Picture:
    figure, grid = new_grid(len(averages), 1, 5, 2.2)
    for axes, (name, average) in zip(grid.flat, averages.items(), strict=True):
        times = _time_axis(axes, result)
        axes.plot(times, _without_cut(average, times).T, color=GREY, linewidth=0.5)
        local = average[result._arrays["region"]].mean(axis=0)
        axes.plot(times, _without_cut(local, times), color="black", linewidth=2)
        axes.set_title(plain(name), fontsize=10)
        axes.sharey(grid[0, 0])
    return Picture(figure, "Every channel, with the site's mean in black. The grey bar is the cut.")


def _site(result: Analysis, averages: dict[str, Floats], errors: dict[str, Floats]) -> Picture:
    figure, ((axes,),) = new_grid(1, 1, 5, 3)
    times = _time_axis(axes, result)
    for at, (name, average) in enumerate(averages.items()):
        local = _without_cut(average[result._arrays["region"]].mean(axis=0), times)
        colour = _COLOURS[at % len(_COLOURS)]
        error = errors[name]
        axes.plot(times, local, color=colour, label=plain(name))
        axes.fill_between(times, local - error, local + error, color=colour, alpha=0.25, lw=0)
    axes.legend(frameon=False)
    names = ", ".join(result._arrays["channels"][at] for at in result._arrays["region"])
    return Picture(figure, f"The mean of {names}, with its standard error.")


def _maps(result: Analysis, averages: dict[str, Floats]) -> list[Picture]:
    first, second = result.settings["compare"]
    mapped = first if first in averages else next(iter(averages))
    latencies: dict[str, list[float]] = {}
    for row in result.tables["peaks"]:
        if row["condition"] == mapped and row["latency_s"] is not None:
            latencies.setdefault(row["peak"], []).append(row["latency_s"])
    if not latencies:
        return []
    rows = dict(averages)
    if first in rows and second in rows:
        rows[f"{first} − {second}"] = rows[first] - rows[second]
    times = result._arrays["times_s"]
    samples = [int(np.argmin(np.abs(times - np.median(each)))) for each in latencies.values()]
    largest = max(float(np.abs(average[:, samples]).max()) for average in rows.values())
    figure, grid = new_grid(len(rows), len(samples), 1.7, 1.6)
    for line, (name, average) in zip(grid, rows.items(), strict=True):
        line[0].text(-1.5, 0, plain(name), rotation=90, ha="right", va="center", fontsize=9)
        for axes, at in zip(line, samples, strict=True):
            image = draw_map(axes, result._arrays["channels"], average[:, at], (-largest, largest))
    for axes, peak, at in zip(grid[0], latencies, samples, strict=True):
        axes.set_title(f"{plain(peak)}, {1000 * times[at]:.0f} ms", fontsize=9)
    add_scale(image, grid, "µV")
    return [Picture(figure, f"The scalp at the median latency of each {mapped} peak.")]
