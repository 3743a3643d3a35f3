"""A table of measurements, as people save it, matched to a problem's outputs."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ... import ceilings
from ...errors import ProblemError
from ...estimation.estimate import Estimate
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


def _split(sheet: Sheet, names: Sequence[str]) -> tuple[Row | None, list[Row]]:
    """The header, if there is one, and the rows under it."""
    rows = sheet.rows
    filled = [row for row in rows if any(row.cells)]
    if not filled:
        raise ProblemError(f"{sheet.name}: the file holds no data")
    width = max(len(row.cells) for row in filled[-3:])
    first = next((i for i, row in enumerate(rows) if _is_data(row, width)), len(rows))
    wanted = {folded(name) for name in names}
    for row in filter(is_comment, rows[:first]):
        row.cells[0] = row.cells[0].lstrip("#% ")
        if sheet.delimiter == " " and row.cells[:1] == [""]:
            del row.cells[0]
    matches = [len(wanted & set(map(folded, row.cells))) for row in rows[: first + 1]]
    if first < len(rows) and matches[first] == len(wanted) > max(matches[:first], default=0):
        return rows[first], rows[first + 1 :]
    if any(matches[:first]):
        top = max(range(first), key=lambda i: (matches[i], i))
        return rows[top], rows[top + 1 :]
    if first == len(rows):
        raise ProblemError(f"{sheet.name}: found no rows of numbers")
    above = [row for row in rows[:first] if any(row.cells)]
    if above and sum(map(bool, above[-1].cells)) >= max(sum(map(bool, rows[first].cells)) - 1, min(width, 2)):
        header = above[-1]
        if header.cells[0] and not _TIME_NAME.fullmatch(folded(header.cells[0])) and any(map(is_number, header.cells)):
            raise sheet.fail(
                header,
                f"this is neither a header nor a row of numbers: it starts with {header.cells[0][:40]!r}",
            )
        return header, rows[first:]
    labels = [cell for cell in rows[first].cells if cell]
    if len(labels) > 1 and labels == list(map(str, range(len(labels)))) and rows[first].cells[0] == "":
        return rows[first], rows[first + 1 :]
    if (
        len(labels) > 1
        and labels == list(map(str, range(len(labels))))
        and any("." in "".join(r.cells) for r in filled[1:2])
    ):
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
            hint = "; if it has decimal commas, separate the columns with semicolons" * (
                len(row.cells) > width and sheet.delimiter == ","
            )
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
    by_order = len(others) == len(used)
    leading = others[:1] == used[:1] and (len(used) == len(names) + 1 if by_order else not headings[used[0]])
    return (dated or named or used[:leading])[:1]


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
        guess = "; the file is not UTF-8, so --encoding may be needed" * table.guessed_encoding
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


def estimate_table(estimate: Estimate, measurements: Measurements) -> tuple[list[str], list[list[object]]]:
    """Each row estimates the state at its own time. A predictor's last row is one step past the record."""
    first = int(estimate.form == "filter")
    names = estimate.state_names
    header: list[str] = ["k", *names, *(f"var({name})" for name in names)]
    figures = np.hstack([estimate.states, estimate.variances]).tolist()
    rows = [[k, *figures[k]] for k in range(first, len(figures))]
    if measurements.times is None:
        return header, rows
    label = "time" if folded(measurements.time_name) == "k" else measurements.time_name
    return [label, *header], [[time, *row] for time, row in zip([*measurements.times, ""], rows, strict=False)]
