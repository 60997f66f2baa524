"""The overview of a study: each person's sessions, dose, values, signal quality and notes."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from onphase.report._page import GREEN, GREY, ORANGE, RED, Picture, Section, new_figure, write_page
from onphase.study import QUANTITIES, people_rows, status_headline

_STATES = {
    "to come": "#e5e7eb",
    "done": GREEN,
    "interrupted": ORANGE,
    "cut short": "#f0c08c",
    "missed": GREY,
    "lost": RED,
}
_QUALITY = {"rhythm_hz": "Rhythm (Hz)", "peak_height_db": "Peak over the background (dB)"}
_NAMES_IN_COLUMN = 14
_MARKERS = "os^DvP"

People = Mapping[str, Mapping[str, Any]]


def write_study_overview(status: dict[str, Any], methods: str, path: Path) -> Path:
    """Write the page.

    Args:
        status: What `Study.status` gave.
        methods: What `Study.methods` gave.
        path: The HTML file.
    """
    people = status["people"]
    sections = [Section("Problems", status["problems"])] if status["problems"] else []
    if people:
        grid = _sessions_picture(people, status["planned_sessions"])
        sections.append(Section("People", table=people_rows(status), pictures=[grid]))
    if pictures := [each for key in _QUALITY if (each := _quality_picture(people, key))]:
        sections.append(Section("Signal quality", pictures=pictures))
    sections += [_person_section(name, own) for name, own in people.items()]
    sections.append(Section("Methods", [line for line in methods.splitlines() if line]))
    title = f"The study {Path(status['path']).resolve().name} on {status['date']}"
    return write_page(path, title, sections, headline=status_headline(status))


def _sessions_picture(people: People, planned: int | None) -> Picture:
    begun = [int(number) for own in people.values() for number in own["session_states"]]
    count = max([planned or 1, *begun])
    grid = [
        [
            list(_STATES).index(own["session_states"].get(str(n + 1), "to come"))
            for n in range(count)
        ]
        for own in people.values()
    ]
    figure, axes = new_figure(8.0, 1.3 + 0.22 * len(people))
    axes.pcolormesh(
        [n + 0.5 for n in range(count + 1)],
        [n - 0.5 for n in range(len(people) + 1)],
        grid,
        cmap=ListedColormap(list(_STATES.values())),
        vmin=0,
        vmax=len(_STATES) - 1,
        edgecolors="white",
    )
    axes.invert_yaxis()
    axes.set_yticks(range(len(people)), list(people))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set_xlabel("Session")
    keys = [Patch(color=colour, label=state) for state, colour in _STATES.items()]
    figure.legend(handles=keys, loc="outside upper center", ncols=len(keys), frameon=False)
    return Picture(figure, "What became of each session.")


def _quality_picture(people: People, key: str) -> Picture | None:
    series = {
        name: [(run["session"], run[key]) for run in own["runs"] if run["session"] and run[key]]
        for name, own in people.items()
    }
    if not any(series.values()):
        return None
    series = {name: points for name, points in series.items() if points}
    columns = math.ceil(len(series) / _NAMES_IN_COLUMN)
    figure, axes = new_figure(min(3.6 + 0.8 * columns, 9.0))
    for at, (name, points) in enumerate(series.items()):
        marker = _MARKERS[at // 10 % len(_MARKERS)]  # The colours repeat after ten.
        sessions, values = zip(*points, strict=True)
        axes.plot(sessions, values, marker=marker, markersize=4, linewidth=1, label=name[:12])
    axes.set(xlabel="Session", ylabel=_QUALITY[key])
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    caption = f"{_QUALITY[key]}, as each session's calibration found it."
    if len(series) > 10 * len(_MARKERS):
        return Picture(figure, f"{caption} Each person's table below has their values.")
    figure.legend(loc="outside right upper", frameon=False, fontsize=8, ncols=columns)
    return Picture(figure, caption)


def _person_section(name: str, own: Mapping[str, Any]) -> Section:
    text = [
        f"{value['date']}: the {QUANTITIES[key].title} is {value['value']:.4g}"
        f"{QUANTITIES[key].unit}, {value['source']}."
        for key, values in own["values"].items()
        for value in values
    ]
    text += [f"{note['date']}: {note['text']}" for note in own["notes"]]
    text.sort(key=lambda line: line.partition(":")[0])
    if own["missed_days"]:
        text.append(f"Due, and had no session: {', '.join(own['missed_days'])}.")
    text += [f"{run['folder']}: {' '.join(run['notes'])}" for run in own["runs"] if run["notes"]]
    rows = [
        {
            "Run": run["folder"],
            "Began": run["started"][:16].replace("T", " "),
            "Status": run["status"],
            "Trains": run["trains"],
            "Pulses": run["pulses"],
            "Rhythm (Hz)": _rounded(run["rhythm_hz"], 2),
            "Peak (dB)": _rounded(run["peak_height_db"], 1),
            "Error (°)": _rounded(run["mean_abs_error_deg"], 1),
            "Bad channels": ", ".join(run["bad_channels"]),
            "Lost samples": run["lost_samples"],
        }
        for run in own["runs"]
    ]
    return Section(name, text, rows, folded=True)


def _rounded(value: float | None, digits: int) -> float | None:
    return None if value is None else round(value, digits)
