"""The options of a design, which travel as one object."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np

from ..bounds.base import OwnInequalities, QuadraticMethod
from ..errors import ProblemError, quoted, require_choice
from ..gains.gain_constraints import NO_DEMANDS, GainConstraints
from ..gains.solvers.backends import SolverName, require_solver
from ..gains.solvers.conic import SolverSettings
from ..numerics.linalg import Array
from ..pulse import Progress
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
        require_solver(self.solver)
        if not isinstance(self.settings, SolverSettings | None):
            raise ProblemError(f"settings: expected SolverSettings, found {quoted(self.settings)}")
        require_choice("objective", self.objective, get_args(Objective))
        if self.objective == "error" and self.has_own_constraints:
            raise ProblemError('objective="error" has no program for constraints or a penalty to join; use a GainLimit')
        if self.penalty is not None and self.solver == "closed-form":
            raise ProblemError('a penalty has no closed form; use solver="auto"')

    @property
    def has_own_constraints(self) -> bool:
        return self.constraints is not None or self.penalty is not None

    def demands(self, problem: Problem, k: int, neighbours: Sequence[Array] = ()) -> GainConstraints:
        """What is asked of gains[k] itself, given those of the gains before and after it that are known."""
        limit, k = problem.gain_bounds, k % problem.system.horizon
        if limit is None and not self.has_own_constraints:
            return NO_DEMANDS
        box = None
        if limit is not None:
            high = np.asarray(np.inf if limit.entries is None else widened(limit.entries, problem))
            box = (-high, high)
            for gain in neighbours if limit.change is not None and problem.system.horizon > 1 else ():
                box = (np.maximum(box[0], gain - limit.change), np.minimum(box[1], gain + limit.change))

        def at_step(function: GainFunction | None) -> Callable[[Any], Any] | None:
            return None if function is None else lambda K: function(K, k)

        norm = None if limit is None else limit.norm
        return GainConstraints(
            at_step(self.constraints), at_step(self.penalty), box, norm, GainBounds.LABEL, f" at k = {k}"
        )

    def first_broken(self, problem: Problem, gains: Array) -> int | None:
        """The k of the first of these gains that breaks the user's own constraints."""
        checks = () if self.constraints is None else enumerate(gains)
        return next((k for k, gain in checks if not self.demands(problem, k).keeps_own(gain)), None)

    @property
    def forces_sdp(self) -> bool:
        """Whether every step is an SDP, even where the closed form would serve."""
        return self.solver not in ("auto", "closed-form")

    def method_for(self, problem: Problem) -> QuadraticMethod:
        return method_for(problem, self.method, options=self.scalars)

    def require_use(self, method: QuadraticMethod) -> None:
        """Refuse an option that this method cannot heed."""
        if self.forces_sdp and not method.dense:
            raise ProblemError(
                f'method="{method.name}" has no use for an SDP: the closed form is the best for every limit on '
                'one node. Use solver="auto"'
            )
        own_inequalities = isinstance(method, OwnInequalities) and method.problem.hinf is not None
        if self.has_own_constraints and (not method.dense or method.proposal or own_inequalities):
            raise ProblemError(
                f'method="{method.name}" picks its gains by itself here, so it takes no constraints or penalty; '
                'use method="tight"'
            )

    def require_free_gains(self, method: QuadraticMethod) -> None:
        """Refuse an option that would change gains which are part of the method."""
        if method.keeps_own_gains and (self.refine or self.objective == "error"):
            option = "refine=True" if self.refine else 'objective="error"'
            raise ProblemError(f'{option} would change the {method.name} gains; use it with method="tight"')

    def report(self, task: str, done: int = 0, total: int = 1) -> None:
        if self.progress:
            self.progress(task, done, total)

    def quiet(self) -> "DesignOptions":
        """For the many designs of a search, whose own progress would drown the search's."""
        return replace(self, progress=self.watch)
