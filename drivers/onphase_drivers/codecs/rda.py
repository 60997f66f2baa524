"""BrainVision Remote Data Access, without I/O or clock.

A message is a GUID, its size, its type and a body, all little-endian.
"""

import enum
import math
import struct
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from onphase.devices import decode_text
from onphase_drivers._amplifiers.bounds import MAX_CHANNELS, MAX_SFREQ

GUID = bytes.fromhex("8e45584396c9864caf4a98bbf6c91450")
MAX_MESSAGE_BYTES = 16 * 2**20
"""Over 0.2 s of 168 channels at 100 kHz. A header that declares more is taken for garbage."""

_HEADER = struct.Struct("<16sII")
_MARKER = struct.Struct("<IiIi")
SAMPLES_AT = _HEADER.size + 12
"""Where the samples begin in a data message."""


class Kind(enum.IntEnum):
    START = 1
    DATA_16 = 2
    STOP = 3
    DATA_32 = 4
    NEW_STATE = 5
    INFO = 9
    KEEP_ALIVE = 10_000
    TEST = 100_000


@dataclass(frozen=True)
class Start:
    channels: tuple[str, ...]
    sfreq: float
    resolutions: tuple[float, ...]
    """Microvolts for each unit of the numbers sent, be they integers or floats."""


@dataclass(frozen=True)
class RdaMarker:
    position: int
    """In samples from the start of its block, which it need not lie within."""
    kind: str
    description: str

    @property
    def label(self) -> str:
        """Such as `S  1`. Some servers send one text, `Stimulus:S  1`, and some no description."""
        return self.description or self.kind.partition(":")[2] or self.kind


@dataclass(frozen=True, eq=False)
class Data:
    number: int
    values: NDArray[np.float32] | NDArray[np.int16]
    """Shaped (samples, channels), and not yet scaled."""
    markers: tuple[RdaMarker, ...] = ()


@dataclass(frozen=True)
class Units:
    """From the info message, which alone tells which channels are not voltages."""

    units: tuple[str, ...]


@dataclass(frozen=True)
class Stop:
    pass


@dataclass(frozen=True)
class Other:
    """A message that carries nothing needed, such as a keep-alive."""

    kind: int
    body: bytes = b""


@dataclass(frozen=True)
class Damaged:
    """A message whose header was sound, and whose body was not."""

    kind: int
    reason: str
    body: bytes = field(default=b"", compare=False)


Message = Start | Data | Units | Stop | Other | Damaged


def encode(message: Start | Data | Stop | Other) -> bytes:
    """A message as a server sends it."""
    if isinstance(message, Start):
        count = len(message.channels)
        kind: int = Kind.START
        body = struct.pack(f"<Id{count}d", count, 1e6 / message.sfreq, *message.resolutions)
        body += b"".join(name.encode() + b"\0" for name in message.channels)
    elif isinstance(message, Data):
        short = message.values.dtype == np.int16
        kind = Kind.DATA_16 if short else Kind.DATA_32
        body = struct.pack("<3I", message.number, len(message.values), len(message.markers))
        body += message.values.astype("<i2" if short else "<f4", copy=False).tobytes()
        for marker in message.markers:
            text = f"{marker.kind}\0{marker.description}\0".encode()
            body += _MARKER.pack(_MARKER.size + len(text), marker.position, 1, -1) + text
    else:
        kind, body = (Kind.STOP, b"") if isinstance(message, Stop) else (message.kind, message.body)
    return _HEADER.pack(GUID, _HEADER.size + len(body), kind) + body


class Decoder:
    """Cuts a server's bytes into messages. After garbage it looks for the next GUID."""

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._channels = 0
        self.skipped = 0
        """How many bytes were part of no message."""

    def feed(self, data: bytes) -> list[Message]:
        """The messages that are now complete."""
        return [message for _, message in self.split(data) if message is not None]

    def split(self, data: bytes) -> list[tuple[bytes, Message | None]]:
        """The same, each with its bytes. Garbage comes with None."""
        buffer = self._buffer
        buffer += data
        pieces: list[tuple[bytes, Message | None]] = []
        while len(buffer) >= _HEADER.size:
            guid, size, kind = _HEADER.unpack_from(buffer)
            if guid != GUID or not _HEADER.size <= size <= MAX_MESSAGE_BYTES:
                found = buffer.find(GUID, 1)
                size = found if found > 0 else len(buffer) - len(GUID) + 1
                self.skipped += size
                pieces.append((bytes(buffer[:size]), None))
            elif len(buffer) < size:
                break
            else:
                raw = bytes(buffer[:size])
                pieces.append((raw, self._decode(kind, raw[_HEADER.size :])))
            del buffer[:size]
        return pieces

    def _decode(self, kind: int, body: bytes) -> Message:
        try:
            if kind in (Kind.DATA_32, Kind.DATA_16):
                return _data(body, self._channels, "<f4" if kind == Kind.DATA_32 else "<i2")
            if kind == Kind.START:
                self._channels = 0
                start = _start(body)
                self._channels = len(start.channels)
                return start
            if kind == Kind.INFO:
                return _units(body)
        except (ValueError, struct.error) as error:
            return Damaged(kind, str(error), body)
        return Stop() if kind == Kind.STOP else Other(kind, body)


def _start(body: bytes) -> Start:
    count, interval_us = struct.unpack_from("<Id", body)
    if not 1 <= count <= MAX_CHANNELS:
        raise ValueError(f"it declares {count} channels, and the limit is {MAX_CHANNELS}")
    if not 1e6 / MAX_SFREQ <= interval_us <= 1e6:
        raise ValueError(f"it declares a sample every {interval_us:g} µs")
    resolutions = struct.unpack_from(f"<{count}d", body, 12)
    if not all(math.isfinite(each) and 0 < abs(each) < 1e12 for each in resolutions):
        raise ValueError("a channel's resolution is zero or out of range")
    names = body[12 + 8 * count :].split(b"\0", count) + [b""] * count
    channels = tuple(decode_text(name) or str(n) for n, name in enumerate(names[:count], 1))
    return Start(channels, 1e6 / interval_us, resolutions)


def _data(body: bytes, channels: int, dtype: str) -> Data:
    if not channels:
        raise ValueError("data came before a start")
    number, points, marker_count = struct.unpack_from("<3I", body)
    values = np.frombuffer(body, dtype, points * channels, 12).reshape(points, channels)
    markers = []
    at = 12 + values.nbytes
    for _ in range(marker_count):
        size, position, _, _ = _MARKER.unpack_from(body, at)
        if not _MARKER.size <= size <= len(body) - at:
            raise ValueError(f"a marker declares {size} bytes")
        kind, _, rest = body[at + _MARKER.size : at + size].partition(b"\0")
        markers.append(
            RdaMarker(position, decode_text(kind), decode_text(rest.partition(b"\0")[0]))
        )
        at += size
    return Data(number, values, tuple(markers))


def _units(body: bytes) -> Units:
    (count,) = struct.unpack_from("<I", body, 8)
    texts = body[20 + 8 * count :].decode("utf-16-le").split("\0")
    if len(texts) <= 2 * count:
        raise ValueError("names or units are missing")
    return Units(tuple(texts[count : 2 * count]))
