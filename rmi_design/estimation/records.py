"""Measurements and inputs as checked arrays, from whatever the user holds them in."""

import re
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from ..errors import ProblemError
from ..files.tables.cells import Row, Sheet
from ..files.tables.columns import ColumnFinder, Columns, is_time_name
from ..files.tables.measurements import Piece, ReadOptions, without_marks
from ..files.tables.times.spacing import Uneven, on_steps, skipped_steps, spread_over, time_notes
from ..files.tables.times.stamps import Times, is_date, is_dated_column, read_times, stamp_of
from ..numerics.linalg import Array
from ..report.summary import shown
from ..system.problem import Problem


def numeric_rows(values: Any, width: int, what: str, one_row: bool) -> Array:
    """The values as [step, entry]. A row may be written as a column, and a lone entry without brackets."""
    try:
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(float), np.nan)
        given: Array = np.asarray(values)
        if given.dtype.kind in "mMc":
            raise TypeError(f"found values of the type {given.dtype}")
        if given.dtype.kind == "O":  # pandas' NA is no number
            given = np.reshape([np.nan if type(x).__name__ == "NAType" else x for x in given.flat], given.shape)
        given = np.array(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise ProblemError(f"{what}: expected numbers, with NaN for a missing one ({error})") from None
    rows = given[None] if one_row else given
    if rows.ndim == 1 and (width == 1 or not rows.size):
        rows = rows.reshape(-1, width)
    elif rows.shape[1:] == (width, 1):
        rows = rows[..., 0]
    if rows.shape[1:] != (width,):
        expected = f"({width},)" if one_row else f"(steps, {width})"
        raise ProblemError(f"{what}: expected shape {expected}, found {given.shape}")
    return rows


def is_frame(values: Any) -> bool:
    """Whether it is a pandas DataFrame or Series."""
    return hasattr(values, "index") and hasattr(values, "iloc")


def _is_temporal(values: Any) -> bool:
    return values.dtype.kind in "mM" or str(values.dtype).startswith("period")


def _frame_times(columns: list[Any], what: str) -> tuple[Times, list[str]]:
    """The times of an index or of columns, and their spelling."""
    sheet = Sheet(what, [], None)
    cells = zip(*(map(str, column) for column in columns), strict=True)
    rows = [Row(line, list(row)) for line, row in enumerate(cells)]
    stamps, first = [stamp_of(row, range(len(columns))) for row in rows], columns[0]
    if len(columns) > 1 or not _is_temporal(first):
        return read_times(sheet, rows, stamps), stamps
    if (blank := np.asarray(first.isna())).any():
        raise sheet.fail(rows[int(np.argmax(blank))], "the time stamp is missing")
    if str(first.dtype).startswith("period"):
        return Times(np.array([period.ordinal for period in first], dtype=float) / first.dtype.freq.n), stamps
    local = first.dtype.kind == "M" and getattr(first.dtype, "tz", None) is None
    instants = np.asarray(first.array.to_numpy(dtype=f"{first.dtype.kind}8[ns]")).astype(np.int64)
    return Times((instants - (0 if local else instants[0])) / 1e9, local), stamps


def is_timed(index: Any) -> bool:
    """Whether a table's index holds times."""
    if index.nlevels > 1 or not len(index):
        return False
    return _is_temporal(index) or index.dtype.kind == "f" or is_time_name(str(index.name)) or is_date(str(index[0]))


def _time_of(frame: Any, columns: Columns, options: ReadOptions) -> tuple[list[Any], str]:
    """The columns that make up the time, or else the index, and what to call that."""
    index = frame.index
    if columns.time:
        return [frame.iloc[:, j] for j in columns.time], f"the column {str(frame.columns[columns.time[0]])!r}"
    return ([index], "the index") if options.time is None and is_timed(index) else ([], "")


def from_frame(
    frame: Any, names: Sequence[str], what: str, options: ReadOptions | None = None
) -> tuple[Piece, list[str]]:
    """A DataFrame's or a Series' values, by the rules for a file, and the notes on that."""
    frame, options = frame if hasattr(frame, "columns") else frame.to_frame(), options or ReadOptions()
    if options.time is not None and str(options.time) == str(frame.index.name):
        frame = frame.reset_index()

    def is_dated(j: int) -> bool:
        column = frame.iloc[:, j]
        return _is_temporal(column) or is_dated_column([Row(0, ["", str(x)]) for x in column.iloc[:20]], 1)

    try:
        finder = ColumnFinder(dict(enumerate(map(str, frame.columns))), names, cache(is_dated))
        columns = finder.find(options.time, options.columns or {})
        if dates := [finder.label(j) for j in columns.outputs if _is_temporal(frame.iloc[:, j])]:
            raise ProblemError(f"the column {dates[0]!r} holds times, and no measurements")
        chosen = frame.iloc[:, columns.outputs]
        if options.missing_words:
            chosen = chosen.mask(
                chosen.astype(str).apply(lambda column: column.str.casefold()).isin(options.missing_words)
            )
        values = np.array(chosen.to_numpy(dtype=float, na_value=np.nan))
    except ProblemError as error:
        raise ProblemError(f"{what}: {in_python(str(error))}") from None
    except (TypeError, ValueError) as error:
        raise ProblemError(f"{what}: expected numeric columns ({error})") from None
    notes = columns.notes + without_marks(values, options, lambda i: f"row {frame.index[i]}", names)
    timed, label = _time_of(frame, columns, options)
    skipped, seconds, spacing = np.zeros(len(values), dtype=bool), None, None
    if options.resample and not timed:
        raise ProblemError(f"{what}: resample needs times, in the index or in a column that time= names")
    if timed and len(frame) > 1:
        times, stamps = _frame_times(timed, what)
        try:
            spacing, _, values, seconds = on_steps(times, values, str(timed[0].name or ""), stamps, options)
        except Uneven as uneven:
            raise ProblemError(f"{what}: in {label}, {in_python(uneven.about(stamps))}") from None
        values, skipped = spread_over(spacing.places, values, np.nan), skipped_steps(spacing.places)
        notes += time_notes(label, spacing, int(skipped.sum()))
    elif options.time is None and frame.index.dtype.kind in "iu" and (np.diff(frame.index) != 1).any():
        notes.append("The index skips or repeats numbers, but each row was taken as one step.")
    return Piece(values, None, skipped, seconds, spacing), [in_python(note) for note in notes]


def in_python(text: str) -> str:
    """A message, with the command line's options spelt as arguments."""
    spelt = {
        "--resample STEP": "resample=",
        "--resample": "resample=",
        "--fill-gaps": "fill_gaps=True",
        "--time none": 'time="none"',
        "--column OUTPUT=HEADING": "columns={output: heading}",
    }
    spelt |= {"--column": "columns=", "--time": "time=", "--missing=": "missing=", "--sheet NAME": "sheet="}
    spelt |= {"--sheet": "sheet=", "--decimal": "decimal=", "--encoding": "encoding="}
    return re.sub("|".join(spelt), lambda match: spelt[match[0]], text)


def input_rows(
    values: Any,
    problem: Problem,
    steps: int,
    one_row: bool = False,
    options: ReadOptions | None = None,
    one_more: bool = False,
) -> Array | None:
    """The run-time inputs as [step, input]; None for a problem that has none."""
    count, name = problem.system.inputs.count, "u" if one_row else "U"
    if not count:
        if values is not None:
            raise ProblemError(f"{name}: no node has a Bu, so there is no input to give at run time")
        return None
    if values is None:
        listed = shown(problem.input_names)
        raise ProblemError(f"the problem has {count} run-time input(s), {listed}; give their values as {name}")
    if hasattr(values, "to_frame") and one_row:
        values, one_row = values.to_frame().T, False
    if is_frame(values):
        values = from_frame(values, problem.input_names, name, options)[0].values
    rows = numeric_rows(values, count, name, one_row)
    if len(rows) != steps + one_more:
        more = ", and a last one that feeds through to the last sample" if one_more else ""
        shape = (steps + one_more, count)
        raise ProblemError(f"{name}: expected shape {shape}, a row for each step{more}, found {np.shape(values)}")
    if not np.isfinite(rows).all():
        row = "" if steps == 1 else f" in row {int(np.argmin(np.isfinite(rows).all(axis=1)))}"
        raise ProblemError(f"{name}: expected finite numbers, found NaN or infinity{row}; an input cannot be missing")
    return rows
