"""The real pulses in the recording of a run, which a replay must neither fire nor score on."""

from onphase.recording._recorder import SESSION_FILE
from onphase.recording._recording import Recording
from onphase.recording._run import SUMMARY_FILE, read_tables

EARLIER_PULSE = "pulse of the replayed run"
"""The marker that a replay puts where the artifact of each begins."""

# A decimation filter rings before a step.
_EARLY_S = 0.004
_LEAST_S = 0.05


def earlier_pulses_s(recording: Recording) -> list[float]:
    """Those markers' onsets. A run's file has the name of their source in front of them."""
    return [each.onset_s for each in recording.markers if each.label.endswith(EARLIER_PULSE)]


def artifacts_in(recording: Recording) -> tuple[tuple[float, float], ...]:
    """The span of each real pulse's artifact, in order, if the recording is a run's."""
    spans = [(start_s, start_s + _LEAST_S) for start_s in earlier_pulses_s(recording)]
    if recording.path.name == SESSION_FILE and recording.path.with_name(SUMMARY_FILE).is_file():
        run = read_tables(recording.path.parent)
        latency = run.summary["config"]["rig"]["latency"]
        early_s = abs(latency["marker_s"]) + _EARLY_S
        spans += [
            (max(0.0, event.onset - early_s), event.onset + max(latency["recovery_s"], _LEAST_S))
            for event in run.events
            if event.trial_type != "dry" and event.onset is not None and event.outcome.sent
        ]
    return tuple(sorted(spans))
