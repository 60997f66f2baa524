"""`onphase trace`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from onphase.cli._common import JsonFlag, print_json

if TYPE_CHECKING:
    from onphase.devices import Row, TraceFile

_ARROWS = {"sent": "-->", "received": "<--"}


def command(
    file: Annotated[Path, typer.Argument(help="What `--trace` wrote.")],
    only: Annotated[
        str | None, typer.Option(metavar="ROLE", help="Show only this device, such as stimulator.")
    ] = None,
    problems: Annotated[
        bool, typer.Option("--problems", help="Show only failures, and what could not be decoded.")
    ] = False,
    replay: Annotated[
        bool, typer.Option("--replay", help="Play it back to the drivers, and open no port.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Show a trace of the devices' bytes, decoded. `!` marks what is wrong.

    With --replay, the exit status is 1 if a driver does not do what the trace shows.
    """
    from onphase._core.errors import UsageError
    from onphase._core.settings import suggest
    from onphase.devices import decode_trace, read_trace

    trace = read_trace(file)
    role = only and only.lower()
    if role and role not in trace.header["devices"]:
        raise UsageError(f"{file} has no '{only}'.", suggest(role, trace.header["devices"]))
    if replay:
        _replay(file, role, as_json)
        return
    rows = [row for row in decode_trace(trace) if role in (None, row.role)]
    shown = [row for row in rows if row.marked or not problems]
    if as_json:
        records = [vars(row) | {"data": row.data.hex()} for row in shown]
        state = {"complete": trace.complete, "altered_lines": trace.altered}
        print_json({**trace.header, **state, "records": records})
    else:
        _print(trace, rows, shown)


def _print(trace: "TraceFile", rows: "list[Row]", shown: "list[Row]") -> None:
    from onphase._core.text import printable
    from onphase.devices import quote_bytes

    def say(text: str) -> None:
        print(printable(text))

    header = trace.header
    versions = ", ".join(f"{name} {each}" for name, each in header.get("versions", {}).items())
    say(f"Started {header.get('started')}, with {versions}")
    for role, device in header["devices"].items():
        if any(row.role == role for row in rows):
            settings = ", ".join(f"{key}={value}" for key, value in device["settings"].items())
            say(f"{role}: {device['driver']} ({settings})")
    say(f"EEG samples are {'included' if header.get('samples') else 'left out'}.\n")
    for row in shown:
        words = [row.text, quote_bytes(row.data) if row.data else ""]
        start = f"{'!' if row.marked else ' '}{row.time_s:11.6f} {row.role:<10}"
        say(f"{start} {_ARROWS.get(row.kind, row.kind):<9} {'  '.join(filter(None, words))}")
    say(f"\n{len(rows)} records, {sum(row.marked for row in rows)} of them marked.")
    if trace.altered:
        lines = ", ".join(map(str, trace.altered[:10]))
        say(f"These lines of the file were changed after they were written: {lines}.")
    if not trace.complete:
        say("The trace has no end: its program was killed, or its disk was full.")


def _replay(file: Path, role: str | None, as_json: bool) -> None:
    from onphase.cli._findings import print_verdict
    from onphase.qa import ReplayError, replay_trace

    try:
        counts = replay_trace(file, only=role)
    except ReplayError as error:
        result = {"verdict": "fail", "reason": str(error)}
        counts = {}
    else:
        parts = ", ".join(f"{count} of the {name}" for name, count in counts.items())
        result = {"verdict": "pass", "reason": f"The drivers agree with the records: {parts}."}
    if as_json:
        print_json({**result, "records": counts})
    else:
        print_verdict(result["verdict"], result["reason"])
    raise typer.Exit(result["verdict"] != "pass")
