"""Choosing a back end, and keeping its failures from escaping."""

from collections.abc import Callable
from functools import partial
from typing import Literal, get_args

from ... import ceilings
from ...errors import ProblemError, unknown
from ...pulse import beat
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


class Backend:
    """Runs programs on one solver. "auto" takes Clarabel for small cones and SCS for large ones."""

    def __init__(self, solver: str, settings: SolverSettings | None = None) -> None:
        self.solver = self.last_used = solver
        self.settings = settings or SolverSettings()
        self._runners: dict[str, Callable[..., Solution]] = {}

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
        beat()
        sides = [cone.side for cone in program.cones if cone.kind == "psd"]
        name = self.last_used = self.resolve(sides, sum(len(cone.values) for cone in program.cones))
        runner = self._runner(name, through_cvxpy=more is not None)
        if more is not None:
            runner = partial(runner, more=more)
        return guarded(partial(runner, program))

    def _runner(self, name: str, through_cvxpy: bool) -> Callable[..., Solution]:
        if name == "clarabel" and not through_cvxpy:
            from . import clarabel_backend

            return partial(clarabel_backend.run_clarabel, settings=self.settings)
        from .cvxpy_backend import CvxpyBackend

        if name not in self._runners:
            self._runners[name] = CvxpyBackend(name.removeprefix(CVXPY_PREFIX).upper(), self.settings).solve
        return self._runners[name]
