"""Choosing one step's gain. A solver only proposes: every bound here is recomputed from the gain."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..numerics.linalg import TINY, Array, diagonal, divide, trace
from .constraint import MET, Constraint
from .gain_constraints import NO_DEMANDS, GainConstraints
from .quadratic import ROUNDS, Quadratic, Step
from .solvers.backends import Backend
from .solvers.conic import Program, Solution, SolverSettings
from .solvers.schur import GainVariables, Square, Unreachable, nearest_program, out_of_reach, program_size
from .structure import Structure

# Room left under each limit for the solver's own error; the next is tried when the check fails.
MARGINS = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2)


@dataclass(frozen=True)
class Goal:
    """A step, the limits on its bound, and its part in the cost.

    A number as `weight` is that of the bound's trace over its least. A matrix W stands for tr(W bound). If the first
    goal has a matrix, a number must be 0.
    """

    step: Step
    constraints: Sequence[Constraint] = ()
    weight: float | Array = 1.0


@dataclass(frozen=True)
class Choice:
    """A gain and each goal's bound under it. `active` means that the formula broke a limit."""

    gain: Array
    bounds: list[Array]
    used_sdp: bool = False
    active: bool = False


class NoGain(Exception):
    """No gain was found that meets `constraint`; `bound` is what the formula gives."""

    def __init__(self, constraint: Constraint, bound: Array) -> None:
        super().__init__(constraint.label)
        self.constraint, self.bound = constraint, bound


class TooLarge(Exception):
    """An SDP is needed that would take too long."""


class SolverFailure(Exception):
    def __init__(self, solver: str, solution: Solution) -> None:
        super().__init__(f"the solver {solver} gave no usable answer (status: {solution.status})")
        self.crashed = solution.outcome == "crashed"


def _no_gain(label: str, choice: Choice) -> NoGain:
    """For a demand on the gain itself, in which every node has its share."""
    return NoGain(Constraint("trace", np.eye(len(choice.gain)), label), choice.bounds[0])


def _broken(goals: Sequence[Goal], demands: GainConstraints, choice: Choice) -> NoGain | None:
    for goal, bound in zip(goals, choice.bounds, strict=True):
        for constraint in goal.constraints:
            if not constraint.usage(bound) <= MET:
                return NoGain(constraint, bound)
    label = demands.broken(choice.gain)
    return None if label is None else _no_gain(label, choice)


class StepCost:
    """The goals' cost as a quadratic in the gain, with the joins' weights held at those of `gain`.

    It is taken relative to the first goal's least trace, and `unit` is 1 over that. `best` is the formula's gain. Under
    matrix weights, it keeps of `gain` what the cost does not feel, such as the gain on a silent link.
    """

    def __init__(self, goals: Sequence[Goal], gain: Array, structure: Structure) -> None:
        self.structure, self.quadratics = structure, [goal.step.quadratic(gain) for goal in goals]
        self.unit = 1 / self._least(self.quadratics[0])
        self._hessian: Array | None = None
        pairs = list(zip(self.quadratics, (goal.weight for goal in goals), strict=True))
        if np.ndim(goals[0].weight):
            self._set_weighted([(step, self.unit * np.asarray(W)) for step, W in pairs if np.ndim(W)], gain)
            return
        # A goal of weight 0 still decides the directions that the others leave open.
        self.shares = [max(float(weight), 1e-9) / self._least(step) for step, weight in pairs]
        shared = list(zip(self.quadratics, self.shares, strict=True))
        self._S = np.sum([share * step.curvature for step, share in shared], axis=0)
        self.best = structure.solve(np.sum([share * step.cross for step, share in shared], axis=0), self._S)

    def _least(self, step: Quadratic) -> float:
        size = float(step.trace(step.best_gain(self.structure)))
        return size if size > TINY else 1.0

    def _set_weighted(self, terms: Sequence[tuple[Quadratic, Array]], gain: Array) -> None:
        """tr(W bound(K)) = tr(W K S K') - 2 tr(K' W cross) + sum W_ii gain_variance_j K_ij^2 + a constant."""
        free = self.structure.free
        products = [(W, step.S) for step, W in terms]
        products += [
            (np.diag(diagonal(W)), np.diag(step.gain_variance)) for step, W in terms if step.gain_variance is not None
        ]
        self._S = np.sum([trace(W) * S for W, S in products], axis=0)
        self._hessian = self.structure.hessian(products)
        falls = np.sum([W @ step.cross for step, W in terms], axis=0)[free] - self._hessian @ gain[free]
        self.best = gain.copy()
        self.best[free] += divide(falls[None], self._hessian)[0]

    def variables(self, centre: Array) -> tuple[GainVariables, Array]:
        """Variables x for the distance from `centre`. From `best`, the cost rises by x' curvature x."""
        variables = GainVariables(self.structure, centre, self._S)
        return variables, np.ones(len(variables.rows)) if self._hessian is None else variables.whitened_for(
            self._hessian
        )


