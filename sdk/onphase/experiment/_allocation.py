"""A table of arms, and how a run is tied to its line without giving the arm away.

A run keeps a digest of its person's line, by which a change of the line is noticed. With only a
few arms to try, a digest hides nothing unless it is made with a secret that the run's folder lacks.
A randomised list has one in each line: its random code. For a lab's own table it is a random key,
which the first run leaves in a file beside the table.
"""

import hashlib
import hmac
import json
import re
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from onphase._core.errors import InputError
from onphase.recording import Row, read_table, sync_to_disk

ARMS = ("sync", "unsync")
"""The arms of a study that has none of its own, and of a blinded run outside a study."""

KEY_FILE = "onphase-allocation.key"

_TARGET = "target_phase_deg"


@dataclass(frozen=True)
class Allocation:
    """One person's line of a table.

    Attributes:
        arms: Their arm or, in a crossover, their arms in order. The names are in lower case.
        target_phase_deg: Where SYNC aims.
        seal: What `seal_of` gives for the line. It is a secret.
        digest: Of the person, the seal and the target.
        rows: How many lines the table has.
        is_checked: False if it could not be checked against a run, as the key is missing.
    """

    arms: tuple[str, ...]
    target_phase_deg: float
    seal: str
    digest: str
    rows: int
    is_checked: bool = True


def arm_title(name: str) -> str:
    """An arm, or an order of arms such as `trough/peak`, as it is shown."""
    arms = name.casefold().split("/")
    return "/".join(arm.upper() if arm in ARMS else arm for arm in arms)


def read_allocation(
    path: Path,
    person: str,
    target_phase_deg: float | None = None,
    place: str | None = None,
    names: Sequence[str] = ARMS,
) -> Allocation:
    """One line of a table of arms. The other lines may be unfinished.

    Args:
        path: A table with the columns `person`, `arm` and, for SYNC, `target_phase_deg`.
        person: Whose line is wanted.
        target_phase_deg: The target if the line has none.
        place: The person's place in a randomised list, which has that column instead of `person`.
        names: The arms that there are.

    Raises:
        InputError: The line is missing, is there twice, or is not valid.
    """
    column = "place" if place else "person"
    key = (place or person).casefold()
    rows = read_table(path, [column, "arm"])
    # A spreadsheet may write a whole number with decimals.
    spellings = re.compile(re.escape(key) + (r"([.,]0+)?" if key.isdecimal() else ""))
    own = [row for row in rows if spellings.fullmatch(row.cells.get(column, "").casefold())]
    if not own:
        raise InputError(f"{path} has no {column} '{place or person}'.")
    if len(own) > 1:
        raise own[1].error(f"'{own[1].text(column)}' is there twice")
    columns = {name for row in rows for name in row.cells}
    if _TARGET not in columns and any("phase" in name or "target" in name for name in columns):
        raise InputError(f"In {path}, the column of target phases must be named {_TARGET}.")
    arms, target_deg = _entry(own[0], target_phase_deg, names)
    seal = seal_of(key, "/".join(arms), own[0].cells.get("code", ""))
    digest = digest_of([person.casefold(), seal, target_deg if "sync" in arms else None])
    return Allocation(arms, target_deg, seal, digest, len(rows))


def require_targets(path: Path, has_own_arms: bool, has_default: bool) -> None:
    """Refuse a table whose targets are incomplete or have no use. This is the same for everybody.

    Args:
        path: The table.
        has_own_arms: Whether the study's arms give the targets.
        has_default: Whether there is a target for a line that has none.
    """
    rows = read_table(path, ["arm"])
    if has_own_arms and any(row.has(_TARGET) for row in rows):
        raise InputError(
            f"{path} has a column {_TARGET}, which only the arms SYNC and UNSYNC use.",
            "Remove it, and give each arm its target in the study's settings.",
        )
    is_unaimed = ("sync" in _arms(row) and not row.has(_TARGET) for row in rows)
    if not has_own_arms and not has_default and any(is_unaimed):
        # Naming the line, or refusing only its own person, would tell the operator an arm.
        raise InputError(
            f"In {path}, a line has the arm SYNC and no {_TARGET}.",
            "Have it filled in, or give --target-phase, for people of both arms alike.",
        )


