"""`onphase analyze course`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import Field

from onphase._core.errors import InputError, UsageError
from onphase._core.settings import Settings, suggest
from onphase.analysis._cohort import Pair, procedure
from onphase.analysis._course.model import INTERACTION, fit_course
from onphase.analysis._course.people import compare_people, describe_groups, describe_person
from onphase.analysis._inputs import Session, is_table, read_labels
from onphase.analysis._itpc.method import itpc
from onphase.analysis._itpc.session import ItpcSettings
from onphase.analysis._opening import method
from onphase.analysis._result import Analysis, Progress, Rows, grouped
from onphase.analysis._stats import adjust
from onphase.recording import read_table

_CONTROLS = ("unsync", "sham", "control", "placebo")
_NUMBERS = (
    "itpc",
    "chance",
    "phase_deg",
    "relative_alpha",
    "frequency_hz",
    "preferred_phase_deg",
    "trains",
)
_LABEL_HINT = "Give a study, or --table FILE with the columns file, person, day and group."


class CourseSettings(Settings):
    """The keys of `onphase analyze course`."""

    paper: bool = False
    compare: Pair | None = None
    participants: Path | None = None
    week_sessions: int = Field(default=5, ge=1)
    itpc: ItpcSettings = ItpcSettings()


@method(CourseSettings)
def course(sessions: list[Session], chosen: CourseSettings, progress: Progress | None) -> Analysis:
    """Model how the first ITPC peak changes over days, and compare two groups.

    An input may also be what `itpc` made of sessions: its result, its folder or its table.
    """
    ready = [_measured(session.source) for session in sessions]
    if all(rows is not None for rows in ready):
        if any(session._row for session in sessions) or "itpc" in chosen.model_fields_set:
            raise UsageError("--table and the itpc settings are for recordings, not for results.")
        rows = [row for each in ready for row in each or []]
        return analyse_course(rows, chosen, chosen.model_dump(mode="json", exclude={"itpc"}))
    if any(rows is not None for rows in ready):
        raise UsageError("Give either recordings or results of `itpc`, not some of each.")
    # What is wrong with the labels is refused before the long part.
    firsts = (each for each in sessions if each._part_of in ("", each.name))
    labels = [session.labels() | {"region": ""} for session in firsts]
    _require_labels(labels)
    _choose_groups(labels, chosen.compare)
    first = itpc(sessions, chosen.itpc.model_dump(), progress=progress)
    result = analyse_course(first.tables["itpc"], chosen, chosen.model_dump(mode="json"))
    result.notes.extend(first.notes)
    result.tables["cleaning"] = first.tables["cleaning"]
    return result


def _measured(source: Any) -> Rows | None:
    if isinstance(source, Analysis):
        if "itpc" not in source.tables:
            raise UsageError(f"A result of `{source.method}` holds no ITPC.")
        return source.tables["itpc"]
    if isinstance(source, str | Path) and Path(source, "itpc.tsv").is_file():
        source = Path(source, "itpc.tsv")
    if not is_table(source):
        return None
    lines = read_table(Path(source), ["person", "day", "itpc"])
    rows = []
    for line, labels in zip(lines, read_labels(lines), strict=True):
        numbers = {key: line.number(key) for key in _NUMBERS}
        if (value := numbers["itpc"]) is not None and not 0 <= value <= 1:
            raise line.error(f"an ITPC lies between 0 and 1, and this is {value:g}")
        name = line.cells.get("session") or f"{line.path}, line {line.line}"
        region = line.cells.get("region", "").casefold() or "target"
        rows.append({"session": name, **labels, "region": region, **numbers})
    return rows


def analyse_course(rows: Rows, settings: CourseSettings, choices: dict[str, Any]) -> Analysis:
    """The statistics, from a row for each session and region."""
    measured = [row for row in rows if row["itpc"] is not None]
    _require_labels(measured)
    groups = _choose_groups(measured, settings.compare)
    kept = [row for row in measured if row["group"] in groups]
    notes = [
        f"{count} rows were left out, as they {why}."
        for why, count in (
            ("have no ITPC", len(rows) - len(measured)),
            ("are of other groups", len(measured) - len(kept)),
        )
        if count
    ]
    tables: dict[str, Rows] = {
        "model": [],
        "people": [],
        "tests": [],
        "marginal": [],
        "fit": [],
        "itpc": kept,
    }
    if settings.participants:
        members = {row["person"]: row["group"] for row in kept}
        tables["participants"] = describe_groups(settings.participants, members, groups, notes)
    for (region,), own in grouped(kept, "region").items():
        courses = grouped(own, "person").values()
        people = [describe_person(each, settings.week_sessions) for each in courses]
        tables["people"] += people
        tables["tests"] += compare_people(people, groups)
        try:
            model = fit_course(own, groups, paper=settings.paper)
        except InputError as error:
            notes.append(f"The region {region} has no model. {error.message}")
            continue
        notes += [f"{name} is missing or constant, so is not modelled." for name in model.left_out]
        tables["model"] += [{"region": region} | row for row in model.terms]
        tables["marginal"] += [{"region": region} | row for row in model.marginal]
        tables["fit"].append({"region": region} | model.fit)
    if len(groups) == 2 and not any(row["test"] == "Fisher" for row in tables["tests"]):
        notes.append(
            "The approach to the preferred phase needs preferred_phase_deg in both groups."
        )
    term = INTERACTION if len(groups) == 2 else "day"
    effects = adjust([row for row in tables["model"] if row["term"] == term])
    return Analysis(
        "course",
        f"{_headline(effects, groups)} {procedure(settings.paper)}",
        tables,
        choices | {"compare": groups[::-1] if len(groups) == 2 else None},
        list(dict.fromkeys(notes)),
        summary={"groups": groups, "effects": effects, "tests": tables["tests"]},
    )


def _require_labels(rows: Rows) -> None:
    if not rows:
        raise InputError("There are no sessions with an ITPC.")
    for row in rows:
        for label in ("person", "day"):
            if row[label] is None:
                raise InputError(f"{row['session']} has no {label}.", _LABEL_HINT)
    for (person, day, _), same in grouped(rows, "person", "day", "region").items():
        if len(same) > 1 and same[0]["session"] == same[1]["session"]:
            raise InputError(
                f"{same[0]['session']} has an ITPC for each of several conditions.",
                "Keep one condition's rows of itpc.tsv, or pool them with --set itpc.split=none.",
            )
        if len(same) > 1:
            raise InputError(
                f"{person} has day {day:g} twice: {same[0]['session']} and {same[1]['session']}.",
                "Number two sessions on one day as, for example, 3 and 3.5.",
            )
    for (person,), own in grouped(rows, "person").items():
        if len({row["group"] for row in own}) > 1:
            raise InputError(f"The sessions of {person} do not all name the same group.")


def _choose_groups(rows: Rows, asked: Sequence[str] | None) -> list[str | None]:
    """The control group, and then the other."""
    present = list(dict.fromkeys(row["group"] for row in rows))
    names = {group.casefold(): group for group in present if group}
    if asked:
        for name in asked:
            if name.casefold() not in names:
                raise UsageError(f"There is no group '{name}'.", suggest(name, names.values()))
        return [names[name.casefold()] for name in reversed(asked)]
    if len(present) > 2 or (len(present) == 2 and None in present):
        found = ", ".join(group or "(none)" for group in present)
        raise InputError(
            f"Two groups can be compared, and there are: {found}.",
            "Choose with --set compare=TREATED,CONTROL.",
        )
    return sorted(present, key=lambda group: (str(group).casefold() not in _CONTROLS, str(group)))


def _headline(effects: Rows, groups: Sequence[str | None]) -> str:
    if not effects:
        return "The mixed model could not be fitted."
    versus = f" ({groups[1]} less {groups[0]})" if len(groups) == 2 else ""
    return (
        "In the {region} region the effect of {term}{versus} is {estimate:.4f} logits a day "
        "(95 % interval {low:.4f} to {high:.4f}, p = {p:.2g})."
    ).format(versus=versus, **effects[0])
