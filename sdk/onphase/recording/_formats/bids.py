"""What the tables of a BIDS dataset add to a recording: kinds, bad channels and events."""

import os
from collections import defaultdict
from pathlib import Path

from onphase._core.channels import kind_by_name
from onphase._core.errors import InputError
from onphase.recording._channel_table import KINDS
from onphase.recording._formats.conventions import sibling
from onphase.recording._recording import Annotation, Recording
from onphase.recording._tables import Row, read_table

_NO_VALUE = ("", "n/a")
_UNNAMED = "event"


def add_sidecars(recording: Recording, path: Path) -> None:
    """Complete a recording that is named as in BIDS from the tables that apply to it."""
    stem, _, suffix = path.stem.rpartition("_")
    if suffix.lower() not in ("eeg", "emg"):
        return
    if suffix.lower() == "emg" and stem.startswith("sub-"):
        recording.kinds = tuple("emg" if kind == "eeg" else kind for kind in recording.kinds)
    for name, add in (("channels", _add_channels), ("events", _add_events)):
        if table := sidecar(path, name):
            try:
                add(recording, table)
            except InputError as error:
                recording.notes += (f"{table.name} was not used. {error.message}",)


def sidecar(path: Path, name: str) -> Path | None:
    """The table `channels` or `events` that applies to a recording that is named as in BIDS."""
    stem, _, suffix = path.stem.rpartition("_")
    if suffix.lower() not in ("eeg", "emg"):
        return None
    return sibling(path, f"{stem}_{name}.tsv") or _inherited(path, name)


def _inherited(path: Path, name: str) -> Path | None:
    """The nearest table of the dataset whose entities the recording has too."""
    # The data may be a link into an annex, so the path is not resolved.
    path = Path(os.path.abspath(path))  # noqa: PTH100
    subject = next((each for each in path.parents[:3] if each.name.startswith("sub-")), None)
    if subject is None:
        return None
    from mne_bids import get_entities_from_fname

    def entities(file: Path) -> set[tuple[str, str]]:
        found = get_entities_from_fname(file.name, on_error="ignore")
        return {(key, value) for key, value in found.items() if value is not None}

    for folder in path.parents[: path.parents.index(subject) + 2]:
        tables = [*folder.glob(f"*_{name}.tsv"), *folder.glob(f"{name}.tsv")]
        tables = [
            each for each in tables if each.name[0] != "." and entities(each) <= entities(path)
        ]
        if tables:
            return max(tables, key=lambda each: len(entities(each)))
    return None


def _add_channels(recording: Recording, table: Path) -> None:
    rows = {row.text("name"): row.cells for row in read_table(table, ["name"])}
    kinds = list(recording.kinds)
    for at, name in enumerate(recording.channels):
        cells = rows.pop(name, None) or rows.pop(f"'{name}", {})
        declared = cells.get("type", "").casefold()
        # Converters call every channel EEG, so that word does not overrule a name.
        if declared not in (*_NO_VALUE, "eeg", "ref"):
            kinds[at] = KINDS.get(declared, "misc")
        elif declared == "eeg" and kind_by_name(name) == "eeg" and kinds[at] == "emg":
            kinds[at] = "eeg"
        if cells.get("status", "").casefold() == "bad" and name not in recording.bad_channels:
            recording.bad_channels += (name,)
    recording.kinds = tuple(kinds)
    if rows:
        recording.notes += (f"It lacks these channels of {table.name}: {', '.join(rows)}.",)


def _add_events(recording: Recording, table: Path) -> None:
    """Add the events that the file itself does not hold."""
    held = defaultdict(list)
    for marker in recording.markers:
        held[round(marker.onset_s * recording.sfreq)].append(_key(marker.label))
    rows = [row for row in read_table(table, ["onset"]) if row.has("onset")]
    values = defaultdict(set)
    for row in rows:
        values[_cell(row, "trial_type")].add(_cell(row, "value"))
    added = []
    codes = {}
    for row in rows:
        kind, value = _cell(row, "trial_type"), _cell(row, "value")
        # As in MNE-BIDS, a type that has several values has each one after a slash.
        label = f"{kind}/{value}" if kind and value and len(values[kind]) > 1 else kind or value
        label = label or _UNNAMED
        onset_s = row.number("onset") or 0.0
        at = round(onset_s * recording.sfreq)
        near = [key for step in (-1, 0, 1) for key in held.get(at + step, ())]
        codes[label] = value
        if not any(key.endswith(_key(label)) or label == _UNNAMED for key in near):
            added.append(Annotation(onset_s, label, row.number("duration") or 0.0))
    recording.markers = tuple(sorted([*recording.markers, *added], key=lambda m: m.onset_s))
    recording._marker_codes = codes


def _cell(row: Row, column: str) -> str:
    cell = row.cells.get(column, "")
    return "" if cell.casefold() in _NO_VALUE else cell


def _key(label: str) -> str:
    return "/" + "".join(label.casefold().split()).lstrip("'")
