"""The `onphase` command: its table of subcommands, and how failures become exit statuses."""

import atexit
import gc
import importlib
import sys
from collections.abc import Sequence
from importlib import metadata
from typing import Annotated, Any

import typer

from onphase._core.errors import OnphaseError
from onphase._core.platform import spell_out_missing_signs
from onphase.cli._common import console, print_json

_OBJECTS_BETWEEN_COLLECTIONS = 50_000
_BUILT_IN = (
    "run", "study", "console", "verify", "compare", "check", "analyze", "bench", "info", "list",
    "export", "repair", "unblind", "trace",
)  # fmt: skip


def _show_version(asked: bool) -> None:
    if asked:
        print(f"onphase {metadata.version('onphase')}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Fire TMS pulses at a chosen phase of the EEG, and prove how well it went."""


def build_app() -> typer.Typer:
    """The application, with the commands that other packages add through entry points."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_root)
    for name in _BUILT_IN:
        _add(app, name, importlib.import_module(f"onphase.cli._{name}").command)
    for point in metadata.entry_points(group="onphase.commands"):
        try:
            _add(app, point.name, point.load())
        except Exception as error:  # one broken package must not take the other commands down
            _add(app, point.name, _broken(point.name, error))
    return app


def _add(app: typer.Typer, name: str, command: Any) -> None:
    if isinstance(command, typer.Typer):
        app.add_typer(command, name=name)
    else:
        app.command(name)(command)


def _broken(name: str, error: Exception) -> Any:
    def command() -> None:
        """Cannot be loaded: run it to see why."""
        raise OnphaseError(f"The command '{name}' cannot be loaded: {error}.")

    return command


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    if arguments is None:  # the process is this command's alone
        _spare_the_collector()
    as_json = "--json" in (sys.argv if arguments is None else arguments)
    for stream in (sys.stdout, sys.stderr):
        spell_out_missing_signs(stream)
    try:
        # Given none, Typer takes the process's own, and on Windows expands their wildcards.
        build_app()(arguments, prog_name="onphase")
    except SystemExit as stop:
        return int(stop.code) if isinstance(stop.code, int) else 0
    except OnphaseError as error:
        return _fail(error, as_json)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        return _fail(OnphaseError(f"{where}{error.strerror or error}."), as_json)
    return 0


def _spare_the_collector() -> None:
    """Keep the garbage collector from going through scipy and matplotlib again and again."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def _fail(error: OnphaseError, as_json: bool) -> int:
    screen = console(stderr=True)
    screen.print(f"Error: {error.message}", style="red", soft_wrap=True)
    if error.hint:
        screen.print(error.hint, soft_wrap=True)
    if as_json:
        print_json({"error": error.message, "hint": error.hint, "kind": type(error).__name__})
    return error.exit_status
