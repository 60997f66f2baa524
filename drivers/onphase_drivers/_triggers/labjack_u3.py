"""The LabJack U3 as a trigger, through pyusb. The host times each edge, the device its end."""

import contextlib
import errno
from collections.abc import Iterator
from typing import Any

import usb.core
import usb.util
from pydantic import Field

from onphase.devices import (
    DeviceContext,
    DeviceError,
    DeviceProtocolError,
    DeviceTimeoutError,
    DeviceUnavailableError,
    ThreadTimedTrigger,
    Wire,
    load_plugin,
    note_trigger_level,
)
from onphase_drivers._triggers.line_settings import LabJackLineSettings
from onphase_drivers._triggers.wire_formats import LabJackFormat
from onphase_drivers.codecs import labjack as codec
from onphase_drivers.codecs.labjack import Command

_TIMEOUT_MS = 1000
_OUTPUT_V = 3.3
_REPLUG = "Unplug it and plug it in again."
_HINTS = {
    errno.EACCES: "On Linux, put this in /etc/udev/rules.d/90-labjack.rules and plug it in again: "
    'SUBSYSTEM=="usb", ATTRS{idVendor}=="0cd5", MODE="0660", GROUP="plugdev"',
    errno.EBUSY: "Another program holds it. Close that program.",
    errno.EPIPE: f"Its endpoint has stalled. {_REPLUG}",
}


class LabJackSettings(LabJackLineSettings):
    """The `[trigger]` table of `driver = "labjack-u3"`."""

    serial_number: int = Field(gt=0)
    usb: str | None = Field(default=None, pattern="^[a-z0-9-]+://")
    """In place of libusb, a pyusb backend from the `onphase.transports` entry points."""


def usb_backend(address: str | None = None) -> Any:
    """The bundled libusb, or the backend at that address."""
    if address:
        return load_plugin("transport", address.partition("://")[0])(address)
    import libusb_package

    backend = libusb_package.get_libusb1_backend()
    if backend is None:
        raise DeviceUnavailableError("libusb cannot start.", "This machine may have no USB bus.")
    return backend


@contextlib.contextmanager
def _translated(wire: Wire) -> Iterator[None]:
    try:
        yield
    except usb.core.USBTimeoutError as error:
        raise DeviceTimeoutError("The LabJack U3 did not answer within 1 s.", _REPLUG) from error
    except OSError as error:
        raise DeviceUnavailableError(
            f"Cannot reach the LabJack U3: {error.strerror or error}.",
            _HINTS.get(error.errno or 0, "Check its USB cable."),
        ) from error
    except ValueError as error:
        raise DeviceProtocolError(
            f"The LabJack U3 failed: {error}. {wire.quote()}", _REPLUG
        ) from error


class _UsbPort:
    """The command and reply endpoints of one U3. In a replay there is no device behind it."""

    def __init__(self, wire: Wire, device: Any) -> None:
        self._wire = wire
        self._device = device

    def identify(self) -> codec.Identity:
        """Make it ready for commands, and ask which one it is."""
        self._wire.receive(self._prepare, channel="unread")
        with _translated(self._wire):
            return codec.Identity.decode(self.exchange(Command.CONFIG_U3, codec.READ_IDENTITY))

    def exchange(self, command: Command, data: bytes) -> bytes:
        """Send a command, and return the data of its reply."""
        self._wire.send(codec.encode(command, data), self._write)
        packet, _ = self._wire.receive(self._read)
        with _translated(self._wire):
            answered, reply = codec.decode(packet)
            if answered != command or len(reply) < 3:
                raise ValueError("it answered another command")
            if reply[0]:
                raise ValueError(
                    f"error {reply[0]} ({codec.ERRORS.get(reply[0], 'not known here')})"
                )
        return reply

    def close(self) -> None:
        """Leave it to other programs."""
        if self._device is not None:
            with contextlib.suppress(OSError):
                usb.util.dispose_resources(self._device)

    def _prepare(self) -> bytes:
        with _translated(self._wire):
            try:
                self._device.get_active_configuration()
            except usb.core.USBError as error:
                if error.errno is not None:
                    raise
                self._device.set_configuration()  # not every system does so on plugging in
            # A program that died may have left a reply unread, which would put all others behind.
            with contextlib.suppress(usb.core.USBTimeoutError):
                return bytes(self._device.read(codec.REPLY_ENDPOINT, codec.PACKET_BYTES, 10))
        return b""

    def _write(self, packet: bytes) -> None:
        with _translated(self._wire):
            self._device.write(codec.COMMAND_ENDPOINT, packet, _TIMEOUT_MS)

    def _read(self) -> bytes:
        with _translated(self._wire):
            # Reading less than a whole packet can overflow, and the endpoint then stalls for good.
            return bytes(self._device.read(codec.REPLY_ENDPOINT, codec.PACKET_BYTES, _TIMEOUT_MS))


