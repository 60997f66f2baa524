"""The simulated devices: thin async shells that tell one world the time."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from onphase._core.seeds import random_stream
from onphase.devices import (
    TOO_LATE,
    Amplifier,
    Block,
    Device,
    DeviceError,
    DeviceTimeoutError,
    DeviceUnavailableError,
    Edge,
    Outcome,
    Pair,
    Placement,
    Report,
    RunNotes,
    Stimulator,
    StimulatorInfo,
    StimulatorStatus,
    Train,
    TriggerInfo,
    UsageError,
)
from onphase_sim._body.montage import coil_position
from onphase_sim._hardware.amplifier import AmplifierModel
from onphase_sim._hardware.delay import delays
from onphase_sim._hardware.settings import (
    AmplifierSettings,
    EmgSettings,
    StimulatorSettings,
    TriggerSettings,
)
from onphase_sim._host_trigger import HostTimedTrigger
from onphase_sim._simulation import Role
from onphase_sim._truth_files import write_truth
from onphase_sim._world import World

_SILENCE_S = 2.0
_REPLY_S = 1.0
_FAULT_HINT = "See the rig's simulation.faults."


@dataclass
class _OpenDevices:
    """Which simulated devices are open. The last to close writes the truth."""

    roles: set[Role] = dataclasses.field(default_factory=set)
    run_folder: Path | None = None


class _SimDevice(Device):
    virtual_time = True
    _role: ClassVar[Role]
    world: World

    @property
    def _open_devices(self) -> _OpenDevices:
        found: _OpenDevices = self.context.shared.setdefault("onphase_sim.open", _OpenDevices())
        return found

    def _join(self) -> None:
        self.world = World.of(self.context)
        self._faults = self.world.faults(self._role)
        self._open_devices.roles.add(self._role)

    async def _close(self) -> None:
        devices = self._open_devices
        devices.roles.discard(self._role)
        if devices.roles or devices.run_folder is None:
            return
        folder = devices.run_folder
        devices.run_folder = None
        try:
            write_truth(self.world, folder, self.clock.now())
        except OSError as error:
            self.context.operator.tell(f"The truth was not saved in {folder}: {error.strerror}.")

    async def _reach(self) -> None:
        """Wait out a stall of the link, or fail as a real driver would."""
        now = self.clock.now()
        stall_s = self._faults.over_at("stall", now) - now
        if stall_s:
            await self.clock.sleep(min(stall_s, _REPLY_S))
        if stall_s > _REPLY_S:
            raise DeviceTimeoutError(
                f"The simulated {self._role} did not answer within {_REPLY_S:g} s.", _FAULT_HINT
            )
        self._require_plugged_in()

    def _require_plugged_in(self) -> None:
        if self._faults.has("unplug", self.clock.now()):
            raise DeviceUnavailableError(f"The simulated {self._role} was unplugged.", _FAULT_HINT)


class _SimStream(_SimDevice, Amplifier):
    _model: AmplifierModel[Any]

    async def read(self) -> Block:
        now = self.clock.now()
        give_up = now + _SILENCE_S + self.settings.block_s
        while (block := self._model.pull(now)) is None:
            if now >= give_up:
                raise DeviceTimeoutError(
                    f"The {self._model.name} sent no samples for {_SILENCE_S:g} s.", _FAULT_HINT
                )
            # The extra nanosecond keeps rounding from waking us just too early.
            await self.clock.sleep(min(self._model.next_arrival(), give_up) - now + 1e-9)
            now = self.clock.now()
        return block


class SimAmplifier(_SimStream):
    """An amplifier on the simulated person."""

    settings_model = AmplifierSettings
    _role = "amplifier"

    async def _open(self) -> None:
        if self._role in self._open_devices.roles:
            raise UsageError(
                "The simulated person wears only one cap.", 'In [emg], write driver = "sim-emg".'
            )
        self._join()
        self._require_plugged_in()
        self._model = self.world.add_amplifier(self.settings, self.clock.now())
        self.info = self._model.info

    def follow_run(self, notes: RunNotes) -> None:
        self.world.follow(notes.weights, notes.band_hz)
        self._open_devices.run_folder = notes.folder


class SimEmg(_SimStream):
    """A second amplifier, on the simulated person's hand."""

    settings_model = EmgSettings
    _role = "emg"

    async def _open(self) -> None:
        self._join()
        self._require_plugged_in()
        self._model = self.world.add_emg(self.settings, self.clock.now())
        self.info = self._model.info


