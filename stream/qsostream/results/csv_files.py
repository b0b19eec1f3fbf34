"""Tables as CSV, in which users' text stays text."""

import csv
import io
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qsostream.files import replacing
from qsostream.formats.cells import parse_number
from qsostream.formats.sources import read_unicode
from qsostream.science.compiled import Array

_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_ROWS_AT_ONCE = 2000


def as_spreadsheet_text(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a cell as a formula. `read_csv` takes it off.

    >>> as_spreadsheet_text("=1+1"), as_spreadsheet_text("007")
    ("'=1+1", '007')
    """
    return "'" + text if _FORMULA.match(text) else text


def _vector_cell(row: Array) -> str:
    return "" if np.isnan(row).all() else "[" + " ".join([f"{value:.4g}" for value in row.tolist()]) + "]"


def _cells(values: Array) -> list[str]:
    if values.dtype.kind in "OU":
        return [as_spreadsheet_text(text) for text in values]
    if values.ndim > 1:
        return [_vector_cell(row) for row in values]
    return ["" if text == "nan" else text for text in values.astype(str).tolist()]


def write_csv(columns: Mapping[str, Array], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        for start in range(0, len(next(iter(columns.values()))), _ROWS_AT_ONCE):
            some = (_cells(values[start : start + _ROWS_AT_ONCE]) for values in columns.values())
            writer.writerows(zip(*some, strict=True))


def write_rows(rows: Sequence[Mapping[str, Any]], path: Path) -> None:
    """A small table of results."""
    with replacing(path) as draft:
        write_csv({name: np.array([row[name] for row in rows]) for name in rows[0]}, draft)


def _texts(cells: Sequence[str]) -> Array:
    return np.array([cell.removeprefix("'") if _FORMULA.match(cell) else cell for cell in cells], str)


def _numbers(cells: Sequence[str], lines: Sequence[int]) -> Array:
    if any(cell.startswith("[") for cell in cells):
        vectors = [cell.strip("[]").split() for cell in cells]
        unknown = ["nan"] * max(map(len, vectors))
        return np.array([vector or unknown for vector in vectors], float)
    try:
        values = np.array([cell or "nan" for cell in cells], float)
    except ValueError:
        values = np.array([_number(cell, line) for cell, line in zip(cells, lines, strict=True)])
    return values.astype(int) if all(cell.isdigit() for cell in cells) else values


def _number(cell: str, line: int) -> float:
    try:
        return parse_number(cell)
    except ValueError as error:
        raise ValueError(f"{cell[:80]!r} on line {line} {error}") from None


def _rows(text: str) -> dict[int, list[str]]:
    """By line, without the blank ones."""
    separator = max(",;\t", key=text.partition("\n")[0].count)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator)
    numbered = ((reader.line_num, row) for row in reader)
    return {line: row for line, row in numbered if any(map(str.strip, row))}


def read_csv(path: Path, numeric: Collection[str]) -> dict[str, Array]:
    """What `write_csv` wrote, even after a spreadsheet has saved it. A column that someone added is text."""
    rows = _rows(read_unicode(path))
    names = [name.strip() for name in rows.pop(min(rows))] if rows else []
    for line, row in rows.items():
        if len(row) != len(names):
            raise ValueError(f"line {line} has {len(row)} cells under {len(names)} columns")
    columns = {}
    for name, *cells in zip(names, *rows.values(), strict=True):
        try:
            columns[name] = _numbers(cells, list(rows)) if name in numeric else _texts(cells)
        except ValueError as error:
            raise ValueError(f"column {name}: {error}") from None
    return {name: values for name, values in columns.items() if name}
