"""Validated settings, and the tables and dotted overrides that they come from."""

import copy
import difflib
import re
import tomllib
import types
import typing
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import pydantic
import tomli_w

from onphase._core.errors import UsageError
from onphase._core.text import read_text

Table = dict[str, Any]

MOST_LEVELS = 32
"""How deep tables and lists may be nested."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    names = list(known)
    by_folded = {each.casefold(): each for each in names}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean '{by_folded[nearest[0]]}'?"
    return f"Choose from: {', '.join(names)}." if names else "There are none to choose from."


def split_commas(given: Any) -> Any:
    """Text as the list that it spells, so that `--set channels=A,B` works."""
    if isinstance(given, str):
        return [part.strip() for part in given.split(",") if part.strip()]
    return [given] if type(given) is int else given


Names = Annotated[tuple[str, ...], pydantic.BeforeValidator(split_commas)]
"""A list, or text with commas."""


class Settings(pydantic.BaseModel):
    """The base of all configuration: frozen, finite, and strict about unknown keys.

    Keys and fixed choices match in any letter case.
    """

    # A marker, a channel or a condition may be named by a number, which TOML does not quote.
    model_config = pydantic.ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True
    )

    @pydantic.model_validator(mode="before")
    @classmethod
    def _match_keys(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        matched = {}
        for key, value in given.items():
            name = str(key).lower()
            if name not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'. {suggest(name, cls.model_fields)}")
            if name in matched:
                raise ValueError(f"the key '{key}' is given twice")
            choices = _choices(cls.model_fields[name].annotation)
            if isinstance(value, str) and value.lower() in choices:
                value = value.lower()
            if isinstance(value, bool) and _is_number(cls.model_fields[name].annotation):
                raise ValueError(f"the key '{key}' takes a number, not {str(value).lower()}")
            matched[name] = value
        return matched


def _choices(annotation: Any) -> set[Any]:
    if typing.get_origin(annotation) is Literal:
        return set(typing.get_args(annotation))
    return {choice for part in typing.get_args(annotation) for choice in _choices(part)}


def _is_number(annotation: Any) -> bool:
    """Whether a field takes a number and no truth value, which would be read as 0 or 1."""
    if typing.get_origin(annotation) is Annotated:
        return _is_number(typing.get_args(annotation)[0])
    if typing.get_origin(annotation) in (typing.Union, types.UnionType):
        parts = typing.get_args(annotation)
        return bool not in parts and any(map(_is_number, parts))
    return annotation in (int, float)


_S = TypeVar("_S", bound=Settings)


def parse_settings(
    model: type[_S], table: Mapping[str, Any], source: str | Path, section: str = ""
) -> _S:
    """Validate a table. Errors name the source, the key and, for a file, the line."""
    try:
        return model.model_validate(table)
    except pydantic.ValidationError as error:
        # A list whose entries are wrong is also reported as too short, which would mislead.
        found = [each for each in error.errors() if each["type"] != "too_short"] or error.errors()
        problems = [_describe(each, source, section) for each in found]
        raise UsageError("\n".join(dict.fromkeys(problems))) from error


def _describe(problem: Mapping[str, Any], source: str | Path, section: str) -> str:
    # pydantic also puts the branch of a union in the location, which means nothing to a user.
    keys = [
        str(part + 1 if isinstance(part, int) else part)
        for part in problem["loc"]
        if re.fullmatch(r"\w+", str(part)) and part not in ("float", "int", "str", "bool")
    ]
    where = ".".join(filter(None, [section, *keys]))
    cause = str(problem["msg"]).removeprefix("Value error, ").rstrip(".")
    if problem["type"] == "missing":
        cause = "this key is required"
    elif problem["type"] not in ("value_error", "too_short", "too_long"):
        cause = f"{cause[0].lower()}{cause[1:]}, not {problem['input']!r}"
    unknown = re.match(r"unknown key '(.*?)'", cause)
    line = line_of(source, unknown[1] if unknown else keys[-1] if keys else "", problem["input"])
    end = "" if cause.endswith("?") else "."
    return f"{source}{line}: {where + ': ' if where else ''}{cause}{end}"


def line_of(source: str | Path, key: str, value: Any) -> str:
    """Where a file has a key, to follow its name in a message. It is empty if that is not clear."""
    if not key or not isinstance(source, Path) or not source.is_file():
        return ""
    pattern = re.compile(rf"\s*\[*(?:[\w-]+\.)*{re.escape(key)}\s*[=\]]", re.IGNORECASE)
    lines = [each for each in enumerate(read_text(source).split("\n"), 1) if pattern.match(each[1])]
    if len(lines) != 1:
        return ""
    number, text = lines[0]
    return " with --set" if _was_overridden(text, value) else f", line {number}"


def _was_overridden(line: str, value: Any) -> bool:
    """Whether a line of a file gives another plain value than the one that was refused."""
    try:
        (written,) = tomllib.loads(f"value = {line.partition('=')[2]}").values()
    except tomllib.TOMLDecodeError:
        return False
    plain = isinstance(value, str | int | float) and isinstance(written, str | int | float)
    return plain and str(written).lower() != str(value).lower()


def find_key(table: Mapping[str, Any], key: str) -> str:
    """The table's own spelling of a key, or the key itself if the table lacks it."""
    return next((own for own in table if own.lower() == key.lower()), key)


