"""The stages of a design: its starts, the optimiser's look-ahead, and the last pass."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from ...bounds.alternatives.boxes import Boxes
from ...bounds.base import QuadraticMethod
from ...bounds.clipped import plain_bound
from ...bounds.kalman import kalman_gains
from ...bounds.recursion import closed_form
from ...loop.duel import GAP
from ...numerics.blocks import Matrices
from ...numerics.linalg import Array
from ...optimiser.path import MOST_LEVELS, MOST_WEIGHTS, TOLERANCE, centred, haste_of, improve, tighten
from ...optimiser.point import Point
from ...optimiser.requirements import Requirement
from .. import descents
from ..attempt import TIED, Attempt, better_attempt
from ..certify import boxes_may_help, weakens_guarantee
from ..inequality.ahead import Outlook
from ..inequality.forward import Declined, last_forward
from .context import WORTHWHILE, Context

# Asking a floor costs about as much as so many levels, which is all that most problems need.
LEVELS_BEFORE_FLOOR = 4
# The share of the trace that refine=True leaves ungained. With no barrier, further digits come cheaply.
REFINED, REFINED_FREELY = 2e-5, 1e-9
# An output whose gain is under this share of Kalman's is as good as switched off.
SILENCED = 0.1
KALMAN = "These are the Kalman gains of the nominal plant: no other gains that were tried have a lower bound."
BOXES = "These gains suit a bound on each state's own error, since the bound on each node's matrix keeps growing."
CENTRAL = "These are the gains of the central H-infinity filter, in the problem's structure."


def _formulas(context: Context, method: QuadraticMethod) -> Iterator[tuple[Array | None, str]]:
    if boxes_may_help(context.closed_form):
        boxes = closed_form(method.under(Boxes()))
        yield None if boxes.stopped else boxes.own_gains, BOXES
    # Each join inflates what no sensor sees, so the best gain for one step can be poor over many.
    if method.dense and (method.joins or (context.too_large and not context.closed_will_do)):
        yield kalman_gains(method), KALMAN
    if method.dense and method.problem.hinf is not None and not (context.closed.met or method.system.shared_target):
        central = context.floors.gamma.central_gains(method.problem.hinf.gamma)
        yield None if central is None else central * method.structure.mask, CENTRAL


def borrow(context: Context, start: Matrices | None) -> None:
    """Take another design's gains as a start."""
    if start is not None and context.may_optimise and not context.closed.met:
        context.optimised(context.method.own_gains(start))


def best_start(context: Context) -> Attempt:
    """The lowest bound so far that meets the requirements, or else the closed form."""
    first = context.first
    if not context.has_starts and context.method.on_loop:
        context.has_starts = True
        for gains, origin in _formulas(context, context.method):
            if gains is not None:
                context.certified(gains, origin)
    return reduce(better_attempt, context.tried, first)


def plain_start(context: Context) -> Attempt | None:
    """The formula whose plain bound is the lowest that meets the requirements. That spares all the tighter bounds."""
    found = [context.closed]
    for gains, origin in _formulas(context, context.method):
        found += [] if gains is None else [context.attempt(plain_bound(context.method, gains), origin=origin)]
    met = (each for each in found if each.met and not weakens_guarantee(context.closed.path, each.path))
    return min(met, key=lambda each: each.path.mean_trace, default=None)


def starts(context: Context) -> Iterator[Point]:
    """The best gains so far, and then the closed form's. If no bound settled, the Kalman gains, made stable."""
    candidates, closed = [path.own_gains for path in context.leaders()[:1]], context.closed_form
    if closed.stopped is None and not any(np.array_equal(closed.own_gains, gains) for gains in candidates):
        candidates.append(closed.own_gains)
    if not candidates:
        kalman = kalman_gains(context.method)
        candidates.append(np.zeros(closed.own_gains.shape) if kalman is None else kalman)
    # A path from far outside a gain limit can stall at the edge of stability.
    candidates += context.needs.shrunk(candidates[-1])
    demands = [context.options.demands(context.problem, k) for k in range(len(closed.own_gains))]
    return filter(None, (context.needs.start(gains, demands) for gains in candidates))


def meeting(context: Context, requirements: Sequence[Requirement]) -> Point | None:
    """A point that meets these, and the user's own constraints."""
    for first in starts(context):
        for count, (point, level) in enumerate(tighten(first, requirements)):
            if level <= 1:
                return point
            context.options.report("meeting the requirements", count, MOST_LEVELS)
            if count == LEVELS_BEFORE_FLOOR and context.floors.proof(context.tried[0].step) is not None:
                return None
    return None


