"""Which of a person's runs count as today's, on a clock that may have been wrong.

A run counts if it has today's date, or was under 12 hours ago. So midnight resets nothing, and a
daily session may still come a little earlier than the day before's. A run's age is also added up
along the order of the runs, in which a step of the clock backwards, and the step that corrects it,
take no time. The smaller of the two ages counts.
"""

import datetime
import math
from collections.abc import Sequence
from dataclasses import dataclass

from onphase._core.errors import SafetyError
from onphase.safety import DoseHistory
from onphase.study._runs import StudyRun

_WINDOW_S = 12 * 3600
# A run's start is logged to the second, just before its first sample.
_SLACK_S = 2.0


@dataclass(frozen=True)
class Day:
    """A person's day, as seen at one moment.

    Attributes:
        runs: Those that count towards the daily limit.
        since_last_pulse_s: The least time that can have passed since the last pulse.
        pause_s: The pause that was asked for after it.
        latest: The latest time in the person's record, if the clock is now before that.
        is_clock_unsteady: Whether the clock is behind the record, or was when it was last seen.
    """

    runs: list[StudyRun]
    since_last_pulse_s: float
    pause_s: float
    latest: datetime.datetime | None
    is_clock_unsteady: bool

    @property
    def pulses(self) -> int:
        """All that may have been given today."""
        return sum(run.tally.pulses for run in self.runs)

    def history(self, max_pulses: int | None, max_burst_pulses: int | None) -> DoseHistory:
        """What the supervisor begins with, under a study's daily limits if it has its own."""
        return DoseHistory(
            self.pulses,
            sum(run.tally.burst_pulses for run in self.runs),
            any(run.tally.had_continuous_bursts for run in self.runs),
            self.since_last_pulse_s,
            self.pause_s,
            max_pulses,
            max_burst_pulses,
        )

    def require_counted(self, person: str) -> None:
        """Refuse to fire if more may have been given today than is known."""
        for run in (run for run in self.runs if not run.tally.is_known):
            raise SafetyError(
                f"The pulses that {person} was given today cannot be counted, since {run.path} is "
                "missing or badly damaged.",
                "Put that folder back as it was, or wait until tomorrow.",
            )

    def warnings(self, person: str, now: datetime.datetime) -> list[str]:
        """A sentence if the clock is behind the person's record."""
        if self.latest is None:
            return []
        return [
            f"The clock says {now:%Y-%m-%d}, and the record of {person} goes up to "
            f"{self.latest:%Y-%m-%d %H:%M}. No time is taken to have passed."
        ]


def read_day(
    runs: Sequence[StudyRun],
    now: datetime.datetime,
    clock_marks: Sequence[tuple[int, datetime.datetime]] = (),
) -> Day:
    """A person's day at this time.

    Args:
        runs: Their runs.
        now: The time, in the zone whose date is meant.
        clock_marks: Each time at which the clock was seen to be wrong, after its run's number.
    """
    own = [run for run in runs if not run.is_adopted]
    marks = [(run.number, 0, run.started) for run in own]
    marks += [(after, 1, at) for after, at in clock_marks]
    marks.sort(key=lambda mark: mark[:2])
    times = [time for *_, time in marks]
    elapsed_s = _elapsed_s([*times, now])
    summed_ages_s = {mark: elapsed_s[-1] - at for mark, at in zip(marks, elapsed_s, strict=False)}
    today = []
    pauses = [(math.inf, 0.0)]
    for run in runs:
        age_s = (now - run.started).total_seconds()
        summed_s = summed_ages_s.get((run.number, 0, run.started), max(age_s, 0.0))
        least_s = min(abs(age_s), summed_s) if age_s > -_WINDOW_S else summed_s
        # A simulation in virtual time is over long before the time of its last pulse.
        lasted_s = run.tally.last_pulse_s if run.head.get("realtime", True) else 0.0
        ended = run.started + datetime.timedelta(seconds=lasted_s)
        dates = {time.astimezone(now.tzinfo).date() for time in (run.started, ended)}
        if now.date() in dates or least_s - lasted_s < _WINDOW_S:
            today.append(run)
        if run.tally.pulses:
            since_s = max(0.0, least_s - run.tally.last_pulse_s - _SLACK_S)
            pauses.append((since_s, run.tally.pause_s))
    since_s = min(since_s for since_s, _ in pauses)
    pause_s = since_s + max(pause - since for since, pause in pauses) if pauses[1:] else 0.0
    latest = max(times, default=now)
    is_behind = _is_behind(now, latest)
    was_behind = bool(times) and _is_behind(times[-1], latest)
    return Day(today, since_s, pause_s, latest if is_behind else None, is_behind or was_behind)


def _is_behind(time: datetime.datetime, latest: datetime.datetime) -> bool:
    return (latest - time).total_seconds() > _SLACK_S


def _elapsed_s(times: list[datetime.datetime]) -> list[float]:
    """For each reading of the clock, the time that has surely passed since the first."""
    elapsed_s = [0.0]
    latest = previous = times[0]
    for time in times[1:]:
        is_correction = _is_behind(previous, latest) and not _is_behind(time, latest)
        step_s = 0.0 if is_correction else max(0.0, (time - previous).total_seconds())
        elapsed_s.append(elapsed_s[-1] + step_s)
        latest = max(latest, time)
        previous = time
    return elapsed_s
