"""Triggers for programs other than onphase. Each is timed when it reaches the lab."""

import asyncio
import contextlib
import logging
import threading
import uuid
from typing import Any

from pydantic import Field

from onphase.devices import Settings
from onphase_drivers import load_lsl
from onphase_sim.emulators._emulator import LOOPBACK, Emulator, TcpServer, Wiring, now

_POLL_S = 0.2
_log = logging.getLogger(__name__)


class OutsideTrigger(Emulator):
    """A trigger for which onphase has no driver, so that no rig file names it."""

    role = "trigger"

    def rig_table(self) -> dict[str, Any]:
        return {}


class LslTriggerSettings(Settings):
    name: str | None = Field(default=None, min_length=1)
    """The marker stream that it listens to. By default it is unique."""
    dry: str = "dry"
    """The marker that gives a dry trigger. Every other one fires."""


class LslTriggerEmulator(OutsideTrigger):
    """An inlet for a program's markers. Their own stamps are ignored: a wire has none."""

    settings_model = LslTriggerSettings
    settings: LslTriggerSettings

    def __init__(self, settings: LslTriggerSettings, wiring: Wiring) -> None:
        super().__init__(settings, wiring)
        self.address = settings.name or f"onphase-triggers-{uuid.uuid4().hex[:8]}"
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._listen, name="lsl-trigger", daemon=True)

    async def start(self) -> None:
        self._lsl = load_lsl()
        self._loop = asyncio.get_running_loop()
        self._thread.start()

    async def stop(self) -> None:
        self._stopping.set()
        if self._thread.is_alive():
            await asyncio.to_thread(self._thread.join)

    def _listen(self) -> None:
        while not self._stopping.is_set():
            for found in self._lsl.resolve_byprop("name", self.address, timeout=_POLL_S)[:1]:
                with contextlib.suppress(RuntimeError):  # the program has ended, and may restart
                    self._follow(self._lsl.StreamInlet(found, recover=False))

    def _follow(self, inlet: Any) -> None:
        inlet.open_stream(5.0)
        while not self._stopping.is_set():
            if sample := inlet.pull_sample(_POLL_S)[0]:
                label = sample[0].strip() if isinstance(sample[0], str) else f"{sample[0]:g}"
                is_dry = label.casefold() == self.settings.dry.casefold()
                edge = self.wiring.mark if is_dry else self.wiring.fire
                self._loop.call_soon_threadsafe(edge, now())


class NeuroSimoSettings(Settings):
    port: int = Field(default=0, ge=0, le=65535)
    """0 picks a free one. NeuroSimo connects to 60000."""


class NeuroSimoEmulator(OutsideTrigger):
    """What NeuroSimo talks to with `USE_MOCK_LABJACK=true`: two lines of text over TCP."""

    fault_kinds = ("stall",)
    settings_model = NeuroSimoSettings

    def __init__(self, settings: NeuroSimoSettings, wiring: Wiring) -> None:
        super().__init__(settings, wiring)
        self._server = TcpServer(self._serve, wiring)

    async def start(self) -> None:
        await self._server.start(self.settings.port)
        self.address = f"{LOOPBACK}:{self._server.port}"

    async def stop(self) -> None:
        await self._server.stop()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        edges = {b"pulse_trigger": self.wiring.fire, b"loopback_trigger": self.wiring.head.echo}
        try:
            while line := await reader.readline():
                if edge := edges.get(line.strip()):
                    edge(now())
                elif line.strip():
                    _log.warning("neurosimo: %.40r is no trigger, and was ignored.", line)
        except ValueError:
            _log.warning("neurosimo: a client that sent no line ends was dropped.")
