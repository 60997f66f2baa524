"""What the page may choose from in a study: a person, who is given whatever comes next."""

from pathlib import Path
from typing import Any

from onphase import RunRequest
from onphase._core.errors import OnphaseError, UsageError
from onphase._core.platform import shell_word
from onphase.console._choices import Form, signal_check_of
from onphase.console._folders import Folders
from onphase.console._link import explain
from onphase.devices import is_hardware
from onphase.experiment import load_protocol
from onphase.study import (
    StudyFolder,
    open_study,
    people_rows,
    status_headline,
)


class StudyChoices:
    """Takes the place of `Choices`. It reads the study afresh each time, and changes nothing in it.

    Args:
        path: The study's folder.
        allocation: Where the study's allocation is, if it is not where the study has it.

    Attributes:
        folders: The runs of all its people.

    Raises:
        OnphaseError: It is not a study, or its rig cannot be read.
    """

    def __init__(self, path: Path, allocation: Path | None) -> None:
        self._path = path
        self._allocation = allocation
        study = StudyFolder(path)
        self._rigs = [(study.settings.rig, not is_hardware(study.rig()))]
        self.folders = Folders(path / "people", depth=2)

    def describe(self) -> dict[str, Any]:
        """The lists, for the page, and under `study` the people and what is next for each."""
        study: dict[str, Any]
        try:
            status = open_study(self._path).status()
        except OnphaseError as error:
            study = {"headline": "", "people": [], "problems": [explain(error)]}
        else:
            study = {
                "headline": status_headline(status),
                "people": people_rows(status),
                "problems": status["problems"],
            }
        return {"rigs": self._rigs, "protocols": [], "blinded": False, "study": study}

    def request(self, form: Form) -> RunRequest:
        """The person's next run.

        Raises:
            OnphaseError: No person is chosen, or the form has what a study does not take.
        """
        self._checked_study(form)
        return RunRequest(study=self._path, allocation=self._allocation, **form.options())

    def check_request(self, form: Form) -> RunRequest:
        """The signal check, which is no run of the study."""
        study = StudyFolder(self._path)
        own_settings, rig_settings = study.run_settings()
        return signal_check_of(
            load_protocol(study.locate(study.settings.protocol), own_settings),
            rig=study.locate(study.settings.rig),
            settings={f"rig.{key}": value for key, value in rig_settings.items()},
        )

    def _checked_study(self, form: Form) -> StudyFolder:
        study = StudyFolder(self._path)
        if not form.person:
            add = f"`onphase study add {shell_word(self._path)} ID` enrols one."
            raise UsageError("Choose a person." if study.ids() else f"There is no person. {add}")
        allowed = {"blocks.motor_threshold_pct", "blocks.max_output_pct"}
        if not study.is_real():
            allowed.add("calibration.duration_s")
        if form.threshold_run or form.settings().keys() - allowed:
            raise UsageError("In a study, the console runs the study's own settings.")
        return study
