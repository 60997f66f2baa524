"""The engine's shell: the run's tasks, which turn devices and commands into events and back.

Four tasks last for the whole run: one reads the amplifier, one arms and disarms, one watches the
stream, and one watches the stimulator. A fifth does whatever the engine's state is waiting for.
A rig's navigator and its second amplifier each have one more.
"""

import asyncio
import contextlib
import math
import threading
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NoReturn

from onphase._core.errors import (
    InputError,
    OnphaseError,
    SafetyError,
    StreamEndedError,
    UsageError,
)
from onphase._core.own_code import OwnCodeError
from onphase.control.api._commands import (
    AddNote,
    Answer,
    Fail,
    Mark,
    Message,
    Suspend,
    describe_command,
)
from onphase.control.api._records import Commanded, Ended
from onphase.control.engine import _messages as m
from onphase.control.engine._engine import Engine
from onphase.control.engine._states import State
from onphase.control.shell._aiming import Aiming
from onphase.control.shell._allowance import TimeAllowance
from onphase.control.shell._arming import Arming
from onphase.control.shell._baseline import Baseline
from onphase.control.shell._calibrating import Calibrating
from onphase.control.shell._emg import Emg
from onphase.control.shell._ending import describe_end, with_scans
from onphase.control.shell._journal import Journal
from onphase.control.shell._ledger import Ledger
from onphase.control.shell._navigation import Navigation
from onphase.control.shell._own_code import RuleRunner, ThreadedRuleRunner
from onphase.control.shell._preflight import NOBODY_HINT, Clearance
from onphase.control.shell._progress import Meter
from onphase.control.shell._realtime import Durations, collect_garbage
from onphase.control.shell._requests import OperatorRequests
from onphase.control.shell._scanner import Scanner
from onphase.control.shell._stimulator_watch import StimulatorWatch
from onphase.control.shell._stream import Stream
from onphase.control.shell._trials import Trials
from onphase.control.shell._watchdog import Watchdog
from onphase.devices import Alarm, Block, Rig
from onphase.experiment import Signals
from onphase.plan import Plan
from onphase.recording import Recorder
from onphase.recording.entries import Hold
from onphase.safety import (
    COUNT_SETTLES_S,
    FreshData,
    Interlock,
    Supervisor,
)

_MODELLED_COMPUTE_S = 0.0003
_WATCH_S = 0.25
_BLOCK_WAIT = "the wait before a block"
_LISTEN_AFTER_UNASKED_S = 0.5


@dataclass(frozen=True)
class Surroundings:
    """What a run has been given to work with, besides its rig."""

    folder: Path
    recorder: Recorder
    journal: Journal
    requests: OperatorRequests
    publish: Callable[[str, float], None]
    """Sends a pulse's label and host time to the rig's marker outlet."""
    disarmed: threading.Event


