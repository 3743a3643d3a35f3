"""One design, in four steps.

1. The closed form. If it meets every requirement, that is the design.
2. Else a start that meets them: from the per-step SDPs, or by moving a loose requirement towards the real one.
3. The optimiser, on all the gains at once.
4. The certificate, which every `Attempt` holds.
"""

from typing import cast

import numpy as np

from ... import ceilings
from ...bounds.terms.method import TermMethod
from ...numerics.blocks import Matrices
from ..attempt import Attempt
from ..certify import SHORT_SIGHTED, standing
from ..inequality.forward import Stepwise
from .baselines import better_attempt, with_baselines
from .context import Context
from .direct import under_joint_moment
from .optimised import as_optimised, may_optimise, optimised, optimiser_numbers

# Gains from the per-step SDPs sit exactly on their limits. Optimised ones replace them only for a gain of this share.
WORTHWHILE = 1e-5


def is_free_to_choose(context: Context) -> bool:
    """Whether the user has left it to the toolbox how the gains are found."""
    options = context.options
    return options.solver == "auto" and not (options.has_own_constraints or context.method.keeps_own_gains)


def first_design(context: Context) -> Attempt:
    """Step 1, and the per-step SDPs where they were asked for or are the quicker start."""
    method, problem, stepwise = context.method, context.problem, Stepwise(context)
    if not (is_free_to_choose(context) and isinstance(method, TermMethod)):
        return context.tightened(stepwise.run())
    with np.errstate(all="ignore"):
        best = with_baselines(context, method, context.tightened(context.closed))
    # A gamma or a steady state ties all the steps together, and a greedy pass then lands far from the best.
    stepwise_suits = problem.hinf is None and not problem.system.clock.infinite
    if not context.closed.met and (stepwise_suits or not may_optimise(context)):
        return better_attempt(context.tightened(stepwise.run()), best)
    return best


def _is_improvable(context: Context) -> bool:
    """Whether the closed form missed a requirement, or other gains or multipliers have shown it short-sighted."""
    # A sensor network's differences are nearly dependent, and the best gains for one step are then fragile.
    if context.problem.system.shared_target:
        return True
    plain = standing(context.closed_form)[1]
    return not context.closed.met or min(standing(each.path)[1] for each in context.tried) < SHORT_SIGHTED * plain


def searched(context: Context, first: Attempt, best: bool = True, insist: bool = False) -> Attempt:
    """Steps 2 and 3. Without `best`, any gains that meet the requirements will do.

    A named solver gets its own gains, unless it is told to `insist` or to refine.
    """
    options, problem, free = context.options, context.problem, is_free_to_choose(context)
    if options.refine and isinstance(context.method, TermMethod) and context.method.dense:
        advice = "use a shorter horizon or refine=False"
        ceilings.require_memory("refinement", optimiser_numbers(context), advice, ceilings.OPTIMISER_BYTES)
    if first.crashed or not may_optimise(context) or (first.met and not best):
        return first
    # An SDP cannot move the shares of a join, and the SDPs seldom settle on gains that meet a requirement for ever.
    beyond_sdp = problem.system.clock.infinite or cast(TermMethod, context.method).joins
    rescues = insist or (beyond_sdp and options.solver != "closed-form")
    if not (free or options.refine or (rescues and not first.met)):
        return first
    if not first.met and (first.analysis is None or first.step) and context.floors.proof(first.step) is not None:
        return _failure(context, first)
    found = first
    if options.refine or not first.met or _is_improvable(context):
        found = better_attempt(first, optimised(context, best), 1e-12 if options.refine else WORTHWHILE)
    if best or not found.met:
        found = under_joint_moment(context, found, thorough=options.refine or not context.closed.met)
    if found.met:
        return found
    # From the per-step SDPs' start, the optimiser can end elsewhere.
    found = _failure(context, first)
    return better_attempt(found, optimised(context, best)) if found.met and best else found


def _failure(context: Context, first: Attempt) -> Attempt:
    """Over a finite horizon the per-step SDPs tell at which step a requirement fails, if it does."""
    untried = is_free_to_choose(context) and context.problem.hinf is not None
    return (
        context.tightened(Stepwise(context).run()) if untried and not context.problem.system.clock.infinite else first
    )


def solve(context: Context, best: bool = True, start: Matrices | None = None) -> Attempt:
    """The design, or else the attempt that says most about the failure. `start` are gains that may meet it all."""
    if start is not None and is_free_to_choose(context) and may_optimise(context) and not context.closed.met:
        first = as_optimised(context.certified(context.method.own_gains(start)))
        if first.met:
            return (best and better_attempt(first, optimised(context, best))) or first
    return searched(context, first_design(context), best)
