"""`holds.tsv`: each stretch in which a run held fire, with its reason."""

from dataclasses import replace
from pathlib import Path

from onphase.recording import entries as e
from onphase.recording._events import format_cell
from onphase.recording._fold import Log
from onphase.recording._run import replace_text

HOLDS_FILE = "holds.tsv"
PAUSED = "paused"
ASKING = "waiting for the operator"

_JOINS_S = 1e-6


def holds_of(log: Log, duration_s: float) -> list[e.Hold]:
    """The scans' holds, the pauses, and the waits for a block or an answer, by their onsets."""
    holds: list[e.Hold] = []
    for hold in log.of(e.Hold):
        last = holds[-1] if holds else None
        if last and last.reason == hold.reason and hold.onset - last.end < _JOINS_S:
            holds[-1] = replace(last, duration=hold.end - last.onset)
        else:
            holds.append(hold)
    # A block's wait is logged as it begins, and the run may have ended in it.
    holds = [replace(each, duration=min(each.duration, duration_s - each.onset)) for each in holds]
    paused_s = None
    for command in log.of(e.Command):
        if command.command == "Pause" and paused_s is None:
            paused_s = command.onset
        elif command.command == "Resume" and paused_s is not None:
            holds.append(e.Hold(paused_s, command.onset - paused_s, PAUSED))
            paused_s = None
    if paused_s is not None:
        holds.append(e.Hold(paused_s, duration_s - paused_s, PAUSED))
    answered_s = {answer.id: answer.onset for answer in log.of(e.Answer)}
    for request in log.of(e.Request):
        waited_s = answered_s.get(request.id, duration_s) - request.onset
        holds.append(e.Hold(request.onset, waited_s, ASKING))
    return sorted((hold for hold in holds if hold.duration > 0), key=lambda hold: hold.onset)


def write_holds(folder: Path, log: Log, duration_s: float) -> None:
    """Write the table, which has only its headings if nothing was held."""
    rows = [(each.onset, each.duration, each.reason) for each in holds_of(log, duration_s)]
    lines = ["\t".join(map(format_cell, row)) for row in [("onset", "duration", "reason"), *rows]]
    replace_text(folder / HOLDS_FILE, "\n".join(lines) + "\n")
