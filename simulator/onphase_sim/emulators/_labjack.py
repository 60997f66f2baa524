"""An emulated LabJack U3. `LabUsbBackend` carries its USB transfers over a socket."""

import asyncio
from typing import Any, Literal

from pydantic import Field

from onphase.devices import Settings
from onphase_drivers.codecs import labjack as codec
from onphase_drivers.codecs.labjack import Command, Operation
from onphase_sim.emulators._emulator import LOOPBACK, Emulator, TcpServer, Wiring, now
from onphase_sim.emulators._serial_ttl import TRANSIT_S

FIRE_LINE = 4
MARKER_LINE = 5
WATCH_S = 0.1

_VARIANTS = {"hv": codec.HV, "lv": codec.LV, "u3b": codec.U3B}
_ALL_LINES = (1 << len(codec.LINES)) - 1
_LONG_TICK_S = 0.016384
_BAD_FUNCTION = 5
_BAD_PIN = 96
_PIN_IS_ANALOG = 97
_BAD_OPERATION = 101


class U3Settings(Settings):
    serial_number: int = Field(default=320012345, gt=0, lt=2**32)
    variant: Literal["hv", "lv", "u3b"] = "hv"
    round_trip_s: float = Field(default=0.0006, ge=0, le=1)
    """0.6 ms behind a high-speed hub, and 4 ms when plugged in directly."""
    level_converter: bool = True
    """Without one, the fire line has the U3's own 3.3 V."""
    leftovers: tuple[Literal["watchdog", "timer"], ...] = ()
    """What another program has left: a watchdog that restarts it, or a timer on FIO4."""


class U3Unit:
    """The device's state, without I/O or clock."""

    def __init__(self, settings: U3Settings) -> None:
        self._identity = codec.Identity(settings.serial_number, _VARIANTS[settings.variant])
        self.analog = 0x0F
        self.busy_until = 0.0
        self.rises: list[tuple[int, float]] = []
        """The line and time of each rising edge, for the caller to take away."""
        self._outputs = 0
        self._states = 0
        self._timers = 0x41 if "timer" in settings.leftovers else 0x40
        self._watchdog = bytes([0xFF] * 4)
        if "watchdog" in settings.leftovers:
            self._watchdog = bytes([codec.WATCHDOG_RESETS, 1, 0, 0])

    @property
    def levels(self) -> int:
        """One bit for each line. Those that nothing drives are pulled high."""
        return (self._states | ~self._outputs) & _ALL_LINES

    def handle(self, packet: bytes, at: float) -> bytes:
        """Carry out a command, and return the reply, which is ready at `busy_until`."""
        self.busy_until = max(self.busy_until, at)
        try:
            command, data = codec.decode(packet)
        except ValueError:
            return codec.BAD_CHECKSUM
        if command == Command.FEEDBACK and data:
            return codec.encode(command, self._feedback(data))
        if command == Command.CONFIG_IO and len(data) == 6:
            return codec.encode(command, self._config_io(data))
        if command == Command.WATCHDOG and len(data) == 10:
            self._watchdog = data[1:5] if data[0] else self._watchdog
            return codec.encode(command, b"\0" + self._watchdog + bytes(5))
        if command == Command.CONFIG_U3:
            return codec.encode(command, self._identity.encode())
        return codec.encode(command, bytes([_BAD_FUNCTION]))

    def watch(self, at: float) -> None:
        """Let a timer make an edge, and the watchdog act if no command has come in time."""
        self.rises += [(line, at) for line in codec.timer_lines(bytes([0, 0, self._timers]))]
        if at > self.busy_until + int.from_bytes(self._watchdog[1:3], "little"):
            raised = codec.lines_raised_by_watchdog(b"\0" + self._watchdog)
            self.rises += [(line, at) for line in raised if not self.levels >> line & 1]
            self._states |= sum(1 << line for line in raised)

    def _config_io(self, data: bytes) -> bytes:
        fio, eio = self.analog.to_bytes(2, "little")
        self._timers = data[2] if data[0] & 1 else self._timers
        fio = data[4] if data[0] & 4 else fio
        eio = data[5] if data[0] & 8 else eio
        self.analog = fio | eio << 8 | (0x0F if self._identity.variant == codec.HV else 0)
        return bytes([0, 0, self._timers, 0]) + self.analog.to_bytes(2, "little")

    def _feedback(self, data: bytes) -> bytes:
        read = bytearray()
        for number, (operation, arguments) in enumerate(codec.split_operations(data[1:]), 1):
            before = self.levels
            error = self._operate(operation, arguments, read)
            if error or len(read) + 9 > codec.PACKET_BYTES:
                return bytes([error or _BAD_OPERATION, number, data[0]])
            risen = self.levels & ~before
            lines = [line for line in range(len(codec.LINES)) if risen >> line & 1]
            self.rises += [(line, self.busy_until) for line in lines]
        return bytes([0, 0, data[0]]) + read

    def _operate(self, operation: Operation | None, arguments: bytes, read: bytearray) -> int:
        match operation:
            case None:
                return _BAD_OPERATION
            case Operation.WAIT_SHORT:
                self.busy_until += arguments[0] * codec.short_tick_s(self._identity.variant)
            case Operation.WAIT_LONG:
                self.busy_until += arguments[0] * _LONG_TICK_S
            case Operation.PORT_READ:
                read += self.levels.to_bytes(3, "little")
            case Operation.PORT_WRITE | Operation.PORT_DIRECTION:
                mask, bits = (int.from_bytes(arguments[at : at + 3], "little") for at in (0, 3))
                self._change(mask & ~self.analog, bits, operation is Operation.PORT_WRITE)
            case Operation.BIT_READ | Operation.BIT_WRITE | Operation.BIT_DIRECTION:
                line = arguments[0] & 0x1F
                bit = arguments[0] >> 7
                if line >= len(codec.LINES):
                    return _BAD_PIN
                if self.analog >> line & 1:
                    return _PIN_IS_ANALOG
                if operation is Operation.BIT_READ:
                    read.append(self.levels >> line & 1)
                else:
                    self._change(1 << line, bit << line, operation is Operation.BIT_WRITE)
        return 0

    def _change(self, mask: int, bits: int, is_state: bool) -> None:
        if is_state:
            self._states = self._states & ~mask | bits & mask
        self._outputs = self._outputs & ~mask | (mask if is_state else bits & mask)


