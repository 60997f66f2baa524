"""A driver for an imaginary amplifier that sends lines of text over TCP.

Its first line is the rate and the channels' names. Each later one is a sample: its number, and then
microvolts. A marker is M, the number of its sample, and its label.
"""

import numpy as np

from onphase.devices import (
    DeviceProtocolError,
    DeviceTimeoutError,
    StreamSettings,
    TcpPort,
    ThreadedAmplifier,
    quote_bytes,
)


class TextSettings(StreamSettings):
    host: str
    port: int


class TextAmplifier(ThreadedAmplifier):
    """An imaginary amplifier that sends lines of text."""

    settings_model = TextSettings
    _port: TcpPort | None = None
    _rest = b""
    _first_number: int | None = None

    def _connect(self) -> None:
        given = self.settings
        give_up_at = self.clock.now() + given.connect_timeout_s
        self._port = TcpPort(self, "TextAmp", given.host, given.port, given.connect_timeout_s)
        while b"\n" not in self._rest:
            if self.clock.now() > give_up_at:
                raise DeviceTimeoutError("TextAmp did not greet.", "Is that its port?")
            self._rest += self._port.read()[0]
        greeting, _, self._rest = self._rest.partition(b"\n")
        try:
            sfreq, *channels = greeting.decode().split()
            self._describe_stream("TextAmp", channels, float(sfreq))
        except ValueError as error:
            raise DeviceProtocolError(f"That is no TextAmp. {self._port.quote()}") from error

    def _receive(self) -> None:
        data, arrived_at = self._port.read()
        *lines, self._rest = (self._rest + data).split(b"\n")
        for line in lines:
            try:
                number, *values = line.split()
                if number == b"M":
                    if self._first_number is not None:
                        self._post_marker(int(values[0]) - self._first_number, values[1].decode())
                    continue
                sample = np.array(values, np.float32).reshape(1, len(self.info.channels))
                if self._first_number is None:
                    self._first_number = int(number)
                self._post(sample, int(number) - self._first_number, arrived_at)
            except (ValueError, IndexError) as error:
                raise DeviceProtocolError(f"TextAmp sent {quote_bytes(line)}.") from error

    def _disconnect(self) -> None:
        if self._port:
            self._port.close()
