"""The earlier runs. The page names one by its key in this list, and never by a path."""

import json
import math
from datetime import datetime
from pathlib import Path
from typing import Any

from onphase._core.errors import InputError, UsageError
from onphase._core.text import read_text
from onphase.recording import SESSION_FILE, SUMMARY_FILE
from onphase.views import outcome_of

RUNS_FOLDER = Path("runs")


class Folders:
    """The run folders under `parent`, and those of the runs that the console has shown.

    Args:
        parent: The folder to look in.
        depth: How many levels below it the runs are.
    """

    def __init__(self, parent: Path, depth: int = 1) -> None:
        self._pattern = "*/" * depth + SESSION_FILE
        self._parent = parent.resolve()
        self._shown: dict[str, Path] = {}
        self._lines: dict[Path, tuple[int, dict[str, Any]]] = {}

    def add(self, folder: Path) -> str:
        """Take in the folder of a run that the console has shown, and give its key."""
        folder = folder.resolve()
        key = self._key_of(folder)
        self._shown[key] = folder
        return key

    def find(self, key: str) -> Path:
        """The folder with this key.

        Raises:
            UsageError: There is none, or a file in it is a link to somewhere else.
        """
        folder = self._all().get(key)
        if folder is None:
            raise UsageError("The console has no such run.")
        if any(file.resolve().parent != folder for file in folder.iterdir()):
            raise UsageError(f"{key} has a link that leads out of it, so it is not opened.")
        return folder

    def describe(self, live: Path | None = None) -> list[dict[str, Any]]:
        """A line for each run, the one that began last first. `live` is the run under way."""
        live = live and live.resolve()
        lines = [
            {"key": key, "status": "live"} if folder == live else {"key": key, **self._line(folder)}
            for key, folder in self._all().items()
        ]
        return sorted(lines, key=lambda line: (-line.get("began", math.inf), line["key"]))

    def _key_of(self, folder: Path) -> str:
        is_inside = folder.is_relative_to(self._parent)
        return folder.relative_to(self._parent).as_posix() if is_inside else folder.name

    def _line(self, folder: Path) -> dict[str, Any]:
        file = folder / SUMMARY_FILE
        try:
            changed = file.lstat().st_mtime_ns
            if self._lines.get(folder, (None,))[0] != changed:
                self._lines[folder] = (changed, _line_of(file))
            return self._lines[folder][1]
        except (InputError, OSError, ValueError, KeyError, TypeError, AttributeError):
            return {"status": "unreadable", "began": 0.0}

    def _all(self) -> dict[str, Path]:
        found = (file.parent for file in self._parent.glob(self._pattern))
        # A folder that is reached through a link may lie anywhere, so it is left out.
        folders = {self._key_of(each): each for each in found if each.resolve() == each}
        return folders | {key: each for key, each in self._shown.items() if each.is_dir()}


def _line_of(file: Path) -> dict[str, Any]:
    if file.is_symlink():
        raise InputError(f"{file} is a link.")
    summary = json.loads(read_text(file))
    started = summary.get("started")
    study = summary.get("study", {})
    line = {name: summary.get(name) for name in ("person", "status", "pulses", "dry", "started")}
    if not summary.get("dry"):
        line["pulses"] -= summary.get("dry_triggers", 0)
    return line | {
        "began": datetime.fromisoformat(started).timestamp() if started else file.stat().st_mtime,
        "outcome": outcome_of(summary)[1],
        "protocol": summary["config"]["protocol"]["name"],
        "step": f"session {study['session']}" if study.get("session") else study.get("step"),
        "threshold_pct": summary.get("motor_threshold", {}).get("estimate_pct"),
    }
