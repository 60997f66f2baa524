"""What the formats have in common: channel names, and limits on size."""

import io
import shutil
import tempfile
import weakref
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from onphase._core.errors import InputError
from onphase._core.text import read_text

MAX_CHANNELS = 4096
MAX_SFREQ = 1e6
MAX_LOADED_BYTES = 2 * 2**30
"""Text formats and epochs cannot be read in pieces, so their files are limited."""


def unique_names(names: Sequence[str]) -> tuple[str, ...]:
    """Repeated names numbered from 0, as MNE does it."""
    counts = Counter(names)
    taken = set(names)
    unique = []
    for name in names:
        if counts[name] > 1:
            name = next(f"{name}-{n}" for n in range(2 * len(names)) if f"{name}-{n}" not in taken)
            taken.add(name)
        unique.append(name)
    return tuple(unique)


def require_plausible(path: Path, n_channels: float, sfreq: float) -> None:
    """Refuse at once a header whose sizes no real recording has."""
    if not 1 <= n_channels <= MAX_CHANNELS:
        raise InputError(f"{path} declares {n_channels:g} channels; the limit is {MAX_CHANNELS}.")
    if not 0 < sfreq <= MAX_SFREQ:
        raise InputError(f"{path} declares a rate of {sfreq:g} Hz; the limit is 1 MHz.")


def require_loadable(path: Path) -> None:
    """Refuse a file that would have to be loaded whole and is too large for that."""
    if path.stat().st_size > MAX_LOADED_BYTES:
        raise InputError(
            f"{path} must be loaded whole, and is over the limit of {MAX_LOADED_BYTES >> 30} GB.",
            "Export it in a binary, continuous format.",
        )


def numbered_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Each line of a text file of samples that is not blank, with its number from 1."""
    require_loadable(path)
    text = io.StringIO(read_text(path, most_bytes=MAX_LOADED_BYTES, any_code_page=True))
    return ((number, line) for number, line in enumerate(text, 1) if line.strip())


def sibling(path: Path, name: str) -> Path | None:
    """The file of that name in the same folder, in any letter case."""
    if (path.parent / name).is_file():
        return path.parent / name
    found = (each for each in path.parent.iterdir() if each.name.lower() == name.lower())
    return next(found, None)


class Scratch:
    """A temporary folder that lasts as long as anything refers to this object."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="onphase-"))
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)
