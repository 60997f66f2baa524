"""Write the manual's reference pages from the code: `python docs/make_reference.py`.

It then lists what the API's pages leave unexplained, which a test forbids.
"""

import functools
import inspect
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer

from onphase.cli._main import build_app

sys.path.insert(0, str(Path(__file__).parent))

from api_pages import NOTICE, UNEXPLAINED, index_page, package_page
from api_surface import PACKAGES
from settings_page import settings_page


def commands(group: Any = None, prefix: str = "onphase") -> Iterator[tuple[str, Any]]:
    """Each command's full name, and the command."""
    group = group or typer.main.get_command(build_app())
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from commands(command, f"{prefix} {name}")
        else:
            yield f"{prefix} {name}", command


def _cell(text: str | None) -> str:
    return " ".join((text or "").split()).replace("|", r"\|")


def commands_page() -> str:
    lines = [
        "# Commands",
        "",
        NOTICE,
        "",
        "[Running](running.md#exit-status) has the exit statuses.",
    ]
    lines += ["Every command takes `--json`."]
    for name, command in commands():
        lines += ["", f"## {name}", "", inspect.cleandoc(command.help), "", "| | |", "|---|---|"]
        for each in command.params:
            if each.opts == ["--json"]:
                continue
            is_option = each.opts[0].startswith("-")
            shown = ", ".join(each.opts + each.secondary_opts) if is_option else each.name.upper()
            has_default = each.default not in (None, False, True) and not each.required
            default = f" [default: {each.default}]" if has_default else ""
            metavar = f" {each.metavar}" if is_option and each.metavar else ""
            lines.append(f"| `{_cell(shown + metavar)}` | {_cell((each.help or '') + default)} |")
    return "\n".join(lines) + "\n"


def unexplained(page: str) -> Iterator[str]:
    """The names on an API page that have no text, each under its heading."""
    heading = ""
    for line in page.splitlines():
        heading = line.lstrip("# ") if line.startswith("#") else heading
        if UNEXPLAINED in line:
            yield f"{heading} {line.partition(':')[0].lstrip('- ')}"


PAGES = {"commands.md": commands_page, "api.md": index_page, "simulator-settings.md": settings_page}
PAGES |= {f"api/{name}.md": functools.partial(package_page, name) for name in PACKAGES}

if __name__ == "__main__":
    for file, make in PAGES.items():
        text = make()
        (Path(__file__).parent / file).write_text(text, encoding="utf-8", newline="\n")
        for name in unexplained(text):
            print(f"{file}: {name}")
