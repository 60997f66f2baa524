"""The rest with which a run begins, and all that is learnt from it before anything is armed."""

import asyncio
import functools
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

from onphase.control.shell._amplitudes import SAMPLE_EVERY_S, Amplitudes
from onphase.control.shell._own_code import call_off_loop
from onphase.devices import Block, Rig, Samples
from onphase.experiment import PlannedBlock, Rest, Signals, followed_trackers
from onphase.phase import Calibration, Calibrator, Tracker
from onphase.plan import Plan

_EAGER_S = 1.0  # The rest's last second is read block by block, to learn the rig's timing.
_KEPT_FOR_RULES_S = 120.0
_WARM_UP_S = 2.0
_MODELLED_FIT_S = 0.5


@dataclass(frozen=True)
class Trackers:
    """What follows the EEG from the end of the rest on."""

    target: Tracker | None
    sites: Sequence[Tracker]
    amplitudes: Amplitudes | None


class Baseline:
    """Collects the first rest, and keeps the newest samples for the trackers to start from.

    Args:
        plan: What is being run.
        rig: The open rig.
        weights: The target signal, as a weight for each of its channels.
        blocks: The plan before calibration.
    """

    def __init__(
        self, plan: Plan, rig: Rig, weights: dict[str, float], blocks: Sequence[PlannedBlock]
    ) -> None:
        self._plan = plan
        self._info = info = rig.amplifier.info
        self._range_uv = info.ranges_uv or info.range_uv
        self._clock = rig.clock
        self.duration_s = plan.rest_s
        self.eager_from = -math.inf
        """From when on each block is to be read as it comes."""
        self._samples = round(self.duration_s * info.sfreq)
        self._calibrator = None
        if plan.experiment.needs_calibration and not plan.calibration:
            self._calibrator = Calibrator(
                plan.protocol.targeting,
                info.channels,
                info.sfreq,
                range_uv=self._range_uv,
                not_eeg=info.not_eeg,
            )
        windows = (trial.amplitude_window for block in blocks for trial in block.envelope.trials)
        self._needs_amplitudes = any(window and window.is_relative for window in windows)
        self._kept = None
        if plan.experiment.rules or self._needs_amplitudes:
            seconds = min(self.duration_s, _KEPT_FOR_RULES_S)
            self._kept = Signals(info.channels, info.sfreq, weights, seconds)
        self._newest: deque[Samples] = deque()
        self._newest_count = 0
        self._over = asyncio.Event()

    @property
    def is_over(self) -> bool:
        """Whether all of the rest has been recorded."""
        return self._over.is_set()

    def feed(self, block: Block) -> None:
        """Take a block, during the rest or while it is being learnt from."""
        self._keep_newest(block)
        if self.is_over:
            return
        of_rest = block.samples[: max(0, self._samples - block.first_index)]
        if self._calibrator and block.lost_before:
            self._calibrator.interrupt()
        if self._calibrator and len(of_rest):
            self._calibrator.push(of_rest)
        if self._kept and len(of_rest):
            self._kept.push(of_rest, block.first_index)
        left_s = (self._samples - block.next_index) / self._info.sfreq
        self.eager_from = self._clock.now() + left_s - _EAGER_S if left_s > 0 else math.inf
        if left_s <= 0:
            self._over.set()

    async def until_over(self) -> None:
        """Wait for the rest to end."""
        await self._over.wait()

    async def calibrate(self, horizon_s: float) -> Calibration | None:
        """Fit what the protocol needs, for pulses this long after the newest sample."""
        if self._calibrator is None:
            return self._plan.calibration
        require_rhythm = self._plan.protocol.calibration.require_rhythm
        finish = functools.partial(
            self._calibrator.finish, horizon_s=horizon_s, require_rhythm=require_rhythm
        )
        calibration = await self._clock.offload(finish, _MODELLED_FIT_S)
        calibration.person = self._plan.person
        return calibration

    def tracker(self, calibration: Calibration) -> Tracker:
        """A fresh tracker of the target."""
        targeting = self._plan.protocol.targeting
        info = self._info
        return calibration.tracker(targeting, info.channels, info.sfreq, range_uv=self._range_uv)

    async def prepare(
        self,
        calibration: Calibration | None,
        tracker: Tracker | None,
        weights: dict[str, float],
        horizon_s: float,
    ) -> Trackers:
        """Let each rule learn from the rest, and bring the trackers up to the newest sample."""
        sites: Sequence[Tracker] = ()
        amplitudes = None
        if kept := self._kept:
            kept.target = weights
            targeting, person = self._plan.protocol.targeting, self._plan.person
            rest = Rest(kept, self._info, targeting, calibration, horizon_s, person)
            for rule in self._plan.experiment.rules:
                prepare = functools.partial(rule.prepare, rest)
                await call_off_loop(self._clock, prepare, f"The rule {type(rule).__name__}")
            sites = followed_trackers(rest)
            if calibration and self._needs_amplitudes:
                measure = functools.partial(self._amplitudes, calibration, kept)
                amplitudes = await self._clock.offload(measure, 0.0)
        # Each runs its code once here, so that no step of a scan is the first.
        for each in [*([tracker] if tracker else []), *sites]:
            for samples in self._newest:
                each.push(samples)
            each.estimate(0.01)
        self._kept = None
        self._calibrator = None
        self._newest.clear()
        return Trackers(tracker, sites, amplitudes)

    def _amplitudes(self, calibration: Calibration, rest: Signals) -> Amplitudes:
        amplitudes = Amplitudes()
        tracker = self.tracker(calibration)
        for samples in rest.pages(SAMPLE_EVERY_S):
            tracker.push(samples)
            amplitudes.add(tracker.amplitude_uv())
        return amplitudes

    def _keep_newest(self, block: Block) -> None:
        if block.lost_before:
            self._newest.clear()
            self._newest_count = 0
        self._newest.append(block.samples)
        self._newest_count += len(block.samples)
        while self._newest_count - len(self._newest[0]) >= _WARM_UP_S * self._info.sfreq:
            self._newest_count -= len(self._newest.popleft())
