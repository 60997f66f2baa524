"""The policy that hunts for a motor threshold, and its result."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from onphase._core.errors import InputError, UsageError
from onphase.experiment._motor.hunt import FEWEST_ANSWERS, Estimate, Hunt, Method
from onphase.experiment._motor.measures import MepMeasure
from onphase.experiment._motor.sweep import MepSettings
from onphase.experiment._policy import BlockPlan, Policy, counted_trials
from onphase.experiment._trial import Envelope, Trial, TrialResult
from onphase.recording import RAN_TO_END, Run

_FIVE_OF_TEN_PULSES = 60
_MOST_UNFIT_IN_A_ROW = 2
_UNFIT = {
    "artifact": "the response's window held the pulse's artifact",
    "at_edge": "the EMG was largest at an edge of the response's window, or after it",
}


class ThresholdHunt(Policy):
    """Climbs from a weak pulse to the first response, and then closes in on the threshold."""

    method: Method = "likelihood"
    start_pct: Annotated[float, Field(ge=5, le=100)] = 35.0

    def envelope(self, block: BlockPlan) -> Envelope:
        settings = block.settings
        fewest = _FIVE_OF_TEN_PULSES if self.method == "five-of-ten" else FEWEST_ANSWERS
        if settings.trains < fewest:
            raise UsageError(f"The method '{self.method}' needs --trains {fewest} or more.")
        return Envelope((block.trials[""],), settings.trains + settings.repeats)

    def next(self, block: BlockPlan, done: Sequence[TrialResult]) -> Trial | None:
        if done and "response" not in done[-1].values:
            raise UsageError("A hunt needs a measure that gives a `response`: mep or twitch.")
        _require_fit_emg(done[-_MOST_UNFIT_IN_A_ROW:])
        if counted_trials(block, done) >= block.settings.trains:
            return None
        trial = block.trials[""]
        answers = [
            (each.trial.stimulus.output_pct, bool(each.values["response"]))
            for each in done
            if _is_answer(each.values)
        ]
        output_pct = Hunt(self.method, self.start_pct, trial.stimulus.output_pct).next_pct(answers)
        return None if output_pct is None else trial.at_intensity(output_pct)


def _is_answer(values: Mapping[str, float | None]) -> bool:
    return values.get("response") is not None and not any(values.get(key) for key in _UNFIT)


def _require_fit_emg(latest: Sequence[TrialResult]) -> None:
    """One odd sweep is tried again at the same intensity. Two in a row end the hunt."""
    causes = [[text for key, text in _UNFIT.items() if each.values.get(key)] for each in latest]
    if len(causes) == _MOST_UNFIT_IN_A_ROW and all(causes):
        raise InputError(
            f"After {len(causes)} pulses in a row {causes[-1][0]}, so no response can be told.",
            "Check the electrodes and their leads, the rig's latency.emg_s or loopback.emg, and "
            "measure_options.response_window_s.",
        )


def describe_threshold(run: Run) -> dict[str, Any] | None:
    """What `summary.json` says of the run's last hunt, or None if it had none."""
    number, block = _last_hunt(run.summary)
    if not number:
        return None
    policy = ThresholdHunt(**block["policy_options"])
    pulses = [e for e in run.events if (e.block, e.trial_type) == (number, "pulse") and e.delivered]
    answers = [
        (round(each.intensity_pct or 0), bool(each.values["response"]))
        for each in pulses
        if _is_answer(each.values)
    ]
    ceiling_pct = math.floor(block["max_output_pct"] or 100)
    if run.summary["status"] not in RAN_TO_END:
        cause = run.summary["reason"] or "Its input ended."
        found = Estimate(reason=f"The hunt was not finished. {cause}")
    elif not pulses:
        found = Estimate(reason="No pulse was fired.")
    else:
        found = Hunt(policy.method, policy.start_pct, ceiling_pct).conclude(answers)
    return {
        **dataclasses.asdict(found),
        "interval_pct": found.interval_pct and list(found.interval_pct),
        "method": policy.method,
        "measure": block["measure"],
        "active": bool((_mep_options(run.summary) or {}).get("active")),
        "criterion": criterion_of(run.summary),
        "muscle": muscle_of(run.summary),
        "pulses": len(pulses),
        "spoilt": len(pulses) - len(answers),
        "ceiling_pct": ceiling_pct,
        "site": block["site"],
        "coil": block["coil"],
    }


def criterion_of(summary: Mapping[str, Any]) -> str:
    """What counted as a response in the last hunt of the run with this summary."""
    options = _mep_options(summary)
    if options is None:
        measure = str(_last_hunt(summary)[1]["measure"])
        return "twitch" if measure.lower() == "twitch" else f"by the measure {Path(measure).name}"
    usual_uv = MepSettings(active=options["active"]).least_uv
    if (options.get("response_uv") or usual_uv) > usual_uv:
        return f"responses of {options['response_uv']:g} µV"
    return "active" if options["active"] else "resting"


def muscle_of(summary: Mapping[str, Any]) -> str | None:
    """The muscle that decided that hunt, if it had EMG."""
    options = _mep_options(summary)
    muscles = options and (options.get("muscles") or summary.get("muscles"))
    return str(muscles[0]) if muscles else None


def _last_hunt(summary: Mapping[str, Any]) -> tuple[int, Mapping[str, Any]]:
    """Its number and its block, or 0 and nothing."""
    blocks = enumerate(summary["config"]["protocol"]["blocks"], 1)
    hunts = [(at, block) for at, block in blocks if str(block.get("policy")).lower() == "threshold"]
    return hunts[-1] if hunts else (0, {})


def _mep_options(summary: Mapping[str, Any]) -> Mapping[str, Any] | None:
    block = _last_hunt(summary)[1]
    if str(block["measure"]).lower() not in ("mep", "auto"):
        return None
    return vars(MepMeasure(**block["measure_options"]))
