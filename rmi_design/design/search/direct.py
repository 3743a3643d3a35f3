"""A direct search on a few gains under a joint moment, which has no closed form and no adjoint."""

import itertools
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ...bounds.alternatives.cells import Cells
from ...bounds.alternatives.joint import joint_obstacle
from ...bounds.alternatives.metrics import linear_metrics
from ...bounds.recursion import Progress, follow
from ...bounds.terms.method import TermMethod
from ...numerics.linalg import TINY, Array
from ..attempt import Attempt
from ..certify import FOCI, is_gaussian, limit_focus, standing, uses_promises, with_odds
from .rivals import better_attempt, certified
from .stepwise import Greedy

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
            progress("refining", next(done), EVALUATIONS_EACH * count)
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


def directly_refined(search: Greedy, best: Attempt) -> Attempt:
    """The best so far, or what a direct search from the most promising gains finds."""
    method = search.method
    if not (isinstance(method, TermMethod) and method.system.uncertain_gains and joint_obstacle(method) is None):
        return best
    starts = [each for each in (best, *search.rivals) if each.analysis is not None and each.path.own_gains.any()]
    if not starts or len(method.structure.free[0]) * method.system.horizon > MOST_UNKNOWNS:
        return best
    start = min(starts, key=lambda each: standing(each.path)).path.own_gains
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        gains = _search(method, start, not uses_promises(method), search.options.progress)
        return better_attempt(best, replace(certified(search, gains, None), refined=True))
    return best
