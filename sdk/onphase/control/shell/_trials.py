"""The work of a trial that takes time: choosing it, scanning for it, firing it, measuring it."""

import asyncio
import functools
import math
from collections.abc import Callable

from onphase._core.errors import SafetyError
from onphase._core.own_code import OwnCodeError
from onphase.control.api._records import Measured
from onphase.control.engine import _messages as m
from onphase.control.engine._engine import RunStoppedError
from onphase.control.shell._aiming import Aiming
from onphase.control.shell._emg import Emg
from onphase.control.shell._journal import Journal
from onphase.control.shell._ledger import Ledger
from onphase.control.shell._own_code import call_off_loop
from onphase.control.shell._requests import OperatorRequests
from onphase.control.shell._scanner import Scanner
from onphase.control.shell._stream import LAZY_READ_S
from onphase.devices import TOO_LATE, Edge, Rig, Train
from onphase.experiment import (
    Epoch,
    Measure,
    MepMeasure,
    Rule,
    Signals,
    Trial,
    TrialResult,
    Twitch,
    checked_values,
    counted_trials,
)
from onphase.recording import Recorder
from onphase.safety import Supervisor, latest_edge_at

_MODELLED_UPKEEP_S = 0.2
_EPOCH_POLL_S = 0.02
_DRY_REMAINDER_S = 5.0
_CLIPPED = (
    "A response reached the amplifier's range, so it reads too small. Lower the EMG's gain. The "
    "column `clipped` marks each such trial."
)


