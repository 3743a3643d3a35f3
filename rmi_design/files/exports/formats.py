"""Gains and bounds for other tools. Every export states the form and which sample each gain multiplies."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...errors import ProblemError
from ...numerics.blocks import BlockDiagonal, Matrices
from ...numerics.clock import FORMS
from ...system.problem import Problem
from ..designs import DesignData
from ..disk import FilePath, as_path, replacing, write_text
from ..tables.writing import write_csv
from .c_source import CStyle, c_source
from .estimator import EstimatorTables


def gain_names(problem: Problem) -> tuple[list[str], list[str], list[str]]:
    """The names of the states, of the gain's rows, and of the outputs."""
    states, outputs = problem.state_names, problem.output_names
    system = problem.system
    rows = states + [f"{name}(k-{lag})" for lag in range(1, system.lags + 1) for name in states]
    if system.holds_noise:
        rows += [f"noise on {name}" for name in states]
    return states, rows, outputs


# The estimator in MATLAB's language, for the variables that `_write_matlab` saves.
MATLAB_STEP = """\
% Start with x = start and k = 0. For each sample y, with the input u, run eval(step).
% Then x(1:numel(xhat0)) is the estimate.
page = @(M) M(:, :, 1 + mod(k, size(M, 3)));
prediction = page(transition) * x + page(known_input);
if ~isempty(input_matrix), prediction = prediction + page(input_matrix) * u; end
innovation = y - page(output) * {measured};
innovation(isnan(innovation) | ~page(fresh)) = 0;
x = prediction + page(gains) * innovation;
k = k + 1;
"""


def _write_matlab(design: DesignData, path: FilePath, standard_estimator: bool) -> None:
    from scipy.io import savemat

    def time_last(matrices: Matrices) -> Any:
        return np.moveaxis(np.asarray(matrices), 0, -1)

    assert design.problem is not None
    facts, form = design.facts, design.problem.system.form
    states, _, outputs = gain_names(design.problem)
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
    system = design.problem.system
    if standard_estimator and system.f is None:
        tables = EstimatorTables.of(system, "the .mat export")
        content |= {
            "start": tables.start,
            "transition": time_last(tables.transition),
            "known_input": time_last(tables.known_input[..., None]),
            "input_matrix": time_last(tables.input_matrix),
            "input_names": np.array(design.problem.input_names, dtype=object),
            "output": time_last(tables.output),
            "fresh": time_last(tables.fresh[..., None]),
            "step": MATLAB_STEP.format(measured=form.measured("x", "prediction")),
        }
    content["horizon"] = np.inf if system.clock.infinite else float(system.horizon)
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
    assert design.problem is not None
    states, rows, outputs = gain_names(design.problem)
    form = FORMS[design.facts["form"]]
    for k in range(len(design.gains)):
        sample = f"y({form.sampled(k)})"
        for i, j, value in _entries(design.gains[k]):
            yield ["gain", k, rows[i], outputs[j], value, form.name, sample]
    for k in range(len(design.bounds)):
        for i, j, value in _entries(design.bounds[k]):
            yield ["bound", k, states[i], states[j], value, form.name, ""]


def export(design: DesignData, path: FilePath, standard_estimator: bool, style: CStyle) -> float | None:
    """Returns what "float" costs, if that was asked for."""
    suffix = as_path(path).suffix.lower()
    if suffix in (".c", ".h"):
        if not standard_estimator:
            raise ProblemError(
                "the C export is for linear designs on fresh samples, and this one feeds back held samples; "
                "export the gains to .mat or .csv"
            )
        text, cost = c_source(design, suffix == ".h", style)
        write_text(path, text)
        return cost
    if suffix not in (".mat", ".csv"):
        raise ProblemError(f"{path}: expected a name ending in .mat, .csv, .c or .h")
    if style != CStyle():
        raise ProblemError(f"{path}: prefix and precision are for C code, in a .c or .h file")
    if suffix == ".mat":
        _write_matlab(design, path, standard_estimator)
    else:
        write_csv(path, ["matrix", "k", "row", "column", "value", "form", "multiplies"], _table(design))
    return None
