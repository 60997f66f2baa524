"""An analysis as a folder: tables, figures, a summary and a page."""

import importlib
import json
import re
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np

from onphase._core.plain import plain
from onphase.analysis import Analysis
from onphase.recording import create_folder, replace_text, write_table
from onphase.report._page import Section, settings_table, write_page

_MOST_ROWS_SHOWN = 60


def write_analysis(result: Analysis, out: str | Path | None = None) -> Path:
    """Write an analysis as a folder of tables, figures, `summary.json` and `report.html`.

    Args:
        result: What a method of `onphase.analysis` gave.
        out: A new or empty folder. By default one is made under `analyses/`.

    Returns:
        The folder.

    Raises:
        OnphaseError: The folder is in use, or cannot be made.
    """
    folder = create_folder(None if out is None else Path(out), result.method, Path("analyses"))
    write_results(result, folder)
    page = importlib.import_module(f"{__package__}.{result.method.replace('-', '_')}")
    write_report(result, page.sections(result), folder)
    return folder


def describe(result: Analysis) -> dict[str, Any]:
    """What `summary.json` holds."""
    described: dict[str, Any] = plain(
        {
            "format_version": 1,
            "method": result.method,
            "headline": result.headline,
            **result.summary,
            "tables": [f"{name}.tsv" for name, rows in result.tables.items() if rows],
            "settings": result.settings,
            "notes": result.notes,
            "version": metadata.version("onphase"),
        }
    )
    return described


def write_results(result: Analysis, folder: Path) -> None:
    """Write the tables and the summary. Do so before the figures, one of which might fail."""
    for name, rows in result.tables.items():
        if rows:
            write_table(folder / f"{name}.tsv", rows)
    replace_text(folder / "summary.json", json.dumps(describe(result), indent=2) + "\n")


def write_report(result: Analysis, sections: Sequence[Section], folder: Path) -> None:
    """Write the page, with the notes and settings at its end, and each figure as PNG and SVG."""
    for section in sections:
        stem = re.sub(r"[^a-z0-9]+", "-", section.title.lower()).strip("-")[:60]
        for number, picture in enumerate(section.pictures, 1):
            (folder / "figures").mkdir(exist_ok=True)
            picture.figure.savefig(folder / "figures" / f"{stem}-{number}.png", dpi=200)
            # The layout is now solved, and solving it for each further format would take as long.
            picture.figure.set_layout_engine("none")
            with matplotlib.rc_context({"svg.fonttype": "none"}):  # text stays text, for editing
                picture.figure.savefig(folder / "figures" / f"{stem}-{number}.svg", dpi=200)
    notes = result.notes[:_MOST_ROWS_SHOWN]
    if len(notes) < len(result.notes):
        notes.append(f"All {len(result.notes)} notes are in summary.json.")
    ending = [Section("Notes", notes)] if notes else []
    ending.append(Section("Settings", table=settings_table(result.settings)))
    title = f"Analysis: {result.method}"
    write_page(folder / "report.html", title, [*sections, *ending], headline=result.headline)


def shown(rows: Sequence[Mapping[str, Any]], most: int = _MOST_ROWS_SHOWN) -> list[dict[str, str]]:
    """A table's first rows as text, without the columns that are empty."""

    def text(value: Any) -> str:
        if value is None or (isinstance(value, float) and np.isnan(value)):
            return "–"
        if isinstance(value, float | np.floating):
            return f"{value:.0f}" if 1000 <= abs(float(value)) < 1e7 else f"{value:.3g}"
        return str(value)

    cells = [{key: text(value) for key, value in row.items()} for row in rows[:most]]
    columns = dict.fromkeys(key for row in cells for key in row)
    filled = [key for key in columns if any(row.get(key, "–") != "–" for row in cells)]
    table = [{key: row.get(key, "–") for key in filled} for row in cells]
    if len(rows) > most and filled:
        table.append(dict.fromkeys(filled, "") | {filled[0]: f"and {len(rows) - most} more"})
    return table