class Trials:
    """Carries out the engine's actions on trials. Each coroutine gives the event that ends it."""

    def __init__(
        self,
        rig: Rig,
        supervisor: Supervisor,
        scanner: Scanner,
        ledger: Ledger,
        recorder: Recorder,
        journal: Journal,
        requests: OperatorRequests,
        emg: Emg | None,
        aiming: Aiming,
    ) -> None:
        self._aiming = aiming
        self._emg = emg
        self._requests = requests
        self._clock = rig.clock
        self._latency = rig.config.latency
        self._supervisor = supervisor
        self._scanner = scanner
        self._ledger = ledger
        self._recorder = recorder
        self._journal = journal
        self._has_clipped = False

    async def choose(self, action: m.Choose) -> m.Chosen:
        """Ask the policy, and check that its answer is within its envelope."""
        block = action.block
        what = f"The policy {type(block.policy).__name__}"
        ask = functools.partial(block.policy.next, block.plan, action.done)
        trial = await call_off_loop(self._clock, ask, what)
        if trial is None:
            return m.Chosen(None)
        if not isinstance(trial, Trial):
            raise OwnCodeError(f"{what} returned {trial!r:.80}, which is neither a Trial nor None.")
        try:
            block.require_within_envelope(trial)
        except SafetyError as error:
            raise SafetyError(f"{what} was stopped. {error}") from None
        if type(trial.rule).begin is not Rule.begin:
            name = block.plan.settings.name or f"block {block.plan.number}"
            begin = functools.partial(
                trial.rule.begin, name, counted_trials(block.plan, action.done)
            )
            await call_off_loop(self._clock, begin, f"The rule {type(trial.rule).__name__}")
        return m.Chosen(trial)

    async def scan(self, action: m.BeginScan) -> None:
        """Begin the scan for a train whose intent has been logged."""
        if action.fires:
            # On disk before the scan, so that no write stands between a decision and its train.
            await self._clock.offload(self._recorder.drain, 0.0)
        measure = action.block.measure
        veto = None
        if isinstance(measure, MepMeasure):
            veto = functools.partial(measure.objection, self._signals_for(measure))
        self._scanner.begin(action.trial, action.target_phase_deg, action.not_before, veto)

    def emit(self, action: m.Emit) -> "asyncio.Future[list[Edge]]":
        """Hand the train to the supervisor now, and do the bookkeeping once it has gone on."""
        scan = action.scan
        pulse_at = action.decision.pulse_at
        stimulus = scan.trial.stimulus
        train = self._train(action)
        now = self._clock.now()
        report: Callable[[Edge], None] | None = None

        def record(edge: Edge | None = None) -> None:
            nonlocal report
            if report is None:
                took_s = self._clock.now() - action.decision.allowed_from
                self._scanner.allowance.note_decision(max(took_s, 0.0))
                report = self._ledger.schedule(action, train, now)
            if edge:
                report(edge)

        finishes = scan.finishes is not None
        aim = self._aiming.begin(action, train)
        emission = self._supervisor.fire(
            train, stimulus, scan.trial.condition, record, finishes, aim
        )
        asyncio.get_running_loop().call_soon(record)
        if scan.fires:
            self._scanner.expect_pulses(
                pulse_at, pulse_at + stimulus.offsets_s[-1] + stimulus.window_s
            )
        return emission

    def _train(self, action: m.Emit) -> Train:
        """The edges, which are ahead of the pulses by the rig's latencies."""
        scan = action.scan
        delay_s = self._latency.trigger_s + (self._latency.stimulator_s if scan.fires else 0.0)
        edges_s = scan.trial.stimulus.edges_s
        return Train(action.decision.pulse_at - delay_s, edges_s, dry=not scan.fires)

    async def finish(self, action: m.Emit, emission: "asyncio.Future[list[Edge]]") -> m.Emitted:
        """Wait for the train to end, and tell the scan what of it was sent."""
        edges = await emission
        self._aiming.end()
        self._scanner.end()  # which logs its last hold, now that nothing is urgent
        self._ledger.end_train(self._clock.now())
        sent = [edge for edge in edges if edge.outcome.sent]
        decided = edges if action.scan.trial.stimulus.window_s else edges[:1]
        if any(edge.reason == TOO_LATE for edge in decided):
            self._scanner.allowance.note_too_late()
        if not sent:
            self._scanner.expect_pulses(-math.inf, -math.inf)
            return m.Emitted(None, edges[0].reason or "they were cancelled")
        first_at = action.decision.pulse_at
        train = self._train(action)
        last_at = float(
            first_at + (latest_edge_at(train, sent[-1], self._clock.now()) - train.start)
        )
        last_at += action.scan.trial.stimulus.after_edge_s
        if action.scan.fires:
            self._scanner.expect_pulses(first_at, last_at)
        self._scanner.note_trigger(self._ledger.train_onset_s)
        return m.Emitted(last_at)

    async def review(self, action: m.Review) -> m.Reviewed | m.CutShort:
        """Apply the block's measure, and retrain the estimator if that is due."""
        scan = action.scan
        if self._ledger.unsent and (cut := await self._remainder(scan)):
            return cut
        values = dict(action.decision.values)
        if measure := scan.block.measure:
            measured = await self._measure(measure, scan)
            if scan.finishes:  # It is the response to a part of the train.
                measured["spoilt"] = 1.0
            if measured.get("clipped") and not self._has_clipped:
                self._has_clipped = True
                self._requests.tell(_CLIPPED)
                self._journal.note(_CLIPPED)
            self._journal.publish(Measured(scan.train, measured))
            values |= measured
        if type(scan.trial.rule).review is not Rule.review and (
            reviewed := await self._review(scan.trial.rule)
        ):
            if values.get("spoilt"):
                reviewed["spoilt"] = 1.0
            self._journal.publish(Measured(scan.train, reviewed))
            values |= reviewed
        if (tracker := self._scanner.tracker) and (work := tracker.upkeep()):
            tracker.adopt(await self._clock.offload(work, _MODELLED_UPKEEP_S))
        target_deg = action.decision.target_phase_deg
        return m.Reviewed(TrialResult(scan.trial, target_deg, self._ledger.train_onset_s, values))

    async def _remainder(self, scan: m.BeginScan) -> m.CutShort | None:
        """What is left of a train that was cut short, if that is known and may be given."""
        while self._ledger.has_open_pulses:  # A marker may show that a cancel came too late.
            await self._clock.sleep(LAZY_READ_S)
        pulses = self._ledger.unsent
        pause_s = self._supervisor.pause_before_remainder_s if scan.fires else _DRY_REMAINDER_S
        if self._ledger.is_train_unknown:
            why = "It is not known how many of its pulses were given, so none are made up."
        elif math.isinf(pause_s):
            why = f"The limits allow no burst after it, so its other {pulses} pulses are left out."
        else:
            rest = "last pulse follows" if pulses == 1 else f"other {pulses} pulses follow"
            why = f"Its {rest}, after {pause_s:.3g} s or more."
            self._journal.note(f"Train {scan.train} was cut short. {why}")
            return m.CutShort(pulses, pause_s) if pulses else None
        self._journal.note(f"Train {scan.train} was cut short. {why}")
        self._ledger.undelivered += pulses
        return None

    async def until_settled(self) -> None:
        """Give the last pulses time to show up in the stream."""
        while not self._ledger.is_settled:
            await self._clock.sleep(LAZY_READ_S)

    async def _review(self, rule: Rule) -> dict[str, float | None]:
        await self.until_settled()
        signals = self._scanner.signals
        assert signals is not None
        onset_s = self._ledger.train_onset_s
        while signals.end <= round((onset_s + rule.review_s) * signals.sfreq) + 1:
            await self._clock.sleep(_EPOCH_POLL_S)
        what = f"The rule {type(rule).__name__}"
        return await call_off_loop(
            self._clock, lambda: checked_values(rule.review(signals, onset_s)), what
        )

    async def _observe(self, question: str) -> bool:
        seen = await self._requests.ask(question, "observation")
        # Silence must not pass for a no, after which a hunt would raise the intensity.
        if not seen and not self._requests.can_answer:
            raise RunStoppedError(f"Nobody was there to answer: {question}")
        return seen

    def _signals_for(self, measure: Measure) -> Signals:
        signals = (
            self._emg.signals if self._emg and measure.reads_muscles else self._scanner.signals
        )
        assert signals is not None
        return signals

    async def _measure(self, measure: Measure, scan: m.BeginScan) -> dict[str, float | None]:
        while not self._ledger.is_settled:
            await self._clock.sleep(_EPOCH_POLL_S)
        if isinstance(measure, Twitch):
            return {"response": float(await self._observe(measure.question))}
        signals = self._signals_for(measure)
        onset_s = self._ledger.train_onset_s
        placed_s: float | None = onset_s
        if self._emg and measure.reads_muscles:
            placed_s = await self._emg.onset_of_train(scan.train)
        if placed_s is None:  # the measure gets an epoch whose samples are all lost
            signals = Signals(signals.channels, signals.sfreq, signals.target, 0.0)
        else:
            onset_s = placed_s
        end_s = onset_s + scan.trial.stimulus.offsets_s[-1] + measure.window_s[1]
        start = max(0, round((onset_s + measure.window_s[0]) * signals.sfreq))
        stop = round(end_s * signals.sfreq) + 1
        while placed_s is not None and signals.end < stop:
            await self._clock.sleep(_EPOCH_POLL_S)
        epoch = Epoch(scan.trial, signals.copy(start, stop), onset_s)
        what = f"The measure {type(measure).__name__}"
        return await call_off_loop(
            self._clock, lambda: checked_values(measure.measure(epoch)), what
        )
