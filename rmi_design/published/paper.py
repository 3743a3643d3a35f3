"""What the published methods share."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ..bounds.base import READS_DATA, Guarantee, QuadraticMethod
from ..bounds.terms.method import LoopMethod
from ..bounds.terms.rule import Rule
from ..effects.plant.remainder import Remainder
from ..errors import ProblemError, unknown
from ..lowering.view import FIXED, View
from ..numerics.clock import FormName
from ..numerics.linalg import Array, largest_eigenvalue, outer, sandwich
from ..system.problem import Problem
from ..system.system import System
from ..values import series


class Paper(QuadraticMethod):
    """`defaults` are the paper's scalars, as in its example. None is a scalar that a rule sets at each step."""

    name = "published"
    key: ClassVar[str]
    cite: ClassVar[str]
    form: ClassVar[FormName] = "filter"
    covers: ClassVar[frozenset[str]]
    defaults: ClassVar[dict[str, float | None]] = {}
    caveats: ClassVar[tuple[str, ...]] = ()
    reads_data = True
    keeps_own_gains = True

    def __init__(self, problem: Problem, view: View = FIXED) -> None:
        super().__init__(problem, view)
        self.scalars = {name: value for name, value in self.defaults.items() if value is not None}
        for name, value in problem.published.items():
            if name in self.defaults:
                self.scalars[name] = series.positive(value, f"published, {name}")
            elif name != "paper":
                raise unknown(f"scalar of {self.cite}", name, [*self.defaults, "paper"], "published")

    def start(self) -> Array:
        return self.system.starting_bound()

    def promise(self) -> tuple[Guarantee, list[str]]:
        texts = [READS_DATA, *self.caveats]
        if self.system.f is not None:
            texts.append("The linearisation error of f stays within remainder_left and remainder_right.")
        if not self.view.online:
            texts.append("Offline, the estimate is taken along the noise-free trajectory.")
        return "conditional", texts

    def under(self, rule: Rule, **changes: Any) -> QuadraticMethod:
        return LoopMethod(self.problem, replace(FIXED, **changes), rule)

    def state_moment(self, scalar: str, bound: Array, estimate: Array) -> Array:
        """E[x x'] <= (1 + eps) P + (1 + 1/eps) x^ x^'."""
        eps = self.scalars[scalar]
        return (1 + eps) * bound + (1 + 1 / eps) * outer(estimate)

    def linearization(self, k: int, estimate: Array) -> tuple[Array, ...]:
        """Each node's Jacobian, and its remainder's left left' and right factor."""
        states = self.system.states.split(estimate)
        return (self.system.f or Remainder("nonlinear", [], 0, 0, np.zeros(0))).about_jacobian(k, states)

    def admissible(self, scalar: str, k: int, seen: Array) -> Array:
        """A fixed scalar of Petersen's lemma, if its inverse is above the eigenvalues of `seen`."""
        value, largest = self.scalars[scalar], float(np.nanmax(largest_eigenvalue(finite(seen))))
        if value * largest >= 1:
            other_way = ", or leave it out to have it chosen" if self.defaults[scalar] is None else ""
            raise ProblemError(
                f"published, {scalar} at step {k}: {value:g} is not admissible. The lemma behind the bound needs "
                f"a largest eigenvalue below 1/{scalar} = {1 / value:.4g}, and it is {largest:.4g}. Use a value "
                f"below {1 / largest:.4g}{other_way}"
            )
        return np.asarray(value)


def finite(a: Array) -> Array:
    """Zeros for a run that overflowed, so that it cannot stop LAPACK for the whole batch."""
    return np.where(np.isfinite(a), a, 0.0)


def petersen(P: Array, F: Array, scalar: Array) -> Array:
    """(P^-1 - scalar F'F)^-1, without inverting P."""
    PF = P @ F.mT
    room = np.eye(F.shape[-2]) / scalar[..., None, None] - finite(sandwich(F, P))
    return P + PF @ np.linalg.solve(room, PF.mT)


def largest_norm(stack: Array) -> float:
    return float(np.linalg.norm(stack, 2, axis=(-2, -1)).max()) if stack.size else 0.0


def least_gain(stacks: list[Array]) -> float:
    """The largest c with M M' >= c^2 I for every matrix."""
    least = [-largest_eigenvalue(-M @ M.mT).max() for M in stacks if M.size]
    return float(np.sqrt(max(min(least, default=0.0), 0.0)))


def theorem_constants(system: System) -> dict[str, float]:
    """The bounds on A, C and Q that both boundedness theorems assume."""
    outputs = [kind.C[system.form.lead :] if len(kind.C) > 1 else kind.C for kind in system.kinds]
    return {
        "a": largest_norm(system.A.data),
        "c_high": max(map(largest_norm, outputs)),
        "c_low": least_gain(outputs),
        "q_low": min(float(np.linalg.eigvalsh(kind.Q).min()) for kind in system.kinds),
    }
