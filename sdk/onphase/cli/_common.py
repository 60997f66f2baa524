"""What every command shares. Command modules import nothing heavy until they are run."""

import contextlib
import errno
import json
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Annotated, Any, TextIO

import typer
from rich.console import Console

from onphase._core.plain import plain
from onphase._core.screen import PlainConsole

JsonFlag = Annotated[
    bool, typer.Option("--json", help="Print one JSON object on standard output, and nothing else.")
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change one setting. May be repeated."),
]
DateOption = Annotated[
    str | None,
    typer.Option(metavar="YYYY-MM-DD", help="What a study that is a rehearsal takes for the date."),
]
SeedOption = Annotated[int, typer.Option(min=0, help="Fixes everything that is random.")]


class _PipeSafeStream:
    """A stream that ignores a closed pipe, whose error would change the command's exit status."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except OSError as error:
            if error.errno not in (errno.EPIPE, errno.EIO, errno.EINVAL):
                raise
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())
        return len(text)


def console(*, stderr: bool = False) -> Console:
    """A console on which users' text is never taken for markup or for an escape code."""
    screen: Any = _PipeSafeStream(sys.stderr if stderr else sys.stdout)
    return PlainConsole(file=screen)


def print_json(result: Mapping[str, Any]) -> None:
    """Print one line of strict JSON, with null for what is not a number."""
    _PipeSafeStream(sys.stdout).write(
        json.dumps(plain(result), allow_nan=False, default=str) + "\n"
    )


def print_result(result: Mapping[str, Any], text: str, as_json: bool) -> None:
    """Print a command's result, as JSON or as text."""
    if as_json:
        print_json(result)
    else:
        console().print(text, soft_wrap=True)


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float, float], None]]:
    """A bar on standard error. Call what it yields with the amount done and the total."""
    from rich.progress import Progress

    screen = console(stderr=True)
    with Progress(console=screen, transient=True, disable=not screen.is_terminal) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
