"""A LabJack T4 or T7 as a trigger, by Modbus TCP. The host times each edge, the device its end."""

import contextlib

from pydantic import Field

from onphase.devices import (
    DeviceContext,
    DeviceError,
    DeviceProtocolError,
    DeviceTimeoutError,
    DeviceUnavailableError,
    TcpPort,
    ThreadTimedTrigger,
    Undecoded,
    WireFormat,
    note_trigger_level,
)
from onphase_drivers._triggers.line_settings import LabJackLineSettings
from onphase_drivers.codecs import labjack_t as codec
from onphase_drivers.codecs.labjack_t import Operation, Register

_OUTPUT_V = 3.3
_OPENING_TIMEOUT_S = 3.0
_WATCH_EVERY_S = 0.5
_T4 = 4
_T7 = 7
_T4_ANALOG_ONLY = 0x0F
_ADDRESS_HINT = "Check 'host' against the address that Kipling shows, and the network cable."


class LabJackTSettings(LabJackLineSettings):
    """The `[trigger]` table of `driver = "labjack-t"`."""

    host: str = Field(min_length=1)
    port: int = Field(default=502, ge=1, le=65535)
    serial_number: int | None = Field(default=None, gt=0)
    """If given, another device at that address is refused."""
    watchdog_s: int = Field(default=5, ge=0, le=3600)
    """After this much silence the device drives both lines low. 0 leaves its watchdog alone."""
    reply_timeout_s: float = Field(default=0.1, ge=0.1, le=5)
    """Until this has passed, TCP may send a lost pulse again."""


class LabJackTFormat(WireFormat):
    """Each write is one request, and reads may cut its answer anywhere."""

    _asked: codec.Packet | None = None
    _unread = b""

    def describe(self, data: bytes, *, sent: bool, channel: str) -> list[str]:
        try:
            packet, self._unread = codec.split(data if sent else self._unread + data)
            if packet is None:
                return []
            if sent:
                self._asked = packet
                return [_words(operation) for operation in codec.operations_of(packet)]
            if self._asked is None:
                return [Undecoded("nothing was asked")]
            value = codec.data_of(self._asked, packet)
        except ValueError as error:
            self._unread = b""
            return [Undecoded(error)]
        return [f"reads 0x{value.hex()}" if value else "done"]


def _words(operation: Operation) -> str:
    if operation.line is not None and operation.value is not None:
        return f"{codec.LINES[operation.line]} {'high' if operation.value else 'low'}"
    names = {each.value: each.name.lower().replace("_", " ") for each in Register}
    name = names.get(operation.address, f"register {operation.address}")
    return f"read {name}" if operation.value is None else f"{name} {operation.value}"


