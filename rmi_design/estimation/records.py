"""Measurements and inputs as checked arrays, from whatever the user holds them in."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import ProblemError
from ..files.tables.columns import match_columns
from ..numerics.linalg import Array
from ..report.summary import shown
from ..system.problem import Problem


def numeric_rows(values: Any, width: int, what: str, one_row: bool) -> Array:
    """The values as [step, entry]. A row may be written as a column, and a lone entry without brackets."""
    try:
        masked_values = isinstance(values, np.ma.MaskedArray)
        given: Array = values.astype(float).filled(np.nan) if masked_values else np.array(values, dtype=float)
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
    return hasattr(values, "columns") and hasattr(values, "iloc")


def from_frame(frame: Any, names: Sequence[str], what: str) -> tuple[Array, str | None]:
    order, note = match_columns(list(frame.columns), names)
    if frame.index.dtype.kind in "mM" and len(frame) > 1:
        gaps = np.asarray((frame.index[1:] - frame.index[:-1]).total_seconds())
        usual = np.sort(gaps)[(len(gaps) - 1) // 2]
        if (odd := ~(gaps > 0) | (np.abs(gaps - usual) > 0.25 * abs(usual))).any():
            raise ProblemError(
                f"{what}: the time stamps are unsorted, repeated or skip a step at "
                f"{frame.index[odd.argmax() + 1]}; "
                "sort the index and use asfreq, which marks skipped steps as missing"
            )
    try:
        return frame.iloc[:, order].to_numpy(dtype=float, na_value=np.nan), note
    except (TypeError, ValueError) as error:
        raise ProblemError(f"{what}: expected numeric columns ({error})") from None


def input_rows(values: Any, problem: Problem, steps: int, one_row: bool = False) -> Array | None:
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
        values, _ = from_frame(values, problem.input_names, name)
    rows = numeric_rows(values, count, name, one_row)
    if len(rows) != steps:
        raise ProblemError(f"{name}: expected shape ({steps}, {count}), a row for each step, found {np.shape(values)}")
    if not np.isfinite(rows).all():
        row = "" if steps == 1 else f" in row {int(np.argmin(np.isfinite(rows).all(axis=1)))}"
        raise ProblemError(f"{name}: expected finite numbers, found NaN or infinity{row}; an input cannot be missing")
    return rows
