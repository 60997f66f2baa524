"""`onphase console`. Run as a module, it is the server that `onphase run --console` starts."""

import contextlib
import sys
import threading
import webbrowser
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from onphase._core.errors import UsageError
from onphase.cli._common import console, print_json

if TYPE_CHECKING:
    from onphase.console import ServerProcess


def command(
    rig: Annotated[
        list[str] | None,
        typer.Option(help="A rig to offer, in place of the simulated ones. May be repeated."),
    ] = None,
    protocol: Annotated[
        list[str] | None,
        typer.Option(help="A protocol to offer before the built-in ones. May be repeated."),
    ] = None,
    study: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A study: offer its people, each with their next run."),
    ] = None,
    allocation: Annotated[
        Path | None, typer.Option(help="Run blinded, with the arm that this table gives a person.")
    ] = None,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The port on 127.0.0.1. 0 takes a free one.")
    ] = 0,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the address as JSON, and open no browser.")
    ] = False,
) -> None:
    """Open the operator's console in a browser."""
    from onphase.console import Choices, StudyChoices, serve

    def announce(url: str) -> None:
        if as_json:
            print_json({"url": url})
        else:
            _open(url)
            console(stderr=True).print("Ctrl-C stops any run, and ends the console.")

    if study is None:
        serve(Choices(rig or [], protocol or [], allocation), port, announce)
    elif rig or protocol:
        raise UsageError("A study has its own rig and protocol.", "Leave out --rig and --protocol.")
    else:
        serve(StudyChoices(study, allocation), port, announce)


@contextlib.contextmanager
def beside_run() -> Iterator["ServerProcess"]:
    """A console for a run of this process. After the run, it lasts while a page is open."""
    from onphase.console import ServerProcess

    with ServerProcess([sys.executable, "-P", "-m", __name__]) as server:
        _open(server.url)
        yield server
        with contextlib.suppress(KeyboardInterrupt):
            if not server.wait(1.0):
                console(stderr=True).print("Close the console's page, or press Ctrl-C, to end.")
                while not server.wait(0.2):
                    pass


def _open(url: str) -> None:
    from onphase.cli._terminal import is_interactive

    console(stderr=True).print(f"The console is at {url}", soft_wrap=True)
    if not is_interactive():
        return
    with contextlib.suppress(webbrowser.Error):
        browser = webbrowser.get()
        # A browser of this kind would take over the terminal, from which a run is steered.
        if type(browser) not in (webbrowser.GenericBrowser, webbrowser.Elinks):
            threading.Thread(target=browser.open, args=(url,), daemon=True).start()


if __name__ == "__main__":
    from onphase.console import serve_parent

    serve_parent()
