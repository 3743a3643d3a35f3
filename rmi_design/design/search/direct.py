"""Searches for gains under a joint moment, which has no closed form and no adjoint."""

import itertools
from contextlib import suppress
from typing import Any, cast

import numpy as np

from ...bounds.alternatives.cells import Cells
from ...bounds.alternatives.joint import joint_obstacle
from ...bounds.alternatives.metrics import linear_metrics
from ...bounds.recursion import Progress, follow
from ...bounds.terms.method import TermMethod
from ...numerics.linalg import TINY, Array
from ..attempt import Attempt
from ..certify import FOCI, is_gaussian, limit_focus, standing, uses_promises, with_odds
from .baselines import better_attempt
from .context import Context
from .optimised import as_optimised

# Gains that are best for the plain bound are too timid for a joint moment, or now and then too bold. So they are moved
# this share of the way back to the closed form, and then scaled. The scaling is repeated while it helps.
BACK, SCALE, MOST_MOVES = 0.3, 1.1, 6
MOST_UNKNOWNS = 12
EVALUATIONS_EACH = 60
# What a limit's excess costs beside the trace, both as logarithms; and how far inside the limit the search aims.
PRESSURE, INSIDE = 30.0, 0.999


def _search(method: TermMethod, start: Array, drifting: bool, progress: Progress | None) -> Array:
    """Nelder and Mead's search. Under drift, Petersen's share is one more unknown."""
    from scipy.optimize import minimize

    free: Any = (slice(None), *method.structure.free)
    sizes = np.abs(start[free]) + 0.1 * np.abs(start[free]).mean()
    count = sizes.size + drifting
    limits, done = method.problem.constraints, itertools.count(1)
    focus = limit_focus(method, FOCI[1]) if limits else None

    def gains_at(x: Array) -> Array:
        gains = start.copy()
        gains[free] += sizes * x[: sizes.size].reshape(sizes.shape)
        return gains

    def merit(x: Array) -> float:
        if progress:
            progress("optimising", next(done), EVALUATIONS_EACH * count)
        gains = gains_at(x)
        if (metrics := linear_metrics(method, gains)) is None:
            return np.inf
        if drifting:
            path = with_odds(method, gains, metrics, 3 * x[-1] - 1)
        else:
            path = follow(method.varied(metrics, Cells(method, is_gaussian(method), focus)), gains)
        if path.stopped is not None:
            return np.inf
        excess = max(limits.usage(path.bounds).max() / INSIDE, 1.0)
        return float(np.log(standing(path)[1] + TINY) + PRESSURE * np.log(excess))

    simplex = np.vstack([np.zeros(count), -0.3 * np.eye(count)])
    options = {"initial_simplex": simplex, "maxfev": EVALUATIONS_EACH * count, "xatol": 1e-3, "fatol": 1e-3}
    return gains_at(minimize(merit, simplex[0], method="Nelder-Mead", options=options).x)


def _leader(context: Context) -> Attempt | None:
    """The most promising gains that are not zero."""
    complete = (each for each in context.tried if each.analysis is not None and each.path.own_gains.any())
    return min(complete, key=lambda each: standing(each.path), default=None)


def _rescaled(context: Context, best: Attempt) -> Attempt:
    closed = context.closed_form
    if closed.stopped is None and (leader := _leader(context)) and leader.path.own_gains is not closed.own_gains:
        gains = leader.path.own_gains
        best = better_attempt(best, as_optimised(context.certified(gains + BACK * (closed.own_gains - gains))))
    for scale in (SCALE, 1 / SCALE):
        first = leader = _leader(context)
        for _ in range(MOST_MOVES):
            if leader is None:
                return best
            trial = context.certified(scale * leader.path.own_gains)
            best = better_attempt(best, as_optimised(trial))
            if _leader(context) is not trial:
                break
            leader = trial
        if leader is not first:
            break
    return best


def under_joint_moment(context: Context, best: Attempt, thorough: bool) -> Attempt:
    """The best so far, or gains that suit a joint moment better. A `thorough` search moves each of a few entries."""
    method = context.method
    if not (isinstance(method, TermMethod) and method.joins and joint_obstacle(method) is None):
        return best
    if uses_promises(method):
        best = _rescaled(context, best)
    few = len(method.structure.free[0]) * method.system.horizon <= MOST_UNKNOWNS
    # Where the plain bound is the lower one, the optimiser has done better than this search can.
    promising = not best.met or (thorough and cast(TermMethod, best.path.method).alternative is not None)
    if few and method.system.uncertain_gains and promising and (leader := _leader(context)):
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            gains = _search(method, leader.path.own_gains, not uses_promises(method), context.options.progress)
            return better_attempt(best, as_optimised(context.certified(gains)))
    return best
