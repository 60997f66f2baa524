"""The serial protocol of the MagVenture MagPro, without I/O or clock.

A frame is FE, a length, a payload, a CRC and FF, in both directions. Nothing is escaped, so FE
and FF also occur inside frames. The payload's first byte is its type.
"""

import enum
import struct
from dataclasses import dataclass
from typing import Self

BAUD = 38400
MAX_PAYLOAD_BYTES = 32
"""Twice the longest payload known. It bounds how long a stray FE can hold up real frames."""

_START = 0xFE
_END = 0xFF


class Kind(enum.IntEnum):
    """The types of request. An answer has the same number, unless `Event` says otherwise."""

    STATUS = 0
    AMPLITUDE = 1
    ENABLE = 2
    FIRE = 3
    START_TRAIN = 4
    LONG_STATUS = 5
    OLD_TRAIN = 6
    PAGE = 7
    OLD_DELAYS = 8
    SHAPE = 9
    DELAYS = 10
    TRAIN = 11
    COUNTERS = 12


class Event(enum.IntEnum):
    """Types that the unit may send at any time."""

    AMPLITUDE = 1
    PULSE = 2
    COIL = 3
    PAGE = 8


class Mode(enum.IntEnum):
    STANDARD = 0
    POWER = 1
    TWIN = 2
    DUAL = 3


class Waveform(enum.IntEnum):
    MONOPHASIC = 0
    BIPHASIC = 1
    HALF_SINE = 2
    BURST = 3


class Timing(enum.IntEnum):
    """What starts pulses and trains."""

    SEQUENCE = 0
    EXTERNAL_TRIGGER = 1
    EXTERNAL_SEQUENCE_START = 2
    EXTERNAL_SEQUENCE_CONTINUE = 3


MODELS = ("R30", "X100", "R30+Option", "X100+Option", "R30+Option+Mono", "MST")
MAIN_PAGE = 1
TIMING_PAGE = 2
TRIGGER_PAGE = 3
MIN_RATIO = 0.2
MAX_RATIO = 5.0


def crc8(payload: bytes | bytearray) -> int:
    """CRC-8/MAXIM."""
    crc = 0
    for byte in payload:
        crc ^= byte
        for _ in range(8):
            crc = (crc >> 1) ^ (0x8C if crc & 1 else 0)
    return crc


def frame(payload: bytes) -> bytes:
    """A payload, ready for the line."""
    if not 1 <= len(payload) <= MAX_PAYLOAD_BYTES:
        raise ValueError(f"a payload of {len(payload)} bytes cannot be framed")
    return bytes([_START, len(payload), *payload, crc8(payload), _END])


class FrameDecoder:
    """Cuts frames by their length, and slides on by one byte wherever that fails."""

    def __init__(self) -> None:
        self._buffer = bytearray()
        self.skipped = 0
        """How many bytes were part of no frame."""

    def feed(self, data: bytes) -> list[bytes]:
        """The payloads that are now complete."""
        buffer = self._buffer
        buffer += data
        payloads = []
        while len(buffer) >= 2:
            size = buffer[1]
            if buffer[0] == _START and 1 <= size <= MAX_PAYLOAD_BYTES:
                if len(buffer) < size + 4:
                    break
                payload = bytes(buffer[2 : 2 + size])
                if buffer[2 + size : 4 + size] == bytes([crc8(payload), _END]):
                    payloads.append(payload)
                    del buffer[: size + 4]
                    continue
            del buffer[0]
            self.skipped += 1
        return payloads

    def flush(self) -> list[bytes]:
        """After a pause on the line: the frames that were waiting behind a false start."""
        payloads = []
        while self._buffer:
            del self._buffer[0]
            self.skipped += 1
            payloads += self.feed(b"")
        return payloads


def _unpack(layout: str, payload: bytes) -> tuple[int, ...]:
    if len(payload) < struct.calcsize(layout):
        raise ValueError(f"a payload of type {payload[0]} has only {len(payload)} bytes")
    return struct.unpack_from(layout, payload)


@dataclass(frozen=True)
class State:
    """The state byte."""

    mode: Mode
    waveform: Waveform
    enabled: bool
    model: int

    def encode(self) -> int:
        return self.mode | self.waveform << 2 | self.enabled << 4 | self.model << 5

    @classmethod
    def decode(cls, byte: int) -> Self:
        return cls(Mode(byte & 3), Waveform(byte >> 2 & 3), bool(byte & 0x10), byte >> 5)


@dataclass(frozen=True)
class Status:
    """The answer to `Kind.STATUS`, and with its last two fields to `Kind.LONG_STATUS`."""

    state: State
    serial_number: int
    coil_c: int
    coil_type: int
    amplitude: int
    amplitude_b: int
    page: int = 0
    train_running: bool = False

    def encode(self, kind: Kind) -> bytes:
        amplitudes = [self.amplitude, self.amplitude_b]
        serial = self.serial_number.to_bytes(3, "big")
        short = [kind, self.state.encode(), *serial, self.coil_c, self.coil_type, *amplitudes]
        rest = [*amplitudes, 100, 100, self.page, self.train_running]
        return bytes(short + rest if kind is Kind.LONG_STATUS else short)

    @classmethod
    def decode(cls, payload: bytes) -> Self:
        state, coil_c, coil_type, a, b = _unpack(">xB3x4B", payload)
        page, running = _unpack(">13xBB", payload) if payload[0] == Kind.LONG_STATUS else (0, 0)
        serial = int.from_bytes(payload[2:5], "big")
        return cls(State.decode(state), serial, coil_c, coil_type, a, b, page, bool(running))


