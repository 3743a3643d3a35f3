"""From anyone's gains to their analysis."""

from typing import Any

import numpy as np

from ..bounds.base import QuadraticMethod
from ..errors import ProblemError
from ..numerics.fixed_point import Unsettled
from ..system.problem import Problem
from .analysis import Analysis
from .certify import best_bound
from .choose import MethodName, method_for
from .parts.analysis import Assembled, by_part
from .parts.split import parts_of


def analysis_of(method: QuadraticMethod, gains: Any, apart: bool = True) -> Analysis:
    """Gains that keep to the network's parts are bounded `apart`."""
    own = method.own_gains(gains)
    parts = parts_of(method.problem) if apart and method.name == "tight" and not method.proposal else []
    if parts and np.count_nonzero(own) == sum(np.count_nonzero(part.place.own(own)) for part in parts):
        each = by_part(parts, own, lambda j, gains: analysis_of(method_for(parts[j].problem, "tight"), gains))
        return Assembled(method.problem, parts, each)
    path = best_bound(method, own)
    if isinstance(path.stopped, Unsettled):
        raise ProblemError(str(path.stopped))
    if path.stopped is not None:
        raise ProblemError(f"under these gains the bound overflows at step {path.steps + 1}")
    return Analysis(path)


def analyze(problem: Problem, gains: Any, method: MethodName = "tight") -> Analysis:
    """Certify anyone's gains. No solver is involved.

    Parameters
    ----------
    problem : Problem
    gains : array_like of shape (N, states, outputs) or (states, outputs), or Design
        A gain for each step, or one for all. Rows for past states may follow, or be left out.
    method : {"tight", "local", "published"}, default "tight"
        Which bound to compute.

    Returns
    -------
    Analysis

    Examples
    --------
    >>> problem = rmi.Problem(rmi.Node(A=0, C=1, Q=1, R=1), 5)
    >>> round(rmi.analyze(problem, [[0.5]]).mean_trace, 6)
    0.5
    """
    return analysis_of(method_for(problem, method), getattr(gains, "gains", gains))
