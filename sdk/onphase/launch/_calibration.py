"""An earlier calibration that a protocol names, if it may be used for this person."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from onphase._core.errors import InputError, SafetyError
from onphase._core.text import read_text
from onphase.experiment import Protocol
from onphase.phase import Calibration
from onphase.recording import SUMMARY_FILE


@dataclass(frozen=True)
class ReusedCalibration:
    """What `reused_calibration` gives. It is empty if the run is to calibrate."""

    calibration: Calibration | None = None
    is_simulated: bool = False
    warnings: tuple[str, ...] = ()


def reused_calibration(protocol: Protocol, person: str | None) -> ReusedCalibration:
    """The calibration that the protocol names, if it is this person's and has a rhythm."""
    reuse = protocol.calibration.reuse
    if not reuse:
        return ReusedCalibration()
    calibration = Calibration.load(reuse, protocol.targeting.estimator)
    summary = _summary_beside(Path(reuse))
    owner = calibration.person or summary.get("person")
    if owner and person and owner.casefold() != person.casefold():
        raise SafetyError(
            f"The calibration in {reuse} is that of {owner}, and this run is for {person}.",
            "Calibrate again, or name one of this person's own runs.",
        )
    if protocol.calibration.require_rhythm:
        calibration.require_rhythm(protocol.targeting)
    warnings = []
    if owner and not person:
        warnings.append(
            f"The calibration in {reuse} is that of {owner}, and this run names nobody."
        )
    if person and not owner:
        warnings.append(f"The calibration in {reuse} does not say whether it is that of {person}.")
    calibration.person = owner
    driver = summary.get("config", {}).get("rig", {}).get("amplifier", {}).get("driver")
    is_simulated = summary.get("simulated_eeg", driver in ("sim", "replay"))
    return ReusedCalibration(calibration, is_simulated, tuple(warnings))


def _summary_beside(calibration: Path) -> dict[str, Any]:
    """The summary of the run folder that a calibration is or lies in, or nothing."""
    folder = calibration if calibration.is_dir() else calibration.parent
    try:
        return dict(json.loads(read_text(folder / SUMMARY_FILE)))
    except (InputError, ValueError, TypeError):
        return {}
