"""What cleaning removed and why, as a table in which a person can overrule it."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from onphase.analysis._result import Rows
from onphase.recording import Row, read_table

Decide = Callable[[str, Mapping[str, str]], NDArray[np.bool_]]
"""Takes a step's name and each item's reason for removal, or none. Returns which are kept."""

_KEY = ("data", "step", "item")


def _key(*cells: str) -> tuple[str, ...]:
    return tuple(" ".join(cell.casefold().split()) for cell in cells)


class Decisions:
    """The log of one analysis. `keep` or `remove` in an earlier log's `override` overrules it."""

    def __init__(self, overrides: str | Path | None = None) -> None:
        self.rows: Rows = []
        self._overrides: dict[tuple[str, ...], Row] = {}
        for row in read_table(Path(overrides), [*_KEY, "override"]) if overrides else []:
            override = row.cells.get("override", "").casefold()
            if override in ("", "n/a"):
                continue
            if override not in ("keep", "remove"):
                raise row.error(f"'override' is '{override}'", "Write keep or remove, or nothing.")
            key = _key(*map(row.text, _KEY))
            if self._overrides.setdefault(key, row) is not row:
                raise row.error(f"line {self._overrides[key].line} overrides the same item")
        self._given = dict(self._overrides)

    def repeat(self, keeping: Callable[[dict[str, Any]], bool]) -> None:
        """Start the cleaning again, with only some rows of the log as they stand."""
        self.rows = list(filter(keeping, self.rows))
        settled = {_key(*(row[column] for column in _KEY)) for row in self.rows}
        self._overrides = {key: row for key, row in self._given.items() if key not in settled}

    def about(self, data: str) -> Decide:
        """A function that decides, and logs, what is removed from one person or recording."""

        def decide(step: str, reasons: Mapping[str, str]) -> NDArray[np.bool_]:
            kept = []
            for item, reason in reasons.items():
                row = self._overrides.pop(_key(data, step, item), None)
                override = row.cells["override"].casefold() if row else None
                kept.append(override == "keep" if override else not reason)
                if reason or override or step != "epoch":
                    outcome = {"decision": "keep" if kept[-1] else "remove"}
                    why = {"reason": reason or None, "override": override}
                    self.rows.append({"data": data, "step": step, "item": item, **outcome, **why})
            return np.array(kept, bool)

        return decide

    def finish(self) -> Rows:
        """The log. An override that matched no item is an error, since it had no effect."""
        for row in self._overrides.values():
            data, step, item = map(row.text, _KEY)
            raise row.error(f"there is no {step} '{item}' in '{data}' to override")
        return self.rows


def numbered(reasons: list[str]) -> dict[str, str]:
    """Reasons by the number of their item, from 1."""
    return {str(number): reason for number, reason in enumerate(reasons, 1)}
