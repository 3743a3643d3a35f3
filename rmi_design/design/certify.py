"""The best of the bounds that hold for some gains. It depends on the problem and the gains alone."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..bounds.alternatives.boxes import Boxes, boxes_apply
from ..bounds.alternatives.cells import cut_of
from ..bounds.alternatives.joint import Joint, gaussian_obstacle, joint_model, joint_obstacle
from ..bounds.alternatives.stored import Stored
from ..bounds.base import QuadraticMethod
from ..bounds.clipped import plain_bound
from ..bounds.recursion import Trajectory
from ..bounds.terms.promise import promises_of
from ..bounds.terms.rule import Rule
from ..gains.constraint import MET, Constraint
from ..loop.duel import Duel, Targets, batches
from ..loop.loop import GREEDY, Joins
from ..loop.variance import VarianceLoop, looking_ahead
from ..lowering.lower import loop_numbers, variance_of
from ..lowering.plant import GROWS
from ..numerics.blocks import traces
from ..numerics.fixed_point import Unsettled
from ..numerics.linalg import TINY, Array, diagonal, diagonal_matrix, largest_eigenvalue, trace
from ..optimiser.path import improve, last, start, tighten, unknowns, until_stalled
from ..optimiser.point import Point, over_modes
from ..optimiser.requirements import Variances, within_range
from ..system.problem import Problem
from .needs import affordable_lags, fits_optimiser, priced_loop_of, variance_limits

# Another bound replaces the plain one only if it is at least this much lower.
WORTHWHILE = 1 - 1e-3
# Where another bound is this far under the plain one, the best for each step is poor over many.
SHORT_SIGHTED = 0.95
# Better shares seldom mend a limit that is broken by more than this factor.
WITHIN_REACH = 3.0
# On a loop of so many numbers, finding the best shares takes about as long as one pass of the bound.
CHEAP = 2e5
# The levels of a convex problem fall geometrically. One that gains only this share of the way left will not get there.
STALLED = 0.01
# Another focus, or other shares, seldom lower a limit's usage by this factor.
NARROWLY = 1.5
# Petersen's lemma takes a share of its range between this and 1 minus this, where its solve keeps ten digits.
LEAST_SHARE = 1e-6
# For a lower trace, Petersen's multipliers may raise a state's bound by this factor. On 218 random problems that
# cost no trace as much as 0.4%.
GIVEN_UP = 3.0
# A storage function's bound is seldom within this factor of the nominal loop's moment.
LOOSE = 30.0
# A storage needs its weight to fade against itself, and not only against the bound, which may be this much larger.
FAR_OLDER = 1e3
# Its bound is far above its duel's value in any case, so the turns end when they are this close.
ROUGHLY = 0.3
# Beside the limits, the other directions get these weights in the one bound over all the cells.
FOCI = (1e-1, 1e-2, 1e-3)


def weakens_guarantee(best: Trajectory, other: Trajectory) -> bool:
    """A bound that has to cover the encoders' clipping is only conditional, which a lower trace does not repay."""
    return other.method.view.clipping and not best.method.view.clipping and best.excess <= MET


def _better(best: Trajectory, other: Trajectory) -> Trajectory:
    if weakens_guarantee(best, other):
        return best
    return other if (other.excess, other.mean_trace) < (best.excess, WORTHWHILE * best.mean_trace) else best


