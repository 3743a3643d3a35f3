"""A table of measurements, as people save it, matched to a problem's outputs.

The rule: obey what the file states, note every choice that is made, and take an option that overrules it.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain, islice
from typing import Any, cast

import numpy as np

from ... import ceilings
from ...errors import ProblemError, quoted
from ...numerics.linalg import Array
from ...values import series
from ..disk import FilePath, as_path, readable
from ..variables import ARRAY_SUFFIXES, PARQUET
from .cells import Row, is_comment, is_missing, is_number, numbers
from .columns import ColumnFinder, Columns, folded, is_time_name, spellings
from .layout import table_of
from .long import widened
from .sheets import PIECE, open_sheet
from .times.spacing import Spacing, Uneven, on_steps, skipped_steps, spread_over, time_notes
from .times.stamps import is_date_and_clock, is_dated_column, read_times, stamp_of, stamps_between
from .typed.arrays import array_sheet

# What loggers write for "no reading".
SENTINELS = (-99, -99.9, -99.99, -999, -999.9, -999.25, -999.99, -9999, -99999, 999, 999.9, 9999, 99999, -32768, 65535)
UNTIMED = "No column is the time, so each row is one step; --time names one."


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `read_measurements`."""

    time: str | int | None = None
    columns: Mapping[str, str | int] | None = None
    missing: Any = ()
    skip_rows: int = 0
    fill_gaps: bool = False
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    resample: float | None = None
    # Whether the model can take each row at its own time.
    uneven: bool = False

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ProblemError(f'decimal: expected "." or ",", found {quoted(self.decimal)}')
        if not isinstance(self.columns, Mapping | None):
            raise ProblemError(f"columns: expected a dict from outputs to headings, found {quoted(self.columns)}")
        series.whole(self.skip_rows, "skip_rows", 0, 10**9)
        vars(self)["resample"] = None if self.resample is None else series.positive(self.resample, "resample")

    @property
    def _marks(self) -> list[str]:
        return [
            str(mark).strip()
            for mark in (self.missing if isinstance(self.missing, list | tuple | set) else [self.missing])
        ]

    @property
    def missing_words(self) -> set[str]:
        return {mark.casefold() for mark in self._marks if not is_number(mark)}

    @property
    def missing_numbers(self) -> list[float]:
        return [float(mark.replace(",", ".")) for mark in self._marks if is_number(mark)]


@dataclass
class Piece:
    """`values[step, name]`, with NaN where a sample is missing. `times` are as the file spells them.

    `skipped` marks the steps that have no row in the file. `seconds` are the steps' times, unless they only count.
    """

    values: Array
    times: list[str] | None
    skipped: Array
    seconds: Array | None = None
    spacing: Spacing | None = None


def without_marks(values: Array, options: ReadOptions, place: Callable[[int], str], names: Sequence[str]) -> list[str]:
    """Blank the values that the user calls missing. Returns a note on any other that looks like such a mark."""
    values[np.isin(values, options.missing_numbers)] = np.nan
    suspect = np.isin(values, SENTINELS)
    for j in np.flatnonzero(suspect.any(axis=0)).tolist():
        rest = values[~suspect[:, j] & ~np.isnan(values[:, j]), j]
        i = int(np.argmax(suspect[:, j]))
        if len(rest) and np.abs(rest - values[i, j]).min() > np.ptp(rest):
            found = f"{names[j]} is {values[i, j]:g} in {place(i)}, far from its other values"
            return [f"{found}. If that marks a missing sample, say --missing={values[i, j]:g}."]
    return []


def _every_stamp(stamps: Sequence[str], seconds: Array, places: Array) -> list[str]:
    """With those of the skipped steps."""
    whole: list[str] = spread_over(places, np.array(stamps, dtype=object), "").tolist()
    for i in np.flatnonzero(np.diff(places) > 1).tolist():
        first, last = int(places[i]), int(places[i + 1])
        whole[first + 1 : last] = stamps_between(stamps[i], stamps[i + 1], last - first, seconds[i + 1] - seconds[i])
    return whole


