"""Opening a table, and delimited text as rows."""

import csv
import re
import zipfile
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, takewhile
from typing import cast

from ...errors import ProblemError
from ..disk import ANY_SIZE, FilePath, Text, as_path, open_text, readable
from .cells import Row, Sheet, is_comment, is_number, is_reading, tidied
from .times.stamps import is_date
from .workbooks import read_workbook

# A file is read in pieces of this many rows, and its dialect is judged on the first.
PIECE = 50_000
# A last line is held against so many rows above it, of which some may leave out their last cells too.
CUT_ABOVE = 20
_END = "\x01"


def _splits_better(mark: str, other: str, lines: Sequence[str], tail: Sequence[str]) -> bool:
    """Whether `other` only stands inside cells: `mark` gives more numbers, and is in the header too if `other` is."""
    numbers, reach = {}, {}
    for each in (mark, other):
        numbers[each] = sum(is_reading(cell.strip()) for line in tail for cell in line.split(each))
        reach[each] = sum(each in line for line in lines)
    return numbers[mark] > numbers[other] and reach[mark] >= reach[other]


def _above_the_numbers(lines: Sequence[str]) -> str:
    """In a file of one column, that is its heading, below any title. Else it is a comment, or the first line."""
    filled = [line.strip() for line in lines if line.strip()]
    above = list(takewhile(lambda line: not is_reading(line.strip('"')), filled)) or filled[:1]
    return next((line for line in reversed(above) if line[0] not in "#%"), above[-1])


def _delimiter(lines: Sequence[str], one_column: bool) -> str:
    """Judged on the last lines, which are data and not a title."""
    filled = (line for line in reversed(lines) if line.strip() and line[0] != "#")
    tail = [re.sub(r'"[^"]*"', "", line.rstrip("\n")).strip(" ") for line in islice(filled, 50)]
    marks = [mark for mark in "\t;|," if 2 * sum(mark in line for line in tail) > len(tail)]
    # A tab beside a comma is a stray space, unless the comma is a decimal one.
    if "\t" in marks and any(re.search(r"[,;]\t|\t[,;]", line) for line in tail):
        marks.remove("\t")
    best = marks[0] if marks else ","
    for mark in marks[1:]:
        best = mark if _splits_better(mark, best, lines, tail) else best
    if best != ",":
        return best
    commas = sum("," in line for line in tail)
    decimals = sum("," in line and is_reading(line) for line in tail)
    if one_column and 2 * decimals > commas and "," not in _above_the_numbers(lines):
        return ";"
    return "," if commas or not any(re.search(r"[\d.]\s+[-+\d.]|^\s+[-+\d.]", line) for line in tail) else " "


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a quoted cell runs to the end of the file, or over a line that looks like a row of its own."""
    inner = [line for cell in cells for line in cell.split("\n")[1:]]
    return any(
        line == _END or (line[:1].isdigit() and line.count(delimiter) >= max(len(cells) - 2, 1)) for line in inner
    )


def _rows(lines: Iterable[str], sheet: Sheet, skipped: int, may_be_cut: bool) -> Iterator[Row]:
    """If the last line `may_be_cut`, a quotation mark that it leaves open makes it a row of one cell."""
    delimiter = cast(str, sheet.delimiter)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(chain(lines, [_END]), delimiter=delimiter, skipinitialspace=True)
    last = 0
    try:
        for cells in reader:
            if may_be_cut and reader.line_num == last + 2 and cells[-1].endswith(_END):
                cells = [_END * 2]
            elif reader.line_num > last + 1 and _swallows_rows(cells, delimiter):
                raise csv.Error("a quoted cell runs on over the next rows")
            if cells != [_END]:
                yield Row(skipped + last + 1, [tidied(cell) for cell in cells])
            last = reader.line_num
    except csv.Error as error:
        raise ProblemError(f"{sheet.name}, line {skipped + last + 1}: {error}; is a quotation mark unclosed?") from None


def _is_cut(last: Row, above: Sequence[Row]) -> bool:
    """Whether it has fewer cells than any row above it, or ends inside a date or, as far as can be told, a number."""
    if not (above and last.cells) or is_comment(last):
        return False
    cell, model = last.cells[-1], above[-1].cells[-1]
    if len(last.cells) < min(len(row.cells) for row in above) or cell == _END * 2:
        return True
    if is_date(model):
        return len(cell) < min(len(row.cells[-1]) for row in above)
    # A zero at the end of a fraction shows that the logger writes a fixed number of decimals.
    decimals = {len(row.cells[-1].partition(".")[2]) for row in above}
    if len(decimals) == 1 and any(re.fullmatch(r"[-+]?\d+\.\d+0", row.cells[-1]) for row in above) and is_number(cell):
        return len(cell.partition(".")[2]) < min(decimals)
    return is_reading(model) and bool(re.fullmatch(r"[-+]?[\d.,]+[eE][-+]?|[-+]?[.,]|\+", cell))


def _without_cut_line(rows: Iterable[Row], sheet: Sheet) -> Iterator[Row]:
    """A logger that loses power stops in the middle of a line."""
    above: deque[Row] = deque(maxlen=CUT_ABOVE)
    last = None
    for row in rows:
        if last is not None:
            yield last
            if any(map(is_reading, last.cells)) and not is_comment(last):
                above.append(last)
        last = row
    if last is not None and _is_cut(last, above):
        sheet.note(f"The file ends in the middle of {sheet.place(last)}, so that line was dropped.")
        sheet.ends_in_newline = True
    elif last is not None:
        yield last


def sheet_of(text: Text, outputs: int | None = None, skip_rows: int = 0) -> Sheet:
    lines = islice(text.lines, skip_rows, None)
    head = list(islice(lines, PIECE))
    declared = re.match(r'"?sep=(.)', head[0], re.IGNORECASE) if head else None
    if declared:
        head[0] = "\n"
    delimiter = declared[1] if declared else _delimiter(head, one_column=outputs == 1)
    sheet = Sheet(text.name, [], delimiter, text.guessed, lines=text.count, ends_in_newline=text.ends_in_newline)
    may_be_cut = outputs is not None and not text.ends_in_newline
    rows = _rows(chain(head, lines), sheet, skip_rows, may_be_cut)
    sheet.more = _without_cut_line(rows, sheet) if may_be_cut else rows
    sheet.rows = list(islice(sheet.more, PIECE))
    return sheet


def is_workbook(path: FilePath) -> bool:
    return str(path) != "-" and (
        readable(path, ANY_SIZE).suffix.lower() in (".xlsx", ".xlsm") or zipfile.is_zipfile(path)
    )


def open_sheet(
    path: FilePath,
    encoding: str | None = None,
    sheet: str | None = None,
    outputs: int | None = None,
    skip_rows: int = 0,
) -> Sheet:
    """A log has so many `outputs`. With one, "1,5" under one heading is a number. A log's last line may be cut."""
    if as_path(path).suffix.lower() in (".xls", ".ods"):
        raise ProblemError(f"{path}: save it as .xlsx or CSV")
    if not is_workbook(path):
        return sheet_of(open_text(path, encoding), outputs, skip_rows)
    found = read_workbook(readable(path), sheet)
    found.rows = [row for row in found.rows if row.line > skip_rows]
    return found


def read_sheet(path: FilePath, sheet: str | None = None) -> Sheet:
    """A whole table, within the limit on a file's size."""
    return open_sheet(readable(path), sheet=sheet).whole()
