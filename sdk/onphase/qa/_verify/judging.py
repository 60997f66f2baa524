"""From evidence to intervals and a verdict.

Each run or file comes as one `Evidence`. `judge` first sets aside those that were refused, that
are of another system, or that repeat the same EEG. It pools the errors of the rest, gives each
measure an interval, and compares that with its limit. Each further check, and each warning of a
run, adds a `Finding`. The verdict is the worst finding, so no later step can improve it.
"""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from onphase._core.arrays import Floats
from onphase.qa._scoring.circular import kuiper_p, pooled, rayleigh_p, v_test_p
from onphase.qa._scoring.runs import is_blinded, score_from_recording
from onphase.qa._scoring.scores import TRUTH, Score, describe_score, describe_scores, scoring_notes
from onphase.qa._verdict import MEASURES, Finding, Verdict, findings_on, overall, soften
from onphase.qa._verify.budget import describe_budget, error_parts
from onphase.qa._verify.conditions import confound_tests, describe_conditions, timing_of
from onphase.qa._verify.evidence import Evidence
from onphase.qa._verify.intervals import MIN_COUNT, Interval, Sampling, error_intervals
from onphase.qa._verify.pooling import distinct, one_system, without_refused
from onphase.qa._verify.surrogate import surrogate_errors
from onphase.recording import Event, Run

AGAINST_CHANCE = {"max_error_deg": 90.0}

_UNIFORM_P = 0.01
_CONFOUND_P = 0.01
_CONFOUNDS = {"wait_s": "Waits", "amplitude_uv": "Amplitudes"}

_Values = Sequence[tuple[Evidence, Floats]]
_Scored = Sequence[tuple[Evidence, Score]]
_Intervals = dict[str, tuple[Interval, Sampling]]


@dataclass
class Verification:
    """What `verify` found. `describe` gives all of it as plain data."""

    runs: Sequence[Run]
    """The runs that were judged, without repeats of the same EEG. Files are not among them."""
    _evidence: Sequence[Evidence]
    findings: list[Finding] = field(default_factory=list)
    """Its lines, each with a value, a limit and a verdict."""
    details: dict[str, Any] = field(default_factory=dict)
    """The figures as numbers, as `onphase verify --json` prints them."""

    @property
    def _scores(self) -> list[Score | str]:
        """The scored triggers of each run or file, or why it has none."""
        return [each.score for each in self._evidence]

    @property
    def verdict(self) -> Verdict:
        """The worst of the findings."""
        return overall(self.findings)

    @property
    def headline(self) -> str:
        """The verdict's reason, in a sentence or two."""
        accuracy = self.details["accuracy"]
        if accuracy is None:
            return next(score for score in self._scores if isinstance(score, str))
        worst = [each for each in self.findings if each.verdict == self.verdict != "pass"]
        parts = [each.sentence for each in worst]
        if all(each.name != MEASURES["mean_abs_error_deg"].title for each in worst):
            parts.append(f"Mean absolute error {accuracy['mean_abs_error_deg']:.1f}°.")
        count = "1 trigger was" if accuracy["n"] == 1 else f"{accuracy['n']} triggers were"
        parts.append(f"{count} scored, from the {accuracy['source']}.")
        parts += scoring_notes(self.details["scoring"])
        parts += self.details["caveats"]
        if not self.details["spec"]:
            parts.append("No limits were given, so it is judged only against chance.")
        return " ".join(parts)

    def describe(self) -> dict[str, Any]:
        """The object that `onphase verify --json` prints."""
        return {
            "verdict": self.verdict,
            **self.details,
            "findings": [dataclasses.asdict(finding) for finding in self.findings],
        }


