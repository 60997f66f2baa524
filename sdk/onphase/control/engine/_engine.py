"""The run's one state machine. Events and the time go in, and actions come out.

It does no I/O and reads no clock. `_states.py` has its transitions, and the shell carries out its
actions. It is not what keeps a person safe: the supervisor judges every train again.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace

from onphase._core.errors import DeviceError, OnphaseError
from onphase._core.reasons import Reason
from onphase._core.seeds import random_stream
from onphase.control.api._commands import Fail, Pause, Resume, SetIntensity, Stop
from onphase.control.engine import _messages as m
from onphase.control.engine._questions import (
    first_placement,
    placement_question,
)
from onphase.control.engine._states import TRANSITIONS, Cause, State
from onphase.devices import Placement
from onphase.experiment import (
    OPEN_LOOP_LEAD_S,
    PlannedBlock,
    Trial,
    TrialResult,
    random_target_deg,
)
from onphase.plan import Plan, capped
from onphase.safety import TOLERANCE, Stimulus

_PREPARE_S = 0.2  # before a scan: for a status exchange, and to put the intent on disk
_ARM_AHEAD_S = 10.0  # A block's wait is spent disarmed, but for this much.
_MAX_REFUSALS = 20
_MAX_EMPTY_SCANS = 3
_LOWEST_PCT_MT = 10.0
_NO_DATA_ADVICE = "Check the amplifier's stream, and the rig's latencies."
# Even with no rest, the reference phase of the last trigger needs the second after it.
_MIN_LAST_REST_S = 1.5
_NOT_URGENT = {
    State.CALIBRATING,
    State.PAUSED,
    State.ASKING,
    State.FIRING,
    State.RESTING,
    State.ENDED,
}


class RunStoppedError(OnphaseError):
    """The operator ended the run, or it could not go on."""

    exit_status = 3


class Engine:
    """Takes a run through its blocks, trial by trial. All times are host times.

    Args:
        plan: What is being run. Until calibration, a command is judged against its blocks.
        live: Whether trials that fire go down the fire line.
        hand_set: Whether the stimulator can be set, armed and disarmed only on its panel.
        first_pulse_from: When the pause after the person's last run ends.
    """

    def __init__(
        self, plan: Plan, live: bool, hand_set: bool = False, first_pulse_from: float = -math.inf
    ) -> None:
        self._plan = plan
        self._live = live
        self._hand_set = hand_set
        self._jitter = random_stream(plan.seed, "pauses")
        self._actions: list[m.Action] = []
        self.state = State.CALIBRATING
        self.wake_at = math.inf
        """When the shell is to send `Due`."""
        self.paused = False
        self.blocks: Sequence[PlannedBlock] = plan.blocks
        self.block_index = -1
        self.results: list[TrialResult] = []
        """The results of the current block's trials."""
        self.trains_done = 0
        self.cap_pct_mt = plan.facts.cap_pct_mt
        """The intensity to which the operator has lowered the run, if they have."""

        self._chosen: Trial | None = None
        self._cut: m.BeginScan | None = None
        """The train that was cut short, while `_chosen` is what it has left over."""
        self._questions: deque[m.Question] = deque()
        self._placement: Placement | None = None
        self._armed_for: Stimulus | None = None
        """What the stimulator has been told to arm for, and has not been told to drop."""
        self._lost_arming = False
        self._scan: m.BeginScan | None = None
        self._scan_began = 0.0
        self._decision = m.Decision(0.0)
        self._scans = 0
        self._refusals = 0
        self._empty_scans = 0
        self._last_pulse_at = -math.inf
        self._pause_ends_at = -math.inf
        self._gap_ends_at = first_pulse_from
        self._arm_from = -math.inf

    @property
    def trial(self) -> Trial | None:
        """The current trial, no stronger than the operator allows."""
        return self._chosen and self._allowed(self._chosen)

    @property
    def eager_from(self) -> float:
        """From when on every block of samples is urgent."""
        return math.inf if self.state in _NOT_URGENT else self._not_before() - OPEN_LOOP_LEAD_S

    def trial_left_s(self, now: float) -> float:
        """About how long the current trial has to go: the pause before it, and its train."""
        length_s = self._chosen.stimulus.offsets_s[-1] if self._chosen else 0.0
        if self.state in (State.FIRING, State.REVIEWING):
            return max(0.0, self._decision.pulse_at + length_s - now)
        return self.wait_left_s(now) + length_s

    def wait_left_s(self, now: float) -> float:
        """How long it is until the next train may begin."""
        if self.state in (State.CALIBRATING, State.RESTING, State.ENDED):
            return 0.0
        return max(0.0, self._not_before() - now)

    def refusal(self, command: object) -> str | None:
        """Why a command would not be carried out, or None."""
        if not isinstance(command, SetIntensity) or command.pct_mt is None:
            return None
        doses = [block.dose for block in self.blocks if block.allowances]
        if not doses:
            return "This run fires no pulse."
        if any(dose.thresholds is None for dose in doses):
            return "A hunt has no motor threshold to set an intensity by. Pause or stop it."
        highest = max(
            dose.asked_pct_mt(each.stimulus) or 0 for dose in doses for each in dose.allowances
        )
        if not _LOWEST_PCT_MT <= command.pct_mt <= highest + TOLERANCE:
            return f"The intensity can be set from {_LOWEST_PCT_MT:g} to {highest:.4g} % MT."
        return None

    def handle(self, event: m.Input, now: float) -> list[m.Action]:
        """Take one event at this time, and give what is to be done, in order."""
        self._actions = []
        if isinstance(event, m.Decision) and self.state is State.SCANNING:
            self._fire(event)  # looked for first, as it is the one event that cannot wait
        elif self.state is not State.ENDED and not self._handle_interruption(event, now):
            self._handle_step(event, now)
        return self._actions

    def _handle_interruption(self, event: m.Input, now: float) -> bool:
        """Take an event that can come in any state, and say whether it was one."""
        match event:
            case Stop():
                self._abort(RunStoppedError(event.reason))
            case Fail():
                self._abort(event.error)
            case Pause():
                if not self.paused:
                    self.paused = True
                    self._disarm_and_interrupt("Paused", None, now)
            case Resume():
                self._resume(now)
            case SetIntensity():
                self._set_intensity(event, now)
            case m.LostArming():
                if self._armed_for:
                    self._lost_arming = True
                    question = "The stimulator disarmed itself. Arm it again and go on?"
                    self._disarm_and_interrupt("The stimulator disarmed itself", question, now)
            case m.StoodStill():
                question = "This program was suspended, or stood still. Arm again and go on?"
                self._disarm_and_interrupt("The program stood still", question, now)
            case m.PulsesMissed():
                # A stimulator that has disarmed itself explains what went missing.
                if not self._lost_arming:
                    hint = "Check the trigger and loopback cables, and the rig's [loopback] labels."
                    self._abort(DeviceError("Pulses were asked for and not observed.", hint))
            case _:
                return False
        return True

    def _handle_step(self, event: m.Input, now: float) -> None:
        """Take the event that the current state is waiting for."""
        match self.state, event:
            case State.CALIBRATING, m.Planned(blocks, questions):
                self.blocks = blocks
                self._questions.extend(questions)
                self._placement = first_placement(blocks)
                self._begin_block(now)
            case State.CHOOSING, m.Chosen(None):
                self._end_block()
            case State.CHOOSING, m.Chosen(trial):
                self._chosen = trial
                self._ready(Cause.DONE, now)
            case State.ASKING, m.Replied(agreed):
                self._take_reply(agreed, now)
            case State.ARMING, m.Armed():
                self._lost_arming = False
                self._ready(Cause.DONE, now)
            case State.WAITING, m.Due():
                self._ready(Cause.DONE, now)
            case State.CHECKING, m.Checked():
                self._begin_scan(now)
            case State.SCANNING, m.Due(holding):
                self._give_up_scan(holding, now)
            case State.FIRING, m.Emitted(None, refusal):
                self._retry(refusal, now)
            case State.FIRING, m.Emitted(float() as last_pulse_at):
                self._review(last_pulse_at)
            case State.REVIEWING, m.Reviewed(result):
                self._next_trial(result)
            case State.REVIEWING, m.CutShort(pulses, pause_s):
                self._take_remainder(pulses, pause_s, now)
            case State.SETTLING, m.Settled():
                self._leave_block(now)
            case State.RESTING, m.Due():
                self._go(Cause.DONE, m.Finish(None))
            case _:
                self._abort(RuntimeError(f"The engine got {event} in the state {self.state.name}."))

    def _go(self, cause: Cause, *actions: m.Action, wake_at: float = math.inf) -> None:
        self.state = TRANSITIONS[self.state, cause]
        self.wake_at = wake_at
        self._actions += actions

    def _abort(self, error: BaseException) -> None:
        self._disarm()
        self._go(Cause.ABORT, m.Finish(error))

    def _disarm(self) -> None:
        self._armed_for = None
        self._actions.append(m.Disarm())

    def _disarm_and_interrupt(self, remark: str, question: str | None, now: float) -> None:
        """Disarm. If it was armed, the question must be answered before it is armed again."""
        if question and self._armed_for:
            self._questions.append(m.Question("action", question))
        self._disarm()
        self._actions.append(m.Remark(remark))
        self._interrupt(now)

    def _interrupt(self, now: float) -> None:
        if (self.state, Cause.INTERRUPTED) in TRANSITIONS:
            self._actions.append(m.Abandon())
            self._ready(Cause.INTERRUPTED, now)

    def _resume(self, now: float) -> None:
        if self.paused:
            self.paused = False
            self._actions.append(m.Remark("Resumed"))
        if self.state is State.PAUSED:
            self._ready(Cause.DONE, now)

    def _set_intensity(self, command: SetIntensity, now: float) -> None:
        if self.refusal(command):
            return
        is_raised = (command.pct_mt or math.inf) > (self.cap_pct_mt or math.inf)
        before = self.trial
        self.cap_pct_mt = command.pct_mt
        level = f"at most {command.pct_mt:g} % MT" if command.pct_mt else "the protocol's"
        if is_raised and (self.state is State.FIRING or (self._cut and self.trial == before)):
            level += ", but not for the train that has begun,"
        self._actions.append(m.Remark(f"The intensity was set to {level}"))
        if self.state is State.FIRING:
            assert self._scan is not None
            running = self._scan.trial
            is_too_strong = self._allowed(running).stimulus.setting != running.stimulus.setting
            if self._scan.fires and is_too_strong:
                self._disarm()  # which ends the train. Its remainder is armed for anew.
        elif self.state is not State.ARMING:  # which looks at the intensity again when it is done
            self._interrupt(now)

    def _allowed(self, trial: Trial) -> Trial:
        return capped(self._block, trial, self.cap_pct_mt)

    @property
    def _block(self) -> PlannedBlock:
        return self.blocks[self.block_index]

    def _not_before(self) -> float:
        gap_ends_at = self._gap_ends_at if self._block.allowances else -math.inf
        return max(self._pause_ends_at, gap_ends_at)

    def _begin_block(self, now: float) -> None:
        self._chosen = None
        if self.block_index + 1 == len(self.blocks):
            rest_s = max(self._plan.protocol.rest_after_s, _MIN_LAST_REST_S)
            self._go(Cause.NO_MORE_BLOCKS, wake_at=now + rest_s)
            return
        self.block_index += 1
        self.results = []
        if wait_s := self._block.plan.settings.wait_before_s:
            wait_ends_at = (self._last_pulse_at if self.trains_done else now) + wait_s
            self._pause_ends_at = max(self._pause_ends_at, wait_ends_at)
            self._arm_from = wait_ends_at - _ARM_AHEAD_S
        self._go(Cause.BLOCK_BEGINS, m.BeginBlock(self._block), m.Choose(self._block, ()))

    def _end_block(self) -> None:
        self._go(Cause.NO_MORE_TRIALS, m.Settle())

    def _leave_block(self, now: float) -> None:
        if self._block.allowances:
            gap_ends_at = self._last_pulse_at + self._plan.limits.longest_pause_s
            self._gap_ends_at = max(self._gap_ends_at, gap_ends_at)
        # A stimulator that is armed manually stays armed, if the coil stays and there is no wait.
        later = self.blocks[self.block_index + 1 :]
        waits = bool(later and later[0].plan.settings.wait_before_s)
        stays_armed = self._hand_set and first_placement(later) == self._placement and not waits
        if self._armed_for and not stays_armed:
            self._disarm()
        self._begin_block(now)

    def _wanted(self) -> Stimulus | None:
        """What the stimulator must be armed for. A catch trial is armed like those around it."""
        trial = self.trial
        if not (self._live and self._block.allowances and trial):
            return None
        if trial.stimulus.fires:
            return trial.stimulus
        weakest = min(
            (each for each in self._block.envelope.trials if each.stimulus.fires),
            key=lambda each: (each.stimulus.placement != self._placement, each.stimulus.output_pct),
        )
        return self._armed_for or self._allowed(weakest).stimulus

    def _ready(self, cause: Cause, now: float) -> None:
        """Send the trial to the first thing that stands between it and its scan."""
        self._go(cause)
        wanted = self._wanted()
        if wanted:
            self._move_coil(wanted)
        check_at = self._not_before() - _PREPARE_S
        if self.paused:
            self._go(Cause.PAUSE)
        elif wanted and self._questions:
            self._go(Cause.QUESTION, m.Ask(self._questions[0]))
        elif now < self._arm_from - TOLERANCE:
            self._go(Cause.TOO_EARLY, wake_at=self._arm_from)
        elif wanted and not (self._armed_for and self._armed_for.setting == wanted.setting):
            self._armed_for = wanted
            self._go(Cause.NOT_ARMED, m.Arm(wanted))
        elif now < check_at - TOLERANCE:
            self._go(Cause.TOO_EARLY, wake_at=check_at)
        else:
            self._go(Cause.CLEAR, m.Check())

    def _move_coil(self, wanted: Stimulus) -> None:
        if wanted.placement == self._placement:
            return
        if self._armed_for:
            self._disarm()
        self._questions.append(
            placement_question(wanted.placement, self._block, self._plan.hidden, self.cap_pct_mt)
        )
        self._placement = wanted.placement

    def _take_reply(self, agreed: bool, now: float) -> None:
        question = self._questions.popleft()
        if agreed:
            self._ready(Cause.DONE, now)
        else:
            last_line = question.text.splitlines()[-1]
            self._abort(RunStoppedError(f"The operator did not confirm: {last_line}"))

    def _begin_scan(self, now: float) -> None:
        trial = self.trial
        assert trial is not None
        self._scans += 1
        target_deg = trial.target_phase_deg
        if trial.random_phase:
            target_deg = random_target_deg(self._plan.seed, self._scans)
        fires = self._live and trial.stimulus.fires
        not_before = self._not_before()
        finishes = self._cut.train if self._cut else None
        self._scan = m.BeginScan(
            self._scans, self._block, trial, fires, target_deg, not_before, finishes
        )
        self._scan_began = max(now, not_before)
        self._go(Cause.DONE, self._scan, wake_at=self._scan_began + self._scan_limit_s())

    def _scan_limit_s(self) -> float:
        assert self._scan is not None
        scanning = self._plan.protocol.scanning
        patience_s = self._scan.trial.rule.patience_s
        is_default = "limit_s" not in scanning.model_fields_set
        return patience_s if patience_s and is_default else scanning.limit_s

    def _give_up_scan(self, holding: Reason | None, now: float) -> None:
        self._actions.append(m.Abandon())
        self._empty_scans += 1
        what = (
            f"A scan of {self._scan_limit_s():g} s found no moment to fire "
            f"(mostly: {holding or 'no data'})."
        )
        if self._empty_scans >= _MAX_EMPTY_SCANS:
            message = f"{what} That is {self._empty_scans} in a row."
            self._abort(RunStoppedError(message, holding.advice if holding else _NO_DATA_ADVICE))
            return
        self._actions.append(m.Remark(f"{what} It ended"))
        if self._armed_for:
            self._disarm()
            self._questions.append(m.Question("action", f"{what} Arm and scan again?"))
        self._ready(Cause.NOTHING_FOUND, now)

    def _fire(self, decision: m.Decision) -> None:
        assert self._scan is not None
        self._decision = decision
        wait_s = max(0.0, decision.pulse_at - self._scan_began)
        self._go(Cause.DONE, m.Emit(self._scan, decision, wait_s))

    def _retry(self, refusal: str, now: float) -> None:
        self._refusals += 1
        if self._refusals >= _MAX_REFUSALS:
            hint = "On a slow or busy host, close other programs."
            message = f"{self._refusals} trains in a row were refused: {refusal}."
            self._abort(DeviceError(message, hint))
        else:
            self._ready(Cause.NOTHING_SENT, now)

    def _review(self, last_pulse_at: float) -> None:
        assert self._scan is not None
        trial = self._scan.trial
        self._refusals = 0
        self._empty_scans = 0
        self._last_pulse_at = last_pulse_at
        jitter_s = self._jitter.uniform(0, trial.pause_jitter_s)
        self._pause_ends_at = last_pulse_at + trial.pause_s + jitter_s
        self._go(Cause.DONE, m.Review(self._scan, self._decision))

    def _take_remainder(self, pulses: int, pause_s: float, now: float) -> None:
        assert self._scan is not None
        trial = self._scan.trial
        self._cut = self._cut or self._scan
        self._chosen = replace(trial, stimulus=trial.stimulus.shortened(pulses))
        self._pause_ends_at = now + pause_s
        self._ready(Cause.CUT_SHORT, now)

    def _next_trial(self, result: TrialResult) -> None:
        if self._cut:  # To the policy, a train and its remainder are one trial.
            stimulus = replace(result.trial.stimulus, offsets_s=self._cut.trial.stimulus.offsets_s)
            result = replace(result, trial=replace(result.trial, stimulus=stimulus))
            self._cut = None
        self.trains_done += 1
        self.results.append(result)
        if len(self.results) >= self._block.envelope.trains:
            self._end_block()
        else:
            self._go(Cause.NEXT_TRIAL, m.Choose(self._block, tuple(self.results)))
