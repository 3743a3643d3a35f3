"""Choosing one step's gain. A solver only proposes: every bound here is recomputed from the gain."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..numerics.linalg import TINY, Array
from .constraint import MET, Constraint
from .gain_constraints import GainConstraints
from .quadratic import Quadratic, Step
from .solvers.backends import Backend, require_solver
from .solvers.conic import Program, Solution, SolverSettings
from .solvers.schur import GainVariables, Square, Unreachable, nearest_program, out_of_reach, program_size
from .structure import Structure

# Room left under each limit for the solver's own error; the next is tried when the check fails.
MARGINS = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2)


@dataclass(frozen=True)
class Goal:
    """A step, the weight of its normalised trace in the cost, and the limits on its bound."""

    step: Step
    constraints: Sequence[Constraint] = ()
    weight: float = 1.0


@dataclass(frozen=True)
class Choice:
    """A gain and each goal's bound under it. `active` means that the closed form broke a limit."""

    gain: Array
    bounds: list[Array]
    used_sdp: bool = False
    active: bool = False


class NoGain(Exception):
    """No gain was found that meets `constraint`; `bound` is what the closed form gives."""

    def __init__(self, constraint: Constraint, bound: Array) -> None:
        super().__init__(constraint.label)
        self.constraint, self.bound = constraint, bound


class SolverFailure(Exception):
    def __init__(self, solver: str, solution: Solution) -> None:
        super().__init__(f"the solver {solver} gave no usable answer (status: {solution.status})")
        self.crashed = solution.outcome == "crashed"


def _broken(goals: Sequence[Goal], bounds: Sequence[Array]) -> NoGain | None:
    for goal, bound in zip(goals, bounds, strict=True):
        for constraint in goal.constraints:
            if not constraint.usage(bound) <= MET:
                return NoGain(constraint, bound)
    return None


def _blend(quadratics: Sequence[Quadratic], weights: Sequence[float]) -> tuple[Array, Array]:
    (first, share), *others = zip(quadratics, weights, strict=True)
    cross, curvature = share * first.cross, share * first.curvature
    for quadratic, share in others:
        cross, curvature = cross + share * quadratic.cross, curvature + share * quadratic.curvature
    return cross, curvature


def _normalised(quadratics: Sequence[Quadratic], weights: Sequence[float], structure: Structure) -> list[float]:
    """Each weight over its quadratic's least trace."""
    least = [float(q.trace(q.best_gain(structure))) for q in quadratics]
    # A goal of weight 0 still decides the directions that the others leave open.
    return [max(weight, 1e-9) / (size if size > TINY else 1.0) for weight, size in zip(weights, least, strict=True)]


def blended_gain(quadratics: Sequence[Quadratic], weights: Sequence[float], structure: Structure) -> Array:
    """The gain with the least weighted sum of the normalised traces."""
    return structure.solve(*_blend(quadratics, _normalised(quadratics, weights, structure)))


