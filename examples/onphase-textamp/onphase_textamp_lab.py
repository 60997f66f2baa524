"""An emulator of the imaginary amplifier, for the virtual lab."""

import asyncio
from types import MappingProxyType

from onphase.devices import Marker, Samples, Settings
from onphase_sim.emulators import AmplifierEmulator, TcpServer, Wiring


class TextAmpEmulator(AmplifierEmulator):
    labels = MappingProxyType({"pulse": "P", "dry": "D"})

    def __init__(self, settings: Settings, wiring: Wiring) -> None:
        super().__init__(settings, wiring, block_s=0.01)
        self._server = TcpServer(self._greet)

    async def start(self) -> None:
        await self._server.start()
        self.address = f"127.0.0.1:{self._server.port}"

    async def stop(self) -> None:
        await self._server.stop()

    def rig_table(self) -> dict[str, object]:
        return {"driver": "textamp", "host": "127.0.0.1", "port": self._server.port}

    async def _greet(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writer.write(f"{self.info.sfreq} {' '.join(self.info.channels)}\n".encode())
        await reader.read()  # until the client goes

    def _send(self, samples: Samples, first_index: int, markers: list[Marker]) -> None:
        lines = [f"M {round(marker.index)} {marker.label}\n" for marker in markers]
        for number, microvolts in enumerate(samples, first_index):
            lines.append(f"{number} {' '.join(map(str, microvolts))}\n")
        for client in self._server.clients:
            client.write("".join(lines).encode())
