"""A methods paragraph, from the summaries of the runs and not from what was planned."""

import statistics
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from onphase.study._allocation import randomisation_of
from onphase.study._arms import visible_in
from onphase.study._folder import StudyFolder
from onphase.study._person import Person
from onphase.study._runs import StudyRun
from onphase.study._values import FREQUENCY, PHASE, THRESHOLD

_ESTIMATORS = {
    "learned": "a linear filter learnt for each person (after McIntosh and Sajda 2020)",
    "state-space": "a Kalman filter on damped oscillators (Wodeyar et al. 2021)",
    "echt": "the endpoint-corrected Hilbert transform (Schreglmann et al. 2021)",
    "ar": "an autoregressive forecast (Zrenner et al. 2018)",
    "etp": "educated temporal prediction (Shirinpour et al. 2020)",
    "sine-fit": "a fitted sine (Faller et al. 2022)",
}
_HUNTS = {
    "likelihood": "maximum-likelihood hunting",
    "approximation": "stochastic approximation",
    "five-of-ten": "the rule of five responses in ten",
}
_TIMINGS = {
    "blinded": "timed as the person's arm required",
    "sync": "begun on the target phase",
    "unsync": "begun on a random phase",
    "phase-map": "spread over the phases of the cycle",
    "open-loop": "timed without regard to the EEG",
}
_REFERENCES = {
    "Faller et al. 2022": "Brain Stimul 15:458. doi:10.1016/j.brs.2022.02.008",
    "McIntosh and Sajda 2020": "Estimation of phase in EEG rhythms for real-time applications. "
    "arXiv:1910.08784",
    "Wodeyar et al. 2021": "eLife 10:e68803. doi:10.7554/eLife.68803",
    "Schreglmann et al. 2021": "Nat Commun 12:363. doi:10.1038/s41467-020-20581-7",
    "Zrenner et al. 2018": "Brain Stimul 11:374. doi:10.1016/j.brs.2017.11.016",
    "Shirinpour et al. 2020": "J Neural Eng 17:046002. doi:10.1088/1741-2552/ab9dba",
    "Rossi et al. 2009": "Clin Neurophysiol 120:2008",
    "Chen et al. 1997": "PubMed 9448642",
}


def write_methods(study: StudyFolder) -> str:
    """What `Study.methods` gives."""
    people = [person for person in study.people() if any(s.parts for s in person.sessions)]
    parts = [part for person in people for session in person.sessions for part in session.parts]
    runs = [run for run in parts if run.summary]
    if not runs:
        return "No session has been run yet."
    steps = [run for person in people for run in person.runs if run.is_completed]
    sentences = [
        *_describe_people(people, parts, runs),
        *_describe_devices(runs),
        *_describe_steps(steps, runs),
        *_describe_trials(runs),
        *_describe_targeting(runs),
        *_describe_blinding(study, people, runs),
        *_describe_limits(runs),
    ]
    text = " ".join(sentences)
    references = [f"{name}. {where}" for name, where in _REFERENCES.items() if name in text]
    return "\n\n".join(filter(None, [text, "\n".join(references)]))


def _span(values: Iterable[float | None], digits: int = 4) -> str:
    """One number if all are the same, and otherwise their range."""
    known = [value for value in values if value is not None]
    return " to ".join(dict.fromkeys(f"{pick(known):.{digits}g}" for pick in (min, max)))


def _listed(texts: Iterable[Any], word: str = "or") -> str:
    return f" {word} ".join(dict.fromkeys(map(str, texts)))


def _carried(runs: Sequence[StudyRun], name: str) -> list[dict[str, Any]]:
    return [each for run in runs if (each := run.details.get("carried", {}).get(name))]


def _describe_people(
    people: Sequence[Person], parts: Sequence[StudyRun], runs: Sequence[StudyRun]
) -> Iterable[str]:
    if not all(run.summary.get("reaches_person") for run in runs):
        yield "This was a rehearsal: the people and the pulses were simulated."
    elif any(run.summary["config"]["rig"].get("truth") for run in runs):
        yield "The devices and the people were emulated in onphase's virtual lab."
    sessions = [session for person in people for session in person.sessions]
    done = [sum(each.state == "done" for each in person.sessions) for person in people]
    yield (
        f"{len(people)} {'person' if len(people) == 1 else 'people'} completed {sum(done)} "
        f"session{'s' if sum(done) != 1 else ''} ({_span(done)} each), and "
        f"{sum(run.tally.pulses for run in parts)} pulses were given in all."
    )
    unusual = Counter(each.state for each in sessions if each.state != "done")
    counts = [f"{count} {state}" for state, count in unusual.items()]
    if resumed := sum(each.state == "done" and len(each.parts) > 1 for each in sessions):
        yield f"Of these sessions, {resumed} had been interrupted and then finished."
    if counts:
        yield f"Further sessions: {', '.join(counts)}."
    if len(runs) < len(parts):
        yield f"What follows leaves out {len(parts) - len(runs)} runs that are damaged or missing."


