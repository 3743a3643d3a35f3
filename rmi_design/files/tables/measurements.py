"""A table of measurements, as people save it, matched to a problem's outputs.

The rule: obey what the file states, note every choice that is made, and take an option that overrules it.
"""

from collections.abc import Iterator, Sequence
from functools import cache, partial
from itertools import chain, islice

import numpy as np

from ... import ceilings
from ...errors import ProblemError
from ...numerics.linalg import Array
from ..disk import FilePath, as_path, readable
from ..variables import ARRAY_SUFFIXES
from .cells import Row, is_comment, is_missing, is_number, numbers, require_clear_points
from .columns import ColumnFinder, Columns, folded, is_time_name, spellings
from .layout import table_of, without_summaries
from .long import widened
from .options import ReadOptions
from .reader import TOO_LONG, Reader
from .sheets import PIECE, open_sheet
from .times.stamps import is_date_and_clock, is_dated_column, read_times, stamp_of
from .times.steps import Rows
from .typed.arrays import array_table
from .typed.parquet import PARQUET, parquet_table
from .typed.table import TypedReader


def reader_of(path: FilePath, names: Sequence[str], options: ReadOptions) -> Reader:
    suffix = as_path(path).suffix.lower()
    if suffix in PARQUET:
        return TypedReader(parquet_table(readable(path)), names, options)
    if suffix in ARRAY_SUFFIXES:
        return TypedReader(array_table(readable(path), names, options), names, options)
    return TextReader(path, names, options)


