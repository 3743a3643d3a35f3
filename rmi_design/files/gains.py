"""Gains that were designed elsewhere, from a file."""

import zipfile
from pathlib import Path

import numpy as np
import scipy

from ..errors import ProblemError
from ..numerics.blocks import Matrices
from ..numerics.linalg import Array
from ..system.problem import Problem
from .designs import read_design
from .disk import readable
from .exports.formats import gain_names
from .matrices import read_matrix
from .schema import REFERENCE
from .tables.cells import Sheet, numbers
from .tables.sheets import read_sheet
from .tables.writing import as_text

EXPORTED = ["matrix", "k", "row", "column", "value"]


def _from_export(sheet: Sheet, problem: Problem) -> Array:
    """The CSV that `export` writes: a row for each entry, by name."""
    _, row_names, output_names = gain_names(problem)
    rows, outputs = ({as_text(name).strip(): j for j, name in enumerate(names)} for names in (row_names, output_names))
    entries = [row for row in sheet.rows[1:] if row.cells[:1] == ["gain"]]
    for entry in entries:
        if len(entry.cells) < 5 or entry.cells[2] not in rows or entry.cells[3] not in outputs:
            raise sheet.fail(entry, "expected a step, a state and an output of this problem, and a value")
        if len(entry.cells) > 5 and entry.cells[5] not in ("", problem.form):
            raise sheet.fail(entry, f"these gains are for the {entry.cells[5]} form, not the {problem.form} form")
    steps, values = numbers(sheet, entries, [1, 4]).T
    if set(steps.tolist()) != set(range(problem.system.horizon)):
        raise ProblemError(f"{sheet.name}: expected gains for k = 0..{problem.system.horizon - 1}, found other steps")
    gains = np.zeros((problem.system.horizon, len(rows), len(outputs)))
    for entry, k, value in zip(entries, steps, values, strict=True):
        gains[int(k), rows[entry.cells[2]], outputs[entry.cells[3]]] = value
    return gains


def read_gains(reference: str, problem: Problem) -> Matrices:
    """From FILE or FILE:NAME. A table holds one gain, all the gains under one another, or one flat gain per row."""
    named = REFERENCE.fullmatch(reference.strip())
    path, name = (Path(named[1]), named[2]) if named else (Path(reference), None)
    suffix = readable(path).suffix.lower()
    if suffix == ".npz" and name is None and _is_design(path):
        saved = read_design(path, needs_problem=False)
        if saved.facts["form"] != problem.form:
            raise ProblemError(
                f"{path}: these gains are for the {saved.facts['form']} form, not the {problem.form} form"
            )
        return saved.gains
    if suffix == ".csv" and (sheet := read_sheet(path)).rows and sheet.rows[0].cells[:5] == EXPORTED:
        return _from_export(sheet, problem)
    values = read_matrix(path, name, "gains")
    values = np.atleast_2d(values.toarray() if scipy.sparse.issparse(values) else values)
    system = problem.system
    steps, outputs = system.horizon, system.outputs.total
    for rows in {system.states.total, system.stack.total} if values.ndim == 2 else ():
        if values.shape == (rows, outputs):
            return values
        if values.shape in ((steps * rows, outputs), (steps, rows * outputs)) and suffix != ".mat":
            return values.reshape(steps, rows, outputs)
        # MATLAB drops a middle axis of length 1 when a stack is squeezed.
        if suffix == ".mat" and outputs == 1 and values.shape == (rows, steps):
            return values.T[:, :, None]
    return values


def _is_design(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return "header.npy" in archive.namelist()
