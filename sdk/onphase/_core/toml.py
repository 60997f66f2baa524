"""Reading TOML files, and the chains of them that the key `base` makes."""

import re
import tomllib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from onphase._core.errors import InputError, UsageError
from onphase._core.settings import (
    MOST_LEVELS,
    Settings,
    Table,
    find_key,
    line_of,
    merge_tables,
    parse_settings,
    suggest,
)
from onphase._core.text import read_text

_MOST_BYTES = 2**20
_MOST_BASES = 8
# tomllib's memory grows with the square of a key's parts.
_LONG_KEY = re.compile(rf"(?:\.[^.\n=,]*+){{{4 * MOST_LEVELS}}}")
_ESCAPED_PATH = re.compile(r"[^ ]*[\b\t\n\f\r][^ ]*\.\w{2,4}")
_PATH_HINT = "Put a Windows path in single quotes, or write it with forward slashes."

_S = TypeVar("_S", bound=Settings)


def read_toml(path: Path) -> Table:
    """A TOML file's contents."""
    text = read_text(path, most_bytes=_MOST_BYTES)
    if not text.strip():
        raise InputError(f"{path} is empty.")
    try:
        if _LONG_KEY.search(text):
            raise RecursionError
        table = tomllib.loads(text)
        _check_values(path, "", table, 0)
    except RecursionError:
        raise InputError(f"{path} is nested over {MOST_LEVELS} levels deep.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}.",
            f"Text needs quotes, numbers a decimal point, and spaces must be plain. {_PATH_HINT}",
        ) from error
    return table


def _check_values(path: Path, key: str, value: object, level: int) -> None:
    if level > MOST_LEVELS:
        raise RecursionError
    if isinstance(value, str) and _ESCAPED_PATH.fullmatch(value):
        where = f"{path}{line_of(path, key, value)}"
        raise InputError(f"{where}: in double quotes, a backslash is an escape.", _PATH_HINT)
    if isinstance(value, dict | list):
        for name, each in value.items() if isinstance(value, dict) else ((key, v) for v in value):
            _check_values(path, name, each, level + 1)


def load_settings(
    model: type[_S], given: _S | Mapping[str, Any] | str | Path | None, what: str
) -> _S:
    """Settings from a TOML file, a table, or nothing for the defaults."""
    if isinstance(given, str | Path):
        return parse_settings(model, read_toml(Path(given)), Path(given))
    if given is None or isinstance(given, Mapping):
        return parse_settings(model, given or {}, what)
    return given


@dataclass(frozen=True)
class Layer:
    """One table of a chain, without its key `base`."""

    table: Table
    file: Path | None
    """The user's file, or None for a built-in table or one that a program gave."""
    folder: Path
    """Where its relative paths start."""
    warnings: list[str]
    """A sentence if the built-in name of its base hides a file."""


@dataclass(frozen=True)
class FileKind:
    """A kind of file, such as a protocol, that may build on a built-in one or on another file."""

    what: str
    names: Collection[str]
    """The built-in ones, in lower case."""
    built_in: Callable[[str], Mapping[str, Any]]

    def layers(self, given: str | Path | Mapping[str, Any], folder: Path = Path()) -> list[Layer]:
        """What is given and all that it builds on, the furthest base first. Each has a `name`."""
        found: list[Layer] = []
        for _ in range(_MOST_BASES + 1):
            file = None
            if isinstance(given, Mapping):
                table = merge_tables({}, given)
            elif file := self.find(given, folder):
                table = merge_tables({"name": file.stem}, read_toml(file))
                folder = file.parent
            else:
                name = str(given).lower()
                table = merge_tables({"name": name}, self.built_in(name))
            base = table.pop(find_key(table, "base"), None)
            is_users = file is not None or isinstance(given, Mapping)
            hidden = self.hidden_files(base, folder, besides=file) if is_users else []
            found.insert(0, Layer(table, file, folder, hidden))
            if base is None:
                return found
            given = str(base)
        raise InputError(f"The {self.what} '{given}' is its own base.")

    def find(self, name: str | Path, folder: Path = Path()) -> Path | None:
        """The file that a name means, starting from a folder, or None if it is built in."""
        if isinstance(name, str) and name.lower() in self.names:
            return None
        if (folder / name).is_file() or Path(name).suffix:
            return folder / name
        raise UsageError(
            f"'{name}' is neither a built-in {self.what} nor a file.",
            suggest(str(name), self.names),
        )

    def hidden_files(
        self, name: object, folder: Path = Path(), besides: Path | None = None
    ) -> list[str]:
        """A sentence for each file in a folder that a built-in name could be mistaken for.

        Args:
            name: What the user wrote.
            folder: Where a file of that name would be looked for.
            besides: The file in which the name stands, which cannot mean itself.
        """
        if not isinstance(name, str) or name.lower() not in self.names:
            return []
        return [
            f"'{name}' means the built-in {self.what}, and not the file {file}."
            for file in (folder / f"{name}.toml", folder / name)
            if file.is_file() and not (besides and file.samefile(besides))
        ]


def built_in_files(what: str, folder: Path) -> FileKind:
    """The kind whose built-in ones are the TOML files of a folder."""
    names = sorted(path.stem for path in folder.glob("*.toml"))
    return FileKind(what, names, lambda name: read_toml(folder / f"{name}.toml"))
