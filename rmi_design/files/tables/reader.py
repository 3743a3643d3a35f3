"""What the readers of measurements share, whether a table's cells are text or have types."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from ... import ceilings
from ...errors import ProblemError
from ...numerics.linalg import Array
from .cells import Row, Sheet
from .columns import Columns, is_counter_name, is_time_name
from .options import ReadOptions
from .times.stamps import Times
from .times.steps import Rows, TimeColumn
from .times.units import unit_in

# What loggers write for "no reading".
SENTINELS = (-99, -99.9, -99.99, -999, -999.9, -999.25, -999.99, -9999, -99999, 999, 999.9, 9999, 99999, -32768, 65535)
TOO_LONG = f'over the limit of {ceilings.HORIZON:,} steps; with horizon = "infinite", `estimate` streams any length'


def _counts(heading: str, times: Times, stamps: Sequence[str]) -> bool:
    """Whether a column numbers the steps: by its name, or as a column with no such name that goes 0, 1, 2."""
    if not times.bare or unit_in(heading):
        return False
    if is_time_name(heading):
        return is_counter_name(heading)
    return not heading and all(map(str.isdecimal, stamps)) and np.diff(times.offsets).min(initial=np.inf) in (1, np.inf)


class Reader(ABC):
    """A table, matched to the `names` of a problem's outputs. `sheet` collects the notes."""

    names: list[str]
    options: ReadOptions
    sheet: Sheet
    columns: Columns
    # The time's heading, with any row of units under it, and what messages call that column. None if there is none.
    time_name: str = ""
    time_heading: str = ""
    time_label: str | None = None

    @abstractmethod
    def _pieces(self, whole: bool) -> Iterator[Rows]:
        """The rows; in one piece if they are wanted `whole`."""

    @property
    def notes(self) -> list[str]:
        """On what has been read so far."""
        untimed = self.time_label is None and not self.options.time
        advice = ["No column is the time, so each row is one step; --time names one."] if untimed else []
        return [*self.sheet.notes, *self.columns.notes, *advice]

    def pieces(self, whole: bool = False) -> Iterator[Rows]:
        """Resampling sorts the rows, so it takes them whole."""
        empty = np.isin(self.columns.outputs, self.columns.guessed)
        rows = None
        for rows in self._pieces(whole or bool(self.options.resample)):
            empty &= np.isnan(rows.values).all(axis=0)
            yield rows
        if rows is None:
            raise ProblemError(f"{self.sheet.name}: there are no rows under the header")
        if empty.any():
            blank = f"{self.names[int(np.argmax(empty))]} would be read from a column that has no sample at all"
            raise ProblemError(f"{self.sheet.name}: {blank}; if that is meant, name the column, or use --column")

    def whole(self) -> Rows:
        (rows,) = self.pieces(whole=True)
        return rows

    def _require_within_horizon(self, rows: int) -> None:
        if rows > ceilings.HORIZON and not self.options.resample:
            raise ProblemError(f"{self.sheet.name}: the record is {TOO_LONG}")

    def _blank_marks(self, values: Array, lines: Sequence[int]) -> None:
        """Blank the values that the user calls missing, and note any other that looks like such a mark."""
        values[np.isin(values, self.options.missing_numbers)] = np.nan
        suspect = np.isin(values, SENTINELS)
        for j in np.flatnonzero(suspect.any(axis=0)).tolist():
            rest = values[~suspect[:, j] & ~np.isnan(values[:, j]), j]
            i = int(np.argmax(suspect[:, j]))
            if len(rest) and np.abs(rest - values[i, j]).min() > np.ptp(rest):
                found = f"{self.names[j]} is {values[i, j]:g} in {self.sheet.place(Row(lines[i], []))}"
                advice = f"If that marks a missing sample, say --missing={values[i, j]:g}."
                return self.sheet.note(f"{found}, far from its other values. {advice}")
        return None

    def _found(self, values: Array, lines: Sequence[int], times: Times | None, stamps: list[str]) -> Rows:
        sheet, options, time = self.sheet, self.options, None
        self._blank_marks(values, lines)
        if self.time_label is None and (options.resample or options.time_unit):
            option = "--resample" if options.resample else "--time-unit"
            raise ProblemError(f"{sheet.name}: {option} needs a time column; name one with --time")
        if times is not None and self.time_label is not None:
            counts = options.time_unit is None and not options.resample and _counts(self.time_heading, times, stamps)
            name = self.time_name or "time"
            time = TimeColumn(times, stamps, lines, sheet.line_word, name, self.time_label, self.time_heading, counts)
        return Rows(sheet.name, self.names, values, time, options, self.notes, sheet.warnings)
