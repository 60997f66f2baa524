"""The serial line to a MagPro: requests, their answers, and the events in between."""

import contextlib
import time
from collections.abc import Callable
from typing import TypeVar

from onphase.devices import Device, DeviceError, DeviceProtocolError, DeviceTimeoutError, SerialPort
from onphase_drivers.codecs import magventure as codec
from onphase_drivers.codecs.magventure import Kind, Status

_T = TypeVar("_T")

_ATTEMPTS = 2
_POLL_S = 0.05


class MagProLink:
    """Blocking exchanges. Events may come at any time, so an answer is picked by its type."""

    def __init__(self, device: Device, address: str, timeout_s: float) -> None:
        self._clock = device.clock
        self.pulses = 0
        self.answered = False
        self._address = address
        self._timeout_s = timeout_s
        self._decoder = codec.FrameDecoder()
        self.port = SerialPort(device, "the MagPro", address, codec.BAUD)

    def drain(self) -> None:
        """Take in events, before the system's buffer overflows. A fault shows at the next `ask`."""
        with contextlib.suppress(DeviceError):
            self._count(self._decoder.feed(self.port.read_waiting()))

    def ask(self, kind: Kind, decode: Callable[[bytes], _T]) -> _T:
        """Read a status or a group of settings."""
        skipped = self._decoder.skipped
        for _ in range(_ATTEMPTS):
            self.drain()  # a late answer to an earlier request is not this one's
            self.port.write(codec.frame(codec.query(kind)))
            if payload := self._await_answer(kind):
                self.answered = True
                try:
                    return decode(payload)
                except ValueError as error:
                    raise DeviceProtocolError(
                        f"The MagPro's answer is bad: {error}. {self.port.quote()}"
                    ) from error
        if self._decoder.skipped > skipped:
            raise DeviceProtocolError(
                f"What came from the MagPro on {self._address} was not a valid answer. "
                f"{self.port.quote()}",
                "Check that this is its port, and that the adapter can do 38400 baud.",
            )
        raise DeviceTimeoutError(
            f"The MagPro on {self._address} did not answer within {self._timeout_s:g} s.",
            "It needs a crossed (null modem) cable on its COM2, and an adapter that can do 38400 "
            "baud. After a malformed command from any program, only a restart of the unit helps."
            f"{self.port.silence_hint()}",
        )

    def status(self) -> Status:
        """The long status."""
        return self.ask(Kind.LONG_STATUS, Status.decode)

    def command(
        self, payload: bytes, done: Callable[[Status], bool], pause_s: float = 0.0
    ) -> Status | None:
        """Send a command, and return the status that shows it carried out, if one comes."""
        for _ in range(_ATTEMPTS):
            self.port.write(codec.frame(payload))
            time.sleep(pause_s)
            give_up_at = self._clock.now() + self._timeout_s
            while not done(status := self.status()) and self._clock.now() < give_up_at:
                time.sleep(_POLL_S)
            if done(status):
                return status
        return None

    def _await_answer(self, kind: Kind) -> bytes | None:
        give_up_at = self._clock.now() + self._timeout_s
        while True:
            expired = self._clock.now() > give_up_at
            payloads = self._decoder.feed(self.port.read())
            if expired:
                payloads += self._decoder.flush()
            self._count(payloads)
            answers = [payload for payload in payloads if payload[0] == kind]
            if answers or expired:
                return answers[-1] if answers else None

    def _count(self, payloads: list[bytes]) -> None:
        self.pulses += sum(payload[0] == codec.Event.PULSE for payload in payloads)
