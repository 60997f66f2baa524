"""Timing the later pulses of a train that aims at every one.

The supervisor asks for the moment of each burst, and gives its window. From the end of the blank
after the burst before, the EEG goes to a forecaster. The answer is the first moment in the window
for which that gives the target phase. If none has come by the window's end, a timer answers.
"""

import asyncio
import math
from collections.abc import Callable
from dataclasses import dataclass

from onphase.control.engine._messages import Decision, Emit
from onphase.control.shell._ledger import Ledger
from onphase.control.shell._scanner import Scanner
from onphase.control.shell._stream import Stream
from onphase.devices import Block, Rig, Train
from onphase.experiment import random_target_deg
from onphase.phase import AfterPulse, Hold
from onphase.plan import Plan, blank_s
from onphase.recording import AIMED
from onphase.safety import Aimer

_TURN = 2 * math.pi
_TIMER_MARGIN_S = 0.008
_EAGER_AHEAD_S = 0.05
# Between two blocks a forecast can jump over the target, so accept one passed by up to this much.
_OVERSHOOT_RAD = math.radians(45)


@dataclass
class _Wait:
    """One burst that waits for its moment. Its times are those of the pulse, not of the edge."""

    earliest: float
    latest: float
    target_deg: float | None
    answer: "asyncio.Future[float | None]"
    decide: Callable[[Decision], None]
    was_approaching: bool = False


class Aiming:
    """Is fed every block, and answers the supervisor."""

    def __init__(
        self, plan: Plan, rig: Rig, stream: Stream, scanner: Scanner, ledger: Ledger
    ) -> None:
        self._seed = plan.seed
        self._max_error_deg = plan.protocol.targeting.max_error_deg or math.inf
        self._blank_s = blank_s(rig.config)
        self._clock = rig.clock
        self._stream = stream
        self._scanner = scanner
        self._ledger = ledger
        self._wait: _Wait | None = None
        self._fresh_from = math.inf
        self.forecaster: AfterPulse | None = None
        """What calibration has fitted, if the run has such trains."""
        self.eager_from = math.inf
        """From when on every block of samples is urgent."""

    def begin(self, action: Emit, train: Train) -> Aimer | None:
        """What the supervisor is to ask about this train's later bursts, if they are aimed."""
        trial = action.scan.trial
        stimulus = trial.stimulus
        if not stimulus.window_s:
            return None
        delay_s = action.decision.pulse_at - train.start

        def after(first: int, pulse_at: float | None) -> None:
            """A burst has been given its moment, or with None is skipped."""
            offsets_s = stimulus.offsets_s[first : first + stimulus.burst_pulses + 1]
            self.eager_from = math.inf
            if len(offsets_s) > stimulus.burst_pulses:
                next_at = train.start + offsets_s[-1] - stimulus.window_s
                self.eager_from = next_at - self._scanner.lead_s - _EAGER_AHEAD_S
                if pulse_at is not None:
                    self._fresh_from = pulse_at + offsets_s[-2] - offsets_s[0] + self._blank_s

        def aim(first: int, earliest: float, latest: float) -> "asyncio.Future[float | None]":
            loop = asyncio.get_running_loop()
            answer: asyncio.Future[float | None] = loop.create_future()
            target_deg = action.decision.target_phase_deg
            if trial.random_phase:
                target_deg = random_target_deg(self._seed, action.scan.train, first + 1)

            def decide(decision: Decision) -> None:
                if answer.done():  # A forecast came before the timer, or the train was stopped.
                    return
                is_skipped = trial.skips_unaimed and not decision.values[AIMED]
                answer.set_result(None if is_skipped else decision.pulse_at - delay_s)
                wait_s = decision.pulse_at - delay_s - earliest
                self._ledger.move(first, stimulus.burst_pulses, decision, wait_s, self._clock.now())
                after(first, None if is_skipped else decision.pulse_at)

            self._wait = _Wait(earliest + delay_s, latest + delay_s, target_deg, answer, decide)
            last_call = latest + delay_s - self._scanner.lead_s - _TIMER_MARGIN_S
            loop.call_later(last_call - self._clock.now(), self._give_up, self._wait)
            return answer

        after(0, action.decision.pulse_at)
        return aim

    def end(self) -> None:
        """The train is over."""
        self._wait = None
        self._fresh_from = self.eager_from = math.inf

    def feed(self, block: Block) -> bool:
        """Take the next block, and say whether it has given a burst its moment."""
        forecaster, wait = self.forecaster, self._wait
        if forecaster is None or math.isinf(self._fresh_from):
            return False
        fresh = math.ceil((self._stream.newest_at - self._fresh_from) * self._stream.sfreq)
        if fresh <= len(block.samples) or block.lost_before:
            forecaster.restart()
        if fresh <= 0:
            return False
        forecaster.push(block.samples[-fresh:])
        if wait is None or wait.answer.done():
            return False
        decision = self._step(forecaster, wait, block)
        if decision:
            wait.decide(decision)
        return decision is not None

    def _step(self, forecaster: AfterPulse, wait: _Wait, block: Block) -> Decision | None:
        newest_at = self._stream.newest_at
        lead_s = self._clock.now() - newest_at + self._scanner.lead_s
        # A moment beyond this can wait for the next block, whose forecast is better.
        last_s = min(lead_s + self._scanner.step_s, wait.latest - newest_at)
        first_s = max(lead_s, wait.earliest - newest_at)
        if first_s > last_s or wait.target_deg is None:
            return None
        estimate = forecaster.estimate(first_s)
        was_approaching, wait.was_approaching = wait.was_approaching, False
        if isinstance(estimate, Hold) or estimate.expected_error_deg > self._max_error_deg:
            return None
        ahead_rad = (math.radians(wait.target_deg) - estimate.phase_rad) % _TURN
        wait.was_approaching = ahead_rad < _TURN / 2
        if was_approaching and ahead_rad > _TURN - _OVERSHOOT_RAD:
            ahead_rad = 0.0
        delay_s = first_s + ahead_rad / (_TURN * estimate.frequency_hz)
        if delay_s > last_s:
            return None
        return Decision(
            newest_at + delay_s,
            newest_at,
            block.arrived_at,
            wait.target_deg,
            estimate.expected_error_deg,
            estimate.amplitude_uv,
            {AIMED: 1.0},
        )

    def _give_up(self, wait: _Wait) -> None:
        newest_at, now = self._stream.newest_at, self._clock.now()
        wait.decide(Decision(wait.latest, newest_at, now, wait.target_deg, values={AIMED: 0.0}))
