"""Short digests, which change with what is done, and not with names or folders."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any


def short_digest(value: object) -> str:
    """Sixteen hexadecimal digits for plain data."""
    text = json.dumps(value, sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def digest_of_protocol(dumped: Mapping[str, Any]) -> str:
    """Of a dumped protocol, with the contents of each file that it names in place of the name."""
    unnamed = {key: value for key, value in dumped.items() if key not in ("name", "description")}
    return short_digest(_with_contents(unnamed))


def _with_contents(value: object) -> object:
    if isinstance(value, Mapping):
        return {key: _with_contents(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_with_contents(each) for each in value]
    if not isinstance(value, str):
        return value
    name, _, part = value.rpartition(":") if ".py:" in value else (value, "", "")
    try:
        with Path(name).expanduser().open("rb") as file:
            return [hashlib.file_digest(file, "sha256").hexdigest(), part] if "." in name else value
    except (OSError, ValueError, RuntimeError):  # it names no file
        return value
