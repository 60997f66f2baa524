"""The steps of a check on an open rig. They keep what was seen, and judge nothing."""

import math
from array import array
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from onphase._core.errors import DeviceError
from onphase._core.seeds import random_stream
from onphase.devices import (
    Block,
    Edge,
    Marker,
    Outcome,
    Placement,
    Rig,
    Samples,
    Stimulator,
    Train,
    first_of,
)
from onphase.qa import _contract_checks as contracts
from onphase.qa._check.navigator import Tracking, observe_navigator
from onphase.safety import (
    UNASKED_HINT,
    Allowance,
    BenchSupervisor,
    BlockDose,
    FreshData,
    Limits,
    Stimulus,
    Threshold,
    Thresholds,
)

BEFORE_S = 0.1
AFTER_S = 1.6
"""The stretch of EEG that is kept around each pulse."""

ANALOG_SPACING_S = 0.4
"""The least time between two edges that are fed into an EEG input."""

_SIGNAL_S = 4.0
_ANALOG_TRAINS = 5
_ANALOG_EDGES = 6
_DRY_TRAINS = 10
_DRY_EDGES = 40
_SETTLE_S = 0.5
_LEAD_S = 0.1
_SILENCE_S = 3.0
_TEST_INTENSITY_PCT = 20.0
_MAX_EPOCHS = 12
_ECHO_S = 0.004  # a second marker this soon after the first reports the same edge


@dataclass
class Emission:
    """A train that was asked for, the trigger's report, and the markers that came meanwhile."""

    train: Train
    edges: list[Edge]
    markers: list[Marker]


@dataclass
class Observations:
    """What was seen during a check, before any of it is judged."""

    last_indices: "array[int]" = field(default_factory=lambda: array("q"))
    arrivals: "array[float]" = field(default_factory=lambda: array("d"))
    lengths: "array[int]" = field(default_factory=lambda: array("q"))
    lost: int = 0
    signal: Samples | None = None
    """The first few seconds."""
    broken_contracts: dict[str, list[str]] = field(default_factory=dict)
    dry: list[Emission] = field(default_factory=list)
    late: Emission | None = None
    analog: list[tuple[Emission, Block]] = field(default_factory=list)
    """Dry trains, each with the EEG of the channel that the marker line is fed into."""
    tried_arming: bool = False
    armed_after_silence: bool | None = None
    pulses: list[Emission] = field(default_factory=list)
    epochs: list[Block] = field(default_factory=list)
    """The EEG around each of the first few pulses."""
    disarmed: Emission | None = None
    """An edge on the fire line, with the stimulator said to be disarmed."""
    disarmed_epoch: Block | None = None
    discharges_while_disarmed: int | None = None
    tracking: Tracking | None = None
    """What the navigator reported, if the rig has one."""


