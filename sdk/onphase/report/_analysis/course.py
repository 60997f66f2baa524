"""The page of `course`."""

import math

import numpy as np

from onphase.analysis import Analysis, Rows, grouped
from onphase.report._analysis._plots import panels
from onphase.report._analysis.folder import shown
from onphase.report._page import BLUE, ORANGE, Picture, Section, new_figure, new_grid, plain

_MOST_PEOPLE_DRAWN = 24
_Colours = dict[str | None, str]


def sections(result: Analysis) -> list[Section]:
    """The model with its marginal effects, then the people and the rank tests."""
    tables = result.tables
    groups = result.summary["groups"]
    colours = dict(zip(reversed(groups), (BLUE, ORANGE), strict=False))
    marginal = grouped(tables["marginal"], "region")
    effects = [
        _marginal(region, rows, marginal.get((region,), []), colours)
        for (region,), rows in grouped(tables["itpc"], "region").items()
    ]
    people = next(iter(grouped(tables["people"], "region").values()))
    region = people[0]["region"]
    sessions, tests = (grouped(tables[name], "region")[(region,)] for name in ("itpc", "tests"))
    pictures = [_courses(sessions, people, colours)]
    pictures += [_changes(people, span, tests, colours) for span in ("day", "week")]
    if any(math.isfinite(p["last_away_deg"] - p["first_away_deg"]) for p in people):
        pictures.append(_approach(people, colours))
    own = "an intercept" if result.settings.get("paper") else "an intercept and a slope"
    model = f"A Gaussian model with a logit link, and {own} for each person."
    if len(groups) == 2:
        model += f" The term group is 0 for {groups[0]} and 1 for {groups[1]}."
    uncorrected = "No p is corrected for the number of regions or tests."
    found = [
        Section("ITPC over days", [], shown(result.summary["effects"]), effects),
        Section("People", [], shown(tables["people"]), pictures),
        Section("First against last", [uncorrected], shown(tables["tests"])),
        Section("Mixed model", [model], shown(tables["model"])),
        Section("Fit", ["r2_fixed is without the people's own effects."], shown(tables["fit"])),
    ]
    if "participants" in tables:
        found.append(Section("Participants", table=shown(tables["participants"])))
    return found


def _marginal(region: str, sessions: Rows, marginal: Rows, colours: _Colours) -> Picture:
    figure, axes = new_figure(4.2, 2.9)
    for group, colour in colours.items():
        own = [(row["day"], row["itpc"]) for row in sessions if row["group"] == group]
        axes.plot(*zip(*own, strict=True), ".", color=colour, alpha=0.3, markersize=4)
        day, value, low, high = (
            [row[key] for row in marginal if row["group"] == group]
            for key in ("day", "itpc", "low", "high")
        )
        axes.fill_between(day, low, high, color=colour, alpha=0.15, linewidth=0)
        axes.plot(day, value, color=colour, label=plain(group or "All"))
    axes.set(title=plain(region), xlabel="Day", ylabel="First ITPC peak", ylim=(0, 1))
    axes.locator_params("x", integer=True)
    axes.legend(frameon=False, fontsize=8, ncols=2)
    return Picture(figure, f"{region}: sessions, and the model's typical person with a 95 % band.")


def _courses(sessions: Rows, people: Rows, colours: _Colours) -> Picture:
    drawn = sorted(people, key=lambda row: str(row["group"]))[:_MOST_PEOPLE_DRAWN]
    courses = grouped(sessions, "person")
    figure, every = panels(len(drawn), 2.1, 1.6)
    for axes, person in zip(every, drawn, strict=True):
        points = sorted((row["day"], row["itpc"]) for row in courses[(person["person"],)])
        axes.plot(*np.transpose(points), ".-", color=colours[person["group"]], linewidth=0.7)
        name = ", ".join(filter(None, (person["person"], person["group"])))
        trend = "\nρ = {rho:.2f}, p = {p:.2g}".format(**person)
        axes.set_title(plain(name + trend if math.isfinite(person["rho"]) else name), fontsize=8)
        axes.set_ylim(0, min(1, 1.1 * max(row["itpc"] for row in sessions)))
        axes.locator_params("x", integer=True, nbins=4)
    figure.supxlabel("Day", fontsize=10)
    figure.supylabel("First ITPC peak", fontsize=10)
    return Picture(figure, f"{people[0]['region']}: {len(drawn)} of {len(people)} people.")


def _changes(people: Rows, span: str, tests: Rows, colours: _Colours) -> Picture:
    figure, ((ends, changes),) = new_grid(1, 2, 2.8, 2.8)
    p = {row["group"]: row["p"] for row in tests if row["measure"] == f"last {span} less first"}
    for at, (group, colour) in enumerate(colours.items()):
        own = [row for row in people if row["group"] == group]
        values = np.array([[row[f"first_{span}"], row[f"last_{span}"]] for row in own])
        values = values[np.isfinite(values).all(axis=1)]
        ends.plot([2 * at, 2 * at + 1], values.T, ".-", color=colour, linewidth=0.8)
        gains = values[:, 1] - values[:, 0]
        changes.boxplot(
            gains, positions=[at], widths=0.5, showfliers=False, medianprops={"color": "k"}
        )
        changes.plot(at + np.linspace(-0.12, 0.12, len(gains)), gains, ".", color=colour)
    ends.set_xticks(range(2 * len(colours)), ["First", "Last"] * len(colours))
    ends.set(xlabel=span.capitalize(), ylabel="First ITPC peak")
    changes.axhline(0, color="black", linewidth=0.5)
    names = [f"{plain(group or 'All')}\np = {p.pop(group):.2g}" for group in colours]
    changes.set_xticks(range(len(colours)), names)
    changes.set_ylabel(f"Last {span} less first")
    for between in p.values():
        changes.set_title(f"Between the groups, p = {between:.2g}", fontsize=9)
    return Picture(figure, f"{people[0]['region']}: each person's change, with the rank tests.")


def _approach(people: Rows, colours: _Colours) -> Picture:
    figure, axes = new_figure(2.8, 2.8)
    for person in people:
        first = person["first_away_deg"]
        last = person["last_away_deg"]
        axes.plot([first, last], "o-" if last < first else "o--", color=colours[person["group"]])
    axes.set_xticks([0, 1], ["First week", "Last week"])
    axes.set(xlim=(-0.3, 1.3), ylim=(0, 180), ylabel="From the preferred phase (°)")
    return Picture(figure, "The entrainment phase: solid if it came closer.")


"""The same under the name by which a virtual trial takes it, for the end of its page."""
