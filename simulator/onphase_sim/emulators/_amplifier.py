"""What emulated amplifiers share: cutting the person's EEG into the device's own blocks."""

from abc import abstractmethod
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from onphase.devices import Block, Marker, Samples
from onphase_sim.emulators._emulator import Emulator, Wiring

PULSE = "pulse"
DRY = "dry"
"""The labels of the markers that an emulator is given."""


class AmplifierEmulator(Emulator):
    """Sends whole blocks of `block_samples`. A block that a gap touches is lost entirely.

    Args:
        settings: Its validated `settings_model`.
        wiring: Its cables.
        block_s: The length of a block, in seconds.
    """

    role = "amplifier"
    labels: Mapping[str, str] = MappingProxyType({})
    """What the markers `pulse` and `dry` are called on its wire. Without, it sends none."""
    latency_s = 0.0001
    """The least time from the lab's write to the driver's read."""

    def __init__(self, settings: Any, wiring: Wiring, block_s: float = 0.004) -> None:
        super().__init__(settings, wiring)
        self.info = wiring.amplifier
        """The channels and the rate that it is to send."""
        self.block_samples = max(1, round(block_s * self.info.sfreq))
        self._unsent: Samples = np.empty((0, len(self.info.channels)), np.float32)
        self._next_index = 0
        self._markers: list[Marker] = []

    @abstractmethod
    def _send(self, samples: Samples, first_index: int, markers: list[Marker]) -> None:
        """Put one block on the wire.

        Args:
            samples: Microvolts as float32, shaped (samples, channels).
            first_index: The number of the first, counted from the lab's start.
            markers: Each has a label from `labels`, and an index that may lie before the block
                and between two samples.
        """

    def _range(self) -> dict[str, float]:
        return {"range_uv": self.info.range_uv} if self.info.range_uv else {}

    def feed(self, block: Block) -> None:
        """Take newly sampled EEG, and send each of the device's blocks that it completes.

        Args:
            block: The samples and their markers, as the lab gives them.
        """
        self._markers += [
            Marker(m.index, self.labels[m.label]) for m in block.markers if m.label in self.labels
        ]
        samples = block.samples
        size = self.block_samples
        if block.first_index == self._next_index and len(self._unsent):
            samples = np.concatenate([self._unsent, samples])
        self._next_index = block.next_index
        first = block.next_index - len(samples)
        at = -first % size
        while at + size <= len(samples):
            end = first + at + size
            markers = [marker for marker in self._markers if round(marker.index) < end]
            self._markers = [marker for marker in self._markers if marker not in markers]
            self._send(samples[at : at + size], first + at, markers)
            at += size
        self._unsent = samples[at:]
