"""Clarabel, called directly: a third of the time per small step that CVXPY takes."""

from functools import cache
from typing import Any

import clarabel
import numpy as np
import scipy

from ...numerics.linalg import Array
from .conic import Program, Solution, SolverSettings, triangle

CONES = {"psd": clarabel.PSDTriangleConeT, "soc": clarabel.SecondOrderConeT, "linear": clarabel.NonnegativeConeT}


@cache
def _triangle_scale(side: int) -> Array:
    rows, columns = triangle(side)
    return np.where(rows == columns, 1.0, np.sqrt(2.0))


def run_clarabel(program: Program, settings: SolverSettings) -> Solution:
    size, start = len(program.linear), 0
    empty = np.zeros(0, dtype=int)
    rows, columns, values, constants, cones = [empty], [empty], [np.zeros(0)], [np.zeros(0)], []
    for cone in program.cones:
        psd = cone.kind == "psd"
        scale = _triangle_scale(cone.side) if psd else np.ones(cone.side)
        rows.append(start + cone.rows)
        columns.append(cone.columns)
        values.append(-scale[cone.rows] * cone.values)
        constants.append(scale * cone.constant)
        cones.append(CONES[cone.kind](cone.side))
        start += len(scale)
    A = scipy.sparse.csc_matrix(
        (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))), shape=(start, size)
    )
    if program.curvature.ndim == 1:
        P = scipy.sparse.csc_matrix((program.curvature, np.arange(size), np.arange(size + 1)), shape=(size, size))
    else:
        P = scipy.sparse.csc_matrix(np.triu(program.curvature))
    tolerance = settings.tolerance or program.tolerance
    return solve_data(P, program.linear, A, np.concatenate(constants), cones, tolerance, settings.max_iterations)


def solve_data(
    P: Any, linear: Array, A: Any, b: Array, cones: list[Any], tolerance: float, iterations: int | None = None
) -> Solution:
    """Minimise x' P x / 2 + linear' x with b - A x in the cones. P is the upper triangle."""
    options = clarabel.DefaultSettings()
    options.verbose = False
    options.chordal_decomposition_enable = False
    options.max_iter = iterations or 200
    options.tol_feas = options.tol_gap_abs = options.tol_gap_rel = tolerance
    result = clarabel.DefaultSolver(P, linear, A, b, cones, options).solve()

    name = str(result.status)
    status = f"{name} after {result.iterations} iterations"
    # AlmostSolved is also what Clarabel calls running out of iterations near the end.
    if name == "Solved" or (name == "AlmostSolved" and result.iterations < options.max_iter):
        return Solution("solved", status, np.array(result.x))
    return Solution("infeasible" if name.endswith("PrimalInfeasible") else "stopped", status)
