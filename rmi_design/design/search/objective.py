"""Gains with a lower expected error than those of the least bound, as far as they are still certified.

objective="error" measures that error on an ensemble of runs. "auto" has a model for it, which takes two passes of the
bound: each link's error is white, and spread evenly over what the link admits.
"""

from dataclasses import replace
from operator import itemgetter

import numpy as np

from ...bounds.kalman import kalman_gains
from ...bounds.recursion import Trajectory, closed_form, divergence, follow
from ...bounds.terms.rule import PLAIN
from ...numerics.linalg import Array
from ...truth.ensemble import Ensemble
from ..attempt import TIED, Attempt
from ..certify import weakens_guarantee
from ..descents import PRICED
from .context import Context
from .stages import minds_the_error, under_prices

HALVINGS = 7
# The model is good to about a tenth, so less is not worth a word. It takes a third to give up the least bound.
NOTICEABLE, DECISIVE = 0.9, 2 / 3
# A share of the error that the model cannot tell from none.
HARMLESS = 1.03
LEAST_ERROR = "These gains minimise the expected error, so other gains may have a lower bound."


def mean_error(ensemble: Ensemble, gains: Array) -> float:
    return float(ensemble.error(gains)[1:].mean())


def least_error_gains(ensemble: Ensemble, known: Array | None) -> tuple[Array, float]:
    """The best of the known, the learnt and the Kalman gains, whatever the requirements, and its error.

    Learnt gains are the best for each step in turn, and carry some noise, so the others can win.
    """
    method = ensemble.method
    zero = np.zeros(Trajectory.empty(method, method.start(), method.system.horizon).own_gains.shape)
    candidates = [zero if known is None else known, kalman_gains(method), ensemble.learnt_gains()]
    found = [(gains, mean_error(ensemble, gains)) for gains in candidates if gains is not None]
    return min(found, key=lambda each: each[1])


def _towards(context: Context, safe: Attempt, goal: Array) -> Attempt:
    """From gains that meet the requirements, as far towards the goal as the requirements allow."""
    start, best, low, high, share = safe.path.own_gains, safe, 0.0, 1.0, 1.0
    for _ in range(HALVINGS):
        trial = context.certified(start + share * (goal - start), LEAST_ERROR)
        if trial.met:
            best, low = trial, share
        else:
            high = share
        if low == 1:
            break
        share = (low + high) / 2
    return best


def _by_ensemble(context: Context, safe: Attempt) -> Attempt:
    assert safe.analysis is not None
    # With white terms alone, the bound differs from the error only by what is not known of their variances.
    if safe.analysis.guarantee == "exact" or (context.method.dense and not safe.path.method.joins):
        return safe
    start, ensemble = safe.path.own_gains, Ensemble(context.method)
    goal, _ = least_error_gains(ensemble, start)
    if goal is start:
        return safe
    best = _towards(context, safe, goal)
    if np.array_equal(best.path.own_gains, start + (goal - start)):
        return best
    return min(safe, best, key=lambda each: mean_error(ensemble, each.path.own_gains))


def _typical_error(context: Context, attempt: Attempt) -> float:
    return follow(context.method.under(PLAIN, typical=True), attempt.path.own_gains).mean_trace


def _decisively_better(context: Context, safe: Attempt, goal: Trajectory, now: float) -> Attempt | None:
    """Gains towards the goal whose expected error repays their higher bound."""
    assert safe.analysis is not None
    # The optimiser has lowered the matrix bound, so among the priced bounds a near tie goes to the lower error.
    ties = TIED * safe.analysis.mean_trace < safe.path.mean_trace
    if not (ties or goal.mean_trace < DECISIVE * now):
        return None
    best = _towards(context, safe, goal.own_gains)
    assert best.analysis is not None
    error, tied = _typical_error(context, best), ties and best.analysis.mean_trace < TIED * safe.analysis.mean_trace
    if not error < (1 / TIED if tied else DECISIVE) * now or _weakens(safe, best):
        return None
    return _taken_for(best, error, safe, now)


def _by_trial(context: Context, safe: Attempt) -> Attempt:
    """The model knows no typical size of an f that has only an amplitude. So the formulas' gains are simulated."""
    f, ensemble = context.problem.system.f, Ensemble(context.method)
    if f is None or not any(each.bounded and each.sectors is None for each in f.functions) or not ensemble.is_quick:
        return safe
    others = [each for each in context.tried if each.met and not (each.refined or _weakens(safe, each))]
    now, *errors = (mean_error(ensemble, each.path.own_gains) for each in (safe, *others))
    error, best = min(zip(errors, others, strict=True), key=itemgetter(0), default=(now, safe))
    return _taken_for(best, error, safe, now) if error < DECISIVE * now else safe


def _taken_for(best: Attempt, error: float, safe: Attempt, now: float) -> Attempt:
    assert safe.analysis is not None
    why = (
        f"These gains were taken for their expected error of about {error:.2g}, against {now:.2g} for those of "
        f'objective="bound", whose mean trace is {safe.analysis.mean_trace:.3g}.'
    )
    return replace(best, origin=why)


def _by_model(context: Context, safe: Attempt) -> Attempt:
    method, problem, options = context.method, context.problem, context.options
    if method.keeps_own_gains or all(mode.links.white for mode in method.system.each_mode):
        return safe
    goal = closed_form(method.under(PLAIN, typical=True))
    least, now = goal.mean_trace, _typical_error(context, safe)
    if not TIED * least < now < np.inf:
        return safe
    if (
        options.objective == "auto"
        and context.is_free_to_choose
        and (best := _decisively_better(context, safe, goal, now))
    ):
        return best
    if not least < NOTICEABLE * now or options.has_own_constraints:
        return safe
    advice = f'objective="error" would lower the expected error from about {now:.2g} to {least:.2g}.'
    required = problem.constraints or problem.hinf or problem.gain_limit or problem.decay
    if required and not context.certified(goal.own_gains).met:
        advice = f'objective="error" may lower the expected error of about {now:.2g}, as far as the requirements allow.'
    return replace(safe, advice=advice)


def _weakens(safe: Attempt, other: Attempt) -> bool:
    """Whether the other's bound is only conditional, or diverges, where this one's is not."""
    assert safe.analysis is not None and other.analysis is not None
    diverges = [divergence(each.bound_trace) is not None for each in (safe.analysis, other.analysis)]
    return weakens_guarantee(safe.path, other.path) or diverges == [False, True]


def for_objective(context: Context, safe: Attempt) -> Attempt:
    """From the gains with the least bound to those that the objective asks for."""
    with np.errstate(all="ignore"):
        if context.options.objective == "error":
            return _by_ensemble(context, safe)
        if context.options.objective == "auto" and context.is_free_to_choose and safe.refined:
            safe = _by_trial(context, safe)
        chosen = _by_model(context, safe)
        if not minds_the_error(context) or chosen.path is not safe.path or safe.origin == PRICED:
            return chosen
        # The gains of the least priced bound trust the sensors less. They may cost next to no error.
        lower = under_prices(context, chosen, 1 - 1 / TIED)
        harmless = lower is not chosen and _typical_error(context, lower) <= HARMLESS * _typical_error(context, chosen)
        return lower if harmless else chosen
