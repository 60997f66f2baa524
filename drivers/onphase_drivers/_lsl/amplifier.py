"""The driver for any Lab Streaming Layer stream of EEG, with its marker stream."""

from typing import Self

import numpy as np
from pydantic import Field, model_validator

from onphase.devices import (
    ClockMap,
    DeviceContext,
    DeviceError,
    Marker,
    StreamSettings,
    ThreadedAmplifier,
    TriggerDecoder,
    UsageError,
)
from onphase_drivers._amplifiers.bounds import MAX_SFREQ
from onphase_drivers._lsl.grid import Rows, Run, SampleGrid, Stamps
from onphase_drivers._lsl.layout import lay_out
from onphase_drivers._lsl.markers import EdgePairing, MarkerPlacer, labels_of
from onphase_drivers._lsl.port import Description, LslPort, Query
from onphase_drivers._lsl.wire_formats import LslFormat

_MARKERS_FOR_EACH_CHUNK = 1000


class LslSettings(StreamSettings):
    """The `[amplifier]` table of `driver = "lsl"`."""

    name: str | None = None
    source_id: str | None = None
    type: str = "EEG"
    markers: str | None = None
    """The name of a stream whose samples are markers for this one."""
    channels: tuple[str, ...] | None = None
    uv_per_unit: float | None = Field(default=None, gt=0)
    trigger_mask: int | None = Field(default=None, gt=0)
    """The bits of a marker channel that make up its code."""
    min_gap_s: float = Field(default=0.02, gt=0)
    """Among stamps that jitter, the smallest lasting step that counts as lost samples."""
    network: bool = False

    @model_validator(mode="after")
    def _name_a_stream(self) -> Self:
        if not self.name and not self.source_id:
            raise ValueError("give the stream's name or source_id: 'onphase list --find lsl'")
        return self


class LslAmplifier(ThreadedAmplifier):
    """Any LSL stream of EEG, such as that of an actiCHamp."""

    settings_model = LslSettings
    wire_format = LslFormat
    settings: LslSettings
    silence_hint = "Its outlet is still there: check that the program behind it is not paused."

    def __init__(self, settings: LslSettings, context: DeviceContext) -> None:
        super().__init__(settings, context)
        self._port: LslPort | None = None
        self._marker_stream: Description | None = None
        self._codes: TriggerDecoder | None = TriggerDecoder(settings.trigger_mask)
        self._pairing = EdgePairing()
        self._received = 0
        self._next_index = 0

    def _connect(self) -> None:
        given = self.settings
        wanted: list[Query] = [
            {"name": given.name, "source_id": given.source_id, "type": given.type}
        ]
        if given.markers:
            wanted.append({"name": given.markers})
        self._port = LslPort(
            self, network=given.network, timeout_s=given.connect_timeout_s, buffer_s=self.buffer_s
        )
        streams = self._port.connect(wanted, self._closing)
        if streams:
            self._describe(streams[0])
            self._marker_stream = streams[1] if given.markers else None

    def _disconnect(self) -> None:
        if self._port:
            self._port.close()

    def _describe(self, stream: Description) -> None:
        given = self.settings
        name = f"LSL stream '{stream.name}'"
        if not 1 <= stream.sfreq <= MAX_SFREQ or stream.dtype is None:
            raise UsageError(f"The {name} does not carry numbers at a regular rate.")
        layout = lay_out(stream.channels, given.channels, given.uv_per_unit)
        if layout.left_out:
            self._tell(f"Left out, as they are not voltages: {', '.join(layout.left_out)}.")
        self._eeg = stream
        self._layout = layout
        self._columns = np.array(layout.columns)
        self._scales = np.array(layout.uv_per_unit, np.float32)
        self._grid = SampleGrid(stream.sfreq, given.min_gap_s, layout.counter_column)
        self._placer = MarkerPlacer(self._grid, stream.sfreq)
        self._rate_by_stamps = ClockMap(stream.sfreq)
        self._describe_stream(name, layout.names, stream.sfreq, kinds=layout.kinds)

    def _receive(self) -> None:
        assert self._port is not None
        chunk, arrived_at = self._port.pull_chunk()
        runs = self._number(*self._eeg.split(chunk), arrived_at) if chunk else []
        if self._marker_stream:
            self._pull_markers(self._port, self._marker_stream)
        for first, run in runs:
            samples = run.take(self._columns, axis=1).astype(np.float32, copy=False)
            self._post(samples * self._scales, first, arrived_at)

    def _number(self, rows: Rows, stamps: Stamps, arrived_at: float) -> list[Run]:
        """Give samples their indices, and pass on the codes of the marker channel."""
        self._judge_rate(len(rows), float(stamps[-1]))
        self._placer.add_stamps(stamps)
        runs = self._grid.feed(rows, stamps, arrived_at)
        for first, run in runs:
            self._placer.number_stamps(first, len(run))
            self._next_index = first + len(run)
            if self._layout.marker_column is not None:
                self._mark_codes(first, run[:, self._layout.marker_column])
        return runs

    def _judge_rate(self, count: int, stamp: float) -> None:
        """The grid makes up for a rate that is too low with gaps, which would hide the cause."""
        self._received += count
        if self._layout.counter_column is not None or not np.isfinite(stamp):
            return
        try:
            self._rate_by_stamps.observe(self._received - 1, stamp)
        except DeviceError:
            if self._next_index > self._received:
                raise

    def _pull_markers(self, port: LslPort, stream: Description) -> None:
        for _ in range(_MARKERS_FOR_EACH_CHUNK):
            if (sample := port.pull_marker()) is None:
                break
            for label in labels_of(sample.values, stream.channels):
                self._placer.add_marker(sample.stamp, sample.correction_s, label)
        repeated_before = self._placer.stamps_repeat
        placed = self._placer.take_placed()
        if self._placer.stamps_repeat and not repeated_before:
            self._tell(
                f"The {self.info.name} gives several chunks the same stamp, so a marker may be "
                "whole chunks off. Use its marker channel instead of 'markers'."
            )
        for marker, is_exact in placed:
            spread = 0.0 if is_exact else self._grid.spread_s * self.info.sfreq
            if not self._pairing.is_repeat("stream", marker, spread):
                self._post_marker(marker.index, marker.label)

    def _mark_codes(self, first: int, values: Rows) -> None:
        if self._codes and not TriggerDecoder.holds_codes(values):
            self._codes = None
            self._tell("The marker channel does not hold whole numbers, and gives no markers.")
        for row, code in self._codes.decode(values) if self._codes else []:
            if not self._pairing.is_repeat("channel", Marker(first + row, str(code))):
                self._post_marker(first + row, str(code))
