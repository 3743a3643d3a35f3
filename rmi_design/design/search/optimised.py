"""Optimising all the gains together, and certifying what comes of it."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import cast

import numpy as np

from ... import ceilings
from ...bounds.base import Unsettled
from ...bounds.kalman import kalman_gains
from ...bounds.terms.loop import loop_numbers, variance_loop
from ...bounds.terms.method import TermMethod
from ...numerics.blocks import traces
from ...numerics.linalg import TINY, trace
from ...numerics.threads import scipy_on_one_thread
from ...optimiser.path import MOST_LEVELS, MOST_WEIGHTS, TOLERANCE, improve, last, start, tighten
from ...optimiser.point import Point
from ...optimiser.requirements import Requirement
from ..attempt import Attempt
from ..certify import standing
from ..needs import PRESSING, fits_optimiser, gamma_limit, gamma_numbers, other_limits, variance_limits, widened
from .context import Context

# Asking a floor costs about as much as so many levels, which is all that most problems need.
LEVELS_BEFORE_FLOOR = 4
# The share of the trace that refine=True leaves ungained. With no barrier, further digits come cheaply.
REFINED, REFINED_FREELY = 2e-5, 1e-9


def optimiser_numbers(context: Context) -> float:
    """About how many numbers the optimiser holds, for a dense `TermMethod`."""
    return loop_numbers(cast(TermMethod, context.method)) + gamma_numbers(context.loop)


def may_optimise(context: Context) -> bool:
    method = context.method
    allowed = not (method.keeps_own_gains or context.options.has_own_constraints) and bool(method.structure.groups)
    return allowed and fits_optimiser(method) and 8 * optimiser_numbers(context) <= ceilings.OPTIMISER_BYTES


@contextmanager
def descending(context: Context) -> Iterator[None]:
    """A descent that loses its way ends quietly. It calls NumPy's BLAS and SciPy's in turn."""
    size = context.problem.system.stack.total
    with np.errstate(all="ignore"), suppress(Unsettled, np.linalg.LinAlgError), scipy_on_one_thread(size):
        yield


class Optimiser:
    """A problem's loop and requirements. Raises Unsettled if the true state has no steady bound."""

    def __init__(self, context: Context) -> None:
        self.context, problem = context, context.problem
        self.variance = variance_loop(cast(TermMethod, context.soft))
        self.limits, self.others = variance_limits(problem), other_limits(problem, self.variance)
        self.gammas: list[Requirement] = []
        self.mask, self.multiplier = context.method.structure.mask, 1.0
        if problem.gain_bounds is not None and problem.gain_bounds.entries is not None:
            self.mask = self.mask & (widened(problem.gain_bounds.entries, problem) > 0)
        if problem.hinf is not None and context.loop is not None:
            self.gammas.append(gamma := gamma_limit(context.loop, problem.hinf.gamma))
            if gamma.penalty is not None:
                # At first the uncertainty's output weighs as much as L does.
                self.multiplier = (trace(gamma.outputs).sum() or 1.0) / (
                    gamma.gamma**2 * trace(gamma.penalty).sum() + TINY
                )
        self.requirements = [*self.limits, *self.others, *self.gammas]
        # Where the last path ended that came short of its requirements.
        self._short: Point | None = None

    def starts(self) -> Iterator[Point]:
        """The best gains so far, and then the closed form's. If no bound settled, the Kalman gains, made stable."""
        context = self.context
        complete = [each for each in context.tried if each.analysis is not None and each.path.own_gains.any()]
        ranked = sorted(complete, key=lambda each: (not each.met, standing(each.path)))
        candidates = [each.path.own_gains for each in ranked[:1]]
        closed = context.closed_form
        if closed.stopped is None and not any(np.array_equal(closed.own_gains, gains) for gains in candidates):
            candidates.append(closed.own_gains)
        if not candidates:
            kalman = kalman_gains(context.method)
            candidates.append(np.zeros(closed.own_gains.shape) if kalman is None else kalman)
        for gains in candidates:
            if (point := start(self.variance, self.mask, gains * self.mask, self.multiplier)) is not None:
                yield point

    def meeting(self, requirements: Sequence[Requirement]) -> Point | None:
        """A point that meets these."""
        context = self.context
        for first in self.starts():
            for count, (point, level) in enumerate(tighten(first, requirements)):
                if level <= 1:
                    return point
                context.report("meeting the requirements", count, MOST_LEVELS)
                if count == LEVELS_BEFORE_FLOOR and context.floors.proof(context.tried[0].step) is not None:
                    self._short = None
                    return None
                self._short = point
        return None

    def improved(self, first: Point, requirements: Sequence[Requirement]) -> list[Point]:
        """The points on the way, the best last."""
        closed, points = self.context.closed_form, [first]
        least = 0.0 if closed.stopped else float(traces(closed.bounds)[1:].mean())
        refined = REFINED if requirements else REFINED_FREELY
        for point in improve(first, requirements, least, refined if self.context.options.refine else TOLERANCE):
            self.context.report("optimising", len(points), MOST_WEIGHTS)
            points.append(point)
        return points

    def near_the_limits(self) -> Iterator[Point]:
        """After `meeting` has failed: points that meet all but the limits, and may meet those by their certificate.

        Under joins, a certificate can prove lower variances than this loop's bound does.
        """
        short, kept = self._short, [*self.others, *self.gammas]
        if short is None or not (self.limits and len(self.variance.members)) or (first := self.meeting(kept)) is None:
            return
        yield self.improved(first, kept)[-1]
        yield last(tighten(first, self.limits, kept), (first, np.inf))[0] if kept else short


def as_optimised(attempt: Attempt) -> Attempt:
    pressing = [] if attempt.analysis is None else np.flatnonzero(attempt.analysis.usage > PRESSING).tolist()
    return replace(attempt, refined=True, active_steps=pressing)


def first_certified(context: Context, points: Iterable[Point]) -> Attempt | None:
    """The first of these whose gains the certificate confirms."""
    attempts = (context.certified(point.gains) for point in points)
    return next((as_optimised(attempt) for attempt in attempts if attempt.met), None)


def optimised(context: Context, best: bool) -> Attempt | None:
    """Gains that meet every requirement, if any are found. With `best`, they have the least mean trace too."""
    with descending(context):
        optimiser = Optimiser(context)
        if (point := optimiser.meeting(optimiser.requirements)) is None:
            return first_certified(context, optimiser.near_the_limits())
        if not best and (found := first_certified(context, [point])) is not None:
            return found
        # Earlier points have more to spare.
        return first_certified(context, reversed(optimiser.improved(point, optimiser.requirements)))
    return None
