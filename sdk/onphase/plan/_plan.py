"""The plan: all that is settled about a run before any device is opened.

The preview, the consent and the head of the log are all drawn from it by `dose_in_words`. What only
the rig or the calibration can tell is checked against it later, and never raises its dose.
"""

import datetime
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from onphase._core.errors import SafetyError, UsageError
from onphase.devices import RigConfig
from onphase.experiment import Experiment, PlannedBlock, Protocol, conceal, counted, expected_s
from onphase.phase import Calibration
from onphase.plan._any_stimulator import ANY_STIMULATOR
from onphase.plan._digest import digest_of_protocol, short_digest
from onphase.plan._request import RunRequest
from onphase.plan._words import capped, describe_block, fixed_target_deg, most_pulses
from onphase.safety import DoseHistory, Limits, Threshold, caveats, check_blocks

_MIN_REST_S = 2.0
_REST_WITH_REUSE_S = 5.0


class PlanChangedError(UsageError):
    """The plan that was shown is no longer what would run. The message shows the new one."""


@dataclass(frozen=True)
class Blinding:
    """What a blinded run hides.

    Attributes:
        hidden: The kinds of trial whose timing and target are hidden, by `trial_key`.
        record: What the run's folder may hold, to be unblinded by.
        table: The table of arms.
        digest: Of the person's line, once they have one. It is stored only with a secret.
    """

    hidden: frozenset[str]
    record: Mapping[str, Any]
    table: Path
    digest: str | None = field(repr=False)


@dataclass(frozen=True)
class PersonFacts:
    """What a study, or this computer, knows of the person.

    Attributes:
        code: As it is kept with the run.
        lines: Who and what the run is for, and each value that it carries over.
        history: Their earlier pulses of the day, with which the supervisor begins.
        study: What the run's log is to say of its place in a study, if it has one.
        is_real: Whether that study is of people, and is not a rehearsal.
        rhythm_hz: The frequency that their rhythm is expected to have.
        cap_pct_mt: The intensity to which the operator lowered this session, before it broke off.
        date: What a rehearsal takes for the time at which the run begins.
    """

    code: str | None = None
    lines: Sequence[str] = ()
    history: DoseHistory | None = None
    study: Mapping[str, Any] | None = None
    is_real: bool | None = None
    rhythm_hz: float | None = None
    cap_pct_mt: float | None = None
    date: datetime.datetime | None = None


