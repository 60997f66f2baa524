"""A trace as people read it: each record with what its driver's codec makes of it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from onphase._core.errors import OnphaseError
from onphase.devices._trace_file import Line, TraceFile, wire_format_of
from onphase.devices._wire import Record, Undecoded, WireFormat


@dataclass(frozen=True)
class Row:
    """One record, decoded."""

    line: int
    time_s: float
    """From the trace's first record."""
    role: str
    kind: str
    data: bytes
    text: str
    marked: bool
    """Whether it is a failure, could not be decoded, or was changed after it was written."""


def decode_trace(trace: TraceFile) -> Iterator[Row]:
    """The records in the order of their times."""
    began = min((line.record.at for line in trace.lines), default=0.0)
    altered = set(trace.altered)
    rows = []
    for role in trace.header["devices"]:
        wire_format = _wire_format(trace, role)
        for line in trace.lines:
            if line.role == role:
                rows.append(_row(line, wire_format, began, altered=line.number in altered))
    return iter(sorted(rows, key=lambda row: row.time_s))


def _wire_format(trace: TraceFile, role: str) -> WireFormat:
    try:
        return wire_format_of(*trace.driver(role))
    except OnphaseError:  # its driver is not installed here, and the bytes are still of use
        return WireFormat(None)


def _row(line: Line, wire_format: WireFormat, began: float, *, altered: bool) -> Row:
    record = line.record
    try:
        parts = _describe(record, wire_format)
    except Exception as error:  # whatever the bytes do to a codec, the rest must still be shown
        parts = [Undecoded(repr(error))]
    marked = altered or record.kind in ("error", "raised", "failed")
    marked |= any(isinstance(part, Undecoded) for part in parts)
    texts = [f"UNDECODED: {part}" if isinstance(part, Undecoded) else part for part in parts]
    text = "; ".join(["CHANGED SINCE IT WAS WRITTEN", *texts] if altered else texts)
    return Row(line.number, record.at - began, line.role, record.kind, record.data, text, marked)


def _describe(record: Record, wire_format: WireFormat) -> list[str]:
    value = record.value
    match record.kind:
        case "sent" if record.channel in ("rts", "dtr"):
            return [f"{record.channel.upper()} {'high' if any(record.data) else 'low'}"]
        case "sent" | "received":
            sent = record.kind == "sent"
            return wire_format.describe(record.data, sent=sent, channel=record.channel)
        case "call":
            return [f"{value[0].lstrip('_')}({', '.join(map(_spell, value[1:]))})"]
        case "error" | "raised" | "failed":
            return [f"{value['error']}: {value['message']}"]
        case "samples":
            return [f"{value['count']} from index {value['first']}"]
        case "withheld":
            return [f"{value} bytes, which may be EEG"]
        case "cut":
            return [f"{value} records are left out here, to keep the file small"]
    return [] if value is None else [_spell(value)]


def _spell(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{k}={_spell(v)}" for k, v in value.items() if v not in (None, ""))
    if isinstance(value, list):
        return f"[{'; '.join(map(_spell, value))}]"
    return f"{value:.10g}" if isinstance(value, float) else str(value)
