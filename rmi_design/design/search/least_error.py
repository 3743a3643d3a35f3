"""objective="error": the gains with the least expected error that are still certified."""

from typing import cast

import numpy as np

from ...bounds.kalman import kalman_gains
from ...bounds.recursion import Trajectory
from ...bounds.terms.method import TermMethod
from ...numerics.linalg import Array
from ...truth.ensemble import Ensemble
from ..analysis import Analysis
from ..attempt import Attempt
from .context import Context

HALVINGS = 7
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


def with_least_error(context: Context, safe: Attempt) -> Attempt:
    """From gains that meet the requirements, as far towards those of least error as the requirements allow."""
    assert safe.analysis is not None
    # With white terms alone, the bound differs from the error only by what is not known of their variances.
    if safe.analysis.guarantee == "exact" or (context.method.dense and not cast(TermMethod, safe.path.method).joins):
        return safe
    start, ensemble = safe.path.own_gains, Ensemble(context.method)
    goal, _ = least_error_gains(ensemble, start)
    if goal is start:
        return safe
    best, low, high, share = safe, 0.0, 1.0, 1.0
    for _ in range(HALVINGS):
        trial = context.certified(start + share * (goal - start), LEAST_ERROR)
        if trial.met:
            best, low = trial, share
        else:
            high = share
        if low == 1:
            return best
        share = (low + high) / 2
    return min(safe, best, key=lambda each: mean_error(ensemble, each.path.own_gains))


def objective_advice(analysis: Analysis) -> list[str]:
    """A note if the other objective would lower the expected error by over a tenth, and that is quick to tell."""
    method = analysis._path.method
    if not (isinstance(method, TermMethod) and method.joins) or method.keeps_own_gains:
        return []
    if not analysis._ensemble.is_quick:
        return []
    expected = float(analysis.expected_trace[1:].mean())
    baselines = (kalman_gains(method.varied()), analysis._ensemble.learnt_gains())
    least = min((mean_error(analysis._ensemble, gains) for gains in baselines if gains is not None), default=np.inf)
    if not least < 0.9 * expected:
        return []
    problem = analysis.problem
    proviso = ", as far as the requirements allow" if problem.constraints or problem.hinf or problem.gain_limit else ""
    return [f'objective="error" would lower the expected error from {expected:.3g} to {least:.3g}{proviso}.']