def merge_tables(base: Mapping[str, Any], changes: Mapping[str, Any]) -> Table:
    """The base with the changes laid over it: tables merge, and all else is replaced."""
    merged = copy.deepcopy(dict(base))
    for key, value in changes.items():
        own = find_key(base, key) if find_key(changes, key) == key else key
        if isinstance(value, Mapping) and isinstance(merged.get(own), Mapping):
            merged[own] = merge_tables(merged[own], value)
        else:
            merged[own] = copy.deepcopy(value)
    return merged


def flatten_table(table: Mapping[str, Any], into_lists: bool = False) -> Table:
    """A table's values under dotted keys. With `into_lists`, tables in a list count from 1."""
    flat: Table = {}
    for key, value in table.items():
        is_list_of_tables = isinstance(value, list) and value and isinstance(value[0], Mapping)
        if into_lists and is_list_of_tables:
            value = {str(number): entry for number, entry in enumerate(value, 1)}
        if isinstance(value, Mapping):
            inner = flatten_table(value, into_lists)
            flat |= {f"{key}.{name}": each for name, each in inner.items()}
        else:
            flat[key] = value
    return flat


def get_dotted(table: Any, dotted: str) -> Any:
    """The value at `a.b.c`, or None."""
    for key in dotted.split("."):
        table = table.get(find_key(table, key)) if isinstance(table, Mapping) else None
    return table


def toml_value(value: Any) -> str:
    """A value as `--set` takes it. The library writes tables only as sections."""
    if isinstance(value, Mapping):
        return (
            "{"
            + ", ".join(f"{toml_value(key)} = {toml_value(item)}" for key, item in value.items())
            + "}"
        )
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml_value, value)) + "]"
    plain = str(value) if isinstance(value, Path) else value
    return tomli_w.dumps({"value": plain}).removeprefix("value = ").strip()


def anchor_paths(table: Table, keys: Iterable[str], folder: Path) -> None:
    """Make absolute, in place, the values of these dotted keys that name something in a folder."""
    for dotted in keys:
        value = get_dotted(table, dotted)
        if isinstance(value, str) and (Path(value).suffix or (folder / value).is_dir()):
            set_dotted(table, dotted, str((folder / Path(value).expanduser()).resolve()))


def set_dotted(table: Table, dotted: str, value: Any) -> None:
    """Set `a.b.c` in place. In a list of tables, a number picks one (from 1) and a name all."""
    if dotted.count(".") > MOST_LEVELS:
        raise UsageError(f"The key {dotted[:40]}... is nested over {MOST_LEVELS} levels deep.")
    _assign(table, dotted.split("."), value, dotted)


def _assign(node: Any, keys: list[str], value: Any, dotted: str) -> None:
    key = keys[0]
    rest = keys[1:]
    if isinstance(node, list) and key.isdecimal() and rest:
        if not 1 <= int(key) <= len(node):
            raise UsageError(f"Cannot set {dotted}: the entries run from 1 to {len(node)}.")
        _assign(node[int(key) - 1], rest, value, dotted)
    elif isinstance(node, list):
        for entry in node:
            _assign(entry, keys, value, dotted)
    elif not isinstance(node, dict):
        raise UsageError(f"Cannot set {dotted}: what comes before '{key}' is not a table.")
    elif rest:
        _assign(node.setdefault(find_key(node, key), {}), rest, value, dotted)
    else:
        node[find_key(node, key)] = copy.deepcopy(value)


def parse_assignments(assignments: Iterable[str], flags: Mapping[str, Any] | None = None) -> Table:
    """Turn `KEY=VALUE` texts into a mapping. A value is TOML, or else plain text.

    Args:
        assignments: The texts.
        flags: The keys that a command's other options have set.

    Raises:
        UsageError: A text has another form, or a key is given two values.
    """
    values = dict(flags or {})
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise UsageError(f"'{assignment}' is not of the form KEY=VALUE.")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except (tomllib.TOMLDecodeError, RecursionError):
            value = text.strip()
        if (first := values.setdefault(find_key(values, key.strip()), value)) != value:
            raise UsageError(
                f"{key.strip()} is given twice, as {first} and as {value}.", "Keep one."
            )
    return values