def judge(
    given: Sequence[Evidence],
    limits: dict[str, float],
    *,
    surrogate: bool,
    as_recorded: bool = False,
    pool: bool = False,
) -> Verification:
    """The intervals and the verdict."""
    evidence, refused = without_refused(given)
    evidence, different = (evidence, []) if pool else one_system(evidence)
    evidence, repeats = distinct(evidence)
    result = Verification([each.run for each in evidence if each.run], evidence)
    scored = [(each, each.score) for each in evidence if isinstance(each.score, Score)]
    errors = [(each, score.possible_errors) for each, score in scored]
    judged = limits or AGAINST_CHANCE

    intervals = {**_rate(evidence), **_spacing(evidence), **_error_intervals(errors)}
    result.findings, more = findings_on(intervals, judged)
    sampling = _sampling(errors)
    caveats = [caveat for each in evidence for caveat in each.caveats]
    caveats += [f"{each.value} ended before any trigger." for each in refused if not each.verdict]
    result.details = {
        **describe_scores([score for _, score in scored]),
        "as_recorded": as_recorded,
        "spec": limits,
        "more_triggers": more,
        "intervals": _plain(intervals),
        "intervals_sample": sampling.unit if sampling else None,
        "wait_s": _waits(evidence),
        "caveats": list(dict.fromkeys(caveats)),
        "runs": [_describe(each) for each in evidence],
    }
    if scored:
        _add_truth(result, [(e, e.truth.possible_errors) for e, _ in scored if e.truth], judged)
        _add_accuracy(result, scored, judged)
        _add_catch_trials(result, scored)
        _add_uniformity(result, scored)
        _add_rhythm(result, scored[0][0], surrogate)
    if not any(map(is_blinded, result.runs)):
        _add_conditions(result, scored, judged)
    result.findings += [*refused, *different, *repeats]
    result.findings += _warnings(evidence)
    if scored and len(scored) < len(evidence):
        left_out = f"{len(evidence) - len(scored)} of {len(evidence)}"
        reason = next(f"{e.name}: {e.score}" for e in evidence if isinstance(e.score, str))
        result.findings.append(Finding("Runs not scored", left_out, "", "inconclusive", reason))
    if as_recorded:
        result.findings.append(Finding("Claim", "the phase of the signal as recorded"))
    return result


def add_failures(
    result: Verification, errors: _Values, limits: Mapping[str, float], part: str
) -> _Intervals:
    """Add the limits that a part fails, though the whole does not, and give its intervals."""
    intervals = _error_intervals(errors)
    failed = {each.name for each in result.findings if each.verdict == "fail"}
    result.findings += [
        dataclasses.replace(finding, name=f"{finding.name} of {part}")
        for finding in findings_on(intervals, limits)[0]
        if finding.verdict == "fail" and finding.name not in failed
    ]
    return intervals


def _warnings(evidence: Sequence[Evidence]) -> list[Finding]:
    """Each warning with the name of its run, or once if it is the same of them all."""
    common = [w for w in evidence[0].warnings if all(w in each.warnings for each in evidence)]
    return common + [
        dataclasses.replace(warning, name=f"{warning.name} ({each.name})")
        for each in evidence
        for warning in each.warnings
        if warning not in common
    ]


def _sampling(values: _Values) -> Sampling | None:
    """None if there is too little for an interval. A run that names no person is its own."""
    filled = [(each, len(own)) for each, own in values if len(own)]
    if sum(size for _, size in filled) < MIN_COUNT:
        return None
    return Sampling([size for _, size in filled], [each.person or each.path for each, _ in filled])


def _error_intervals(errors: _Values) -> _Intervals:
    if not (sampling := _sampling(errors)):
        return {}
    found = error_intervals(pooled(rows for _, rows in errors), sampling)
    return {name: (interval, sampling) for name, interval in found.items()}


def _plain(intervals: _Intervals) -> dict[str, dict[str, float]]:
    return {name: dataclasses.asdict(interval) for name, (interval, _) in intervals.items()}


def _first_pulses(evidence: Evidence) -> list[Event]:
    return [event for event in evidence.events if event.pulse == 1 and event.delivered]


def _rate(evidence: Sequence[Evidence]) -> _Intervals:
    cycles = [(each, np.diff([e.onset or 0.0 for e in _first_pulses(each)])) for each in evidence]
    if not (sampling := _sampling(cycles)):
        return {}
    # The waits before the first trigger and after the last count too, as they do in a summary.
    summaries = [each.run.summary for each, own in cycles if len(own) and each.run]
    timed = [summary for summary in summaries if summary["triggers_per_min"]]
    cycle = sampling.mean(np.concatenate([own for _, own in cycles]))
    minutes = sum(summary["trains"] / summary["triggers_per_min"] for summary in timed)
    rate = sum(summary["trains"] for summary in timed) / minutes if timed else 60 / cycle.value
    interval = Interval(rate, rate * cycle.value / cycle.high, rate * cycle.value / cycle.low)
    return {"rate_per_min": (interval, sampling)}


