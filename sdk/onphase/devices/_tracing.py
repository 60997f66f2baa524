"""Recording a rig's traffic.

A device's thread only appends to a queue. Another thread takes the EEG out, encodes and writes.
Each device has a budget of its own, so that an amplifier cannot crowd out a stimulator. Once it is
spent, only the device's last records are kept, since they show how the run ended.
"""

import asyncio
import contextlib
import dataclasses
import functools
import inspect
import logging
import platform
import re
import threading
import time
import types
import zlib
from collections import deque
from collections.abc import Callable, Coroutine, Generator, Iterator
from datetime import datetime
from importlib import metadata
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from onphase._core.errors import UsageError
from onphase._core.plain import plain
from onphase._core.settings import find_key
from onphase.devices._amplifier import Amplifier
from onphase.devices._device import Device
from onphase.devices._rig import Rig
from onphase.devices._rig_config import driver_kind
from onphase.devices._stimulator import Stimulator
from onphase.devices._thread_trigger import ThreadTimedTrigger
from onphase.devices._trace_file import (
    FORMAT,
    FORMAT_VERSION,
    encode_line,
    encode_record,
    wire_format_of,
)
from onphase.devices._trigger import Trigger
from onphase.devices._wire import Call, Record, Wire, describe_error

_TAIL_SHARE = 0.2
_MAX_QUEUED = 100_000
_WRITE_EVERY_S = 0.05
_RECORD_OVERHEAD_BYTES = 200
_LIBRARIES = ("onphase", "numpy", "pyserial", "pyusb", "pylsl")
_log = logging.getLogger("onphase.trace")


@contextlib.contextmanager
def tracing(
    rig: Rig, path: str | Path | None, *, samples: bool = False, max_mb: float = 10.0
) -> Iterator[None]:
    """Record every byte to and from a rig's devices. Enter it before the rig is opened.

    Args:
        rig: A rig that is built, and not yet open.
        path: The file to write, which must not exist. With None, nothing is recorded.
        samples: Whether to keep the EEG. Otherwise zeros stand in its place.
        max_mb: The most that each device may add to the file, in megabytes.

    Raises:
        UsageError: If the file exists or cannot be made.
    """
    if path is None:
        if samples:
            raise UsageError("Samples can be traced only into a file.", "Add --trace FILE.")
        yield
        return
    devices = {role: each for role, each in vars(rig).items() if isinstance(each, Device)}
    writer = _Writer(_create(Path(path)), _header(rig, devices, samples))
    with contextlib.ExitStack() as stack:
        stack.callback(_finish, writer, rig, Path(path))
        for role, device in devices.items():
            log = _DeviceLog(role, device, samples, round(max_mb * 1e6))
            stack.enter_context(_tapped(device, log.queue_record))
            writer.logs.append(log)
        writer.start()
        yield


def _create(path: Path) -> TextIO:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        return path.open("x", encoding="utf-8", newline="\n")
    except FileExistsError as error:
        raise UsageError(f"{path} exists.", "Name a new file for the trace.") from error
    except OSError as error:
        raise UsageError(f"The trace {path} cannot be written: {error.strerror}.") from error


def _finish(writer: "_Writer", rig: Rig, path: Path) -> None:
    writer.finish()
    if writer.failure:
        rig.context.operator.tell(f"The trace {path} is incomplete: {writer.failure}.")


def _header(rig: Rig, devices: dict[str, Device], samples: bool) -> dict[str, Any]:
    versions = {"python": platform.python_version(), "system": platform.platform()}
    versions |= {name: metadata.version(name) for name in _LIBRARIES}
    described = {}
    for role, device in devices.items():
        table = getattr(rig.config, role)
        name = str(table.get(find_key(table, "driver"), "")).lower()
        for point in metadata.entry_points(group=f"onphase.{driver_kind(role)}s", name=name):
            if point.dist:
                versions[point.dist.name] = point.dist.version
        described[role] = {"driver": name, "settings": _public_settings(device.settings)}
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "started": datetime.now().astimezone().isoformat(timespec="seconds"),
        "versions": versions,
        "samples": samples,
        "rig": rig.config.model_dump(mode="json", exclude=set(devices)),
        "devices": described,
    }


def _public_settings(settings: Any) -> dict[str, Any]:
    """The settings, with an x for each letter of a secret: a field that has `repr=False`."""
    table: dict[str, Any] = settings.model_dump(mode="json", exclude_none=True)
    for key, field in type(settings).model_fields.items():
        if not field.repr and key in table:
            table[key] = re.sub(r"[^-]", "x", str(table[key]))
    return table


def traced_methods(device: Device) -> tuple[str, ...]:
    """The methods whose calls a trace records, and a replay repeats."""
    names: tuple[str, ...] = ()
    if isinstance(device, Stimulator):
        names = ("set_intensity", "set_pair", "arm", "disarm", "status")
    elif isinstance(device, ThreadTimedTrigger):
        # When the host makes an edge is the host's doing, which no replay could repeat.
        names = ("lock", "unlock", "_pulse")
    elif isinstance(device, Trigger):
        names = ("lock", "unlock", "cancel", "emit")
    return ("_open", "_close", *names)


@contextlib.contextmanager
def _tapped(device: Device, recorder: Callable[[Record], None]) -> Iterator[None]:
    wire = Wire.of(device)
    names = traced_methods(device)
    wire._recorder = recorder
    for name in names:
        vars(device)[name] = _traced(device, wire, name)
    try:
        yield
    finally:
        wire._recorder = None
        for name in names:
            del vars(device)[name]


