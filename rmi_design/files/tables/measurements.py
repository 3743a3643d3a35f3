"""A table of measurements, as people save it, matched to a problem's outputs."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ... import ceilings
from ...errors import ProblemError
from ...numerics.linalg import Array
from ..disk import FilePath
from .cells import Row, Sheet, is_comment, is_missing, is_number, numbers, read_sheet
from .columns import folded, match_columns
from .timestamps import is_clock, is_date, positions

_TIME_NAME = re.compile(r"(t|k|n|step|index|sample|hour|day|date|datetime|time|timestamp|zeit|datum)([ _(\[].*)?")


@dataclass
class Measurements:
    """`values[row, output]`, with NaN where a sample is missing. `times` are as the file spells them."""

    values: Array
    times: list[str] | None
    time_name: str
    notes: list[str]


def _is_data(row: Row, width: int) -> bool:
    filled = [cell for cell in row.cells if cell]
    if not filled or (width > 1 and len(row.cells) == 1):
        return False
    first = filled[0]
    return is_number(first) or is_missing(first) or (is_date(first) and (len(filled) > 1 or len(row.cells) == width))


def _uncomment(sheet: Sheet, rows: Iterable[Row]) -> None:
    """A header may be written as a comment."""
    for row in filter(is_comment, rows):
        row.cells[0] = row.cells[0].lstrip("#% ")
        if sheet.delimiter == " " and row.cells[:1] == [""]:
            del row.cells[0]


def _header_by_name(rows: list[Row], first: int, names: Sequence[str]) -> int | None:
    """The row that names the most outputs. It may be the first that looks like data, if the names are numbers."""
    wanted = {folded(name) for name in names}
    matches = [len(wanted & set(map(folded, row.cells))) for row in rows[: first + 1]]
    if first < len(rows) and matches[first] == len(wanted) > max(matches[:first], default=0):
        return first
    if any(matches[:first]):
        return max(range(first), key=lambda i: (matches[i], i))
    return None


def _header_by_width(sheet: Sheet, first: int, width: int) -> Row | None:
    """The last row above the data, if it has about as many cells."""
    above = [row for row in sheet.rows[:first] if any(row.cells)]
    needed = max(_filled(sheet.rows[first]) - 1, min(width, 2))
    if not above or _filled(above[-1]) < needed:
        return None
    header = above[-1]
    start = header.cells[0]
    if start and not _TIME_NAME.fullmatch(folded(start)) and any(map(is_number, header.cells)):
        raise sheet.fail(header, f"this is neither a header nor a row of numbers: it starts with {start[:40]!r}")
    return header


def _filled(row: Row) -> int:
    return len([cell for cell in row.cells if cell])


def _counts_columns(row: Row) -> bool:
    """Whether the row is 0, 1, 2, ..., as pandas labels columns that have no names."""
    labels = [cell for cell in row.cells if cell]
    return len(labels) > 1 and labels == list(map(str, range(len(labels))))


def _split(sheet: Sheet, names: Sequence[str]) -> tuple[Row | None, list[Row]]:
    """The header, if there is one, and the rows under it."""
    rows = sheet.rows
    filled = [row for row in rows if any(row.cells)]
    if not filled:
        raise ProblemError(f"{sheet.name}: the file holds no data")
    width = max(len(row.cells) for row in filled[-3:])
    first = next((i for i, row in enumerate(rows) if _is_data(row, width)), len(rows))
    _uncomment(sheet, rows[:first])
    if (named := _header_by_name(rows, first, names)) is not None:
        return rows[named], rows[named + 1 :]
    if first == len(rows):
        raise ProblemError(f"{sheet.name}: found no rows of numbers")
    if (header := _header_by_width(sheet, first, width)) is not None:
        return header, rows[first:]
    if _counts_columns(rows[first]):
        if rows[first].cells[0] == "":
            return rows[first], rows[first + 1 :]
        if any("." in "".join(row.cells) for row in filled[1:2]):
            raise sheet.fail(rows[first], "0, 1, ... may be column numbers or data; put the outputs' names in a header")
    while first and len(rows[first - 1].cells) == width > 1 and not any(rows[first - 1].cells):
        first -= 1  # with no header, empty cells above the first numbers are missing samples too
    return None, rows[first:]


def _rectangle(sheet: Sheet, header: Row | None, rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The headings and the rows, all of one width, without comments, outer blank rows and unused columns."""
    rows = [row for row in rows if not is_comment(row)]
    filled = [i for i, row in enumerate(rows) if any(row.cells)]
    if not filled:
        raise ProblemError(f"{sheet.name}: there are no rows under the header")
    model = header or rows[filled[0]]
    width = max(j for j, cell in enumerate(model.cells) if cell) + 1 if header else len(model.cells)
    rows = rows[next(i for i, row in enumerate(rows) if len(row.cells) == width or i == filled[0]) : filled[-1] + 1]
    for row in rows:
        if any(row.cells) and (len(row.cells) < width or any(row.cells[width:])):
            hint = ""
            if len(row.cells) > width and sheet.delimiter == ",":
                hint = "; if it has decimal commas, separate the columns with semicolons"
            raise sheet.fail(row, f"expected {width} cells as in line {model.line}, found {len(row.cells)}{hint}")
        if not row.cells and width == 1:
            raise sheet.fail(
                row,
                "in a single column, an empty line may be a missing sample or nothing; write NaN or delete it",
            )
    rows = [Row(row.line, (row.cells + [""] * width)[:width]) for row in rows if len(row.cells) >= min(width, 2)]
    return header.cells[:width] if header else [""] * width, rows


