"""`report.html` for a sweep."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.ticker import LogLocator

from onphase.qa import Finding, overall
from onphase.report import (
    GREY,
    Picture,
    Section,
    finding_rows,
    new_figure,
    plain,
    settings_table,
    write_page,
)
from onphase_sim._sweep.study import Range, Study
from onphase_sim._sweep.summary import Curve, Row, level_rows, short_name

_MAX_CURVES = 10
_MAX_ROWS = 200


def write_sweep_page(
    path: Path,
    name: str,
    headline: str,
    study: Study,
    rows: Sequence[Row],
    found: Sequence[Curve],
    findings: Sequence[Finding],
) -> None:
    """The answers first, then a figure for each setting, the table, and what went wrong."""
    pictures = [
        _figure([curve for curve in found if curve.key == key][:_MAX_CURVES], study)
        for key in dict.fromkeys(curve.key for curve in found)
    ]
    method = (
        "All of this is simulated. Brackets and bars hold 95 % intervals, from the spread between "
        "people, or between runs where there are fewer than three people."
    )
    answers = [curve.tolerance() for curve in found[:_MAX_ROWS] if study.spec.limits()]
    broken = [
        {
            key: value
            for key, value in row.items()
            if value is not None and key not in ("n", "command")
        }
        for row in rows
        if row["status"] in ("failed", "aborted")
    ]
    sections = [
        Section("Results", [study.description, *answers], pictures=pictures),
        Section("Verdict, and the settings in pairs", table=finding_rows(findings[:_MAX_ROWS])),
        Section("Every setting", [method], level_rows(found, study)[:_MAX_ROWS]),
        *([Section("Runs that did not finish", table=broken[:_MAX_ROWS])] if broken else []),
        Section("Study", table=settings_table(study.model_dump(mode="json"))),
    ]
    verdict: str = overall(findings)
    if verdict == "pass" and not study.spec.limits() and study.margin_deg is None:
        verdict = "completed"
    write_page(path, f"Sweep: {name}", sections, verdict=verdict, headline=headline)


def _figure(same_key: Sequence[Curve], study: Study) -> Picture:
    figure, axes = new_figure(height=3.3)
    key = same_key[0].key
    source = study.random.get(key)
    for number, curve in enumerate(same_key):
        colour = f"C{number}"
        points = []
        for at, level in enumerate(curve.levels):
            scored = [row for row in level.rows if row.get("n")]
            place = level.value if curve.is_numeric else at + 0.08 * (number - len(same_key) / 2)
            places = [row[key] if isinstance(source, Range) else place for row in scored]
            errors = [row["mean_abs_error_deg"] for row in scored]
            axes.plot(places, errors, ".", color=colour, alpha=0.25)
            if each := level.intervals.get("mean_abs_error_deg"):
                middle = sum(places) / len(places)
                points.append((middle, each.value, each.value - each.low, each.high - each.value))
        if points:
            x, y, *arms = zip(*points, strict=True)
            style = "o-" if curve.is_numeric else "o"
            axes.errorbar(
                x, y, arms, fmt=style, color=colour, capsize=2, label=plain(curve.condition)
            )
    if not same_key[0].is_numeric:
        labels = [plain(str(level.value)) for level in same_key[0].levels]
        axes.set_xticks(range(len(labels)), labels, rotation=20)
    elif isinstance(source, Range) and source.log:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    if limit := study.spec.max_error_deg:
        axes.axhline(limit, color=GREY, linestyle="--")
    if same_key[0].held and axes.containers:
        figure.legend(fontsize=8, frameon=False, loc="outside upper center")
    axes.set(xlabel=plain(short_name(key)), ylabel="Mean absolute error (°)")
    axes.set_ylim(0, min(axes.get_ylim()[1], 120))
    return Picture(figure, f"Each dot is a run.{' The dashed line is the limit.' if limit else ''}")
