"""Tables as people keep them (CSV, TSV or xlsx), and tables that a spreadsheet can open safely.

The caller names the columns that it needs. The header is the first line that has them, and the
separator is the one that splits it so. `csv.Sniffer` cannot do that: a title or decimal commas
mislead it. A number that could be read in two ways is refused.
"""

import csv
import io
import itertools
import math
import re
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from onphase._core.errors import InputError
from onphase._core.text import MAX_TEXT_BYTES, read_text

MAX_ROWS = 1_000_000
MAX_CELLS = 10_000_000
_MOST_ABOVE_HEADER = 50
_MISSING = {"", "n/a", "na", "nan", "#n/a", "-"}

_Line = tuple[int, list[str]]


def column_key(name: str) -> str:
    """A column's name in lower case, with underscores for spaces and punctuation."""
    return re.sub(r"[\W_]+", "_", name.strip().casefold()).strip("_")


@dataclass(frozen=True)
class Row:
    """One row, whose cells are found by column key and whose errors name their place."""

    path: Path
    line: int
    cells: Mapping[str, str]

    def error(self, cause: str, hint: str = "") -> InputError:
        """An error about this row."""
        return InputError(f"{self.path}, line {self.line}: {cause}.", hint)

    def text(self, column: str) -> str:
        """A cell that must not be empty."""
        if not self.cells.get(column):
            raise self.error(f"'{column}' is empty")
        return self.cells[column]

    def has(self, column: str) -> bool:
        """Whether a cell says anything, unlike an empty one or `n/a`."""
        return self.cells.get(column, "").casefold() not in _MISSING

    def number(self, column: str) -> float | None:
        """A cell as a number, with a decimal point or comma, or None if it is empty."""
        cell = self.cells.get(column, "").replace("−", "-")
        if not self.has(column):
            return None
        if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell):
            raise self.error(
                f"the comma in '{cell}' could mark decimals or thousands", "Use a decimal point."
            )
        cell = _ungrouped(cell)
        if re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", cell):
            value = float(cell.replace(",", "."))
            if math.isfinite(value):
                return value
        raise self.error(f"'{column}' is '{cell}', which is not a number")


def _ungrouped(cell: str) -> str:
    """A number without the marks between its thousands, where they cannot be a decimal mark."""
    match = re.fullmatch(r"[+-]?[1-9]\d{0,2}(([,.'\u2019\s])\d{3})(\2\d{3})*([.,]\d+)?", cell)
    if not match or (match[4] or "").startswith(match[2]):
        return cell
    is_clear = match[3] or match[4] or match[2] not in ",."
    return cell.replace(match[2], "") if is_clear else cell


def read_table(path: Path, required: Sequence[str], *, least: int = 2) -> list[Row]:
    """The rows under the first line that names the required columns, and `least` or more in all."""
    is_workbook = path.suffix.lower() in (".xlsx", ".xlsm")
    for lines in _sheets(path) if is_workbook else [_lines(path, required, least)]:
        for number, cells in itertools.islice(lines, _MOST_ABOVE_HEADER):
            if _is_header(cells, required, least):
                return _rows(path, (number, cells), lines)
    raise InputError(f"{path} has no header line with the columns: {', '.join(required)}.")


def _is_header(cells: Sequence[str], required: Sequence[str], least: int) -> bool:
    return len(cells) >= least and set(required) <= {column_key(cell) for cell in cells}


def _rows(path: Path, header: _Line, lines: Iterable[_Line]) -> list[Row]:
    keys = [column_key(cell) for cell in header[1]]
    if twice := [key for key, count in Counter(keys).items() if key and count > 1]:
        raise InputError(f"{path}, line {header[0]}: the column '{twice[0]}' is there twice.")
    rows = []
    for number, cells in lines:
        row = Row(path, number, {k: cell for k, cell in zip(keys, cells, strict=False) if k})
        if any(cells[len(keys) :]):
            raise row.error(
                "there are more cells than the header has columns",
                "A cell that holds the separator, such as a decimal comma, needs quotes.",
            )
        if column_key(cells[0]) != keys[0] or [column_key(cell) for cell in cells] != keys:
            rows.append(row)
    return rows


def _lines(path: Path, required: Sequence[str], least: int) -> Iterator[_Line]:
    """The file's lines, cut by the separator that its header has."""
    text = read_text(path)
    if text.count("\n") > MAX_ROWS + _MOST_ABOVE_HEADER:
        raise InputError(f"{path} is over the limit of {MAX_ROWS} rows.")
    top = itertools.islice(filter(str.strip, io.StringIO(text)), _MOST_ABOVE_HEADER)
    choices = ((line, mark) for line in top for mark in "\t;,|")
    separator = next(
        (mark for line, mark in choices if _is_header(line.split(mark), required, least)), ","
    )
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        yield from _filled(path, ((reader.line_num, cells) for cells in reader))
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}.") from error


def _sheets(path: Path) -> list[Iterator[_Line]]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_TEXT_BYTES:
                raise ValueError(f"it unpacks to over {MAX_TEXT_BYTES >> 20} MB")
        book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True)
        for sheet in book:
            # Otherwise one stray cell pads every row, up to its own, to its width.
            sheet.reset_dimensions()
        rows = (enumerate(sheet.iter_rows(values_only=True), 1) for sheet in book)
        return [iter(list(_filled(path, each))) for each in rows]
    except InputError:
        raise
    except Exception as error:  # openpyxl raises whatever the damage leads it to
        raise InputError(f"{path} cannot be read as a workbook: {error}.") from error


def _filled(path: Path, lines: Iterable[tuple[int, Sequence[Any]]]) -> Iterator[_Line]:
    count = 0
    for number, cells in lines:
        count += len(cells)
        if count > MAX_CELLS or number > 2 * MAX_ROWS:
            raise InputError(f"{path} is over the limit of {MAX_ROWS} rows or {MAX_CELLS} cells.")
        if cells and any(texts := ["" if cell is None else str(cell).strip() for cell in cells]):
            yield number, texts


def write_table(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write a TSV, or a CSV if the name says so. Text that looks like a formula stays text."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    with path.open("w", encoding="utf-8", newline="") as file:
        separator = "," if path.suffix.lower() == ".csv" else "\t"
        writer = csv.writer(file, delimiter=separator, lineterminator="\n")
        writer.writerow(map(_cell, columns))
        writer.writerows([_cell(row.get(name)) for name in columns] for row in rows)


def _cell(value: Any) -> str:
    value = value.item() if hasattr(value, "item") else value
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "n/a"
    if isinstance(value, float):
        return f"{value:.10g}"
    if isinstance(value, str) and re.match(r"\s*(?!-[\d.]+$)[=+@-]", value):
        return f"'{value}"
    return str(value)
