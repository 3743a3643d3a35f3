"""The long format: a row for each measurement, with its time, its sensor and its value."""

import unicodedata
from collections.abc import Collection, Sequence
from functools import partial
from itertools import combinations

import numpy as np

from ...errors import ProblemError
from .cells import Row, is_comment, is_missing, is_reading
from .columns import ColumnFinder, folded, listed_names, spellings, words_of
from .layout import Headed
from .times.stamps import is_date, is_dated_column, read_times, stamp_of

VALUE_NAMES = ("value", "val", "reading", "measurement", "_value", "wert", "state")
SERIES_NAMES = ("sensor", "id", "sensor_id", "channel", "tag", "name", "entity_id", "device", "device_id", "node")


def _series(rows: list[Row], labels: list[int], names: Sequence[str]) -> tuple[tuple[int, ...], dict[str, str]]:
    """The column or the two that name the most outputs, and for each of its series that names one, that heading."""
    wanted, by_words = set(map(folded, names)), {words_of(name): name for name in names}
    distinct = {tuple(row.cells[j] for j in labels) for row in rows}
    best: tuple[tuple[int, ...], dict[str, str]] = ((), {})
    for places in [*combinations(range(len(labels)), 1), *combinations(range(len(labels)), 2)]:
        parts = {".".join(own := [cells[i] for i in places]): own for cells in distinct}
        found = {key: by_words.get(words_of(key), key) if places[1:] else key for key in parts}
        # The two may be named in the other order, unless that is another series.
        turned = {key: by_words.get(words_of(" ".join(own[::-1]))) for key, own in parts.items() if places[1:]}
        found |= {key: name for key, name in turned.items() if name and name not in found.values()}
        found = {key: name for key, name in found.items() if wanted & spellings(name)}
        best = (tuple(labels[i] for i in places), found) if len(found) > len(best[1]) else best
    return best


def _lookalikes(series: Collection[str], names: Sequence[str]) -> list[str]:
    """A series that is spelt in two ways loses the readings of one, and nothing else would show that."""
    by_words: dict[str, list[str]] = {}
    for own in series:
        by_words.setdefault(words_of(unicodedata.normalize("NFKC", own)), []).append(own)
    wanted = set(map(words_of, names))
    return [
        f"The series {listed_names(alike)} were taken for different ones. If they are one, spell them alike."
        for words, alike in by_words.items()
        if words in wanted and len(alike) > 1 and not set(alike) <= set(names)
    ]


def widened(table: Headed, names: Sequence[str], time: str | int | None) -> Headed:
    """The table with a row per time and a column per sensor, if it lists outputs by row; else the table as it is."""
    sheet, width = table.sheet, len(table.headings)
    first = next((row for row in table.rows if row.cells[width - 1 :] and any(row.cells) and not is_comment(row)), None)
    if width < 3 or not first or set(map(folded, names)) & set().union(*map(spellings, table.headings)):
        return table
    headings = list(map(folded, table.headings))
    valued = [is_reading(cell) or is_missing(cell) or is_date(cell) for cell in first.cells]
    if not (labels := [j for j in range(width) if headings[j] in SERIES_NAMES or not valued[j]]):
        return table
    # A series may begin anywhere in the file.
    table.rows += sheet.more
    data = [row for row in table.rows if any(row.cells) and not is_comment(row)]
    sample = [row for row in data if len(row.cells) >= width]
    series, renamed = _series(sample, labels, names)
    if not series:
        return table
    numeric = [j for j in range(width) if j not in series and any(is_reading(row.cells[j]) for row in sample)]
    value = next((j for j in numeric if headings[j] in VALUE_NAMES), numeric[-1] if numeric else series[0])
    finder = ColumnFinder(dict(enumerate(table.headings)), ["value"], partial(is_dated_column, sample))
    timed = finder.find(time, {"value": value + 1}).time
    if not timed or value in series:
        raise ProblemError(f"{sheet.name}: a column lists the outputs, so this long table needs a time and a value too")
    found: dict[tuple[str, ...], tuple[int, dict[str, str]]] = {}
    sensors: dict[str, None] = {}
    for row in data:
        if len(row.cells) < width or any(row.cells[width:]):
            raise sheet.fail(row, f"expected {width} cells, found {len(row.cells)}")
        key = ".".join(row.cells[j] for j in series)
        sensors[name := renamed.get(key, key)] = None
        # Series that nobody reads must not add times of their own.
        if key in renamed:
            _, values = found.setdefault(tuple(row.cells[j] for j in timed), (row.line, {}))
            if values.setdefault(name, row.cells[value]) != row.cells[value]:
                hint = "; if two columns name a series, join them, as in --column OUTPUT=room1.temp"
                raise sheet.fail(row, f"{key} has a second value at this time{hint if len(labels) > 1 else ''}")
    rows = [Row(line, [*stamp, *(values.get(name, "") for name in sensors)]) for stamp, (line, values) in found.items()]
    # The file may list one sensor after another.
    times = read_times(
        sheet, [row.line for row in rows], [stamp_of(row.cells, range(len(timed))) for row in rows]
    ).offsets
    rows = [rows[i] for i in np.argsort(times, kind="stable")]
    naming = " with ".join(repr(finder.label(j)) for j in series)
    sheet.note(f"This is a long table: {naming} names the output, and {finder.label(value)!r} has its value.")
    if others := [name for name in sensors if name not in renamed.values()]:
        sheet.note(f"{len(others)} other series were not used: {listed_names(others)}.")
    sheet.warnings += _lookalikes(sensors, names)
    sheet.ends_in_newline = True
    units = [Row(row.line, row.cells[timed[0] :][:1]) for row in table.units]
    return Headed(sheet, [*(table.headings[j] or "time" for j in timed), *sensors], rows, table.model, True, units)
