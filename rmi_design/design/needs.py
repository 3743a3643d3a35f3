"""A problem's requirements, as the optimiser takes them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .. import ceilings
from ..bounds.base import QuadraticMethod
from ..bounds.recursion import Trajectory, closed_form
from ..bounds.terms.method import LoopMethod
from ..gains.constraint import Constraint
from ..gains.gain_constraints import GainConstraints
from ..hinf.disturbances import ErrorLoop
from ..loop.bounded import NO_TERMS
from ..loop.duel import lag_work
from ..loop.priced import PricedLoop
from ..loop.variance import VarianceLoop
from ..lowering.lower import loop_numbers, priced_of, variance_of
from ..numerics.linalg import Array
from ..optimiser.descent import LARGEST_BLOCK, within_demands
from ..optimiser.own import OwnDemands
from ..optimiser.path import bounded, meets, start
from ..optimiser.point import Point
from ..optimiser.requirements import Decay, GainSizes, Requirement, Variances, within_range
from ..system.problem import Problem

# The optimiser aims this far inside each requirement, which is more than the certificates' own margins.
INSIDE = 1 - 1e-6
# The certificate of gamma finds the bounded terms' multipliers again, to a few ten-thousandths of gamma.
INSIDE_UNCERTAIN = 1 - 5e-4
# A duel's turn may take so many multiplications, about two seconds. It looks back over at most so many steps.
MOST_WORK, MOST_LAGS = 4e9, 3000
# That work is for so many steps. A longer horizon gets as much for each step, or its bounds would be the poorer.
BUDGET_STEPS = 400
# A shorter look back would leave nearly all to the matrix bound.
LEAST_LAGS = 8
NO_LOOK_AHEAD = "These gains do not look ahead, and may be far from the best: the optimiser"


def optimiser_numbers(method: QuadraticMethod, loop: ErrorLoop | None = None) -> float:
    """About how many numbers the optimiser holds, for a dense method."""
    return loop_numbers(method.lowering) + (0.0 if loop is None else loop.numbers)


def fits_optimiser(method: QuadraticMethod, loop: ErrorLoop | None = None, periods: float = 1.0) -> bool:
    return method.on_loop and method.dense and 8 * periods * optimiser_numbers(method, loop) <= ceilings.OPTIMISER_BYTES


def is_open(method: QuadraticMethod) -> bool:
    """Whether it has a loop, and free entries that a search may change."""
    return method.on_loop and method.dense and not method.keeps_own_gains and bool(method.structure.groups)


def quick_floor(closed: Trajectory) -> float:
    """A mean trace that no gains beat, if one is at hand, and else zero.

    With white terms, the closed form of a full gain has a bound below that of any gains, in every direction.
    """
    method, system = closed.method, closed.method.system
    if not method.is_white or system.gain_noise or system.shared_target or closed.stopped is not None:
        return 0.0
    # A full gain's steady state takes longer to find than the backward pass that it would spare.
    if method.structure.mask.all() or system.clock.infinite:
        return closed.mean_trace if method.structure.mask.all() else 0.0
    full = closed_form(LoopMethod(method.problem.replace(structure="full")))
    return full.mean_trace if full.stopped is None else 0.0


def too_large(method: QuadraticMethod, loop: ErrorLoop | None, has_own_constraints: bool) -> str | None:
    """The note for a method that is open, but too large for the optimiser."""
    if not is_open(method):
        return None
    if not fits_optimiser(method, loop):
        size, limit = 8 * optimiser_numbers(method, loop) / ceilings.GIB, ceilings.OPTIMISER_BYTES / ceilings.GIB
        return f"{NO_LOOK_AHEAD} would need about {size:,.2g} GiB, over its limit of {limit:.2g} GiB."
    if has_own_constraints and (free := len(method.structure.free[0])) > LARGEST_BLOCK:
        return (
            f"{NO_LOOK_AHEAD} takes demands of your own on up to {LARGEST_BLOCK} free entries, and a gain has {free}."
        )
    return None


def variance_limits(problem: Problem) -> list[Variances]:
    limits = problem.constraints.at(np.arange(1, problem.system.horizon + 1))
    return [Variances(replace(limit, M=limit.M / INSIDE)) for limit in limits]


def has_prices(method: QuadraticMethod) -> bool:
    """Whether they may gain on the matrix bound. For one state that is a number.

    It then loses nothing, but that the join with a term of h also inflates the steps whose sample is lost.
    """
    system = method.system
    may_gain = system.stack.total > 1 or (system.h is not None and any(mode.links.loses for mode in system.each_mode))
    return method.joins and not (method.reads_data or method.unobservable) and may_gain


def priced_loop_of(method: QuadraticMethod, first_steps: int | None = None) -> PricedLoop | None:
    """Over the horizon, or its `first_steps`. None where there is nothing to price, or no room."""
    system = method.system
    if not has_prices(method):
        return None
    # The priced step takes each loss for independent of every term.
    overhears = any(chain.overhears for mode in system.each_mode for chain in mode.links.chains)
    if not fits_optimiser(method, None, (first_steps or system.horizon) / system.horizon) or (
        overhears and system.links.count > 1 and method.lowering.at(0).arrivals
    ):
        return None
    return priced_of(method.lowering, first_steps)


def affordable_lags(priced: PricedLoop, targets: int, work: float | None = None) -> int:
    """How far a turn can look back with this much work. It is zero if that is too short to repay it."""
    if work is None:
        work = MOST_WORK * (1.0 if priced.loop.periodic else max(len(priced.loop.open) / BUDGET_STEPS, 1.0))
    lags = min(int(work / lag_work(priced, targets)), MOST_LAGS)
    return lags if lags >= LEAST_LAGS or (lags >= len(priced.loop.open) and not priced.loop.periodic) else 0


def limit_rows(limit: Constraint, steps: int) -> Array:
    """[k, part, row, state]. Each part's M P M' has a trace of at most 1, which for a matrix limit asks too much."""
    M = np.broadcast_to(limit.M, (steps, *limit.M.shape[-2:]))
    return M[:, :, None] if limit.kind == "variances" else M[:, None]


def widened(entries: Array, problem: Problem) -> Array:
    """A value for each entry of one mode's gain, or one for all, on the gains of all the modes."""
    return np.tile(entries, len(problem.system.each_mode)) if np.ndim(entries) else entries