class LabJackU3Trigger(ThreadTimedTrigger):
    """A digital line of a LabJack U3, over USB."""

    settings_model = LabJackSettings
    wire_format = LabJackFormat
    settings: LabJackSettings

    def __init__(self, settings: LabJackSettings, context: DeviceContext) -> None:
        super().__init__(settings, context, f"LabJack U3 {settings.serial_number}")
        self._fire = codec.LINES.index(settings.fire_line)
        self._dry = codec.LINES.index(settings.dry_line) if settings.dry_line else None
        self._port: _UsbPort | None = None
        self._variant = 0
        self._echo = 0
        self._stopped_watchdog = False

    async def _open(self) -> None:
        await super()._open()
        if self._stopped_watchdog:
            self.context.operator.tell(
                f"The watchdog of the {self.info.name} would have let a trigger line go high, and "
                "is now off. The device keeps that setting."
            )
        if not self.settings.level_converter:
            note_trigger_level(self, gives_v=_OUTPUT_V)

    def _connect(self) -> None:
        lines = [self._fire] if self._dry is None else [self._fire, self._dry]
        port = self._port = self._find()
        if self._variant == codec.HV and min(lines) < 4:
            raise DeviceError("FIO0 to FIO3 of a U3-HV are analog inputs.", "Use FIO4 or above.")
        with _translated(Wire.of(self)):
            config = port.exchange(Command.CONFIG_IO, codec.config_io())
            analog = codec.analog_mask(config)
            # The first hardware, of variant 0, has no watchdog.
            watchdog = self._variant and port.exchange(Command.WATCHDOG, codec.READ_WATCHDOG)
            raised = codec.lines_raised_by_watchdog(watchdog) if watchdog else set()
        self._stopped_watchdog = not raised.isdisjoint(lines)
        if self._stopped_watchdog:
            port.exchange(Command.WATCHDOG, codec.WATCHDOG_OFF)
        if set(lines) & set(codec.timer_lines(config)):
            port.exchange(Command.CONFIG_IO, codec.NO_TIMERS)
        digital = sum(1 << line for line in lines)
        if analog & digital:
            port.exchange(Command.CONFIG_IO, codec.config_io(analog & ~digital))
        # A line that nothing drives is pulled high.
        self._feedback(b"".join(codec.write_line(line, False) for line in lines))

    def _pulse(self, dry: bool) -> None:
        line = self._dry if dry else self._fire
        if line is not None:
            self._feedback(codec.pulse(line, self.settings.pulse_width_s, self._variant))

    def _disconnect(self) -> None:
        port = self._port
        self._port = None
        if port:
            port.close()

    def _find(self) -> _UsbPort:
        others: list[str] = []
        failure = None
        for port in self._ports_on_the_bus():
            try:
                identity = port.identify()
                if identity.serial_number == self.settings.serial_number:
                    self._variant = identity.variant
                    return port
                others.append(str(identity.serial_number))
            except DeviceError as error:
                failure = error  # it may be another U3, in use by another program
            port.close()
        raise failure or DeviceUnavailableError(
            f"There is no {self.info.name} on USB.",
            f"Found: {', '.join(others)}." if others else "Check its USB cable.",
        )

    def _ports_on_the_bus(self) -> list[_UsbPort]:
        wire = Wire.of(self)
        devices = []
        with wire.connecting(self.settings.usb or "USB") as live, _translated(wire):
            if live:
                backend = usb_backend(self.settings.usb)
                wanted = {"idVendor": codec.VENDOR, "idProduct": codec.PRODUCT}
                devices = list(usb.core.find(find_all=True, backend=backend, **wanted))
        (count,), _ = wire.receive(lambda: bytes([len(devices)]), channel="devices")
        return [_UsbPort(wire, device) for device in devices or [None] * count]

    def _feedback(self, operations: bytes) -> None:
        assert self._port is not None
        self._echo = (self._echo + 1) % 256
        reply = self._port.exchange(Command.FEEDBACK, bytes([self._echo]) + operations)
        with _translated(Wire.of(self)):
            if reply[2] != self._echo:
                raise ValueError("it answered an earlier command")