class SimStimulator(_SimDevice, Stimulator):
    """A stimulator over the simulated person. Its fire line works even if its link does not."""

    settings_model = StimulatorSettings
    _role = "stimulator"

    async def _open(self) -> None:
        self._join()
        settings: StimulatorSettings = self.settings
        self._model = self.world.add_stimulator(settings)
        self._round_trips = delays(settings.command_s, random_stream(self.world.seed, "commands"))
        self.info = StimulatorInfo(
            "Simulated stimulator",
            reaches_person=False,
            remote_disarm=settings.remote_disarm,
            max_coil_temperature_c=settings.cut_out_c,
        )
        await self._reach()

    async def set_intensity(self, percent: float) -> None:
        if not 0 <= percent <= self.info.max_intensity_pct:
            raise UsageError(f"The intensity must be from 0 to 100 %, not {percent:g} %.")
        await self._command()
        self._model.intensity_pct = percent
        self._model.pair = None

    def pair_refusal(self, pair: Pair) -> str | None:
        return None if self.settings.pairs else "makes no pairs, unlike that of the rig sim-motor"

    async def set_pair(self, pair: Pair) -> None:
        if self.pair_refusal(pair):
            await super().set_pair(pair)
        await self.set_intensity(pair.second_pct)
        self._model.pair = pair

    async def arm(self) -> None:
        await self._command()
        await self.clock.sleep_until(self._model.arm(self.clock.now()))
        if not self._model.status(self.clock.now()).armed:
            raise DeviceError("The simulated stimulator disarmed while it charged.", _FAULT_HINT)

    async def disarm(self) -> None:
        await self._command()
        if self.info.remote_disarm:
            self._model.disarm(self.clock.now())

    async def status(self) -> StimulatorStatus:
        await self._command()
        return self._model.status(self.clock.now())

    def min_interval_s(self, intensity_pct: float) -> float:
        return self._model.recharge_s(intensity_pct)

    def note_placement(self, placement: Placement) -> None:
        if coil_position(placement.site) is None:
            site = self.world.placement.site
            self.context.operator.tell(
                f"The simulator knows no site '{placement.site}', so its coil stays over {site}."
            )
            placement = dataclasses.replace(placement, site=site)
        self.world.placement = placement

    async def _command(self) -> None:
        await self.clock.sleep(next(self._round_trips))
        await self._reach()


class SimTrigger(_SimDevice, HostTimedTrigger):
    """A trigger on the world's fire and marker lines, timed by itself or by the host."""

    settings_model = TriggerSettings
    _role = "trigger"

    async def _open(self) -> None:
        self._join()
        settings: TriggerSettings = self.settings
        seed = self.world.seed
        timed = settings.timing == "device"
        self._link = delays(settings.latency_s, random_stream(seed, "trigger"), settings.jitter_s)
        self._wakes = delays(settings.wake_s, random_stream(seed, "host wake"))
        self.info = TriggerInfo(
            "Simulated trigger", settings.min_lead_s, timed, timed and settings.observes_pulses
        )
        await self._reach()

    async def _set_locked(self, locked: bool) -> None:
        if self.info.device_timed:
            await self._reach()

    async def _emit(self, train: Train, report: Report) -> None:
        if not self.info.device_timed:
            await super()._emit(train, report)
            return
        self._stopped = False
        asked_at = self.clock.now()
        await self._reach()
        if self._faults.has("stall", asked_at) and self.clock.now() > train.start:
            for position in range(len(train.offsets_s)):
                report(Edge(position, Outcome.REFUSED, reason=TOO_LATE))
            return
        for position, offset in enumerate(train.offsets_s):
            due = train.start + offset
            edge = due + next(self._link)
            if not await super()._wait_until(edge):
                return
            self._require_plugged_in()
            report(Edge(position, self._edge(edge, train.dry), due))

    async def _wait_until(self, due: float) -> bool:
        return await super()._wait_until(due + next(self._wakes))

    async def _pulse(self, dry: bool) -> None:
        # Once sent, an edge is out of the host's hands: a stalled link makes it late.
        await self._reach()
        edge = self.clock.now() + next(self._link)
        await self.clock.sleep_until(edge)
        self._edge(edge, dry)

    def _edge(self, moment: float, dry: bool) -> Outcome:
        if dry:
            self.world.marker_edge(moment)
            return Outcome.ACKNOWLEDGED
        fired = self.world.fire_edge(moment) is not None
        if self.info.observes_pulses:
            return Outcome.OBSERVED if fired else Outcome.MISSED
        return Outcome.ACKNOWLEDGED
