"""Working out how far a run has come, for whoever watches."""

import math
from collections import deque
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from onphase.control.api._records import Progress
from onphase.control.engine._engine import Engine
from onphase.control.engine._states import State
from onphase.control.shell._arming import Arming
from onphase.control.shell._ledger import Ledger
from onphase.control.shell._stream import Stream
from onphase.devices import Block, Rig
from onphase.experiment import PlannedBlock, expected_s
from onphase.safety import Stimulus

_MODES = {
    State.CALIBRATING: "calibrating",
    State.ASKING: "waiting",
    State.SCANNING: "scan",
    State.FIRING: "trigger",
    State.RESTING: "resting",
}
_RMS_S = 0.2
_RMS_RATE_HZ = 1000
_AFTER_PULSE_S = 0.5


class Meter:
    """Makes a run's `Progress` records.

    Args:
        folder: The run's folder.
        rig: The open rig.
        engine: For the state and the plan.
        stream: For the newest samples.
        ledger: For the pulses so far.
        arming: For the stimulator's state.
        rests_s: The lengths of the first and the last rest.
    """

    def __init__(
        self,
        folder: Path,
        rig: Rig,
        engine: Engine,
        stream: Stream,
        ledger: Ledger,
        arming: Arming,
        rests_s: tuple[float, float],
    ) -> None:
        self._folder = folder
        self._rig = rig
        self._engine = engine
        self._stream = stream
        self._ledger = ledger
        self._arming = arming
        self._rests_s = rests_s
        self._fraction_done = 0.0
        self._picks: list[int] = []
        self._weights = np.zeros(0)
        self._blocks: deque[Block] = deque()
        self._rms_uv: float | None = None
        self.artifact_until = -np.inf
        """The host time until which the signal holds a pulse."""

    def follow(self, weights: dict[str, float]) -> None:
        """Take the target signal's weights."""
        self._picks = [self._rig.amplifier.info.channels.index(name) for name in weights]
        self._weights = np.array(list(weights.values()))

    def add(self, block: Block) -> None:
        """Keep the last fraction of a second."""
        self._blocks.append(block)
        while block.next_index - self._blocks[0].next_index > _RMS_S * self._stream.sfreq:
            self._blocks.popleft()

    def progress(
        self, elapsed_s: float, asking: bool, holding: str | None, coil_c: float | None
    ) -> Progress:
        """The record for this moment, given what only the shell knows."""
        engine = self._engine
        armed = self._arming.may_be_armed
        newest = self._stream.newest
        between = "refractory" if engine.trains_done or self._ledger.delivered else "preparing"
        mode = "waiting" if asking else _MODES.get(engine.state, between)
        if engine.paused and not armed and mode not in ("calibrating", "resting", "waiting"):
            mode = "paused"
        if self._blocks and self._rig.clock.now() > self.artifact_until + _AFTER_PULSE_S:
            self._rms_uv = self._measure_rms_uv()
        now_pct, now_pct_mt = self._intensity(self._arming.stimulus)
        next_pct, next_pct_mt = self._intensity(engine.trial.stimulus if engine.trial else None)
        left_s = self._left_s(elapsed_s)
        whole_s = sum(self._rests_s) + _without_spares_s(engine.blocks)
        later_blocks = engine.blocks[engine.block_index + 1 :]
        later_trains = sum(block.envelope.trains - block.spare_trains for block in later_blocks)
        self._fraction_done = max(self._fraction_done, 1 - left_s / whole_s)
        return Progress(
            folder=self._folder,
            realtime=self._rig.clock.realtime,
            mode=mode,
            elapsed_s=elapsed_s,
            fraction_done=self._fraction_done,
            trains_done=engine.trains_done,
            trains=engine.trains_done + self._trials_left() + later_trains,
            armed=armed,
            data_age_s=newest.arrived_at - self._stream.newest_at if newest else 0.0,
            signal_rms_uv=self._rms_uv,
            holding=holding,
            coil_temperature_c=coil_c,
            left_s=left_s,
            intensity_pct=now_pct,
            intensity_pct_mt=now_pct_mt,
            pulses=self._ledger.delivered,
            undelivered=self._ledger.undelivered,
            arming=self._arming.state,
            next_intensity_pct=next_pct,
            next_intensity_pct_mt=next_pct_mt,
            retries=self._ledger.retries,
            block=engine.blocks[engine.block_index].plan.number if engine.block_index >= 0 else 0,
            next_train_in_s=engine.wait_left_s(self._rig.clock.now()),
        )

    def _intensity(self, stimulus: Stimulus | None) -> tuple[float | None, float | None]:
        """In percent of the output, and of the motor threshold."""
        if stimulus is None or not stimulus.fires:
            return None, None
        # A stimulator that is set by hand stays armed through a dry block, which has no threshold.
        doses = (
            block.dose for block in reversed(self._engine.blocks[: self._engine.block_index + 1])
        )
        dose = next(each for each in doses if each.allowances)
        return stimulus.output_pct, dose.pct_mt(stimulus.placement, stimulus.output_pct)

    def _measure_rms_uv(self) -> float | None:
        every = max(1, int(self._stream.sfreq // _RMS_RATE_HZ))
        picked = [block.samples[::every].take(self._picks, axis=1) for block in self._blocks]
        with np.errstate(invalid="ignore"):
            target = np.concatenate(picked).dot(self._weights)
            target -= target.sum() / len(target)
            rms_uv = math.sqrt(target.dot(target) / len(target))
        return rms_uv if math.isfinite(rms_uv) else None

    def _trials_left(self) -> int:
        """Of the current block, with the one under way and a repeat for each spoilt one."""
        engine = self._engine
        if engine.block_index < 0 or engine.state in (State.SETTLING, State.RESTING):
            return 0
        block = engine.blocks[engine.block_index]
        unused = max(0, block.spare_trains - sum(each.spoilt for each in engine.results))
        return max(0, block.envelope.trains - unused - len(engine.results))

    def _left_s(self, elapsed_s: float) -> float:
        engine = self._engine
        if engine.state is State.RESTING:
            return max(0.0, engine.wake_at - self._rig.clock.now())
        left_s = max(0.0, self._rests_s[0] - elapsed_s) + self._rests_s[1]
        if engine.block_index < 0:
            return left_s + _without_spares_s(engine.blocks)
        block, *later_blocks = engine.blocks[engine.block_index :]
        if trials := self._trials_left():
            left_s += engine.trial_left_s(self._rig.clock.now()) + (trials - 1) * _trial_s(block)
        if later_blocks:
            left_s += block.mean_pause_s + _without_spares_s(later_blocks)
        return left_s


def _trial_s(block: PlannedBlock) -> float:
    return (block.expected_s - block.plan.settings.wait_before_s) / block.envelope.trains


def _without_spares_s(blocks: Sequence[PlannedBlock]) -> float:
    return expected_s(blocks) - sum(block.spare_trains * _trial_s(block) for block in blocks)
