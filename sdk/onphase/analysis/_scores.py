"""Tables with a row for each person: scores on rating scales, and other facts about them."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from onphase._core.errors import InputError
from onphase.analysis._inputs import require_person, tidy_label
from onphase.recording import Row, read_table

Scores = dict[str, dict[str, float]]
"""For each scale, the scores by person in lower case."""

NOT_SCORES = ("person", "group", "condition", "day", "file")
# What statistics packages and forms put in place of a missing value.
_LONG_CODE = re.compile(r"-?(9{2,}[6-9]|8{3,}|7{3,}|6{3,})")
_SHORT_CODE = re.compile(r"-?(9[89]|88|77)")
_NEGATIVE_CODE = re.compile(r"-([1-9]|9[6-9]|88|77|66)")
_WHEN = re.compile(r"_(pre|post)$")


def read_people(path: str | Path) -> dict[str, Row]:
    """Each person's row, by their code in lower case."""
    people: dict[str, Row] = {}
    for row in read_table(Path(path), ["person"]):
        require_person(row, row.text("person"))
        if people.setdefault(tidy_label(row.text("person")).casefold(), row) is not row:
            raise row.error(f"{row.text('person')} has a second row", "Give each person one row.")
    return people


def is_numeric(rows: Sequence[Row], column: str) -> bool:
    """Whether a column holds numbers, and not remarks: whether half of what it says is one."""
    cells = [row.cells[column] for row in rows if row.has(column)]
    count = sum(bool(re.fullmatch(r"[-+−]?[\d.,\s']+([eE][-+]?\d+)?", cell)) for cell in cells)
    return count > 0 and 2 * count >= len(cells)


def read_scores(
    path: str | Path, notes: list[str] | None = None, *, remarks: bool = True
) -> Scores:
    """The numeric columns of a table of people. Codes for missing values are noted.

    So are the columns of text, as `remarks`, unless the caller has a use for them.
    """
    notes = [] if notes is None else notes
    people = read_people(path)
    rows = list(people.values())
    columns = [key for key in {k: 0 for row in rows for k in row.cells} if key not in NOT_SCORES]
    scores = {
        scale: {
            who: value for who, row in people.items() if (value := row.number(scale)) is not None
        }
        for scale in columns
        if is_numeric(rows, scale)
    }
    if not scores:
        raise InputError(f"{path} holds no scores.", "Add a column for each rating scale.")
    others = [key for key in columns if key not in scores and any(r.has(key) for r in rows)]
    if others and remarks:
        notes.append(f"{path}: these columns hold text, and are no scores: {', '.join(others)}.")
    codes = [
        (scale, who)
        for scale, own in scores.items()
        for who in own
        if _is_code(scores, scale, own[who], people[who].cells[scale])
    ]
    for scale, who in codes:
        notes.append(
            f"{path}, line {people[who].line}: {scores[scale].pop(who):g} under {scale} is taken "
            "as a code for a missing score, and left out."
        )
    return scores


def _is_code(scores: Scores, scale: str, value: float, cell: str) -> bool:
    """Whether a value is one of the usual codes, and is also out of place on its scale."""
    text = f"{value:.12g}"
    patterns = (_LONG_CODE, _SHORT_CODE, _NEGATIVE_CODE)
    if not any(pattern.fullmatch(text) for pattern in patterns):
        return False
    alike = [own for name, own in scores.items() if _WHEN.sub("", name) == _WHEN.sub("", scale)]
    rest = [each for own in alike for each in own.values() if each != value]
    others = np.array([each for each in rest if not _LONG_CODE.fullmatch(f"{each:.12g}")] or [0])
    if _LONG_CODE.fullmatch(text):
        return bool(abs(value) > 2 * np.abs(others).max())
    if not cell.lstrip("-−").isdigit():  # with a decimal point, it is meant as it stands
        return False
    if value < 0 and _WHEN.search(scale) and others.min() >= 0:
        return True
    is_far = len(others) >= 4 and abs(value) > 2 * np.abs(others).max()
    return bool(_SHORT_CODE.fullmatch(text) and is_far)
