"""The driver for the Magstim 200², BiStim² and Rapid². It sets the unit up, and never fires it."""

import contextlib
import time
from collections.abc import Sequence
from typing import Any

from pydantic import Field, field_validator

from onphase.devices import (
    DeviceContext,
    DeviceError,
    DeviceTimeoutError,
    Pair,
    SafetyError,
    Settings,
    Stimulator,
    StimulatorInfo,
    StimulatorStatus,
    Worker,
    note_armed,
    note_trigger_level,
    require_disarmed,
    whole_percent,
)
from onphase_drivers._stimulators.magstim_link import MagstimLink, Reading, RefusedError
from onphase_drivers._stimulators.wire_formats import MagstimFormat
from onphase_drivers.codecs import magstim_limits as limits
from onphase_drivers.codecs.magstim import (
    ARM,
    DISARM,
    Command,
    ExtendedStatus,
    RapidStatus,
    Refusal,
    Status,
)

_NAMES = {
    "200": "Magstim 200²",
    "bistim": "Magstim BiStim²",
    "rapid": "Magstim Rapid²",
    "super-rapid": "Magstim Super Rapid²",
    "super-rapid-plus": "Magstim Super Rapid² Plus1",
}
_BISTIM_SINGLE = b"0"
_BISTIM_PAIRED = (b"2", b"3", b"4")
_BISTIM_TICK_S = {b"2": 1e-3, b"4": 1e-4}  # in the modes where one edge fires both units in turn
_BISTIM_MOST_TICKS = 999
_POLL_S = 0.05


def _bistim_interval(interval_s: float) -> tuple[bytes, int] | None:
    """The mode and the digits with which a BiStim² makes an interval, if it can."""
    for mode, tick_s in _BISTIM_TICK_S.items():
        ticks = round(interval_s / tick_s)
        if abs(ticks * tick_s - interval_s) < 1e-7 and 1e-3 / tick_s <= ticks <= _BISTIM_MOST_TICKS:
            return mode, ticks
    return None


class MagstimModel(Settings):
    """Which unit it is. The driver and the emulator share these settings."""

    model: limits.Model
    mains_v: limits.Mains = 115
    """A Rapid² recharges more slowly on 115 V, so that is the cautious choice."""
    unlock_code: str | None = Field(
        default=None, repr=False, pattern=r"^[!-?A-~][!-~]{3}-[!-~]{8}-[!-~]{2}$"
    )
    fast_trigger_input: bool = False
    """Whether a Rapid² in single-pulse mode follows its trigger input faster than 1 Hz."""

    @field_validator("model", mode="before")
    @classmethod
    def _allow_bare_200(cls, model: Any) -> Any:
        return str(model) if isinstance(model, int) else model

    def interval_s(self, power: int) -> float:
        """The shortest time between two pulses from the trigger input."""
        recharge_s = limits.recharge_s(self.model, self.mains_v, power)
        return recharge_s if self.fast_trigger_input else max(recharge_s, 1.0)


class MagstimSettings(MagstimModel):
    """The `[stimulator]` table of `driver = "magstim"`."""

    port: str = Field(min_length=1)
    ignore_coil_switch: bool = False
    keep_alive_s: float = Field(default=0.25, gt=0, le=0.5)
    reply_timeout_s: float = Field(default=0.5, gt=0, le=5)
    ready_timeout_s: float = Field(default=5.0, gt=0)


