"""An emulated serial trigger: a box whose eight lines follow a byte, or a port's modem lines."""

import asyncio
from typing import Any, Literal

from onphase.devices import Settings
from onphase_sim.emulators._emulator import LOOPBACK, Emulator, TcpServer, Wiring, now
from onphase_sim.emulators._serial_line import SerialLine

FIRE_BIT = 1
MARKER_BIT = 2
"""Of a box's byte. On the socket that stands in for modem lines, they are RTS and DTR."""

TRANSIT_S = 0.0002
"""The usual time from a driver's write until the lab has woken and read it."""


class SerialTtlBoxSettings(Settings):
    output: Literal["byte", "rts"] = "byte"


class SerialTtlEmulator(Emulator):
    """A TriggerBox, or with `output = "rts"` the modem lines of a port."""

    role = "trigger"
    fault_kinds = ("stall",)
    settings_model = SerialTtlBoxSettings
    latency_s = TRANSIT_S

    def __init__(self, settings: SerialTtlBoxSettings, wiring: Wiring) -> None:
        super().__init__(settings, wiring)
        self.levels = 0
        self._line: SerialLine | None = None
        self._server = TcpServer(self._serve_modem_lines, wiring)

    async def start(self) -> None:
        if self.settings.output == "byte":
            self._line = SerialLine(self.wiring, self._on_bytes, baud=None)
            await self._line.open()
            self.address = self._line.address
        else:  # neither a pty nor a plain socket has modem lines
            await self._server.start()
            self.address = f"lab-serial://{LOOPBACK}:{self._server.port}"

    async def stop(self) -> None:
        if self._line:
            await self._line.close()
        await self._server.stop()

    def rig_table(self) -> dict[str, Any]:
        table = {"driver": "serial-ttl", "port": self.address, "output": self.settings.output}
        if self._line:
            return table | {"fire_code": FIRE_BIT, "dry_code": MARKER_BIT}
        return table | {"dry_on_dtr": True}

    def _on_bytes(self, data: bytes) -> None:
        at = now()
        for levels in data:
            rising = levels & ~self.levels
            self.levels = levels
            if rising & FIRE_BIT:
                self.wiring.fire(at)
            if rising & MARKER_BIT:
                self.wiring.mark(at)

    async def _serve_modem_lines(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        # As on Linux, opening the port raises both lines, whatever the client has asked for.
        self._on_bytes(bytes([FIRE_BIT | MARKER_BIT]))
        writer.write(b"\0")
        try:
            while data := await reader.read(4096):
                self._on_bytes(data)
        finally:
            self.levels = 0