@dataclass(frozen=True, repr=False)
class Plan:
    """What a request comes to. `onphase.prepare` gives it, and `onphase.start` runs it."""

    request: RunRequest
    """What was asked for."""
    rig: RigConfig
    """The rig file, with its bases and the settings."""
    limits: Limits
    """The safety limits in force."""
    seed: int
    """The run's seed."""
    out: Path | None
    """The run's folder, if that is already known."""
    reaches_person: bool
    """Whether the rig is hardware."""
    warnings: tuple[str, ...]
    """What is more likely a mistake than meant. On hardware, the operator must confirm each."""
    experiment: Experiment
    facts: PersonFacts
    blinding: Blinding | None = None
    calibration: Calibration | None = None
    calibration_is_simulated: bool = False
    lacks: SafetyError | None = None
    """The refusal, if it is armed at a person without a threshold or a ceiling."""
    arms: Mapping[str, "Plan"] = field(default_factory=dict)
    """In a blinded run, the plan of each arm, of which this is one."""

    @property
    def person(self) -> str | None:
        """The person's code, if the run has one."""
        return self.facts.code

    @property
    def thresholds(self) -> list[Threshold]:
        """Each motor threshold by which it is dosed, with its source."""
        return list(dict.fromkeys(self.experiment.thresholds.by_placement.values()))

    @property
    def fires(self) -> bool:
        """Whether any pulse will be given. If not, every trigger is dry."""
        return self.fires_on(self.reaches_person)

    @property
    def pulses(self) -> int:
        """The most pulses that it can give, sham ones included."""
        return max(most_pulses(each.blocks) if each.fires else 0 for each in self._possible)

    @property
    def duration_s(self) -> float:
        """About how long it takes, with its rests."""
        return self.rest_s + expected_s(self.blocks) + self.protocol.rest_after_s

    @functools.cached_property
    def digest(self) -> str:
        """It changes with anything that is run or shown, but not with the seed, time or folder."""
        return short_digest([each._content() for each in self.arms.values() or [self]])

    def lines(self) -> list[str]:
        """The plan in words, with the warnings first. No line gives a blinded arm away."""
        return [*self.warnings, *self.dose_in_words(self.blocks)]

    def describe(self) -> dict[str, Any]:
        """The plan as plain data, which `onphase run --preview --json` prints."""
        trials = [trial for each in self._possible for trial in each._trials()]
        on_limits = [line for each in self._possible for line in each._caveats(each.blocks)]
        return {
            "digest": self.digest,
            "person": self.person,
            "fires": self.fires,
            "pulses": self.pulses,
            "duration_s": self.duration_s,
            "warnings": list(self.warnings),
            "caveats": list(dict.fromkeys(on_limits)),
            "thresholds": [each.describe() for each in self.thresholds],
            "cap_pct_mt": self.facts.cap_pct_mt,
            "trials": list({str(trial): trial for trial in trials}.values()),
            "lines": self.lines(),
        }

    def __str__(self) -> str:
        return "\n".join(self.lines())

    def __repr__(self) -> str:
        return f"<Plan {self.digest}>"

    @property
    def protocol(self) -> Protocol:
        return self.experiment.protocol

    @property
    def hidden(self) -> frozenset[str]:
        return self.blinding.hidden if self.blinding else frozenset()

    @property
    def rest_s(self) -> float:
        asked_s = _REST_WITH_REUSE_S if self.calibration else self.protocol.calibration.duration_s
        return max(asked_s, _MIN_REST_S)

    @property
    def _possible(self) -> Sequence["Plan"]:
        """This plan or, for a person who has no place in the list yet, that of each arm."""
        is_open = self.blinding is not None and self.blinding.digest is None
        return (list(self.arms.values()) if is_open else []) or [self]

    @functools.cached_property
    def blocks(self) -> list[PlannedBlock]:
        """At a usual frequency, unless the calibration is reused."""
        experiment = self.experiment
        return experiment.blocks(
            self.calibration.iaf_hz if self.calibration else experiment.usual_hz
        )

    def fires_on(self, hardware: bool) -> bool:
        has_pulses = any(block.allowances for block in self.blocks)
        return has_pulses and not self.rig.always_dry and (self.request.arm or not hardware)

    def dose_in_words(
        self, blocks: Sequence[PlannedBlock], calibration: Calibration | None = None
    ) -> list[str]:
        """The person, the thresholds, the blocks and the remarks: the preview and the consent."""
        lines = self.person_in_words()
        if any(block.allowances for block in blocks) and not self.fires:
            lines.append("This is a dry run: nothing will be armed, and no pulse delivered.")
        doses = {arm: each._dose_lines(each.blocks) for arm, each in self.arms.items()}
        if len(self._possible) > 1 and len(set(map(tuple, doses.values()))) > 1:
            lines.append("The arm is given at the start, and the consent then shows its dose.")
            lines += [line for arm, own in doses.items() for line in (f"In the arm {arm}:", *own)]
        else:
            lines += self._dose_lines(blocks)
        if self.calibration:
            lines.append(f"The calibration is reused from {self.protocol.calibration.reuse}.")
        calibration = calibration or self.calibration
        if calibration:
            lines += [*_rhythm_lines(calibration.describe()), *calibration.warnings]
        elif self.experiment.follows_iaf:
            lines.append(
                "Trains at the person's own frequency are shown at "
                f"{self.experiment.usual_hz:g} Hz, until calibration has measured it."
            )
        return lines

    def person_in_words(self) -> list[str]:
        """Who and what the run is for, their dose so far, and each threshold with its source."""
        thresholds = self.thresholds
        if len(thresholds) == 1:
            return [*self.facts.lines, f"The motor threshold is {thresholds[0]}."]
        return [*self.facts.lines] + [
            f"The motor threshold of the coil '{place.coil}' over {place.site} is {threshold}."
            for place, threshold in self.experiment.thresholds.by_placement.items()
        ]

    def _dose_lines(self, blocks: Sequence[PlannedBlock]) -> list[str]:
        if not blocks:
            return [f"A rest of {self.rest_s:g} s, and no pulse."]
        cap = self.facts.cap_pct_mt
        lines = [line for block in blocks for line in describe_block(block, self.hidden, cap)]
        most = "" if all(block.is_exact for block in blocks) else "up to "
        minutes = max(1, round(expected_s(blocks) / 60))
        lines.append(f"In all: {most}{most_pulses(blocks)} pulses, in about {minutes} min.")
        return lines + self._caveats(blocks)

    def _caveats(self, blocks: Sequence[PlannedBlock]) -> list[str]:
        doses = [block.dose for block in blocks]
        if not self.fires:  # A dry run is not held to the limits, and must not seem to pass them.
            try:
                check_blocks(doses, self.limits, ANY_STIMULATOR)
            except SafetyError as error:
                return [f"With real pulses, this would not be allowed. {error.message}"]
        return caveats(doses, self.limits) if doses else []

    def _trials(self) -> list[dict[str, Any]]:
        trials = []
        for block in self.blocks:
            for trial, count in counted(block.envelope):
                stimulus = capped(block, trial, self.facts.cap_pct_mt).stimulus
                fires = self.fires and stimulus.fires
                output_pct = stimulus.output_pct if fires else None
                pct_mt = output_pct and block.dose.pct_mt(stimulus.placement, output_pct)
                trials.append(
                    {
                        "block": block.plan.number,
                        "condition": trial.condition or None,
                        "kind": stimulus.kind if fires else "dry",
                        "intensity_pct": output_pct,
                        "intensity_pct_mt": pct_mt,
                        "target_phase_deg": fixed_target_deg(block, trial, self.hidden),
                        "site": stimulus.placement.site if fires else None,
                        "coil": stimulus.placement.coil if fires else None,
                        "pulses": len(stimulus.offsets_s),
                        "trains": count,
                    }
                )
        return trials

    def stored_protocol(self) -> dict[str, Any]:
        if self.blinding:
            return conceal(self.protocol, self.hidden)
        return self.protocol.model_dump(mode="json")

    def _content(self) -> list[Any]:
        history = self.facts.history or DoseHistory()
        unnamed = {"name", "description"}
        return [
            digest_of_protocol(self.stored_protocol()),
            [(each["name"], each["sha256"], each["options"]) for each in self.experiment.code],
            self.rig.model_dump(mode="json", exclude={*unnamed, "limits", "truth"}),
            self.limits.model_dump(mode="json", exclude={"name"}),
            self.calibration and self.calibration.describe(),
            self.blinding and self.blinding.record.get("arms"),
            [self.person, *self.facts.lines, *self.warnings],
            [history.pulses, history.burst_pulses, history.max_pulses, history.max_burst_pulses],
            [str(each) for each in self.thresholds],
            self._trials(),
        ]


def _rhythm_lines(calibration: Mapping[str, Any]) -> list[str]:
    if not calibration["rhythm_found"]:
        return []
    error_deg = calibration["expected_error_deg"]
    expected = "" if error_deg is None else f", and expects an error of {error_deg:.0f}°"
    return [
        f"Calibration found a rhythm at {calibration['iaf_hz']:.2f} Hz, "
        f"{calibration['peak_height_db']:.1f} dB over the background{expected}."
    ]