class TableReader:
    """Reads a table a piece at a time, so that its length does not matter."""

    def __init__(self, path: FilePath, names: Sequence[str], options: ReadOptions) -> None:
        self.names, self.options = names, options
        if as_path(path).suffix.lower() in (*ARRAY_SUFFIXES, *PARQUET):
            sheet = array_sheet(readable(path), options.sheet, names)
        else:
            sheet = open_sheet(path, options.encoding, options.sheet, len(names) == 1, options.skip_rows)
        sheet.mark, sheet.advice = options.decimal, "say which with --decimal"
        headings = [*names, *map(str, (options.columns or {}).values())]
        laid_out = table_of(sheet, headings)
        self.sheet, self.table = sheet, widened(laid_out, headings, options.time)
        self.columns = self._columns()
        self.time_name = " ".join(self.table.headings[j] for j in self.columns.time[:1]) or "time"
        self._spacing, self._skipped = Spacing(np.zeros(0), None), 0
        self._last: Row | None = None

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
        self._time_label = " and ".join(f"the column {finder.label(j)!r}" for j in columns.time)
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
        for row in filter(self._is_data, chain(table.rows, sheet.more)):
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

    def _piece(self, rows: list[Row]) -> Piece:
        sheet, options = self.sheet, self.options
        values = numbers(sheet, rows, self.columns.outputs, options.missing_words)
        for note in without_marks(values, options, lambda i: sheet.place(rows[i]), self.names):
            sheet.note(note)
        if not self.columns.time:
            if options.resample:
                raise ProblemError(f"{sheet.name}: --resample needs a time column; name one with --time")
            return Piece(values, None, np.zeros(len(values), dtype=bool))
        # The last row of the piece before ties the two together.
        overlap = [] if self._last is None else [self._last]
        rows, self._last = overlap + rows, rows[-1]
        stamps = [stamp_of(row, self.columns.time) for row in rows]
        times, step = read_times(sheet, rows, stamps), self._spacing.step
        try:
            spacing, kept, values, seconds = on_steps(times, values, self.time_name, stamps, options, step)
        except Uneven as uneven:
            raise sheet.fail(rows[uneven.index], f"in {self._time_label}, {uneven.about(stamps)}") from None
        self._spacing = spacing._replace(offset=max(spacing.offset, self._spacing.offset))
        places, new = spacing.places[len(overlap) :] - len(overlap), slice(len(overlap), None)
        filled, skipped = spread_over(places, values, np.nan), skipped_steps(places)
        self._skipped += int(skipped.sum())
        spelt = _every_stamp([stamps[i] for i in kept], times.seconds[kept], spacing.places)
        return Piece(filled, spelt[new], skipped, None if seconds is None else seconds[new], spacing)

    def pieces(self) -> Iterator[Piece]:
        rows, empty = self._data_rows(), np.isin(self.columns.outputs, self.columns.guessed)
        while batch := list(islice(rows, None if self.options.resample else PIECE)):
            piece = self._piece(batch)
            empty &= np.isnan(piece.values).all(axis=0)
            yield piece
        if empty.any():
            blank = f"{self.names[int(np.argmax(empty))]} would be read from a column that has no sample at all"
            raise ProblemError(f"{self.sheet.name}: {blank}; if that is meant, name the column, or use --column")

    def whole(self) -> Piece:
        """All the pieces as one, within the limit on a horizon."""
        too_long = (
            f'over the limit of {ceilings.HORIZON:,} steps; with horizon = "infinite", `estimate` streams any length'
        )
        if self.sheet.lines > ceilings.HORIZON + PIECE and len(self.table.rows) <= PIECE:
            raise ProblemError(f"{self.sheet.name}: it has {self.sheet.lines:,} lines, {too_long}")
        pieces, steps = [], 0
        for piece in self.pieces():
            pieces.append(piece)
            if (steps := steps + len(piece.values)) > ceilings.HORIZON:
                raise ProblemError(f"{self.sheet.name}: the record is {too_long}")
        if not pieces:
            raise ProblemError(f"{self.sheet.name}: there are no rows under the header")
        times = [time for piece in pieces for time in piece.times or ()] if self.columns.time else None
        values, skipped = [piece.values for piece in pieces], [piece.skipped for piece in pieces]
        seconds = None if pieces[0].seconds is None else np.concatenate([cast(Array, each.seconds) for each in pieces])
        spacing = min((each.spacing for each in pieces), key=lambda own: bool(own and own.step))
        return Piece(np.concatenate(values), times, np.concatenate(skipped), seconds, spacing)

    @property
    def notes(self) -> list[str]:
        """On what has been read so far."""
        timed = time_notes(self._time_label, self._spacing, self._skipped) if self.columns.time else [UNTIMED]
        return [*self.sheet.notes, *self.columns.notes, *(timed if self.columns.time or not self.options.time else [])]
