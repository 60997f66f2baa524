"""The report on a paired comparison."""

from pathlib import Path
from typing import Any

from onphase.qa import Comparison
from onphase.report._findings import finding_rows, setting_rows
from onphase.report._page import BLUE, GREY, ORANGE, Picture, Section, new_figure, write_page

_TITLES = {"error_deg": "Error (°)", "bias_deg": "Bias (°)", "rate_per_min": "Rate"}


def write_comparison_report(comparison: Comparison, path: str | Path) -> Path:
    """Write the verdict, the paired plots and the settings that differ as one page.

    Args:
        comparison: What `onphase.compare` gave.
        path: The HTML file, which is replaced if it exists.

    Returns:
        That path.
    """
    details = comparison.details
    pairs = details["pairs"]
    text = "Brackets hold 95 % intervals, from the spread of the differences between people."
    pictures = (
        [_paired(pairs, "error_deg", "Mean absolute error (°)"), _differences(details)]
        if pairs
        else []
    )
    pictures += [_paired(pairs, "rate_per_min", "Triggers a minute")] if pairs else []
    people = [
        {"Person": pair["person"]}
        | {
            f"{title}, {side.upper()}": f"{pair[side][key]:.1f}"
            for key, title in _TITLES.items()
            for side in "ab"
        }
        for pair in pairs
    ]
    changed = setting_rows(details["settings"])
    sections = [
        Section("Differences", [text], finding_rows(comparison.findings), pictures),
        Section("Settings that differ", [] if changed else ["None."], changed),
        Section("People", table=people),
    ]
    return write_page(
        Path(path),
        "B against A",
        sections,
        verdict=comparison.verdict,
        headline=comparison.headline,
    )


def _paired(pairs: list[dict[str, Any]], key: str, label: str) -> Picture:
    figure, axes = new_figure(width=2.8)
    for pair in pairs:
        colour = ORANGE if pair["b"]["error_deg"] > pair["a"]["error_deg"] else BLUE
        axes.plot([pair["a"][key], pair["b"][key]], "o-", color=colour, alpha=0.7, markersize=4)
    axes.set_xticks([0, 1], ["A", "B"])
    axes.set(xlim=(-0.3, 1.3), ylabel=label)
    axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    return Picture(figure, "A line for each person, which is orange where B's error is larger.")


def _differences(details: dict[str, Any]) -> Picture:
    figure, axes = new_figure(width=2.8)
    each = [pair["b"]["error_deg"] - pair["a"]["error_deg"] for pair in details["pairs"]]
    mean = details["difference_deg"]
    half = None if mean["high"] is None else mean["high"] - mean["estimate"]
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.axhline(details["margin_deg"], color=ORANGE, linestyle="--")
    axes.plot([0] * len(each), each, "o", color=GREY, alpha=0.6, markersize=4)
    axes.errorbar(1, mean["estimate"], half, fmt="o", color=BLUE, capsize=4)
    axes.set_xticks([0, 1], ["People", "Mean"])
    axes.set(xlim=(-0.6, 1.6), ylabel="Error, B less A (°)")
    return Picture(figure, "B passes if the mean's whole interval is under the dashed margin.")
