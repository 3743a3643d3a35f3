"""The options of a design, which travel as one object."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np

from ..bounds.base import QuadraticMethod
from ..bounds.recursion import Progress
from ..errors import ProblemError, quoted, require_choice
from ..gains.gain_constraints import GainConstraints
from ..gains.solvers.backends import SolverName
from ..gains.solvers.conic import SolverSettings
from ..numerics.linalg import Array
from ..system.problem import Problem
from ..system.requirements.constraints import GainBounds
from .choose import MethodChoice, method_for
from .needs import widened

# From a CVXPY expression for gains[k], and k, to constraints or a penalty.
GainFunction = Callable[[Any, int], Any]
Objective = Literal["auto", "bound", "error"]


@dataclass(frozen=True)
class DesignOptions:
    """The arguments of `synthesize` but the problem. `scalars` are its `options`."""

    method: MethodChoice = "tight"
    solver: SolverName | str = "auto"
    refine: bool = False
    scalars: Mapping[str, Any] | None = None
    settings: SolverSettings | None = None
    progress: Progress | None = None
    constraints: GainFunction | None = None
    penalty: GainFunction | None = None
    objective: Objective = "auto"
    # Called in place of `progress` by the many designs of a search. It may raise, to end the search.
    watch: Progress | None = None

    def __post_init__(self) -> None:
        for name in ("constraints", "penalty"):
            if not (getattr(self, name) is None or callable(getattr(self, name))):
                raise ProblemError(f"{name}: expected a function of (K, k), found {quoted(getattr(self, name))}")
        require_choice("objective", self.objective, get_args(Objective))
        if self.objective == "error" and self.has_own_constraints:
            raise ProblemError('objective="error" has no program for constraints or a penalty to join; use a GainLimit')
        if self.penalty is not None and self.solver == "closed-form":
            raise ProblemError('a penalty has no closed form; use solver="auto"')

    @property
    def has_own_constraints(self) -> bool:
        return self.constraints is not None or self.penalty is not None

    def demands(self, problem: Problem, k: int, previous: Array | None) -> GainConstraints | None:
        """What is asked of gains[k] itself, given the gain before it."""
        limit, k = problem.gain_bounds, k % problem.system.horizon
        if limit is None and not self.has_own_constraints:
            return None
        box = None
        if limit is not None:
            high = np.asarray(np.inf if limit.entries is None else widened(limit.entries, problem))
            box = (-high, high)
            if limit.change is not None and previous is not None and problem.system.horizon > 1:
                box = (np.maximum(-high, previous - limit.change), np.minimum(high, previous + limit.change))

        def at_step(function: GainFunction | None) -> Callable[[Any], Any] | None:
            return None if function is None else lambda K: function(K, k)

        norm = None if limit is None else limit.norm
        return GainConstraints(
            at_step(self.constraints), at_step(self.penalty), box, norm, GainBounds.LABEL, f" at k = {k}"
        )

    @property
    def forces_sdp(self) -> bool:
        """Whether every step is an SDP, even where the closed form would serve."""
        return self.solver not in ("auto", "closed-form")

    def method_for(self, problem: Problem) -> QuadraticMethod:
        return method_for(problem, self.method, options=self.scalars)

    def quiet(self) -> "DesignOptions":
        """For the many designs of a search, whose own progress would drown the search's."""
        return replace(self, progress=self.watch)