def seal_of(key: str, arm: str, code: str) -> str:
    """A digest of a line, in which the code is the salt."""
    return digest_of([key.casefold(), arm.casefold(), code.casefold()])


def digest_of(value: object) -> str:
    """The SHA-256 of plain data."""
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


def _arms(row: Row) -> tuple[str, ...]:
    return tuple(each.strip() for each in row.cells.get("arm", "").casefold().split("/"))


def _entry(
    row: Row, default_deg: float | None, names: Sequence[str]
) -> tuple[tuple[str, ...], float]:
    # The message is the same for every arm, as the operator may be the one who reads it.
    choices = " or ".join(map(arm_title, names))
    unfit = row.error(f"each line needs the arm {choices}, and a number if it has a {_TARGET}")
    try:
        target_deg = row.number(_TARGET)
    except InputError:
        raise unfit from None
    if not set(_arms(row)) <= set(names):
        raise unfit
    return _arms(row), float((default_deg or 0.0) if target_deg is None else target_deg)


def keyed_digest(table: Path, digest: str) -> dict[str, str]:
    """What a run stores of a line of a lab's own table. The key is made if there is none yet.

    Raises:
        InputError: The key cannot be written.
    """
    file = table.resolve().with_name(KEY_FILE)
    try:
        if not file.exists():
            with file.open("xb") as new:
                new.write(secrets.token_hex(32).encode())
                sync_to_disk(new)
        key = file.read_bytes().strip()
    except OSError as error:
        raise InputError(
            f"{file} cannot be made: {error.strerror}. Without it a run would give its arm away.",
            "Keep the table in a folder that this computer may write to.",
        ) from error
    if not key:
        raise InputError(f"{file} is empty.", "Restore it from a backup, or delete it.")
    found = {"digest": _keyed(key, digest), "digest_of": "hmac"}
    return found | {"key_id": _keyed(key, "id")[:16], "key_file": str(file)}


def _keyed(key: bytes, text: str) -> str:
    return hmac.new(key, text.encode(), "sha256").hexdigest()


def require_same_line(
    path: Path, person: str, blinding: Mapping[str, Any], folder: Path
) -> Allocation:
    """The allocation with which a run was made.

    Args:
        path: The table of arms.
        person: The run's person.
        blinding: What the run's summary holds under that key.
        folder: The run's folder, for the message.

    Raises:
        InputError: What the run was tied to has changed in the table.
    """
    changed = f"{path} is not the allocation with which {folder} was run."
    names = list(blinding.get("arms") or ARMS)
    line = read_allocation(path, person, blinding.get(_TARGET), blinding.get("place"), names)
    if "digest_of" not in blinding:  # A run of the first release is tied to all the lines.
        rows = read_table(path, ["person", "arm", _TARGET])[: blinding["rows"]]
        entries = {row.text("person").casefold(): _entry(row, None, ARMS) for row in rows}
        lines = sorted((name, (arms[0], target)) for name, (arms, target) in entries.items())
        if digest_of(lines) != blinding["digest"]:
            raise InputError(changed, f"None of its first {blinding['rows']} people may change.")
        return line
    expected = [line.digest]
    if blinding["digest_of"] == "hmac":
        expected = [_keyed(key, line.digest) for key in _keys(path, blinding)]
        if not expected:
            return Allocation(**{**vars(line), "is_checked": False})
    if blinding["digest"] not in expected:
        raise InputError(changed, f"The line of {person} has changed. Restore it.")
    return line


def _keys(table: Path, blinding: Mapping[str, Any]) -> list[bytes]:
    """The run's key, if it is beside the table or where it was."""
    files = [table.resolve().with_name(KEY_FILE), Path(blinding.get("key_file", ""))]
    keys = [file.read_bytes().strip() for file in files if file.is_file()]
    return [key for key in keys if _keyed(key, "id").startswith(blinding.get("key_id", ""))]
