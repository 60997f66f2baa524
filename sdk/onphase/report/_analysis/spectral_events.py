"""The page of `spectral-events`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from onphase._core.arrays import Floats
from onphase.analysis import FEATURES, Analysis, Rows, grouped
from onphase.report._analysis._plots import draw_spectra, panels, scatters
from onphase.report._analysis.folder import shown
from onphase.report._analysis.scalp import add_scale, draw_map
from onphase.report._page import BLUE, GREY, Picture, Section, new_figure, new_grid, plain

_MOST_TESTS_SHOWN = 12
_MOST_SPECTRA = 20
_HISTOGRAMS = {"peak_fom": "Power (FOM)", "duration_s": "Duration (s)", "span_hz": "Span (Hz)"}
_SMALLEST = "The tests with the smallest p. p_adjusted is Benjamini and Hochberg's."


def sections(result: Analysis) -> list[Section]:
    """The events, the epochs that were used, and any tests over people."""
    tables = result.tables
    gathered = result._arrays["gathered"]
    pictures = [_spectra(tables["spectra"])]
    if gathered.example:
        pictures += [_maps(result.settings, gathered), _histograms(gathered)]
    if len(grouped(tables["features"], "channel")) >= 4:
        pictures += [
            _counts(band, own) for (band,), own in grouped(tables["features"], "band").items()
        ]
    text = "Means over rests and channels. count is events an epoch; FOM, factors of the median."
    found = [
        Section("Events", [text], shown(tables["overview"]), pictures),
        Section(
            "Epochs", ["How many were used, and why others were not."], shown(tables["epochs"])
        ),
    ]
    if tables.get("paired"):
        compared = f"Paired t tests of {' less '.join(result.settings['compare'])}."
        changes = [
            _changes(band, own) for (band,), own in grouped(tables["paired"], "band").items()
        ]
        found.append(
            Section("Change", [compared, _SMALLEST], _smallest_p(tables["paired"]), changes)
        )
        text = "Repeated-measures ANOVA. p_corrected is Greenhouse and Geisser's."
        found.append(Section("Band power", [text], shown(tables["anova"])))
    if tables["responders"]:
        text = f"A responder's score fell by {result.settings['responder_pct']:g} % or more."
        rows = tables["responders"]
        found.append(Section("Responders", [text], shown(rows), [_responders(rows)]))
    if rows := tables.get("correlations", []):
        pictures = scatters(rows, lambda row: _point(row, result._arrays["points"]))
        found.append(Section("Clinical scores", [_SMALLEST], _smallest_p(rows), pictures))
    return found


def _smallest_p(tests: Rows) -> list[dict[str, str]]:
    done = [row for row in tests if math.isfinite(row["p"])]
    return shown(sorted(done, key=lambda row: row["p"]), _MOST_TESTS_SHOWN)


def _spectra(rows: Rows) -> Picture:
    channels = grouped(rows, "channel")
    drawn = list(channels.items())[:_MOST_SPECTRA]
    figure, every = panels(len(drawn), 2.3, 1.8)
    for axes, ((channel,), own) in zip(every, drawn, strict=True):
        decibels = [
            row
            | {
                "db": 10 * np.log10(row["power_uv2"]),
                "se": 4.343 * row["se_uv2"] / row["power_uv2"],
            }
            for row in own
        ]
        draw_spectra(axes, decibels, "db", "se")
        axes.set_title(plain(channel), fontsize=9)
    figure.axes[0].legend(frameon=False, fontsize=8)
    figure.supxlabel("Frequency (Hz)", fontsize=10)
    figure.supylabel("Power (dB over 1 µV²)", fontsize=10)
    caption = f"Wavelet power at {len(drawn)} of {len(channels)} channels"
    return Picture(figure, f"{caption}, with its standard error over people.")


def _maps(choices: dict[str, Any], gathered: Any) -> Picture:
    figure, ((mean, single),) = new_grid(1, 2, 4.0, 2.8)
    fom, events = gathered.example
    times = np.linspace(0, choices["epoch_s"], fom.shape[1], endpoint=False)
    tops = (None, 2.5 * choices["threshold"])
    for axes, values, top in zip((mean, single), (gathered.mean_fom, fom), tops, strict=True):
        mesh = axes.pcolormesh(
            times, gathered.frequencies_hz, values, vmin=0, vmax=top, rasterized=True
        )
        add_scale(mesh, axes, "Factors of the median")
        axes.set(xlabel="Time (s)", ylabel="Frequency (Hz)")
    peaks = [[event[key] for event in events] for key in ("peak_s", "peak_hz")]
    single.plot(*peaks, "o", color="white", markeredgecolor="black", markersize=5)
    caption = "the mean of all epochs, and the busiest one with its events."
    return Picture(figure, f"The first rest at {gathered.channel}: {caption}")


def _histograms(gathered: Any) -> Picture:
    figure, grid = new_grid(len(gathered.bands), 1 + len(_HISTOGRAMS), 2.2, 1.7)
    for (first, *others), band in zip(grid, gathered.bands, strict=True):
        rests = [(n, [row for row in rows if row["band"] == band]) for n, rows in gathered.events]
        counts = np.concatenate(
            [
                np.bincount(np.array([row["epoch"] for row in rows], int), minlength=n)
                for n, rows in rests
            ]
        )
        first.hist(counts, np.arange(counts.max() + 2) - 0.5, color=BLUE)
        first.set(xlabel="Events in an epoch", ylabel=f"{plain(band)}\nEpochs")
        first.locator_params("x", integer=True)
        for axes, (key, label) in zip(others, _HISTOGRAMS.items(), strict=True):
            values = np.array([row[key] for _, rows in rests for row in rows])
            axes.stairs(*np.histogram(values[np.isfinite(values)], 20), fill=True, color=BLUE)
            axes.set(xlabel=label, ylabel="Events")
    return Picture(figure, f"The events of all rests at {gathered.channel}.")


def _responders(rows: Rows) -> Picture:
    scales = grouped(rows, "scale")
    figure, every = panels(len(scales), 2.2, 2.6)
    for axes, ((scale,), own) in zip(every, scales.items(), strict=True):
        for row in own:
            colour = BLUE if row["responded"] else GREY
            axes.plot(["pre", "post"], [row["pre"], row["post"]], "o-", color=colour, markersize=3)
        axes.set(ylabel=plain(scale), xlim=(-0.3, 1.3))
        axes.set_title(f"{sum(r['responded'] for r in own)} of {len(own)} respond", fontsize=9)
    return Picture(figure, "Each person's scores. Responders are blue.")


def _counts(band: str, features: Rows) -> Picture:
    channels = grouped(features, "channel")
    counts = [float(np.mean([row["count"] for row in own])) for own in channels.values()]
    figure, axes = new_figure(2.8, 2.3)
    limits = (min(counts), max(counts) + 1e-9)
    image = draw_map(axes, [name for (name,) in channels], counts, limits, "viridis")
    add_scale(image, axes, "Events an epoch")
    return Picture(figure, f"{band}: events an epoch.")


def _changes(band: str, tests: Rows) -> Picture:
    channels = list(dict.fromkeys(row["channel"] for row in tests))
    figure, axes = new_figure(min(9.0, 2.2 + 0.22 * len(channels)), 2.1)
    rows = [[row for row in tests if row["feature"] == feature] for feature in FEATURES]
    t = [[row["t"] for row in own] for own in rows]
    figure.colorbar(axes.imshow(t, "RdBu_r", vmin=-6, vmax=6, aspect="auto"), label="t")
    passed = np.argwhere([[row["p_adjusted"] <= 0.05 for row in own] for own in rows])
    axes.plot(passed[:, 1], passed[:, 0], "*", color="white", markeredgecolor="black", ms=9)
    axes.set_xticks(range(len(channels)), map(plain, channels), rotation=90, fontsize=7)
    axes.set_yticks(range(len(FEATURES)), FEATURES)
    return Picture(figure, f"{band}: red is a rise. A star passes the correction.")


def _point(row: Mapping[str, Any], points: Mapping[Any, Floats]) -> tuple[Floats, str, str]:
    key = tuple(row[name] for name in ("scale", "against", "band", "channel", "feature"))
    kind = "change (%)" if row["against"] == "change" else "baseline"
    label = f"{row['band']} {row['feature']} at {row['channel']}, {kind}"
    return points[key], label, f"Change in {row['scale']}"
