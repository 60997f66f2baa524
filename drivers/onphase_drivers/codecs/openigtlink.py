"""OpenIGTLink's messages that hold a pose, without I/O or clock. Everything is big-endian."""

import functools
import struct
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from onphase.devices import Pose
from onphase_drivers.codecs import poses

MAX_POSE_BYTES = 2**16
MAX_SKIPPED_BYTES = 2**30
"""Other messages, such as images, are passed over without being kept."""

_HEADER = struct.Struct(">H12s20sIIQQ")
_EXTENSION = struct.Struct(">HHII")
_TOOL = struct.Struct(">20sBx48s")
_START_TRACKING = struct.Struct(">I32s")
_ENTRY = struct.Struct(">HHI")
_STATUS = struct.Struct(">Hq20sx")
_US_ASCII = 3
_OK = "OK"
_KEPT_KINDS = ("TRANSFORM", "POSITION", "TDATA", "RTS_TDATA", "STT_TDATA")
_WHOLE_POSE_TYPES = (1, 2)  # A tracker and a 6D instrument. The other types have no full rotation.
_POLYNOMIAL = 0x42F0E1EBA9EA3693
_ALL_BITS = 2**64 - 1


class Message(NamedTuple):
    """One message, with its type and its device name."""

    kind: str
    name: str
    content: bytes | None
    """It is kept only for a message that holds poses, or that answers the request for them."""
    metadata: Mapping[str, str] = MappingProxyType({})
    """Only a header of version 2 has any."""

    def pose(self) -> Pose | None:
        """Its pose, or None if its status or the identity says that the tool is hidden.

        Raises:
            ValueError: If it is not a rigid pose.
        """
        if self.metadata.get("TransformStatus", _OK) != _OK:
            return None
        content = self.content or b""
        if len(content) != (48 if self.kind == "TRANSFORM" else 28):
            raise ValueError(f"a {self.kind} has {len(content)} bytes, which is not a whole pose")
        values = struct.unpack(f">{len(content) // 4}f", content)
        if self.kind == "TRANSFORM":
            pose = poses.from_rows([*values[0::3], *values[1::3], *values[2::3], 0, 0, 0, 1])
        else:
            pose = poses.from_quaternion(values[:3], (values[6], *values[3:6]))
        return None if np.array_equal(pose, np.eye(4)) else pose

    def tool_pose(self, name: str) -> Pose | None:
        """One tool's pose in a TDATA, or None if it is left out or its status is not OK.

        Raises:
            ValueError: If the message holds no whole tools, or this tool has no whole pose.
        """
        content = self.content or b""
        if len(content) % _TOOL.size:
            raise ValueError(f"a TDATA has {len(content)} bytes, which are not whole tools")
        # An element's name is cut to 20 characters, and the key of its status is not.
        for key, status in self.metadata.items():
            if key.endswith("Status") and key.removesuffix("Status")[:20] == name and status != _OK:
                return None
        for raw_name, tool_type, transform in _TOOL.iter_unpack(content):
            if _text(raw_name) == name:
                if tool_type not in _WHOLE_POSE_TYPES:
                    raise ValueError(f"the tool '{name}' is not tracked in all six dimensions")
                return Message("TRANSFORM", name, transform).pose()
        return None


def _text(padded: bytes) -> str:
    return padded.partition(b"\0")[0].decode("latin-1")


@functools.cache
def _crc_step(byte: int) -> int:
    crc = byte << 56
    for _ in range(8):
        crc = (crc << 1 ^ (_POLYNOMIAL if crc >> 63 else 0)) & _ALL_BITS
    return crc


def crc64(data: bytes) -> int:
    """The checksum of a body."""
    crc = 0
    for byte in data:
        crc = _crc_step(crc >> 56 ^ byte) ^ (crc << 8 & _ALL_BITS)
    return crc


def encode(name: str, pose: Pose, unix_time_s: float = 0.0, status: str | None = None) -> bytes:
    """A TRANSFORM. With a status its header is of version 2, and otherwise of 1."""
    metadata = None if status is None else {"TransformStatus": status}
    return _message(b"TRANSFORM", name, _columns(pose), unix_time_s, metadata)


def encode_tools(
    name: str,
    tools: Mapping[str, Pose],
    unix_time_s: float = 0.0,
    statuses: Mapping[str, str] | None = None,
) -> bytes:
    """A TDATA, with the poses of these 6D instruments, and in version 2 their statuses."""
    body = b"".join(_TOOL.pack(tool.encode(), 2, _columns(pose)) for tool, pose in tools.items())
    metadata = {f"{tool}Status": status for tool, status in statuses.items()} if statuses else None
    return _message(b"TDATA", name, body, unix_time_s, metadata)


