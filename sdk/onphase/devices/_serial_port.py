"""A blocking serial port whose failures name their likely cause. Use it from a `Worker`."""

import contextlib
import errno
import socket
from collections.abc import Iterator
from typing import Any

import serial

from onphase._core.errors import DeviceTimeoutError, DeviceUnavailableError, UsageError
from onphase._core.platform import PORT_ERRORS, port_is_busy, port_name_hint
from onphase._core.plugins import load_plugin, plugin_names
from onphase._core.settings import suggest
from onphase.devices._device import Device
from onphase.devices._wire import Wire

_POLL_S = 0.02
_WRITE_TIMEOUT_S = 1.0
_OPEN_ERRORS: tuple[type[Exception], ...] = (*PORT_ERRORS, ValueError, KeyError)
"""pyserial raises a KeyError where it means to reject an option in a URL."""
_MAX_READ_BYTES = 4096
_PYSERIAL_SCHEMES = ("alt", "hwgrep", "loop", "rfc2217", "socket", "spy")


class SerialPort:
    """A serial port at 8N1 without flow control, opened with RTS and DTR low.

    Args:
        device: The driver whose port it is, for tracing.
        name: What errors call the device, such as "the Magstim".
        address: A port's name, one of pyserial's URLs, or `SCHEME://...` for an
            `onphase.transports` entry point.
        baud: Bits a second.

    Raises:
        DeviceUnavailableError: If it cannot be opened. Its methods raise it once it has gone.
    """

    def __init__(self, device: Device | None, name: str, address: str, baud: int) -> None:
        self._name = f"{name} on {address}"
        self._address = address
        self._is_socket = address.lower().startswith("socket://")
        self._wire = Wire.of(device)
        self._port: Any = None
        with self._wire.connecting(address) as live:
            if live:
                self._open(baud)

    def write(self, data: bytes, *, shown: bytes | None = None) -> None:
        """Hand `data` to the system. If it holds a secret, `shown` replaces it in a trace."""
        self._wire.send(data, self._write, shown=shown)

    def read(self) -> bytes:
        """What has arrived, after a wait of up to 20 ms if nothing has."""
        return self._wire.receive(lambda: self._read(wait=True))[0]

    def read_waiting(self) -> bytes:
        """What has arrived, without waiting."""
        return self._wire.receive(lambda: self._read(wait=False), channel="waiting")[0]

    def set_line(self, line: str, high: bool) -> None:
        """Set a `line`, which is "rts" or "dtr", to `high` or low."""
        self._wire.send(bytes([high]), lambda _: self._set_line(line, high), channel=line)

    def quote(self) -> str:
        """A sentence for an error, with the last bytes sent and those received since."""
        return self._wire.quote()

    def silence_hint(self) -> str:
        """What to add to an error about silence, if the port's name suggests a cause."""
        return port_name_hint(self._address)

    def close(self) -> None:
        """Free the port, even if it has gone."""
        if self._port is None:
            return
        with contextlib.suppress(*PORT_ERRORS):
            self._port.close()

    def _open(self, baud: int) -> None:
        try:
            port = _unopened_port(self._address, baud)
            port.rts = False
            port.dtr = False
            port.open()
        except _OPEN_ERRORS as error:
            raise DeviceUnavailableError(
                f"Cannot open {self._name}: {error}.", _open_hint(error, self._address, baud)
            ) from error
        self._port = port
        # FTDI adapters otherwise hold replies back for 16 ms. Few other ports know the request.
        with contextlib.suppress(*PORT_ERRORS, ValueError, AttributeError, NotImplementedError):
            port.set_low_latency_mode(True)
        # pyserial leaves Nagle's algorithm on for `socket://`, which can hold a byte for 40 ms.
        if self._is_socket:
            with socket.fromfd(port.fileno(), socket.AF_INET, socket.SOCK_STREAM) as connection:
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _write(self, data: bytes) -> None:
        with self._translated():
            self._port.write(data)

    def _read(self, *, wait: bool) -> bytes:
        with self._translated():
            data: bytes = self._port.read(1) if wait else b""
            waiting = self._port.in_waiting if data or not wait else 0
            if waiting and self._is_socket:
                # pyserial never says of a socket that more than one byte is waiting.
                self._port.timeout = 0
                data += bytes(self._port.read(_MAX_READ_BYTES))
                self._port.timeout = _POLL_S
                return data
            return data + self._port.read(waiting) if waiting else data

    def _set_line(self, line: str, high: bool) -> None:
        if self._is_socket:  # pyserial would ignore the request
            raise DeviceUnavailableError(
                f"{self._name} has no RTS and DTR lines.", "A plain socket has none."
            )
        with self._translated():
            setattr(self._port, line, high)

    @contextlib.contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except serial.SerialTimeoutException as error:
            raise DeviceTimeoutError(
                f"{self._name} takes no more data.", "Unplug it and plug it in again."
            ) from error
        except PORT_ERRORS as error:
            if getattr(error, "errno", None) == errno.ENOTTY:
                raise DeviceUnavailableError(
                    f"{self._name} has no RTS and DTR lines.", "A pseudo-terminal has none."
                ) from error
            raise DeviceUnavailableError(
                f"Lost {self._name}: {error}.", "Check its cable and its USB adapter."
            ) from error


def _unopened_port(address: str, baud: int) -> Any:
    options: dict[str, Any] = {"baudrate": baud, "timeout": _POLL_S, "exclusive": True}
    scheme, is_url, _ = address.lower().partition("://")
    if scheme != "rfc2217":  # for which pyserial refuses a write time-out
        options["write_timeout"] = _WRITE_TIMEOUT_S
    if is_url and scheme in plugin_names("transport"):
        port = load_plugin("transport", scheme)(**options)
        port.port = address
        return port
    try:
        return serial.serial_for_url(address, do_not_open=True, **options)
    except ValueError as error:
        if is_url and scheme not in _PYSERIAL_SCHEMES:
            known = [*_PYSERIAL_SCHEMES, *plugin_names("transport")]
            raise UsageError(
                f"There is no transport named '{scheme}'.", suggest(scheme, known)
            ) from error
        raise


def _open_hint(error: Exception, address: str, baud: int) -> str:
    if port_is_busy(error):
        return "Another program holds the port. Close that program."
    if "://" in address:
        return "Check the URL, and that what serves it is running."
    if isinstance(error, ValueError):
        return f"The adapter may not support {baud} baud."
    if getattr(error, "errno", None) == errno.EACCES:
        return "Your account may not use the port. On Linux, join the group 'dialout'."
    return "Run 'onphase list --find serial' to see the ports that exist."
