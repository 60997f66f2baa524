"""The one reading of a run's log, which gives its events, its summary and its dose.

It is the same after a clean end and after a crash. A pulse whose outcome is not in the log counts
as given, and a train whose intent is lost counts as the run's largest.
"""

import functools
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from onphase._core.errors import InputError
from onphase.devices import SKIPPED, Outcome
from onphase.recording import entries as e
from onphase.recording._events import Event
from onphase.recording._summary import RunSummary

FORMAT_VERSION = 1

_CUT_SHORT = "the record ends before its outcome"
_REPAIRED = e.End("aborted", "The run was cut short, and its folder has been repaired.")
# The log has the time of a sample every two seconds, so it is never further behind than this.
_LOG_LAG_S = 3.0
_ROUNDING_HZ = 1e-6

_E = TypeVar("_E")


@dataclass(frozen=True)
class Tally:
    """What one run gave.

    Attributes:
        pulses: Real and sham ones, and those that came unasked.
        burst_pulses: Those of them in theta burst or in short bursts.
        had_continuous_bursts: Whether a train was continuous theta burst.
        trains: How many were begun, dry ones included, by `trial_key`.
        last_pulse_s: The latest time in the run at which a pulse can have come.
        pause_s: The pause that the protocol asked for after the last train.
        status: How the run ended, or None if its log has no end.
        is_known: False if so much is lost that more may have been given than is counted here.
        cap_pct_mt: The intensity to which the operator had lowered it by its end, if they had.
        unfinished: The pulses that its last train has left over, by `trial_key`, if it was cut
            short and their number is certain.
    """

    pulses: int = 0
    burst_pulses: int = 0
    had_continuous_bursts: bool = False
    trains: dict[str, int] = field(default_factory=dict)
    last_pulse_s: float = 0.0
    pause_s: float = 0.0
    status: str | None = None
    is_known: bool = True
    cap_pct_mt: float | None = None
    unfinished: dict[str, int] = field(default_factory=dict)


def trial_key(block: int, condition: str | None) -> str:
    """The key under which the trains of one condition of one block are counted."""
    return f"{block}:{condition or ''}"


def event_of(
    intent: e.Intent,
    schedule: e.Schedule | None,
    outcome: e.PulseOutcome | None,
    pulse: int,
    measured: e.Measured | None = None,
    burst: e.Burst | None = None,
) -> Event:
    """One pulse's event, from its train's entries and its own latest outcome, if it has one."""
    columns: dict[str, Any] = dict(vars(intent.labels))
    if pulse == 1 and intent.first_labels:
        columns |= vars(intent.first_labels)
    if schedule:
        offset_s = intent.offsets_s[pulse - 1] + (burst.moved_s if burst else 0.0)
        columns |= vars((burst or schedule).decision)
        columns["scheduled_onset"] = schedule.onset + offset_s * schedule.clock_ratio
        columns["host_time_s"] = schedule.host_time_s + offset_s
        if schedule.decision.target_phase_deg is None:  # the first release logged it only before
            columns["target_phase_deg"] = intent.labels.target_phase_deg
    values = {**columns.pop("values", {}), **(measured.values if measured else {})}
    if pulse > 1:  # A train's values stand in its first row alone, so a mean counts them once.
        values = dict(burst.decision.values) if burst and burst.pulse == pulse else {}
    if outcome and outcome.coil_offset_mm is not None:
        values["coil_offset_mm"] = outcome.coil_offset_mm
    return Event(
        values=values,
        onset=outcome.onset if outcome else columns.get("scheduled_onset"),
        train=intent.train,
        pulse=pulse,
        outcome=outcome.outcome if outcome else Outcome.UNKNOWN,
        reason=outcome.reason if outcome else _CUT_SHORT,
        **columns,
    )


