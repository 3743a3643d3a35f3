"""What a user asks of one step's gain itself: convex constraints, and a penalty that adds to the bound's trace.

They are written in CVXPY, but a gain is judged by their values in NumPy, never by a solver's status.
"""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import scipy

from ..errors import ProblemError, quoted
from ..numerics.linalg import Array
from .constraint import Constraint
from .quadratic import Quadratic
from .solvers.conic import Cone
from .solvers.schur import GainVariables, Square

# How far a user's constraint may be missed, relative to the size of its two sides.
TOLERANCE = 1e-7
# A solver misses a small number by its own accuracy, which counts for up to this share of that number.
ACCURACY, SMALL_SHARE = 1e-9, 1e-3
OWN = "the constraints on the gain"


def free_entries(entries: Any, mask: Array) -> Any:
    """The CVXPY expression of a gain that has these entries where the mask is true, row by row."""
    import cvxpy as cp

    places = np.flatnonzero(mask)
    spread = scipy.sparse.csr_array((np.ones(len(places)), (places, np.arange(len(places)))), (mask.size, entries.size))
    return cp.reshape(spread @ entries, mask.shape, order="C")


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
        if self.constraints is not None:
            return OWN
        return "the limits beside the penalty" if self.box is None else self.limit_label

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
            _require_numbers(constraint, f"constraints{self.where}")
        return listed

    def own_penalty(self, K: Any) -> Any:
        import cvxpy as cp

        found = 0.0 if self.penalty is None else self.penalty(K)
        if not (isinstance(found, Real) or (isinstance(found, cp.Expression) and found.size == 1)):
            raise ProblemError(f"penalty{self.where}: expected a scalar CVXPY expression of K, found {quoted(found)}")
        if isinstance(found, cp.Expression) and not found.is_convex():
            raise ProblemError(f"penalty{self.where}: it is not convex by the rules of CVXPY")
        _require_numbers(found if isinstance(found, cp.Expression) else cp.Constant(found), f"penalty{self.where}")
        return found

    def centred_box(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """Each entry's middle, and half its range, which is infinite where there is no limit."""
        low, high = np.broadcast_arrays(*(self.box or (-np.inf, np.inf)), np.zeros(shape))[:2]
        limited = np.isfinite(high)
        return np.add(low, high, out=np.zeros(shape), where=limited) / 2, (high - low) / 2

    def limit_cones(self, variables: GainVariables, level: float) -> list[Cone]:
        """The box and the norm for a solver, shrunk by `level`. The norm is a limit on K K'."""
        rows, outputs = shape = variables.centre.shape
        middle, half = self.centred_box(shape)
        cones = variables.box(middle, level * half)
        if self.norm is not None:
            square = Square(Quadratic(np.eye(outputs), np.eye(outputs), T=np.zeros(shape)), variables)
            cones += square.cones(Constraint("matrix", np.eye(rows) / self.norm, self.limit_label), level**2)
        return cones

    @property
    def has_code(self) -> bool:
        return self.constraints is not None or self.penalty is not None

    def stated(self, x: Any, variables: GainVariables, weight: float) -> tuple[list[Any], Any]:
        """The user's own constraints, and the weighted penalty, on the variables x."""
        import cvxpy as cp

        K = variables.centre + cp.reshape(variables.jacobian() @ x, variables.centre.shape, order="C")
        return self.own_constraints(K), weight * self.own_penalty(K)

    def clipped(self, gain: Array) -> Array:
        """A solver meets a box only to its tolerance, which a box of no width does not allow."""
        return gain if self.box is None else np.where(gain == 0, 0.0, np.clip(gain, *self.box))

    def broken(self, gain: Array) -> str | None:
        """The label of what this gain breaks."""
        if self.box is not None and ((gain < self.box[0]) | (gain > self.box[1])).any():
            return self.limit_label
        if self.norm is not None and gain.size and np.linalg.norm(gain, 2) > self.norm:
            return self.limit_label
        return None if self.constraints is None or self.keeps_own(gain) else OWN

    def keeps_own(self, gain: Array) -> bool:
        import cvxpy as cp

        K = cp.Variable(gain.shape, value=gain)
        constraints = self.own_constraints(K)
        if any(variable is not K for constraint in constraints for variable in constraint.variables()):
            # Variables of the user's own need values that suit this gain.
            cp.Problem(cp.Minimize(0), [*constraints, cp.abs(K - gain) <= TOLERANCE / 10]).solve(solver=cp.CLARABEL)
            K.value = gain
        # Outside its domain, an atom such as inv_pos has a value that means nothing.
        domains = [each for constraint in constraints for side in constraint.args for each in side.domain]
        return all(map(_holds, domains + constraints))


NO_DEMANDS = GainConstraints()


def _require_numbers(stated: Any, where: str) -> None:
    """Of a CVXPY constraint or expression."""
    if any(parameter.value is None for parameter in stated.parameters()):
        raise ProblemError(f"{where}: a Parameter has no value")
    values = (constant.value for constant in stated.constants())
    if any(np.isnan(value.data if scipy.sparse.issparse(value) else value).any() for value in values):
        raise ProblemError(f"{where}: expected numbers, found NaN")


def _holds(constraint: Any) -> bool:
    """An equality or inequality is judged entry by entry, so that a large entry excuses no other."""
    import cvxpy as cp

    if any(side.value is None for side in constraint.args):
        return False
    sides = [np.abs(side.value) for side in constraint.args]
    if not isinstance(constraint, cp.constraints.Inequality | cp.constraints.Equality):
        size = max(1.0, *(float(np.max(side, initial=0.0)) for side in sides))
        return bool(np.max(constraint.violation(), initial=0.0) <= TOLERANCE * size)
    # A side that is a nonzero number gives the entry its unit.
    given = sum(side * each.is_constant() for side, each in zip(sides, constraint.args, strict=True))
    allowed = np.maximum(TOLERANCE * given, np.minimum(ACCURACY, SMALL_SHARE * given))
    allowed = np.where(given > 0, allowed, TOLERANCE * np.maximum(np.maximum(*sides), 1.0))
    return bool((constraint.violation() <= allowed).all())
