"""The amplifier role: a stream of sample blocks with explicit gaps.

A driver hands `BufferedAmplifier` its samples with the index of the first. A gap is never sent as
such: `read` joins the queued blocks up to the next skip of the index, and reports that skip with
the following block. An error is raised only once the samples before it have been read.
"""

import asyncio
import logging
import traceback
from abc import abstractmethod
from collections import deque
from collections.abc import Coroutine
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from onphase._core.channels import kind_by_name
from onphase._core.errors import (
    DeviceError,
    DeviceProtocolError,
    DeviceTimeoutError,
    DeviceUnavailableError,
    OnphaseError,
)
from onphase.devices._device import Device, DeviceContext
from onphase.devices._wire import Wire, describe_error

_log = logging.getLogger("onphase.devices")

Samples = NDArray[np.float32]
"""Microvolts, shaped (samples, channels)."""


@dataclass(frozen=True)
class AmplifierInfo:
    """What an open amplifier delivers."""

    name: str
    """What messages and the run's summary call it."""
    channels: tuple[str, ...]
    """The channels' names, in the order of a block's columns."""
    sfreq: float
    """The nominal rate in hertz. The true one is estimated from arrival times."""
    range_uv: float | None = None
    """The magnitude at which it clips, in µV, where known. Where channels differ, the largest."""
    kinds: tuple[str, ...] | None = None
    """Each channel's type where the stream tells it: `eeg`, `eog`, `ecg`, `emg` or `misc`."""
    ranges_uv: tuple[float | None, ...] | None = None
    """The magnitude at which each channel clips, where they differ."""
    artifacts_s: tuple[tuple[float, float], ...] = ()
    """For a recording, the span of each real pulse's artifact, in seconds from the first sample."""

    @property
    def channel_kinds(self) -> tuple[str, ...]:
        """Each channel's type. Many streams call everything EEG, so there the name decides."""
        told = self.kinds or ("eeg",) * len(self.channels)
        pairs = zip(self.channels, told, strict=True)
        return tuple(kind_by_name(name) if kind == "eeg" else kind for name, kind in pairs)

    @property
    def channel_ranges_uv(self) -> tuple[float | None, ...]:
        """The magnitude at which each channel clips, or None where that is not known."""
        return self.ranges_uv or (self.range_uv,) * len(self.channels)

    @property
    def not_eeg(self) -> tuple[str, ...]:
        """The names of the channels of any other type than EEG."""
        pairs = zip(self.channels, self.channel_kinds, strict=True)
        return tuple(name for name, kind in pairs if kind != "eeg")

    @property
    def muscles(self) -> tuple[str, ...]:
        """The names of the EMG channels."""
        pairs = zip(self.channels, self.channel_kinds, strict=True)
        return tuple(name for name, kind in pairs if kind == "emg")


@dataclass(frozen=True, slots=True)
class Marker:
    """An event that the amplifier put on its own sample grid, such as a trigger input."""

    index: float
    """The sample at which it happened. It may lie in an earlier block."""
    label: str
    """Its text, such as a trigger code."""


@dataclass(slots=True)
class Block:
    """Consecutive samples. Index 0 is the first sample since the amplifier was opened."""

    samples: Samples
    """Microvolts, shaped (samples, channels)."""
    first_index: int
    """The index of its first sample."""
    arrived_at: float
    """The host time at which the last of these samples reached the host."""
    markers: tuple[Marker, ...] = ()
    """The markers that have arrived since the previous block."""
    lost_before: int = 0
    """How many samples are missing between the previous block and this one."""

    @property
    def next_index(self) -> int:
        """The index of the sample after this block's last."""
        return self.first_index + len(self.samples)


class Amplifier(Device):
    """A source of EEG."""

    info: AmplifierInfo
    """What it delivers. The driver sets this while it opens."""

    @abstractmethod
    async def read(self) -> Block:
        """Wait for the first new sample, then return all that has arrived, up to the next gap.

        Cancelling a read loses nothing.

        Raises:
            StreamEndedError: A finite source has no more samples.
            DeviceError: The amplifier has failed or fallen silent.
        """


