"""What the operator is asked about a session: changes since the last, and its place in time."""

import datetime
from collections.abc import Mapping
from typing import Any

from onphase._core.errors import SafetyError
from onphase.experiment import load_protocol
from onphase.study._day import Day
from onphase.study._folder import StudyFolder
from onphase.study._next import Next
from onphase.study._person import Person
from onphase.study._protocols import digest_of_0_2
from onphase.study._settings import StudySettings

_USUAL_WASHOUT_DAYS = 2


def queries_about_changes(
    study: StudyFolder, person: Person, given: Mapping[str, Any], digests: Mapping[str, str]
) -> list[str]:
    """A sentence for each way in which a session differs from the study's own, or from the last.

    Args:
        study: The study.
        person: Who is to have the session.
        given: The protocol's settings that were given for this run.
        digests: Of the parts of its plan that stay the same from session to session.
    """
    standing = study.run_settings()[0]
    found = []
    if own := [f"{key}={value}" for key, value in given.items() if standing.get(key) != value]:
        found.append(f"This session's protocol is not the study's own: it has {', '.join(own)}.")
    earlier = [part.details for session in person.sessions for part in session.parts]
    last = earlier[-1] if earlier else {}
    changed = [name for name, digest in last.get("digests", {}).items() if digests[name] != digest]
    if "protocol" in last and "digests" not in last:
        protocol = load_protocol(study.locate(study.settings.protocol), standing)
        changed = [] if digest_of_0_2(protocol) == last["protocol"] else ["protocol"]
    since = f"since the last session of {person.id}"
    return found + [f"The {name} has changed {since}." for name in changed]


def queries_about_timing(
    settings: StudySettings, person: Person, due: Next, day: Day, now: datetime.datetime
) -> list[str]:
    """A sentence for each way in which a session comes at an unusual time.

    Raises:
        SafetyError: It comes within the washout.
    """
    found = [f"{person.id} has been unblinded."] if person.arm else []
    if due.parts and due.parts[-1].number not in {run.number for run in day.runs}:
        found.append(
            f"Session {due.session} of {person.id} was interrupted on "
            f"{due.parts[-1].started:%Y-%m-%d}, and this gives only the rest of it. "
            "`onphase study skip` gives it up instead."
        )
    today = {run.session or 0 for run in day.runs if run.step == "session" and run.trains}
    others = sorted(today - {due.session})
    if len(others) >= settings.sessions_per_day:
        found.append(f"{person.id} has already had session {others[-1]} today.")
    return found + _washout(settings, person, settings.period_of(due.session or 1), now)


def _washout(
    settings: StudySettings, person: Person, period: int, now: datetime.datetime
) -> list[str]:
    dates = [
        part.started.astimezone(now.tzinfo).date()
        for session in person.sessions
        for part in session.parts
        if settings.period_of(session.number) < period
    ]
    if not dates:
        return []
    days = (now.date() - max(dates)).days
    what = f"{person.id} had their last arm on {max(dates)}"
    if settings.washout_days is None:
        is_soon = days < _USUAL_WASHOUT_DAYS
        return [f"{what}, and the study sets no washout_days."] if is_soon else []
    if days < settings.washout_days:
        raise SafetyError(
            f"{what}, and the washout is {settings.washout_days} days.",
            f"The next session can be on {max(dates) + datetime.timedelta(settings.washout_days)}.",
        )
    return []
