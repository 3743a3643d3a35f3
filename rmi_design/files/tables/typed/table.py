"""A table whose columns have types, read a column at a time. Every such source gives the same for the same table."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import repeat
from typing import Any

import numpy as np

from ....errors import ProblemError
from ....numerics.linalg import Array
from .. import sheets
from ..cells import Row, Sheet, Typed, numbers, tidied
from ..columns import ColumnFinder, is_counter_name, is_time_name, spellings
from ..layout import Headed
from ..long import SERIES_NAMES, widened
from ..options import ReadOptions
from ..reader import Reader
from ..times.stamps import Times, is_date, is_date_and_clock, is_dated_column, number_times, read_times, stamp_of
from ..times.steps import Rows
from ..times.units import is_epoch

# For each of pandas' periods: NumPy's unit, how many of those make one, and where the period 0 begins.
_PERIODS = {unit: (unit, 1, 0) for unit in ("ns", "us", "ms", "s", "h", "D", "M", "Y")}
_PERIODS |= {"min": ("m", 1, 0), "Q": ("M", 3, 0), "W": ("D", 7, -10)}


def _cell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, bool | np.bool_):
        return Typed(int(value))
    return Typed(value) if isinstance(value, int | float | np.number) else tidied(str(value))


@dataclass
class Column:
    """`values` are numbers, datetime64, timedelta64, or objects with None for a missing one.

    Dates that are `zoned` are in UTC. `unit` is one that the file states beside the heading.
    """

    heading: str
    values: Array
    zoned: bool = False
    unit: str = ""

    @classmethod
    def of_periods(cls, heading: str, ordinals: Array, frequency: str) -> "Column":
        """pandas counts periods from 1970. Those with no fixed unit stay numbers."""
        code = re.sub(r"^\d+|-.*", "", frequency)
        if code not in _PERIODS:
            return cls(heading, ordinals)
        unit, size, start = _PERIODS[code]
        return cls(heading, (size * ordinals + start).astype(f"M8[{unit}]"), zoned=True)

    @property
    def is_temporal(self) -> bool:
        return self.values.dtype.kind in "mM"

    @property
    def is_text(self) -> bool:
        return self.values.dtype.kind not in "mMfiub"

    def cells(self, rows: slice = slice(None)) -> list[str]:
        """As a CSV file would have them."""
        values = self.values[rows]
        if values.dtype.kind == "m":
            return [f"{seconds!r} s" for seconds in _in_seconds(values).tolist()]
        if values.dtype.kind == "M":
            exact = (unit for unit in ("s", "ms", "us") if (values.astype(f"M8[{unit}]") == values).all())
            spelt = np.datetime_as_string(values, next(exact, "ns"), "UTC" if self.zoned else "naive")  # type: ignore[call-overload]
            return [text.replace("T", " ") for text in spelt.tolist()]
        if values.dtype.kind == "f" and values.dtype.itemsize < 8:
            return list(map(Typed, values.astype(str).tolist()))  # the digits that single precision stands for
        return list(map(Typed if values.dtype.kind in "fiu" else _cell, values.tolist()))

    @property
    def is_dated(self) -> bool:
        if not self.is_text:
            return self.is_temporal
        return is_dated_column([Row(0, ["", cell]) for cell in self.cells(slice(20)) + self.cells(slice(-1, None))], 1)

    def times(self, rows: slice, stamps: list[str]) -> Times:
        """Of dates or durations. A month or a year has its mean length."""
        values = self.values[rows]
        offsets, local = _in_seconds(values - values[0]), None
        if values.dtype.kind == "M" and not self.zoned:
            local = float(_in_seconds(values[0] - np.datetime64("1970")))
        return Times(offsets, stamps[0], stamps[-1], bare=False, local=local)


def _in_seconds(durations: Any) -> Any:
    by_calendar = np.datetime_data(durations.dtype)[0] in ("M", "Y")
    return (durations.astype("m8[s]") if by_calendar else durations) / np.timedelta64(1, "s")


@dataclass
class Table:
    """`index` has the levels of a pandas index. Rows are numbered from `first_row` in messages."""

    name: str
    columns: list[Column]
    index: list[Column] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    first_row: int = 1

    def __len__(self) -> int:
        return next((len(column.values) for column in [*self.columns, *self.index]), 0)

    def timed_index(self, has_unit: bool = False) -> Column | None:
        """The level that holds times. Whole numbers with no name do only as an epoch, or if they are given a unit."""
        for level in self.index if len(self) else ():
            kind, first = level.values.dtype.kind, level.values[0]
            if level.is_temporal or is_time_name(level.heading) or (level.is_text and is_date(str(first))):
                return level
            if len(self.index) == 1 and (kind == "f" or (kind in "iu" and (has_unit or is_epoch(float(first))))):
                return level
        return None


def _widened(table: Table, sheet: Sheet, headings: list[str], options: ReadOptions) -> Table:
    """A long table with a column for each series; any other as it is."""
    timed = table.timed_index(options.time_unit is not None)
    levels = [level for level in table.index if level is timed or level.heading]
    every = [*levels, *table.columns]
    named = set().union(*map(spellings, headings)) & set().union(*(spellings(own.heading) for own in every))
    if named or not any((own.is_text and not own.is_dated) or own.heading.lower() in SERIES_NAMES for own in every):
        return table
    cells = zip(*(column.cells() for column in every), strict=True)
    rows = [Row(line, list(row)) for line, row in enumerate(cells, start=table.first_row)]
    long = Headed(sheet, [own.heading or "time" for own in every], rows, Row(0, []), has_header=True)
    if (wide := widened(long, headings, options.time)) is long:
        return table
    columns = np.array([row.cells for row in wide.rows], dtype=object).T
    return Table(table.name, list(map(Column, wide.headings, columns)), first_row=table.first_row)


class TypedReader(Reader):
    def __init__(self, table: Table, names: Sequence[str], options: ReadOptions) -> None:
        self.names, self.options = list(names), options
        self.sheet = Sheet(table.name, [], None, notes=list(table.notes), mark=options.decimal)
        self.sheet.advice = "say which with --decimal"
        self.table = table = _widened(table, self.sheet, options.headings(self.names), options)
        asked = [level for level in table.index if level.heading and level.heading == str(options.time)]
        self._all = [*table.columns, *asked]
        finder = ColumnFinder(self._headings(), self.names, cache(lambda j: self._all[j].is_dated))
        try:
            self.columns = finder.find(options.time, options.columns or {})
        except ProblemError as error:
            raise ProblemError(f"{table.name}: {error}") from None
        if dates := [finder.label(j) for j in self.columns.outputs if self._all[j].is_temporal]:
            raise ProblemError(f"{table.name}: the column {dates[0]!r} holds times, and no measurements")
        self._time = self._time_columns(finder)
        if self._time:
            first = self._time[0]
            self.time_name, self.time_heading = first.heading, f"{first.heading or 'time'} {first.unit}".strip()

    def _headings(self) -> dict[int, str]:
        """A column of nothing but None is left out if there are others to spare."""
        headings = {j: column.heading for j, column in enumerate(self._all)}
        wanted = set().union(*map(spellings, self.options.headings(self.names)))
        filled = {j for j, own in enumerate(self._all) if not own.is_text or any(x is not None for x in own.values)}
        if len(filled) <= len(self.names):
            return headings
        return {j: heading for j, heading in headings.items() if j in filled or wanted & spellings(heading)}

    def _time_columns(self, finder: ColumnFinder) -> list[Column]:
        """An index of times gives way to a column of dates. A bare index also gives way to a column named as a time."""
        found, options = [self._all[j] for j in self.columns.time], self.options
        if len(found) == 2 and options.time is None and len(self.table):
            found = found if is_date_and_clock(*(own.cells(slice(1))[0] for own in found)) else found[:1]
        index = self.table.timed_index(options.time_unit is not None) if options.time is None else None
        if index is not None and found:
            surely = index.is_dated or (is_time_name(index.heading) and not is_counter_name(index.heading))
            named = is_time_name(found[0].heading) and not is_counter_name(found[0].heading)
            index = None if found[0].is_dated or (named and not surely) else index
        if index is not None:
            self.time_label = "the index"
            return [index]
        if found:
            self.time_label = " and ".join(f"the column {finder.label(j)!r}" for j in self.columns.time[: len(found)])
        elif options.time is None and any(_skips(level.values) for level in self.table.index):
            self.sheet.note("The index skips or repeats numbers, but each row was taken as one step.")
        return found

    def _values(self, rows: slice, lines: Sequence[int]) -> Array:
        outputs = self.columns.outputs
        values = np.empty((len(lines), len(outputs)))
        texts = [slot for slot, j in enumerate(outputs) if self._all[j].is_text]
        for slot, j in enumerate(outputs):
            if slot not in texts:
                values[:, slot] = self._all[j].values[rows]
        if texts:
            chosen = [outputs[slot] for slot in texts]
            cells = [own.cells(rows) if j in chosen else repeat("") for j, own in enumerate(self._all)]
            spelt = [Row(line, row) for line, *row in zip(lines, *cells, strict=False)]
            values[:, texts] = numbers(self.sheet, spelt, chosen, self.options.missing_words)
        for row, slot in np.argwhere(np.isinf(values))[:1].tolist():
            message = f"column {outputs[slot] + 1}: expected a finite number, or nothing, found infinity"
            raise self.sheet.fail(Row(lines[row], []), message)
        return values

    def _times(self, rows: slice, lines: Sequence[int]) -> tuple[Times | None, list[str]]:
        if not self._time or not lines:
            return None, []
        for column in self._time:
            if not column.is_text and (blank := ~np.isfinite(column.values[rows])).any():
                raise self.sheet.fail(Row(lines[int(np.argmax(blank))], []), "the time stamp is missing")
        first, cells = self._time[0], [column.cells(rows) for column in self._time]
        if len(cells) > 1:
            stamps = [stamp_of(row, range(len(row))) for row in zip(*cells, strict=True)]
            return read_times(self.sheet, lines, stamps), stamps
        if first.is_temporal:
            return first.times(rows, cells[0]), cells[0]
        # Only whole numbers can be dates, such as 20240131.
        exact = first.values.dtype.kind == "f" and (first.values[rows] % 1).any()
        times = number_times(cells[0]) if exact else read_times(self.sheet, lines, cells[0], self.time_heading)
        return times, cells[0]

    def rows(self, rows: slice = slice(None)) -> Rows:
        lines = range(self.table.first_row, self.table.first_row + len(self.table))[rows]
        return self._found(self._values(rows, lines), lines, *self._times(rows, lines))

    def _pieces(self, whole: bool) -> Iterator[Rows]:
        if whole:
            self._require_within_horizon(len(self.table))
        size = max(len(self.table), 1) if whole else sheets.PIECE
        return (self.rows(slice(first, first + size)) for first in range(0, len(self.table), size))


def _skips(index: Array) -> bool:
    return index.dtype.kind in "iu" and bool((np.diff(index) != 1).any())
