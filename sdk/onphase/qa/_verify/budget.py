"""The error budget: how much of the phase error is the estimator's, and how much timing's."""

from collections.abc import Sequence

import numpy as np

from onphase._core.arrays import Floats
from onphase.devices import Outcome, lower_edge
from onphase.phase import wrap
from onphase.qa._scoring.circular import pooled
from onphase.qa._scoring.runs import rhythm_hz, true_pulses
from onphase.qa._scoring.scores import Score
from onphase.recording import Event, Run

_HINDSIGHT_S = 30.0


def error_parts(run: Run, score: Score) -> dict[str, Floats]:
    """Each scored trigger's error in three parts that sum to it, in radians.

    The pulse's lateness against the sample that was aimed at is split in two: the trigger's,
    against the host time that it was given; and the clock mapping's, which chose that time.
    """
    events = score.events
    late_s = np.array([(e.onset or 0.0) - (e.scheduled_onset or 0.0) for e in events])
    seen = np.array([event.outcome is Outcome.OBSERVED for event in events])
    mapping_s = _mapping_lateness(run, events)
    # Without a marker, an onset holds only what the trigger itself reported.
    trigger_s = np.where(seen, late_s - mapping_s, late_s)
    for at, truth in enumerate(true_pulses(run, events)):
        if truth:
            trigger_s[at] = truth.host_time_s - (events[at].host_time_s or 0.0)
            mapping_s[at] = late_s[at] - trigger_s[at] if seen[at] else mapping_s[at]
    per_s = 2 * np.pi * rhythm_hz(run)
    trigger_s += score.late_rad / per_s
    return {
        "estimator": wrap(score.possible_errors - per_s * (mapping_s + trigger_s)[:, None]),
        "clock_mapping": per_s * mapping_s[:, None],
        "trigger_timing": per_s * trigger_s[:, None],
    }


def describe_budget(parts: Sequence[dict[str, Floats]]) -> dict[str, dict[str, float]]:
    """Each part's mean, root mean square, and share of the summed mean squares."""
    joined = {name: np.degrees(pooled(run[name] for run in parts)) for name in parts[0]}
    total = sum(np.mean(values**2) for values in joined.values()) or 1.0
    return {
        name: {
            "bias_deg": float(values.mean()),
            "rms_deg": float(np.sqrt(np.mean(values**2))),
            "share": float(np.mean(values**2) / total),
        }
        for name, values in joined.items()
    }


def _mapping_lateness(run: Run, events: Sequence[Event]) -> Floats:
    """The mapping used at the time, against one fitted to the arrivals before and after."""
    arrivals = [
        (record["onset"], record["host_time_s"] - record["onset"])
        for record in run.log()
        if record["record"] == "arrival"
    ]
    onsets = np.array([onset for onset, _ in arrivals])
    latency_s = run.summary["config"]["rig"]["latency"]["amplifier_s"]
    lateness = np.zeros(len(events))
    for at, event in enumerate(events):
        onset = event.scheduled_onset or 0.0
        first, last = np.searchsorted(onsets, [onset - _HINDSIGHT_S, onset + _HINDSIGHT_S])
        if last - first > 2:
            offset, drift = lower_edge(arrivals[first:last])
            hindsight = onset * (1 + drift) + offset - latency_s
            lateness[at] = (event.host_time_s or 0.0) - hindsight
    return lateness
