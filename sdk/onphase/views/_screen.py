"""Drawing a `RunView`: a panel on a terminal, and plain lines anywhere else.

Run as a module, it is the process that `TerminalView` starts.
"""

import contextlib
import math
import os
import signal
import sys
from collections.abc import Iterable, Sequence

from rich.console import RenderableType
from rich.live import Live
from rich.panel import Panel
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from onphase._core.pipe import Pipe
from onphase._core.screen import PlainConsole
from onphase.control import Ended, Progress, Record, Request, Told
from onphase.views._run_view import RunView
from onphase.views._wording import clock

_BINS = 24
_BARS = " ▁▂▃▄▅▆▇█"
_LINE_EVERY_S = 10.0
_KEYS = "p pause · r resume · q stop · i 90 · n a note, then Enter"


def show(messages: Iterable[Record | str], keys: bool, console: PlainConsole) -> None:
    """Draw a run's records, and print each message between them, until there are no more."""
    view = RunView(with_charts=False)
    printed: tuple[object, float] = (None, 0.0)
    with Live(console=console, auto_refresh=False, transient=True) as live:
        for message in messages:
            line = message if isinstance(message, str) else view.take(message, 0.0)
            if isinstance(message, Ended):
                line = f"The run has ended. The stimulator: {view.arming(0.0)}."
            # The operator is told and asked by messages, and a redrawing would wipe their answer.
            if line or isinstance(message, Request):
                live.update("", refresh=console.is_terminal)
            if line and not isinstance(message, Told):
                console.print(line, style="bold yellow", soft_wrap=True)
            if not isinstance(message, Progress) or view.request:
                continue
            if console.is_terminal:
                live.update(panel(view, keys), refresh=True)
                continue
            is_cycling = message.mode in ("preparing", "scan", "trigger", "refractory")
            stage = ("stimulating" if is_cycling else message.mode, message.arming)
            if stage != printed[0] or message.elapsed_s - printed[1] >= _LINE_EVERY_S:
                facts = "; ".join(f"{name} {value}" for name, value in _facts(view).items())
                console.print(f"{message.elapsed_s:5.0f} s  {facts}", soft_wrap=True)
                printed = (stage, message.elapsed_s)


def _facts(view: RunView) -> dict[str, str]:
    assert view.progress is not None
    facts = {"stimulator": view.arming(0.0)}
    for name, (value, caption) in view.figures().items():
        caption = caption.removeprefix(name).lstrip(",: ")
        facts[name] = f"{value} ({caption})" if caption else value
    facts["data age"] = f"{view.progress.data_age_s * 1e3:.1f} ms"
    if scope := view.scope:
        if quality := scope.quality_in_words():
            facts["signal"] = quality
        facts |= {each.title: each.sentence for each in scope.topics.get("results", ())}
        if errors := scope.errors_deg:
            mean = sum(map(abs, errors)) / len(errors)
            facts["error"] = f"{mean:.1f}° (mean absolute, n = {len(errors)})"
    return facts


def panel(view: RunView, keys: bool) -> RenderableType:
    """The view as a panel, with the histogram of the dry triggers' errors."""
    progress = view.progress
    assert progress is not None
    table = Table.grid(padding=(0, 2))
    table.add_column(style="dim", no_wrap=True)
    table.add_row(clock(progress.elapsed_s), ProgressBar(1.0, progress.fraction_done, 2 * _BINS))
    for alarm in view.describe(0.0)["alarms"]:
        table.add_row("ALARM", Text(alarm, style="bold white on red"))
    for name, value in _facts(view).items():
        table.add_row(name, Text(value))
    if view.scope and view.scope.errors_deg:
        table.add_row("phase", histogram(view.scope.errors_deg))
        table.add_row("", f"{'-180°':<{_BINS - 3}}target{'+180°':>{_BINS - 3}}")
    style = "blue" if progress.arming == "disarmed" else "red"
    subtitle = _KEYS if keys else None
    return Panel(table, title="onphase", subtitle=subtitle, border_style=style, width=78)


def histogram(errors_deg: Sequence[float]) -> str:
    """One line of bars, from -180° to 180°."""
    counts = [0] * _BINS
    for error in errors_deg:
        counts[int((error + 180) % 360 / 360 * _BINS) % _BINS] += 1
    return "".join(2 * _BARS[math.ceil(count / max(counts) * (len(_BARS) - 1))] for count in counts)


if __name__ == "__main__":
    # On Windows these keys reach every process of a console, and the view must outlast the run.
    for key in ("SIGINT", "SIGBREAK"):
        if hasattr(signal, key):
            signal.signal(getattr(signal, key), signal.SIG_IGN)
    with contextlib.suppress(AttributeError):  # Windows has no nice.
        os.nice(10)  # The run must get the processor first.
    screen = PlainConsole(stderr=True)
    show(Pipe.to_parent(), "keys" in sys.argv, screen)
