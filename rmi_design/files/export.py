"""Gains and bounds for other tools. Every export states the form and which sample each gain multiplies."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..design.design import FORMS, Design
from ..errors import ProblemError
from ..numerics.blocks import BlockDiagonal, Matrices
from .c_source import c_source
from .disk import FilePath, as_path, replacing, write_text
from .tables.cells import write_csv


def _names(design: Design) -> tuple[list[str], list[str], list[str]]:
    """The names of the states, of the gain's rows, and of the outputs."""
    states, outputs = design.problem.state_names, design.problem.output_names
    lags = range(1, design.gains.shape[1] // len(states))
    return states, states + [f"{name}(k-{lag})" for lag in lags for name in states], outputs


def _write_matlab(design: Design, path: FilePath) -> None:
    from scipy.io import savemat

    def time_last(matrices: Matrices) -> Any:
        return np.moveaxis(np.asarray(matrices), 0, -1)

    states, _, outputs = _names(design)
    content = {
        "gains": time_last(design.gains),
        "bounds": time_last(design.bounds),
        "form": design.form,
        "recursion": f"{FORMS[design.form]}; gains[k] is gains(:, :, k+1) and the bound at k is bounds(:, :, k+1)",
        "guarantee": design.guarantee,
        "scope": design.scope,
        "assumptions": np.array(design.assumptions, dtype=object),
        "state_names": np.array(states, dtype=object),
        "output_names": np.array(outputs, dtype=object),
        "xhat0": design.problem.system.xhat0,
    }
    if design._required_gamma is not None:
        content["gamma"] = design._required_gamma
    with replacing(path) as stream:
        savemat(stream, content, do_compression=True, oned_as="column")


def _entries(matrix: Matrices) -> Iterator[tuple[int, int, float]]:
    if isinstance(matrix, BlockDiagonal):
        listed = matrix.sparse().tocoo()
        return zip(listed.row, listed.col, listed.data.tolist(), strict=True)
    return ((i, j, float(value)) for (i, j), value in np.ndenumerate(matrix))


def _table(design: Design) -> Iterator[list[Any]]:
    states, rows, outputs = _names(design)
    for k in range(design.horizon):
        sample = f"y({k + (design.form == 'filter')})"
        for i, j, value in _entries(design.gains[k]):
            yield ["gain", k, rows[i], outputs[j], value, design.form, sample]
    for k in range(design.horizon + 1):
        for i, j, value in _entries(design.bounds[k]):
            yield ["bound", k, states[i], states[j], value, design.form, ""]


def export(design: Design, path: FilePath) -> None:
    suffix = as_path(path).suffix.lower()
    if suffix == ".mat":
        _write_matlab(design, path)
    elif suffix == ".csv":
        write_csv(path, ["matrix", "k", "row", "column", "value", "form", "multiplies"], _table(design))
    elif suffix in (".c", ".h"):
        write_text(path, c_source(design, header_only=suffix == ".h"))
    else:
        raise ProblemError(f"{path}: expected a name ending in .mat, .csv, .c or .h")