class Needs:
    """A dense method's loop, and its problem's requirements. Raises Unsettled if the true state has no steady bound.

    Another `variance` may stand for the method's own.
    """

    def __init__(self, method: QuadraticMethod, loop: ErrorLoop | None, variance: VarianceLoop | None = None) -> None:
        self.method, problem = method, method.problem
        self.variance, self.limits = variance or variance_of(method.lowering), variance_limits(problem)
        self.mask, self.multipliers = method.structure.mask, NO_TERMS
        self.sizes = self.decay = self.gamma = None
        if (limit := problem.gain_bounds) is not None:
            entries = None if limit.entries is None else widened(limit.entries, problem)
            self.sizes = GainSizes(entries, limit.norm, limit.change, problem.system.clock.infinite)
            self.mask = self.mask if entries is None else self.mask & (entries > 0)
        if problem.decay is not None:
            self.decay = Decay(variance_of(method.lowering).loop, INSIDE * problem.decay)
        if problem.hinf is not None and loop is not None:
            self.gamma = loop.requirement((INSIDE_UNCERTAIN if loop.terms else INSIDE) * problem.hinf.gamma)
            self.multipliers = self.gamma.first_multipliers()
        self.all: list[Requirement] = [*self.limits, *filter(None, [self.sizes, self.decay, self.gamma])]
        self.all += within_range(self.variance)

    @property
    def rest_on_prices(self) -> bool:
        """Whether no step's blocks can keep them: the gains repeat, or gamma has none."""
        repeats = self.variance.loop.periodic and bool(self.all)
        return repeats or (self.gamma is not None and not self.gamma.has_blocks)

    def aim(self, point: Point, tolerance: float) -> float:
        """The level for a look-ahead. A pass that may overshoot gets a fifth of the tolerance as room."""
        inexact = self.rest_on_prices or (self.gamma is not None and not self.gamma.loop.plain)
        return 1 - tolerance / 5 if inexact and meets(point, self.all, 1 - tolerance / 5) else 1.0

    def shrunk(self, gains: Array) -> list[Array]:
        """The gains, scaled to well within the limit on their entries. There are none if they are within it."""
        entries = None if self.sizes is None else self.sizes.entries
        largest = 0.0 if entries is None else (np.abs(gains) / np.where(entries > 0, entries, np.inf)).max()
        return [0.9 * gains / largest] if largest > 1 else []

    def without(self, requirements: Sequence[Requirement]) -> list[Requirement]:
        return [each for each in self.all if each not in requirements]

    def start(self, gains: Array, demands: Sequence[GainConstraints] = ()) -> Point | None:
        """A point at or near these gains, within the user's own among the `demands` on each step's gain."""
        point = start(self.variance, self.mask, gains * self.mask, self.multipliers)
        if point is None or not any(each.has_code for each in demands):
            return point
        return bounded(within_demands(point, OwnDemands(demands, self.mask, point.mean_trace)))
