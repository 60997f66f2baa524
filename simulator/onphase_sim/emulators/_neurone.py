"""An emulated Bittium NeurOne main unit, as its Digital Out shows it."""

import asyncio
import contextlib
import socket
from types import MappingProxyType
from typing import Any, Literal

import numpy as np
from pydantic import Field

from onphase._core.channels import require_channel
from onphase._core.settings import Names
from onphase.devices import DeviceUnavailableError, Marker, Samples, Settings, UsageError
from onphase_drivers.codecs import neurone as codec
from onphase_sim.emulators._amplifier import DRY, PULSE, AmplifierEmulator
from onphase_sim.emulators._emulator import LOOPBACK, Wiring

_TESLA_DC = 0x09
_EXG_AC = 0x00
_STIMULUS = 1
_SOURCES = {"A": 1, "B": 2}
_BITS = {label: 1 << bit for bit, label in codec.TRIGGER_BITS.items()}


class MainUnitSettings(Settings):
    port: int = Field(default=0, ge=0, le=65535)
    """Where it listens for a Join. 0 picks a free one, and a real unit's is 5050."""
    target_port: int | None = Field(default=None, ge=1, le=65535)
    """Where it streams to, asked or not, as a real unit does. Without it: to whoever joins."""
    packet_rate_hz: Literal[100, 250, 500, 1000, 2000, 3000, 4000, 5000] = 1000
    start_packets: bool = True
    triggers: Literal["channel", "packets", "both"] = "packets"
    ignored_joins: int = Field(default=0, ge=0)
    ac_channels: Names = ()
    """Inputs of the kind EXG AC, as for EMG, whose range is a hundredth of the others'."""


class NeurOneEmulator(AmplifierEmulator):
    """A NeurOne main unit, sending UDP."""

    settings_model = MainUnitSettings
    labels = MappingProxyType({PULSE: "A", DRY: "B"})

    def __init__(self, settings: MainUnitSettings, wiring: Wiring) -> None:
        super().__init__(settings, wiring, 1 / settings.packet_rate_hz)
        count = len(self.info.channels)
        trigger_channels = 0 if settings.triggers == "packets" else 1
        if (count + trigger_channels) * self.block_samples > codec.MAX_VALUES:
            raise UsageError(
                f"{self.block_samples} samples of {count} channels do not fit in a NeurOne packet.",
                "Raise neurone.packet_rate_hz.",
            )
        coupled = {require_channel(name, self.info.channels) for name in settings.ac_channels}
        types = [_EXG_AC if at in coupled else _TESLA_DC for at in range(count)]
        self._uv_per_count = [codec.UV_PER_COUNT[kind] for kind in types]
        self._counts_per_uv = (1 / np.array(self._uv_per_count)).astype(np.float32)
        self._start = codec.Start(
            round(self.info.sfreq),
            (*range(1, count + 1), *[codec.TRIGGER_INPUT] * trigger_channels),
            (*types, *[codec.TRIGGER_TYPE] * trigger_channels),
        )
        self._socket: socket.socket | None = None
        self._target = (LOOPBACK, settings.target_port) if settings.target_port else None
        self._listener: asyncio.Task[None] | None = None
        self.joins = 0

    async def start(self) -> None:
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        try:
            self._socket.bind((LOOPBACK, self.settings.port))
        except OSError as error:
            raise DeviceUnavailableError(f"NeurOne cannot have its port: {error}.") from error
        self._port = self._socket.getsockname()[1]
        self.address = f"{LOOPBACK}:{self._port}"
        self._listener = asyncio.create_task(self._listen(self._socket))
        self._send_start()

    async def stop(self) -> None:
        connection = self._socket
        self._socket = None
        if connection:
            with contextlib.closing(connection):
                if self._listener:
                    self._listener.cancel()
                    await asyncio.wait([self._listener])

    def rig_table(self) -> dict[str, Any]:
        table: dict[str, Any] = {
            "driver": "neurone",
            "listen_host": LOOPBACK,
            "listen_port": self.settings.target_port or 0,
            "unit_host": LOOPBACK,
            "unit_port": self._port,
            "channels": list(self.info.channels),
            **self._range(),
        }
        if not self.settings.start_packets:
            table |= {"sfreq": self.info.sfreq, "uv_per_count": self._uv_per_count}
            table["trigger_channel"] = self._start.has_trigger_channel
        if self.settings.ac_channels:
            range_uv = codec.FULL_SCALE * codec.UV_PER_COUNT[_EXG_AC]
            table["ranges_uv"] = dict.fromkeys(self.settings.ac_channels, range_uv)
        return table

    async def _listen(self, connection: socket.socket) -> None:
        while True:
            with contextlib.suppress(ConnectionError):  # Windows reports an unheard packet so
                datagram, sender = await asyncio.get_running_loop().sock_recvfrom(connection, 64)
                self.joins += datagram == codec.JOIN
                if datagram == codec.JOIN and self.joins > self.settings.ignored_joins:
                    self._target = self._target if self.settings.target_port else sender
                    self._send_start()

    def _send_start(self) -> None:
        if self.settings.start_packets:
            self._transmit(self._start)

    def _send(self, samples: Samples, first_index: int, markers: list[Marker]) -> None:
        if self._target is None:
            return
        counts = np.zeros((len(samples), len(self._start.inputs)), np.int32)
        scaled = np.rint(samples * self._counts_per_uv)
        counts[:, : samples.shape[1]] = scaled.clip(-codec.FULL_SCALE, codec.FULL_SCALE - 1)
        for marker in markers if self._start.has_trigger_channel else []:
            counts[max(0, round(marker.index) - first_index), -1] |= _BITS[marker.label]
        number = first_index // self.block_samples % 2**32
        self._transmit(codec.Samples(number, first_index, self._time_us(first_index), counts))
        if markers and self.settings.triggers != "channel":
            events = (
                codec.Trigger(self._time_us(m.index), round(m.index), _SOURCES[m.label], _STIMULUS)
                for m in markers[:64]
            )
            self._transmit(codec.Triggers(tuple(events)))

    def _time_us(self, index: float) -> int:
        return round(1e6 * index / self.info.sfreq)

    def _transmit(self, packet: codec.Packet) -> None:
        if self._socket and self._target:
            with contextlib.suppress(OSError):  # UDP: a packet that cannot go is lost
                self._socket.sendto(codec.encode(packet), self._target)
