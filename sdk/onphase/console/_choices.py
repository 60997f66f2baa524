"""What the page may choose from. It picks from these lists, and names no file and no code."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from onphase import RunRequest, prepare
from onphase._core.errors import UsageError
from onphase._core.plugins import plugin_names
from onphase.console._folders import RUNS_FOLDER, Folders
from onphase.devices import is_hardware, load_rig
from onphase.experiment import (
    Protocol,
    load_protocol,
    protocol_names,
)

_CHECK_S = 600.0
_FIRST_PROTOCOL = "mu-phase"
_KEYS = {
    "motor_threshold_pct": "blocks.motor_threshold_pct",
    "intensity_pct_mt": "blocks.intensity_pct_mt",
    "target_phase_deg": "blocks.target_phase_deg",
    "max_output_pct": "blocks.max_output_pct",
    "trains": "blocks.trains",
    "calibration_s": "calibration.duration_s",
}


def typed_number(given: object) -> object:
    """The number that a field's text stands for, or None for an empty field.

    Raises:
        ValueError: It is no number, or could be two: 1,200 is a thousand times more in some places.
    """
    if not isinstance(given, str):
        return given
    text = unicodedata.normalize("NFKC", given).strip().replace("\N{MINUS SIGN}", "-")
    found = re.fullmatch(r"(?i)([-+]?(?:\d+[.,]?\d*|[.,]\d+))\s*(?:°|s|%|%?\s*mt)?", text)
    if text and (not found or re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", found[1])):
        raise ValueError(f"'{given:.40}' is not a number, or not a clear one. Write it as in 22.5")
    if found is None:
        return None
    number = float(found[1].replace(",", "."))
    return int(number) if number.is_integer() and abs(number) < 1e9 else number


Number = Annotated[float | None, BeforeValidator(typed_number)]


class Form(BaseModel):
    """The everyday settings. One that is None stays as the protocol has it."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    rig: str
    protocol: str
    person: str = Field(default="", max_length=80)
    arm: bool = False
    motor_threshold_pct: Number = Field(default=None, title="Motor threshold")
    threshold_run: str | None = None
    """In place of that number, the key of an earlier run that found the threshold."""
    max_output_pct: Number = Field(default=None, title="Hunt's ceiling")
    intensity_pct_mt: Number = Field(default=None, title="Intensity")
    target_phase_deg: Number = Field(default=None, title="Target phase")
    trains: Annotated[int | None, BeforeValidator(typed_number)] = Field(
        default=None, title="Trains in a block"
    )
    calibration_s: Number = Field(default=None, title="Calibration")
    somebody_else: bool = False
    digest: str | None = None
    """That of the plan which the page showed for these settings. A start needs it."""

    def options(self) -> dict[str, Any]:
        """The fields of a `RunRequest` that it gives, in a study or not."""
        return {
            "settings": self.settings(),
            "person": self.person.strip() or None,
            "somebody_else": self.somebody_else,
            "arm": self.arm,
            "plan_digest": self.digest,
            "realtime": True,
        }

    def settings(self) -> dict[str, Any]:
        """As dotted keys of the protocol."""
        given = {key: getattr(self, name) for name, key in _KEYS.items()}
        return {key: value for key, value in given.items() if value is not None}


class Choices:
    """The rigs and protocols that were named on the command line, and the built-in ones.

    Args:
        rigs: Names or files. With none, the simulated rigs are offered.
        protocols: Names or files, which come before the built-in ones.
        allocation: A table by which every run is blinded.

    Attributes:
        folders: The earlier runs.

    Raises:
        OnphaseError: One of them cannot be read.
    """

    def __init__(
        self, rigs: Sequence[str], protocols: Sequence[str], allocation: Path | None
    ) -> None:
        simulated = sorted(name for name in plugin_names("rig") if name.startswith("sim"))
        self._rigs = {name: not is_hardware(load_rig(name)) for name in rigs}
        self._rigs = self._rigs or dict.fromkeys(simulated, True)
        names = [*protocols, _FIRST_PROTOCOL, *protocol_names()]
        self._protocols = {name: load_protocol(name).description for name in names}
        if allocation and not allocation.is_file():
            raise UsageError(f"There is no allocation file {allocation}.")
        self._allocation = allocation
        self.folders = Folders(RUNS_FOLDER)

    def describe(self) -> dict[str, Any]:
        """The lists, for the page."""
        return {
            "rigs": list(self._rigs.items()),
            "protocols": list(self._protocols.items()),
            "blinded": self._allocation is not None,
        }

    def request(self, form: Form) -> RunRequest:
        """What the form asks for.

        Raises:
            UsageError: It names what is not offered.
        """
        self._require_offered(form)
        return RunRequest(
            form.protocol,
            rig=form.rig,
            motor_threshold=self._threshold_folder(form),
            allocation=self._allocation,
            **form.options(),
        )

    def check_request(self, form: Form) -> RunRequest:
        """The signal check for the form's protocol and rig."""
        self._require_offered(form)
        return signal_check_of(load_protocol(form.protocol), rig=form.rig)

    def _require_offered(self, form: Form) -> None:
        if form.rig not in self._rigs or form.protocol not in self._protocols:
            raise UsageError(
                "The console offers no such rig or protocol.",
                "Name your own with --rig and --protocol when you start it.",
            )

    def _threshold_folder(self, form: Form) -> Path | None:
        if form.threshold_run is None:
            return None
        if form.motor_threshold_pct is not None:
            raise UsageError(
                "The motor threshold is given both as a number and as a run.", "Clear one of them."
            )
        return self.folders.find(form.threshold_run)


def signal_check_of(protocol: Protocol, **options: Any) -> RunRequest:
    """A rest that follows this protocol's target signal, with these other fields."""
    targeting = protocol.targeting.model_dump(mode="json", exclude_unset=True)
    rest = {"base": "rest", "targeting": targeting, "calibration": {"duration_s": _CHECK_S}}
    return RunRequest(rest, realtime=True, report=False, **options)


def preview(request: RunRequest) -> dict[str, Any]:
    """The plan that a request comes to, as the page shows it.

    Raises:
        OnphaseError: The run would be refused.
    """
    return prepare(request).describe()
