"""Designs for simpler problems as starts, so that the search misses nothing that one of them has reached."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from ...errors import ProblemError
from ...numerics.linalg import Array
from ..attempt import Attempt
from ..descents import is_hopeless, towards_least_gamma, towards_limits
from ..needs import is_open
from ..options import DesignOptions
from .context import Context
from .objective import for_objective
from .pipeline import search
from .stages import best_start, meeting

BORROWED = "These gains were designed for fewer requirements. A tighter bound than the optimiser's proves the others."


def solve(context: Context, best: bool = True) -> Attempt:
    """As `search`, from the designs for simpler problems."""
    if (simpler := _simpler(context, best)) is not None:
        return simpler
    found = search(context, best)
    if found.solver_failed or not context.looks_ahead:
        return found
    if not found.met and context.method.joins and context.floors.proof(found.step) is None:
        hopeful = (gains for gains in _borrowed(context) if not _is_hopeless(context, gains))
        found = next((each for gains in hopeful if (each := context.certified(gains, BORROWED)).met), found)
    # What the optimiser did not find is a new start for it.
    return search(context, best) if found.met and (found is context.stepwise or found.origin == BORROWED) else found


def _is_hopeless(context: Context, gains: Array) -> bool:
    with context.descending():
        return is_hopeless(context.needs, gains)
    return False


def _simpler(context: Context, best: bool) -> Attempt | None:
    """The design without refinement is a start. That without the user's constraints is returned if it keeps them."""
    options = context.options
    if context.looks_ahead and options.refine and not options.penalty:
        context.tried.append(solve(Context(context.problem, replace(options, refine=False)), best))
    elif is_open(context.method) and context.wants_the_best and options.constraints and not options.penalty:
        free = solve(Context(context.problem, replace(options, constraints=None)), best)
        return free if free.met and context.certified(free.path.own_gains).met else None
    return None


def _borrowed(context: Context) -> Iterator[Array]:
    """The toolbox's gains for a requirement less, for a bound per node, nearest to the limits, and of least gamma."""
    problem, options = context.problem, replace(context.options.quiet(), solver="auto")
    looser = problem.replace(limit=None) if problem.constraints else problem.replace(hinf=None, decay=None)
    if (problem.constraints or problem.hinf or problem.decay) and (safe := solve(free := Context(looser, options))).met:
        yield from (path.own_gains for path in (safe.path, *free.leaders()))
        for objective in () if options.has_own_constraints else ("auto", "error"):
            free.options = replace(options, objective=objective)
            yield for_objective(free, safe).path.own_gains
    others = []
    with suppress(ProblemError):  # what a bound per node does not cover
        by_node = search(Context(problem.replace(limit=None, hinf=None, structure="per-node"), DesignOptions("local")))
        others += [context.method.own_gains(by_node.path.gains) * context.method.structure.mask] if by_node.met else []
    with context.descending():
        if context.needs.limits and (point := meeting(context, context.needs.without(context.needs.limits))):
            others.append(towards_limits(context.needs, point))
        if context.needs.limits and problem.hinf is None:
            others += towards_least_gamma(best_start(Context(looser, options)).analysis)
    yield from others
