"""An emulated Magstim 200², BiStim² or Rapid²."""

import math
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from onphase_drivers import MagstimModel
from onphase_drivers.codecs import magstim as codec
from onphase_drivers.codecs import magstim_limits as limits
from onphase_drivers.codecs.magstim import Command, ExtendedStatus, RapidStatus, Refusal, Status
from onphase_sim._simulation import Timetable
from onphase_sim.emulators._emulator import Wiring
from onphase_sim.emulators._stimulator import StimulatorEmulator, Unit, UnitSettings

_FRAME_PAUSE_S = 0.1
_WITHOUT_CONTROL = (
    Command.TAKE_CONTROL,
    Command.RELEASE_CONTROL,
    Command.SETTINGS,
    Command.RAPID_SETTINGS,
    Command.TEMPERATURE,
)
_TRAIN_SETTINGS = (Command.FREQUENCY, Command.PULSES, Command.DURATION)
_NUMBERS = (
    *_TRAIN_SETTINGS,
    Command.POWER,
    Command.POWER_B,
    Command.INTERVAL,
    Command.SET_CHARGE_DELAY,
)
_LEFT_NUMBERS = {
    "train": {Command.FREQUENCY: 100, Command.PULSES: 10, Command.DURATION: 10},
    "charge-delay": {Command.SET_CHARGE_DELAY: 500},
}


class MagstimUnitSettings(MagstimModel, UnitSettings):
    model: limits.Model = "rapid"
    mains_v: limits.Mains = 240
    fast_trigger_input: bool = True
    version: int = Field(default=7, ge=1, le=99)
    silence_s: float = Field(default=2.0, gt=0)
    """After this silence an armed unit disarms and drops remote control. Disarmed, 5 times it."""
    arming_s: float = Field(default=0.8, ge=0)
    idle_disarm_s: float = Field(default=60.0, gt=0)
    status_order: Literal["after", "before"] = "after"
    """Whether a reply shows the state after its command, or before."""
    coil_switch_held: bool = True
    flags_byte: Literal[3, 4] = 4
    """Which data byte of the system status holds the extended flags. Public clients disagree."""
    without_control: Literal["refuses", "ignores"] = "refuses"
    """What it does with a request that needs the remote control that it has dropped."""
    leftovers: tuple[
        Literal["armed", "train", "enhanced", "charge-delay", "special-trigger"], ...
    ] = ()
    """What another program has left. All but the first are a Rapid²'s."""

    @model_validator(mode="after")
    def _require_code(self) -> Self:
        if self.version >= 9 and limits.family(self.model) == "rapid" and not self.unlock_code:
            raise ValueError("from version 9, a Rapid² needs an unlock_code")
        if limits.family(self.model) != "rapid" and set(self.leftovers) - {"armed"}:
            raise ValueError("only a Rapid² can have other leftovers than 'armed'")
        return self


