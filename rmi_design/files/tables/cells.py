"""CSV and xlsx files as rows of text cells, and those cells as numbers."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ... import ceilings
from ...errors import ProblemError, unknown
from ...numerics.linalg import Array
from ..disk import FilePath, read_text, readable, require_unpackable

MISSING = {"", "na", "n/a", "n.a.", "nan", "-nan", "#n/a", "<na>", "null", "none", "-", "--"}
_TIDY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None})
_SHEET_ERROR = re.compile(r"#[\w/]+[!?]|#n/?[av]|#{3,}", re.IGNORECASE)
_POINT = re.compile(r"[-+]?(\d+\.?\d*|\.\d+|[1-9]\d{0,2}([, ']\d{3})+(\.\d*)?)([eE][-+]?\d+)?", re.ASCII)
_COMMA = re.compile(r"[-+]?(\d+,?\d*|,\d+|[1-9]\d{0,2}([. ']\d{3})+(,\d*)?)([eE][-+]?\d+)?", re.ASCII)


@dataclass
class Row:
    line: int
    cells: list[str]


@dataclass
class Sheet:
    """`delimiter` is None for a workbook. A blank line is a row with no cells."""

    name: str
    rows: list[Row]
    delimiter: str | None
    guessed_encoding: bool = False

    def fail(self, row: Row, message: str) -> ProblemError:
        return ProblemError(f"{self.name}, {'row' if self.delimiter is None else 'line'} {row.line}: {message}")


def is_number(cell: str) -> bool:
    return bool(_POINT.fullmatch(cell) or _COMMA.fullmatch(cell))


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_comment(row: Row) -> bool:
    """A spreadsheet's #DIV/0! or #N/A is a cell, and must not make its row disappear."""
    return bool(row.cells) and row.cells[0].startswith(("#", "%")) and not _SHEET_ERROR.fullmatch(row.cells[0])


def _delimiter(lines: Sequence[str], one_column: bool) -> str:
    """Judged on the last lines, which are data and not a title."""
    tail = [re.sub(r'"[^"]*"', "", line).strip(" ") for line in lines if line.strip() and line[0] != "#"][-50:]
    for mark in "\t;|":
        # A tab beside a comma is a stray space, unless the comma is a decimal one.
        stray = mark == "\t" and any(re.search(r"[,;]\t|\t[,;]", line) for line in tail)
        if not stray and 2 * sum(mark in line for line in tail) > len(tail):
            return mark
    commas = sum("," in line for line in tail)
    if one_column and commas and "," not in next(line for line in lines if line.strip()):
        return ";"
    return "," if commas or not any(re.search(r"[\d.]\s+[-+\d.]", line) for line in tail) else " "


