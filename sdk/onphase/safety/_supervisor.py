"""The safety supervisor: the only way from a decision to the stimulator and the trigger.

Arming sets the output, arms, reads both back, and only then unlocks the trigger. Before each train
it asks the interlocks, and checks the train against what is armed, what was agreed and the dose so
far. It also keeps the count that the stimulator should show, so that a missing or a stray pulse is
noticed. Disarming locks the trigger first, and tries each device even if the other fails.
"""

import asyncio
import contextlib
import dataclasses
import functools
import math
from collections.abc import Sequence
from contextlib import AbstractAsyncContextManager

from onphase._core.errors import DeviceError, SafetyError
from onphase.devices import (
    SKIPPED,
    Alarm,
    Edge,
    Outcome,
    Pair,
    Report,
    Rig,
    StimulatorStatus,
    Train,
    deadline,
)
from onphase.safety._aimed import AimedTrain, Aimer
from onphase.safety._dose import Dose
from onphase.safety._history import DoseHistory
from onphase.safety._interlocks import Interlock
from onphase.safety._limits import TOLERANCE, Limits
from onphase.safety._stimulus import Agreement, Allowance, BlockDose, Stimulus

COUNT_SETTLES_S = 0.5
"""A stimulator's count of pulses is trusted this long after a train."""

UNASKED_HINT = (
    "Disarm the stimulator on its panel. Check that the fire and marker lines are not swapped or "
    "joined, the stimulator's mode, and that nothing else triggers it."
)

_ANSWER_S = 5.0
_ARMING_S = 60.0
_HEAD_START_S = 0.05


