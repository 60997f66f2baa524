"""An emulated BrainVision Recorder, as its Remote Data Access server shows it."""

import asyncio
import struct
from types import MappingProxyType
from typing import Any, Literal

import numpy as np
from pydantic import Field

from onphase.devices import Marker, Samples, Settings
from onphase_drivers.codecs import rda as codec
from onphase_drivers.codecs.rda import Kind
from onphase_sim.emulators._amplifier import DRY, PULSE, AmplifierEmulator
from onphase_sim.emulators._emulator import LOOPBACK, TcpServer, Wiring

_QUEUED_BYTES = 2**20


class RecorderSettings(Settings):
    port: int = Field(default=0, ge=0, le=65535)
    """0 picks a free one. Recorder's own is 51244."""
    block_s: float = Field(default=0.02, gt=0, le=1)
    format: Literal["float32", "int16"] = "float32"
    resolution_uv: float = Field(default=0.5, gt=0)


class RdaEmulator(AmplifierEmulator):
    """BrainVision Recorder's RDA server, on a TCP port."""

    settings_model = RecorderSettings
    labels = MappingProxyType({PULSE: "S  1", DRY: "S  2"})

    def __init__(self, settings: RecorderSettings, wiring: Wiring) -> None:
        super().__init__(settings, wiring, settings.block_s)
        self.server = TcpServer(self._serve)

    async def start(self) -> None:
        await self.server.start(self.settings.port)
        self.address = f"{LOOPBACK}:{self.server.port}"

    async def stop(self) -> None:
        await self.server.stop()

    def rig_table(self) -> dict[str, Any]:
        table = {"driver": "rda", "host": LOOPBACK, "port": self.server.port, **self._range()}
        if self.settings.format == "int16":
            clips_at_uv = 32767 * self.settings.resolution_uv
            table["range_uv"] = min(clips_at_uv, self.info.range_uv or clips_at_uv)
        return table

    def _state(self) -> bytes:
        state = codec.encode(codec.Other(Kind.NEW_STATE, struct.pack("<i", 1)))
        resolutions = (self.settings.resolution_uv,) * len(self.info.channels)
        start = codec.Start(self.info.channels, self.info.sfreq, resolutions)
        return state + codec.encode(start)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writer.write(self._state())
        while await reader.read(4096):
            pass

    def _send(self, samples: Samples, first_index: int, markers: list[Marker]) -> None:
        if not self.server.clients:
            return
        values: Any = samples / np.float32(self.settings.resolution_uv)
        if self.settings.format == "int16":
            values = values.round().clip(-32768, 32767).astype(np.int16)
        number = (first_index // self.block_samples + 1) % 2**32
        events = (
            codec.RdaMarker(round(m.index) - first_index, "Stimulus", m.label) for m in markers
        )
        self._broadcast(codec.encode(codec.Data(number, values, tuple(events))))

    def _broadcast(self, message: bytes) -> None:
        for client in self.server.clients:
            _offer(client, message)


def _offer(client: asyncio.StreamWriter, message: bytes) -> None:
    """Like Recorder, drop without a word what a slow client has no room for."""
    if not client.is_closing() and client.transport.get_write_buffer_size() < _QUEUED_BYTES:
        client.write(message)