class Picker:
    """It raises TooLarge rather than solve an SDP with a block whose side is over `largest`."""

    def __init__(
        self, structure: Structure, solver: str, settings: SolverSettings | None = None, largest: int | None = None
    ) -> None:
        self.structure, self.solver, self._largest = structure, solver, largest
        self.backend = Backend(solver, settings)

    def pick(self, goals: Sequence[Goal], demands: GainConstraints = NO_DEMANDS, near: Array | None = None) -> Choice:
        """The gain of least cost that meets every constraint. Raises NoGain or SolverFailure.

        It is the formula's where that breaks nothing, unless a solver was named or there is a penalty. The formula
        starts from the gain `near`, or else from the closed form.
        """
        gain = goals[0].step.best_gain(self.structure) if near is None else near
        if np.ndim(goals[0].weight) or any(goal.weight for goal in goals[1:]):
            gain = StepCost(goals, gain, self.structure).best
        formula = Choice(gain, [goal.step.bound(gain) for goal in goals])
        if not all(np.isfinite(bound).all() for bound in formula.bounds):
            raise OverflowError
        broken = _broken(goals, demands, formula)
        no_solver = self.solver == "closed-form" or not self.structure.groups
        if broken is None and (no_solver or (self.solver == "auto" and demands.penalty is None)):
            return formula
        if broken is not None and no_solver:
            raise broken
        sides, entries = program_size([limit for goal in goals for limit in goal.constraints], self.structure)
        if self._largest is not None and max(sides, default=0) > self._largest:
            raise TooLarge
        self.backend.resolve(sides, entries)
        if broken is not None and self._plainly_infeasible(goals, formula.bounds):
            raise broken
        if (choice := self._by_sdp(goals, demands, gain, moves=bool(broken or demands.penalty))) is not None:
            return replace(choice, active=broken is not None)
        if broken is None and demands.penalty is None:
            # The formula sits exactly on a limit, where a solver has no room to work.
            return formula
        raise broken or _no_gain(demands.label, formula)

    def pick_or_keep(self, goals: Sequence[Goal], demands: GainConstraints, known: Array) -> Choice:
        """Where earlier steps have left a solver no room to work in, a `known` gain may still meet every constraint."""
        try:
            return self.pick(goals, demands, None if demands is NO_DEMANDS else known)
        except NoGain:
            kept = Choice(known, [goal.step.bound(known) for goal in goals], active=True)
            if _broken(goals, demands, kept) is not None:
                raise
            return kept

    def _plainly_infeasible(self, goals: Sequence[Goal], bounds: Sequence[Array]) -> bool:
        """Whether a limit that the formula breaks is out of every gain's reach, which spares the SDP."""
        return any(
            not limit.usage(bound) <= MET and out_of_reach(goal.step, limit, self.structure)
            for goal, bound in zip(goals, bounds, strict=True)
            if isinstance(goal.step, Quadratic)
            for limit in goal.constraints
        )

    def _by_sdp(self, goals: Sequence[Goal], demands: GainConstraints, gain: Array, moves: bool) -> Choice | None:
        """Unless the solution `moves` away from the formula's `gain`, the limits need no margin."""
        # The weights of joined terms move with the gain, so a step that is moved far is solved again until they rest.
        far = moves and demands is not NO_DEMANDS and not np.ndim(goals[0].weight)
        rounds = ROUNDS if far and not isinstance(goals[0].step, Quadratic) else 1
        for margin in MARGINS if moves else (0.0,):
            for _ in range(rounds):
                if (proposal := self._propose(goals, demands, gain, 1 - margin)) is None:
                    return None
                gain = demands.clipped(proposal)
            choice = Choice(gain, [goal.step.bound(gain) for goal in goals], used_sdp=True)
            if _broken(goals, demands, choice) is None:
                return choice
        return None

    def _propose(self, goals: Sequence[Goal], demands: GainConstraints, gain: Array, level: float) -> Array | None:
        cost = StepCost(goals, gain, self.structure)
        variables, curvature = cost.variables(cost.best if level < 1 else gain)
        try:
            cones = demands.limit_cones(variables, level)
            for goal, quadratic in zip(goals, cost.quadratics, strict=True):
                if goal.constraints:
                    square = Square(quadratic, variables)
                    cones += [cone for limit in goal.constraints for cone in square.cones(limit, level)]
        except Unreachable:
            return None
        if demands.has_code:
            stated = partial(demands.stated, variables=variables, weight=cost.unit)
            solution, unit = self.backend.solve(Program(2 * curvature, np.zeros(len(curvature)), cones), stated), 1.0
        else:
            program, unit = nearest_program(curvature, cones)
            solution = self.backend.solve(program)
        if solution.outcome == "infeasible":
            return None
        if solution.x is None or not np.isfinite(solution.x).all():
            raise SolverFailure(self.backend.last_used, solution)
        return variables.gain(unit * solution.x)
