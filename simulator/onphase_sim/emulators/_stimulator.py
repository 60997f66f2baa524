"""What emulated stimulators share: pulses that are due, a trigger input and a serial line."""

import asyncio
from abc import ABC, abstractmethod
from collections import deque
from typing import Any, ClassVar, Generic, TypeVar

from pydantic import Field

from onphase.devices import Settings
from onphase_sim._hardware.settings import StimulatorSettings
from onphase_sim._hardware.stimulator import StimulatorState
from onphase_sim._simulation import Timetable
from onphase_sim.emulators._emulator import Emulator, Wiring, now
from onphase_sim.emulators._serial_line import SerialLine

# The person needs to know of a pulse before the amplifier samples it.
_NOTICE_S = 0.003


class UnitSettings(Settings):
    """Figures that no source gives, and that are assumed."""

    trigger_delay_s: float = Field(default=0.00015, ge=0, le=1)
    coil_c: float = Field(default=22.0, ge=0, le=99)
    heat_per_pulse_c: float = Field(default=0.01, ge=0)
    """At full output. It goes with the square of the intensity."""


class Unit(StimulatorState, ABC):
    """A maker's stimulator, without I/O or clock. It starts at the origin of its faults."""

    cut_out_c: ClassVar[float] = 41.0

    def __init__(self, settings: UnitSettings, faults: Timetable) -> None:
        shared = StimulatorSettings(heating_c=settings.heat_per_pulse_c, cut_out_c=self.cut_out_c)
        super().__init__(shared, faults)
        self.due: deque[tuple[float, float]] = deque()
        """The time and intensity of each pulse that is under way. Disarming empties it."""
        self._heat_to(settings.coil_c)

    @abstractmethod
    def trigger(self, at: float) -> None:
        """An edge on the trigger input, which may or may not add to `due`."""

    def receive(self, data: bytes, at: float) -> bytes:
        """Take bytes from the serial line, and return the answer."""
        return b""

    def announce_pulse(self, intensity_pct: float) -> bytes:
        """What it sends unasked after a pulse."""
        return b""

    def take_due(self, until: float) -> list[tuple[float, float]]:
        """Carry out the pulses that are due by then."""
        pulses = []
        while self.due and self.due[0][0] <= until:
            self.advance(self.due[0][0])
            if self.due:  # Unless it has just disarmed itself.
                pulses.append(self.due.popleft())
                self._heat_by(pulses[-1][1])
        return pulses

    def _disarm(self, cause: str = "command") -> None:
        super()._disarm(cause)
        self.due.clear()


_U = TypeVar("_U", bound=Unit)


class StimulatorEmulator(Emulator, Generic[_U]):
    """A `Unit` in real time, with its trigger input and its serial line wired."""

    role = "stimulator"
    fault_kinds: ClassVar[tuple[str, ...]] = ("overheat", "disarm", "misfire", "stall")
    baud: ClassVar[int | None] = None
    """None for a unit without a serial line."""
    threshold_v: ClassVar[float] = 2.0
    """An edge must rise above this to be seen."""

    def __init__(self, settings: Any, wiring: Wiring, unit: _U) -> None:
        super().__init__(settings, wiring)
        self.unit = unit
        self.latency_s = settings.trigger_delay_s
        self.line: SerialLine | None = None
        self._timer: asyncio.TimerHandle | None = None

    async def start(self) -> None:
        if self.baud:
            self.line = SerialLine(self.wiring, self._on_bytes, self.baud)
            await self.line.open()
        self.address = self.line.address if self.line else "panel"
        self.wiring.trigger_inputs.append(self._on_edge)

    async def stop(self) -> None:
        # Only the serial cable goes: the unit stays as it was, and so does its trigger input.
        if self.line:
            await self.line.close()

    def _on_bytes(self, data: bytes) -> None:
        self._send(self.unit.receive(data, now()))
        self._fire_due()

    def _on_edge(self, at: float) -> None:
        if self.wiring.level_v > self.threshold_v:
            self.unit.trigger(at)
        self._fire_due()

    def _fire_due(self) -> None:
        if self._timer:
            self._timer.cancel()
        self.unit.advance(now())
        for at, intensity_pct in self.unit.take_due(now() + _NOTICE_S):
            self.wiring.discharge(at, intensity_pct)
            self._send(self.unit.announce_pulse(intensity_pct))
        if self.unit.due:
            wait_s = self.unit.due[0][0] - _NOTICE_S - now()
            self._timer = asyncio.get_running_loop().call_later(wait_s, self._fire_due)

    def _send(self, data: bytes) -> None:
        if self.line and data:
            self.line.send(data)