def greeting() -> bytes:
    """A STATUS in version 2. PLUS tells the tools' statuses only to a client that speaks that."""
    return _message(b"STATUS", "onphase", _STATUS.pack(1, 0, b""), 0.0, {})


def start_tracking(interval: int = 0) -> bytes:
    """STT_TDATA, which asks for TDATA in the server's default coordinate system.

    The interval is specified in milliseconds, and PLUS takes it as seconds. 0 suits both.
    """
    return _message(b"STT_TDATA", "onphase", _START_TRACKING.pack(interval, b""), 0.0)


def _columns(pose: Pose) -> bytes:
    return pose[:3].T.astype(">f4").tobytes()


def _message(
    kind: bytes,
    name: str,
    body: bytes,
    unix_time_s: float,
    metadata: Mapping[str, str] | None = None,
) -> bytes:
    if metadata is not None:
        sizes = (_ENTRY.pack(len(key), _US_ASCII, len(value)) for key, value in metadata.items())
        index = struct.pack(">H", len(metadata)) + b"".join(sizes)
        texts = "".join(key + value for key, value in metadata.items()).encode("ascii")
        body = _EXTENSION.pack(_EXTENSION.size, len(index), len(texts), 0) + body + index + texts
    stamp = divmod(round(unix_time_s * 2**32), 2**32)
    version = 1 if metadata is None else 2
    return _HEADER.pack(version, kind, name.encode(), *stamp, len(body), crc64(body)) + body


class Decoder:
    """Cuts a stream into messages."""

    def __init__(self) -> None:
        self.version = 1
        """The highest version of a header so far."""
        self._unread = b""
        self._to_skip = 0

    def feed(self, data: bytes) -> list[Message]:
        """The messages that these bytes complete, or for those that hold no pose, begin.

        Raises:
            ValueError: If the stream is damaged. Nothing after that can be trusted.
        """
        self._unread += data
        messages = []
        while message := self._next():
            messages.append(message)
        return messages

    def _next(self) -> Message | None:
        skipped = min(self._to_skip, len(self._unread))
        self._to_skip -= skipped
        unread = self._unread = self._unread[skipped:]
        if len(unread) < _HEADER.size:
            return None
        version, raw_kind, raw_name, _, _, size, crc = _HEADER.unpack_from(unread)
        kind = _text(raw_kind)
        name = _text(raw_name)
        if version not in (1, 2) or not kind.isidentifier():
            raise ValueError("the bytes are not OpenIGTLink")
        if size > (MAX_POSE_BYTES if kind in _KEPT_KINDS else MAX_SKIPPED_BYTES):
            raise ValueError(f"a {kind} declares {size} bytes")
        self.version = max(self.version, version)
        end = _HEADER.size + size
        if kind not in _KEPT_KINDS:
            self._to_skip = end
            return Message(kind, name, None)
        if len(unread) < end:
            return None
        body = unread[_HEADER.size : end]
        self._unread = unread[end:]
        if crc64(body) != crc:
            raise ValueError(f"a {kind} has the wrong checksum")
        return Message(kind, name, body) if version == 1 else Message(kind, name, *_parts(body))


def _parts(body: bytes) -> tuple[bytes, dict[str, str]]:
    """The content and the metadata of a body that begins with an extended header."""
    if len(body) >= _EXTENSION.size:
        start, index_size, texts_size, _ = _EXTENSION.unpack_from(body)
        stop = len(body) - index_size - texts_size
        if _EXTENSION.size <= start <= stop:
            texts_at = stop + index_size
            return body[start:stop], _metadata(body[stop:texts_at], body[texts_at:])
    raise ValueError("a message's extended header does not fit its body")


def _metadata(index: bytes, texts: bytes) -> dict[str, str]:
    entries = index[2:]
    if len(entries) != _ENTRY.size * int.from_bytes(index[:2], "big"):
        raise ValueError("a message's metadata do not fit their index")
    metadata = {}
    for key_size, _, value_size in _ENTRY.iter_unpack(entries):
        end = key_size + value_size
        if end > len(texts):
            raise ValueError("a message's metadata do not fit their index")
        metadata[_text(texts[:key_size])] = _text(texts[key_size:end])
        texts = texts[end:]
    return metadata
