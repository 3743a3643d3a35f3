"""The long format: a row for each measurement, with its time, its sensor and its value."""

from collections.abc import Sequence
from functools import partial
from itertools import chain

import numpy as np

from ...errors import ProblemError
from .cells import Row, is_comment, is_number
from .columns import ColumnFinder, folded, spellings
from .layout import Headed
from .timestamps import is_dated_column, read_times, stamp_of

VALUE_NAMES = ("value", "val", "reading", "measurement", "_value", "wert")


def widened(table: Headed, names: Sequence[str], time: str | int | None) -> Headed:
    """The table with a row per time and a column per sensor, if a column lists outputs; else the table as it is."""
    sheet, wanted, width = table.sheet, set(map(folded, names)), len(table.headings)
    sample = [row for row in table.rows[:2000] if len(row.cells) >= width and any(row.cells) and not is_comment(row)]
    if width < 3 or wanted & {key for heading in table.headings for key in spellings(heading)}:
        return table

    def lists_outputs(j: int) -> bool:
        cells = {row.cells[j] for row in sample}
        says_sensor = folded(table.headings[j]) in ("sensor", "id", "sensor_id", "channel", "tag", "name")
        return (says_sensor or not any(map(is_number, cells))) and any(wanted & spellings(cell) for cell in cells)

    sensor = next(filter(lists_outputs, range(width)), None)
    if sensor is None:
        return table
    numeric = [j for j in range(width) if j != sensor and any(is_number(row.cells[j]) for row in sample)]
    value = next((j for j in numeric if folded(table.headings[j]) in VALUE_NAMES), numeric[-1] if numeric else sensor)
    finder = ColumnFinder(dict(enumerate(table.headings)), ["value"], partial(is_dated_column, sample))
    timed = finder.find(time, {"value": value + 1}).time
    if not timed or value == sensor:
        raise ProblemError(f"{sheet.name}: a column lists the outputs, so this long table needs a time and a value too")
    found: dict[tuple[str, ...], tuple[int, dict[str, str]]] = {}
    for row in chain(table.rows, sheet.more):
        if is_comment(row) or not any(row.cells):
            continue
        if len(row.cells) < width or any(row.cells[width:]):
            raise sheet.fail(row, f"expected {width} cells, found {len(row.cells)}")
        _, values = found.setdefault(tuple(row.cells[j] for j in timed), (row.line, {}))
        if values.setdefault(row.cells[sensor], row.cells[value]) != row.cells[value]:
            raise sheet.fail(row, f"{row.cells[sensor]} has a second value at this time")
    sensors = list(dict.fromkeys(name for _, values in found.values() for name in values))
    rows = [Row(line, [*stamp, *(values.get(name, "") for name in sensors)]) for stamp, (line, values) in found.items()]
    # The file may list one sensor after another.
    times = read_times(sheet, rows, [stamp_of(row, range(len(timed))) for row in rows]).seconds
    rows = [rows[i] for i in np.argsort(times, kind="stable")]
    sheet.note(
        f"This is a long table: {finder.label(sensor)!r} names the output, and {finder.label(value)!r} has its value."
    )
    sheet.ends_in_newline = True
    return Headed(sheet, [*(table.headings[j] or "time" for j in timed), *sensors], rows, table.model, has_header=True)
