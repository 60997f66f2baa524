"""Which runs count together: not one EEG twice, and not two different systems unasked."""

import json
import math
from collections.abc import Iterator, Sequence

import numpy as np

from onphase.qa._scoring.circular import pooled
from onphase.qa._scoring.scores import Score
from onphase.qa._setup import differences
from onphase.qa._verdict import Finding
from onphase.qa._verify.evidence import Evidence, fingerprint, inconclusive

_MAX_REFUSED_SHARE = 0.25
_MOST_NAMED = 3


def without_refused(given: Sequence[Evidence]) -> tuple[list[Evidence], list[Finding]]:
    """Leave out the runs that ended before any trigger, as for want of a rhythm, and count them."""
    refused = [e for e in given if e.run and e.run.summary["status"] == "aborted" and not e.events]
    if not refused or len(refused) == len(given):
        return list(given), []
    first = refused[0].run
    assert first is not None
    note = f"The verdict speaks for the others. {refused[0].name}: {first.summary['reason']}"
    is_few = len(refused) <= _MAX_REFUSED_SHARE * len(given)
    finding = Finding(
        "Ended before any trigger",
        f"{len(refused)} of {len(given)} runs",
        f"≤ {100 * _MAX_REFUSED_SHARE:g} %",
        None if is_few else "inconclusive",
        note,
    )
    paths = {each.path for each in refused}
    return [each for each in given if each.path not in paths], [finding]


def one_system(given: Sequence[Evidence]) -> tuple[list[Evidence], list[Finding]]:
    """The largest group with one estimator, target and rig, and a warning for each other."""
    groups: list[list[Evidence]] = []
    for each in given:
        same = (group for group in groups if not differences(group[0].system, each.system))
        if group := next(same, None):
            group.append(each)
        else:
            groups.append([each])
    kept, *others = sorted(groups, key=len, reverse=True)
    findings = []
    for group in others:
        found = list(differences(kept[0].system, group[0].system).items())[:_MOST_NAMED]
        settings = "; ".join(f"{key} = {theirs}, not {ours}" for key, (ours, theirs) in found)
        scores = [each.score for each in group if isinstance(each.score, Score)]
        value = f"{len(group)} left out"
        if scores:
            errors = pooled(score.possible_errors for score in scores)
            value += f", with an error of {math.degrees(np.abs(errors).mean()):.1f}°"
        note = f"They have {settings}. Use onphase compare, or judge all together with --pool."
        findings.append(inconclusive(f"Runs that differ ({group[0].name})", value, note))
    return kept, findings


def distinct(given: Sequence[Evidence]) -> tuple[list[Evidence], list[Finding]]:
    """Those whose EEG is not that of an earlier one, and a warning if any other was given."""
    owners: dict[str, Evidence] = {}
    kept = []
    repeats = []
    for each in given:
        marks = list(_fingerprints(each)) if len(given) > 1 else []
        if earlier := next((owners[mark] for mark in marks if mark in owners), None):
            repeats.append(f"{each.path.name} has the EEG of {earlier.path.name}")
        else:
            kept.append(each)
            owners |= dict.fromkeys(marks, each)
    if not repeats:
        return kept, []
    note = f"{'; '.join(repeats[:_MOST_NAMED])}. A repeat adds no evidence, and was left out."
    if given[0].run:
        note += " Give each simulated run a --seed of its own."
    return kept, [inconclusive("Distinct runs", f"{len(kept)} of {len(given)}", note)]


def _fingerprints(evidence: Evidence) -> Iterator[str]:
    if evidence.session:
        yield fingerprint(evidence.session.recording)
    elif run := evidence.run:
        yield fingerprint(run.recording())
        rig = run.summary["config"]["rig"]
        if rig["amplifier"]["driver"] == "sim":
            # Runs with the same seed have the same EEG, whichever amplifier records it.
            person = rig["simulation"].get("person"), rig["simulation"].get("recording")
            yield json.dumps([run.summary["seed"], person], sort_keys=True)
    else:
        yield json.dumps([event.onset for event in evidence.events])
