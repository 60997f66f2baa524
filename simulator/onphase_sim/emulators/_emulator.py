"""What every emulated device is, and the cables between them."""

import asyncio
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, Protocol, cast

from onphase._core.platform import HAS_PTY
from onphase.devices import AmplifierInfo, DeviceUnavailableError, Pose, Settings
from onphase_sim._body.coil import TARGET
from onphase_sim._simulation import Timetable

LOOPBACK = "127.0.0.1"
_TURNS_TO_ACCEPT = 6

Carrier = Literal["pty", "socket"]
DEFAULT_CARRIER: Carrier = "pty" if HAS_PTY else "socket"

now = time.perf_counter
"""The host's clock, which the processes of one machine share."""


class Head(Protocol):
    """Where pulses and the marker line end up."""

    def pulse(self, at: float, intensity_pct: float) -> None:
        """A coil discharges."""

    def dry(self, at: float) -> None:
        """The trigger's marker line rises."""

    def echo(self, at: float) -> None:
        """A program times its loop through the marker line, which is no trigger to be scored."""


def _always_on_target(at: float) -> Pose:
    """Give the pose of a coil that never moves.

    Args:
        at: The time, by `time.perf_counter`.
    """
    return TARGET


def _no_faults() -> Timetable:
    return Timetable((), "trigger", now())


@dataclass
class _FireLine:
    level_v: float = 5.0


@dataclass
class Wiring:
    """A device's cables in a lab. A trigger emulator calls `fire` and `mark` on rising edges."""

    head: Head
    """The simulated person, whom pulses and the marker line reach."""
    amplifier: AmplifierInfo
    """The channels and the rate that an emulated amplifier is to send."""
    trigger_inputs: list[Callable[[float], None]] = field(default_factory=list)
    """Each stimulator's trigger input, which is told the time of every edge."""
    trigger_outputs: list[Callable[[float], None]] = field(default_factory=list)
    """Whatever watches the stimulators' trigger output, and is told the time of every pulse."""
    serial: Carrier = DEFAULT_CARRIER
    """What carries the serial lines."""
    coil: Callable[[float], Pose | None] = _always_on_target
    """Gives the pose that a navigator sees at a time, or None while the coil is hidden."""
    faults: Timetable = field(default_factory=_no_faults)
    """The faults that are planned for this device."""
    _fire_line: _FireLine = field(default_factory=_FireLine)

    @property
    def level_v(self) -> float:
        """The height of the last edge on the fire line."""
        return self._fire_line.level_v

    def fire(self, at: float, level_v: float = 5.0) -> None:
        """Put a rising edge on the fire line.

        Args:
            at: The time, by `time.perf_counter`.
            level_v: The edge's height in volts.
        """
        self._fire_line.level_v = level_v
        for trigger_input in self.trigger_inputs:
            trigger_input(at)

    def mark(self, at: float) -> None:
        """Put a rising edge on the marker line.

        Args:
            at: The time, by `time.perf_counter`.
        """
        self.head.dry(at)

    def discharge(self, at: float, intensity_pct: float) -> None:
        """Report that a stimulator has fired.

        Args:
            at: The time, by `time.perf_counter`.
            intensity_pct: In percent of its output.
        """
        self.head.pulse(at, intensity_pct)
        for watcher in self.trigger_outputs:
            watcher(at)


class Emulator(ABC):
    """One device. All its methods are called on the lab's event loop.

    Name it in the entry point group `onphase.emulators`, and `onphase emulate` can serve it.
    """

    role: ClassVar[str]
    """The table of the rig file that it fills, such as `amplifier`."""
    settings_model: ClassVar[type[Settings]] = Settings
    fault_kinds: ClassVar[tuple[str, ...]] = ()
    """The kinds in `wiring.faults` that it acts out. A `SerialLine` does `stall` for it."""

    address: str
    """Where a client finds it, once it has started."""
    latency_s = 0.0
    """What it adds to its role's entry in the rig's `[latency]`."""

    def __init__(self, settings: Any, wiring: Wiring) -> None:
        self.settings = settings
        self.wiring = wiring

    @abstractmethod
    async def start(self) -> None:
        """Appear, and set `address`."""

    @abstractmethod
    async def stop(self) -> None:
        """Vanish, as if unplugged. It may be called again."""

    @abstractmethod
    def rig_table(self) -> dict[str, Any]:
        """The rig file's table with which the real driver connects to it."""


Serve = Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[None]]


class TcpServer:
    """A server on loopback that drops its clients when it stops.

    Args:
        serve: Talks to one client, given its reader and its writer.
        wiring: If given, nothing is read from a client while its faults have a `stall`.
    """

    def __init__(self, serve: Serve, wiring: Wiring | None = None) -> None:
        self._serve = serve
        self._faults = wiring.faults if wiring else _no_faults()
        self._server: asyncio.Server | None = None
        self._handlers: set[asyncio.Task[Any]] = set()
        self.clients: set[asyncio.StreamWriter] = set()
        self.port = 0

    async def start(self, port: int = 0) -> None:
        """Begin to listen.

        Args:
            port: The port, or 0 for a free one.

        Raises:
            DeviceUnavailableError: The port is taken.
        """
        try:
            self._server = await asyncio.start_server(self._handle, LOOPBACK, port)
        except OSError as error:
            raise DeviceUnavailableError(f"Cannot listen on port {port}: {error}.") from error
        self.port = self._server.sockets[0].getsockname()[1]

    async def stop(self) -> None:
        """Close the port and every connection."""
        # A client that has only just connected needs a few turns of the loop to reach its handler.
        for _ in range(_TURNS_TO_ACCEPT):
            await asyncio.sleep(0)
        if self._server:
            self._server.close()
        for client in self.clients:
            client.transport.abort()
        await asyncio.gather(*self._handlers)

    async def _handle(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        task = asyncio.current_task()
        assert task is not None
        self._handlers.add(task)
        self.clients.add(writer)
        stalling = asyncio.create_task(self._stall(cast(asyncio.Transport, writer.transport)))
        try:
            await self._serve(reader, writer)
        except (ConnectionError, asyncio.IncompleteReadError):
            pass  # the client has gone
        finally:
            stalling.cancel()
            writer.close()
            self.clients.discard(writer)
            self._handlers.discard(task)

    async def _stall(self, transport: asyncio.Transport) -> None:
        for start, end, _ in self._faults.spans("stall"):
            if now() < end:
                await asyncio.sleep(start - now())
                transport.pause_reading()
                await asyncio.sleep(end - now())
                transport.resume_reading()
