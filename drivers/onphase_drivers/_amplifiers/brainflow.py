"""The driver for the boards that BrainFlow reads, such as OpenBCI's, ANT Neuro's and g.tec's."""

import itertools
import math
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, PositiveInt, field_validator, model_validator

from onphase.devices import (
    DeviceContext,
    DeviceProtocolError,
    DeviceTimeoutError,
    StreamSettings,
    ThreadedAmplifier,
    TriggerDecoder,
    Undecoded,
    UsageError,
    Wire,
    WireFormat,
    gap_is_plausible,
    require_disarmed,
)
from onphase_drivers._amplifiers.bounds import MAX_SFREQ
from onphase_drivers._amplifiers.brainflow_board import Board
from onphase_drivers.codecs import brainflow as codec

_PASSED_ON = {"serial_port", "mac_address", "ip_address", "ip_port", "serial_number", "other_info"}
_IP_PROTOCOLS = {None: 0, "udp": 1, "tcp": 2}
_COUNTER_HINT = "If this board does not count single samples, set 'counter_wrap = 0'."


class BrainFlowSettings(StreamSettings):
    """The `[amplifier]` table of `driver = "brainflow"`."""

    board: str = Field(min_length=1)
    connect_timeout_s: float = Field(default=15.0, gt=0, le=600)
    """It is also how long BrainFlow searches for a board, for which a Ganglion takes 15 s."""
    serial_port: str = ""
    mac_address: str = ""
    ip_address: str = ""
    ip_port: int = Field(default=0, ge=0, le=65535)
    ip_protocol: Literal["udp", "tcp"] | None = None
    serial_number: str = ""
    other_info: str = ""
    file: str | None = None
    master_board: str | None = None
    """The board on which a playback's file was recorded."""
    commands: tuple[str, ...] = ()
    """Texts for `config_board`, which are sent before the stream starts."""
    channels: tuple[str, ...] | None = None
    """A name for each EEG row, in place of BrainFlow's."""
    muscles: dict[str, PositiveInt] | None = None
    """The EMG inputs to deliver: a name for each, and its number from 1. By default, all."""
    sfreq: float | None = Field(default=None, gt=0, le=MAX_SFREQ)
    """The rate, if a command changes it. BrainFlow knows only a board's usual one."""
    uv_per_unit: float | None = Field(default=None, gt=0)
    trigger_row: int | None = Field(default=None, ge=0)
    counter_wrap: int | None = Field(default=None, ge=0, le=2**32)
    """Where the package number wraps, if it counts single samples. With 0 it is not used."""

    @field_validator("board", "master_board")
    @classmethod
    def _spell_one_way(cls, name: str | None) -> str | None:
        if name and codec.board_name(name) == codec.STREAMING:
            raise ValueError("the streaming board does not tell whether its source is a real head")
        return name and codec.board_name(name)

    @model_validator(mode="after")
    def _require_consistency(self) -> Self:
        if {bool(self.file), bool(self.master_board)} != {self.board == codec.PLAYBACK}:
            raise ValueError(
                f"the board '{codec.PLAYBACK}' needs 'file' and 'master_board', and no other "
                "takes them"
            )
        names = [name.casefold() for name in (*(self.channels or ()), *(self.muscles or ()))]
        if "" in names or len(set(names)) < len(names):
            raise ValueError("each of 'channels' and 'muscles' needs a name of its own")
        return self

    @property
    def source(self) -> str:
        """The board whose rows the samples have."""
        return self.master_board or self.board

    def trigger_row_in(self, layout: codec.Layout) -> int | None:
        """The row of the trigger input. On ANT Neuro's boards it is the first of the others."""
        if self.trigger_row is None and self.source.startswith(codec.ANT_NEURO):
            return next(iter(layout.other_rows), None)
        return self.trigger_row


class BrainFlowFormat(WireFormat):
    """What the library hands over: the board's description, and then samples."""

    _layout: codec.Layout | None = None

    def describe(self, data: bytes, *, sent: bool, channel: str) -> list[str]:
        try:
            if channel:
                self._layout = codec.Layout.decode(data)
                return [str(self._layout)]
            if self._layout is None:
                return [Undecoded("the board was not described")]
            numbers = self._layout.table(data)[:, self._layout.counter_row]
        except ValueError as error:
            return [Undecoded(error)]
        return [f"{len(numbers)} samples from package {numbers[0]:g}"]

    def without_samples(self, data: bytes, *, channel: str) -> bytes | None:
        if channel:
            self.describe(data, sent=False, channel=channel)
            return data
        if (layout := self._layout) is None:
            return None
        table = layout.table(data).copy()
        kept = {layout.counter_row, self.settings.trigger_row_in(layout)}
        table[:, [row for row in range(layout.rows) if row not in kept]] = 0
        return table.tobytes()