def _spacing_errors(events: Sequence[Event]) -> Floats:
    """For each two neighbouring pulses that were both observed, their interval less that asked."""
    return np.array(
        [
            (b.onset or 0.0)
            - (b.scheduled_onset or 0.0)
            - (a.onset or 0.0)
            + (a.scheduled_onset or 0.0)
            for a, b in itertools.pairwise(events)
            if a.train == b.train and a.outcome == b.outcome == "observed"
        ]
    )


def _spacing(evidence: Sequence[Evidence]) -> _Intervals:
    errors = [(each, np.abs(_spacing_errors(each.events))) for each in evidence]
    if not (sampling := _sampling(errors)):
        return {}
    mean = sampling.mean(np.concatenate([own for _, own in errors]))
    return {"spacing_error_s": (mean, sampling)}


def _waits(evidence: Sequence[Evidence]) -> dict[str, float] | None:
    waits = [event.wait_s or 0.0 for each in evidence if each.run for event in _first_pulses(each)]
    if not waits:
        return None
    return dict(
        zip(("median", "p90", "max"), np.quantile(waits, [0.5, 0.9, 1]).tolist(), strict=True)
    )


def _describe(evidence: Evidence) -> dict[str, Any]:
    status = evidence.run.summary["status"] if evidence.run else None
    return {"path": str(evidence.path), "status": status, **describe_score(evidence.score)}


def _add_accuracy(result: Verification, scored: _Scored, limits: Mapping[str, float]) -> None:
    errors = pooled(score.possible_errors for _, score in scored)
    tests = {"rayleigh_p": rayleigh_p(errors), "v_test_p": v_test_p(errors)}
    result.details["tests"] = tests
    if parts := [error_parts(each.run, score) for each, score in scored if each.run]:
        result.details["budget"] = describe_budget(parts)
    else:
        _add_delay(result, float(np.mean([each.rhythm_hz for each, _ in scored])))
    result.findings.append(Finding("Scored from", f"the {result.details['accuracy']['source']}"))
    if flagged := result.details["scoring"]["flagged"]:
        unflagged = _error_intervals([(each, score.unflagged_errors) for each, score in scored])
        result.details["intervals_without_flagged"] = _plain(unflagged)
        note = "They count in every figure above."
        if unflagged:
            why = "Without the flagged triggers"
            result.findings = soften(result.findings, findings_on(unflagged, limits)[0], why)
            note += f" Without them, the error is {_show_error(unflagged)}."
        kinds = ", ".join(f"{count} near a {kind}" for kind, count in flagged.items())
        result.findings.append(Finding("Flagged triggers", kinds, note=note))
    if waits := result.details["wait_s"]:
        waited = f"{waits['median']:.2f} s (median), {waits['max']:.1f} s at most"
        result.findings.append(Finding("Waiting time", waited))
    result.findings += [
        Finding("Rayleigh test", _show_p(tests["rayleigh_p"]), note="Against no locking at all."),
        Finding("V test", _show_p(tests["v_test_p"]), note="Against no locking to the target."),
    ]


def _add_delay(result: Verification, rhythm_hz: float) -> None:
    """The bias as the time that another system has not allowed for."""
    bias = result.details["intervals"].get("bias_deg")
    if bias and bias["high"] - bias["low"] < 180:
        delay_s = {key: degrees / 360 / rhythm_hz for key, degrees in bias.items()}
        result.details["delay_s"] = delay_s
        value, low, high = (f"{1e3 * delay_s[key]:.1f}" for key in ("value", "low", "high"))
        note = f"At {rhythm_hz:.1f} Hz, give or take whole cycles. Late is positive."
        result.findings.append(Finding("Bias as a delay", f"{value} ms [{low}, {high}]", note=note))


