"""An emulated LabJack T4 or T7, as a Modbus TCP server."""

import asyncio
import struct
from typing import Any, Literal

from pydantic import Field

from onphase.devices import Settings
from onphase_drivers.codecs import labjack_t as codec
from onphase_drivers.codecs.labjack_t import Operation, Register
from onphase_sim.emulators._emulator import LOOPBACK, Emulator, TcpServer, Wiring, now
from onphase_sim.emulators._labjack import FIRE_LINE, MARKER_LINE, WATCH_S, pass_on_edges
from onphase_sim.emulators._serial_ttl import TRANSIT_S

_ILLEGAL_FUNCTION = 1
_ILLEGAL_ADDRESS = 2
_ILLEGAL_VALUE = 3
_WATCHDOG = [register for register in Register if register >= Register.WATCHDOG]
_FEATURES = [codec.feature_register(line) for line in range(len(codec.LINES))]


class TSeriesSettings(Settings):
    port: int = Field(default=0, ge=0, le=65535)
    """0 picks a free one. A real device's is 502."""
    model: Literal["t4", "t7"] = "t4"
    serial_number: int = Field(default=440012345, gt=0, lt=2**32)
    round_trip_s: float = Field(default=0.001, ge=0, le=1)
    level_converter: bool = True
    """Without one, the fire line has the device's own 3.3 V."""
    leftovers: tuple[Literal["watchdog", "pwm", "script"], ...] = ()
    """What another program has left: a watchdog with every action, or something running."""


class TSeriesUnit:
    """The device's state, without I/O or clock."""

    def __init__(self, settings: TSeriesSettings, started_at: float = 0.0) -> None:
        product = int.from_bytes(struct.pack(">f", int(settings.model[1])), "big")
        self.registers: dict[int, int] = {
            **dict.fromkeys(_WATCHDOG, 0),
            **dict.fromkeys(_FEATURES, 0),
            Register.SCRIPT_RUNS: int("script" in settings.leftovers),
            Register.TEST: codec.TEST_VALUE,
            Register.PRODUCT: product,
            Register.SERIAL_NUMBER: settings.serial_number,
        }
        if settings.model == "t4":
            self.registers[Register.ANALOG] = 0x0F
        if "watchdog" in settings.leftovers:
            self.registers |= dict.fromkeys(_WATCHDOG, 1) | {Register.WATCHDOG_TIMEOUT_S: 60}
        self.registers[_FEATURES[FIRE_LINE]] = int("pwm" in settings.leftovers)
        self.busy_until = 0.0
        self.flash_writes = 0
        self.rises: list[tuple[int, float]] = []
        """The line and time of each rising edge, for the caller to take away."""
        self._outputs = 0
        self._states = 0
        self._fed_at = started_at

    @property
    def levels(self) -> int:
        """One bit for each line. Those that nothing drives are pulled high."""
        return (self._states | ~self._outputs) & codec.ALL_LINES

    def handle(self, asked: codec.Packet, at: float) -> codec.Packet:
        """Carry out a request, and return the answer, which is ready at `busy_until`."""
        self.busy_until = max(self.busy_until, at)
        if not (self.registers[Register.WATCHDOG] and self.registers[Register.WATCHDOG_STRICT]):
            self._fed_at = at
        if asked.function not in list(codec.Function):
            return codec.refusal(asked, _ILLEGAL_FUNCTION)
        try:
            data = b"".join(map(self._operate, codec.operations_of(asked)))
        except KeyError:
            return codec.refusal(asked, _ILLEGAL_ADDRESS)
        except ValueError:
            return codec.refusal(asked, _ILLEGAL_VALUE)
        return codec.answer(asked, data)

    def watch(self, at: float) -> None:
        """Let a pulse generator make an edge, and the watchdog act if it has not been fed."""
        setting = self.registers
        self.rises += [(line, at) for line, feature in enumerate(_FEATURES) if setting[feature]]
        if (
            not setting[Register.WATCHDOG]
            or at < self._fed_at + setting[Register.WATCHDOG_TIMEOUT_S]
        ):
            return
        self.busy_until = max(self.busy_until, at)
        self._fed_at = at
        if setting[Register.WATCHDOG_SETS_LINES]:
            lines = ~setting[Register.WATCHDOG_INHIBIT]
            self._change(
                lines, setting[Register.WATCHDOG_DIRECTION], setting[Register.WATCHDOG_STATE]
            )
        if setting[Register.WATCHDOG_RESETS] or setting[Register.WATCHDOG_RESTORES_IO]:
            self._change(codec.ALL_LINES, 0, 0)

    def _operate(self, operation: Operation) -> bytes:
        address, registers, value = operation
        if registers != (2 if operation.line is None else 1):
            raise KeyError(address)
        if operation.line is not None:
            bit = 1 << operation.line
            if not self.registers.get(Register.ANALOG, 0) & bit:
                self._change(bit, 0 if value is None else bit, bit if value else 0)
            return bytes([0, bool(self.levels & bit)]) if value is None else b""
        if value is None:
            ports = {Register.STATE.value: self.levels, Register.DIRECTION.value: self._outputs}
            return (self.registers | ports)[address].to_bytes(4, "big")
        if address == Register.WAIT_US:
            if value > codec.MAX_WAIT_US:
                raise ValueError("the wait is too long")
            self.busy_until += value / 1e6
        elif address in _WATCHDOG:
            self.registers[address] = value
            self.flash_writes += 1
        elif address in _FEATURES:
            self.registers[address] = value
        else:
            raise KeyError(address)
        return b""

    def _change(self, lines: int, outputs: int, states: int) -> None:
        before = self.levels
        self._outputs = self._outputs & ~lines | outputs & lines
        self._states = self._states & ~lines | states & lines
        risen = self.levels & ~before
        self.rises += [(n, self.busy_until) for n in range(risen.bit_length()) if risen >> n & 1]


