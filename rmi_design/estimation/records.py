"""Measurements and inputs as checked arrays, from whatever the user holds them in."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..errors import ProblemError
from ..files.tables.options import ReadOptions, in_python
from ..files.tables.times.steps import Rows, on_steps
from ..files.tables.typed.frames import frame_table, is_frame
from ..files.tables.typed.table import TypedReader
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


@contextmanager
def spelt_for_python() -> Iterator[None]:
    """The readers' errors name the command line's options."""
    try:
        yield
    except ProblemError as error:
        raise ProblemError(in_python(str(error))) from None


def frame_rows(frame: Any, names: Sequence[str], what: str, options: ReadOptions | None = None) -> Rows:
    """A DataFrame's or a Series' rows, by the rules for a file."""
    with spelt_for_python():
        return TypedReader(frame_table(frame, what), names, options or ReadOptions()).rows()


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
        with spelt_for_python():
            values = on_steps(frame_rows(values, problem.input_names, name, options)).values
    rows = numeric_rows(values, count, name, one_row)
    if len(rows) != steps + one_more:
        more = ", and a last one that feeds through to the last sample" if one_more else ""
        shape = (steps + one_more, count)
        raise ProblemError(f"{name}: expected shape {shape}, a row for each step{more}, found {np.shape(values)}")
    if not np.isfinite(rows).all():
        row = "" if steps == 1 else f" in row {int(np.argmin(np.isfinite(rows).all(axis=1)))}"
        raise ProblemError(f"{name}: expected finite numbers, found NaN or infinity{row}; an input cannot be missing")
    return rows