def _describe_devices(runs: Sequence[StudyRun]) -> Iterable[str]:
    amplifier, stimulator, trigger = (
        _listed(f"'{run.summary['devices'][role]}'" for run in runs)
        for role in ("amplifier", "stimulator", "trigger")
    )
    version = _listed((run.summary["versions"]["onphase"] for run in runs), "and")
    yield (
        f"Stimulation was controlled by onphase {version}, with the amplifier {amplifier}, the "
        f"stimulator {stimulator} and the trigger {trigger}."
    )


def _describe_steps(steps: Sequence[StudyRun], runs: Sequence[StudyRun]) -> Iterable[str]:
    hunts = [found for run in steps if (found := run.summary.get("motor_threshold"))]
    if thresholds := _carried(runs, THRESHOLD):
        ways = [
            f"found {'in an active muscle' if each['active'] else 'at rest'} by "
            f"{_HUNTS.get(each['method'], each['method'])} from "
            f"{'the EMG' if each['measure'] == 'mep' else 'visible twitches'}"
            for each in hunts
        ]
        yield (
            f"Motor thresholds ({_span(each['value'] for each in thresholds)} % of the "
            f"stimulator's output) were {_origins(thresholds, ways)}."
        )
    if phases := _carried(runs, PHASE):
        ways = [
            "that of the largest response to single pulses, from a cosine fitted in "
            + ("a sequential search" if "phase_search" in run.summary else "a phase map")
            for run in steps
            if run.step == "phase"
        ]
        yield f"Each person's target phase was {_origins(phases, ways)}."
    if frequencies := _carried(runs, FREQUENCY):
        origins = _origins(frequencies, ["the peak of their spectrum at rest"])
        yield f"Each person's frequency of stimulation was {origins}."


def _origins(values: Sequence[dict[str, Any]], ways: Sequence[str]) -> str:
    """How values were come by: in these ways if a run found any, and by hand if any were typed."""
    were_found = {each["source"].startswith("found") for each in values}
    if not (True in were_found and ways):
        return "entered by hand" if False in were_found else "found in an earlier run"
    return _listed(ways) + (", or else entered by hand" if False in were_found else "")


def _describe_trials(runs: Sequence[StudyRun]) -> Iterable[str]:
    kinds: dict[tuple[Any, ...], list[tuple[StudyRun, dict[str, Any]]]] = {}
    whole = [run for run in runs if "blocks" not in run.details] or runs
    for run in whole:
        for number, block in enumerate(run.summary["config"]["protocol"]["blocks"], 1):
            for trial in block.get("conditions") or [block]:
                is_allocated = run.summary.get("blinding") and trial["timing"] in ("sync", "unsync")
                timing = "blinded" if is_allocated else trial["timing"]
                fixed = (trial["kind"], trial["pulses"], trial["burst_pulses"], trial["site"])
                key = (number, trial.get("name"), timing, trial.get("rule"), *fixed)
                kinds.setdefault(key, []).append((run, {**block, **trial}))
    for (number, name, timing, rule, *_), own in kinds.items():
        trials = [trial for _, trial in own]
        where = f"In block {number}, " if any(key[0] > 1 for key in kinds) else ""
        if wait_s := trials[0].get("wait_before_s"):
            where += f"after a wait of {wait_s:g} s, "
        count = _span(trial["trains"] for trial in trials)
        share = f", shuffled among conditions, of which '{name}' had" if name else " of"
        when = f"timed by the rule '{rule}'" if rule else _TIMINGS[timing]
        if timing == "sync" and not rule:
            when += f" ({_span(trial['target_phase_deg'] for trial in trials)}°, 0° being the peak)"
        if trials[0].get("aim") == "every":
            when += ", with each later pulse or burst aimed in the same way"
        sentence = f"{where}a session had {count} trials{share} {_describe_stimulus(own)}, {when}."
        yield sentence[0].upper() + sentence[1:]


def _describe_stimulus(own: Sequence[tuple[StudyRun, dict[str, Any]]]) -> str:
    trials = [trial for _, trial in own]
    first = trials[0]
    if first["kind"] == "dry":
        return "a trigger without a pulse"
    pattern = "one pulse"
    if first.get("pair_interval_s"):
        pattern = (
            f"a pulse at {first['conditioning_pct_mt']:g} % of the motor threshold and, "
            f"{1000 * first['pair_interval_s']:g} ms later, one"
        )
    elif first["pulses"] > 1:
        pattern = f"{first['pulses']} pulses"
    if first["burst_pulses"] > 1:
        pattern += f" in bursts of {first['burst_pulses']} at {first['burst_hz']:g} Hz"
    rates = [
        run.summary["iaf_hz"] if trial["frequency_hz"] == "iaf" else trial["frequency_hz"]
        for run, trial in own
    ]
    if first["pulses"] > first["burst_pulses"] and any(rates):
        pattern += f"{', repeated' if first['burst_pulses'] > 1 else ''} at {_span(rates, 3)} Hz"
    pauses_s = [trial["pause_s"] for trial in trials if trial["pause_s"] is not None]
    pause = f", with pauses of at least {_span(pauses_s)} s" if pauses_s else ""
    coil = " with a sham coil" if first["kind"] == "sham" else ""
    intensity = _span(trial["intensity_pct_mt"] for trial in trials)
    return f"{pattern} at {intensity} % of the motor threshold over {first['site']}{coil}{pause}"


