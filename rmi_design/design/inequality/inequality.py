"""One step's semidefinite program, as the user sees it."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import unknown
from ...files.disk import FilePath, write_text
from ...files.sdpa import sdpa_text
from ...numerics.linalg import Array
from ...report.latex import latex_text
from ...report.result import Presentation, Result
from ...report.summary import Summary

if TYPE_CHECKING:
    from .statement import Statement

# These blocks define a variable, so they are always tight.
DEFINITIONS = ("bound", "energy")


class Inequality(Result):
    """The matrix inequalities of one step, in the user's units. `Design.inequality` makes it.

    With P the bound before the step, the program is::

        minimise    tr P_next
        subject to  [[P_next - Q, (T - K H) P^(1/2), K V^(1/2)], [*, I, 0], [*, *, I]] >= 0,

    and a block for each limit, for gamma, and for whatever is asked of the gain itself. For gains that look
    ahead, the cost is tr(W P_next) with the cost-to-go W, plus the price of any requirement that has no block.
    It prints its blocks, as LaTeX in a notebook.

    Attributes
    ----------
    k : int
        The step. The solution is ``gains[k]``.
    program : cvxpy.Problem
        Solve it, or build another from its objective and constraints.
    gain, bound : cvxpy.Expression
        K and P_next. Their ``.value`` is that of the last solve.
    blocks : dict
        The constraints by name.
    data : dict of ndarray
        The matrices T, H, P, V and Q of the formula. The weights of joined terms are already in them. For gains
        that look ahead, it has W too.
    notes : list of str

    Examples
    --------
    >>> node = rmi.Node(A=0.6, C=1, Q=0.05, R=0.1, P0=1)
    >>> network = rmi.Network([node, node], outer=[[0, 0.3], [0.3, 0]])
    >>> limit = rmi.VarianceLimit(matrix=0.2, on=[[1, -1]])
    >>> step = rmi.synthesize(rmi.Problem(network, 1, form="predictor", limit=limit)).inequality(0)
    >>> step.solve().diagonal().round(3), list(step.active)
    (array([0.468, 0.468]), ['the matrix limit'])
    """

    _keys = ("k", "status", "solution", "active", "duals", "data", "notes")

    def __init__(self, k: int, statement: "Statement") -> None:
        self.k, self.gain, self.bound = k, statement.gain, statement.bound
        self.program, self.data, self.notes = statement.program(), statement.data, statement.notes
        self.blocks = {name: block.stated for name, block in statement.blocks.items()}
        self._statement, self._failed = statement, False
        self._cost = " + ".join(term.text for term in statement.costs)

    def solve(self, solver: str = "CLARABEL", **settings: Any) -> Array | None:
        """Solve the program. This is a solver's answer: `analyze` certifies a gain.

        Parameters
        ----------
        solver : str, default "CLARABEL"
            Any CVXPY solver for semidefinite programs.
        **settings
            Passed on to it.

        Returns
        -------
        ndarray or None
            The gain, or None if the solver found none.

        Raises
        ------
        ProblemError
            If the solver is not installed.
        """
        import cvxpy as cp

        if not isinstance(solver, str) or solver.upper() not in cp.installed_solvers():
            raise unknown("CVXPY solver", solver, cp.installed_solvers(), "solve")
        # Clarabel drops a constraint with an infinite side, and then panics if it decomposes a block.
        values = (constant.value for constant in self.program.constants())
        if solver.upper() == cp.CLARABEL and any(isinstance(x, np.ndarray) and np.isinf(x).any() for x in values):
            settings = {"chordal_decomposition_enable": False} | settings
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # `status` says so
                self.program.solve(solver=solver.upper(), warm_start=False, **settings)
        except cp.SolverError:
            # CVXPY keeps the status and the values of the solve before.
            self._failed = True
            return None
        self._failed = False
        return np.array(self.gain.value) if self.program.status in cp.settings.SOLUTION_PRESENT else None

    @property
    def status(self) -> str:
        """What the solver said at the last solve. The program is solved first if it has not been."""
        if self.program.status is None and not self._failed:
            self.solve()
        return "failed" if self._failed else self.program.status

    @property
    def solution(self) -> Array | None:
        """The gain of the last solve, if it found one."""
        return np.array(self.gain.value) if self.status.startswith("optimal") else None

    @property
    def duals(self) -> dict[str, Array]:
        """Each block's dual value. For a limit, it is the fall in the cost per relative rise of that limit."""
        if self.solution is None:
            return {}
        values = {name: constraint.dual_value for name, constraint in self.blocks.items()}
        return {name: np.array(value[0] if isinstance(value, list) else value) for name, value in values.items()}

    @property
    def active(self) -> dict[str, Array]:
        """The dual values of the requirements that hold the gain away from the unconstrained one."""
        duals, least = self.duals, 1e-5 * abs(self.program.value or 0.0)
        requirements = [name for name in duals if name not in DEFINITIONS]
        return {name: duals[name] for name in requirements if np.abs(duals[name]).max() > least}

    def write(self, path: FilePath) -> None:
        """Write the program in the sparse SDPA format, which most SDP solvers read.

        The first variables are the gain's free entries, row by row. Comments at the top name each.

        Parameters
        ----------
        path : str or path
            By custom it ends in .dat-s.
        """
        entries = enumerate(zip(*self._statement.structure.free, strict=True), start=1)
        comments = [f"step {self.k}: minimise {self._cost}", *(f"x{j} = gain[{i}, {c}]" for j, (i, c) in entries)]
        write_text(path, sdpa_text(self.program, self._statement.free, comments))

    def _presentation(self) -> Presentation:
        active = self.active
        rows = [
            {
                "block": name,
                "size": " by ".join(map(str, block.stated.shape or (1,))),
                "active": None if name in DEFINITIONS or not self.duals else name in active,
                "dual": float(np.abs(active[name]).max()) if name in active else None,
                "inequality": block.text,
            }
            for name, block in self._statement.blocks.items()
        ]
        facts = [
            ("step", self.k),
            ("minimise", self._cost),
            ("free entries of K", len(self._statement.structure.free[0])),
        ]
        return Presentation(Summary("Inequality", [*facts, ("solver says", self.status)], rows, self.notes))

    def _repr_html_(self) -> Any:
        """A notebook prefers HTML to LaTeX, so there is none."""
        return None

    def _repr_latex_(self) -> str:
        active, cost = self.active, " + ".join(term.latex for term in self._statement.costs)
        lines = [rf"\text{{minimise}} \quad & {cost}"]
        for name, block in self._statement.blocks.items():
            state = " (active)" if name in active else ""
            lines.append(rf"\text{{{latex_text(name)}{state}}} \quad & {block.latex}")
        return "$$\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}$$"