def _add_truth(result: Verification, errors: _Values, limits: Mapping[str, float]) -> None:
    """Where the recording was scored and a truth is known too, the same figures from that."""
    if intervals := _error_intervals(errors):
        result.details["truth"] = _plain(intervals)
        true_findings = findings_on(intervals, limits)[0]
        result.findings = soften(result.findings, true_findings, "From the truth")


def _add_catch_trials(result: Verification, scored: _Scored) -> None:
    """Where real pulses were scored from a truth, what hardware would have made of the run."""
    recorded = [
        (each, score_from_recording(each.run))
        for each, score in scored
        if each.run and score.source == TRUTH and any(e.trial_type == "dry" for e in score.events)
    ]
    caught = [(e, s.possible_errors) for e, s in recorded if isinstance(s, Score) and s.stands_for]
    if intervals := _error_intervals(caught):
        result.details["catch_trials"] = _plain(intervals)
        note = "From the recording alone, as on hardware."
        result.findings.append(
            Finding("Error of the catch trials", _show_error(intervals), note=note)
        )


def _add_conditions(result: Verification, scored: _Scored, limits: Mapping[str, float]) -> None:
    """A condition that is off phase fails the run, even if the others make up for it."""
    conditions = describe_conditions(result._evidence)
    if not conditions:
        return
    result.details |= {"conditions": conditions, "confounds": confound_tests(result._evidence)}
    for name, described in conditions.items():
        errors = [(each, score.errors_of(name)) for each, score in scored]
        described |= {
            "scored": sum(len(own) for _, own in errors),
            "intervals": _plain(add_failures(result, errors, limits, f"'{name}'")),
        }
    for column, p in result.details["confounds"].items():
        note = "They differ, so a difference in the response need not be one of phase."
        name = f"{_CONFOUNDS[column]} by condition"
        result.findings.append(Finding(name, _show_p(p), note=note if p < _CONFOUND_P else ""))


def _add_uniformity(result: Verification, scored: _Scored) -> None:
    """An UNSYNC arm is a control only if the phases that it reached are spread evenly."""
    reached = np.array(
        [
            phase
            for each, score in scored
            for event, phase in zip(score.events, score.reached, strict=True)
            if each.run and timing_of(each.run, event) == "unsync"
        ]
    )
    if len(reached) >= 8:
        p = kuiper_p(reached)
        result.details["uniformity"] = {"kuiper_p": p, "rayleigh_p": rayleigh_p(reached)}
        verdict: Verdict = "pass" if p >= _UNIFORM_P else "fail"
        note = "Kuiper's test on the phases reached."
        limit = f"p ≥ {_UNIFORM_P}"
        result.findings.append(Finding("UNSYNC uniformity", _show_p(p), limit, verdict, note))


def _add_rhythm(result: Verification, first: Evidence, surrogate: bool) -> None:
    which = "" if len(result._evidence) == 1 else f"Of {first.name}. "
    if found := first.rhythm:
        rhythm = found.rhythm
        result.details["rhythm"] = dataclasses.asdict(rhythm)
        place = f" at {rhythm.frequency_hz:.1f} Hz" if rhythm.present else ""
        value = f"{rhythm.height_db:.1f} dB{place}"
        result.findings.append(Finding("Rhythm over 1/f", value, note=which + found.basis))
    errors = surrogate_errors(first.run) if surrogate and first.run else None
    if errors is not None and len(errors) >= MIN_COUNT:
        null = Sampling([len(errors)], [None]).mean(np.degrees(np.abs(errors)))
        result.details["surrogate"] = {"n": len(errors), "mean_abs_error_deg": vars(null)}
        value = MEASURES["mean_abs_error_deg"].show_interval(null)
        note = f"{which}The same loop's error on EEG without the rhythm."
        result.findings.append(Finding("Surrogate null", value, note=note))


def _show_error(intervals: _Intervals) -> str:
    return MEASURES["mean_abs_error_deg"].show_interval(intervals["mean_abs_error_deg"][0])


def _show_p(p: float) -> str:
    return "p < 0.0001" if p < 1e-4 else f"p = {p:.4f}"
