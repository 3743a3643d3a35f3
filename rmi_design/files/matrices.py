"""Matrices in files beside a problem file."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..errors import ProblemError
from ..numerics.linalg import Array
from .disk import readable
from .tables.cells import Row, Sheet, is_comment, is_missing, is_number, numbers
from .tables.layout import counts_from
from .tables.sheets import read_sheet
from .variables import ARRAY_SUFFIXES, Variables

SUFFIXES = (".mat", ".npy", ".npz", ".csv", ".tsv", ".txt", ".xlsx")
SQUARE = ("A", "Q", "R", "outer", "inner")


class Reading(NamedTuple):
    """One way to read a file, and what its user should be told of that."""

    value: Any
    note: str | None = None


def _from_variables(path: Path, name: str | None, field: str) -> list[Reading]:
    variables = Variables(path)
    plain = variables.plain_names
    name = variables.chosen(name, plain[0] if len(plain) == 1 else field)
    value = variables.load(name)
    if variables.suffix != ".mat" or scipy.sparse.issparse(value):
        return [Reading(value)]
    # MATLAB keeps time on the last axis, and has no scalar or flat list other than matrices.
    if value.ndim == 3:
        if field in SQUARE and value.shape[0] != value.shape[1]:
            raise ProblemError(
                f"{path}:{name} has shape {value.shape}, but a .mat stack has time on its last axis; use permute"
            )
        return [Reading(np.moveaxis(value, -1, 0))]
    return _as_matrix_or_flat(value)


def _as_matrix_or_flat(matrix: Array, note: str | None = None) -> list[Reading]:
    if matrix.size == 1:
        return [Reading(matrix.reshape(()), note)]
    return [Reading(matrix, note), *([Reading(matrix.ravel(), note)] if 1 in matrix.shape else [])]


def body(sheet: Sheet, starts: Callable[[Row], bool]) -> list[Row]:
    """The rows from the first that `starts`, cut to its width. What stands above is a title or a header."""
    rows = [row for row in sheet.rows if any(row.cells) and not is_comment(row)]
    rows = rows[next((i for i, row in enumerate(rows) if starts(row)), len(rows)) :]
    if not rows:
        raise ProblemError(f"{sheet.name}: found no rows of data")
    used = [
        j
        for j in range(max(len(row.cells) for row in rows))
        if any(row.cells[j : j + 1] != [""] and row.cells[j:] for row in rows)
    ]
    for row in rows:
        if len(row.cells) <= used[-1] or not all(row.cells[j] for j in used):
            raise sheet.fail(row, f"expected {len(used)} filled cells, found {sum(map(bool, row.cells))}")
    return [Row(row.line, [row.cells[j] for j in used]) for row in rows]


def _is_values(row: Row) -> bool:
    """A title or a header starts with a word. "1/2" and "x1.5" are wrong values, to be named and not skipped."""
    first = next(filter(None, row.cells))
    is_word = not is_missing(first) and re.fullmatch(r"(?!inf)[^\W\d][^\d]*", first, re.IGNORECASE)
    if is_word and all(cell.isdecimal() for cell in row.cells if is_number(cell)):
        return False
    worded = any(not is_missing(cell) and any(map(str.isalpha, cell)) for cell in row.cells)
    return any(map(is_number, row.cells)) or not worded


def _require_plain_octave(sheet: Sheet) -> None:
    """Octave's text format lists a diagonal or a sparse matrix, a stack, or several variables in ways of its own."""
    comments = [" ".join(row.cells) for row in sheet.rows if is_comment(row)]
    kinds = [text.split(":", 1)[1].strip() for text in comments if re.match(r"# ?(type|ndims):", text)]
    if len(kinds) > 1 or (kinds and kinds[0] not in ("matrix", "scalar")):
        raise ProblemError(
            f"{sheet.name}: Octave's text format holds {kinds[0]!r} here, and not one plain matrix; save it with the "
            "-v7 option, or save full(A)"
        )


def _without_labels(sheet: Sheet) -> None:
    """An empty corner above a column of labels says that the first row and column are labels, as pandas writes them."""
    rows = [row for row in sheet.rows if any(row.cells) and not is_comment(row)]
    if len(rows) < 2 or rows[0].cells[0] or not all(row.cells[0] for row in rows[1:]):
        return
    # A label is a word or a count. Above other numbers, the empty corner is an entry that is missing.
    if all(cell.isdecimal() or (cell and not is_number(cell)) for cell in rows[0].cells[1:]):
        sheet.rows = [Row(row.line, row.cells[1:]) for row in rows[1:]]


def _from_table(path: Path, name: str | None, field: str) -> list[Reading]:
    """The likeliest reading first. A note marks one that neither the file nor a square shape decides."""
    sheet = read_sheet(path, sheet=name)
    _require_plain_octave(sheet)
    _without_labels(sheet)
    headed = not _is_values(next((row for row in sheet.rows if any(row.cells) and not is_comment(row)), Row(0, ["0"])))
    rows = body(sheet, _is_values)
    matrix = numbers(sheet, rows, range(len(rows[0].cells)))
    above = [row for row in sheet.rows if row.line < rows[0].line and not is_comment(row)]
    if titles := [row for row in above if any(map(is_number, row.cells))]:
        return _as_matrix_or_flat(matrix, f"{path.name}: {sheet.place(titles[-1])} was skipped as a title.")
    decided = field in SQUARE and matrix.shape[0] == matrix.shape[1]
    doubt, others = None, []
    if len(rows) > 1 and not headed and counts_from(rows[0].cells, 0):
        others = _as_matrix_or_flat(matrix[1:], f"{path.name}: the first row was skipped as pandas' column numbers.")
        if "." in "".join(cell for row in rows[1:] for cell in row.cells):
            doubt = f"the first row, {', '.join(rows[0].cells)}, was read as data; if it numbers the columns, delete it"
    if sheet.delimiter == "," and all(re.fullmatch(r"[-+]?\d+,\d+", ",".join(row.cells)) for row in rows):
        column = np.array([[float(".".join(row.cells))] for row in rows])
        others += _as_matrix_or_flat(column, f"{path.name}: its commas were read as decimal marks.")
        if matrix[:, 1].max() > 1:
            doubt = "its commas were read as separators; if they are decimal marks, write points"
    return _as_matrix_or_flat(matrix, None if decided or doubt is None else f"{path.name}: {doubt}.") + others


def matrix_readings(path: Path, name: str | None, field: str) -> list[Reading]:
    """Each way to read the file, for the needed shape to decide."""
    suffix = readable(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise ProblemError(f"{path}: expected a file ending in one of {', '.join(SUFFIXES)}")
    return _from_variables(path, name, field) if suffix in ARRAY_SUFFIXES else _from_table(path, name, field)


def read_matrix(path: Path, name: str | None, field: str) -> Any:
    return matrix_readings(path, name, field)[0].value
