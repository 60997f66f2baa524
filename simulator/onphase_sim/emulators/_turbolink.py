"""An emulated Brain Products TurboLink, which streams to its data client unasked."""

import contextlib
import socket
from types import MappingProxyType
from typing import Any

import numpy as np
from pydantic import Field

from onphase.devices import Marker, Samples, Settings, UsageError
from onphase_drivers.codecs import turbolink as codec
from onphase_sim.emulators._amplifier import DRY, PULSE, AmplifierEmulator
from onphase_sim.emulators._emulator import LOOPBACK, Wiring

_BITS = {"bit 0": 1, "bit 1": 2}


class TurboLinkBoxSettings(Settings):
    target_port: int = Field(default=0, ge=0, le=65535)
    """The data client's port. 0 picks one that is free at the start."""
    first_counter: int = Field(default=0, ge=0, lt=codec.COUNTER_WRAP)
    big_endian: bool = False


class TurboLinkEmulator(AmplifierEmulator):
    """A TurboLink, sending each sample in a UDP packet. Unused inputs read zero."""

    settings_model = TurboLinkBoxSettings
    labels = MappingProxyType({PULSE: "bit 1", DRY: "bit 0"})

    def __init__(self, settings: TurboLinkBoxSettings, wiring: Wiring) -> None:
        super().__init__(settings, wiring, 1 / wiring.amplifier.sfreq)
        self._socket: socket.socket | None = None
        self._target_port = settings.target_port
        count = len(self.info.channels)
        if count > codec.MAX_EEG_CHANNELS:
            raise UsageError(
                f"A TurboLink has up to {codec.MAX_EEG_CHANNELS} channels, not {count}."
            )
        unused = -count % codec.MODULE_CHANNELS
        self._values = np.zeros(codec.AUX_INPUTS + count + unused, np.float32)

    async def start(self) -> None:
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        self._socket.bind((LOOPBACK, 0))
        if not self._target_port:
            with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
                probe.bind((LOOPBACK, 0))
                self._target_port = probe.getsockname()[1]
        self.address = f"{LOOPBACK}:{self._target_port}"

    async def stop(self) -> None:
        connection = self._socket
        self._socket = None
        if connection:
            connection.close()

    def rig_table(self) -> dict[str, Any]:
        return {
            "driver": "turbolink",
            "listen_host": LOOPBACK,
            "listen_port": self._target_port,
            "unit_host": LOOPBACK,
            "channels": {name: number for number, name in enumerate(self.info.channels, 1)},
            "sfreq": self.info.sfreq,
            **self._range(),
        }

    def _send(self, samples: Samples, first_index: int, markers: list[Marker]) -> None:
        if self._socket is None:
            return
        self._values[codec.AUX_INPUTS :][: samples.shape[1]] = samples[0]
        counter = (self.settings.first_counter + first_index) % codec.COUNTER_WRAP
        bits = sum({_BITS[marker.label] for marker in markers})
        sample = codec.Sample(counter, bits, self._values)
        packet = codec.encode(sample, big_endian=self.settings.big_endian)
        with contextlib.suppress(OSError):  # In UDP, a packet that cannot go is lost.
            self._socket.sendto(packet, (LOOPBACK, self._target_port))