class Supervisor:
    """Arms, fires and disarms. It trusts no protocol, policy, rule or engine.

    Args:
        rig: The open rig.
        limits: What no run may exceed.
        interlocks: Each is asked before every train, dry or not.
        history: What the person was given before this run, if that is known.
    """

    def __init__(
        self,
        rig: Rig,
        limits: Limits,
        interlocks: Sequence[Interlock],
        history: DoseHistory | None = None,
    ) -> None:
        self._stimulator = rig.stimulator
        self._trigger = rig.trigger
        self._clock = rig.clock
        self._context = rig.context
        self._interlocks = interlocks
        self.not_before = rig.clock.now() + history.pause_left_s(limits) if history else -math.inf
        """The host time before which no train may begin, for the pause after an earlier run."""
        self._dose = Dose(limits, rig.stimulator, history, self.not_before)
        self._agreement = Agreement(BlockDose())
        self._agreed_pause_s = 0.0
        self._unsent: Stimulus | None = None
        """What the last train has left over, if it was cut short."""
        self._serial_line = asyncio.Lock()
        self._armed_for: Stimulus | None = None
        self._changing = False
        self._revocations = 0
        self._emission: asyncio.Task[list[Edge]] | None = None
        self._aimed: AimedTrain | None = None
        self._ended_for = ""
        self._expected_count: int | None = None
        self._count_settled_at = -math.inf
        self._first_count: int | None = None
        self.status = StimulatorStatus(armed=False)
        self.failed_to_disarm = False

    @property
    def armed(self) -> bool:
        """Whether the stimulator is armed, and the trigger unlocked."""
        return self._armed_for is not None

    @property
    def armed_for(self) -> Stimulus | None:
        """What it is armed for, if it is."""
        return self._armed_for

    @property
    def pulses_counted(self) -> int:
        """The pulses that the stimulator has counted since it was first asked, if it counts."""
        return (self.status.pulse_count or 0) - (self._first_count or 0)

    def agree(self, dose: BlockDose) -> None:
        """Take what the operator agreed to for the next block. Nothing else will be fired."""
        self._agreement = Agreement(dose)
        self._agreed_pause_s = 0.0
        self._unsent = None

    @property
    def pause_before_remainder_s(self) -> float:
        """The pause after which a train that was cut short may be finished, or infinity."""
        return self._dose.pause_before_remainder_s if self._unsent else math.inf

    def objection(self, now: float) -> str | None:
        """The first interlock's reason against a train at this host time, if any has one."""
        for interlock in self._interlocks:
            if reason := interlock.objection(now):
                return reason
        return None

    async def arm(self, stimulus: Stimulus) -> None:
        """Set the output, arm, read both back, and only then unlock the trigger.

        If it is armed with the same placement, only the output is changed and read back. To or from
        a pair it disarms first, since stimulators change their mode only then.

        Raises:
            SafetyError: The stimulus was not agreed to.
            DeviceError: A device failed, or reads back something else.
        """
        if not self._is_remainder(stimulus):
            self._agreement.find(stimulus, "")
        before = self._armed_for
        if before and before.placement == stimulus.placement and not (before.pair or stimulus.pair):
            await self._change_output(stimulus)
            return
        revocations = self._revocations
        await self._make_safe()
        self._stimulator.note_placement(stimulus.placement)
        async with self._serial_line, self._deadline(_ARMING_S, "did not arm"):
            if pair := stimulus.pair:
                await self._stimulator.set_pair(pair)
            else:
                await self._stimulator.set_intensity(stimulus.output_pct)
            await self._stimulator.arm()
            await self._ask_status()
        self._judge(stimulus)
        if self.status.armed is False:
            raise DeviceError(f"{self._stimulator.info.name} was armed, but says that it is not.")
        self._judge_excess()
        async with deadline(_ANSWER_S, f"{self._trigger.info.name} did not unlock"):
            await self._trigger.unlock()
        if revocations != self._revocations:  # a disarm that came meanwhile has the last word
            await self._make_safe()
        else:
            self._armed_for = stimulus
            if before is None:  # otherwise the last pulses have yet to be compared with the count
                self._expected_count = self.status.pulse_count

    async def _change_output(self, stimulus: Stimulus) -> None:
        revocations = self._revocations
        self._changing = True
        async with self._serial_line, self._deadline(_ARMING_S, "did not take the intensity"):
            await self._stimulator.set_intensity(stimulus.output_pct)
            await self._ask_status()
            self._judge(stimulus)
        # After a failure the output is not known, so this is reached only on success.
        if revocations == self._revocations:
            self._armed_for = stimulus
        self._changing = False

    def revoke(self) -> None:
        """Refuse every further train on the fire line, at once. `disarm` must follow."""
        self._armed_for = None
        self._revocations += 1
        if self._aimed:
            self._aimed.stop()

    async def disarm(self) -> None:
        """Stop any train, lock the trigger and disarm. Each is tried, whatever the others do."""
        self.revoke()
        await self._make_safe()

    def fire(
        self,
        train: Train,
        stimulus: Stimulus,
        condition: str,
        report: Report,
        finishes: bool = False,
        aim: Aimer | None = None,
    ) -> "asyncio.Future[list[Edge]]":
        """Have a train emitted if it may be, and otherwise report its edges as refused.

        Args:
            train: The edges. A dry one needs no arming and no agreement.
            stimulus: What the record will say that they delivered.
            condition: The name of the trial's condition, or "".
            report: Is told what became of each edge.
            finishes: Whether it is what the last train has left over.
            aim: Chooses the moment of each later burst, within the stimulus's window.

        Returns:
            The edges, once the train is over. Cancelling the wait does not stop the train.

        Raises:
            SafetyError: The train is beyond a limit, or beyond what was agreed.
        """
        refusal = self.objection(self._clock.now())
        position = None
        if not refusal and not train.dry:
            if self._armed_for is None or self._changing:
                refusal = "the stimulator was not armed"
            else:
                try:
                    _require_set_up(train, stimulus, self._armed_for)
                    if finishes:
                        self._admit_remainder(train, stimulus)
                    else:
                        position = self._admit(train, stimulus, condition)
                except SafetyError as error:
                    _refuse(train, report, error.message)
                    raise
        if refusal:
            refused: asyncio.Future[list[Edge]] = asyncio.get_running_loop().create_future()
            refused.set_result(_refuse(train, report, refusal))
            return refused
        # In a task of its own, so that a run that is cancelled still learns what was emitted.
        self._ended_for = ""
        self._aimed = aim and AimedTrain(
            self._trigger, train, stimulus, aim, lambda: self.objection(self._clock.now())
        )
        self._emission = asyncio.create_task(self._emit(train, stimulus, report, position))
        return asyncio.shield(self._emission)

    async def end_train(self, reason: str) -> None:
        """Stop the train under way, if there is one. Its remaining edges get the reason."""
        if self._is_emitting():
            self._ended_for = reason
            if self._aimed:
                self._aimed.stop()
            async with deadline(_ANSWER_S, f"{self._trigger.info.name} did not stop its train"):
                await self._trigger.cancel()

    def _is_remainder(self, stimulus: Stimulus) -> bool:
        """Whether it is no more and no stronger than what the last train has left over."""
        if self._unsent is None:
            return False
        return Allowance(self._unsent.shortened(len(stimulus.offsets_s)), 1, 0.0).covers(stimulus)

    def _admit_remainder(self, train: Train, stimulus: Stimulus) -> None:
        if not self._is_remainder(stimulus):
            raise SafetyError("A train is more than what the last one has left over.")
        self._dose.admit_remainder(train.start, stimulus.offsets_s[-1])

    def _admit(self, train: Train, stimulus: Stimulus, condition: str) -> int:
        position = self._agreement.find(stimulus, condition)
        waited_s = train.start - self._dose.last_pulse_at
        output_pct = max(stimulus.strongest_pct, round(self.status.intensity_pct or 0))
        pct_mt = self._agreement.dose.pct_mt(stimulus.placement, output_pct)
        self._dose.admit(train.start, stimulus.worst_offsets_s, output_pct, pct_mt, stimulus.pair)
        if waited_s < self._agreed_pause_s - TOLERANCE:
            raise SafetyError(
                f"A pause of {waited_s:.3g} s is shorter than the {self._agreed_pause_s:.3g} s "
                "that was agreed."
            )
        return position

    async def inspect(self) -> bool:
        """While armed, ask both devices, and say whether the stimulator has disarmed itself.

        Raises:
            DeviceError: A device has a fault, or its intensity or its count is not as expected.
        """
        if self._armed_for is None:
            return False
        self._trigger.raise_if_failed()
        settled_at = self._count_settled_at if self._count_is_settled() else None
        await self._read_status()
        if not self.armed:  # it was disarmed from here meanwhile
            return False
        self._judge(self._armed_for)
        if self.status.armed is False:
            return True
        self._judge_excess()
        if self._count_is_settled() and settled_at == self._count_settled_at:
            self._judge_shortfall()
        return False

    async def inspect_disarmed(self) -> bool:
        """While disarmed, ask the stimulator, and say whether it has been armed on its panel.

        Raises:
            DeviceError: It has counted pulses that were not asked for.
        """
        try:
            await self._read_status()
        except DeviceError:  # the trigger is locked, and the next arming will meet the fault
            return False
        self._judge_excess()
        if self._count_is_settled():
            self._expected_count = self.status.pulse_count
        return bool(self.status.armed)

    async def _read_status(self) -> None:
        async with self._serial_line, self._deadline(_ANSWER_S, "did not give its status"):
            await self._ask_status()

    async def _ask_status(self) -> None:
        self.status = await self._stimulator.status()
        if self._first_count is None:
            self._first_count = self.status.pulse_count

    def _count_is_settled(self) -> bool:
        return not self._is_emitting() and self._clock.now() >= self._count_settled_at

    def _is_emitting(self) -> bool:
        return self._emission is not None and not self._emission.done()

    async def _emit(
        self, train: Train, stimulus: Stimulus, report: Report, position: int | None
    ) -> list[Edge]:
        # Until the trigger has reported, every edge may have brought a pulse.
        pulses_per_edge = 2 if stimulus.pair else 1
        self._expect(0 if train.dry else pulses_per_edge * len(train.offsets_s))
        limit_s = train.end - self._clock.now() + _ANSWER_S
        emit = self._aimed.emit if self._aimed else functools.partial(self._trigger.emit, train)
        async with deadline(limit_s, f"{self._trigger.info.name} did not finish its train"):
            edges = await emit(lambda edge: report(self._explained(edge)))
        edges = [self._explained(edge) for edge in edges]
        if train.dry:
            return edges
        sent = [edge for edge in edges if edge.outcome.sent]
        if sent:
            last_edge_at = latest_edge_at(train, sent[-1], self._clock.now())
            self._dose.cut_short(last_edge_at + stimulus.after_edge_s)
            if position is not None:
                self._agreed_pause_s = self._agreement.take(position).pause_s
            unsent = len(edges) - len(sent) - sum(edge.reason == SKIPPED for edge in edges)
            self._unsent = stimulus.shortened(unsent) if unsent else None
        else:
            self._dose.take_back()
        self._expect(pulses_per_edge * (len(sent) - len(edges)))
        self._count_settled_at = self._clock.now() + COUNT_SETTLES_S
        return edges

    def _explained(self, edge: Edge) -> Edge:
        was_ended = edge.outcome is Outcome.CANCELLED and self._ended_for
        return dataclasses.replace(edge, reason=str(self._ended_for)) if was_ended else edge

    def _expect(self, more_pulses: int) -> None:
        if self._expected_count is not None:
            self._expected_count += more_pulses

    async def _make_safe(self) -> None:
        self._armed_for = None
        self._changing = False
        locking = asyncio.create_task(self._lock_trigger())
        try:
            # The trigger goes first, but one that hangs must not keep the stimulator armed.
            await asyncio.wait([locking], timeout=_HEAD_START_S)
            await self._disarm_stimulator()
        finally:
            (failure,) = await asyncio.gather(locking, return_exceptions=True)
            await self._collect_emission()
        if failure:
            raise failure

    async def _collect_emission(self) -> None:
        emission = self._emission
        if emission is None:
            return
        if not emission.done():
            await asyncio.wait([emission], timeout=_ANSWER_S)
            emission.cancel()
            await asyncio.wait([emission], timeout=_ANSWER_S)
        if emission.done() and not emission.cancelled():
            emission.exception()  # `fire` has raised it, or the run is ending for another reason

    async def _lock_trigger(self) -> None:
        async with deadline(_ANSWER_S, f"{self._trigger.info.name} did not lock"):
            await self._trigger.lock()

    async def _disarm_stimulator(self) -> None:
        name = self._stimulator.info.name
        try:
            async with self._serial_line, self._deadline(_ANSWER_S, "did not disarm"):
                await self._stimulator.disarm()
                await self._ask_status()
            if self.status.armed:
                raise DeviceError(f"{name} was told to disarm, but says that it is armed.")
        except Exception:
            if not self.failed_to_disarm:
                self._context.operator.tell(
                    Alarm(f"DISARM {name} BY HAND NOW. It cannot be disarmed from here.")
                )
            self.failed_to_disarm = True
            raise

    def _deadline(self, seconds: float, what: str) -> AbstractAsyncContextManager[None]:
        info = self._stimulator.info
        if not info.remote_disarm:  # it is set by hand, and people take their time
            return contextlib.nullcontext()
        return deadline(seconds, f"{info.name} {what}")

    def _judge(self, stimulus: Stimulus) -> None:
        info = self._stimulator.info
        status = self.status
        temperature = status.coil_temperature_c
        if status.overheated or (temperature or 0) >= info.max_coil_temperature_c:
            reading = "" if temperature is None else f" ({temperature:.1f} °C)"
            raise DeviceError(f"The coil is too hot{reading}.", "Let it cool, or change it.")
        if status.fault:
            raise DeviceError(f"{info.name} reports a fault: {status.fault}.")
        if _rounded(status.pair) != _rounded(stimulus.pair):
            raise DeviceError(
                f"{info.name} would fire {_describe(status.pair)}, and was set to "
                f"{_describe(stimulus.pair)}.",
                "Was it changed on its panel?",
            )
        reads_pct = status.intensity_pct
        if reads_pct is not None and abs(reads_pct - stimulus.output_pct) > 0.5:
            raise DeviceError(
                f"{info.name} is at {reads_pct:g} %, and not at the {stimulus.output_pct} % that "
                "was set.",
                "Was it changed on its panel?",
            )

    def _judge_excess(self) -> None:
        if self._surplus() > 0:
            raise DeviceError(
                f"{self._describe_count()} The others were not asked for.", UNASKED_HINT
            )

    def _judge_shortfall(self) -> None:
        if self._surplus() < 0:
            raise DeviceError(
                self._describe_count(), "Check the trigger cable and the stimulator's mode."
            )

    def _surplus(self) -> int:
        count = self.status.pulse_count
        return 0 if count is None or self._expected_count is None else count - self._expected_count

    def _describe_count(self) -> str:
        return (
            f"{self._stimulator.info.name} counts {self.status.pulse_count} pulses, where "
            f"{self._expected_count} were asked for."
        )


def latest_edge_at(train: Train, last_sent: Edge, now: float) -> float:
    """When a train that has just ended made its last edge. A stalled one may have come just now."""
    due = train.start + train.offsets_s[last_sent.position]
    return max(due, now) if last_sent.outcome is Outcome.UNKNOWN else due


def _require_set_up(train: Train, stimulus: Stimulus, armed_for: Stimulus) -> None:
    described = (stimulus.setting, stimulus.placement, stimulus.edges_s)
    if described != (armed_for.setting, armed_for.placement, train.offsets_s):
        raise SafetyError("A train does not match what the stimulator was set up for.")


def _rounded(pair: Pair | None) -> tuple[int, int, float] | None:
    return (pair.first_pct, pair.second_pct, round(pair.interval_s, 6)) if pair else None


def _describe(pair: Pair | None) -> str:
    if pair is None:
        return "single pulses"
    return f"{pair.first_pct} and {pair.second_pct} %, {1000 * pair.interval_s:g} ms apart"


def _refuse(train: Train, report: Report, reason: str) -> list[Edge]:
    edges = [Edge(at, Outcome.REFUSED, reason=reason) for at in range(len(train.offsets_s))]
    for edge in edges:
        report(edge)
    return edges
