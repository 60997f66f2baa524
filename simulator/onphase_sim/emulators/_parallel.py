"""An emulated parallel port. `LabParallelPort` carries its reads and writes over a socket."""

import asyncio
from typing import Any

from pydantic import Field

from onphase.devices import Settings
from onphase_drivers.codecs import parallel as codec
from onphase_sim.emulators._emulator import LOOPBACK, Emulator, TcpServer, Wiring, now
from onphase_sim.emulators._serial_ttl import FIRE_BIT, MARKER_BIT, TRANSIT_S
from onphase_sim.emulators._transports import PORT_ACCESS

BASE = 0x378


class ParallelPortSettings(Settings):
    left_at: int = Field(default=0, ge=0, le=255)
    """The byte that an earlier program left in the data register."""
    left_as_input: bool = False


class ParallelEmulator(Emulator):
    """A parallel port's registers at 0x378. Pin 2 fires, and pin 3 marks."""

    role = "trigger"
    fault_kinds = ("stall",)
    settings_model = ParallelPortSettings
    latency_s = TRANSIT_S

    def __init__(self, settings: ParallelPortSettings, wiring: Wiring) -> None:
        super().__init__(settings, wiring)
        self.registers = {
            codec.DATA: settings.left_at,
            codec.CONTROL: codec.INPUT_BIT if settings.left_as_input else 0,
            codec.EXTENDED_CONTROL: 0,
        }
        self._server = TcpServer(self._serve, wiring)

    @property
    def levels(self) -> int:
        """The data lines. As inputs they are taken to rest low, so that any byte left shows."""
        return 0 if self.registers[codec.CONTROL] & codec.INPUT_BIT else self.registers[codec.DATA]

    async def start(self) -> None:
        await self._server.start()
        self.address = f"lab-parallel://{LOOPBACK}:{self._server.port}"

    async def stop(self) -> None:
        await self._server.stop()

    def rig_table(self) -> dict[str, Any]:
        codes = {"fire_code": FIRE_BIT, "dry_code": MARKER_BIT}
        return {"driver": "parallel", "port": self.address, **codes}

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        while True:
            writes, address, value = PORT_ACCESS.unpack(await reader.readexactly(PORT_ACCESS.size))
            offset = address - BASE
            if not writes:
                # An address at which there is nothing reads as all ones.
                found = self.levels if offset == codec.DATA else self.registers.get(offset, 0xFF)
                writer.write(bytes([found]))
            elif offset in self.registers:
                self._write(offset, value)

    def _write(self, offset: int, value: int) -> None:
        before = self.levels
        self.registers[offset] = value
        rising = self.levels & ~before
        if rising & FIRE_BIT:
            self.wiring.fire(now())
        if rising & MARKER_BIT:
            self.wiring.mark(now())
