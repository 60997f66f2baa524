"""Text from the files that people bring, and text for a terminal."""

import math
import re
from pathlib import Path

from onphase._core.errors import InputError

MAX_TEXT_BYTES = 64 * 2**20

_WIDE = ["utf_32", "utf_16", "utf_16_le", "utf_16_be"]
_NARROW = ["utf_16", "utf_8", "cp1252"]
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def read_text(path: Path, *, most_bytes: int = MAX_TEXT_BYTES, any_code_page: bool = False) -> str:
    """The file's text with plain line ends. `any_code_page` is for files that a device wrote."""
    try:
        with path.open("rb") as file:
            raw = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    if len(raw) > most_bytes:
        raise InputError(f"{path} is over the limit of {most_bytes >> 20} MB for such a file.")
    try:
        text = decode_text(raw, any_code_page=any_code_page)
    except ValueError as error:
        raise InputError(f"{path} is not text in a known encoding.", "Save it as UTF-8.") from error
    return text.replace("\r\n", "\n").replace("\r", "\n")


def decode_text(raw: bytes, *, any_code_page: bool = True) -> str:
    """Text in UTF-8, UTF-16, UTF-32 or Windows-1252, such as a name that a device has sent.

    Args:
        raw: The bytes, without a closing zero.
        any_code_page: Whether bytes that Windows-1252 lacks are accepted too, as Latin-1.

    Raises:
        ValueError: The bytes are not text.
    """
    from charset_normalizer import from_bytes

    # Left to its own ranking, whatever its arguments, the library takes some short texts in UTF-8
    # for Windows-1252, and some in Windows-1252 for UTF-16.
    encodings = _WIDE if raw.count(0) > len(raw) // 10 else _NARROW
    if any_code_page:
        encodings = [*encodings, "latin_1"]
    match = min(
        from_bytes(raw, cp_isolation=encodings, threshold=math.inf, preemptive_behaviour=False),
        key=lambda each: (
            not each.bom,
            "utf_8" not in each.could_be_from_charset,
            each.encoding == "latin_1",
        ),
        default=None,
    )
    if match is None or "\0" in str(match):
        raise ValueError("it holds text in no known encoding")
    return str(match)


def printable(text: str) -> str:
    """The text without the control characters that a terminal would take for escape codes."""
    return _CONTROL.sub("�", text)