def improved(context: Context, first: Point) -> list[Outlook]:
    """The points on the way to the least trace, the best last."""
    needs, least = context.needs, 0.0 if context.closed_form.stopped else context.closed_form.mean_trace
    haste = haste_of(first.variance)
    if context.options.refine and haste > 1:  # its start was left near an edge, which only a large weight leads off
        haste, least = 1.0, 0.0
    tolerance = (REFINED if needs.all else REFINED_FREELY) if context.options.refine else haste * TOLERANCE
    level, good = needs.aim(first, tolerance), context.good_trace if haste > 1 and not context.insists else 0.0
    outlooks = [Outlook.at(first, needs.all, 0.0, level)]
    for point, weight in improve(first, needs.all, least, tolerance, level, good):
        context.options.report("optimising", len(outlooks), MOST_WEIGHTS)
        outlooks.append(Outlook.at(point, needs.all, weight, level))
    if needs.rest_on_prices:
        outlooks.append(Outlook.at(centred(point, needs.all, weight, level), needs.all, weight, level))
    return outlooks


def last_pass(context: Context, outlooks: Sequence[Outlook]) -> Attempt | None:
    """The gains of the forward pass; or else the first of the optimiser's that the certificate confirms."""
    try:
        run = last_forward(context.needs, context.options, outlooks[-1])
        outlook = replace(outlooks[-1], earlier=run.earlier)
        final = context.certified(run.path.own_gains, refined=True, outlook=outlook, sdp_steps=run.sdp_steps)
        if final.met:
            return replace(final, fallback=run.note).with_pressing_steps(run.active_steps)
        why = Declined("its gains lost a requirement")
    except Declined as declined:
        if declined.path is not None:
            return Attempt(declined.path, None, outlook=outlooks[-1])
        why = declined
    # Earlier points have more to spare.
    kept = (context.certified(each.gains, refined=True, outlook=each, fallback=why.note) for each in outlooks[::-1])
    return next((attempt.with_pressing_steps() for attempt in kept if attempt.met), None)


def minds_the_error(context: Context) -> bool:
    """Whether the objective may prefer other gains than those of the least bound, for the error behind a link."""
    return context.options.objective != "bound" and not all(
        mode.links.white for mode in context.problem.system.each_mode
    )


def under_tighter_bounds(context: Context, found: Attempt, best: bool) -> Attempt:
    """Where the bound that counts is not the optimiser's, gains that suit it better."""
    options, presses = context.options, not context.closed.met
    if options.has_own_constraints or (found.met and not best):
        return found
    with context.descending():
        # Where the plain bound is the lower one, the optimiser has done better than this search can.
        joint = found.path.method.rule.carries_plant and (options.refine or presses)
        if (joint or not found.met) and (leaders := context.leaders()):
            certify = partial(context.optimised, origin=descents.JOINT)
            for attempt in descents.on_joint_moment(context.method, context.loop, leaders[0].own_gains, certify):
                found = better_attempt(found, attempt)
    if found.met and minds_the_error(context):
        return found
    return under_prices(context, found, (GAP if options.refine else WORTHWHILE) if best else None)


def _priced_starts(context: Context) -> Iterator[Array]:
    """The best gains so far. Under a join, a gain of zero is a kink that holds a descent, so then Kalman's too."""
    complete = [each for each in context.tried if each.analysis is not None]
    leader = min(complete, key=lambda each: (not each.met, each.excess, each.cost), default=None)
    kalman = kalman_gains(context.method)
    if leader is None:
        yield from () if kalman is None else [kalman]
        return
    own = np.abs(leader.path.own_gains).max(axis=(0, 1))
    usual = 0 * own if kalman is None else np.abs(kalman).max(axis=(0, 1))
    # Where prices gain nothing on the matrix bound, the two have one slope, and the optimiser has followed that.
    followed = leader.met and leader.cost > (1 - WORTHWHILE) * leader.path.mean_trace
    if not ((silent := own <= SILENCED * usual).all() or followed):
        yield leader.path.own_gains
    if kalman is not None and (silent & (usual > 0)).any():
        yield kalman


def _priced_gains(context: Context, start: Array, worthwhile: float | None) -> Iterator[Array]:
    """Where the duels take too long for a descent, the mean over time stands in for them."""
    context.options.report("optimising the priced bound")
    presses = context.problem.constraints and not context.closed.met
    work = descents.THOROUGH if context.options.refine or presses else descents.BRISK
    descent = descents.at_each_step(context.needs, start, work) or descents.over_time(context.needs, start)
    return iter(()) if descent is None else descent.least(worthwhile)


def under_prices(context: Context, found: Attempt, worthwhile: float | None) -> Attempt:
    """Gains that meet the requirements by their prices, or that lower the priced trace by the `worthwhile` share."""
    if not (context.may_optimise and context.method.joins) or (found.met and not context.is_free_to_choose):
        return found
    with context.descending():
        for start in _priced_starts(context):
            for gains in _priced_gains(context, start, worthwhile):
                if found.met and np.array_equal(gains, start):
                    break
                attempt = context.certified(gains, descents.PRICED, refined=True).with_pressing_steps()
                found = better_attempt(found, attempt, worthwhile or 0.0)
                if attempt.met or attempt.excess > TIED:
                    break
    return found
