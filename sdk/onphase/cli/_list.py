"""`onphase list`: what is installed, and on request what is connected."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from onphase.cli._common import JsonFlag, console, print_json

_KINDS = ("amplifier", "stimulator", "trigger", "navigator", "rig", "estimator")


def command(
    find: Annotated[
        list[str] | None,
        typer.Option(
            metavar="WHAT",
            help="Also look for devices: serial, usb, lsl (on this machine) or all. "
            "May be repeated. No port is opened.",
        ),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """List the drivers, rigs, estimators and protocols, and look for devices."""
    from onphase._core.plugins import load_plugin, plugin_names

    wanted = [name.lower() for name in find or []]
    finders = {
        name: load_plugin("finder", name)
        for name in (plugin_names("finder") if "all" in wanted else wanted)
    }
    installed = _installed()
    found = {name: _search(finder) for name, finder in finders.items()}
    if as_json:
        print_json(installed | {"found": found} if found else installed)
        return
    for title, entries in installed.items():
        _show(title.capitalize(), [(each["name"], each["description"]) for each in entries])
    for name, result in found.items():
        rows = [(each["address"], each["description"]) for each in result["devices"]]
        _show(f"Found: {name}", rows or [("none", result["error"] or "")])


def _installed() -> dict[str, Any]:
    from onphase._core.plugins import plugin_names
    from onphase.experiment import RULES, load_protocol, protocol_names

    installed = {
        f"{kind}s": [{"name": n, "description": _describe(kind, n)} for n in plugin_names(kind)]
        for kind in _KINDS
    }
    installed["protocols"] = [
        {"name": name, "description": load_protocol(name).description} for name in protocol_names()
    ]
    installed["rules"] = [
        {"name": name, "description": (inspect.getdoc(rule) or "").partition("\n")[0]}
        for name, rule in RULES.items()
    ]
    return installed


def _describe(kind: str, name: str) -> str:
    from onphase._core.plugins import load_plugin

    try:
        plugin = load_plugin(kind, name)
    except Exception as error:  # one broken package must not hide the others
        return f"Cannot be loaded: {error.__cause__ or error}"
    text = plugin.get("description", "") if kind == "rig" else inspect.getdoc(plugin) or ""
    return str(text).partition("\n")[0]


def _search(finder: Callable[[], list[dict[str, str]]]) -> dict[str, Any]:
    from onphase._core.errors import OnphaseError

    try:
        return {"devices": finder(), "error": None}
    except (OnphaseError, OSError) as error:
        return {"devices": [], "error": str(error)}


def _show(title: str, rows: list[tuple[str, str]]) -> None:
    from rich.padding import Padding
    from rich.table import Table

    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", min_width=16, no_wrap=True)
    table.add_column()
    for row in rows:
        table.add_row(*row)
    screen = console()
    screen.print(title, style="underline")
    screen.print(Padding(table, (0, 0, 1, 2), expand=False))