class TextReader(Reader):
    """Reads a CSV file or a workbook a piece at a time, so that its length does not matter."""

    def __init__(self, path: FilePath, names: Sequence[str], options: ReadOptions) -> None:
        self.names, self.options = list(names), options
        sheet = open_sheet(path, options.encoding, options.sheet, len(names), options.skip_rows)
        sheet.mark, sheet.advice = options.decimal, "say which with --decimal"
        headings = options.headings(self.names)
        self.sheet, self.table = sheet, widened(table_of(sheet, headings), headings, options.time)
        self.columns = self._columns()
        for j in self.columns.time[:1]:
            self.time_name, self.time_heading = self.table.headings[j], self.table.with_unit(j)
            # With no header, a first column that goes 0, 1, 2 is as likely to be seconds as a count.
            self.time_heading = self.time_heading if self.table.has_header else "time"

    def _columns(self) -> Columns:
        table, sheet, options = self.table, self.sheet, self.options
        rows = [row for row in table.rows if any(row.cells) and not is_comment(row)] or table.rows
        used = [j for j in range(len(table.headings)) if any(any(row.cells[j : j + 1]) for row in rows)]
        if table.has_header:  # an output may be empty, but a time may not
            wanted = {*map(folded, self.names), *map(folded, (options.columns or {}).values())}
            spare = len(used) > len(self.names)
            empty = [j for j, heading in enumerate(table.headings) if heading and j not in used]
            used += [
                j
                for j in empty
                if wanted & spellings(table.headings[j]) or not (spare or is_time_name(table.headings[j]))
            ]
            used.sort()
        elif len(used) < len(self.names):
            used = list(range(len(table.headings)))
        finder = ColumnFinder({j: table.headings[j] for j in used}, self.names, cache(partial(is_dated_column, rows)))
        try:
            columns = finder.find(options.time, options.columns or {})
        except ProblemError as error:
            guess = "; the file is not UTF-8, so --encoding may be needed" if sheet.guessed_encoding else ""
            raise ProblemError(f"{sheet.name}: {error}{guess}") from None
        if (
            sheet.guessed_encoding
            and any("in order" in note for note in columns.notes)
            and not "".join(self.names).isascii()
        ):
            raise ProblemError(
                f"{sheet.name}: the file is not UTF-8 and no heading matches an output; "
                "name its code page with --encoding"
            )
        pair = [cell for j in columns.time for cell in rows[0].cells[j : j + 1]]
        if len(pair) == 2 and options.time is None and not is_date_and_clock(*pair):
            columns.time = columns.time[:1]
        self.time_label = " and ".join(f"the column {finder.label(j)!r}" for j in columns.time) or None
        return columns

    def _is_data(self, row: Row) -> bool:
        """A row that starts with # is still data if that cell is a label, and its samples are all there."""
        if not is_comment(row):
            return True
        needed = [*self.columns.outputs, *self.columns.time]
        whole = 0 not in needed and len(row.cells) >= len(self.table.headings)
        samples = [row.cells[j] for j in self.columns.outputs] if whole else []
        if any(map(is_number, samples)) and all(is_number(cell) or is_missing(cell) for cell in samples):
            return True
        self.sheet.note(f"The comment in {self.sheet.place(row)} was skipped.")
        return False

    def _data_rows(self) -> Iterator[Row]:
        """The rows, all of one width. An empty one counts only between others, and only if there is no time."""
        table, sheet, width = self.table, self.sheet, len(self.table.headings)
        empty: list[Row] = []
        last = None
        for row in without_summaries(sheet, filter(self._is_data, chain(table.rows, sheet.more))):
            if not any(row.cells) or (self.columns.time and all(map(is_missing, row.cells))):
                counts = not self.columns.time and (len(row.cells) >= min(width, 2) or (width == 1 and last))
                empty += [row] if counts else []
                continue
            for blank in empty:
                if not blank.cells:
                    raise sheet.fail(
                        blank,
                        "in a single column, an empty line may be a missing sample or nothing; write NaN or delete it",
                    )
                yield Row(blank.line, [""] * width)
            if empty:
                lines = ", ".join(str(blank.line) for blank in empty[:10])
                sheet.note(f"With no time column, the empty row(s) {lines} count as steps with every sample missing.")
            if len(row.cells) != width:
                self._require_width(row, width)
            empty, last = [], row
            yield row
        if last is not None and not sheet.ends_in_newline and len(last.cells) - 1 in self.columns.outputs:
            sheet.note(
                f"The file ends inside {sheet.place(last)}, so its last number, {last.cells[-1]!r}, may be cut short."
            )

    def _require_width(self, row: Row, width: int) -> None:
        """Cells past the width may be empty, or lie under headings that most rows leave out."""
        allowed = max(width, sum(map(bool, self.table.model.cells)) if self.table.has_header else 0)
        if len(row.cells) < width or any(row.cells[allowed:]):
            commas = len(row.cells) > width and self.sheet.delimiter == ","
            hint = "; if it has decimal commas, separate the columns with semicolons" if commas else ""
            model = self.sheet.place(self.table.model)
            raise self.sheet.fail(row, f"expected {width} cells as in {model}, found {len(row.cells)}{hint}")

    def _pieces(self, whole: bool) -> Iterator[Rows]:
        sheet, columns, rows = self.sheet, self.columns, self._data_rows()
        if (
            whole
            and not self.options.resample
            and sheet.lines > ceilings.HORIZON + PIECE
            and len(self.table.rows) <= PIECE
        ):
            raise ProblemError(f"{sheet.name}: it has {sheet.lines:,} lines, {TOO_LONG}")
        values: list[Array] = []
        lines: list[int] = []
        stamps: list[str] = []

        def found() -> Rows:
            times = read_times(sheet, lines, stamps, self.time_heading) if stamps else None
            return self._found(np.concatenate(values), lines, times, stamps)

        while batch := list(islice(rows, PIECE)):
            require_clear_points(sheet, batch, columns.outputs, columns.time)
            values.append(numbers(sheet, batch, columns.outputs, self.options.missing_words))
            lines += [row.line for row in batch]
            stamps += [stamp_of(row.cells, columns.time) for row in batch if columns.time]
            self._require_within_horizon(len(lines))
            if not whole:
                yield found()
                values, lines, stamps = [], [], []
        if lines:
            yield found()
