"""The page of `classify`: validation against chance, the weights on the head, and the scores."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from onphase._core.arrays import Floats
from onphase.analysis import Analysis, Rows, grouped
from onphase.report._analysis._links import (
    cleaning_section,
    draw_links,
    link_scale,
    middle,
    tests_section,
)
from onphase.report._analysis._plots import panels, scatters
from onphase.report._analysis.coherence import draw_montage
from onphase.report._analysis.folder import shown
from onphase.report._analysis.scalp import add_scale
from onphase.report._page import BLUE, GREY, RED, Picture, Section, new_grid, plain

_DOTS = "A dot has p ≤ 0.05, with no correction for the values of C."


def sections(result: Analysis) -> list[Section]:
    """The validation against chance, the weights, the scores, and what cleaning removed."""
    tables = result.tables
    ending = [
        Section("Scores", table=shown(tables["scores"], 30), pictures=[_scores(result)]),
        Section("Recordings", table=shown(tables["recordings"])),
        cleaning_section(tables["cleaning"]),
    ]
    if "model" not in tables:
        return ending
    how = (
        "C was chosen on the test folds, and AUC, sensitivity and specificity are of the training "
        "data. All are too optimistic."
        if result.settings["paper"]
        else "Every figure is from people who were left out of the training and the choice of C."
    )
    used = [row for row in tables["model"] if row["weight"]]
    weights = [
        {key: row[key] for key in ("band", "first", "second", "weight", "effect")} for row in used
    ]
    weights.sort(
        key=lambda row: (row["band"] != result.summary["best"]["band"], -abs(row["effect"]))
    )
    pictures = [_validation(result)]
    if tables.get("contrasts"):
        pictures.append(_contrasts(tables["contrasts"]))
    return [
        Section("Validation", [how], shown(tables["performance"]), pictures),
        Section("Weights", table=shown(weights, 15), pictures=[_weights(result)]),
        *tests_section(
            "Symptoms", tables["symptoms"], "Pearson's r.", "p_adjusted", _symptoms(result)
        ),
        *ending,
    ]


def _validation(result: Analysis) -> Picture:
    outcomes = result._arrays["outcomes"]
    figure, grid = new_grid(2, len(outcomes), 2.2, 2)
    for (by_cost, null), (band, outcome) in zip(grid.T, outcomes.items(), strict=True):
        _draw_by_cost(by_cost, grouped(result.tables["by_cost"], "band")[(band,)], band)
        by_cost.axvline(outcome.cost, color=GREY, linestyle=":")
        by_cost.set_title(band)
        null.hist(outcome.null, np.linspace(0, 1, 26), color=GREY)
        null.axvline(outcome.accuracy, color=RED)
        null.set(xlabel="Accuracy", ylabel="Permutations")
    return Picture(
        figure, f"Above: accuracy by C, with the model's C dotted. {_DOTS} Below: against chance."
    )


def _contrasts(rows: Rows) -> Picture:
    contrasts = grouped(rows, "contrast")
    figure, every = panels(len(contrasts), 2.5, 2.4)
    for axes, ((name,), own) in zip(every, contrasts.items(), strict=True):
        for (band,), some in grouped(own, "band").items():
            _draw_by_cost(axes, some, band)
        axes.set_title(plain(name), fontsize=9)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return Picture(figure, f"Accuracy by C in each contrast. {_DOTS}")


def _draw_by_cost(axes: Axes, rows: Rows, band: str) -> None:
    costs, accuracy, p = np.array([[row["cost"], row["accuracy"], row["p"]] for row in rows]).T
    axes.semilogx(costs, accuracy, "o-", markevery=(p <= 0.05).tolist(), markersize=3, label=band)
    axes.set(xlabel="C", ylabel="Accuracy", ylim=(0, 1.03))


def _symptoms(result: Analysis) -> list[Picture]:
    def point(row: Mapping[str, Any]) -> tuple[Floats, str, str]:
        band, first, second, scale = key = tuple(
            row[k] for k in ("band", "first", "second", "scale")
        )
        return result._arrays["points"][key], f"{first} × {second}, {band}", f"Change in {scale}"

    return scatters(result.tables["symptoms"], point)


def _weights(result: Analysis) -> Picture:
    bands = list(result._arrays["outcomes"])
    used = [row for row in result.tables["model"] if row["weight"]]
    scale = link_scale(sign * row["effect"] for row in used for sign in (1, -1))
    figure, grid = new_grid(1, len(bands), 2.5, 2.6)
    for axes, band in zip(grid.flat, bands, strict=True):
        draw_montage(axes, result._arrays["montage"])
        links = [
            (middle(row["first"].split("-")), middle(row["second"].split("-")), row["effect"])
            for row in used
            if row["band"] == band
        ]
        draw_links(axes, links, scale)
        axes.set_title(band, fontsize=10)
    add_scale(scale, grid, "Weight × SD")
    first, second = result.settings["compare"]
    return Picture(figure, f"Coherence speaks for {first} where red, and for {second} where blue.")


def _scores(result: Analysis) -> Picture:
    rows = result.tables["scores"]
    bands = list(dict.fromkeys(row["band"] for row in rows))
    figure, grid = new_grid(1, len(bands), 2.2, 2.8)
    for axes, band in zip(grid.flat, bands, strict=True):
        scores: dict[str, list[float]] = {}
        for row in (row for row in rows if row["band"] == band):
            name = " ".join(filter(None, (row["group"], row["condition"]))) or "all"
            left_out = row.get("left_out_score")
            scores.setdefault(name, []).append(row["score"] if left_out is None else left_out)
        for at, values in enumerate(scores.values()):
            axes.plot(at + np.linspace(-0.2, 0.2, len(values)), values, ".", color=BLUE)
        axes.axhline(0, color=GREY, linestyle="--")
        axes.set_xticks(range(len(scores)), [*map(plain, scores)], rotation=45, ha="right")
        axes.set(title=band, ylabel="Score")
    return Picture(figure, "Each recording's score, from models that were trained without it.")
