"""A log of measurements and inputs, for a problem: a file, or a pandas table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import ProblemError, warn_of
from ...files.disk import FilePath
from ...files.tables.measurements import reader_of
from ...files.tables.options import ReadOptions
from ...files.tables.times.steps import Rows
from ...files.tables.typed.frames import frame_table, is_frame
from ...system.problem import Problem
from ..records import frame_rows, numeric_rows, spelt_for_python
from .measurements import Layout, Measurements, Place, measurements_of


def _share_rows(Y: Any, U: Any, options: ReadOptions) -> bool:
    """Whether two pandas tables are parts of one log: they have the same times, or U's columns are among Y's."""
    if not (is_frame(U) and U.index.equals(Y.index)):
        return False
    if frame_table(U.iloc[:1], "U").timed_index(options.time_unit is not None) is not None:
        return True
    own, theirs = ({*table.columns} if hasattr(table, "columns") else {table.name} for table in (U, Y))
    named = {label for label in own & theirs if isinstance(label, str)}
    return any(Y[label].equals(U[label] if hasattr(U, "columns") else U) for label in named)


def _with_columns(rows: Rows, names: Sequence[str], values: Any) -> Rows:
    if len(values) != len(rows.values):
        raise ProblemError(f"{rows.source}: a long table lists {names[0]} as one more series, in rows of its own")
    return replace(rows, names=[*rows.names, *names], values=np.hstack([rows.values, values]))


def framed(Y: Any, U: Any, layout: Layout, options: ReadOptions) -> tuple[Rows, Any]:
    """A pandas table's rows. `U` becomes their inputs if it is a part of the same log, and is returned if not."""
    if layout.has_modes and "mode" in getattr(Y, "columns", ()):
        rows, U = framed(Y.drop(columns="mode"), U, layout._replace(has_modes=False), options)
        return _with_columns(rows, ["mode"], numeric_rows(Y["mode"], 1, "modes", False)), U
    whole, table = [*layout.outputs, *layout.inputs], np.ndim(Y) == 2
    # A long table names its series in a column of text, and may have fewer columns than series.
    if U is None and table and (Y.shape[1] >= len(whole) or Y.isin(layout.inputs).any(axis=None)):
        return frame_rows(Y, whole, "measurements", options), None
    rows = frame_rows(Y, layout.outputs, "measurements", options)
    if not (layout.inputs and _share_rows(Y, U, options)):
        return rows, U
    return _with_columns(rows, layout.inputs, frame_rows(U, layout.inputs, "U", ReadOptions(time="none")).values), None


def read_measurements(
    path: FilePath,
    problem: Problem | Sequence[str],
    *,
    time: str | int | None = None,
    columns: Mapping[str, str | int] | None = None,
    missing: Any = (),
    skip_rows: int = 0,
    fill_gaps: bool = False,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    resample: float | str | None = None,
    time_unit: str | None = None,
) -> Measurements:
    """Read a table of measurements, as ``rmi-design estimate`` does.

    It obeys what the file states, and notes every choice that it makes. Each argument overrules one such choice.

    Parameters
    ----------
    path : str or path
        A CSV, gzipped CSV, xlsx, Parquet, .mat, .npy or .npz file; or "-" for standard input.
    problem : Problem or list of str
        Whose outputs and inputs to read; or the outputs' names.
    time : str or int, optional
        The time column, by its heading or its number from 1. "date,clock" joins two, and "none" checks no times.
    columns : dict, optional
        From an output's name to its column's heading or number.
    missing : number, str or list of them, optional
        Further marks for a missing sample, such as -999.
    skip_rows : int, default 0
        How many lines at the top to leave out.
    fill_gaps : bool, default False
        Take skipped time stamps as missing samples.
    sheet : str, optional
        A workbook's sheet, or the variable of a .mat or .npz file.
    encoding : str, optional
        The code page, such as "cp1251".
    decimal : {".", ","}, optional
        The decimal mark, where the file leaves that open.
    resample : float or str, optional
        Put readings that come at their own times onto steps of so many seconds. Each goes to the nearest step, the last
        one there counts, and a step with none has a missing sample. An input holds until its next reading.
        A fraction such as "1/30" will do.
    time_unit : {"s", "ms", "us", "ns", "min", "h", "d"}, optional
        The unit of time stamps that are bare numbers. By default it is that of the heading, or else that which makes
        them a date since 2000, or else seconds. If only another unit fits the model's step, that is taken with a
        warning. Dates and durations are never rescaled.

    Returns
    -------
    Measurements

    Examples
    --------
    >>> with open("log.csv", "w") as file:
    ...     print("t,probe", "0,1.5", "1,-999", "3,1.7", sep="\\n", file=file)
    >>> rmi.read_measurements("log.csv", ["temp"], missing=-999, fill_gaps=True).values.ravel()
    array([1.5, nan, nan, 1.7])
    """
    options = ReadOptions(time, columns, missing, skip_rows, fill_gaps, sheet, encoding, decimal, resample, time_unit)
    if not isinstance(problem, Problem | list | tuple):
        raise ProblemError(f"expected a Problem or a list of names, found {type(problem).__name__}")
    layout = Layout.of(problem) if isinstance(problem, Problem) else Layout(tuple(map(str, problem)), ())
    with spelt_for_python():
        found = measurements_of(reader_of(path, layout.names, options).whole(), layout, Place())._in_python()
    warn_of(found.warnings)
    return found
