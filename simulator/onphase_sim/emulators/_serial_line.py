"""The device's end of a serial line: a pseudo-terminal, or a TCP port for pyserial's `socket://`."""

import asyncio
import contextlib
import os
from collections.abc import Callable

from onphase._core.platform import PseudoTerminal
from onphase_sim.emulators._emulator import LOOPBACK, TcpServer, Wiring, now

_BITS_PER_BYTE = 10
_MAX_BACKLOG_S = 2.0
_QUEUED_BYTES = 4096


class SerialLine:
    """A line on which bytes take their time in both directions, and wait out a stall.

    On a pseudo-terminal, a host at another baud rate is not heard. A socket has no baud rate.

    Args:
        wiring: The lab's, which says what carries its serial lines.
        on_bytes: Takes what the host has sent.
        baud: Bits a second. With None it is a USB device, whose bytes pass at once.
    """

    address: str
    """What a client opens, once the line is."""

    def __init__(self, wiring: Wiring, on_bytes: Callable[[bytes], None], baud: int | None) -> None:
        self._on_pty = wiring.serial == "pty"
        self._on_bytes = on_bytes
        self._faults = wiring.faults
        self._held: list[Callable[[], None]] = []
        self._baud = baud
        self._byte_s = _BITS_PER_BYTE / baud if baud else 0.0
        self._busy_until = {"in": 0.0, "out": 0.0}
        self._pty: PseudoTerminal | None = None
        self._server = TcpServer(self._serve)
        self._is_open = False

    async def open(self) -> None:
        """Plug it in."""
        self._loop = asyncio.get_running_loop()
        if self._on_pty:
            self._pty = PseudoTerminal(self._baud)
            self._loop.add_reader(self._pty.device_end, self._read, self._pty)
            self.address = self._pty.path
        else:
            await self._server.start()
            self.address = f"socket://{LOOPBACK}:{self._server.port}"
        self._is_open = True

    def send(self, data: bytes, not_before: float = 0.0) -> None:
        """Put bytes on the line to the host.

        Args:
            data: The bytes.
            not_before: The earliest time at which they may leave, by `time.perf_counter`.
        """
        self._busy_until["out"] = max(self._busy_until["out"], not_before)
        self._carry("out", data, self._write)

    async def close(self) -> None:
        """Pull the plug. It may be called again."""
        self._is_open = False
        pty = self._pty
        self._pty = None
        if pty:
            self._loop.remove_reader(pty.device_end)
            pty.close()
        await self._server.stop()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        while data := await reader.read(4096):
            self._carry("in", data, self._on_bytes)

    def _read(self, pty: PseudoTerminal) -> None:
        with contextlib.suppress(BlockingIOError):
            data = os.read(pty.device_end, 4096)
            if pty.rate_matches():
                self._carry("in", data, self._on_bytes)

    def _write(self, data: bytes) -> None:
        """Write without waiting. As on a real line, what nobody reads is lost."""
        if self._pty:
            with contextlib.suppress(BlockingIOError):
                os.write(self._pty.device_end, data)
        for client in self._server.clients:
            if not client.is_closing() and client.transport.get_write_buffer_size() < _QUEUED_BYTES:
                client.write(data)

    def _release(self) -> None:
        held, self._held = self._held, []
        for arrive in held:
            arrive()

    def _carry(self, direction: str, data: bytes, deliver: Callable[[bytes], None]) -> None:
        def arrive() -> None:
            stall_s = self._faults.over_at("stall", moment := now()) - moment
            if stall_s or self._held:
                if not self._held:
                    self._loop.call_later(stall_s, self._release)
                self._held.append(arrive)
            elif self._is_open:
                deliver(data)

        backlog_s = max(0.0, self._busy_until[direction] - now())
        if not self._byte_s:
            arrive()
        elif data and backlog_s < _MAX_BACKLOG_S:
            delay_s = backlog_s + len(data) * self._byte_s
            self._busy_until[direction] = now() + delay_s
            self._loop.call_later(delay_s, arrive)
