"""The scan: it keeps the signals up to date, calls the trial's rule, and validates its answer.

It is told the time, and does no I/O.
"""

import math
from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from onphase._core.errors import UsageError
from onphase._core.own_code import OwnCodeError
from onphase._core.reasons import Reason
from onphase.control.engine._messages import Decision
from onphase.control.shell._allowance import TimeAllowance
from onphase.control.shell._amplitudes import SAMPLE_EVERY_S, Amplitudes
from onphase.control.shell._holds import HoldLog, commonest_reason
from onphase.control.shell._own_code import RuleRunner
from onphase.devices import Block
from onphase.experiment import (
    Fire,
    Rule,
    Scan,
    Scanning,
    ScanState,
    Signals,
    TaskMarker,
    Trial,
    Wait,
    checked_values,
    is_timing_rule,
)
from onphase.phase import Hold, Tracker
from onphase.recording import entries
from onphase.safety import Interlock

LATE_RULE = "the rule missed its deadline"

_STALE = Reason("stale data", "Check the amplifier's stream, and the rig's latencies.")
_LOOSEN = "Loosen the rule or the amplitude window, or wait longer with scanning.limit_s."
_ADVICE: dict[str, str] = {
    **dict.fromkeys(Hold, "Check the electrodes."),
    Hold.WEAK_RHYTHM: "The rhythm is too weak for targeting.max_error_deg, or for the estimator.",
}
_EVOKED_RESPONSE_S = 0.3
_STEP_IN_BLOCKS = 1.25
_MIN_STEP_S = 0.0025
_MAX_REASONS = 40
_LOG_EVERY_S = 0.05


@dataclass(frozen=True)
class Timing:
    """What the scan is told of its rig."""

    block_s: float
    """The usual time from one block to the next."""
    lead_s: float
    """From asking the trigger for a train to the earliest pulse."""
    recovery_s: float
    max_data_age_s: float


