"""One design: the optimiser looks ahead, and a forward pass of per-step programs makes the gains."""

from dataclasses import replace

from ...optimiser.descent import expected_gain
from ..attempt import Attempt, better_attempt
from .context import WORTHWHILE, Context
from .stages import best_start, improved, last_pass, meeting, under_tighter_bounds
from .stepwise import step_by_step

# On 300 random networks, a whole descent gained up to 1.1 times what its first step expected, and 22 times under joins.
PROMISING, PROMISING_WITH_JOINS = WORTHWHILE / 5, WORTHWHILE / 25
STALLED = "The optimiser found no better gains that meet the requirements, so these may be far from the best."


def search(context: Context, best: bool = True) -> Attempt:
    """The design, or else the attempt that says most about the failure. Without `best`, any that is met will do."""
    if not context.looks_ahead:
        return _without_looking_ahead(context)
    first = best_start(context)
    if first.met and (not best or _little_to_gain(context, first)):
        return first
    if first.breaks_a_step and context.floors.proof(first.step):
        return _failure(context, first)
    optimised = None
    with context.descending():
        if (point := meeting(context, context.needs.all)) is not None:
            if not best and (feasible := context.certified(point.gains, refined=True)).met:
                return feasible
            optimised = last_pass(context, improved(context, point))
    if optimised is not None and optimised.solver_failed:
        return optimised
    found = under_tighter_bounds(context, _preferred(context, first, optimised), best)
    return found if found.met else _failure(context, found)


def _without_looking_ahead(context: Context) -> Attempt:
    found = better_attempt(step_by_step(context), best_start(context) if context.is_free_to_choose else None)
    loses = context.too_large and context.wants_the_best and not context.closed_will_do
    return replace(found, fallback=context.too_large) if loses else found


def _little_to_gain(context: Context, first: Attempt) -> bool:
    """One backward pass tells, unless other gains or a tighter bound have shown the closed form short-sighted."""
    closed = context.closed
    if context.insists or not closed.met or first.cost < (1 - WORTHWHILE) * closed.path.mean_trace:
        return False
    with context.descending():
        if not context.closed_will_do and (point := context.needs.start(closed.path.own_gains)):
            return expected_gain(point) < (PROMISING_WITH_JOINS if point.scores.size else PROMISING)
    return True


def _preferred(context: Context, first: Attempt, optimised: Attempt | None) -> Attempt:
    """A start heeds no penalty, and does not come from a solver that was named."""
    options = context.options
    if options.penalty:
        return optimised or _stalled(step_by_step(context) if step_by_step(context).met else first)
    if optimised and options.forces_sdp and not first.sdp_steps:
        return optimised
    found = better_attempt(first, optimised, WORTHWHILE if first is context.closed and not context.insists else 0.0)
    stalled = optimised is None or (optimised.fallback and found is context.stepwise)
    return _stalled(found) if stalled and not (found.refined or found.origin) else found


def _stalled(found: Attempt) -> Attempt:
    return replace(found, fallback=STALLED) if found.met else found


def _failure(context: Context, found: Attempt) -> Attempt:
    """Over a finite horizon, the step-by-step design tells at which step a requirement fails, if it does."""
    return found if context.problem.system.clock.infinite else step_by_step(context)
