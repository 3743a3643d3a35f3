"""Clarabel, called directly: a third of the time per small step that CVXPY takes."""

from functools import cache

import clarabel
import numpy as np
import scipy

from ...numerics.linalg import Array
from .conic import Program, Solution, SolverSettings, triangle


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
        cones.append((clarabel.PSDTriangleConeT if psd else clarabel.SecondOrderConeT)(cone.side))
        start += len(scale)
    A = scipy.sparse.csc_matrix(
        (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))), shape=(start, size)
    )
    P = scipy.sparse.csc_matrix((program.curvature, np.arange(size), np.arange(size + 1)), shape=(size, size))

    options = clarabel.DefaultSettings()
    options.verbose = False
    options.chordal_decomposition_enable = False
    options.max_iter = settings.max_iterations or 200
    options.tol_feas = options.tol_gap_abs = options.tol_gap_rel = settings.tolerance or program.tolerance
    result = clarabel.DefaultSolver(P, program.linear, A, np.concatenate(constants), cones, options).solve()

    name = str(result.status)
    status = f"{name} after {result.iterations} iterations"
    # AlmostSolved is also what Clarabel calls running out of iterations near the end.
    if name == "Solved" or (name == "AlmostSolved" and result.iterations < options.max_iter):
        return Solution("solved", status, np.array(result.x))
    return Solution("infeasible" if name.endswith("PrimalInfeasible") else "stopped", status)