def keeps_growing(path: Trajectory) -> bool:
    sizes = traces(path.bounds)
    return path.stopped is not None or sizes[-1] > GROWS * sizes[len(sizes) // 2]


class Subject:
    """Some gains to certify, and their `plain` bound."""

    def __init__(self, gains: Array, plain: Trajectory) -> None:
        self.method, self.gains, self.plain = plain.method, gains, plain

    @cached_property
    def ahead(self) -> Joins | None:
        """Joins that look ahead, where there are any."""
        if not self.method.joins or self.method.distribution is not None:
            return None
        lowering, steps = self.method.lowering, np.arange(len(self.gains))
        loop = lowering.gathered(steps, [lowering.noise_free(steps)])
        return looking_ahead(loop, self.gains, lowering.system.states.total, lowering.settled)

    def under(self, rule: Rule) -> Trajectory:
        return plain_bound(self.method.under(rule), self.gains)


class Certifier(NamedTuple):
    """One more bound. Both functions also get the best bound so far, and `bound` may find none."""

    applies: Callable[[Subject, Trajectory], bool]
    bound: Callable[[Subject, Trajectory], Trajectory | None]


def boxes_may_help(plain: Trajectory) -> bool:
    return boxes_apply(plain.method) and plain.method.system.coupling.present and keeps_growing(plain)


def _shares_may_help(subject: Subject, best: Trajectory) -> bool:
    """The optimiser needs every step's matrices at once, so a large loop gets it only where the shares matter."""
    if not (subject.method.joins and fits_optimiser(subject.method)):
        return False
    within_reach = MET < best.excess < WITHIN_REACH or best.stopped is not None
    short_sighted = best.mean_trace < SHORT_SIGHTED * subject.plain.mean_trace
    return within_reach or short_sighted or loop_numbers(subject.method.lowering) <= CHEAP


def with_best_shares(variance: VarianceLoop, problem: Problem, gains: Array) -> Point | None:
    """The multipliers that give the least trace within the limits, or else come nearest to them.

    That is a convex problem, so it is found again from the gains alone.
    """
    if (point := start(variance, np.zeros(gains.shape[1:], dtype=bool), gains)) is None:
        return None
    limits = [*variance_limits(problem), *within_range(variance)]
    point, level = until_stalled(point, tighten(point, limits), STALLED)
    if level > 1:
        return point
    if variance.independent is not None:
        # The start weighs each state in its own units. The trace alone would give up a state whose units are small.
        sizes = np.sqrt(GIVEN_UP * diagonal(point.bounds))
        rows = diagonal_matrix(1 / np.where(sizes > 0, sizes, np.inf))
        limits.append(Variances(Constraint("variances", rows, "each state's own bound")))
    return last(improve(point, limits), (point, 0.0))[0]


def _by_best_shares(subject: Subject, best: Trajectory) -> Trajectory | None:
    if (point := with_best_shares(variance_of(subject.method.lowering), subject.method.problem, subject.gains)) is None:
        return None
    return subject.under(Rule(point.variance.factors(point.shares, subject.ahead or GREEDY)))


def limit_focus(method: QuadraticMethod, share: float) -> Array:
    """The directions that the limits read, as a metric of trace 1, plus a share for all directions."""
    size = method.system.stack.total
    limits = method.problem.constraints.at(method.system.horizon, size)
    focus = sum((limit.M.T @ limit.M for limit in limits), np.zeros((size, size)))
    return focus / (trace(focus) + TINY) + share * np.eye(size) / size


def is_gaussian(method: QuadraticMethod) -> bool:
    return method.problem.noise == "gaussian" and gaussian_obstacle(method) is None


def has_cells(method: QuadraticMethod) -> bool:
    return len(cut_of(method.system).centres) > 1


def _has_promises(subject: Subject, best: Trajectory) -> bool:
    method = subject.method
    return subject.ahead is not None and joint_obstacle(method) is None and (is_gaussian(method) or has_cells(method))


def _until_met(subject: Subject, rules: Iterator[Rule]) -> Trajectory:
    """The first rule's bound. The others are tried while a limit is narrowly missed."""
    best = subject.under(next(rules))
    while MET < best.excess < NARROWLY and (rule := next(rules, None)):
        best = _better(best, subject.under(rule))
    return best


def _by_cells(subject: Subject, _: Trajectory) -> Trajectory:
    method = subject.method
    cells = Joint(subject.ahead or GREEDY, cut_of(method.system), is_gaussian(method))
    focused = (replace(cells, focus=limit_focus(method, share)) for share in FOCI if has_cells(method))
    return _until_met(subject, chain([cells], focused))


def _may_drift(subject: Subject, best: Trajectory) -> bool:
    """Whether some uncertain matrix is not covered by cells."""
    method, terms = subject.method, subject.method.system.uncertain_gains
    if subject.ahead is None or not terms or joint_obstacle(method) is not None or not fits_optimiser(method):
        return False
    return not (all(all(term.constants()) for term in terms) and _has_promises(subject, best))


def _by_petersen(subject: Subject, best: Trajectory) -> Trajectory | None:
    problem = subject.method.problem
    point = with_best_shares(joint_model(problem), problem, subject.gains)
    if point is None or point.inflated is None:
        return None
    totals = (1 + largest_eigenvalue(-point.inflated.room)).clip(LEAST_SHARE, 1 - LEAST_SHARE)
    rule = Joint(subject.ahead or GREEDY, totals=totals.tolist(), shares=list(point.shares))
    # The model does not see what a link's error makes of the state's inflation, so its late shares can be too bold.
    even = (replace(rule, totals=[float(total)]) for total in (np.median(totals), totals.min()))
    return _until_met(subject, chain([rule], even))


def _by_storage(subject: Subject, best: Trajectory) -> Trajectory | None:
    priced, steps = priced_loop_of(subject.method), len(subject.gains)
    if priced is None or not priced.reading.any() or not (lags := affordable_lags(priced, steps)):
        return None
    nominal = unknowns(priced.nominal(), subject.method.structure.mask, subject.gains)
    if (moments := nominal.moments) is None or best.mean_trace < LOOSE * nominal.mean_trace:
        return None
    # Each state is weighed in its own unit. A term that an amplitude caps must not rest on that here.
    sizes = diagonal(over_modes(moments))[steps // 2 + 1 :].max(axis=0)
    sizes = np.where(sizes > 0, sizes, LEAST_SHARE * sizes.max() or 1.0)
    targets = Targets(np.arange(steps), np.tile(np.diag(1 / sizes), (steps, 1, 1)))
    plant, links = (own._replace(most=np.where(own.reading, np.inf, 1.0)) for own in (priced.plant, priced.links))
    uncapped = replace(priced, plant=plant, links=links)
    older, weights, prices = np.tile(np.diag(FAR_OLDER * sizes), (steps + 1, 1, 1)), np.zeros(()), np.zeros(())
    for own in batches(priced, steps):
        some = Targets(targets.steps[own], targets.weights[own])
        duel = Duel(uncapped, subject.gains, older, some, lags, close=ROUGHLY)
        if not duel.faded:
            return None
        weights, prices = map(np.add, (weights, prices), duel.storage())
    return subject.under(Stored(GREEDY, weights[1:], prices[..., priced.reading]))


CERTIFIERS = [
    Certifier(lambda subject, _: boxes_may_help(subject.plain), lambda subject, _: subject.under(Boxes())),
    Certifier(
        lambda subject, _: subject.ahead is not None, lambda subject, _: subject.under(Rule(subject.ahead or GREEDY))
    ),
    Certifier(_shares_may_help, _by_best_shares),
    Certifier(_has_promises, _by_cells),
    Certifier(_may_drift, _by_petersen),
    Certifier(lambda subject, _: bool(subject.method.system.nonlinear), _by_storage),
]


def tightest(plain: Trajectory, gains: Array) -> Trajectory:
    """The best bound for the gains, given the plain one. A certifier that fails leaves the others."""
    if not plain.method.on_loop or plain.method.reads_data:
        return plain
    subject, best = Subject(gains, plain), plain
    for certifier in CERTIFIERS:
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError, Unsettled):
            if certifier.applies(subject, best):
                best = _better(best, certifier.bound(subject, best) or best)
    return best


def best_bound(method: QuadraticMethod, gains: Array) -> Trajectory:
    return tightest(plain_bound(method, gains), gains)


def unused_promises(method: QuadraticMethod) -> list[str]:
    """For each promise that the bound cannot use, the reason; and one that it could use."""
    if not method.on_loop:
        return []
    notes, made = [], promises_of(method.problem)
    if "constant" in made:
        reason = joint_obstacle(method)
        if reason is None and not has_cells(method):
            reason = "a Delta that is a matrix"
        notes += [f"The bound cannot use constant=True with {reason}."] if reason else []
    if "gaussian" in made and (reason := gaussian_obstacle(method)):
        notes.append(f'The bound cannot use noise="gaussian" with {reason}.')
    if method.system.f is not None and any(f.could_have_slopes for f in method.system.f.functions):
        notes.append(
            'The slopes of f are bounded, so slopes="auto" would give a bound that holds wherever the state is.'
        )
    return notes