class BrainFlowAmplifier(ThreadedAmplifier):
    """Any EEG board that BrainFlow reads: OpenBCI, ANT Neuro, g.tec Unicorn, Muse and others."""

    settings_model = BrainFlowSettings
    wire_format = BrainFlowFormat
    settings: BrainFlowSettings

    def __init__(self, settings: BrainFlowSettings, context: DeviceContext) -> None:
        super().__init__(settings, context)
        self._board: Board | None = None
        self._name = f"BrainFlow {settings.board}"
        wrap = settings.counter_wrap
        self._wrap = codec.counter_wrap(settings.source) if wrap is None else wrap
        self._uv_per_unit = settings.uv_per_unit or codec.uv_per_unit(settings.source)
        self._triggers = TriggerDecoder()
        self._last_counter: float | None = None
        self._last_index = -1
        self._last_arrival = 0.0
        if settings.board == codec.PLAYBACK:
            self.silence_hint = "The file has ended, or was not recorded on 'master_board'."

    @property
    def simulated(self) -> bool:
        """Whether the board makes up its samples, or replays them."""
        return self.settings.board in (codec.SYNTHETIC, codec.PLAYBACK)

    async def _open(self) -> None:
        require_disarmed(self.context, self._name)  # BrainFlow may open a serial port.
        await super()._open()

    def _connect(self) -> None:
        given = self.settings
        wire = Wire.of(self)
        with wire.connecting(f"brainflow {given.board}") as live:
            if live:
                self._board = Board(given.board, given.source, self._parameters())
        description, _ = wire.receive(lambda: self._live().describe(), channel="description")
        self._take_layout(description)
        with wire.connecting(f"the stream of {given.board}") as live:
            if live:
                self._live().start(given.commands)
        if not self._wrap:
            self._tell(
                f"{self._name} is not known to count its samples, so lost ones go unreported. If "
                "its package number does count them, set 'counter_wrap'."
            )
        give_up_at = self.clock.now() + given.connect_timeout_s
        while self._last_index < 0 and not self._closing.is_set():
            if self.clock.now() > give_up_at:
                raise DeviceTimeoutError(
                    f"{self._name} sent no samples within {given.connect_timeout_s:g} s.",
                    self.silence_hint,
                )
            self._receive()

    def _disconnect(self) -> None:
        board = self._board
        self._board = None
        if board:
            board.close()

    def _live(self) -> Board:
        assert self._board is not None
        return self._board

    def _parameters(self) -> dict[str, Any]:
        given = self.settings
        parameters = given.model_dump(include=_PASSED_ON)
        parameters["ip_protocol"] = _IP_PROTOCOLS[given.ip_protocol]
        parameters["timeout"] = math.ceil(given.connect_timeout_s)
        if given.file:
            file = self.context.folder / given.file
            if not file.is_file():
                raise UsageError(f"There is no file {file} to play back.")
            parameters["file"] = str(file)
        return parameters

    def _take_layout(self, description: bytes) -> None:
        given = self.settings
        try:
            layout = self._layout = codec.Layout.decode(description)
        except ValueError as error:
            raise UsageError(f"The board '{given.source}' cannot be used: {error}.") from error
        names = given.channels or layout.names
        if len(names) != len(layout.eeg_rows):
            raise UsageError(
                f"{self._name} has {len(layout.eeg_rows)} EEG channels, and {len(names)} names.",
                "Name each in 'channels', in the board's order. EMG inputs go in 'muscles'.",
            )
        # Each channel's name, kind and row.
        picked = [(name, "eeg", row) for name, row in zip(names, layout.eeg_rows, strict=True)]
        for kind, rows in layout.body_rows.items():
            numbers = {f"{kind.upper()} {number}": number for number in range(1, len(rows) + 1)}
            if kind == "emg" and given.muscles is not None:
                numbers = given.muscles
            if max(numbers.values(), default=0) > len(rows):
                raise UsageError(
                    f"{self._name} has {len(rows)} inputs for EMG alone, and 'muscles' asks for "
                    f"number {max(numbers.values())}.",
                    "A muscle on an EEG input is named in 'channels'.",
                )
            picked += [(name, kind, rows[number - 1]) for name, number in numbers.items()]
        if not picked:
            raise UsageError(f"With no 'muscles', {self._name} has no channels.")
        names, kinds, self._rows = zip(*picked, strict=True)
        row = self._trigger_row = given.trigger_row_in(layout)
        if row is not None and (row >= layout.rows or row in layout.signal_rows):
            raise UsageError(
                f"'trigger_row' is {row}, which {self._name} lacks or uses for EEG or EMG."
            )
        self._describe_stream(self._name, names, given.sfreq or layout.sfreq, kinds=kinds)

    def _receive(self) -> None:
        data, arrived_at = Wire.of(self).receive(lambda: self._live().read())
        if not data:
            return
        layout = self._layout
        table = layout.table(data)
        steps = self._steps(table[:, layout.counter_row], arrived_at)
        indices = (self._last_index + np.cumsum(steps)).tolist()
        if self._trigger_row is not None:
            for row, code in self._triggers.decode(table[:, self._trigger_row]):
                self._post_marker(indices[row], str(code))
        samples = (table[:, self._rows] * self._uv_per_unit).astype(np.float32)
        after_gaps = np.flatnonzero(steps[1:] > 1) + 1
        for start, stop in itertools.pairwise([0, *after_gaps.tolist(), len(table)]):
            self._post(samples[start:stop], indices[start], arrived_at)
        self._last_index = indices[-1]
        self._last_arrival = arrived_at

    def _steps(self, counters: NDArray[np.float64], arrived_at: float) -> NDArray[np.int64]:
        if not self._wrap:
            return np.ones(len(counters), np.int64)
        last = self._last_counter
        silence_s = 0.0 if last is None else arrived_at - self._last_arrival
        try:
            steps = codec.counter_steps(
                counters, counters[0] - 1 if last is None else last, self._wrap
            )
            gap_s = (steps.max() - 1) / self.info.sfreq
            if not gap_is_plausible(gap_s, silence_s):
                raise ValueError(f"its package number jumped by {gap_s:g} s")
        except ValueError as error:
            raise DeviceProtocolError(f"{self._name} failed: {error}.", _COUNTER_HINT) from error
        self._last_counter = counters[-1]
        return steps
