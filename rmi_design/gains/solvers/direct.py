"""Clarabel and SCS, called directly. On a small step, CVXPY would take several times as long as they do.

Both minimise x' P x / 2 + linear' x with b - A x in the cones, and read only the upper triangle of P.
"""

from typing import Any

import clarabel
import numpy as np
import scipy
import scs

from ...numerics.linalg import Array
from .conic import Cone, Program, Solution, position, triangle

# In the order that SCS needs.
CONES = {"linear": clarabel.NonnegativeConeT, "soc": clarabel.SecondOrderConeT, "psd": clarabel.PSDTriangleConeT}


def _layout(cone: Cone, by_columns: bool) -> tuple[Array, Array]:
    """Where a solver wants each entry of the cone's vector, and by what factor.

    Both take a triangle with sqrt(2) off its diagonal: Clarabel row by row, and SCS column by column.
    """
    if cone.kind != "psd":
        return np.arange(cone.side), np.ones(cone.side)
    rows, columns = triangle(cone.side)
    mirrored = len(rows) - 1 - position(cone.side - 1 - columns, cone.side - 1 - rows)
    return mirrored if by_columns else np.arange(len(rows)), np.where(rows == columns, 1.0, np.sqrt(2.0))


def _data(program: Program, cones: list[Cone], by_columns: bool) -> tuple[Any, Array, Any, Array]:
    """P, linear, A and b."""
    b, first = np.zeros(sum(len(cone.constant) for cone in cones)), 0
    entries = [np.zeros((3, 0))]
    for cone in cones:
        places, scale = _layout(cone, by_columns)
        b[first + places] = scale * cone.constant
        entries.append(np.array([-scale[cone.rows] * cone.values, first + places[cone.rows], cone.columns]))
        first += len(places)
    values, *where = np.hstack(entries)
    A = scipy.sparse.csc_matrix((values, np.array(where, dtype=int)), shape=(len(b), len(program.linear)))
    P = np.triu(program.curvature) if program.curvature.ndim == 2 else scipy.sparse.diags_array(program.curvature)
    return scipy.sparse.csc_matrix(P), program.linear, A, b


def by_clarabel(P: Any, linear: Array, A: Any, b: Array, cones: list[Any], **settings: Any) -> Solution:
    options = clarabel.DefaultSettings()
    for name, value in (settings | {"verbose": False, "chordal_decomposition_enable": False}).items():
        setattr(options, name, value)
    result = clarabel.DefaultSolver(P, linear, A, b, cones, options).solve()
    name = str(result.status)
    status = f"{name} after {result.iterations} iterations"
    # AlmostSolved is also what Clarabel calls running out of iterations near the end.
    if name == "Solved" or (name == "AlmostSolved" and result.iterations < options.max_iter):
        return Solution("solved", status, np.array(result.x))
    return Solution("infeasible" if name.endswith("PrimalInfeasible") else "stopped", status)


def solve(program: Program, solver: str, settings: dict[str, Any]) -> Solution:
    """The solver is "CLARABEL" or "SCS", and the settings are in its own words."""
    cones = [cone for kind in CONES for cone in program.cones if cone.kind == kind]
    P, linear, A, b = _data(program, cones, by_columns=solver == "SCS")
    if solver == "CLARABEL":
        return by_clarabel(P, linear, A, b, [CONES[cone.kind](cone.side) for cone in cones], **settings)
    rows, balls, blocks = ([cone.side for cone in cones if cone.kind == kind] for kind in CONES)
    data, sizes = {"P": P, "c": linear, "A": A, "b": b}, {"l": sum(rows), "q": balls, "s": blocks}
    result = scs.SCS(data, sizes, verbose=False, **settings).solve()
    code, status = result["info"]["status_val"], "{status} after {iter} iterations".format(**result["info"])
    # SCS takes Ctrl-C for itself.
    if code == scs.SIGINT:
        raise KeyboardInterrupt
    if code == scs.SOLVED:
        return Solution("solved", status, result["x"])
    return Solution("infeasible" if code == scs.INFEASIBLE else "stopped", status)