class LabJackTEmulator(Emulator):
    """A LabJack T4 or T7 on a TCP port, with FIO4 as fire line and FIO5 as marker line."""

    role = "trigger"
    fault_kinds = ("stall",)
    settings_model = TSeriesSettings

    def __init__(self, settings: TSeriesSettings, wiring: Wiring) -> None:
        super().__init__(settings, wiring)
        self.unit = TSeriesUnit(settings, now())
        self.latency_s = TRANSIT_S + settings.round_trip_s / 2
        self._server = TcpServer(self._serve, wiring)
        self._tick: asyncio.TimerHandle | None = None

    async def start(self) -> None:
        await self._server.start(self.settings.port)
        self.address = f"{LOOPBACK}:{self._server.port}"
        self._watch()

    async def stop(self) -> None:
        if self._tick:
            self._tick.cancel()
        await self._server.stop()

    def rig_table(self) -> dict[str, Any]:
        return {
            "driver": "labjack-t",
            "host": LOOPBACK,
            "port": self._server.port,
            "serial_number": self.settings.serial_number,
            "fire_line": codec.LINES[FIRE_LINE],
            "dry_line": codec.LINES[MARKER_LINE],
            "level_converter": self.settings.level_converter,
            "reply_timeout_s": 5,  # an emulator shares the processor, and may be late
        }

    def _watch(self) -> None:
        self.unit.watch(now())
        pass_on_edges(self.unit.rises, self.wiring, self.settings.level_converter)
        self._tick = asyncio.get_running_loop().call_later(WATCH_S, self._watch)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        one_way_s = self.settings.round_trip_s / 2
        unread = b""
        while True:
            try:
                asked, unread = codec.split(unread)
            except ValueError:
                return
            if asked is None:
                if not (more := await reader.read(4096)):
                    return
                unread += more
                continue
            answer = self.unit.handle(asked, now() + one_way_s)
            pass_on_edges(self.unit.rises, self.wiring, self.settings.level_converter)
            await asyncio.sleep(self.unit.busy_until + one_way_s - now())
            writer.write(codec.encode(answer))
            await writer.drain()
