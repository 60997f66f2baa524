"""One simulated person's way through a study. It is one case, as sessions follow each other."""

import datetime
import json
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import onphase
from onphase._core.seeds import random_stream
from onphase._core.settings import Table, flatten_table
from onphase.devices import InputError, NoRhythmError, SafetyError, ScriptedOperator
from onphase.recording import Run, write_table
from onphase.study import StudyFolder, open_study, orders_of, own_target_deg, protocols_of
from onphase_sim._sweep.engine import Case
from onphase_sim._trial.methods import METHODS
from onphase_sim._trial.template import ARMS_FILE, unpack_study

_MOST_SCREENED = 20
_FIRST_DAY = datetime.date(2024, 1, 1)
_USUAL_WASHOUT_DAYS = 7


def treat_person(shared: Mapping[str, Any], case: Case) -> dict[str, Any]:
    """Recruit someone, run the study on them, and give their rows for the group's analysis.

    Whoever is refused at a step or at their first session is replaced, as a lab would do.
    """
    random = random_stream(shared["seed"], f"trial {case['repeat']} {case['number']}")
    for screened_out in range(_MOST_SCREENED):
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch, "study")
            unpack_study(shared["files"], folder)
            course = _Course(folder, case["number"], random)
            try:
                course.follow()
            except (NoRhythmError, SafetyError) as refusal:
                why = str(refusal)
                continue
            rows = METHODS[shared["analysis"]].of_person(folder, shared["settings"])
            rows = [row | course.truths.get(row["day"], {}) for row in rows]
            return {"rows": rows, "missed": course.missed, "screened_out": screened_out}
    raise InputError(f"None of {_MOST_SCREENED} simulated people could begin. The last: {why}")


class _Course:
    """The runs of one person, who is drawn from the population, in a study of their own."""

    def __init__(self, folder: Path, number: int, random: np.random.Generator) -> None:
        self._folder = StudyFolder(folder)
        self._study = open_study(folder)
        self._name = f"P{number:02}"
        self._random = random
        self._id = int(random.integers(2**31))
        self._date = _FIRST_DAY
        self._plasticity: Table = {}
        self._arms = folder.parent / ARMS_FILE
        self.truths: dict[int, Table] = {}
        """For each session, what only the simulator knows."""
        self.missed: list[Table] = []
        if self._folder.settings.allocation:
            self._allocate(number)

    def _allocate(self, number: int) -> None:
        """The orders of arms take turns, so that they are balanced."""
        settings = self._folder.settings
        orders = orders_of(settings)
        line = {"person": self._name, "arm": "/".join(orders[(number - 1) % len(orders)])}
        if not (settings.arms or settings.steps.phase):
            line["target_phase_deg"] = str(own_target_deg(protocols_of(self._folder)["sync"]))
        write_table(self._arms, [line])

    def follow(self) -> None:
        """Give the steps and the sessions, a day apart, and unblind."""
        settings = self._folder.settings
        own = {"simulation.person.id": self._id}
        self._study.add(self._name, settings=own, date=self._date)
        for step in settings.steps.model_dump(exclude_none=True):
            self._run()
            if self._study.status(date=self._date)["people"][self._name]["next_step"] == step:
                raise SafetyError(f"The step {step} found nothing.")
        for session in range(1, (settings.sessions or 1) + 1):
            is_new_arm = settings.period_of(session) != settings.period_of(max(1, session - 1))
            days = (settings.washout_days or _USUAL_WASHOUT_DAYS) if is_new_arm else 1
            self._date += datetime.timedelta(days)
            self._give(session)
        if settings.allocation:
            onphase.unblind_study(self._folder.path, self._arms, why="The trial is over.")
        for run in self._folder.person(self._name).runs:
            if run.session in self.truths and (accuracy := run.summary.get("accuracy")):
                self.truths[run.session]["mean_abs_error_deg"] = accuracy["mean_abs_error_deg"]

    def _give(self, session: int) -> None:
        try:
            run = self._run()
        except NoRhythmError as refusal:
            if session == 1:
                raise
            self._miss(session, refusal.message)
            return
        truth = json.loads((run.path / "truth.json").read_text("utf-8"))
        self.truths[session] = {
            "population_id": self._id,
            "plasticity_level": self._plasticity.get("level", 0.0),
            "mean_abs_error_deg": None,
        }
        self._plasticity = truth["next_plasticity"]
        if run.summary["status"] != "completed":
            self._miss(session, run.summary["reason"])

    def _run(self) -> Run:
        return onphase.run(
            study=self._folder.path,
            person=self._name,
            date=self._date,
            seed=int(self._random.integers(2**31)),
            settings=flatten_table({"rig.simulation.person.plasticity": self._plasticity}),
            operator=ScriptedOperator(),
            report=False,
        )

    def _miss(self, session: int, why: str) -> None:
        self.missed.append({"person": self._name, "day": session, "reason": why})
        sessions = self._folder.person(self._name).sessions
        if not any(each.number == session and each.state == "done" for each in sessions):
            self._study.skip(self._name, why, date=self._date)
