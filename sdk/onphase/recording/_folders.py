"""Finding the runs, or the EEG files, that a folder holds at any depth."""

import json
import os
from pathlib import Path

from onphase.recording._channel_table import find_table
from onphase.recording._formats.bids import sidecar
from onphase.recording._formats.conventions import sibling
from onphase.recording._recorder import SESSION_FILE
from onphase.recording._run import SUMMARY_FILE

_ENDINGS = (
    ".xdf",
    ".xdfz",
    ".xdf.gz",
    ".vhdr",
    ".edf",
    ".bdf",
    ".set",
    ".fif",
    ".fif.gz",
    ".cnt",
    ".easy",
)
_COMPANION_ENDINGS = (".eeg", ".dat", ".vmrk", ".fdt", ".info")


def find_runs(folder: Path) -> list[Path]:
    """The run folders in a folder, in order of name, or that folder if it is one itself."""
    return [path for path in _contents(folder) if path.is_dir()]


def find_recordings(folder: Path) -> list[Path]:
    """The EEG files and the run folders in a folder, in order of name."""
    return [
        path for path in _contents(folder) if path.is_dir() or path.name.lower().endswith(_ENDINGS)
    ]


def companions(recording: Path) -> dict[str, Path]:
    """The files that are read with a recording, by the names that they need beside a copy of it."""
    names = (recording.stem + ending for ending in _COMPANION_ENDINGS)
    found = {name: sibling(recording, name) for name in names}
    if table := find_table(recording):
        found[table[0].name] = table[0]
    stem = recording.stem.rpartition("_")[0]
    found |= {f"{stem}_{name}.tsv": sidecar(recording, name) for name in ("channels", "events")}
    return {name: file for name, file in found.items() if file}


def _contents(folder: Path) -> list[Path]:
    """Its files, with a run folder in the place of what it holds, and nothing that is hidden."""
    found = []
    for parent, folders, files in os.walk(folder):
        if SESSION_FILE in files or (SUMMARY_FILE in files and not _is_analysis(Path(parent))):
            found.append(Path(parent))
            folders.clear()
        else:
            found += [Path(parent, name) for name in files if not name.startswith(".")]
            folders[:] = [name for name in folders if not name.startswith(".")]
    return sorted(found)


def _is_analysis(folder: Path) -> bool:
    """An analysis has a `summary.json` too. A damaged one counts as a run's, so as to be named."""
    try:
        return "method" in json.loads((folder / SUMMARY_FILE).read_bytes())
    except (OSError, ValueError, TypeError, RecursionError):
        return False
