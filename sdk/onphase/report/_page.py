"""One self-contained HTML page: a verdict, then sections of text, tables and figures."""

import base64
import functools
import io
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.axes import Axes
from matplotlib.figure import Figure

BLUE, ORANGE, GREEN, RED, GREY = "#1f6fb2", "#d9822b", "#2e8540", "#c0392b", "#6b7280"

_MOST_ITEMS = 40


@dataclass(frozen=True)
class Picture:
    """A figure and its caption, which is also its alternative text."""

    figure: Figure
    caption: str


@dataclass(frozen=True)
class Section:
    """A heading, with whichever of these it has, in this order. All text is shown as text."""

    title: str
    text: Sequence[str] = ()
    table: Sequence[Mapping[str, Any]] = ()
    """Rows keyed by column heading. A cell that reads pass, fail or inconclusive is coloured."""
    pictures: Sequence[Picture] = ()
    folded: bool = False
    """Whether only the heading shows, until it is clicked."""
    pictures_first: bool = False


def new_figure(width: float = 4.4, height: float = 3.0, polar: bool = False) -> tuple[Figure, Axes]:
    """A figure of this size in inches, in the reports' style, and its one set of axes."""
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.add_subplot(polar=polar)
    style_axes(axes, 9)
    return figure, axes


def new_grid(
    rows: int, columns: int, width: float = 2.2, height: float = 2.2
) -> tuple[Figure, Any]:
    """A figure with a 2-D array of axes, each of about this size in inches."""
    figure = Figure(figsize=(columns * width + 0.6, rows * height + 0.2), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False)
    for axes in grid.flat:
        style_axes(axes)
    return figure, grid


def style_axes(axes: Axes, label_points: float = 8) -> None:
    """Give axes the reports' style: small tick labels, and no frame at the top or the right."""
    axes.tick_params(labelsize=label_points)
    if axes.name != "polar":
        axes.spines[["top", "right"]].set_visible(False)


def plain(text: str) -> str:
    """A user's text, made safe from matplotlib's reading of dollar signs as mathematics."""
    return text.replace("$", r"\$")


def write_page(
    path: Path,
    title: str,
    sections: Sequence[Section],
    *,
    verdict: str | None = None,
    headline: str = "",
    word: str | None = None,
    about: Sequence[tuple[str, str]] = (),
) -> Path:
    """Write a page that needs no network and runs no script, and return its path.

    Args:
        path: The HTML file. Its folder is made if need be.
        title: The page's heading.
        sections: What follows the banner.
        verdict: The word in the banner, such as `pass` or `aborted`.
        headline: The sentence beside it.
        word: What the banner says in place of the verdict, which then gives only its colour.
        about: Names and values, for a line under the heading.
    """
    html = _template().render(
        title=title,
        sections=sections,
        verdict=verdict,
        headline=headline,
        word=word,
        about=about,
        version=metadata.version("onphase"),
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(html, encoding="utf-8", errors="replace")
    return path


def settings_table(settings: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Nested settings as rows of dotted keys, without those that are not set."""
    return [{"Setting": key, "Value": value} for key, value in _flatten(settings, "")]


def _flatten(value: Any, key: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, list | tuple) and value and isinstance(value[0], Mapping):
        value = dict(enumerate(value, 1))
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _flatten(item, f"{key}.{name}" if key else str(name))
    elif isinstance(value, list | tuple):
        if value:
            more = ", …" if len(value) > _MOST_ITEMS else ""
            yield key, ", ".join(map(_cell, value[:_MOST_ITEMS])) + more
    elif value not in (None, ""):
        yield key, value


def _cell(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def _image(figure: Figure) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=160, metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"


@functools.cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters.update(cell=_cell, image=_image)
    return environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8"))
