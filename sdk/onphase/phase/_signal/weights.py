"""Spatial filters: the named ones, and those in a user's file."""

import csv
import math
import re
from collections.abc import Sequence
from pathlib import Path

from onphase._core.channels import channel_key, find_channel
from onphase._core.errors import InputError
from onphase._core.text import read_text

FRONTAL = ("Fp1", "F7", "F3")
MEANS = {"frontal": FRONTAL, "occipital": ("O1", "O2")}
# A centre, and its rings of neighbours: that of a 10-10 cap, then that of a 10-20 cap.
HJORTHS = {
    "c3-hjorth": ("C3", [("FC1", "FC5", "CP1", "CP5"), ("F3", "P3", "Cz", "T7")]),
    "c4-hjorth": ("C4", [("FC2", "FC6", "CP2", "CP6"), ("F4", "P4", "Cz", "T8")]),
}

_MOST_CHANNELS = 4096
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?", re.IGNORECASE)
_HEADINGS = ({"channel", "name", "label", "electrode"}, {"weight", "weights"})


def hjorth(name: str, channels: Sequence[str]) -> dict[str, float]:
    """A centre minus the mean of the nearest ring of neighbours that the cap has in full."""
    centre, rings = HJORTHS[name]
    for ring in rings:
        if all(find_channel(each, channels) is not None for each in ring):
            return {centre: 1.0} | dict.fromkeys(ring, -1 / len(ring))
    raise InputError(
        f"The filter '{name}' needs {' or else '.join(', '.join(ring) for ring in rings)}.",
        "Give weights for the channels that the cap has.",
    )


def read_weights(path: Path) -> dict[str, float]:
    """Rows of a channel and its weight, or any table whose heading names those two columns."""
    rows = _rows(path)
    columns = (0, 1)
    width = 2
    for at, (_, cells) in enumerate(rows):
        keys = [cell.casefold() for cell in cells]
        named = [[k for k, key in enumerate(keys) if key in names] for names in _HEADINGS]
        if all(len(each) == 1 for each in named):
            columns = (named[0][0], named[1][0])
            width = len(cells)
            rows = [row for row in rows[at + 1 :] if row[1] != cells]
            break
    if len(rows) > _MOST_CHANNELS:
        raise InputError(f"{path} is over the limit of {_MOST_CHANNELS} channels.")
    weights: dict[str, float] = {}
    seen = set()
    for number, cells in rows:
        name, weight = (cells[at] if at < len(cells) else "" for at in columns)
        weight = weight.replace("−", "-").replace(",", ".")
        value = float(weight) if _NUMBER.fullmatch(weight) else math.nan
        if not name or not math.isfinite(value) or any(cells[width:]):
            raise InputError(
                f"{path}, line {number}: {', '.join(cells)[:60]!r} is not a channel and a number.",
                "Write lines such as 'C3, 1' and 'FC1, -0.25'.",
            )
        if channel_key(name) in seen:
            raise InputError(f"{path}, line {number}: the channel '{name}' is given twice.")
        weights[name] = value
        seen.add(channel_key(name))
    if not weights:
        raise InputError(f"{path} holds no weights.", "Write lines such as 'C3, 1'.")
    return weights


def _rows(path: Path) -> list[tuple[int, list[str]]]:
    """The cells of each line that has any, with the line's number."""
    rows = []
    for number, line in enumerate(read_text(path, most_bytes=2**20).split("\n"), 1):
        text = line.partition("#")[0].strip(" \xa0\x1a")
        if re.fullmatch(r"sep=.?", text):  # Excel's way to name the separator
            continue
        bare = re.sub(r'"[^"]*"', '""', text)
        # A comma that follows a number after a space is a decimal one.
        is_spaced = re.fullmatch(r"[^,]*[^,\s]\s+[+−-]?[0-9]+,[0-9]+", bare)
        separator = next((each for each in "\t;|=," if each in bare), " ")
        separator = " " if is_spaced and separator == "," else separator
        try:
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"{path}, line {number}: {error}.") from error
        if separator == " " and len(cells) > 2:
            cells = [" ".join(cells[:-1]), cells[-1]]
        if any(cells := [cell.strip() for cell in cells]):
            rows.append((number, cells))
    return rows
