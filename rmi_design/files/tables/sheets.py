"""Opening a table, and delimited text as rows."""

import csv
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

from ...errors import ProblemError
from ..disk import ANY_SIZE, FilePath, Text, as_path, open_text, readable
from .cells import Row, Sheet, tidied
from .workbooks import read_workbook

# A file is read in pieces of this many rows, and its dialect is judged on the first.
PIECE = 50_000
_END = "\x01"


def _delimiter(lines: Sequence[str], one_column: bool) -> str:
    """Judged on the last lines, which are data and not a title."""
    filled = (line for line in reversed(lines) if line.strip() and line[0] != "#")
    tail = [re.sub(r'"[^"]*"', "", line.rstrip("\n")).strip(" ") for line in islice(filled, 50)]
    for mark in "\t;|":
        # A tab beside a comma is a stray space, unless the comma is a decimal one.
        stray = mark == "\t" and any(re.search(r"[,;]\t|\t[,;]", line) for line in tail)
        if not stray and 2 * sum(mark in line for line in tail) > len(tail):
            return mark
    commas = sum("," in line for line in tail)
    if one_column and commas and "," not in next(line for line in lines if line.strip()):
        return ";"
    return "," if commas or not any(re.search(r"[\d.]\s+[-+\d.]|^\s+[-+\d.]", line) for line in tail) else " "


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a quoted cell runs to the end of the file, or over a line that looks like a row of its own."""
    inner = [line for cell in cells for line in cell.split("\n")[1:]]
    return any(
        line == _END or (line[:1].isdigit() and line.count(delimiter) >= max(len(cells) - 2, 1)) for line in inner
    )


def _rows(lines: Iterable[str], delimiter: str, name: str, skipped: int) -> Iterator[Row]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(chain(lines, [_END]), delimiter=delimiter, skipinitialspace=True)
    last = 0
    try:
        for cells in reader:
            if reader.line_num > last + 1 and _swallows_rows(cells, delimiter):
                raise csv.Error("a quoted cell runs on over the next rows")
            if cells != [_END]:
                yield Row(skipped + last + 1, [tidied(cell) for cell in cells])
            last = reader.line_num
    except csv.Error as error:
        raise ProblemError(f"{name}, line {skipped + last + 1}: {error}; is a quotation mark unclosed?") from None


def sheet_of(text: Text, one_column: bool = False, skip_rows: int = 0) -> Sheet:
    lines = islice(text.lines, skip_rows, None)
    head = list(islice(lines, PIECE))
    declared = re.match(r'"?sep=(.)', head[0], re.IGNORECASE) if head else None
    if declared:
        head[0] = "\n"
    delimiter = declared[1] if declared else _delimiter(head, one_column)
    rows = _rows(chain(head, lines), delimiter, text.name, skip_rows)
    return Sheet(text.name, list(islice(rows, PIECE)), delimiter, text.guessed, rows, text.count, text.ends_in_newline)


def is_workbook(path: FilePath) -> bool:
    return str(path) != "-" and (
        readable(path, ANY_SIZE).suffix.lower() in (".xlsx", ".xlsm") or zipfile.is_zipfile(path)
    )


def open_sheet(
    path: FilePath, encoding: str | None = None, sheet: str | None = None, one_column: bool = False, skip_rows: int = 0
) -> Sheet:
    """`one_column` says that a lone column is expected, so that "1,5" under one heading is a number."""
    if as_path(path).suffix.lower() in (".xls", ".ods"):
        raise ProblemError(f"{path}: save it as .xlsx or CSV")
    if not is_workbook(path):
        return sheet_of(open_text(path, encoding), one_column, skip_rows)
    found = read_workbook(readable(path), sheet)
    found.rows = [row for row in found.rows if row.line > skip_rows]
    return found


def read_sheet(path: FilePath, sheet: str | None = None) -> Sheet:
    """A whole table, within the limit on a file's size."""
    return open_sheet(readable(path), sheet=sheet).whole()
