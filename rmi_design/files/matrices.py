"""Matrices in files beside a problem file."""

from collections.abc import Callable, Sequence
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from .. import ceilings
from ..errors import ProblemError, unknown
from ..numerics.linalg import Array
from .disk import readable, require_unpackable
from .tables.cells import Row, Sheet, is_comment, is_missing, is_number, numbers, read_sheet

SUFFIXES = (".mat", ".npy", ".npz", ".csv", ".tsv", ".txt", ".xlsx")
SQUARE = ("A", "Q", "R", "outer", "inner")


def _chosen(path: Path, names: Sequence[str], name: str | None, field: str) -> str:
    """The variable asked for; else the only one, or the one named like the field."""
    if name is None and len(names) != 1 and field not in names:
        raise ProblemError(f'{path} holds {", ".join(names) or "nothing"}; say which, as in "{path.name}:NAME"')
    name = name or (field if field in names else names[0])
    if name not in names:
        raise unknown("variable", name, names, str(path))
    return name


def _from_matlab(path: Path, name: str | None, field: str) -> Any:
    from scipy.io import loadmat, whosmat

    try:
        listed = {entry[0]: entry for entry in whosmat(path)}
    except NotImplementedError:
        raise ProblemError(f"{path} is a version 7.3 file; in MATLAB, save it again with the -v7 option") from None
    name, shape, kind = listed[_chosen(path, list(listed), name, field)]
    if kind != "sparse":
        ceilings.require_memory(f"{path}:{name}", prod(shape), "store a smaller matrix")
    if len(shape) == 3 and field in SQUARE and shape[0] != shape[1]:
        raise ProblemError(f"{path}:{name} has shape {shape}, but a .mat stack has time on its last axis; use permute")
    value = loadmat(path, variable_names=[name])[name]
    if sparse.issparse(value):
        return value
    # MATLAB keeps time on the last axis, and has no scalar other than the 1-by-1 matrix.
    return np.moveaxis(value, -1, 0) if value.ndim == 3 else value.reshape(()) if value.size == 1 else value


def _from_numpy(path: Path, name: str | None, field: str) -> Any:
    if path.suffix.lower() == ".npy":
        return np.array(np.load(path, allow_pickle=False, mmap_mode="r"))
    require_unpackable(path, ceilings.UNPACKED_BYTES)
    with np.load(path, allow_pickle=False) as archive:
        if name is None and {"format", "shape", "data"} <= set(archive.files):
            return sparse.load_npz(path)
        return archive[_chosen(path, archive.files, name, field)]


def body(sheet: Sheet, starts: Callable[[Row], bool]) -> list[Row]:
    """The rows from the first that `starts`, cut to its width. What stands above is a title or a header."""
    rows = [row for row in sheet.rows if any(row.cells) and not is_comment(row)]
    rows = rows[next((i for i, row in enumerate(rows) if starts(row)), len(rows)) :]
    if not rows:
        raise ProblemError(f"{sheet.name}: found no rows of data")
    used = [
        j
        for j in range(max(len(row.cells) for row in rows))
        if any(row.cells[j : j + 1] != [""] and row.cells[j:] for row in rows)
    ]
    for row in rows:
        if len(row.cells) <= used[-1] or not all(row.cells[j] for j in used):
            raise sheet.fail(row, f"expected {len(used)} filled cells, found {sum(map(bool, row.cells))}")
    return [Row(row.line, [row.cells[j] for j in used]) for row in rows]


def _is_values(row: Row) -> bool:
    """A title or a header has words. "1/2" and "NaN" are wrong values, which must be named and not skipped."""
    worded = any(not is_missing(cell) and any(map(str.isalpha, cell)) for cell in row.cells)
    return any(map(is_number, row.cells)) or not worded


def _from_table(path: Path, name: str | None) -> Array:
    sheet = read_sheet(path, sheet=name)
    rows = body(sheet, _is_values)
    matrix = numbers(sheet, rows, range(len(rows[0].cells)))
    return matrix.reshape(()) if matrix.size == 1 else matrix


def read_matrix(path: Path, name: str | None, field: str) -> Any:
    suffix = readable(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise ProblemError(f"{path}: expected a file ending in one of {', '.join(SUFFIXES)}")
    try:
        if suffix == ".mat":
            value = _from_matlab(path, name, field)
        else:
            value = _from_numpy(path, name, field) if suffix in (".npy", ".npz") else _from_table(path, name)
    except ProblemError:
        raise
    except Exception as error:
        raise ProblemError(f"{path}: this is not a readable {suffix} file ({error})") from None
    if value.dtype.kind not in "fiub":
        raise ProblemError(f"{path}: expected real numbers, found complex ones, text or a struct")
    return value
