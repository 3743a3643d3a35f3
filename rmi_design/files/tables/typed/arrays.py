"""Measurements in a .mat, .npy, .npz or Parquet file, as the table that they stand for."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import scipy

from .... import ceilings
from ....errors import ProblemError
from ....numerics.linalg import Array
from ...variables import PARQUET, Variables, parquet_rows
from ..cells import Row, Sheet, Typed
from ..columns import is_time_name, likeness


def array_sheet(path: Path, variable: str | None, names: Sequence[str]) -> Sheet:
    """From a vector for each output, or else from one matrix. A vector that is named like a time is the time."""
    sheet = Sheet(str(path), [], None)
    if path.suffix.lower() in PARQUET:
        for line, values in enumerate(parquet_rows(path)):
            sheet.rows.append(Row(line, [Typed(x) if type(x) in (int, float) else str(x) for x in values]))
        return sheet
    variables, variable = Variables(path).opened(variable)

    def dense(name: str) -> Array:
        value = variables.load(name)
        return np.asarray(value.toarray() if scipy.sparse.issparse(value) else value, dtype=float)

    own = [name for name in variables.names if any(likeness(name, output) >= 2 for output in names)]
    times = [name for name in variables.names if is_time_name(name) and name not in own and name != variable]
    if len(own) >= len(names) and variable is None and all(np.squeeze(dense(name)).ndim <= 1 for name in own):
        headings, columns = own, [dense(name).ravel() for name in own]
    else:
        others = [name for name in variables.names if name not in times]
        usual = others[0] if len(others) == 1 else next((name for name in others if name in ("Y", "y")), "Y")
        matrix = np.atleast_2d(dense(chosen := variables.chosen(variable, usual, "with --sheet NAME")).T).T
        widths = (len(names), len(names) + 1)
        if (
            matrix.ndim == 2
            and matrix.shape[1] != widths[0]
            and (len(matrix) == widths[0] or matrix.shape[1] not in widths)
        ):
            matrix = matrix.T
            sheet.note(f"Each column of {chosen} was taken as one step.")
        if matrix.ndim != 2 or matrix.shape[1] not in widths:
            raise ProblemError(f"{path}: expected {chosen} to have a column for each of the {len(names)} output(s)")
        headings, columns = [f"{chosen}({j + 1})" for j in range(matrix.shape[1])], list(matrix.T)
    steps = len(columns[0])
    if any(len(column) != steps for column in columns) or not 0 < steps <= ceilings.HORIZON:
        raise ProblemError(f"{path}: expected vectors of one length, from 1 to {ceilings.HORIZON:,}")
    for name in times:
        with suppress(ProblemError):
            if dense(name).size == steps > 1:
                headings, columns = [name, *headings], [dense(name).ravel(), *columns]
    sheet.rows = [Row(0, [heading.replace("(", " column ").rstrip(")") for heading in headings])]
    for line, values in enumerate(np.transpose(columns).tolist(), start=1):
        sheet.rows.append(Row(line, [Typed(repr(value)) for value in values]))
    return sheet