def pass_on_edges(rises: list[tuple[int, float]], wiring: Wiring, level_converter: bool) -> None:
    """Empty a LabJack's list of rising edges into the lab's fire and marker lines."""
    while rises:
        line, at = rises.pop(0)
        if line == FIRE_LINE:
            wiring.fire(at, 5.0 if level_converter else 3.3)
        elif line == MARKER_LINE:
            wiring.mark(at)


class LabJackEmulator(Emulator):
    """A LabJack U3 behind a pyusb backend, with FIO4 as fire line and FIO5 as marker line."""

    role = "trigger"
    fault_kinds = ("stall",)
    settings_model = U3Settings

    def __init__(self, settings: U3Settings, wiring: Wiring) -> None:
        super().__init__(settings, wiring)
        self.unit = U3Unit(settings)
        self.latency_s = TRANSIT_S + settings.round_trip_s / 2
        self._server = TcpServer(self._serve, wiring)
        self._tick: asyncio.TimerHandle | None = None

    async def start(self) -> None:
        await self._server.start()
        self.address = f"lab-usb://{LOOPBACK}:{self._server.port}"
        self._watch()

    async def stop(self) -> None:
        if self._tick:
            self._tick.cancel()
        await self._server.stop()

    def rig_table(self) -> dict[str, Any]:
        return {
            "driver": "labjack-u3",
            "usb": self.address,
            "serial_number": self.settings.serial_number,
            "fire_line": codec.LINES[FIRE_LINE],
            "dry_line": codec.LINES[MARKER_LINE],
            "level_converter": self.settings.level_converter,
        }

    def _watch(self) -> None:
        self.unit.watch(now())
        pass_on_edges(self.unit.rises, self.wiring, self.settings.level_converter)
        self._tick = asyncio.get_running_loop().call_later(WATCH_S, self._watch)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        one_way_s = self.settings.round_trip_s / 2
        while True:
            packet = await reader.readexactly((await reader.readexactly(1))[0])
            reply = self.unit.handle(packet, now() + one_way_s)
            pass_on_edges(self.unit.rises, self.wiring, self.settings.level_converter)
            await asyncio.sleep(self.unit.busy_until + one_way_s - now())
            writer.write(bytes([len(reply)]) + reply)
            await writer.drain()