def _time_columns(headings: list[str], rows: list[Row], used: list[int], names: Sequence[str]) -> list[int]:
    outputs, cells = {folded(name) for name in names}, next(row.cells for row in rows if any(row.cells))
    others = [j for j in used if folded(headings[j]) not in outputs]
    dated = [j for j in others if is_date(cells[j])]
    if len(dated) > 1 and is_clock(cells[dated[1]]) and not is_clock(cells[dated[0]]):
        return dated[:2]
    named = [j for j in others if _TIME_NAME.fullmatch(folded(headings[j]))]
    if dated or named:
        return (dated or named)[:1]
    # Else a leading column that no output needs: one too many where none is named, or one with no heading.
    by_order = len(others) == len(used)
    spare = len(used) == len(names) + 1 if by_order else not headings[used[0]]
    return used[:1] if spare and others[:1] == used[:1] else []


def read_measurements(
    path: FilePath,
    names: Sequence[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    fill_gaps: bool = False,
) -> Measurements:
    """Read a CSV or xlsx table for the outputs `names`. docs/files.md says what is accepted."""
    table = read_sheet(path, encoding, sheet, one_column=len(names) == 1)
    header, rows = _split(table, names)
    headings, rows = _rectangle(table, header, rows)
    used = [j for j, heading in enumerate(headings) if heading or any(row.cells[j] for row in rows)]
    if header is None and len(used) < len(names):
        used = list(range(len(headings)))
    timed = _time_columns(headings, rows, used, names)
    columns = [j for j in used if j not in timed]
    try:
        order, note = match_columns([headings[j] or f"(column {j + 1})" for j in columns], names)
    except ProblemError as error:
        guess = "; the file is not UTF-8, so --encoding may be needed" if table.guessed_encoding else ""
        raise ProblemError(f"{path}: {error}{guess}") from None
    if table.guessed_encoding and note and "order" in note and not "".join(names).isascii():
        raise ProblemError(
            f"{path}: the file is not UTF-8 and no heading matches an output; name its code page with --encoding"
        )
    notes = [note] if note else []
    if timed:
        rows = [row for row in rows if any(row.cells)]
    elif empty := [str(row.line) for row in rows if not any(row.cells)]:
        notes.append(
            f"With no time column, the empty row(s) {', '.join(empty[:10])} count as steps with every sample missing."
        )
    values = numbers(table, rows, [columns[j] for j in order], decimal)
    if not timed:
        return Measurements(values, None, "", notes)

    stamps = [
        " ".join(row.cells[j].removesuffix("T00:00:00") if timed[1:] else row.cells[j] for j in timed) for row in rows
    ]
    steps = positions(table, rows, stamps, fill_gaps, decimal)
    if steps[-1] >= ceilings.HORIZON:
        raise ProblemError(
            f"{path}: the record spans {steps[-1] + 1:,.0f} steps, over the limit of {ceilings.HORIZON:,}"
        )
    record, times = (
        np.full((int(steps[-1]) + 1, len(names)), np.nan),
        np.full(int(steps[-1]) + 1, "", dtype=object),
    )
    record[steps.astype(int)], times[steps.astype(int)] = values, stamps
    if len(record) > len(rows):
        notes.append(f"{len(record) - len(rows):,} skipped step(s) were taken as missing samples.")
    return Measurements(record, times.tolist(), headings[timed[0]] or "time", notes)