class BufferedAmplifier(Amplifier):
    """An amplifier whose driver hands over samples as they come, by calling `_deliver`.

    It supplies the bounded buffer, the gaps and the deadline. When the reader falls behind by
    more than `buffer_s`, the oldest samples are dropped and reported as a gap.
    """

    buffer_s = 30.0
    """How many seconds of unread samples are kept."""
    silence_s = 2.0
    """A read fails after this many seconds without a sample."""
    silence_hint = "Check that it is switched on, connected and streaming."
    """What that error tells the user to try."""

    def __init__(self, settings: Any, context: DeviceContext) -> None:
        super().__init__(settings, context)
        self._pending: deque[Block] = deque()
        self._pending_samples = 0
        self._markers: deque[Marker] = deque(maxlen=100_000)
        self._delivered_to = 0
        self._read_to = 0
        self._failure: OnphaseError | None = None
        self._waiter: asyncio.Future[None] | None = None
        self._waiting_since = 0.0
        self._watchdog: asyncio.TimerHandle | None = None
        self.__supervised: list[asyncio.Task[None]] = []

    async def __aexit__(self, *exception: object) -> None:
        try:
            for task in self.__supervised:
                task.cancel()
            await asyncio.gather(*self.__supervised, return_exceptions=True)
        finally:
            await super().__aexit__(*exception)

    def _supervise(self, receiving: Coroutine[Any, Any, None]) -> None:
        """Run the driver's receiving loop until the device closes. Call it last in `_open`.

        If the loop raises or returns, the stream ends with an error that says why.

        Args:
            receiving: The coroutine that reads the device and calls `_deliver`.
        """

        def ended(task: asyncio.Task[None]) -> None:
            if not task.cancelled():
                gone = DeviceUnavailableError(f"{self.info.name} has ended its stream.")
                self._fail(self._receiving_failed(task.exception() or gone))

        with Wire.of(self)._within(None):
            self.__supervised.append(asyncio.create_task(receiving))
            self.__supervised[-1].add_done_callback(ended)

    def _receiving_failed(self, error: BaseException) -> OnphaseError:
        """The error for the user. A bug in the driver is named, with its place."""
        if isinstance(error, OnphaseError):
            return error
        _log.info("Receiving from %s failed.", self.info.name, exc_info=error)
        frames = traceback.extract_tb(error.__traceback__)
        place = f" at {Path(frames[-1].filename).name}:{frames[-1].lineno}" if frames else ""
        failure = DeviceError(
            f"Receiving from {self.info.name} failed{place}: {error!r}.",
            "With --verbose, the traceback is shown.",
        )
        failure.__cause__ = error
        return failure

    def _deliver(self, samples: Samples, arrived_at: float, first_index: int | None = None) -> None:
        """Queue samples for `read`. Call it on the event loop's thread.

        Args:
            samples: Microvolts, shaped (samples, channels).
            arrived_at: The host time at which the last of them reached the host.
            first_index: The index of the first. By default they follow the last delivery. An index
                that skips ahead makes a gap.
        """
        first = self._delivered_to if first_index is None else first_index
        if first < self._delivered_to:
            self._fail(DeviceProtocolError(f"{self.info.name} sent sample {first} out of order."))
        if self._failure or not len(samples):
            return
        Wire.of(self)._note("samples", {"first": first, "count": len(samples), "crc": samples})
        self._pending.append(Block(samples, first, arrived_at))
        self._pending_samples += len(samples)
        self._delivered_to = first + len(samples)
        while self._pending_samples > self.buffer_s * self.info.sfreq and len(self._pending) > 1:
            self._pending_samples -= len(self._pending.popleft().samples)
        self._wake()

    def _mark(self, marker: Marker) -> None:
        """Queue a `marker`, which goes out with the next block."""
        Wire.of(self)._note("marker", marker)
        self._markers.append(marker)

    def _fail(self, error: OnphaseError) -> None:
        """End the stream. Reads raise `error` once the buffer is empty."""
        if self._failure is None:
            Wire.of(self)._note("failed", describe_error(error))
            self._failure = error
        self._wake()

    async def read(self) -> Block:
        if not self._pending and not self._failure:
            await self._wait()
        if not self._pending:
            raise self._failure or self._why_silent()
        parts = [self._pending.popleft()]
        while self._pending and self._pending[0].first_index == parts[-1].next_index:
            parts.append(self._pending.popleft())
        block = parts[-1]
        if len(parts) > 1:
            samples = np.concatenate([part.samples for part in parts])
            block = Block(samples, parts[0].first_index, block.arrived_at)
        block.lost_before = block.first_index - self._read_to
        block.markers = tuple(self._markers)
        self._markers.clear()
        self._pending_samples -= len(block.samples)
        self._read_to = block.next_index
        return block

    def _why_silent(self) -> OnphaseError:
        # A driver may keep a receiving task of its own, whose exception nobody would see.
        for task in vars(self).values():
            ended = isinstance(task, asyncio.Task) and task.done() and not task.cancelled()
            if ended and (error := task.exception()):
                return self._receiving_failed(error)
        return DeviceTimeoutError(
            f"{self.info.name} sent no samples for {self.silence_s:g} s.", self.silence_hint
        )

    async def _wait(self) -> None:
        # One standing timer, since a timeout for each block would cost more than the block.
        loop = asyncio.get_running_loop()
        self._waiter = loop.create_future()
        self._waiting_since = self.clock.now()
        if self._watchdog is None:
            self._watchdog = loop.call_later(self.silence_s, self._check_silence)
        try:
            await self._waiter
        finally:
            self._waiter = None

    def _check_silence(self) -> None:
        self._watchdog = None
        if self._waiter is None:
            return
        left = self._waiting_since + self.silence_s - self.clock.now()
        if left > 1e-3:
            self._watchdog = asyncio.get_running_loop().call_later(left, self._check_silence)
        else:
            self._wake()

    def _wake(self) -> None:
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(None)