class LabJackTTrigger(ThreadTimedTrigger):
    """A digital line of a LabJack T4 or T7, over Ethernet."""

    settings_model = LabJackTSettings
    wire_format = LabJackTFormat
    settings: LabJackTSettings

    def __init__(self, settings: LabJackTSettings, context: DeviceContext) -> None:
        super().__init__(settings, context, f"LabJack at {settings.host}")
        self._fire = codec.LINES.index(settings.fire_line)
        self._dry = codec.LINES.index(settings.dry_line) if settings.dry_line else None
        self._lines = [self._fire] if self._dry is None else [self._fire, self._dry]
        self._mask = sum(1 << line for line in self._lines)
        self._port: TcpPort | None = None
        self._failure: DeviceError | None = None
        self._transaction = 0
        self._timeout_s = _OPENING_TIMEOUT_S
        self._changed_watchdog = False

    def raise_if_failed(self) -> None:
        if self._failure:
            raise self._failure

    async def _open(self) -> None:
        await super()._open()
        assert self._worker is not None
        self._worker.when_idle(self._watch, _WATCH_EVERY_S)
        if self._changed_watchdog:
            self.context.operator.tell(
                f"The watchdog of the {self.info.name} now drives the trigger's lines low after "
                f"{self.settings.watchdog_s} s of silence. The device keeps that setting."
            )
        if not self.settings.level_converter:
            note_trigger_level(self, gives_v=_OUTPUT_V)

    def _connect(self) -> None:
        given = self.settings
        self._failure = None
        self._timeout_s = max(_OPENING_TIMEOUT_S, given.reply_timeout_s)
        self._port = TcpPort(
            self,
            f"the {self.info.name}",
            given.host,
            given.port,
            self._timeout_s,
            _ADDRESS_HINT,
            discard_unsent=True,
        )
        self._identify()
        if self._read(Register.SCRIPT_RUNS):
            raise DeviceError(
                f"A Lua script is running on the {self.info.name}, and could move its lines.",
                "Stop it in Kipling, and see that it does not start at power-up.",
            )
        if not given.watchdog_s:
            self._require_harmless_watchdog()
        for line in self._lines:
            if self._read(codec.feature_register(line)):
                self._exchange(codec.write(codec.feature_register(line), 0))
            self._exchange(codec.set_line(line, False))  # Undriven, it is pulled high.
        # A device that cannot time a pulse must say so now, and not with the fire line high.
        self._exchange(*codec.pulse(self._fire, given.pulse_width_s, high=False))
        self._changed_watchdog = bool(given.watchdog_s) and self._set_watchdog()
        self._require_low()
        self._timeout_s = given.reply_timeout_s

    def _pulse(self, dry: bool) -> None:
        line = self._dry if dry else self._fire
        if line is not None:
            self._exchange(*codec.pulse(line, self.settings.pulse_width_s))

    def _disconnect(self) -> None:
        port = self._port
        self._port = None
        if port:
            port.close()

    def _identify(self) -> None:
        """Make sure of the device before anything is written to it."""
        is_labjack = self._read(Register.TEST) == codec.TEST_VALUE
        product = codec.as_float(self._read(Register.PRODUCT)) if is_labjack else None
        if product not in (_T4, _T7):
            raise DeviceUnavailableError(
                f"The device at {self.settings.host} is not a LabJack T4 or T7.", _ADDRESS_HINT
            )
        serial_number = self._read(Register.SERIAL_NUMBER)
        if self.settings.serial_number not in (None, serial_number):
            raise DeviceUnavailableError(
                f"The {self.info.name} has the serial number {serial_number}, not "
                f"{self.settings.serial_number}.",
                _ADDRESS_HINT,
            )
        if product == _T4 and (self._read(Register.ANALOG) | _T4_ANALOG_ONLY) & self._mask:
            # Made digital from here, the line would be a pulled-up input for a moment.
            raise DeviceError(
                "The trigger's lines include an analog input of the T4.",
                "Use FIO4 or above, and make the lines digital outputs in Kipling.",
            )

    def _set_watchdog(self) -> bool:
        """Whether it had to be changed. Its registers are in flash, which writing wears."""
        wanted = {
            Register.WATCHDOG_TIMEOUT_S: self.settings.watchdog_s,
            # A restart or a return to the power-up state would let the lines go high.
            Register.WATCHDOG_RESETS: 0,
            Register.WATCHDOG_RESTORES_IO: 0,
            Register.WATCHDOG_STRICT: 0,  # In strict mode, polling does not feed it.
            Register.WATCHDOG_SETS_DAC0: 0,
            Register.WATCHDOG_SETS_DAC1: 0,
            Register.WATCHDOG_SETS_LINES: 1,
            Register.WATCHDOG_STATE: 0,
            Register.WATCHDOG_DIRECTION: self._mask,
            Register.WATCHDOG_INHIBIT: codec.ALL_LINES & ~self._mask,
        }
        changes = {each: value for each, value in wanted.items() if self._read(each) != value}
        if self._read(Register.WATCHDOG) and not changes:
            return False
        for register, value in [(Register.WATCHDOG, 0), *changes.items(), (Register.WATCHDOG, 1)]:
            self._exchange(codec.write(register, value))
        return True

    def _require_harmless_watchdog(self) -> None:
        """Refuse another program's watchdog, if its time-out would let one of the lines rise."""
        read = self._read
        if not read(Register.WATCHDOG):
            return
        moved = self._mask & ~read(Register.WATCHDOG_INHIBIT)
        high = read(Register.WATCHDOG_STATE) | ~read(Register.WATCHDOG_DIRECTION)
        sets_high = read(Register.WATCHDOG_SETS_LINES) and moved & high
        if sets_high or read(Register.WATCHDOG_RESETS) or read(Register.WATCHDOG_RESTORES_IO):
            raise DeviceError(
                f"The watchdog of the {self.info.name} is set to let a trigger line go high.",
                "Remove 'watchdog_s = 0', so that onphase sets it, or switch it off in Kipling.",
            )

    def _watch(self) -> None:
        """Feed the watchdog, and notice a fault before the next pulse would."""
        if self._port:
            with contextlib.suppress(DeviceError):  # `raise_if_failed` has it.
                self._require_low()

    def _require_low(self) -> None:
        # Only the registers of all lines are read. Reading a line's own would let it go high.
        if (self._read(Register.STATE) | ~self._read(Register.DIRECTION)) & self._mask:
            raise self._give_up(
                DeviceError(
                    f"A trigger line of the {self.info.name} is not held low.",
                    "Close any other program that uses the device, and check the wiring.",
                )
            )

    def _read(self, register: int) -> int:
        return int.from_bytes(self._exchange(codec.read(register)), "big")

    def _exchange(self, *operations: Operation) -> bytes:
        self.raise_if_failed()
        assert self._port is not None
        self._transaction = (self._transaction + 1) % 2**16
        try:
            return self._ask(self._port, codec.request(self._transaction, operations))
        except DeviceError as error:
            self._give_up(error)
            raise

    def _ask(self, port: TcpPort, asked: codec.Packet) -> bytes:
        port.write(codec.encode(asked))
        give_up_at = self.clock.now() + self._timeout_s
        unread = b""
        while True:
            data, now = port.read()
            try:
                answered, unread = codec.split(unread + data)
                if answered and unread:
                    raise ValueError("it sent more than an answer")
                if answered:
                    return codec.data_of(asked, answered)
            except ValueError as error:
                raise DeviceProtocolError(
                    f"The {self.info.name} failed: {error}. {port.quote()}", _ADDRESS_HINT
                ) from error
            if now >= give_up_at:
                raise DeviceTimeoutError(
                    f"The {self.info.name} did not answer within {self._timeout_s:g} s.",
                    "Check its network cable and its power.",
                )

    def _give_up(self, error: DeviceError) -> DeviceError:
        """Drop the connection at once, or TCP would deliver a lost pulse when the link is back."""
        self._failure = error
        self._disconnect()
        return error