class Picker:
    def __init__(self, structure: Structure, solver: str, settings: SolverSettings | None = None) -> None:
        require_solver(solver)
        self.structure, self.solver = structure, solver
        self.backend = Backend(solver, settings)

    def pick(self, goals: Sequence[Goal], demands: GainConstraints | None = None) -> Choice:
        """The gain of least cost that meets every constraint. Raises NoGain or SolverFailure."""
        gain = goals[0].step.best_gain(self.structure)
        if any(goal.weight for goal in goals[1:]):
            quadratics = [goal.step.quadratic(gain) for goal in goals]
            gain = blended_gain(quadratics, [goal.weight for goal in goals], self.structure)
        bounds = [goal.step.bound(gain) for goal in goals]
        if not all(np.isfinite(bound).all() for bound in bounds):
            raise OverflowError
        broken = _broken(goals, bounds)
        if demands is not None:
            return self._with_demands(goals, demands, Choice(gain, bounds), broken)
        no_solver = self.solver == "closed-form" or not self.structure.groups
        if broken is None and (no_solver or self.solver == "auto"):
            return Choice(gain, bounds)
        if broken is not None and no_solver:
            raise broken
        return self._by_sdp(goals, gain, bounds, broken)

    def _cost(self, goals: Sequence[Goal], gain: Array) -> tuple[list[Quadratic], list[float]]:
        """Each goal's quadratic, and its weight over its own least trace."""
        quadratics = [goal.step.quadratic(gain) for goal in goals]
        return quadratics, _normalised(quadratics, [goal.weight for goal in goals], self.structure)

    def _plainly_infeasible(self, goals: Sequence[Goal], bounds: Sequence[Array]) -> bool:
        """Whether a limit that the closed form breaks is out of every gain's reach, which spares the SDP."""
        return any(
            not limit.usage(bound) <= MET and out_of_reach(goal.step, limit, self.structure)
            for goal, bound in zip(goals, bounds, strict=True)
            if isinstance(goal.step, Quadratic)
            for limit in goal.constraints
        )

    def _by_sdp(self, goals: Sequence[Goal], start: Array, bounds: list[Array], broken: NoGain | None) -> Choice:
        self.backend.resolve(*program_size([c for g in goals for c in g.constraints], self.structure))
        if broken is not None and self._plainly_infeasible(goals, bounds):
            raise broken
        gain = start
        for margin in MARGINS if broken else (0.0,):
            proposal = self._propose(goals, gain, 1 - margin)
            if proposal is None:
                break
            gain = proposal
            checked = [goal.step.bound(gain) for goal in goals]
            if _broken(goals, checked) is None:
                return Choice(gain, checked, used_sdp=True, active=broken is not None)
        if broken is None:
            # The closed form sits exactly on a limit, where a solver has no room to work.
            return Choice(start, bounds)
        raise broken

    def _with_demands(
        self, goals: Sequence[Goal], demands: GainConstraints, closed: Choice, broken: NoGain | None
    ) -> Choice:
        """As `_by_sdp`, with the user's own constraints and penalty on the gain."""
        if broken is None and (label := demands.broken(closed.gain)) is not None:
            broken = NoGain(Constraint("trace", np.eye(len(closed.gain)), label), closed.bounds[0])
        if broken is None and demands.penalty is None and self.solver in ("auto", "closed-form"):
            return closed
        if self.solver == "closed-form" or not self.structure.groups:
            if broken is None:
                return closed
            raise broken
        gain = closed.gain
        for margin in MARGINS:
            # The weights of joined terms move with the gain, so such a step is solved again until they rest.
            for _ in range(1 if isinstance(goals[0].step, Quadratic) else 3):
                proposal = self._propose(goals, gain, 1 - margin, demands)
                if proposal is None:
                    raise broken or NoGain(Constraint("trace", np.eye(len(gain)), demands.label), closed.bounds[0])
                gain = demands.clipped(proposal)
            checked = [goal.step.bound(gain) for goal in goals]
            if _broken(goals, checked) is None and demands.broken(gain) is None:
                return Choice(gain, checked, used_sdp=True, active=broken is not None)
        raise broken or SolverFailure(self.backend.last_used, Solution("stopped", "its answer breaks a constraint"))

    def _propose(
        self, goals: Sequence[Goal], gain: Array, level: float, demands: GainConstraints | None = None
    ) -> Array | None:
        quadratics, weights = self._cost(goals, gain)
        cross, S = _blend(quadratics, weights)
        centre = self.structure.solve(cross, S) if level < 1 else gain
        variables = GainVariables(self.structure, centre, S)
        cones = []
        try:
            for goal, quadratic in zip(goals, quadratics, strict=True):
                if goal.constraints:
                    square = Square(quadratic, variables)
                    cones += [cone for c in goal.constraints for cone in square.cones(c, level)]
        except Unreachable:
            return None
        program, unit = nearest_program(len(variables.rows), cones)
        if demands is None:
            solution = self.backend.solve(program)
        else:
            # The cost is |x|^2, in which the first goal's trace counts with its weight.
            stated = partial(demands.stated, variables=variables, weight=weights[0], level=level)
            solution, unit = self.backend.solve(Program(2 * program.curvature, program.linear, cones), stated), 1.0
        if solution.outcome == "infeasible":
            return None
        if solution.x is None or not np.isfinite(solution.x).all():
            raise SolverFailure(self.backend.last_used, solution)
        return variables.gain(unit * solution.x)
