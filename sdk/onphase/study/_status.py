"""Where a study stands, as plain data. Nothing in it tells the arm of a person who is blinded."""

import datetime
from typing import Any

from onphase._core.errors import OnphaseError
from onphase.study._allocation import is_blinded
from onphase.study._conflicts import conflicts_of, conflicts_of_study, places_of
from onphase.study._day import read_day
from onphase.study._files import is_locked
from onphase.study._folder import StudyFolder
from onphase.study._next import next_run
from onphase.study._person import Person
from onphase.study._runs import StudyRun
from onphase.study._settings import WEEKDAYS, StudySettings
from onphase.study._values import FREQUENCY, PHASE, QUANTITIES, THRESHOLD, history_of

_UNTIL_MERGED = "Nothing fires for them until `onphase study merge` has merged the copies."
_GUESSABLE = (
    "can be worked out from runs of version 0.2, until the study is opened with its table of arms."
)


def describe_study(study: StudyFolder, now: datetime.datetime) -> dict[str, Any]:
    """What `Study.status` gives."""
    people = {}
    places = places_of(study)
    for person in study.people():
        people[person.id] = own = describe_person(person, study.settings, now)
        own["problems"] += [f"{each} {_UNTIL_MERGED}" for each in conflicts_of(person, places)]
        if any(run.has_guessable_digest and run.is_blinded for run in person.runs):
            own["problems"].append(f"The arm of {person.id} {_GUESSABLE}")
    problems = conflicts_of_study(study)
    problems += [problem for each in people.values() for problem in each["problems"]]
    try:
        is_rehearsal = not study.is_real()
    except OnphaseError as error:
        is_rehearsal = None
        problems.append(f"The study's rig cannot be read. {error.message}")
    return {
        "path": str(study.path),
        "date": f"{now:%Y-%m-%d}",
        "rehearsal": is_rehearsal,
        "blinded": is_blinded(study),
        "protocol": study.settings.protocol,
        "rig": study.settings.rig,
        "planned_sessions": study.settings.sessions,
        "design": study.settings.design,
        "people": people,
        "problems": problems,
    }


def describe_person(
    person: Person, settings: StudySettings, now: datetime.datetime
) -> dict[str, Any]:
    """One person's part of the status."""
    present = [run for run in person.runs if not run.is_missing]
    sessions = person.sessions
    due = next_run(person, settings)
    is_running = is_locked(person.path)
    values = {name: history_of(person, name, settings) for name in QUANTITIES}
    problems = [*person.mix_ups(), *person.gaps()]
    problems += [
        f"The run {person.id}/{run.path.name} was cut off. Its pulses are counted, and "
        "`onphase repair` on the study restores its files."
        for run in present
        if run.needs_repair and not is_running
    ]
    return {
        "sessions": sum(each.state == "done" for each in sessions),
        "missed": sum(each.state in ("missed", "cut short") for each in sessions),
        "missed_days": _missed_days(person, settings, now.date() if due else None),
        "pulses": sum(run.tally.pulses for run in person.runs),
        "pulses_today": read_day(person.runs, now, person.clock_marks).pulses,
        "next": due.title(settings.sessions) if due else None,
        "next_step": due.step if due else None,
        "next_session": due.session if due else None,
        "running": is_running,
        **{name: each[-1].value if each else None for name, each in values.items()},
        "values": {name: [value.describe() for value in each] for name, each in values.items()},
        "stratum": person.latest("enrol").get("stratum"),
        "arm": person.arm,
        "session_states": {str(each.number): each.state for each in sessions},
        "runs": [_describe_run(run) for run in present],
        "notes": _notes(person),
        "problems": problems,
    }


def _describe_run(run: StudyRun) -> dict[str, Any]:
    calibration = run.summary.get("calibration") or {}
    return {
        "folder": run.path.name,
        "step": run.step,
        "session": run.session,
        "started": run.started.isoformat(),
        "status": run.summary.get("status", "cut off"),
        "trains": run.trains,
        "pulses": run.tally.pulses,
        "rhythm_hz": run.summary.get("iaf_hz"),
        "peak_height_db": calibration.get("peak_height_db"),
        "expected_error_deg": calibration.get("expected_error_deg"),
        "bad_channels": list(calibration.get("bad_channels") or ()),
        "lost_samples": run.summary.get("lost_samples"),
        "mean_abs_error_deg": (run.summary.get("accuracy") or {}).get("mean_abs_error_deg"),
        "notes": [*filter(None, [run.summary.get("reason")]), *run.summary.get("notes", [])],
    }


def _notes(person: Person) -> list[dict[str, str]]:
    openings = {
        "note": "",
        "skip": "Session {session} was given up. ",
        "unblind": "Unblinded. ",
        "merge": "Two copies were merged. ",
    }
    return [
        {
            "date": f"{entry['at']:%Y-%m-%d}",
            "text": (openings[entry["entry"]].format(**entry) + (entry["text"] or "")).strip(),
        }
        for entry in person.entries
        if entry["entry"] in openings
    ]


def _missed_days(person: Person, settings: StudySettings, today: datetime.date | None) -> list[str]:
    """The due days without a session, from the first session until today or until the last."""
    dates = {part.started.date() for session in person.sessions for part in session.parts}
    if not (dates and settings.weekdays):
        return []
    first = min(dates)
    days = (first + datetime.timedelta(n) for n in range(((today or max(dates)) - first).days))
    return [
        str(day)
        for day in days
        if WEEKDAYS[day.weekday()] in settings.weekdays and day not in dates
    ]


def people_rows(status: dict[str, Any]) -> list[dict[str, str]]:
    """A status as a table with a row for each person, without the columns that are empty."""
    rows = [
        {
            "Person": name,
            "Arm": own["arm"] or "",
            "Sessions": str(own["sessions"]),
            "Missed": str(own["missed"] or ""),
            "Days missed": str(len(own["missed_days"]) or ""),
            "Pulses": str(own["pulses"]),
            "Today": str(own["pulses_today"]),
            "Threshold": _shown(own[THRESHOLD], " %"),
            "Phase": _shown(own[PHASE], "°"),
            "Frequency": _shown(own[FREQUENCY], " Hz"),
            "Next": "(running)" if own["running"] else own["next"] or "nothing",
        }
        for name, own in status["people"].items()
    ]
    return [{key: row[key] for key in row if any(each[key] for each in rows)} for row in rows]


def _shown(value: float | None, unit: str) -> str:
    return "" if value is None else f"{value:.4g}{unit}"


def status_headline(status: dict[str, Any]) -> str:
    """A status in one sentence."""
    people = status["people"].values()
    sessions = sum(own["sessions"] for own in people)
    kind = {True: "rehearsal", False: "study of people", None: "study"}[status["rehearsal"]]
    if status["blinded"]:
        kind = f"blinded {kind}"
    return (
        f"A {kind}, with {len(people)} enrolled, "
        f"{sessions} {'session' if sessions == 1 else 'sessions'} done and "
        f"{sum(own['pulses'] for own in people)} pulses."
    )