def _traced(device: Device, wire: Wire, name: str) -> Callable[..., Any]:
    """The method, with a record of each call and of how it ended."""
    method = getattr(device, name)

    @contextlib.contextmanager
    def recorded(arguments: tuple[Any, ...]) -> Iterator[None]:
        with wire._within(Call(wire, next(wire._numbers))):
            wire._record("call", wire.clock.now(), value=[name, *arguments[:1]])
            try:
                yield
            except BaseException as error:
                wire._record("raised", wire.clock.now(), value=describe_error(error))
                raise

    def returned(result: Any) -> Any:
        value = getattr(device, "info", None) if name == "_open" else result
        wire._record("returned", wire.clock.now(), value=value)
        return result

    def blocking(*arguments: Any, **named: Any) -> Any:
        with recorded((*arguments, *named.values())):
            return returned(method(*arguments, **named))

    async def waiting(*arguments: Any, **named: Any) -> Any:
        if wire._own_call():  # the driver calls itself, as it will again in a replay
            return await method(*arguments, **named)
        with recorded((*arguments, *named.values())):
            return returned(await _noting_cancellation(method(*arguments, **named), wire))

    return functools.wraps(method)(waiting if inspect.iscoroutinefunction(method) else blocking)


@types.coroutine
def _noting_cancellation(call: Coroutine[Any, Any, Any], wire: Wire) -> Generator[Any, Any, Any]:
    """Await a call, and record a cancellation before the driver starts to clean up after it."""
    step: Callable[[], Any] = functools.partial(call.send, None)
    while True:
        try:
            awaited = step()
        except StopIteration as end:
            return end.value
        try:
            step = functools.partial(call.send, (yield awaited))
        except BaseException as error:
            if isinstance(error, asyncio.CancelledError):
                wire._record("cancelled", wire.clock.now())
            step = functools.partial(call.throw, error)


def as_json(value: Any, *, samples: bool = False) -> Any:
    """A call's argument or result as the trace holds it. Samples become a checksum, or None."""
    if isinstance(value, np.ndarray):
        return zlib.crc32(value.tobytes()) if samples else None
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return plain(dataclasses.asdict(value))
    if isinstance(value, list):
        return [as_json(item, samples=samples) for item in value]
    if isinstance(value, dict):
        return {key: as_json(item, samples=samples) for key, item in value.items()}
    return plain(value)


class _DeviceLog:
    """One device's records on their way to the file."""

    def __init__(self, role: str, device: Device, samples: bool, max_bytes: int) -> None:
        self._role = role
        self._samples = samples
        self._hides_eeg = isinstance(device, Amplifier) and not samples
        self._format = wire_format_of(type(device), device.settings)
        self._queue: deque[Record] = deque()
        self._overflowed = 0
        self._head_room = round(max_bytes * (1 - _TAIL_SHARE))
        self._tail_room = max_bytes - self._head_room
        self._tail: deque[tuple[Record, int]] = deque()
        self._cut_at: float | None = None
        self._left_out = 0

    def queue_record(self, record: Record) -> None:
        """Any thread may call it. It never waits, and a stalled disk cannot fill the memory."""
        if len(self._queue) < _MAX_QUEUED:
            self._queue.append(record)
        else:
            self._overflowed += 1

    def take_lines(self) -> Iterator[str]:
        """The lines of the records that are queued, as far as the budget goes."""
        for _ in range(len(self._queue)):
            time.sleep(0)  # lets a thread that is about to make an edge have the interpreter
            record = self._queue.popleft()
            if self._hides_eeg and record.kind == "received" and not self._hide_eeg(record):
                continue
            record.value = as_json(record.value, samples=self._samples)
            if self._cut_at is None:
                line = encode_record(self._role, record)
                self._head_room -= len(line)
                if self._head_room >= 0 and not self._overflowed:
                    yield line
                    continue
                self._cut_at = record.at
            self._keep_in_tail(record)

    def last_lines(self) -> Iterator[str]:
        """What is kept of the records that were over the budget."""
        if self._cut_at is not None:
            left_out = self._left_out + self._overflowed
            yield encode_record(self._role, Record(self._cut_at, "cut", value=left_out))
            yield from (encode_record(self._role, record) for record, _ in self._tail)

    def _hide_eeg(self, record: Record) -> bool:
        """Take the samples out of a record, and say whether anything is left to write."""
        kept = self._format.without_samples(record.data, channel=record.channel)
        if kept is None:
            record.kind = "withheld"
            record.value = len(record.data)
        record.data = kept or b""
        return kept != b""

    def _keep_in_tail(self, record: Record) -> None:
        size = 2 * len(record.data) + len(str(record.value)) + _RECORD_OVERHEAD_BYTES
        self._tail.append((record, size))
        self._tail_room -= size
        while self._tail_room < 0:
            self._tail_room += self._tail.popleft()[1]
            self._left_out += 1


class _Writer(threading.Thread):
    """The thread that writes. Its failure ends the trace, and never the run."""

    def __init__(self, file: TextIO, header: dict[str, Any]) -> None:
        super().__init__(name="onphase trace", daemon=True)
        self.logs: list[_DeviceLog] = []
        self.failure: Exception | None = None
        self._file = file
        self._header = header
        self._finishing = threading.Event()

    def finish(self) -> None:
        """Write what is left, and close the file."""
        self._finishing.set()
        if self.ident is not None:
            self.join()

    def run(self) -> None:
        try:
            with self._file:
                self._file.write(encode_line(self._header))
                while not self._finishing.wait(_WRITE_EVERY_S):
                    self._write_queued()
                self._write_queued()
                for log in self.logs:
                    self._file.writelines(log.last_lines())
                self._file.write(encode_line({"kind": "end"}))
        except Exception as error:
            _log.debug("The trace failed.", exc_info=True)
            self.failure = error

    def _write_queued(self) -> None:
        for log in self.logs:
            self._file.writelines(log.take_lines())
        self._file.flush()
