"""The LabJack U3's extended USB packets, without I/O or clock. One transfer is one packet."""

import enum
import struct
from dataclasses import dataclass
from typing import Self

VENDOR = 0x0CD5
PRODUCT = 0x0003
COMMAND_ENDPOINT = 0x01
REPLY_ENDPOINT = 0x82
PACKET_BYTES = 64
BAD_CHECKSUM = b"\xb8\xb8"
U3B = 1
LV = 2
HV = 18
"""Hardware variants."""

LINES = (
    *(f"FIO{n}" for n in range(8)),
    *(f"EIO{n}" for n in range(8)),
    *(f"CIO{n}" for n in range(4)),
)
ERRORS = {5: "bad function", 96: "bad pin", 97: "the pin is analog", 101: "bad operation"}


class Command(enum.IntEnum):
    FEEDBACK = 0x00
    CONFIG_U3 = 0x08
    WATCHDOG = 0x09
    CONFIG_IO = 0x0B


class Operation(enum.IntEnum):
    """The steps of a Feedback command, which the device carries out in order."""

    WAIT_SHORT = 0x05
    WAIT_LONG = 0x06
    LED = 0x09
    BIT_READ = 0x0A
    BIT_WRITE = 0x0B
    BIT_DIRECTION = 0x0D
    PORT_READ = 0x1A
    PORT_WRITE = 0x1B
    PORT_DIRECTION = 0x1D


_ARGUMENT_BYTES = dict.fromkeys(Operation, 1) | {
    Operation.PORT_READ: 0,
    Operation.PORT_WRITE: 6,
    Operation.PORT_DIRECTION: 6,
}


def encode(command: int, data: bytes) -> bytes:
    """A request or a reply."""
    data += bytes(len(data) % 2)
    if len(data) + 6 > PACKET_BYTES:
        raise ValueError(f"{len(data)} bytes do not fit in a packet")
    header = struct.pack("<BBBH", 0xF8, len(data) // 2, command, sum(data))
    checksum = sum(header)
    for _ in range(2):
        checksum = (checksum & 0xFF) + (checksum >> 8)
    return bytes([checksum]) + header + data


def decode(packet: bytes) -> tuple[int, bytes]:
    """The command and the data of a request or a reply."""
    if packet == BAD_CHECKSUM:
        raise ValueError("it found our checksum bad")
    if not 6 <= len(packet) <= PACKET_BYTES or packet != encode(packet[3], packet[6:]):
        raise ValueError(f"the packet '{packet[:PACKET_BYTES].hex(' ')}' is damaged")
    return packet[3], packet[6:]


def write_line(line: int, high: bool) -> bytes:
    """The operation that makes a line an output, and sets it."""
    if not 0 <= line < len(LINES):
        raise ValueError(f"there is no line {line}")
    return bytes([Operation.BIT_WRITE, line | high << 7])


def short_tick_s(variant: int) -> float:
    """The unit of `Operation.WAIT_SHORT`."""
    return 64e-6 if variant == U3B else 128e-6


def pulse(line: int, width_s: float, variant: int) -> bytes:
    """The operations for a pulse that the device ends by itself, even if the host dies."""
    ticks = round(width_s / short_tick_s(variant))
    if not 1 <= ticks <= 255:
        raise ValueError(f"a pulse cannot last {width_s} s")
    return write_line(line, True) + bytes([Operation.WAIT_SHORT, ticks]) + write_line(line, False)


def split_operations(data: bytes) -> list[tuple[Operation | None, bytes]]:
    """The operations of a Feedback request, after its echo byte. None ends a bad list."""
    operations: list[tuple[Operation | None, bytes]] = []
    while data and data != b"\x00":  # padding
        operation = next((known for known in Operation if known == data[0]), None)
        if operation is None or len(data) <= _ARGUMENT_BYTES[operation]:
            return [*operations, (None, b"")]
        end = 1 + _ARGUMENT_BYTES[operation]
        operations.append((operation, data[1:end]))
        data = data[end:]
    return operations


def config_io(analog: int | None = None) -> bytes:
    """The data that read the analog mask (FIO low, EIO high), or set it. Timers are left alone."""
    return bytes(6) if analog is None else struct.pack("<B3xH", 0b1100, analog)


def analog_mask(reply: bytes) -> int:
    """The analog mask in the data of a ConfigIO reply."""
    if len(reply) < 6:
        raise ValueError("the reply to ConfigIO is too short")
    return int.from_bytes(reply[4:6], "little")


NO_TIMERS = bytes([1, 0, 0x40, 0, 0, 0])
"""The data of a ConfigIO request that switches all timers and counters off."""


def timer_lines(reply: bytes) -> range:
    """The lines that timers and counters have taken, by the data of a ConfigIO reply."""
    first = reply[2] >> 4
    return range(first, first + (reply[2] & 3) + (reply[2] & 0b1100).bit_count())


READ_WATCHDOG = bytes(10)
WATCHDOG_OFF = bytes([1, 0, 60, *bytes(7)])
WATCHDOG_RESETS = 0x20
WATCHDOG_SETS_LINE = 0x10


def lines_raised_by_watchdog(reply: bytes) -> set[int]:
    """The lines that go high on a time-out, by the data of a Watchdog reply."""
    if len(reply) < 5:
        raise ValueError("the reply to Watchdog is too short")
    actions = 0 if reply[1] == 0xFF else reply[1]  # FF is flash that was never written.
    if actions & WATCHDOG_RESETS:
        return set(range(len(LINES)))
    return {reply[4] & 0x1F} if actions & WATCHDOG_SETS_LINE and reply[4] & 0x80 else set()


READ_IDENTITY = bytes(20)
"""The data of a ConfigU3 request that changes nothing."""


@dataclass(frozen=True)
class Identity:
    """The data of a ConfigU3 reply."""

    serial_number: int
    variant: int

    def encode(self) -> bytes:
        # Firmware 1.46, boot loader 0.27, hardware 1.30, and the factory's power-up defaults.
        versions = bytes([0, 0, 0, 46, 1, 27, 0, 30, 1])
        defaults = bytes([1, 0x40, 0x0F, *bytes(10), 2, 0, 0, self.variant])
        return versions + struct.pack("<IH", self.serial_number, PRODUCT) + defaults

    @classmethod
    def decode(cls, reply: bytes) -> Self:
        if len(reply) < 32:
            raise ValueError("the reply to ConfigU3 is too short")
        return cls(int.from_bytes(reply[9:13], "little"), reply[31])