class Scanner:
    """Is fed every block, and during a scan may answer one with a decision.

    Args:
        sfreq: The amplifier's rate.
        scanning: The protocol's settings.
        signals: The buffer for rules and measures, if the run has any that need one.
        runner: Takes the steps of a user's rule.
        log: Takes what a rule logged, and each stretch in which fire was held.
        interlocks: While one objects the scan waits, where the supervisor would refuse train after
            train.
        artifacts_s: The spans in which a recording that is replayed has real pulses, in order.
        allowance: The time for a decision itself.
    """

    def __init__(
        self,
        sfreq: float,
        scanning: Scanning,
        signals: Signals | None,
        runner: RuleRunner,
        log: Callable[[entries.Entry], None],
        interlocks: Sequence[Interlock] = (),
        artifacts_s: Sequence[tuple[float, float]] = (),
        allowance: TimeAllowance | None = None,
    ) -> None:
        self.allowance = allowance or TimeAllowance(0.0)
        self._sfreq = sfreq
        self._runner = runner
        self._log = log
        self._state = ScanState(signals, None, scanning.max_horizon_s, scanning.commit == "late")
        self._scan = Scan(self._state)
        self._timing = Timing(0.0, 0.0, 0.0, 0.0)
        self._trackers: list[Tracker] = []
        self._amplitudes: Amplitudes | None = None
        self._backlog: list[tuple[Block, float]] = []
        self._trial: Trial | None = None
        self._veto: Callable[[], str | None] | None = None
        self._not_before = -math.inf
        self._target_deg: float | None = None
        self._artifact_from = -math.inf
        self._artifact_until = -math.inf
        self._earlier = deque((start, stop + _EVOKED_RESPONSE_S) for start, stop in artifacts_s)
        self._next_step_s = 0.0
        self._next_log_s = 0.0
        self._next_amplitude_s = 0.0
        self.signals = signals
        self._interlocks = interlocks
        self.holds: Counter[str] = Counter()
        """Why the steps of the current or last scan did not lead to a train."""
        self.all_holds: Counter[str] = Counter()
        """The same for all scans before that one."""
        self.hold_log = HoldLog(log)

    @property
    def scanning(self) -> bool:
        """Whether a scan is under way."""
        return self._trial is not None

    @property
    def tracker(self) -> Tracker | None:
        """The target's tracker, unless there is none or a late rule may still be using it."""
        return None if self._runner.busy else self._state.tracker

    @property
    def lead_s(self) -> float:
        """From a decision to the earliest pulse that it can cause."""
        return self._timing.lead_s + self.allowance.seconds

    @property
    def step_s(self) -> float:
        """How long it may be until the next block."""
        return max(_STEP_IN_BLOCKS * self._timing.block_s, _MIN_STEP_S)

    @property
    def quiet_s(self) -> float:
        """For how long the blocks to come can change neither the answer nor the amplitudes."""
        tracker = self._state.tracker
        if self._amplitudes or not (self._trial and tracker and is_timing_rule(self._trial.rule)):
            return 0.0
        return tracker.quiet_s - self.step_s

    @property
    def overruns(self) -> int:
        """The steps that were in time only because time is virtual."""
        return self._runner.overruns

    @property
    def holding(self) -> Reason | None:
        """The commonest reason for holding fire, other than the moment not having come."""
        why = commonest_reason(self.holds)
        if why is None or isinstance(why, Reason):
            return why
        return Reason(str(why), _ADVICE.get(why, _LOOSEN))

    def start(
        self,
        timing: Timing,
        tracker: Tracker | None,
        sites: Sequence[Tracker] = (),
        amplitudes: Amplitudes | None = None,
    ) -> None:
        """Take what calibration gave: the rig's timing, the trackers, and the rest's amplitudes."""
        self._timing = timing
        self._state.tracker = tracker
        self._trackers = [*([tracker] if tracker else []), *sites]
        self._amplitudes = amplitudes

    def begin(
        self,
        trial: Trial,
        target_phase_deg: float | None,
        not_before: float,
        veto: Callable[[], str | None] | None = None,
    ) -> None:
        """Look for this trial's moment, not before this host time nor while `veto` has a reason."""
        self.allowance.update()
        self._veto = veto
        self.all_holds += self.holds
        self.holds = Counter()
        self._trial = trial
        self._target_deg = target_phase_deg
        self._not_before = not_before

    def end(self) -> None:
        """Stop looking."""
        self._trial = None
        self.hold_log.end_scan()

    def drop_trackers(self) -> None:
        """Stop following the rhythm, as no scan is left to come."""
        self._trackers = []
        self._amplitudes = None

    def mark(self, onset_s: float, label: str) -> None:
        """Show the rules a task's marker."""
        self._state.markers.append(TaskMarker(onset_s, label))

    def note_trigger(self, onset_s: float) -> None:
        """A train began at this time from the first sample."""
        self._scan.last_trigger_s = onset_s

    def expect_pulses(self, first_at: float, last_at: float) -> None:
        """Keep the artifacts and responses of pulses between these host times from the rules."""
        self._artifact_from = first_at
        self._artifact_until = last_at + self._timing.recovery_s + _EVOKED_RESPONSE_S

    def feed(self, block: Block, newest_at: float, now: float) -> Decision | None:
        """Take the next block, whose last sample was at the scalp at `newest_at`."""
        if self._runner.busy:
            self._backlog.append((block, newest_at))
            return None
        while self._backlog:
            self._take(*self._backlog.pop(0))
        self._take(block, newest_at)
        now_s = (block.next_index - 1) / self._sfreq
        if self._trial and now_s >= self._next_step_s:
            result = self._step(self._trial, block, newest_at, now)
            if isinstance(result, Decision):
                self._trial = None
                return result
            known = result in self.holds or len(self.holds | self.all_holds) < _MAX_REASONS
            reason = result if known else "other reasons"
            self.holds[reason] += 1
            self.hold_log.add(now_s, reason)
        if self._amplitudes and now_s >= self._next_amplitude_s and (tracker := self.tracker):
            self._next_amplitude_s = now_s + 0.9 * SAMPLE_EVERY_S
            self._amplitudes.add(tracker.amplitude_uv())
        return None

    def _take(self, block: Block, newest_at: float) -> None:
        samples = block.samples
        if self.signals:
            self.signals.push(samples, block.first_index)
        oldest_at = newest_at - (len(samples) - 1) / self._sfreq
        skipped = 0
        if newest_at >= self._artifact_from and oldest_at <= self._artifact_until:
            skipped = math.floor((self._artifact_until - oldest_at) * self._sfreq) + 1
            samples = samples[skipped:]
        while self._earlier and self._earlier[0][1] * self._sfreq < block.first_index:
            self._earlier.popleft()
        if self._earlier and self._earlier[0][0] * self._sfreq < block.next_index:
            skipped = len(block.samples)
            samples = samples[:0]
        if skipped or block.lost_before:
            self._state.clean_from = block.first_index + min(skipped, len(block.samples))
            for tracker in self._trackers:
                tracker.interrupt()
        if len(samples):
            for tracker in self._trackers:
                tracker.push(samples)

    def _step(self, trial: Trial, block: Block, newest_at: float, now: float) -> Decision | str:
        """One step of the scan, which gives a decision or the reason against one."""
        timing = self._timing
        rule = trial.rule
        scan = self._scan
        if now - newest_at + self.allowance.seconds > timing.max_data_age_s:
            return _STALE
        for interlock in self._interlocks:
            if objection := interlock.objection(now):
                return Reason(objection, interlock.advice)
        inline = is_timing_rule(rule)
        deadline_s = 0.0 if inline else rule.deadline_s
        scan.lead_s = now - newest_at + self.lead_s + deadline_s
        scan.earliest_s = earliest_s = max(scan.lead_s, self._not_before - newest_at)
        scan.latest_s = latest_s = rule.horizon_s
        if earliest_s >= latest_s:
            return _STALE if scan.lead_s >= latest_s else Hold.NOT_DUE
        scan.now_s = now_s = (block.next_index - 1) / self._sfreq
        scan.step_s = max(_STEP_IN_BLOCKS * timing.block_s + rule.step_s, _MIN_STEP_S)
        scan.target_phase_deg = self._target_deg
        self._next_step_s = now_s + rule.step_s - 1e-9
        self._state.gated = trial.amplitude_window is None
        self._state.aimed = None

        answer = rule.decide(scan) if inline else self._runner.step(rule, scan)
        if answer is None:
            return LATE_RULE
        if self._state.logged:
            self._keep_logged(rule, now_s)
        if isinstance(answer, Wait):
            return answer.reason if inline else " ".join(str(answer.reason).split())[:60]
        delay_s = _delay_of(answer, rule, earliest_s)
        if not earliest_s - 1e-9 <= delay_s <= latest_s + 1e-9:
            return "forecast out of range"
        for start_s, stop_s in self._earlier:
            if now_s + delay_s < start_s:
                break
            if now_s + delay_s <= stop_s:
                return "a pulse in the recording"
        assert isinstance(answer, Fire)
        return self._decide(trial, answer, delay_s, newest_at, block.arrived_at, now + deadline_s)

    def _decide(
        self,
        trial: Trial,
        fire: Fire,
        delay_s: float,
        newest_at: float,
        arrived_at: float,
        allowed_from: float,
    ) -> Decision | str:
        tracker = self._state.tracker
        aim, target_deg = self._state.aimed or (None, None)
        if aim is None or aim.delay_s != delay_s:
            aim = None
            target_deg = fire.target_phase_deg
            amplitude_uv = tracker.amplitude_uv() if tracker else None
        else:
            amplitude_uv = aim.amplitude_uv
        window = trial.amplitude_window
        if window and (why := (self._amplitudes or Amplitudes()).objection(window, amplitude_uv)):
            return why
        if self._veto and (why := self._veto()):
            return why
        if aim and tracker:
            tracker.count_trigger()
        values = _checked(fire.values, trial.rule) if fire.values else {}
        if target_deg is not None and not aim:
            target_deg = _checked({"target": target_deg}, trial.rule)["target"]
        return Decision(
            pulse_at=max(newest_at + delay_s, self._not_before),
            data_at=newest_at,
            arrived_at=arrived_at,
            target_phase_deg=None if target_deg is None else target_deg % 360,
            expected_error_deg=aim.expected_error_deg if aim else None,
            amplitude_uv=amplitude_uv,
            values=values,
            allowed_from=allowed_from,
        )

    def _keep_logged(self, rule: Rule, now_s: float) -> None:
        logged = self._state.logged
        self._state.logged = {}
        if now_s >= self._next_log_s:
            self._next_log_s = now_s + _LOG_EVERY_S - 1e-9
            self._log(entries.RuleValues(now_s, _checked(logged, rule)))


def _delay_of(answer: object, rule: Rule, earliest_s: float) -> float:
    try:
        if isinstance(answer, Fire):
            return earliest_s if answer.delay_s is None else float(answer.delay_s)
    except (TypeError, ValueError):
        pass
    raise OwnCodeError(
        f"The rule {type(rule).__name__} returned {answer!r:.80}.",
        "It must return Fire(), Fire(delay_s) or Wait(reason).",
    )


def _checked(values: object, rule: Rule) -> dict[str, float | None]:
    try:
        return checked_values(values)
    except UsageError as error:
        raise OwnCodeError(f"The rule {type(rule).__name__} failed: {error}") from error
