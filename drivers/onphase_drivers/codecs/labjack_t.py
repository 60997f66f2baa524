"""Modbus TCP as a LabJack T4 or T7 speaks it, without I/O or clock. Everything is big-endian."""

import enum
import struct
from collections.abc import Sequence
from typing import NamedTuple

from onphase_drivers.codecs import labjack as u3

LINES = u3.LINES
"""The digital lines in the order of their numbers, which is that of a U3."""
ALL_LINES = 0x7FFFFF
"""A mask of all 23 lines of a T7."""
TEST_VALUE = 0x00112233
MAX_WAIT_US = 100_000
UNIT = 1
ERRORS = {1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure"}

_FIRST_LINE = 2000
_FIRST_FEATURE = 44000
_HEADER = struct.Struct(">HHHBB")
_COUNTED_FROM = 6
_MAX_LENGTH = 254
_FAILED = 0x80


class Function(enum.IntEnum):
    READ = 3
    WRITE = 16
    FEEDBACK = 76
    """LabJack's own: several reads and writes in one packet, which are carried out in order."""


class Register(enum.IntEnum):
    """The 32-bit values that are used here."""

    STATE = 2800
    DIRECTION = 2850
    ANALOG = 2880
    SCRIPT_RUNS = 6000
    TEST = 55100
    PRODUCT = 60000
    SERIAL_NUMBER = 60028
    WAIT_US = 61590
    WATCHDOG = 61600
    WATCHDOG_RESTORES_IO = 61602
    WATCHDOG_TIMEOUT_S = 61604
    WATCHDOG_STRICT = 61610
    WATCHDOG_RESETS = 61620
    WATCHDOG_SETS_LINES = 61630
    WATCHDOG_STATE = 61632
    WATCHDOG_DIRECTION = 61634
    WATCHDOG_INHIBIT = 61636
    WATCHDOG_SETS_DAC0 = 61640
    WATCHDOG_SETS_DAC1 = 61650


class Packet(NamedTuple):
    transaction: int
    function: int
    body: bytes
    unit: int = UNIT


class Operation(NamedTuple):
    """A read or a write of some 16-bit registers."""

    address: int
    registers: int
    value: int | None = None
    """What is written, or None for a read."""

    @property
    def line(self) -> int | None:
        """The line whose own register this is. Reading that makes the line an input."""
        line = self.address - _FIRST_LINE
        return line if 0 <= line < len(LINES) else None

    @property
    def data(self) -> bytes:
        """The bytes that are written."""
        return b"" if self.value is None else self.value.to_bytes(2 * self.registers, "big")


def feature_register(line: int) -> int:
    """The register that gives a line over to an extended feature, such as a pulse generator."""
    return _FIRST_FEATURE + 2 * line


def read(register: int) -> Operation:
    """Read a 32-bit value."""
    return Operation(register, 2)


def write(register: int, value: int) -> Operation:
    """Write a 32-bit value."""
    return Operation(register, 2, value)


def set_line(line: int, high: bool) -> Operation:
    """Drive a line, which also makes it an output."""
    if not 0 <= line < len(LINES):
        raise ValueError(f"there is no line {line}")
    return Operation(_FIRST_LINE + line, 1, int(high))


def pulse(line: int, width_s: float, *, high: bool = True) -> list[Operation]:
    """A pulse that the device ends by itself. Without `high`, a rehearsal that stays low."""
    width_us = round(1e6 * width_s)
    if not 1 <= width_us <= MAX_WAIT_US:
        raise ValueError(f"the device cannot wait for {width_s:g} s")
    return [set_line(line, high), write(Register.WAIT_US, width_us), set_line(line, False)]


def as_float(value: int) -> float:
    """A register's 32 bits as the float that they hold."""
    return float(struct.unpack(">f", value.to_bytes(4, "big"))[0])


def encode(packet: Packet) -> bytes:
    """A packet with its header."""
    length = len(packet.body) + 2
    return _HEADER.pack(packet.transaction, 0, length, packet.unit, packet.function) + packet.body


def split(stream: bytes) -> tuple[Packet | None, bytes]:
    """The stream's first packet, or None if that is not yet whole, and the bytes that are left.

    Raises:
        ValueError: If the header is not Modbus TCP's. Nothing after it can be trusted.
    """
    if len(stream) < _HEADER.size:
        return None, stream
    transaction, protocol, length, unit, function = _HEADER.unpack_from(stream)
    if protocol or not 2 <= length <= _MAX_LENGTH:
        raise ValueError("the bytes are not Modbus TCP")
    end = _COUNTED_FROM + length
    if len(stream) < end:
        return None, stream
    return Packet(transaction, function, stream[_HEADER.size : end], unit), stream[end:]


def request(transaction: int, operations: Sequence[Operation]) -> Packet:
    """One operation by Modbus' own functions, or several by Feedback."""
    if len(operations) > 1:
        frames = (
            struct.pack(">BHB", each.value is not None, each.address, each.registers) + each.data
            for each in operations
        )
        return Packet(transaction, Function.FEEDBACK, b"".join(frames))
    (only,) = operations
    place = struct.pack(">HH", only.address, only.registers)
    if only.value is None:
        return Packet(transaction, Function.READ, place)
    return Packet(transaction, Function.WRITE, place + bytes([len(only.data)]) + only.data)


def operations_of(asked: Packet) -> list[Operation]:
    """What a request asks for.

    Raises:
        ValueError: If it is malformed, or of another function.
    """
    body = asked.body
    if asked.function == Function.FEEDBACK:
        return _frames(body)
    address = int.from_bytes(body[:2], "big")
    count = int.from_bytes(body[2:4], "big")
    if asked.function == Function.READ and len(body) == 4 and count:
        return [Operation(address, count)]
    if asked.function == Function.WRITE and count and len(body) - 5 == 2 * count == body[4]:
        return [Operation(address, count, int.from_bytes(body[5:], "big"))]
    raise ValueError(f"{len(body)} bytes are not a request of function {asked.function}")


def _frames(body: bytes) -> list[Operation]:
    operations = []
    while body:
        if len(body) < 4 or body[0] > 1 or not body[3] or len(body) < 4 + 2 * body[0] * body[3]:
            raise ValueError("a Feedback frame is malformed")
        writes, address, count = struct.unpack_from(">BHB", body)
        end = 4 + 2 * writes * count
        value = int.from_bytes(body[4:end], "big") if writes else None
        operations.append(Operation(address, count, value))
        body = body[end:]
    return operations


def answer(asked: Packet, data: bytes) -> Packet:
    """The answer to a request that succeeded, with the bytes that it read."""
    if asked.function == Function.READ:
        return asked._replace(body=bytes([len(data)]) + data)
    return asked._replace(body=asked.body[:4] if asked.function == Function.WRITE else data)


def refusal(asked: Packet, code: int) -> Packet:
    """The answer to a request that failed, with one of `ERRORS`."""
    return asked._replace(function=asked.function | _FAILED, body=bytes([code]))


def data_of(asked: Packet, answered: Packet) -> bytes:
    """The bytes that a request has read.

    Raises:
        ValueError: If the answer is a refusal, or does not belong to the request.
    """
    if answered.transaction != asked.transaction:
        raise ValueError("it answered another request")
    if answered.function == asked.function | _FAILED and answered.body:
        code = answered.body[0]
        raise ValueError(f"it refused with error {code} ({ERRORS.get(code, 'not known here')})")
    size = sum(2 * each.registers for each in operations_of(asked) if each.value is None)
    data = answered.body[-size:] if size else b""
    if len(data) != size or answered != answer(asked, data):
        raise ValueError("its answer does not fit the request")
    return data
