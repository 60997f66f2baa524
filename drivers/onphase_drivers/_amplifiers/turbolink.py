"""The driver for Brain Products' TurboLink, which sends each sample in a UDP packet of its own."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, PositiveInt, model_validator

from onphase.devices import (
    DeviceContext,
    DeviceProtocolError,
    DeviceTimeoutError,
    StreamSettings,
    ThreadedAmplifier,
    UdpPort,
    Undecoded,
    WireFormat,
    gap_is_plausible,
    quote_bytes,
)
from onphase_drivers._amplifiers.bounds import MAX_CHANNELS
from onphase_drivers.codecs import turbolink as codec

_REORDER_S = 0.1
_PORT_HINT = (
    "'listen_host' must be an address of this machine on the TurboLink's network. No other "
    "program may hold the port."
)
_PACKET_HINT = (
    "Name every EEG channel in 'channels', or pick some by number, as in { C3 = 5 }. Set the "
    "TurboLink to one sample a packet. If something else sends to this port, set 'unit_host'."
)


class TurboLinkSettings(StreamSettings):
    """The `[amplifier]` table of `driver = "turbolink"`."""

    listen_host: str = Field(min_length=1)
    """This machine's address, which is the data client set on the TurboLink's web page."""
    listen_port: int = Field(ge=1, le=65535)
    unit_host: str | None = None
    """The TurboLink's address. Other senders are then ignored."""
    channels: tuple[str, ...] | dict[str, PositiveInt] = Field(
        min_length=1, max_length=MAX_CHANNELS
    )
    """No packet holds names. All EEG channels in order, or some with their numbers from 1."""
    sfreq: float = Field(gt=0, le=100_000)
    """No packet holds the rate either."""
    aux: dict[str, Annotated[int, Field(ge=1, le=codec.AUX_INPUTS)]] = Field(default_factory=dict)
    """The AUX inputs to deliver after the EEG: a name for each, and its number."""

    @model_validator(mode="after")
    def _name_each_channel_once(self) -> Self:
        names = [name.casefold() for name in (*self.channels, *self.aux)]
        if "" in names or len(set(names)) < len(names):
            raise ValueError("each of 'channels' and 'aux' needs a name of its own")
        if len(set(self.eeg_numbers)) < len(self.channels):
            raise ValueError("each of 'channels' needs a number of its own")
        return self

    @property
    def eeg_numbers(self) -> list[int]:
        """The number of each of `channels` in a packet, from 1."""
        if isinstance(self.channels, dict):
            return list(self.channels.values())
        return list(range(1, len(self.channels) + 1))

    def decode(self, datagram: bytes) -> codec.Sample:
        """The sample in a `datagram`. Raises `ValueError` unless it has these channels."""
        picks = isinstance(self.channels, dict)
        return codec.decode(datagram, codec.channels_in(datagram) if picks else len(self.channels))


class TurboLinkFormat(WireFormat):
    """Each datagram is one packet."""

    def describe(self, data: bytes, *, sent: bool, channel: str) -> list[str]:
        try:
            sample = self.settings.decode(data)
        except ValueError as error:
            return [Undecoded(error)]
        return [", ".join([f"sample {sample.counter}", *codec.bit_labels(sample.trigger_bits)])]

    def without_samples(self, data: bytes, *, channel: str) -> bytes:
        return data[: codec.SAMPLES_AT].ljust(len(data), b"\0")


class TurboLinkAmplifier(ThreadedAmplifier):
    """A Brain Products actiCHamp Plus, through a TurboLink."""

    settings_model = TurboLinkSettings
    wire_format = TurboLinkFormat
    settings: TurboLinkSettings
    silence_hint = "Check that Recorder is still monitoring, and the TurboLink's network cable."

    def __init__(self, settings: TurboLinkSettings, context: DeviceContext) -> None:
        super().__init__(settings, context)
        self._port: UdpPort | None = None
        eeg = [codec.AUX_INPUTS + number - 1 for number in settings.eeg_numbers]
        self._last_column = max(eeg)
        self._columns = np.array([[*eeg, *(number - 1 for number in settings.aux.values())]])
        self._last: codec.Sample | None = None
        self._last_index = -1
        self._last_arrival = 0.0

    def _connect(self) -> None:
        given = self.settings
        self._describe_stream("TurboLink", (*given.channels, *given.aux), given.sfreq)
        # Nothing is sent to the unit, so its port does not matter.
        unit = (given.unit_host, 0) if given.unit_host else None
        self._port = UdpPort(
            self, "TurboLink", given.listen_host, given.listen_port, unit, _PORT_HINT
        )
        give_up_at = self.clock.now() + given.connect_timeout_s
        while self._last is None and not self._closing.is_set():
            if self.clock.now() > give_up_at:
                sender = f" from {given.unit_host}" if given.unit_host else ""
                raise DeviceTimeoutError(
                    f"No TurboLink samples came{sender} to {given.listen_host}:"
                    f"{given.listen_port} within {given.connect_timeout_s:g} s.",
                    "Check that Recorder is monitoring, the data client's address on the "
                    "TurboLink's web page, and the firewall.",
                )
            self._receive()

    def _disconnect(self) -> None:
        if self._port:
            self._port.close()

    def _receive(self) -> None:
        assert self._port is not None
        datagram, arrived_at = self._port.read()
        if not datagram:
            return
        try:
            sample = self.settings.decode(datagram)
            if len(sample.values) <= self._last_column:
                raise ValueError(f"it has no EEG channel {max(self.settings.eeg_numbers)}")
        except ValueError as error:
            head = quote_bytes(datagram[: codec.SAMPLES_AT])
            raise DeviceProtocolError(
                f"A packet is not a TurboLink sample: {error}. It begins {head}.", _PACKET_HINT
            ) from error
        step = self._step_to(sample, arrived_at)
        if step < 1:
            return  # It is a repeat, or was overtaken and has been reported as lost.
        self._last_index += step
        # A bit that is high in the very first sample rose earlier, and is not an event.
        if self._last and (risen := sample.trigger_bits & ~self._last.trigger_bits):
            for label in codec.bit_labels(risen):
                self._post_marker(self._last_index, label)
        row = sample.values[self._columns].astype(np.float32, copy=False)
        self._post(row, self._last_index, arrived_at)
        self._last = sample
        self._last_arrival = arrived_at

    def _step_to(self, sample: codec.Sample, arrived_at: float) -> int:
        if self._last is None:
            return 1
        step = codec.counter_step(self._last.counter, sample.counter)
        gap_s = (step - 1) / self.info.sfreq
        if gap_s < -_REORDER_S or not gap_is_plausible(gap_s, arrived_at - self._last_arrival):
            raise DeviceProtocolError(
                f"The TurboLink's sample counter jumped from {self._last.counter} to "
                f"{sample.counter}.",
                "Was monitoring started again in Recorder?",
            )
        return step
