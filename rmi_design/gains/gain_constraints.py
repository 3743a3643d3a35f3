"""What a user asks of one step's gain itself: convex constraints, and a penalty that adds to the bound's trace.

They are written in CVXPY, but a gain is judged by their values in NumPy, never by a solver's status.
"""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from ..errors import ProblemError, quoted
from ..numerics.linalg import Array
from .solvers.schur import GainVariables

# How far a user's constraint may be missed, relative to the size of its two sides.
TOLERANCE = 1e-7
OWN = "the constraints on the gain"


@dataclass(frozen=True)
class GainConstraints:
    """`constraints(K)` and `penalty(K)` take a CVXPY expression.

    `box` holds the least and the largest value of each entry, and `norm` limits the largest singular value.
    """

    constraints: Callable[[Any], Any] | None = None
    penalty: Callable[[Any], Any] | None = None
    box: tuple[Array, Array] | None = None
    norm: float | None = None
    limit_label: str = ""
    where: str = ""

    @property
    def label(self) -> str:
        return self.limit_label if self.constraints is None else OWN

    def own_constraints(self, K: Any) -> list[Any]:
        import cvxpy as cp

        found = [] if self.constraints is None else self.constraints(K)
        listed = list(found) if isinstance(found, list | tuple) else [] if found is None else [found]
        for index, constraint in enumerate(listed):
            if not isinstance(constraint, cp.Constraint):
                raise ProblemError(
                    f"constraints{self.where}: expected CVXPY constraints on K, found {quoted(constraint)}"
                )
            if not constraint.is_dcp() or any(
                v.attributes["integer"] or v.attributes["boolean"] for v in constraint.variables()
            ):
                raise ProblemError(f"constraints{self.where}: number {index} is not convex by the rules of CVXPY")
        return listed

    def own_penalty(self, K: Any) -> Any:
        import cvxpy as cp

        found = 0.0 if self.penalty is None else self.penalty(K)
        if not (isinstance(found, Real) or (isinstance(found, cp.Expression) and found.size == 1)):
            raise ProblemError(f"penalty{self.where}: expected a scalar CVXPY expression of K, found {quoted(found)}")
        if isinstance(found, cp.Expression) and not found.is_convex():
            raise ProblemError(f"penalty{self.where}: it is not convex by the rules of CVXPY")
        return found

    def limit_constraints(self, K: Any, level: float = 1.0) -> dict[str, Any]:
        """The box and the norm, shrunk by `level`."""
        import cvxpy as cp

        found = {}
        if self.box is not None:
            low, high = np.broadcast_arrays(*self.box, np.zeros(K.shape))[:2]
            if (limited := np.isfinite(high)).any():
                middle, half = (high[limited] + low[limited]) / 2, (high[limited] - low[limited]) / 2
                found["entries"] = cp.abs(K[limited] - middle) <= level * half
        if self.norm is not None:
            found["norm"] = (cp.sigma_max(K) if min(K.shape) > 1 else cp.norm(K, "fro")) <= level * self.norm
        return found

    def stated(self, x: Any, variables: GainVariables, weight: float, level: float) -> tuple[list[Any], Any]:
        """All the constraints, and the weighted penalty, on the variables x."""
        import cvxpy as cp

        K = variables.centre + cp.reshape(variables.jacobian() @ x, variables.centre.shape, order="C")
        return [*self.limit_constraints(K, level).values(), *self.own_constraints(K)], weight * self.own_penalty(K)

    def clipped(self, gain: Array) -> Array:
        """A solver meets a box only to its tolerance, which a box of no width does not allow."""
        return gain if self.box is None else np.where(gain == 0, 0.0, np.clip(gain, *self.box))

    def broken(self, gain: Array) -> str | None:
        """The label of what this gain breaks."""
        if self.box is not None and ((gain < self.box[0]) | (gain > self.box[1])).any():
            return self.limit_label
        if self.norm is not None and gain.size and np.linalg.norm(gain, 2) > self.norm:
            return self.limit_label
        if self.constraints is None:
            return None
        import cvxpy as cp

        K = cp.Variable(gain.shape, value=gain)
        constraints = self.own_constraints(K)
        if any(variable is not K for constraint in constraints for variable in constraint.variables()):
            # Variables of the user's own need values that suit this gain.
            cp.Problem(cp.Minimize(0), [*constraints, cp.abs(K - gain) <= TOLERANCE / 10]).solve(solver=cp.CLARABEL)
            K.value = gain
        return None if all(map(_holds, constraints)) else OWN


def _holds(constraint: Any) -> bool:
    values = [side.value for side in constraint.args]
    if any(value is None for value in values):
        return False
    size = max(1.0, *(float(np.abs(value).max(initial=0.0)) for value in values))
    return bool(np.max(constraint.violation(), initial=0.0) <= TOLERANCE * size)
