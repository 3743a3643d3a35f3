"""SCS and every other solver, through CVXPY. Each shape of program is compiled once."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import scipy

from ...errors import unknown
from ...numerics.linalg import Array, root
from .conic import Addition, Cone, Program, Solution, SolverSettings, position

# Past this many coefficients, CVXPY's parameter tensor costs more than compiling each step afresh.
MOST_PARAMETERS = 20_000
SCS_INTERRUPTED = -5


def _membership(cone: Cone, vector: Any) -> Any:
    if cone.kind == "linear":
        return vector >= 0
    if cone.kind == "soc":
        return cp.SOC(vector[0], vector[1:])
    i, j = np.indices((cone.side, cone.side)).reshape(2, -1)
    mirrored = vector[position(np.maximum(i, j), np.minimum(i, j))]
    return cp.reshape(mirrored, (cone.side, cone.side), order="C") >> 0


def _stated(curvature: Array) -> Array:
    """A diagonal as it is. A matrix can be a parameter only as an F with F'F = curvature."""
    return curvature if curvature.ndim == 1 else root(curvature).T


def _solves_sdps(solver: str) -> bool:
    X = cp.Variable((3, 3), PSD=True)
    try:
        cp.Problem(cp.Minimize(cp.trace(X))).get_problem_data(solver)
    except cp.SolverError:
        return False
    return True


def in_cone(cone: Cone, x: Any) -> Any:
    """The cone as a constraint on the CVXPY variables x."""
    A = scipy.sparse.csr_array((cone.values, (cone.rows, cone.columns)), (len(cone.constant), x.size))
    return _membership(cone, cone.constant + A @ x)


class _Interruptible(cp.Problem):
    """SCS takes Ctrl-C for itself and returns a status, which CVXPY would report as a plain failure."""

    def unpack_results(self, solution: Any, *arguments: Any) -> None:
        if isinstance(solution, dict) and solution.get("info", {}).get("status_val") == SCS_INTERRUPTED:
            raise KeyboardInterrupt
        super().unpack_results(solution, *arguments)


class _Compiled:
    """A CVXPY problem whose numbers are parameters, unless there are too many of them."""

    def __init__(self, program: Program, reusable: bool, more: Addition | None = None) -> None:
        self.x = cp.Variable(len(program.linear))
        self.parameters = []
        constraints = []
        for cone in program.cones:
            length, count = len(cone.constant), len(cone.values)
            if reusable and count:
                constant, values = cp.Parameter(length), cp.Parameter(count)
                self.parameters.append((constant, values))
                spread = scipy.sparse.csr_array((np.ones(count), (cone.rows, np.arange(count))), (length, count))
                constraints.append(_membership(cone, constant + spread @ cp.multiply(values, self.x[cone.columns])))
            else:
                constraints.append(in_cone(cone, self.x))
        self.reusable, curvature = reusable, _stated(program.curvature)
        self.linear: Any = cp.Parameter(self.x.size) if reusable else program.linear
        self.curvature: Any = cp.Parameter(curvature.shape, nonneg=curvature.ndim == 1) if reusable else curvature
        squares = self.curvature @ cp.square(self.x) if curvature.ndim == 1 else cp.sum_squares(self.curvature @ self.x)
        cost = self.linear @ self.x + 0.5 * squares
        if more is not None:
            own, penalty = more(self.x)
            constraints, cost = constraints + own, cost + penalty
        self.problem = _Interruptible(cp.Minimize(cost), constraints)

    def load(self, program: Program) -> None:
        if self.reusable:
            self.linear.value, self.curvature.value = program.linear, _stated(program.curvature)
        for (constant, values), cone in zip(self.parameters, program.cones, strict=False):
            constant.value, values.value = cone.constant, cone.values


class CvxpyBackend:
    def __init__(self, solver: str, settings: SolverSettings) -> None:
        if solver not in ("SCS", "CLARABEL") and not _solves_sdps(solver):
            raise unknown("CVXPY solver for SDPs", solver, filter(_solves_sdps, cp.installed_solvers()))
        self.solver, self.settings = solver, settings
        self._compiled: dict[tuple[Any, ...], _Compiled] = {}

    def _compile(self, program: Program) -> _Compiled:
        counts = [len(cone.values) for cone in program.cones]
        if sum(counts) + program.curvature.size > MOST_PARAMETERS or not all(counts):
            return _Compiled(program, reusable=False)
        shapes = [(c.kind, c.side, c.rows.tobytes(), c.columns.tobytes()) for c in program.cones]
        key = (program.curvature.shape, *shapes)
        if key not in self._compiled:
            self._compiled[key] = _Compiled(program, reusable=True)
        return self._compiled[key]

    def _options(self, program: Program) -> dict[str, Any]:
        tolerance, count = self.settings.tolerance or program.tolerance, self.settings.max_iterations
        if self.solver == "SCS":
            return {"eps_abs": tolerance, "eps_rel": tolerance, "max_iters": count or 100_000}
        if self.solver == "CLARABEL":
            names = ("tol_feas", "tol_gap_abs", "tol_gap_rel")
            return dict.fromkeys(names, tolerance) | {"max_iter": count or 200}
        return {}

    def solve(self, program: Program, more: Addition | None = None) -> Solution:
        compiled = self._compile(program) if more is None else _Compiled(program, reusable=False, more=more)
        compiled.load(program)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # an inaccurate status is reported below
                # A warm start would reuse the scaling that Clarabel chose for the first problem.
                compiled.problem.solve(solver=self.solver, warm_start=False, **self._options(program))
        except cp.SolverError as error:
            return Solution("crashed", f"SolverError: {error}")
        name = compiled.problem.status
        status = f"{name} after {compiled.problem.solver_stats.num_iters} iterations"
        # An answer is only a proposal, and the user's own constraints may not allow the last digits.
        if name == cp.OPTIMAL or (more is not None and name == cp.OPTIMAL_INACCURATE):
            return Solution("solved", status, np.array(compiled.x.value))
        return Solution("infeasible" if name == cp.INFEASIBLE else "stopped", status)
