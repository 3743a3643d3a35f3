"""Gains and bounds for other tools. Every export states the form and which sample each gain multiplies."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..errors import ProblemError
from ..numerics.blocks import BlockDiagonal, Matrices
from ..numerics.clock import FORMS
from .c_source import c_source
from .designs import DesignData
from .disk import FilePath, as_path, replacing, write_text
from .tables.cells import write_csv


def _names(design: DesignData) -> tuple[list[str], list[str], list[str]]:
    """The names of the states, of the gain's rows, and of the outputs."""
    assert design.problem is not None
    states, outputs = design.problem.state_names, design.problem.output_names
    lags = range(1, design.gains.shape[1] // len(states))
    return states, states + [f"{name}(k-{lag})" for lag in lags for name in states], outputs


def _write_matlab(design: DesignData, path: FilePath) -> None:
    from scipy.io import savemat

    def time_last(matrices: Matrices) -> Any:
        return np.moveaxis(np.asarray(matrices), 0, -1)

    assert design.problem is not None
    facts, form = design.facts, design.problem.system.form
    states, _, outputs = _names(design)
    content = {
        "gains": time_last(design.gains),
        "bounds": time_last(design.bounds),
        "form": form.name,
        "recursion": f"{form.recursion}; gains[k] is gains(:, :, k+1) and the bound at k is bounds(:, :, k+1)",
        "guarantee": facts["guarantee"],
        "scope": facts["scope"],
        "assumptions": np.array(facts["assumptions"], dtype=object),
        "state_names": np.array(states, dtype=object),
        "output_names": np.array(outputs, dtype=object),
        "xhat0": design.problem.system.xhat0,
    }
    if facts["gamma"] is not None:
        content["gamma"] = facts["gamma"]
    with replacing(path) as stream:
        savemat(stream, content, do_compression=True, oned_as="column")


def _entries(matrix: Matrices) -> Iterator[tuple[int, int, float]]:
    if isinstance(matrix, BlockDiagonal):
        listed = matrix.sparse().tocoo()
        return zip(listed.row, listed.col, listed.data.tolist(), strict=True)
    return ((i, j, float(value)) for (i, j), value in np.ndenumerate(matrix))


def _table(design: DesignData) -> Iterator[list[Any]]:
    states, rows, outputs = _names(design)
    form = FORMS[design.facts["form"]]
    for k in range(len(design.gains)):
        sample = f"y({form.sampled(k)})"
        for i, j, value in _entries(design.gains[k]):
            yield ["gain", k, rows[i], outputs[j], value, form.name, sample]
    for k in range(len(design.bounds)):
        for i, j, value in _entries(design.bounds[k]):
            yield ["bound", k, states[i], states[j], value, form.name, ""]


def export(design: DesignData, path: FilePath, standard_estimator: bool) -> None:
    suffix = as_path(path).suffix.lower()
    if suffix == ".mat":
        _write_matlab(design, path)
    elif suffix == ".csv":
        write_csv(path, ["matrix", "k", "row", "column", "value", "form", "multiplies"], _table(design))
    elif suffix in (".c", ".h"):
        if not standard_estimator:
            raise ProblemError(
                "the C export is for linear designs on fresh samples, and this one feeds back held samples; "
                "export the gains to .mat or .csv"
            )
        write_text(path, c_source(design, header_only=suffix == ".h"))
    else:
        raise ProblemError(f"{path}: expected a name ending in .mat, .csv, .c or .h")
