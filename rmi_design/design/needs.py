"""A problem's requirements, as the optimiser takes them."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import cast

import numpy as np

from .. import ceilings
from ..bounds.base import QuadraticMethod
from ..bounds.recursion import Trajectory, closed_form
from ..bounds.terms.loop import loop_numbers, variance_loop
from ..bounds.terms.method import TermMethod
from ..bounds.terms.tight import Tight
from ..gains.gain_constraints import GainConstraints
from ..hinf.loop import ErrorLoop
from ..hinf.signals import UNCERTAINTY
from ..numerics.blocks import traces
from ..numerics.linalg import TINY, Array, trace
from ..optimiser.descent import LARGEST_BLOCK, within_demands
from ..optimiser.own import OwnDemands
from ..optimiser.path import bounded, error_sizes, meets, start
from ..optimiser.point import Point
from ..optimiser.requirements import Decay, GainSizes, Gamma, Requirement, Variances
from ..system.problem import Problem

# The optimiser aims this far inside each requirement, which is more than the certificates' own margins.
INSIDE = 1 - 1e-6
# The certificate of gamma finds an uncertainty's multiplier again, to a few ten-thousandths of gamma.
INSIDE_UNCERTAIN = 1 - 5e-4
# Gamma's loop, storages and slope take as much as 10 to 12 moments of its signals, as measured on three plants.
GAMMA_COPIES = 12.0
NO_LOOK_AHEAD = "These gains do not look ahead, and may be far from the best: the optimiser"


def gamma_numbers(loop: ErrorLoop | None) -> float:
    """About how many numbers gamma's barrier holds."""
    if loop is None:
        return 0.0
    _, *modes, _, signals = loop.window(0).loop.open.shape
    return GAMMA_COPIES * loop.system.horizon * prod(modes) * signals**2


def optimiser_numbers(method: TermMethod, loop: ErrorLoop | None) -> float:
    """About how many numbers the optimiser holds, for a dense method."""
    return loop_numbers(method) + gamma_numbers(loop)


def is_open(method: QuadraticMethod) -> bool:
    """Whether it has a loop, and free entries that a search may change."""
    return (
        isinstance(method, TermMethod) and method.dense and not method.keeps_own_gains and bool(method.structure.groups)
    )


def is_near_the_best(closed: Trajectory, share: float) -> bool:
    """Whether it is plain that no gains have a mean trace this share under the closed form's.

    With white terms, the closed form of a full gain has a bound below that of any gains, in every direction.
    """
    method, system = closed.method, closed.method.system
    white = isinstance(method, Tight) and not (method.joins or system.gain_noise or system.shared_target)
    if not white or method.law is not None or closed.stopped is not None:
        return False
    # A full gain's steady state takes longer to find than the backward pass that this test would spare.
    if method.structure.mask.all() or system.clock.infinite:
        return bool(method.structure.mask.all())
    full = closed_form(Tight(method.problem.replace(structure="full")))
    return full.stopped is None and traces(full.bounds)[1:].sum() >= (1 - share) * traces(closed.bounds)[1:].sum()


def too_large(method: QuadraticMethod, loop: ErrorLoop | None, has_own_constraints: bool) -> str | None:
    """The note for a method that is open, but too large for the optimiser."""
    if not is_open(method):
        return None
    size, free = 8 * optimiser_numbers(cast(TermMethod, method), loop), len(method.structure.free[0])
    if size > ceilings.OPTIMISER_BYTES:
        limit = ceilings.OPTIMISER_BYTES / ceilings.GIB
        return f"{NO_LOOK_AHEAD} would need about {size / ceilings.GIB:,.2g} GiB, over its limit of {limit:.2g} GiB."
    if has_own_constraints and free > LARGEST_BLOCK:
        return (
            f"{NO_LOOK_AHEAD} takes demands of your own on up to {LARGEST_BLOCK} free entries, and a gain has {free}."
        )
    return None


def fits_optimiser(method: QuadraticMethod, periods: float = 1.0) -> bool:
    dense = isinstance(method, TermMethod) and method.dense
    return dense and 8 * periods * loop_numbers(cast(TermMethod, method)) <= ceilings.OPTIMISER_BYTES


def variance_limits(problem: Problem) -> list[Variances]:
    limits = problem.constraints.at(np.arange(1, problem.system.horizon + 1))
    return [Variances(replace(limit, M=limit.M / INSIDE)) for limit in limits]


def gamma_limit(loop: ErrorLoop, gamma: float) -> Gamma:
    window = loop.whole()
    outputs = np.concatenate([window.output, [np.broadcast_to(loop.last_weight, window.output.shape[1:])]])
    gamma *= INSIDE if loop.uncertainty is None else INSIDE_UNCERTAIN
    return Gamma(gamma, window.loop, outputs, loop.initial, loop.groups == UNCERTAINTY, window.penalty, loop.within)


def widened(entries: Array, problem: Problem) -> Array:
    """A value for each entry of one mode's gain, or one for all, on the gains of all the modes."""
    return np.tile(entries, len(problem.system.each_mode)) if np.ndim(entries) else entries


class Needs:
    """A dense method's loop, and its problem's requirements. Raises Unsettled if the true state has no steady bound."""

    def __init__(self, method: TermMethod, loop: ErrorLoop | None) -> None:
        self.method, problem = method, method.problem
        self.variance, self.limits = variance_loop(method), variance_limits(problem)
        self.mask, self.multiplier = method.structure.mask, 1.0
        self.sizes = self.decay = self.gamma = None
        if (limit := problem.gain_bounds) is not None:
            entries = None if limit.entries is None else widened(limit.entries, problem)
            self.sizes = GainSizes(entries, limit.norm, limit.change, problem.system.clock.infinite)
            self.mask = self.mask if entries is None else self.mask & (entries > 0)
        if problem.decay is not None:
            self.decay = Decay(INSIDE * problem.decay, error_sizes(self.variance))
        if problem.hinf is not None and loop is not None:
            self.gamma = gamma = gamma_limit(loop, problem.hinf.gamma)
            if gamma.penalty is not None:
                # At first the uncertainty's output weighs as much as L does.
                added = gamma.gamma**2 * trace(gamma.penalty).sum() + TINY
                self.multiplier = (trace(gamma.outputs).sum() or 1.0) / added
        self.all: list[Requirement] = [*self.limits, *filter(None, [self.sizes, self.decay, self.gamma])]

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
        point = start(self.variance, self.mask, gains * self.mask, self.multiplier)
        if point is None or not any(each.has_code for each in demands):
            return point
        return bounded(within_demands(point, OwnDemands(demands, self.mask, point.mean_trace)))
