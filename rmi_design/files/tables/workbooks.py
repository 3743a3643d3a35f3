"""An xlsx workbook's sheet as rows."""

import warnings
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from ... import ceilings
from ...errors import ProblemError, unknown
from ..disk import require_unpackable
from .cells import Days, Row, Sheet, Typed, tidied

MOST_CELLS = 50_000_000
# Excel counts days from here, so a time of day that has passed midnight comes back as a date just after it.
DAY_ZERO = datetime(1899, 12, 31)

# A sheet's filled cells: by row number, each cell by its column.
Filled = dict[int, dict[int, Any]]


def _cell_text(value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Typed(repr(value))
    if isinstance(value, Days):
        return value
    if isinstance(value, datetime) and value.year <= 1900:
        value = max(value - DAY_ZERO, value - datetime.combine(value, datetime.min.time()))
    if isinstance(value, timedelta) and value < timedelta(0):
        return f"{value.total_seconds():.3f} s"
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(".000")
    return value.isoformat() if hasattr(value, "isoformat") else tidied(str(value))


def _value(cell: Any) -> Any:
    """A fraction that is shown with no decimals is how pandas stores a duration."""
    return Days(repr(cell.value)) if isinstance(cell.value, float) and cell.number_format == "0" else cell.value


def _filled_cells(path: Path, data_only: bool) -> dict[str, Filled]:
    """Only what is filled is kept, since a cell that is merely formatted can lie a million rows down."""
    import openpyxl

    found: dict[str, Filled] = {}
    with open(path, "rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        for page in openpyxl.load_workbook(stream, read_only=True, data_only=data_only).worksheets:
            page.reset_dimensions()  # some writers state them wrongly
            found[page.title] = rows = {}
            for line, row in enumerate(page.iter_rows(), start=1):
                # A formula whose stored result is the empty text has the type "str".
                cells = {
                    j: _value(cell) for j, cell in enumerate(row) if cell.value is not None or cell.data_type == "str"
                }
                if cells:
                    rows[line] = cells
    return found


def read_workbook(path: Path, sheet: str | None) -> Sheet:
    try:
        require_unpackable(path, ceilings.FILE_BYTES)
        stored, written = _filled_cells(path, data_only=True), _filled_cells(path, data_only=False)
    except ProblemError:
        raise
    except Exception as error:
        raise ProblemError(f"{path}: this is not a readable xlsx workbook ({error})") from None
    filled = [name for name, rows in written.items() if rows]
    if sheet is None and len(filled) > 1:
        raise ProblemError(
            f"{path}: several sheets hold data ({', '.join(filled)}); "
            f"choose one with --sheet, or in a problem file as {path.name}:NAME"
        )
    name = sheet or (filled or list(stored))[0]
    if name not in stored:
        raise unknown("sheet", name, stored, str(path))
    rows, found = stored[name], Sheet(str(path), [], None)
    for line, cells in written[name].items():
        if cells.keys() - rows.get(line, {}).keys():
            raise found.fail(
                Row(line, []), "a formula has no stored value; open the workbook in a spreadsheet and save it"
            )
    last, width = max(rows, default=0), max((max(cells) + 1 for cells in rows.values()), default=0)
    if last * width > MOST_CELLS:
        raise ProblemError(f"{path}: its cells reach row {last:,} and column {width:,}; delete those outside the table")
    for line in range(1, last + 1):
        cells = rows.get(line, {})
        found.rows.append(Row(line, ["" if cells.get(j) is None else _cell_text(cells[j]) for j in range(width)]))
    return found
