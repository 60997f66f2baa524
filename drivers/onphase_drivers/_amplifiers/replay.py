"""A recorded file as the amplifier."""

import math
from pathlib import Path

import numpy as np
from pydantic import Field

from onphase.devices import (
    Amplifier,
    AmplifierInfo,
    Block,
    Marker,
    Samples,
    Settings,
    StreamEndedError,
    random_stream,
)
from onphase.recording import EARLIER_PULSE, VOLTAGE_KINDS, artifacts_in, open_recording

_PAGE_S = 10.0


class ReplaySettings(Settings):
    """The file, and the timing with which its samples reach the host."""

    file: Path
    block_s: float = Field(default=0.002, gt=0, le=1)
    latency_s: float = Field(default=0.0, ge=0, le=1)
    """The least delay of a block."""
    jitter_s: float = Field(default=0.0, ge=0, le=1)
    """The mean of an exponential delay on top."""


class ReplayAmplifier(Amplifier):
    """Delivers a file's signals untouched, at their own rate, as if they were being taken."""

    settings_model = ReplaySettings
    settings: ReplaySettings
    virtual_time = True

    async def _open(self) -> None:
        path = self.context.folder / self.settings.file
        self._recording = recording = open_recording(path)
        self._picks = [at for at, kind in enumerate(recording.kinds) if kind in VOLTAGE_KINDS]
        for note in recording.notes:
            self.context.operator.tell(f"{path.name}: {note}")
        channels = tuple(recording.channels[at] for at in self._picks)
        kinds = tuple(recording.kinds[at] for at in self._picks)
        artifacts_s = artifacts_in(recording)
        name = f"replay of {path.name}"
        self.info = AmplifierInfo(
            name, channels, recording.sfreq, kinds=kinds, artifacts_s=artifacts_s
        )
        if artifacts_s:
            self.context.operator.tell(
                f"{path.name} has {len(artifacts_s)} real pulses, whose artifacts hold fire."
            )
        self._block = max(1, round(self.settings.block_s * recording.sfreq))
        self._page_blocks = math.ceil(_PAGE_S * recording.sfreq / self._block)
        self._jitter = random_stream(self.context.seed, "replay transport")
        notes = [(n.onset_s, n.label) for n in recording.markers if EARLIER_PULSE not in n.label]
        notes += [(start_s, EARLIER_PULSE) for start_s, _ in artifacts_s]
        self._markers = sorted(
            (Marker(onset_s * recording.sfreq, label) for onset_s, label in notes),
            key=lambda marker: -marker.index,
        )
        self._page: Samples = np.empty((0, len(channels)), np.float32)
        self._page_start = self._next_block = 0
        self._arrivals = np.zeros(0)
        self._started_at = self.clock.now()

    async def _close(self) -> None:
        """A recording holds nothing open."""

    async def read(self) -> Block:
        if self._next_block == len(self._arrivals):
            self._load_next_page()
        due = float(self._arrivals[self._next_block])
        await self.clock.sleep(due - self.clock.now())
        first = self._next_block
        self._next_block = int(self._arrivals.searchsorted(max(due, self.clock.now()), "right"))
        start = first * self._block
        stop = min(self._next_block * self._block, len(self._page))
        markers = []
        while self._markers and self._markers[-1].index < self._page_start + stop:
            markers.append(self._markers.pop())
        arrived_at = float(self._arrivals[self._next_block - 1])
        return Block(self._page[start:stop], self._page_start + start, arrived_at, tuple(markers))

    def _load_next_page(self) -> None:
        """Load the next stretch of the file, and draw when each of its blocks arrives."""
        start = self._page_start + len(self._page)
        if start >= self._recording.n_samples:
            raise StreamEndedError(f"{self._recording.path.name} has ended.")
        page = self._recording.read(start, start + self._page_blocks * self._block)
        self._page = np.ascontiguousarray(page[:, self._picks])
        self._page_start = start
        ends = np.minimum(np.arange(0, len(page), self._block) + self._block, len(page))
        delays = self.settings.latency_s + self._jitter.exponential(
            self.settings.jitter_s, len(ends)
        )
        arrivals = self._started_at + (start + ends - 1) / self.info.sfreq + delays
        # Blocks keep their order, so a late one holds up those behind it.
        in_order = np.maximum.accumulate(np.append(self._arrivals[-1:], arrivals))
        self._arrivals = in_order[-len(ends) :]
        self._next_block = 0