class Probe:
    """The steps of a check, in order. It arms and fires only through a supervisor."""

    def __init__(
        self,
        rig: Rig,
        limits: Limits,
        progress: Callable[[float, float], None],
        analog_channel: int | None = None,
    ) -> None:
        self._analog_channel = analog_channel
        self._rig = rig
        self._clock = rig.clock
        self._progress = progress
        fresh = FreshData(lambda: self._newest_arrival, limits.max_data_age_s)
        self._supervisor = BenchSupervisor(rig, limits, [fresh])
        self._pulses_due = 0
        self._last_pulse_index = -math.inf
        self._random = random_stream(rig.context.seed, "check")
        self._markers: list[Marker] = []
        self._recent: deque[Block] = deque()
        self._began = self._newest_arrival = self._clock.now()
        self._expected_s = 1.0
        self.seen = Observations()

    async def observe(self, listen_s: float, intensity_pct: float, pulses: int) -> Observations:
        """Run every step. With no `pulses`, nothing real is armed, and nothing is fired."""
        self._expected_s = listen_s + 3 * _DRY_TRAINS + 10 + 2 * pulses
        await self._contracts("amplifier", contracts.AMPLIFIER_CHECKS)
        await first_of(self._keep_reading(), self._steps(listen_s, intensity_pct, pulses))
        return self.seen

    async def observe_only(self, role: str, listen_s: float) -> Observations:
        """Run the steps that need only this role's device to be open."""
        self._expected_s = listen_s
        if role == "amplifier":
            await self._contracts("amplifier", contracts.AMPLIFIER_CHECKS)
            await first_of(self._keep_reading(), self._listen(listen_s))
        elif role == "trigger":
            await self._try_trigger()
        elif role == "navigator":
            await self._try_navigator(listen_s)
        else:
            await self._try_stimulator(may_arm=True)
        return self.seen

    async def _steps(self, listen_s: float, intensity: float, pulses: int) -> None:
        await self._listen(listen_s)
        await self._try_navigator(listen_s)
        await self._try_trigger(self._supervisor.inspect_disarmed)
        if self._analog_channel is not None:
            await self._feed_edges(self._analog_channel)
        await self._try_stimulator(
            may_arm=pulses > 0 or not self._rig.stimulator.info.reaches_person
        )
        if pulses and not self.seen.broken_contracts["stimulator"]:
            await self._fire(intensity, pulses)

    async def _listen(self, listen_s: float) -> None:
        await self._clock.sleep(_SIGNAL_S)
        self.seen.signal = np.concatenate([block.samples for block in self._recent])
        await self._clock.sleep(max(0.0, listen_s - _SIGNAL_S))

    async def _try_navigator(self, listen_s: float) -> None:
        if self._rig.navigator:
            self._expected_s += listen_s
            self.seen.tracking = await observe_navigator(self._rig.navigator, listen_s)

    async def _try_trigger(self, count_pulses: Callable[[], Awaitable[bool]] | None = None) -> None:
        """Dry trains, between which the stimulator, if it is open, must have counted no pulse."""
        if count_pulses:
            await count_pulses()
        await self._contracts("trigger", contracts.TRIGGER_CHECKS)
        await self._clock.sleep(_SETTLE_S)
        for _ in range(_DRY_TRAINS):
            if count_pulses and await count_pulses():
                await self._supervisor.disarm()  # it has been armed on its panel
            # Uneven intervals, so that markers fall everywhere between two samples.
            gaps = self._random.uniform(0.05, 0.07, _DRY_EDGES - 1)
            train = Train(self._soon(), (0.0, *np.cumsum(gaps).tolist()), dry=True)
            self.seen.dry.append(await self._watch(train, self._rig.trigger.emit(train)))
        late = Train(self._clock.now() - 0.002, dry=True)
        self.seen.late = await self._watch(late, self._rig.trigger.emit(late))

    async def _feed_edges(self, channel: int) -> None:
        """Send edges far enough apart for the amplifier's filters to settle in between."""
        self._expected_s += _ANALOG_TRAINS * _ANALOG_EDGES * ANALOG_SPACING_S
        for _ in range(_ANALOG_TRAINS):
            gaps = ANALOG_SPACING_S + self._random.uniform(0, 0.04, _ANALOG_EDGES - 1)
            train = Train(self._soon(), (0.0, *np.cumsum(gaps).tolist()), dry=True)
            emission = await self._watch(train, self._rig.trigger.emit(train), 2 * _SETTLE_S)
            if eeg := self._recent_eeg():
                own = Block(eeg.samples[:, [channel]], eeg.first_index, eeg.arrived_at)
                self.seen.analog.append((emission, own))

    async def _try_stimulator(self, may_arm: bool) -> None:
        await self._contracts("stimulator", contracts.STIMULATOR_CHECKS)
        if may_arm:
            self.seen.tried_arming = True
            async with self._supervisor.lend_stimulator() as stimulator:
                await self._contracts("stimulator", contracts.ARMING_CHECKS)
                await self._try_keep_alive(stimulator)

    async def _contracts(
        self, role: str, checks: tuple[Callable[..., Awaitable[None]], ...]
    ) -> None:
        broken = self.seen.broken_contracts.setdefault(role, [])
        for check in checks:
            try:
                await check(getattr(self._rig, role))
            except contracts.ContractError as error:
                broken.append(error.message)

    async def _try_keep_alive(self, stimulator: Stimulator) -> None:
        """Check that the driver's keep-alive keeps the stimulator armed."""
        if stimulator.info.remote_disarm:
            await stimulator.set_intensity(_TEST_INTENSITY_PCT)
            await stimulator.arm()
            await self._clock.sleep(_SILENCE_S)
            self.seen.armed_after_silence = (await stimulator.status()).armed

    async def _fire(self, intensity_pct: float, pulses: int) -> None:
        supervisor = self._supervisor
        # A phantom has no threshold, so the limits judge these pulses as if they were at it.
        placement = Placement("F3", "active", False)
        thresholds = Thresholds({placement: Threshold(intensity_pct, "assumed")})
        stimulus = Stimulus("pulse", (0.0,), intensity_pct, placement)
        supervisor.agree(BlockDose([Allowance(stimulus, pulses, 0.0)], pulses, thresholds))
        try:
            await supervisor.arm(stimulus)
            for _ in range(pulses):
                await self._clock.sleep(self._rig.stimulator.min_interval_s(intensity_pct))
                train = Train(self._soon())
                self._pulses_due = 1
                firing = supervisor.fire(train, stimulus, "", lambda edge: None)
                self.seen.pulses.append(await self._watch(train, firing, AFTER_S))
                self._pulses_due = 0
                if len(self.seen.epochs) < _MAX_EPOCHS and (epoch := self._recent_eeg()):
                    self.seen.epochs.append(epoch)
                if await supervisor.inspect():
                    break
        finally:
            await supervisor.disarm()
        if self._rig.stimulator.info.remote_disarm:
            await self._fire_while_disarmed()

    async def _fire_while_disarmed(self) -> None:
        """The only proof of "disarmed" is an edge that brings no pulse."""
        seen = self.seen
        before = self._supervisor.status.pulse_count
        self._pulses_due = 1  # one that comes fails its own line of the check
        for _ in range(5):  # a busy host may refuse
            train = Train(self._soon())
            firing = self._supervisor.fire_while_disarmed(train)
            seen.disarmed = await self._watch(train, firing, AFTER_S)
            if seen.disarmed.edges[0].outcome is not Outcome.REFUSED:
                break
        seen.disarmed_epoch = self._recent_eeg()
        after = (await self._rig.stimulator.status()).pulse_count
        if before is not None and after is not None:
            seen.discharges_while_disarmed = after - before

    def _require_asked_for(self, markers: Sequence[Marker]) -> None:
        echo = max(1.5, _ECHO_S * self._rig.amplifier.info.sfreq)
        for marker in markers:
            is_pulse = marker.label.strip() == self._rig.config.loopback.pulse
            if not is_pulse or abs(marker.index - self._last_pulse_index) <= echo:
                continue
            self._last_pulse_index = marker.index
            self._pulses_due -= 1
            if self._pulses_due < 0:
                raise DeviceError(
                    "A pulse was observed that was not asked for, so the check was stopped.",
                    UNASKED_HINT,
                )

    def _soon(self) -> float:
        lead_s = self._rig.trigger.info.min_lead_s + _LEAD_S + self._random.uniform(0, 0.02)
        return self._clock.now() + lead_s

    async def _watch(
        self, train: Train, emitting: Awaitable[list[Edge]], settle_s: float = _SETTLE_S
    ) -> Emission:
        self._markers = []
        edges = await emitting
        await self._clock.sleep(settle_s)
        return Emission(train, edges, list(self._markers))

    def _recent_eeg(self) -> Block | None:
        """The last few seconds as one block, unless they have a gap."""
        if any(block.lost_before for block in self._recent):
            return None
        samples = np.concatenate([block.samples for block in self._recent])
        return Block(samples, self._recent[0].first_index, self._recent[-1].arrived_at)

    async def _keep_reading(self) -> None:
        amplifier = self._rig.amplifier
        seen = self.seen
        kept = _SIGNAL_S * amplifier.info.sfreq
        reported_at = 0.0
        while True:
            block = await amplifier.read()
            seen.last_indices.append(block.next_index - 1)
            seen.arrivals.append(block.arrived_at)
            seen.lengths.append(len(block.samples))
            seen.lost += block.lost_before
            self._markers += block.markers
            self._require_asked_for(block.markers)
            self._newest_arrival = block.arrived_at
            self._recent.append(block)
            while block.next_index - self._recent[0].next_index > kept:
                self._recent.popleft()
            if (elapsed_s := block.arrived_at - self._began) > reported_at + 1:
                reported_at = elapsed_s
                self._progress(min(elapsed_s, self._expected_s), self._expected_s)