@dataclass(frozen=True)
class Delays:
    """The delays around a pulse, in milliseconds."""

    trigger_in_ms: float = 0.0
    trigger_out_ms: float = 0.0
    recharge_ms: int = 0

    def encode(self, *, write: bool = False) -> bytes:
        tenths = round(self.trigger_in_ms * 10), round(self.trigger_out_ms * 10)
        return struct.pack(">BBHhH", Kind.DELAYS, write, *tenths, self.recharge_ms)

    @classmethod
    def decode(cls, payload: bytes) -> Self:
        layout = ">xHhH" if payload[0] == Kind.OLD_DELAYS else ">2xHhH"
        trigger_in, trigger_out, recharge = _unpack(layout, payload)
        return cls(trigger_in / 10, trigger_out / 10, recharge)


@dataclass(frozen=True)
class TrainSettings:
    """The unit's own trains, which onphase never starts but must know about."""

    timing: Timing = Timing.SEQUENCE
    rate_hz: float = 1.0
    pulses: int = 5
    trains: int = 3
    pause_s: float = 1.0
    sound: bool = True

    def encode(self, *, write: bool = False) -> bytes:
        values = round(self.rate_hz * 10), self.pulses, self.trains, round(self.pause_s * 10)
        payload = struct.pack(">BBB4HB", Kind.TRAIN, write, self.timing, *values, self.sound)
        return payload if write else payload + bytes([100, 10])  # the ramp, which has no effect

    @classmethod
    def decode(cls, payload: bytes) -> Self:
        if payload[0] == Kind.OLD_TRAIN:
            timing = 0
            (rate, pulses, trains, pause) = _unpack(">x4H", payload)
            sound = 1
        else:
            timing, rate, pulses, trains, pause, sound = _unpack(">2xB4HB", payload)
        return cls(Timing(timing & 3), rate / 10, pulses, trains, pause / 10, bool(sound))


# A shape is written with its interval, but read back as a place in one of these lists (0.1 ms).
_SHORT_STEPS = (*range(1000, 200, -10), *range(200, 100, -5), *range(100, 4, -1))
_LONG_STEPS = (*range(30000, 10000, -1000), *range(10000, 5000, -500), *range(5000, 1000, -100))


def _interval_steps(mode: int) -> tuple[int, ...]:
    return _LONG_STEPS + _SHORT_STEPS[:-5] if mode in (Mode.TWIN, Mode.DUAL) else _SHORT_STEPS


@dataclass(frozen=True)
class Shape:
    """What one trigger fires."""

    model: int
    """A write needs the status's. In an answer this byte may be anything."""
    mode: Mode = Mode.STANDARD
    reversed_current: bool = False
    waveform: Waveform = Waveform.BIPHASIC
    burst_pulses: int = 2
    interval_ms: float = 10.0
    ratio: float = 1.0
    """Of the second pulse to the first. It counts in twin mode only."""

    def encode(self, *, write: bool = False) -> bytes:
        fields = self.model, self.mode, self.reversed_current, self.waveform, 5 - self.burst_pulses
        head = bytes([Kind.SHAPE, write, *fields])
        tenths = round(self.interval_ms * 10)
        if write:
            if not MIN_RATIO <= self.ratio <= MAX_RATIO:  # A bad command can kill the port.
                raise ValueError(f"a ratio of {self.ratio:g} is out of range")
            return head + struct.pack(">HH", tenths, round(self.ratio * 100))
        steps = _interval_steps(self.mode)
        index = min(range(len(steps)), key=lambda at: abs(steps[at] - tenths))
        return head + struct.pack("<HB", index, min(96, max(0, round((5 - self.ratio) * 20))))

    @classmethod
    def decode(cls, payload: bytes, *, write: bool = False) -> Self:
        model, mode, direction, waveform, fewer = _unpack("2x5B", payload)
        if write:
            tenths, hundredths = _unpack(">7xHH", payload)
        else:
            index, ratio_index = _unpack("<7xHB", payload)
            if index >= len(_interval_steps(mode)):
                raise ValueError(f"there is no pulse interval number {index}")
            tenths = _interval_steps(mode)[index]
            hundredths = 500 - 5 * ratio_index
        if fewer > 3:
            raise ValueError(f"a burst cannot have {5 - fewer} pulses")
        numbers = 5 - fewer, tenths / 10, hundredths / 100
        return cls(model, Mode(mode), bool(direction), Waveform(waveform), *numbers)


@dataclass(frozen=True)
class Counters:
    """The answer to `Kind.COUNTERS`."""

    pulses: int
    page: int

    def encode(self) -> bytes:
        return struct.pack(">B8xH2xB", Kind.COUNTERS, self.pulses & 0xFFFF, self.page)

    @classmethod
    def decode(cls, payload: bytes) -> Self:
        return cls(*_unpack(">9xH2xB", payload))


def query(kind: Kind) -> bytes:
    """The payload that asks for a status or reads a group of settings."""
    return bytes([kind] if kind in (Kind.STATUS, Kind.LONG_STATUS) else [kind, 0])


def set_amplitude(percent: int, percent_b: int | None = None) -> bytes:
    """The payload that sets amplitude A, or A and B, checked as a bad command can kill the port."""
    amplitudes = [percent] if percent_b is None else [percent, percent_b]
    for each in amplitudes:
        if not 0 <= each <= 100:
            raise ValueError(f"an amplitude of {each} % is out of range")
    return bytes([Kind.AMPLITUDE, *amplitudes])


def is_pair_interval(interval_ms: float) -> bool:
    """Whether twin and dual mode have this interval."""
    return round(10 * interval_ms, 4) in _interval_steps(Mode.TWIN)


def set_enabled(enabled: bool) -> bytes:
    """The payload that arms or disarms."""
    return bytes([Kind.ENABLE, enabled])
