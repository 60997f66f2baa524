"""Keeping a trial's first repeat as a study, which is run, blinded and unblinded like any other."""

import datetime
import hashlib
import json
import secrets
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import onphase
from onphase._core.errors import OnphaseError
from onphase._core.settings import Table
from onphase.devices import ScriptedOperator, load_rig
from onphase.experiment import split_settings
from onphase.recording import Run, require_space, write_table
from onphase.study import StudyFolder, is_study, new_study, open_study
from onphase_sim._sweep.engine import Case
from onphase_sim._trial.design import PROTOCOLS

STUDY_FOLDER = "study"

_ARMS_FILE = "arms.csv"
_FIRST_MONDAY = datetime.date(2024, 1, 1)
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri")
_SPACE_MARGIN = 1.5


def why_not_kept(shared: Mapping[str, Any], people: int, folder: Path) -> str | None:
    """The reason, if any, for which a trial's runs cannot be left as a study in its folder."""
    if any(key.lower().endswith(("timing", "conditions", "blocks")) for key in shared["run"]):
        return "Its sessions have a timing of their own, so they cannot be blinded."
    if is_study(folder / STUDY_FOLDER):
        is_own = StudyFolder(folder / STUDY_FOLDER).settings.id.startswith("trial-")
        return None if is_own else f"{folder / STUDY_FOLDER} is another study."
    try:
        require_space(folder, _SPACE_MARGIN * people * shared["days"] * _session_bytes(shared))
    except OnphaseError as error:
        return error.message
    return None


def _session_bytes(shared: Mapping[str, Any]) -> float:
    protocol_settings, rig_settings = split_settings(shared["run"])
    seconds = onphase.prepare(PROTOCOLS["SYNC"], settings=protocol_settings).duration_s
    amplifier: Any = load_rig("sim", rig_settings).driver("amplifier")[1]
    return float(seconds * amplifier.sfreq * 4 * len(amplifier.channels))


def prepare_study(shared: Mapping[str, Any], cases: Sequence[Case], folder: Path) -> str:
    """Make the study for these people, or keep the one that this design began, and give its id."""
    path = folder / STUDY_FOLDER
    design = hashlib.sha256(json.dumps(shared, sort_keys=True).encode()).hexdigest()[:12]
    if is_study(path) and not StudyFolder(path).settings.id.startswith(f"trial-{design}"):
        shutil.rmtree(path)  # an earlier design's runs must not pass for this one's
    arms = [{"person": case["person"], "arm": case["group"]} for case in cases]
    write_table(folder / _ARMS_FILE, arms)
    if not is_study(path):
        shutil.rmtree(path, ignore_errors=True)
        own = {
            "id": f"trial-{design}-{secrets.token_hex(4)}",
            "weekdays": list(_WEEKDAYS),
            "query_after_days": 1000,
        }
        new_study(
            path,
            PROTOCOLS["SYNC"],
            sessions=shared["days"],
            allocation=folder / _ARMS_FILE,
            settings={**shared["run"], **own},
        )
    return StudyFolder(path).settings.id


class KeptCourse:
    """One person's sessions in the trial's study. Making one enrols them afresh.

    Args:
        folder: The trial's folder.
        person: Their ID.
        target_phase_deg: Their target.
        settings: The dotted keys that describe them to the simulator.
    """

    def __init__(self, folder: Path, person: str, target_phase_deg: float, settings: Table) -> None:
        self._path = folder / STUDY_FOLDER
        self._arms = folder / _ARMS_FILE
        self._person = person
        self._study = open_study(self._path)
        # What is there was left by a trial that was stopped, or by somebody with no rhythm.
        shutil.rmtree(self._path / "people" / person, ignore_errors=True)
        phase_deg = target_phase_deg % 360
        self._study.add(person, target_phase_deg=phase_deg, settings=settings, date=_date(1))

    def run(self, day: int, seed: int, settings: Table) -> Run:
        """Give the day's session, blinded."""
        return onphase.run(
            study=self._path,
            person=self._person,
            date=_date(day),
            allocation=self._arms,
            seed=seed,
            settings=settings,
            operator=ScriptedOperator(),
            report=False,
        )

    def miss(self, day: int, why: str) -> None:
        """Give up the day's session, unless all its trains were given."""
        person = StudyFolder(self._path).person(self._person)
        if not any(each.number == day and each.state == "done" for each in person.sessions):
            self._study.skip(self._person, why, date=_date(day))

    def unblind(self) -> None:
        """Put the arm into the person's runs, and score them."""
        onphase.unblind_study(
            self._path, self._arms, person=self._person, why="The course is over."
        )


def _date(day: int) -> datetime.date:
    weeks, weekday = divmod(day - 1, len(_WEEKDAYS))
    return _FIRST_MONDAY + datetime.timedelta(weeks=weeks, days=weekday)