class Log:
    """A run's entries, and what they add up to."""

    def __init__(self, entries: Iterable[e.Entry]) -> None:
        self._by_kind: dict[type, list[Any]] = defaultdict(list)
        for entry in entries:
            self._by_kind[type(entry)].append(entry)
        self._intents = {each.train: each for each in self.of(e.Intent)}
        self._withdrawn = {each.train for each in self.of(e.Withdrawn)}
        self._outcomes = {(each.train, each.pulse): each for each in self.of(e.PulseOutcome)}

    def of(self, kind: type[_E]) -> list[_E]:
        """The entries of one kind, in order."""
        return self._by_kind[kind]

    def last(self, kind: type[_E]) -> _E | None:
        """The latest entry of one kind, if there is one."""
        return next(reversed(self.of(kind)), None)

    @functools.cached_property
    def events(self) -> list[Event]:
        """One for each pulse of each train that was, or may have been, asked for."""
        schedules = {each.train: each for each in self.of(e.Schedule)}
        measured = {each.train: each for each in self.of(e.Measured)}
        bursts = {(b.train, b.pulse + at): b for b in self.of(e.Burst) for at in range(b.pulses)}
        return [
            event_of(
                intent,
                schedules.get(train),
                self._outcomes.get((train, pulse)),
                pulse,
                measured.get(train),
                bursts.get((train, pulse)),
            )
            for train, intent in self._intents.items()
            if train not in self._withdrawn
            for pulse in range(1, len(intent.offsets_s) + 1)
        ]

    @property
    def unasked_pulses(self) -> int:
        """The pulses that came though nobody asked for them."""
        return sum(each.pulses for each in self.of(e.Unasked))

    def summary(self, duration_s: float) -> RunSummary:
        """All of `summary.json` but the score and the results, for a recording of this length."""
        head = self.last(e.Head)
        if head is None:
            raise InputError("The log has lost its first entry, which says what was run.")
        calibration = self.last(e.Calibration) or e.Calibration(duration_s)
        end = self.last(e.End) or _REPAIRED
        delivered = [event for event in self.events if event.delivered]
        trains = len({self._whole(event.train) for event in delivered})
        # The rate is over all the time in which a trigger could have come.
        active_s = (end.stimulation_ended_s or duration_s) - calibration.onset
        is_dry = all(event.trial_type == "dry" for event in self.events)
        summary: RunSummary = {
            "format_version": FORMAT_VERSION,
            "status": end.status,
            "reason": end.reason,
            "duration_s": duration_s,
            "trains": trains,
            "pulses": len(delivered),
            "dry_triggers": sum(event.trial_type == "dry" for event in delivered),
            "undelivered": self._undelivered(),
            "retries": len(self._unsent_trains),
            "dry": is_dry and not self.unasked_pulses,
            "unasked_pulses": self.unasked_pulses,
            "outcomes": dict(Counter(str(event.outcome) for event in self.events)),
            "triggers_per_min": 60 * trains / active_s if active_s > 0 else None,
            "iaf_hz": calibration.iaf_hz,
            "accuracy": None,
            "accuracy_note": None,
            "calibration": calibration.details,
            "lost_samples": sum(each.samples for each in self.of(e.Gap)),
            "notes": [each.text for each in self.of(e.Note)],
            "caveats": (self.last(e.Consent) or e.Consent()).caveats,
            "amplifier_drift_ppm": end.amplifier_drift_ppm,
            **head.details,  # type: ignore[typeddict-item]
        }
        if calibration.weights:
            summary["target"] = {**summary["target"], "weights": calibration.weights}
        if end.holds is not None:
            summary["holds"] = end.holds
            summary["attempts"] = end.attempts
        if end.allowance:
            summary["allowance"] = end.allowance
        if end.traceback:
            summary["traceback"] = end.traceback
        return summary

    def _whole(self, train: int) -> int:
        """The number of a train or, of a remainder, that of the train which it finishes."""
        return self._intents[train].finishes or train

    @functools.cached_property
    def _unsent_trains(self) -> set[int]:
        sent = {event.train for event in self.events if event.outcome.sent}
        return {event.train for event in self.events} - sent

    def _undelivered(self) -> int:
        """What the trains that were begun lack, once their remainders are counted."""
        begun = [event for event in self.events if event.train not in self._unsent_trains]
        asked = sum(self._whole(event.train) == event.train for event in begun)
        return max(0, asked - sum(event.delivered for event in begun))

    def tally(self) -> Tally:
        """The dose that the run may have given."""
        scheduled = (each.train for each in self.of(e.Schedule))
        numbers = [*self._intents, *self._withdrawn, *scheduled, *(n for n, _ in self._outcomes)]
        last_train = max([*numbers, *(each.train for each in self.of(e.Measured))], default=0)
        if last_train and not self._intents:
            return Tally(is_known=False)
        head = self.last(e.Head)
        limits = head.details["config"].get("limits", {}) if head else {}
        largest = max(self._intents.values(), key=_real_pulses, default=None)
        trains: Counter[str] = Counter()
        fired: list[tuple[e.Intent, int]] = []
        for train in sorted(set(range(1, last_train + 1)) - self._withdrawn):
            intent = self._intents.get(train, largest)
            assert intent is not None
            outcomes = (self._outcomes.get((train, n + 1)) for n in range(len(intent.offsets_s)))
            if sent := sum(each is None or each.outcome.sent for each in outcomes):
                key = trial_key(intent.labels.block, intent.labels.condition)
                trains[key] += intent.finishes is None or train not in self._intents
                fired += [(intent, sent)] if _real_pulses(intent) else []
        fastest_hz = limits.get("frequencies_hz", [0.0])[-1]
        bursts = [(intent, sent) for intent, sent in fired if _is_burst(intent, fastest_hz)]
        longest_s = limits.get("theta_burst", {}).get("max_train_s", 0.0)
        last_intent = fired[-1][0] if fired else None
        continuous = [intent for intent, _ in bursts if intent.offsets_s[-1] > longest_s]
        may_go_on = last_intent not in continuous
        end = self.last(e.End)
        return Tally(
            pulses=sum(sent for _, sent in fired) + self.unasked_pulses,
            burst_pulses=sum(sent for _, sent in bursts),
            had_continuous_bursts=bool(continuous),
            trains=dict(trains),
            last_pulse_s=self._last_pulse_s(last_intent),
            pause_s=last_intent.pause_s if last_intent else 0.0,
            status=end.status if end else None,
            cap_pct_mt=self._cap_pct_mt(),
            unfinished=self._unfinished(last_intent) if end and last_intent and may_go_on else {},
        )

    def _unfinished(self, last: e.Intent) -> dict[str, int]:
        """What a train that was begun has certainly left unsent, in whole bursts."""
        own = (each for each in self.events if each.train == last.train)
        outcomes = [each.outcome for each in own if each.reason != SKIPPED]
        gaps_s = [b - a for a, b in itertools.pairwise(last.offsets_s)]
        burst = next((n for n, s in enumerate(gaps_s, 1) if s > 1.001 * gaps_s[0]), 1)
        left = sum(not each.sent for each in outcomes) // burst * burst
        if not left or Outcome.UNKNOWN in outcomes:
            return {}
        return {trial_key(last.labels.block, last.labels.condition): left}

    def _last_pulse_s(self, last_intent: e.Intent | None) -> float:
        onsets = [each.onset for each in self.of(e.PulseOutcome)]
        onsets += [each.onset for each in self.of(e.Unasked)]
        if self.last(e.End):
            return max(onsets, default=0.0)
        onsets += [each.onset for each in self.of(e.Schedule)]
        onsets += [each.onset for each in self.of(e.Arrival)]
        latest_s = max(onsets, default=0.0)
        # A trigger with a clock of its own may have finished the train after the crash.
        return latest_s + _LOG_LAG_S + last_intent.offsets_s[-1] if last_intent else latest_s

    def _cap_pct_mt(self) -> float | None:
        head = self.last(e.Head)
        cap_pct_mt: float | None = head.details.get("plan", {}).get("cap_pct_mt") if head else None
        for each in self.of(e.Command):
            if each.command == "SetIntensity" and not each.refusal:
                cap_pct_mt = each.arguments["pct_mt"]
        return cap_pct_mt


def _real_pulses(intent: e.Intent) -> int:
    return 0 if intent.labels.trial_type == "dry" else len(intent.offsets_s)


def _is_burst(intent: e.Intent, fastest_hz: float) -> bool:
    """Whether a train was faster than the run's table of limits goes, and was not a pair."""
    gaps_s = (b - a for a, b in itertools.pairwise(intent.offsets_s))
    return not intent.first_labels and any(s * (fastest_hz + _ROUNDING_HZ) < 1 for s in gaps_s)
