"""Where a run's motor threshold comes from.

The first of these holds: the one that is given for the run, the person's in a study, the
protocol's, and a simulated person's true one. A dry run on hardware may do without.
"""

import datetime
from dataclasses import dataclass
from pathlib import Path

from onphase._core.errors import UsageError
from onphase._core.plugins import load_plugin
from onphase._core.settings import Table
from onphase.devices import RigConfig
from onphase.experiment import Protocol, overrides_in
from onphase.plan import (
    RunRequest,
    dosed_trials,
    read_threshold,
    require_same_kind_of_threshold,
    thresholds_of,
    with_threshold,
)
from onphase.safety import Threshold, Thresholds
from onphase.study import THRESHOLD, TYPED, StudyContext, checked

_ASSUMED = Threshold(50.0, "assumed, as none was given and no pulse can come")
_OLD_DAYS = 30


def take_threshold(request: RunRequest, settings: Table) -> tuple[float | Path | None, Table]:
    """The threshold that was given, as an option or for all blocks, and the other settings.

    Raises:
        UsageError: It is given in two ways that disagree.
    """
    given = request.motor_threshold
    own = [each for each in overrides_in(settings) if each.key == THRESHOLD]
    for_all = [each.dotted for each in own if not any(each.narrowness)]
    values = [settings[key] for key in for_all] + ([] if given is None else [given])
    if len(own) > len(for_all) and request.study:
        raise UsageError("A study keeps one motor threshold.", "Give --motor-threshold.")
    if any(each != values[0] for each in values) or (values and len(own) > len(for_all)):
        keys = [each.dotted for each in own] + ([] if given is None else ["--motor-threshold"])
        raise UsageError(f"The motor threshold is given as {' and as '.join(keys)}.", "Keep one.")
    others = {key: value for key, value in settings.items() if key not in for_all}
    if isinstance(given, str | Path):
        return Path(given), others
    return (checked(THRESHOLD, values[0]) if values else None), others


@dataclass(frozen=True)
class Dosing:
    """The thresholds that a run may be dosed by, but for its protocol's own."""

    given: Threshold | None
    warnings: list[str]
    study: StudyContext | None
    rig: RigConfig
    hardware: bool

    @classmethod
    def of(
        cls,
        typed: float | Path | None,
        person: str | None,
        study: StudyContext | None,
        rig: RigConfig,
        hardware: bool,
    ) -> "Dosing":
        """Take the number or the folder that was given for the run, if any was."""
        if not isinstance(typed, Path):
            given = None if typed is None else Threshold(typed, TYPED)
            return cls(given, [], study, rig, hardware)
        given, warnings = read_threshold(typed, person)
        assert given.date is not None
        age_days = (datetime.datetime.now().astimezone() - given.date).days
        if age_days > _OLD_DAYS and not study:  # A study has its own clock and its own limit.
            warnings.append(f"The motor threshold in {typed} is {age_days} days old.")
        return cls(given, warnings, study, rig, hardware)

    def apply(self, protocol: Protocol) -> tuple[Protocol, Thresholds, list[str]]:
        """The protocol with the person's threshold, each coil's threshold, and any warnings.

        Raises:
            SafetyError: The person's threshold does not hold for it, or a study of people has none.
        """
        if not dosed_trials(protocol):
            return protocol, Thresholds({}), []
        threshold = self.given or (self.study.threshold() if self.study else None)
        warnings = list(self.warnings)
        if threshold:
            protocol = with_threshold(protocol, threshold)
            warnings += require_same_kind_of_threshold(threshold, protocol, self.rig)
        if protocol.threshold_criterion == "twitch":
            warnings.append(
                "The threshold is by a visible twitch, which lies above the resting one that the "
                "limits are for."
            )
        default = _ASSUMED
        if not (self.hardware or threshold):
            true_pct = load_plugin("threshold", "simulated")(self.rig.simulation)
            default = Threshold(true_pct, "the simulated person's true one")
        return protocol, thresholds_of(protocol, threshold, default), warnings