def _read_csv(path: FilePath, encoding: str | None, one_column: bool) -> Sheet:
    text, guessed = read_text(path, encoding)
    declared = re.match(r'"?sep=(.)"?[^\n]*', text, re.IGNORECASE)
    text = text[declared.end() :] if declared else text
    delimiter = declared[1] if declared else _delimiter(text.split("\n"), one_column)
    if delimiter == " ":
        text = "\n".join(line.strip() for line in text.replace("\t", " ").split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, [cell.translate(_TIDY).strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise ProblemError(f"{path}, line {reader.line_num}: {error}; is a quotation mark unclosed?") from None
    return Sheet(str(path), rows, delimiter, guessed)


def _text(value: Any) -> str:
    if hasattr(value, "isoformat"):
        return value.isoformat()
    return "" if value is None else str(value).translate(_TIDY).strip()


def _read_workbook(path: Path, sheet: str | None) -> Sheet:
    import openpyxl

    def values(data_only: bool) -> dict[str, list[tuple[Any, ...]]]:
        with open(path, "rb") as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(stream, read_only=True, data_only=data_only)
            for page in book.worksheets:
                page.reset_dimensions()  # some writers state them wrongly
            return {page.title: list(page.iter_rows(values_only=True)) for page in book.worksheets}

    try:
        require_unpackable(path, ceilings.FILE_BYTES)
        pages, typed = values(data_only=True), values(data_only=False)
    except ProblemError:
        raise
    except Exception as error:
        raise ProblemError(f"{path}: this is not a readable xlsx workbook ({error})") from None
    filled = [name for name, rows in typed.items() if any(cell is not None for row in rows for cell in row)]
    if sheet is None and len(filled) > 1:
        raise ProblemError(
            f"{path}: several sheets hold data ({', '.join(filled)}); "
            f"choose one with --sheet, or in a problem file as {path.name}:NAME"
        )
    name = sheet or (filled or list(pages))[0]
    if name not in pages:
        raise unknown("sheet", name, pages, str(path))
    found = Sheet(str(path), [Row(line + 1, list(map(_text, row))) for line, row in enumerate(pages[name])], None)
    for row, stored, formulas in zip(found.rows, pages[name], typed[name], strict=True):
        if any(a is None and b is not None and '""' not in str(b) for a, b in zip(stored, formulas, strict=False)):
            raise found.fail(row, "a formula has no stored value; open the workbook in a spreadsheet and save it")
    width = max((len(row.cells) for row in found.rows), default=0)
    for row in found.rows:
        row.cells = row.cells + [""] * (width - len(row.cells))
    return found


def read_sheet(
    path: FilePath, encoding: str | None = None, sheet: str | None = None, one_column: bool = False
) -> Sheet:
    """`one_column` says that a lone column is expected, so that "1,5" under one heading is a number."""
    path = readable(path)
    if path.suffix.lower() in (".xls", ".ods"):
        raise ProblemError(f"{path}: save it as .xlsx or CSV")
    if path.suffix.lower() in (".xlsx", ".xlsm") or zipfile.is_zipfile(path):
        return _read_workbook(path, sheet)
    return _read_csv(path, encoding, one_column)


def _decimal_mark(sheet: Sheet, cells: Iterable[tuple[Row, str]]) -> str:
    """One mark for the whole file. "1,234" alone could be either, and is decided by the rest."""
    point = comma = unclear = None
    for row, cell in cells:
        if "," not in cell and "." not in cell:
            continue
        as_point, as_comma = _POINT.fullmatch(cell), _COMMA.fullmatch(cell)
        if as_point and as_comma:
            unclear = (row, cell) if "," in cell or unclear is None else unclear
        elif as_point:
            point = point or (row, cell)
        elif as_comma:
            comma = comma or (row, cell)
    if point and comma:
        raise sheet.fail(comma[0], f"{comma[1]!r} has a decimal comma, but line {point[0].line} has {point[1]!r}")
    if unclear and "," in unclear[1] and not comma and (sheet.delimiter == ";") == bool(point):
        raise sheet.fail(
            unclear[0],
            f"the comma in {unclear[1]!r} may mark decimals or thousands; say which with --decimal",
        )
    if unclear and comma and "." in unclear[1]:
        raise sheet.fail(
            unclear[0],
            f"the point in {unclear[1]!r} may mark decimals or thousands; say which with --decimal",
        )
    return "," if comma or (unclear and "," in unclear[1] and not point) else "."


def numbers(sheet: Sheet, rows: Sequence[Row], columns: Sequence[int], decimal: str | None = None) -> Array:
    """The columns as floats, with NaN for a missing cell."""
    if decimal not in (None, ".", ","):
        raise ProblemError(f'decimal: expected "." or ",", found {decimal!r}')
    mark = decimal or _decimal_mark(sheet, ((row, row.cells[j]) for row in rows for j in columns))
    pattern = _COMMA if mark == "," else _POINT
    plain = str.maketrans({" ": None, "'": None} | ({".": None, ",": "."} if mark == "," else {",": None}))
    out = np.full((len(rows), len(columns)), np.nan)
    for i, row in enumerate(rows):
        for slot, j in enumerate(columns):
            cell = row.cells[j]
            if pattern.fullmatch(cell) and abs(value := float(cell.translate(plain))) < np.inf:
                out[i, slot] = value
            elif not is_missing(cell):
                raise sheet.fail(row, f"column {j + 1}: expected a finite number, or nothing, found {cell[:40]!r}")
    return out