class MagstimStimulator(Stimulator):
    """Magstim 200², BiStim² and Rapid², over RS-232."""

    settings_model = MagstimSettings
    wire_format = MagstimFormat
    settings: MagstimSettings

    def __init__(self, settings: MagstimSettings, context: DeviceContext) -> None:
        super().__init__(settings, context)
        self._family = limits.family(settings.model)
        self.info = StimulatorInfo(
            _NAMES[settings.model],
            max_coil_temperature_c=limits.MAX_COIL_C,
            waveform="biphasic" if self._family == "rapid" else "monophasic",
        )
        self._worker: Worker | None = None
        self._link: MagstimLink | None = None
        self._power: int | None = None
        self._pair: Pair | None = None
        self._settled_at = 0.0

    async def _open(self) -> None:
        require_disarmed(self.context, self.settings.port)
        self._worker = Worker(self, self.info.name)
        await self._worker.call(self._connect)
        self._worker.when_idle(self._unit.keep_alive, self.settings.keep_alive_s)
        note_trigger_level(self, needs_v=limits.TRIGGER_HIGH_V)

    async def _close(self) -> None:
        worker = self._worker
        self._worker = None
        if worker:
            await worker.finish(self._disconnect)

    async def set_intensity(self, percent: float) -> None:
        power = whole_percent(percent)
        if (await self._thread.call(lambda: self._set_power(power))).live:
            await self._wait_until_ready()

    def pair_refusal(self, pair: Pair) -> str | None:
        if self._family != "bistim":
            return "makes no pairs"
        if not all(1 <= pct <= 100 for pct in (pair.first_pct, pair.second_pct)):
            return "takes powers from 1 to 100 %"
        if _bistim_interval(pair.interval_s) is None:
            return "takes intervals from 1 to 99.9 ms in steps of 0.1, or whole ones up to 999 ms"
        return None

    async def set_pair(self, pair: Pair) -> None:
        if refusal := self.pair_refusal(pair):
            raise SafetyError(f"The {self.info.name} {refusal}.")
        await self._thread.call(lambda: self._set_pair(pair))

    async def arm(self) -> None:
        note_armed(self, True)
        try:
            await self._thread.call(self._arm)
            await self._wait_until_ready()
        except BaseException:
            with contextlib.suppress(DeviceError):
                await self.disarm()
            raise

    async def disarm(self) -> None:
        await self._thread.call(self._disarm)

    async def status(self) -> StimulatorStatus:
        return await self._thread.call(self._status)

    def min_interval_s(self, intensity_pct: float) -> float:
        return self.settings.interval_s(whole_percent(intensity_pct))

    def min_pause_s(self, offsets_s: Sequence[float], intensity_pct: float) -> float:
        recharge_s = self.min_interval_s(intensity_pct)
        if self._family != "rapid":
            return recharge_s
        return max(recharge_s, limits.rapid_wait_s(offsets_s, whole_percent(intensity_pct)))

    @property
    def _thread(self) -> Worker:
        if self._worker is None:
            raise DeviceError(f"The {self.info.name} is not open.")
        return self._worker

    async def _wait_until_ready(self) -> None:
        timeout_s = self.settings.ready_timeout_s
        give_up_at = max(self.clock.now(), self._settled_at) + timeout_s
        while True:
            expired = self.clock.now() > give_up_at
            status, _ = await self._thread.call(self._unit.read_temperature)
            if Status.READY in status:
                return
            if expired:
                raise DeviceTimeoutError(
                    f"The {self.info.name} was not ready within {timeout_s:g} s.",
                    "Check its display and its coil.",
                )
            await self.clock.sleep(_POLL_S)

    # All that follows blocks, and runs on the worker.

    @property
    def _unit(self) -> MagstimLink:
        assert self._link is not None
        return self._link

    def _connect(self) -> None:
        given = self.settings
        self._link = MagstimLink(
            self, given.port, self._family, given.unlock_code, given.reply_timeout_s
        )
        self._link.connect()
        self._disarm()
        reading = self._link.read_settings()
        if self._family != "rapid":
            return
        # The cable has taken the touch screen's place, so nobody else can undo these.
        if RapidStatus.SINGLE_PULSE not in reading.rapid:
            self._link.set(Command.DURATION, 0)
        if RapidStatus.ENHANCED in reading.rapid:
            self._link.ask(Command.ENHANCED_OFF)
        extended = self._link.read_extended_status()
        if ExtendedStatus.CHARGE_DELAY in extended:
            self._link.set(Command.SET_CHARGE_DELAY, 0)
        lacks_module = self._link.dialect.version >= 9 and ExtendedStatus.PLUS1 not in extended
        if given.model == "super-rapid-plus" and lacks_module:
            raise DeviceError("This Rapid² has no Plus1 module.", "Check 'model' in the rig file.")

    def _disconnect(self) -> None:
        if self._link is None:
            return
        try:
            if self._link.answered:
                self._disarm()
                self._link.ask(Command.RELEASE_CONTROL)
        finally:
            self._link.close()
            self._link = None

    def _set_pair(self, pair: Pair) -> None:
        interval = _bistim_interval(pair.interval_s)
        assert interval is not None
        mode, ticks = interval
        before = self._unit.read_settings()
        self._set_power(pair.first_pct)
        self._pair = pair
        self._unit.ask(Command.HIGH_RESOLUTION_ON if mode == b"4" else Command.HIGH_RESOLUTION_OFF)
        self._unit.set(Command.INTERVAL, ticks)
        self._unit.set(Command.POWER_B, pair.second_pct)
        settled_at = self.clock.now() + limits.settling_s(before.power_b, pair.second_pct)
        self._settled_at = max(self._settled_at, settled_at)

    def _read_pair(self, reading: Reading) -> Pair | None:
        """The same digits mean ten times less in high resolution, so the mode is read too."""
        tick_s = _BISTIM_TICK_S.get(self._mode()) if reading.power_b else None
        if tick_s is None:
            return None
        return Pair(reading.power, reading.power_b, round(reading.interval * tick_s, 4))

    def _set_power(self, power: int) -> Status:
        self._pair = None
        self._unit.raise_if_interrupted()
        self._unit.take_control()
        before = self._unit.read_settings()
        self._unit.set(Command.POWER, power)
        if self._family == "bistim" and before.power_b and self._mode() in _BISTIM_PAIRED:
            self._unit.set(Command.POWER_B, 0)
        self._settled_at = self.clock.now() + limits.settling_s(before.power, power)
        self._power = power
        after = self._unit.read_settings()
        if after.power != power:
            raise DeviceError(f"The {self.info.name} was set to {power} % but reads {after.power}.")
        return after.status

    def _arm(self) -> None:
        self._unit.raise_if_interrupted()
        self._unit.take_control()
        reading = self._unit.read_settings()
        if objection := self._objection(reading):
            raise SafetyError(f"The {self.info.name} was not armed: {objection}.")
        status = self._status()
        if status.fault or status.overheated:
            cause = status.fault or f"its coil is at {status.coil_temperature_c} °C"
            raise DeviceError(f"The {self.info.name} cannot be armed: {cause}.")
        if self.settings.ignore_coil_switch and self._family == "rapid":
            self._unit.ask(Command.IGNORE_COIL_SWITCH)
        if not status.armed:
            self._act(ARM, live=True)

    def _objection(self, reading: Reading) -> str:
        """Why one edge would not fire the pulse or the pair that was set, if so."""
        if self._power is None:
            return "no intensity has been set"
        if reading.power != self._power:
            return f"its power reads {reading.power} %, not the {self._power} % that was set"
        if self._family == "200":
            paired = reading.power_b or reading.interval
            return "it answers like a BiStim², which fires pairs; check 'model'" if paired else ""
        if pair := self._pair:
            wanted = Pair(pair.first_pct, pair.second_pct, round(pair.interval_s, 4))
            is_set = self._read_pair(reading) == wanted
            return "" if is_set else "it does not read back the pair; check the mode on its panel"
        if self._family == "bistim":
            mode = self._mode()
            single = mode == _BISTIM_SINGLE or (mode in _BISTIM_PAIRED and not reading.power_b)
            return "" if single else "an edge would discharge both of its units"
        if RapidStatus.SINGLE_PULSE not in reading.rapid:
            return "it is in train mode, where one edge fires a whole train"
        if RapidStatus.ENHANCED in reading.rapid:
            return "its enhanced power is on"
        if self._unit.read_extended_status() & ~ExtendedStatus.PLUS1:
            return "it has a special trigger mode or a charge delay set"
        return ""

    def _mode(self) -> bytes:
        return self._unit.ask(Command.MODE)[1:]

    def _disarm(self) -> None:
        self._act(DISARM, live=False)
        note_armed(self, False)

    def _act(self, action: bytes, *, live: bool) -> None:
        """Arm or disarm. The reply may show the state from before, so the unit is asked again."""
        try:
            self._unit.ask(Command.ACTION, action)
        except RefusedError as error:
            if error.refusal is not Refusal.CONFLICT:  # which may only mean "already so"
                raise
        for _ in range(10):
            if self._unit.read_temperature()[0].live == live:
                return
            time.sleep(_POLL_S)
        if live:
            raise DeviceError(f"The {self.info.name} did not arm.", "Check its display and coil.")
        raise DeviceError(f"The {self.info.name} is still armed.", "Disarm it by hand.")

    def _status(self) -> StimulatorStatus:
        self._unit.raise_if_interrupted()
        reading = self._unit.read_settings()
        pair = self._read_pair(reading) if self._family == "bistim" and self._power else None
        status, temperature_c = self._unit.read_temperature()
        return StimulatorStatus(
            armed=status.live,
            intensity_pct=pair.second_pct if pair else reading.power,
            coil_temperature_c=temperature_c,
            overheated=temperature_c > limits.MAX_COIL_C,
            fault=self._fault(status),
            pair=pair,
        )

    def _fault(self, status: Status) -> str | None:
        if status & (Status.ERROR | Status.FATAL):
            kind = "a fatal error" if Status.FATAL in status else "an error"
            if self._family != "rapid" or Status.REMOTE not in status:
                return f"it reports {kind}"
            code = self._unit.ask(Command.ERROR_CODE)[1:].decode("ascii", "replace")
            return f"it reports {kind}, code {code}"
        if Status.COIL_PRESENT not in status:
            return "no coil is connected"
        return "its coil must be replaced" if Status.REPLACE_COIL in status else None
