"""Choosing a back end, and keeping its failures from escaping."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, get_args

from ... import ceilings
from ...errors import ProblemError, unknown
from .conic import Addition, Program, Solution, SolverSettings

SolverName = Literal["auto", "closed-form", "clarabel", "scs"]
SOLVERS = get_args(SolverName)
CVXPY_PREFIX = "cvxpy:"
# Clarabel factors a dense block of side d (d + 1) / 2 for a cone of side d; SCS overtakes it about here.
CLARABEL_SIDE = 28
SMALLER = 'use solver="closed-form", or put the limit on fewer outputs with `on`'


def require_solver(name: object) -> None:
    if not (isinstance(name, str) and (name in SOLVERS or name.startswith(CVXPY_PREFIX))):
        raise unknown("solver", name, [*SOLVERS, CVXPY_PREFIX + "NAME"])


def guarded(solve: Callable[[], Solution]) -> Solution:
    try:
        return solve()
    except (KeyboardInterrupt, SystemExit, ProblemError):
        raise
    except BaseException as error:  # a Rust panic is not an Exception
        return Solution("crashed", f"{type(error).__name__}: {error}")


def in_words_of(solver: str, tolerance: float, iterations: int | None = None) -> dict[str, Any]:
    """The settings of a solver that is named as in CVXPY. Any but these two keeps its own."""
    clarabel = dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel"), tolerance) | {"max_iter": iterations or 200}
    scs = dict.fromkeys(("eps_abs", "eps_rel"), tolerance) | {"max_iters": iterations or 100_000}
    return {"CLARABEL": clarabel, "SCS": scs}.get(solver, {})


class Backend:
    """Runs programs on one solver. "auto" takes Clarabel for small cones and SCS for large ones."""

    def __init__(self, solver: str, settings: SolverSettings | None = None) -> None:
        self.solver = self.last_used = solver
        self.settings = settings or SolverSettings()

    def resolve(self, sides: list[int], entries: int) -> str:
        """The solver for PSD cones of these sides with this many coefficients, if they fit in memory."""
        name = self.solver
        if name == "auto":
            name = "clarabel" if max(sides, default=0) <= CLARABEL_SIDE else "scs"
        ceilings.require_memory("the SDP of one step", 40 * entries, SMALLER, ceilings.SDP_BYTES)
        if "clarabel" in name.lower():
            dense = 5 * sum((side * (side + 1) / 2) ** 2 for side in sides)
            advice = f'use solver="scs", or {SMALLER}'
            ceilings.require_memory("the SDP of one step on Clarabel", dense, advice, ceilings.SDP_BYTES)
        return name

    def solve(self, program: Program, more: Addition | None = None) -> Solution:
        """`more` adds CVXPY constraints and a cost to the program."""
        sides = [cone.side for cone in program.cones if cone.kind == "psd"]
        name = self.last_used = self.resolve(sides, sum(len(cone.values) for cone in program.cones))
        solver = name.removeprefix(CVXPY_PREFIX).upper()
        settings = in_words_of(solver, self.settings.tolerance or program.tolerance, self.settings.max_iterations)
        if more is None and not name.startswith(CVXPY_PREFIX):
            from . import direct

            return guarded(partial(direct.solve, program, solver, settings))
        from . import cvxpy_backend

        return guarded(partial(cvxpy_backend.solve, program, solver, settings, more))