def _describe_targeting(runs: Sequence[StudyRun]) -> Iterable[str]:
    lowered = sum(any("intensity was set" in note for note in r.summary["notes"]) for r in runs)
    if lowered:
        some = "1 run" if lowered == 1 else f"{lowered} runs"
        yield f"In {some} the operator changed the intensity, never to more than that."
    calibrated = [run.summary for run in runs if run.summary.get("calibration")]
    if not calibrated:
        return
    bands = _listed("{:g} to {:g} Hz".format(*each["target"]["band_hz"]) for each in calibrated)
    weights = Counter(tuple(each["target"]["weights"].items()) for each in calibrated)
    signal = ", ".join(f"{name} {weight:.2g}" for name, weight in weights.most_common(1)[0][0])
    estimators = (each["calibration"]["estimator"] for each in calibrated)
    rests_s = _span((each["calibration"]["duration_s"] for each in calibrated), 3)
    which = "channel weights most often" if len(weights) > 1 else "channel weights"
    yield (
        f"The phase of the rhythm at {bands} ({which}: {signal}) was forecast by "
        f"{_listed(_ESTIMATORS.get(name, f'the estimator {name}') for name in estimators)}, "
        f"calibrated on {rests_s} s of rest."
    )
    scored = [each["accuracy"] for each in calibrated if each["accuracy"]]
    if scored:
        errors = [each["mean_abs_error_deg"] for each in scored]
        mean = statistics.fmean(errors, [each["n"] for each in scored])
        yield (
            f"The mean absolute phase error was {mean:.1f}° ({_span(errors, 3)}° by run), in the "
            f"{len(scored)} of {len(runs)} runs that could be scored, from the "
            f"{_listed(each['source'] for each in scored)}."
        )


def _describe_blinding(
    study: StudyFolder, people: Sequence[Person], runs: Sequence[StudyRun]
) -> Iterable[str]:
    blinded = [run for run in runs if run.summary.get("blinding")]
    if not blinded:
        return
    record = randomisation_of(study)
    how = "by a table that was kept apart from the operators"
    if record:
        strata = (
            f", within the strata {_listed(record['strata'], 'and')}" if record["strata"] else ""
        )
        how = (
            f"in equal numbers, in randomly permuted blocks of {_listed(record['blocks'])}{strata}"
        )
    settings = study.settings
    if settings.arms:
        arms = [
            f"{name} ({', '.join(f'{key} = {value}' for key, value in own.items()) or 'as above'})"
            for name, own in study.arm_settings().items()
        ]
        yield f"The arms were {_listed(arms, 'and')}."
    else:
        yield (
            "As in Faller et al. 2022, trains began either on the target phase (SYNC) or on a "
            "random one (UNSYNC)."
        )
    if settings.design == "crossover":
        days = settings.washout_days
        washout = f", with a washout of at least {days} days" if days else ""
        yield f"Each person had every arm, in counterbalanced orders{washout}."
    yield (
        f"People were allocated {how}, and the software hid the arm from its operator in "
        f"{len(blinded)} of {len(runs)} runs."
    )
    if visible := visible_in(study):
        yield f"It could not hide that the arms differ in {_listed(visible, 'and')}."
    counts = Counter(person.arm for person in people)
    if None not in counts:
        (first, count), *others = sorted(counts.items())
        yield _listed([f"{count} had {first}", *(f"{n} {arm}" for arm, n in others)], "and") + "."
    early = sum(map(_was_run_after_unblinding, people))
    if early:
        yield f"{early} had further runs after being unblinded."


def _was_run_after_unblinding(person: Person) -> bool:
    kinds = [entry["entry"] for entry in person.entries]
    return "unblind" in kinds and "run" in kinds[kinds.index("unblind") :]


def _describe_limits(runs: Sequence[StudyRun]) -> Iterable[str]:
    names = dict.fromkeys(run.summary["config"]["limits"]["name"] for run in runs)
    is_built_in = names.keys() <= {"cautious", "interpolated"}
    sources = " (after Rossi et al. 2009 and Chen et al. 1997)" if is_built_in else ""
    quoted = _listed(f"'{name}'" for name in names)
    yield f"Each train was checked against the safety limits {quoted}{sources}."