class Shell:
    """Runs a protocol to its end, whatever that end is, and leaves the rig disarmed."""

    def __init__(self, plan: Plan, rig: Rig, clearance: Clearance, given: Surroundings) -> None:
        self._rig = rig
        self._clock = rig.clock
        self._clearance = clearance
        self._recorder = recorder = given.recorder
        self._journal = journal = given.journal
        self._requests = given.requests
        self._stream = stream = Stream(
            rig.amplifier, rig.config.latency.amplifier_s, recorder, journal
        )
        self._watchdog = Watchdog(rig, plan.limits, stream, journal)
        fresh = FreshData(lambda: stream.newest_at, plan.limits.max_data_age_s)
        awaited: list[Interlock] = []  # A scan waits until these no longer object.
        self._navigation: Navigation | None = None
        if rig.navigator:
            self._navigation = Navigation(rig.navigator, stream, recorder, journal, given.requests)
            awaited.append(self._navigation.interlock)
        self._emg: Emg | None = None
        if rig.emg:
            self._emg = Emg(rig, plan.limits, stream, recorder, journal, clearance.history_s)
            awaited.append(self._emg.interlock)
        self._ledger = ledger = Ledger(
            rig.config,
            stream,
            recorder,
            journal,
            given.publish,
            hidden=plan.hidden,
            coil_offset_at=self._navigation.offset_at if self._navigation else None,
            on_settled=self._emg.expect if self._emg else None,
        )
        self._supervisor = Supervisor(
            rig, plan.limits, [fresh, self._watchdog, *awaited], plan.facts.history
        )
        # The supervisor judges a train by its first edge, which comes before its first pulse.
        edge_lead_s = rig.config.latency.trigger_s + rig.config.latency.stimulator_s
        hand_set = not rig.stimulator.info.remote_disarm
        self._engine = Engine(
            plan,
            clearance.live,
            hand_set,
            first_pulse_from=self._supervisor.not_before + edge_lead_s,
        )
        self._arming = Arming(self._supervisor, self._on_armed, given.disarmed, hand_set)
        self._stimulator_watch = StimulatorWatch(
            rig, self._supervisor, self._arming, ledger, given.requests, self._tell
        )
        self._baseline = Baseline(plan, rig, clearance.weights, clearance.blocks)
        self._calibrating = Calibrating(plan, rig, clearance, given.folder, journal)
        self._runner = ThreadedRuleRunner() if rig.clock.realtime else RuleRunner()
        signals = None
        if clearance.history_s is not None:
            info = rig.amplifier.info
            signals = Signals(info.channels, info.sfreq, clearance.weights, clearance.history_s)
        wake_ups_s = stream.wake_ups_s if rig.clock.realtime else None
        self._scanner = Scanner(
            stream.sfreq,
            plan.protocol.scanning,
            signals,
            self._runner,
            journal.log,
            awaited,
            rig.amplifier.info.artifacts_s,
            TimeAllowance(rig.config.latency.compute_s, wake_ups_s),
        )
        self._aiming = Aiming(plan, rig, stream, self._scanner, ledger)
        self._trials = Trials(
            rig,
            self._supervisor,
            self._scanner,
            ledger,
            recorder,
            journal,
            given.requests,
            self._emg,
            self._aiming,
        )
        rests_s = (self._baseline.duration_s, plan.protocol.rest_after_s)
        self._meter = Meter(given.folder, rig, self._engine, stream, ledger, self._arming, rests_s)
        self._meter.follow(clearance.weights)

        self._tasks: set[asyncio.Task[Any]] = set()
        self._job: asyncio.Task[Any] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self._eager_from = math.inf
        self._ended: asyncio.Future[BaseException | None] = asyncio.Future()
        self._steps = Durations()
        self._planned = False
        self._assumed_when_opened = given.requests.actions_assumed
        self._stimulation_ended_s: float | None = None

    async def run(self) -> OnphaseError | None:
        """Run, and log the end. Gives the error if the run was refused before it could fire."""
        self._spawn(self._stream.pump(self._decide, self._observe, self._reads_eagerly_from))
        self._spawn(self._calibrate())
        self._spawn(self._arming.steer())
        self._spawn(self._watch_stream())
        self._spawn(self._stimulator_watch.run())
        if self._navigation:
            self._spawn(self._navigation.watch(self._supervisor))
        if self._emg:
            self._spawn(self._emg.follow(self._reads_eagerly_from))
        try:
            cause = await self._ended
        except BaseException as error:  # whatever it is, the stimulator is disarmed first
            self._tell(Fail(error))
            cause = error
        cause = await self._make_safe(cause)
        self._ledger.close(self._supervisor.pulses_counted)
        if self._emg:
            self._emg.close()
        if isinstance(cause, StreamEndedError) and not self._baseline.is_over:
            cause = InputError(
                f"The input ends after {self._recorder.duration_s:.1f} s, and calibration takes "
                f"{self._baseline.duration_s:g} s.",
                "Shorten it with --calibration.",
            )
        end = replace(
            describe_end(cause, self._supervisor.failed_to_disarm, self._ledger.undelivered),
            stimulation_ended_s=self._stimulation_ended_s,
            amplifier_drift_ppm=self._stream.clock_map.drift_ppm,
        )
        if self._planned:
            end = with_scans(end, self._scanner, self._steps, self._journal)
        self._journal.log(end)
        self._journal.flush()
        self._journal.publish(Ended(end.status, end.reason, self._arming.state))
        refusals = InputError | SafetyError | UsageError | OwnCodeError
        return cause if not self._planned and isinstance(cause, refusals) else None

    def obey(self, message: Message) -> None:
        """Take a command."""
        if self._engine.state is State.ENDED:
            return
        if isinstance(message, Fail | Suspend):
            self._tell(message if isinstance(message, Fail) else m.StoodStill())
            return
        refusal = self._engine.refusal(message)
        match message:
            case Answer():
                refusal = self._requests.answer(message)
            case AddNote(text, author):
                self._journal.note(f"The {author} at {self._journal.now_s:.1f} s: {text}")
            case Mark(label, host_time_s):
                refusal = self._mark(label, host_time_s)
            case _:
                self._tell(message)
        self._journal.publish(Commanded(*describe_command(message), refusal))

    def _mark(self, label: str, host_time_s: float | None) -> str | None:
        if self._stream.newest is None:
            return "The recording has not begun."
        now = self._clock.now()
        onset_s = self._stream.onset_of(now if host_time_s is None else min(host_time_s, now))
        if not onset_s >= 0:
            return "That time is before the recording."
        self._recorder.mark(onset_s, f"task/{label}")
        self._scanner.mark(onset_s, label)
        return None

    def _tell(self, event: m.Input) -> None:
        """Give the engine an event, and carry out what it wants. No action calls this itself."""
        engine = self._engine
        try:
            for action in engine.handle(event, self._clock.now()):
                self._act(action)
        except Exception as error:
            if isinstance(event, Fail):
                self._end(event.error)  # Even the abort failed. `run` disarms.
            else:
                self._tell(Fail(error))
            return
        self._eager_from = engine.eager_from
        if engine.wake_at != self._timer_at:
            self._set_timer(engine.wake_at)
        if engine.state is State.RESTING and self._stimulation_ended_s is None:
            self._stimulation_ended_s = self._recorder.duration_s
            self._scanner.drop_trackers()

    def _act(self, action: m.Action) -> None:
        match action:
            case m.Emit():
                self._begin(self._finish(action, self._trials.emit(action)))
            case m.Disarm():
                self._requests.under_way |= self._arming.may_be_armed
                self._arming.want(None)
            case m.Arm(stimulus):
                self._arming.want(stimulus)
            case m.BeginBlock(block):
                self._supervisor.agree(block.dose)
                if block.plan.settings.wait_before_s:
                    wait_s = self._engine.wait_left_s(self._clock.now())
                    self._journal.log(Hold(self._journal.now_s, wait_s, _BLOCK_WAIT))
            case m.Choose():
                self._begin(self._choose(action))
            case m.Ask(question):
                self._begin(self._ask(question))
            case m.Check():
                self._begin(self._check())
            case m.BeginScan():
                self._ledger.intend(action)
                self._begin(self._trials.scan(action))
            case m.Abandon():
                self._abandon()
            case m.Review():
                self._begin(self._trials.review(action))
            case m.Settle():
                self._begin(self._settle())
            case m.Remark(text):
                self._journal.note(f"{text} at {self._journal.now_s:.1f} s.")
            case _:  # Finish
                self._end(action.error)

    def _end(self, error: BaseException | None) -> None:
        self._engine.state = State.ENDED
        self._supervisor.revoke()
        if not self._ended.done():
            self._ended.set_result(error)
        self._scanner.end()

    def _spawn(self, work: Coroutine[Any, Any, m.Input | None]) -> asyncio.Task[Any]:
        """Start a task. What it returns is an event, and what it raises ends the run."""

        def done(task: asyncio.Task[m.Input | None]) -> None:
            self._tasks.discard(task)
            if task.cancelled():
                return
            if error := task.exception():
                self._tell(Fail(error))
            elif (event := task.result()) and task is self._job:
                self._tell(event)

        task = asyncio.create_task(work)
        task.add_done_callback(done)
        self._tasks.add(task)
        return task

    def _begin(self, work: Coroutine[Any, Any, m.Input | None]) -> None:
        """Start what the engine's state is waiting for."""
        self._job = self._spawn(work)

    def _abandon(self) -> None:
        if self._job:
            self._job.cancel()
            self._job = None
        self._scanner.end()
        self._ledger.withdraw()

    def _set_timer(self, moment: float) -> None:
        def ring() -> None:
            self._timer_at = math.inf
            self._tell(m.Due(self._scanner.holding))

        if self._timer:
            self._timer.cancel()
        self._timer_at = moment
        if math.isfinite(moment):
            self._timer = asyncio.get_running_loop().call_later(moment - self._clock.now(), ring)

    def _reads_eagerly_from(self) -> float:
        if not self._planned:
            return self._baseline.eager_from
        # Blocks that cannot matter are read as one, but not where a sleep could last too long.
        if not self._clock.realtime and (quiet_s := self._scanner.quiet_s) > 0:
            return max(self._eager_from, self._clock.now() + quiet_s)
        return min(self._eager_from, self._aiming.eager_from)

    def _decide(self, block: Block) -> bool:
        """The urgent work on a block. It says whether a train has gone to the supervisor."""
        if block.markers:
            # Before the scan: a stray pulse must stop it, and a task's marker may open it.
            self._observe_markers(block)
        is_aimed = self._aiming.feed(block)
        scanning = self._scanner.scanning
        decision = self._scanner.feed(block, self._stream.newest_at, self._clock.now())
        if not self._clock.realtime:
            if decision:
                self._begin(self._after_computing(decision))
            return False
        if decision:
            self._tell(decision)
        if scanning:
            self._steps.add(self._clock.now() - block.arrived_at)
        return is_aimed or decision is not None

    async def _after_computing(self, decision: m.Decision) -> m.Decision:
        await self._clock.spend(_MODELLED_COMPUTE_S)
        return decision

    def _observe_markers(self, block: Block) -> None:
        self._ledger.match(block.markers)
        self._ledger.check_unasked()
        loopback = self._rig.config.loopback
        for marker in block.markers:
            if (label := marker.label.strip()) not in (loopback.pulse, loopback.dry):
                self._scanner.mark(marker.index / self._stream.sfreq, label)

    def _observe(self, block: Block) -> None:
        if not self._planned:
            self._baseline.feed(block)
        self._ledger.advance(block)
        self._meter.add(block)

    async def _calibrate(self) -> None:
        outlook = await self._calibrating.calibrate(self._baseline, self._stream)
        trackers = outlook.trackers
        self._scanner.start(outlook.timing, trackers.target, trackers.sites, trackers.amplitudes)
        if self._scanner.signals:
            self._scanner.signals.target = outlook.weights
        self._aiming.forecaster = outlook.after_pulse
        self._meter.follow(outlook.weights)
        self._planned = True
        self._tell(outlook.planned)

    async def _choose(self, action: m.Choose) -> m.Chosen:
        chosen = await self._trials.choose(action)
        if self._navigation and chosen.trial:
            await self._navigation.aim(chosen.trial.stimulus)
        return chosen

    async def _ask(self, question: m.Question) -> m.Replied:
        await self._arming.until_idle()
        await self._trials.until_settled()
        self._stimulator_watch.report_missed()
        if not self._clearance.asks or self._engine.state is State.ENDED:
            return m.Replied(True)
        return m.Replied(await self._requests.ask(question.text, question.kind))

    def _on_armed(self) -> None:
        # A stimulator that had to be armed manually will have to be again for the next block.
        needed_hand = not self._requests.under_way and (
            self._requests.actions_assumed > self._assumed_when_opened
        )
        self._requests.under_way = True
        arms_again = sum(bool(block.allowances) for block in self._engine.blocks) > 1
        stimulator = self._rig.stimulator.info
        if (
            needed_hand
            and arms_again
            and stimulator.remote_disarm
            and not self._requests.can_answer
        ):
            need = f"{stimulator.name} must be armed manually before each block."
            raise SafetyError(f"{need} Nobody is there to answer.", NOBODY_HINT)
        self._tell(m.Armed())

    async def _check(self) -> m.Checked:
        await self._arming.until_idle()
        await self._stimulator_watch.inspect()
        return m.Checked()

    async def _finish(self, action: m.Emit, emission: "asyncio.Future[Any]") -> m.Emitted:
        if action.scan.fires:
            self._meter.artifact_until = math.inf
        emitted = await self._trials.finish(action, emission)
        if action.scan.fires:
            self._meter.artifact_until = self._clock.now()
        return emitted

    async def _settle(self) -> m.Settled:
        if self._supervisor.armed:
            await self._trials.until_settled()
            await self._clock.sleep(COUNT_SETTLES_S)
            await self._stimulator_watch.inspect()
        return m.Settled()

    async def _watch_stream(self) -> NoReturn:
        while True:
            await self._clock.sleep(_WATCH_S)
            if self._watchdog.stood_still():
                self._tell(m.StoodStill())
            self._recorder.check()
            self._ledger.check_drift()
            self._runner.check()
            await self._watchdog.check_stream(self._supervisor.armed)
            if self._emg:
                await self._emg.check()
            if self._engine.state not in (State.SCANNING, State.FIRING):
                collect_garbage()
            progress = self._meter.progress(
                self._recorder.duration_s,
                self._requests.is_asking,
                self._scanner.hold_log.lately,
                self._supervisor.status.coil_temperature_c,
            )
            if self._navigation:
                progress = self._navigation.add_to(progress)
            self._journal.publish(progress)

    async def _make_safe(self, cause: BaseException | None) -> BaseException | None:
        self._set_timer(math.inf)
        self._runner.close()
        tasks = list(self._tasks)
        for task in tasks:
            task.cancel()
        try:
            await self._arming.disarm()
        except Exception as error:
            if cause is None or isinstance(cause, StreamEndedError):
                cause = error
            else:
                self._journal.note(f"While disarming: {error}")
        await asyncio.gather(*tasks, return_exceptions=True)
        if self._ledger.unasked:
            self._requests.tell(
                Alarm("A pulse came that was not asked for. DISARM the stimulator BY HAND.")
            )
            await self._count_last_pulses()
        return cause

    async def _count_last_pulses(self) -> None:
        """Go on recording for a moment, so as to count the pulses that were on their way."""

        def match(block: Block) -> bool:
            self._ledger.match(block.markers)
            return False

        with contextlib.suppress(OnphaseError, TimeoutError):
            async with asyncio.timeout(_LISTEN_AFTER_UNASKED_S):
                await self._stream.pump(match, self._ledger.advance, lambda: -math.inf)