class MagstimUnit(Unit):
    """The unit behind the rear socket."""

    cut_out_c = limits.MAX_COIL_C + 0.1  # The first reading above its limit.

    def __init__(self, settings: MagstimUnitSettings, faults: Timetable) -> None:
        super().__init__(settings, faults)
        self._settings = settings
        self._family = limits.family(settings.model)
        self._dialect = codec.Dialect(self._family, settings.version)
        self._decoder = codec.RequestDecoder(self._dialect)
        self.numbers = dict.fromkeys(_NUMBERS, 0) | {Command.POWER: 30}
        """Each number that can be set, as it is on the wire."""
        if self._family == "bistim":
            self.numbers |= {Command.POWER_B: 30, Command.INTERVAL: 10}
        self.high_resolution = False
        self.coil_present = True
        self.error_code: str | None = None
        self._switch_ignored = False
        self._heard_at = self._bytes_at = self._used_at = faults.origin
        self.remote = self.armed = "armed" in settings.leftovers
        self.enhanced = "enhanced" in settings.leftovers
        self.special_trigger = "special-trigger" in settings.leftovers
        for leftover in settings.leftovers:
            self.numbers |= _LEFT_NUMBERS.get(leftover, {})

    def receive(self, data: bytes, at: float) -> bytes:
        if at - self._bytes_at > _FRAME_PAUSE_S:
            self._decoder.reset()
        self._bytes_at = at
        self.advance(at)
        return b"".join(self._answer(request, at) for request in self._decoder.feed(data))

    def trigger(self, at: float) -> None:
        if not self._refusal(at):
            self._fire(at)

    def advance(self, at: float) -> None:
        super().advance(at)
        given = self._settings
        if self.remote and at - self._heard_at > given.silence_s * (1 if self.armed else 5):
            self._release()
        if at - self._used_at > given.idle_disarm_s or not self._can_arm():
            self._disarm()

    def _answer(self, request: codec.Request, at: float) -> bytes:
        command = request.command
        data = request.data
        if command is None:
            return b"?"
        if not request.intact:
            return codec.encode_refusal(command, Refusal.BAD_DATA)
        if command is Command.TAKE_CONTROL and self._dialect.version >= 9:
            code = self._settings.unlock_code
            if code and data != code.encode():
                return b""
        is_allowed = self.remote or command in _WITHOUT_CONTROL
        if not is_allowed and self._settings.without_control == "ignores":
            return b""
        self._heard_at = at
        disarming = (command, data) == (Command.ACTION, codec.DISARM)
        if not (is_allowed or disarming):
            return codec.encode_refusal(command, Refusal.CONFLICT)
        before = self._reply(command, at)
        if refusal := self._carry_out(command, data, at):
            return codec.encode_refusal(command, refusal)
        control = command in (Command.TAKE_CONTROL, Command.RELEASE_CONTROL)
        stale = self._settings.status_order == "before" and not control
        return codec.encode(command, before if stale else self._reply(command, at))

    def _carry_out(self, command: Command, data: bytes, at: float) -> Refusal | None:
        if command in _NUMBERS:
            return self._set(command, int(data), at) if data.isdigit() else Refusal.BAD_DATA
        match command:
            case Command.ACTION:
                return self._act(data, at)
            case Command.TAKE_CONTROL:
                self.remote = True
            case Command.RELEASE_CONTROL:
                self._release()
            case Command.IGNORE_COIL_SWITCH:
                self._switch_ignored = True
            case Command.HIGH_RESOLUTION_ON | Command.HIGH_RESOLUTION_OFF:
                if self.armed:
                    return Refusal.CONFLICT
                self.high_resolution = command is Command.HIGH_RESOLUTION_ON
                self.numbers[Command.INTERVAL] = 10
            case Command.ENHANCED_ON | Command.ENHANCED_OFF:
                if self.numbers[Command.DURATION]:
                    return Refusal.CONFLICT
                self.enhanced = command is Command.ENHANCED_ON
                self.numbers[Command.POWER] = min(self._power, 110 if self.enhanced else 100)
        return None

    def _set(self, command: Command, value: int, at: float) -> Refusal | None:
        modern = self._dialect.version >= 9
        recharge_s = limits.recharge_s(self._settings.model, self._settings.mains_v, self._power)
        highest = {
            Command.POWER: 110 if self.enhanced else 100,
            Command.POWER_B: 100,
            Command.INTERVAL: 999,
            Command.FREQUENCY: round(10 / recharge_s),
            Command.PULSES: 6000 if modern else 1000,
            Command.DURATION: 1000 if modern else 100,
            Command.SET_CHARGE_DELAY: 10000 if self._dialect.version >= 10 else 2000,
        }[command]
        if value > highest or (command in _TRAIN_SETTINGS and self.due):
            return Refusal.CONFLICT
        if command is Command.POWER:
            self._ready_at = max(self._ready_at, at + limits.settling_s(self._power, value))
        self.numbers[command] = value
        return None

    def _act(self, action: bytes, at: float) -> Refusal | None:
        if action == codec.DISARM:
            self._disarm()
        elif action == codec.ARM:
            if self.armed or not self._can_arm():
                return Refusal.CONFLICT
            self._charge(at + self._settings.arming_s)
            self._used_at = at
        elif action == codec.FIRE:
            if not self._is_ready(at):
                return Refusal.CONFLICT
            self._fire(at, by_command=True)
        else:
            return Refusal.BAD_DATA
        return None

    def _fire(self, at: float, *, by_command: bool = False) -> None:
        given = self._settings
        numbers = self.numbers
        if not (given.coil_switch_held or self._switch_ignored):
            return
        pulses = [(0.0, self._power)]
        rest_s = max(given.interval_s(self._power), 1.0 if by_command else 0.0)
        if numbers[Command.POWER_B]:
            interval_s = numbers[Command.INTERVAL] * (1e-4 if self.high_resolution else 1e-3)
            pulses.append((interval_s, numbers[Command.POWER_B]))
        if numbers[Command.DURATION] and numbers[Command.FREQUENCY]:
            period_s = 10 / numbers[Command.FREQUENCY]
            count = numbers[Command.PULSES] or math.ceil(numbers[Command.DURATION] / 10 / period_s)
            pulses = [(n * period_s, self._power) for n in range(count)]
            rest_s = limits.MIN_WAIT_S
        self.due.extend((at + given.trigger_delay_s + offset, power) for offset, power in pulses)
        self._used_at = at + pulses[-1][0]
        self._ready_at = self._used_at + rest_s + numbers[Command.SET_CHARGE_DELAY] / 1000

    def _release(self) -> None:
        self.remote = False
        self._switch_ignored = False
        self._disarm()

    @property
    def _power(self) -> int:
        return self.numbers[Command.POWER]

    def _can_arm(self) -> bool:
        return self.coil_present and not self.error_code and not self.overheated

    def _is_ready(self, at: float) -> bool:
        return self.armed and at >= self._ready_at

    def _reply(self, command: Command, at: float) -> bytes:
        """The data of the reply."""
        if command is Command.VERSION:
            return b"V%d.0\0" % self._settings.version
        state = Status.READY if self._is_ready(at) else Status.ARMED
        status = state if self.armed else Status.STANDBY
        status |= Status.REMOTE * self.remote | Status.COIL_PRESENT * self.coil_present
        return bytes([status | Status.ERROR * bool(self.error_code)]) + self._details(command)

    def _details(self, command: Command) -> bytes:
        """What follows the status byte."""
        numbers = self.numbers
        widths = self._dialect.settings_widths
        size = self._dialect.sizes()[command][1] - 1
        match command:
            case Command.TEMPERATURE:
                return codec.encode_numbers([min(999, round(self.coil_c * 10))] * 2, (3, 3))
            case Command.SETTINGS:
                pair = [numbers[Command.POWER_B], numbers[Command.INTERVAL]]
                return codec.encode_numbers([self._power, *pair], widths)
            case Command.RAPID_SETTINGS:
                train = [numbers[each] for each in _TRAIN_SETTINGS]
                # Its wait always reads 0.1 s, and no command sets it.
                return self._flags()[:1] + codec.encode_numbers([self._power, *train, 1], widths)
            case Command.MODE:
                paired = b"4" if self.high_resolution else b"2"
                return paired if numbers[Command.INTERVAL] else b"1"
            case Command.ERROR_CODE:
                return (self.error_code or "E00").encode()
            case Command.CHARGE_DELAY:
                return codec.encode_numbers([numbers[Command.SET_CHARGE_DELAY]], (size,))
        return self._flags()[:size]

    def _flags(self) -> bytes:
        """A Rapid²'s own status byte, and its two extended ones."""
        rapid = (
            RapidStatus.HIGH_VOLTAGE
            | RapidStatus.COIL_READY * self.coil_present
            | RapidStatus.ENHANCED * self.enhanced
            | RapidStatus.TRAIN_RUNNING * bool(self.due)
            | RapidStatus.SINGLE_PULSE * (not self.numbers[Command.DURATION])
        )
        extended = ExtendedStatus.PLUS1 * (self._settings.model == "super-rapid-plus")
        extended |= ExtendedStatus.CHARGE_DELAY * bool(self.numbers[Command.SET_CHARGE_DELAY])
        extended |= ExtendedStatus.SPECIAL_TRIGGER * self.special_trigger
        in_third = self._settings.flags_byte == 3
        return bytes([rapid, extended, 0] if in_third else [rapid, 0, extended])


class MagstimEmulator(StimulatorEmulator[MagstimUnit]):
    """A Magstim Rapid², 200² or BiStim²."""

    settings_model = MagstimUnitSettings
    baud = codec.BAUD
    threshold_v = limits.TRIGGER_HIGH_V

    def __init__(self, settings: MagstimUnitSettings, wiring: Wiring) -> None:
        super().__init__(settings, wiring, MagstimUnit(settings, wiring.faults))

    def rig_table(self) -> dict[str, Any]:
        shared = self.settings.model_dump(include=set(MagstimModel.model_fields), exclude_none=True)
        return {"driver": "magstim", "port": self.address, **shared}
