"""The pulses that this computer has given under each person's code, in a study or not.

Each armed run on hardware leaves its folder's path, and then its dose, in a small log for that
code. The logs are in the user's own data folder, or where `ONPHASE_DATA` says. A virtual lab's
runs are kept apart from real ones, and simulations are not kept.
"""

import datetime
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import platformdirs

from onphase.devices import RigConfig
from onphase.plan import PersonFacts, Plan, RunRequest, short_digest
from onphase.recording import SESSION_FILE, Tally
from onphase.study import _files
from onphase.study._day import read_day
from onphase.study._runs import StudyRun, read_run

_RECENT = datetime.timedelta(days=2)
_OR_ANOTHER = "If that was another person with the same code, say so with --somebody-else."


def facts_outside_study(
    request: RunRequest, person: str | None, rig: RigConfig, will_fire: bool
) -> PersonFacts:
    """What this computer knows of a person's day, for a run that has no study.

    Raises:
        SafetyError: The run would fire at a person whose pulses of today cannot be counted.
    """
    if not (person and will_fire):
        return PersonFacts(person)
    now = _files.now()
    day = read_day(runs_on_this_computer(person, rig, request.somebody_else), now)
    day.require_counted(person)
    lines = [f"This computer gave {person} {day.pulses} pulses earlier today."]
    if day.pulses:
        lines.append(f"They count towards the daily limit. {_OR_ANOTHER}")
    if request.somebody_else:
        lines.append(
            f"The operator says that any other runs of {person} today were somebody else's."
        )
    # A study's own daily limits hold for the rest of that day, outside it too.
    own = [run.head.get("study", {}) for run in day.runs]
    most = [
        min((each[key] for each in own if each.get(key)), default=None)
        for key in ("max_pulses_per_day", "max_burst_pulses_per_day")
    ]
    return PersonFacts(person, lines, day.history(*most))


def runs_on_this_computer(
    person: str, rig: RigConfig, is_somebody_else: bool, besides: Sequence[StudyRun] = ()
) -> list[StudyRun]:
    """The recent runs under a code, but for those that a study already has."""
    entries = _files.read_entries(_folder(person, rig))
    tallies = {each["path"]: Tally(**each["tally"]) for each in entries if each["entry"] == "given"}
    known = {each.path.resolve() for each in besides}
    copied = {(each.started, each.head.get("seed")) for each in besides}
    runs = []
    for entry in (each for each in entries if each["entry"] == "began"):
        path = Path(entry["path"])
        is_other = is_somebody_else and not entry["somebody_else"]
        if is_other or path in known or _files.now() - entry["at"] > _RECENT:
            continue
        run = read_run(path, "", writes=False) if (path / SESSION_FILE).is_file() else None
        head = run.head if run and run.head.get("seed") == entry["seed"] else {}
        started = run.started if run and head else entry["at"]
        tally = tallies.get(entry["path"]) or (run.tally if run and head else Tally(is_known=False))
        if (started, entry["seed"]) not in copied:
            runs.append(StudyRun(path, 0, "extra", None, started, tally, head, is_adopted=True))
    return runs


def note_start(plan: Plan, run: Path) -> None:
    """Add a run that is about to fire to its person's log on this computer."""
    _note(plan, "began", run, seed=plan.seed, somebody_else=plan.request.somebody_else)


def note_end(plan: Plan, run: Path, tally: dict[str, Any]) -> None:
    """Add what it gave."""
    _note(plan, "given", run, tally=tally)


def _note(plan: Plan, kind: str, run: Path, **fields: Any) -> None:
    assert plan.person is not None
    folder = _folder(plan.person, plan.rig)
    folder.mkdir(parents=True, exist_ok=True)
    _files.append_entry(folder, kind, _files.now(), path=str(run.resolve()), **fields)


def _folder(person: str, rig: RigConfig) -> Path:
    home = Path(os.environ.get("ONPHASE_DATA") or platformdirs.user_data_dir("onphase"))
    return home / "doses" / short_digest([person.casefold(), bool(rig.truth)])
