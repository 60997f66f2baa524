"""How the trigger box's bytes read in a trace."""

from typing import Any

from onphase.devices import Undecoded, WireFormat
from onphase_bridge import protocol
from onphase_bridge.protocol import Frame, Kind, Status


class BridgeFormat(WireFormat):
    """Commands by their number, and the box's answers."""

    def __init__(self, settings: Any) -> None:
        super().__init__(settings)
        self._decoders = {True: protocol.Decoder(), False: protocol.Decoder()}

    def describe(self, data: bytes, *, sent: bool, channel: str) -> list[str]:
        decoder = self._decoders[sent]
        before = decoder.dropped
        parts = [_command(frame) if sent else _report(frame) for frame in decoder.feed(data)]
        return parts + [Undecoded("a damaged frame")] * (decoder.dropped - before)


def _command(frame: Frame) -> str:
    text = f"{frame.sequence}: {Kind(frame.kind).name.lower()}"
    if frame.kind == Kind.START:
        tick, count, dry = protocol.START.unpack(frame.payload)
        return f"{text} {count} {'dry ' if dry else ''}edges at tick {tick}"
    if frame.kind == Kind.EXTEND:
        _, position, ticks = protocol.unpack_extend(frame.payload)
        return f"{text} with {len(ticks)} edges from position {position}"
    return text


def _report(frame: Frame) -> str:
    report = protocol.unpack_report(frame)
    if isinstance(report, Status):
        flags = (report.flags.name or "idle").replace("|", ", ")
        return f"{report.sequence}: {report.result.name}, {flags}, at tick {report.now}".lower()
    seen = "no pulse" if report.pulse_delay == protocol.NO_PULSE else "its pulse"
    return f"edge {report.position} at tick {report.at}, {seen} seen"
