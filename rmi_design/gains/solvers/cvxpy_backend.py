"""Any solver through CVXPY, which can also add the user's own constraints to a program."""

import warnings
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
import scipy
import scs

from ...errors import unknown
from ...numerics.linalg import root
from .conic import Addition, Cone, Program, Solution, position


def membership(cone: Cone, x: Any) -> Any:
    """The CVXPY constraint of the cone, on the variables x."""
    A = scipy.sparse.csr_array((cone.values, (cone.rows, cone.columns)), (len(cone.constant), x.size))
    vector = cone.constant + A @ x
    if cone.kind == "linear":
        return vector >= 0
    if cone.kind == "soc":
        return cp.SOC(vector[0], vector[1:])
    i, j = np.indices((cone.side, cone.side)).reshape(2, -1)
    mirrored = vector[position(np.maximum(i, j), np.minimum(i, j))]
    return cp.reshape(mirrored, (cone.side, cone.side), order="C") >> 0


@cache
def _solves_sdps(solver: str) -> bool:
    X = cp.Variable((3, 3), PSD=True)
    try:
        cp.Problem(cp.Minimize(cp.trace(X))).get_problem_data(solver)
    except cp.SolverError:
        return False
    return True


class _Interruptible(cp.Problem):
    """SCS takes Ctrl-C for itself and returns a status, which CVXPY would report as a plain failure."""

    def unpack_results(self, solution: Any, *arguments: Any) -> None:
        if isinstance(solution, dict) and solution.get("info", {}).get("status_val") == scs.SIGINT:
            raise KeyboardInterrupt
        super().unpack_results(solution, *arguments)


def solve(program: Program, solver: str, settings: dict[str, Any], more: Addition | None = None) -> Solution:
    """The settings are in the solver's own words."""
    if not _solves_sdps(solver):
        raise unknown("CVXPY solver for SDPs", solver, filter(_solves_sdps, cp.installed_solvers()))
    x, curvature = cp.Variable(len(program.linear)), program.curvature
    squares = curvature @ cp.square(x) if curvature.ndim == 1 else cp.sum_squares(root(curvature).T @ x)
    own, penalty = ([], 0.0) if more is None else more(x)
    constraints = [membership(cone, x) for cone in program.cones] + own
    problem = _Interruptible(cp.Minimize(program.linear @ x + 0.5 * squares + penalty), constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # an inaccurate status is reported below
        problem.solve(solver=solver, **settings)
    status = f"{problem.status} after {problem.solver_stats.num_iters} iterations"
    # An answer is only a proposal, and the user's own constraints may not allow the last digits.
    if problem.status == cp.OPTIMAL or (more is not None and problem.status == cp.OPTIMAL_INACCURATE):
        return Solution("solved", status, np.array(x.value))
    return Solution("infeasible" if problem.status == cp.INFEASIBLE else "stopped", status)
