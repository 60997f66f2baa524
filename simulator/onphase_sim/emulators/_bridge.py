"""The trigger box: its Python model in real time, so that no toolchain is needed."""

import asyncio
from typing import Any

from pydantic import Field

from onphase.devices import Settings
from onphase_bridge.protocol import BAUD, BYTE_S
from onphase_sim._firmware.board import Board, Resonator, Wires
from onphase_sim.emulators._bridge_model import ModelChip
from onphase_sim.emulators._emulator import Emulator, Wiring, now
from onphase_sim.emulators._serial_line import SerialLine

# The person needs to know of a pulse before the amplifier samples it, and timers are this late.
_NOTICE_S = 0.0015


class BridgeBoxSettings(Settings):
    drift_ppm: float = Field(default=3000.0, ge=-8000, le=8000)
    stop_at_s: float | None = Field(default=None, ge=0)
    """When the stop button is pressed, from the start of the lab."""


class BridgeEmulator(Emulator):
    """The box, with its fire, marker and capture lines wired."""

    role = "trigger"
    fault_kinds = ("stall",)
    settings_model = BridgeBoxSettings

    def __init__(self, settings: BridgeBoxSettings, wiring: Wiring) -> None:
        super().__init__(settings, wiring)
        self._line: SerialLine | None = None
        self._timer: asyncio.TimerHandle | None = None

    async def start(self) -> None:
        self._line = SerialLine(self.wiring, self._on_bytes, BAUD)
        await self._line.open()
        self.address = self._line.address
        wires = Wires(self.wiring.fire, self.wiring.mark, self._answer)
        self.board = Board(ModelChip(), Resonator(now(), self.settings.drift_ppm), wires)
        self.wiring.trigger_outputs.append(self._capture)
        if self.settings.stop_at_s is not None:
            self.board.apply(now() + self.settings.stop_at_s, "stop", 1)
        self._advance()

    async def stop(self) -> None:
        if self._line:
            await self._line.close()
        if self._timer:
            self._timer.cancel()

    def rig_table(self) -> dict[str, Any]:
        return {"driver": "bridge", "port": self.address}

    def _capture(self, at: float) -> None:
        self.board.apply(at, "capture")

    def _on_bytes(self, data: bytes) -> None:
        # The line has already given the bytes their time on the wire, as it will the answer's.
        self.board.receive(now() - len(data) * BYTE_S, data)
        self._advance()

    def _answer(self, at: float, data: bytes) -> None:
        assert self._line is not None
        self._line.send(data, not_before=at - len(data) * BYTE_S)

    def _advance(self) -> None:
        if self._timer:
            self._timer.cancel()
        self.board.advance(now())
        while (
            due := self.board.resonator.time_of(self.board.chip.quiet_until)
        ) < now() + _NOTICE_S:
            self.board.advance(due)
        wait_s = min(due - _NOTICE_S - now(), 60.0)
        self._timer = asyncio.get_running_loop().call_later(wait_s, self._advance)
