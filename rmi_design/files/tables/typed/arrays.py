"""Measurements in a .mat, .npy or .npz file, as the table that they stand for."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from ....errors import ProblemError
from ....numerics.linalg import Array
from ...matlab import Opaque
from ...variables import Variables
from ..columns import is_time_name, likeness, listed_names
from ..options import ReadOptions
from .frames import frame_table, is_frame
from .signals import is_log, logged_columns
from .table import Column, Table

# The usual names of one matrix of outputs; the last is Simulink's.
MATRIX_NAMES = ("Y", "y", "yout")
HOW = "with --sheet NAME, or name a vector for each output with --column OUTPUT=HEADING"


def _dense(variables: Variables, name: str) -> Array:
    value = variables.load(name)
    return np.asarray(value.toarray() if scipy.sparse.issparse(value) else value)


def _is_vector(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "fiubmM" and value.squeeze().ndim <= 1


def _matrix(variables: Variables, name: str, count: int, options: ReadOptions, notes: list[str]) -> list[Column]:
    """It has a column for each of the `count` outputs, and perhaps one for the time; or any that the user picks."""
    matrix, widths = np.atleast_2d(_dense(variables, name).T).T, (count, count + 1)
    if matrix.ndim != 2 or not (options.columns or set(matrix.shape) & set(widths)):
        raise ProblemError(f"{variables.path}: expected {name} to have a column for each of the {count} output(s)")
    rows, columns = matrix.shape
    if set(matrix.shape) & set(widths):
        turned = columns != count and (rows == count or columns not in widths)
    else:
        turned = columns > rows
    if turned:
        notes.append(f"Each column of {name} was taken as one step.")
    return [Column(f"{name} column {j}", own) for j, own in enumerate(matrix if turned else matrix.T, start=1)]


def _container(variables: Variables, others: list[str]) -> str | None:
    """The only variable that is a table or a log, or else the only struct, unless a matrix has the usual name."""
    if variables.suffix != ".mat" or any(name in MATRIX_NAMES for name in others):
        return None
    values = {name: variables.value(name) for name in others}
    logs = [name for name, value in values.items() if is_frame(value) or is_log(value)]
    found = logs or [name for name, value in values.items() if isinstance(value, dict)]
    return found[0] if len(found) == 1 else None


def _usual(variables: Variables, others: list[str]) -> str:
    """Objects beside one matrix are passed over. Beside a lone number, they are likelier to be the log."""
    plain = [name for name in others if name in variables.plain_names]
    if len(others) == 1 or (len(plain) == 1 and np.size(variables.value(plain[0])) > 1):
        return (plain or others)[0]
    return next((name for name in others if name in MATRIX_NAMES), "Y")


def _table(variables: Variables, asked: str | None, names: Sequence[str], options: ReadOptions) -> Table:
    headings, table = options.headings(list(names)), Table(str(variables.path), [])
    own = [name for name in variables.names if any(likeness(name, heading) >= 2 for heading in headings)]
    times = [name for name in variables.names if is_time_name(name) or name == str(options.time)]
    times = [name for name in times if name not in own and name != asked and variables.suffix != ".npy"]
    others = [name for name in variables.names if name not in times]
    vectors = [name for name in own if _is_vector(variables.value(name))] if asked is None else []
    if len(vectors) >= len(names):
        table.columns = [Column(name, variables.value(name).ravel()) for name in vectors]
    else:
        chosen = variables.chosen(asked or _container(variables, others), _usual(variables, others), HOW)
        value = variables.value(chosen)
        if asked is None and (unused := [name for name in others if name != chosen]):
            table.notes.append(f"Read the variable {chosen!r}, and not {listed_names(unused)}; --sheet chooses.")
        if is_frame(value):
            return replace(frame_table(value, table.name, first_row=1), notes=table.notes)
        if is_log(value):
            with variables.reading():
                table.columns = logged_columns(value, headings)
        elif isinstance(value, dict):
            inner = _table(variables.fields(chosen), None, names, options)
            table = replace(inner, notes=table.notes + inner.notes)
        else:
            table.columns = _matrix(variables, chosen, len(names), options, table.notes)
    if len({len(column.values) for column in table.columns}) > 1 or not len(table):
        raise ProblemError(f"{table.name}: expected vectors of one length, which are not empty")
    if not (table.index or any(is_time_name(column.heading) for column in table.columns if column.heading not in own)):
        table.columns[:0] = _time_vectors(variables, times, len(table), options)
    return table


def _time_vectors(variables: Variables, times: list[str], steps: int, options: ReadOptions) -> list[Column]:
    values = {name: variables.value(name) for name in times}
    found = [Column(name, own.ravel()) for name, own in values.items() if _is_vector(own) and own.size == steps]
    unread = [name for name, own in values.items() if isinstance(own, Opaque) and options.time in (None, name)]
    if unread and not found:
        raise variables.unreadable(unread[0])
    return found


def array_table(path: Path, names: Sequence[str], options: ReadOptions) -> Table:
    """From a vector for each output, or else from one matrix, struct or table. The time may be a vector beside it."""
    return _table(Variables(path), options.sheet, names, options)
