"""The cost to come of an error, by which a join can weigh its terms.

The plain trace sees one step. It lets a join inflate a slow mode, whose cost comes over hundreds of steps.
"""

from functools import reduce

import numpy as np

from ...numerics.blocks import enlarge
from ...numerics.clock import at
from ...numerics.fixed_point import lyapunov
from ...numerics.linalg import HUGE, Array, sandwich
from ..terms.method import Metrics, TermMethod

# With no end to time, the cost is summed over about this many steps at most.
LONGEST = 1e6


def _loops(method: TermMethod, gains: Array) -> tuple[Array, Array]:
    """For each step, what the correction leaves of a prediction's error, and the mean error's transition."""
    system = method.system
    steps = np.arange(len(gains))
    times = system.form.sampled(steps)
    H = at(system.links.H.dense, times) * system.links.arrival(times)[..., None]
    if (fresh := system.links.scheduled(times)) is not None:
        H = H * fresh[..., None]
    A = system.stacked_transition(steps)
    if system.f is not None:
        point, gap = np.zeros(system.states.index.shape), np.zeros(system.square.block_shape)
        slopes, _ = system.f.linearize(0, point, gap, online=False)
        A = A + enlarge(system.square.dense(np.nan_to_num(slopes)), A.shape[-1])
    identity = np.eye(A.shape[-1])
    if system.form.predicts_first:
        return identity - gains @ H, (identity - gains @ H) @ A
    return np.broadcast_to(identity, (len(gains), *identity.shape)), A - gains @ H


def _backwards(loops: Array, stage: Array, last: Array) -> Array:
    """W(k) = stage + F(k+1)' W(k+1) F(k+1), which weighs bound k + 1. `last` is the cost after the last step."""
    weights = np.empty(loops.shape)
    for k in reversed(range(len(loops))):
        weights[k] = stage + last
        last = loops[k].T @ weights[k] @ loops[k]
    return weights


def linear_metrics(method: TermMethod, gains: Array) -> Metrics | None:
    """The cost to come under the linear loop alone. None if it is not finite."""
    _, loops = _loops(method, gains)
    size = loops.shape[-1]
    # Past states cost nothing of themselves, but a metric must be definite.
    stage = np.diag(np.where(np.arange(size) < method.system.states.total, 1.0, 1e-6))
    weights = _backwards(loops, stage, np.zeros((size, size)))
    if method.system.clock.endless:
        period = reduce(lambda earlier, later: later @ earlier, loops)
        last = lyapunov((1 - 1 / LONGEST) * period.T, sandwich(loops[0].T, weights[0]), np.ones(size))
        if last is None:
            return None
        weights = _backwards(loops, stage, last)
    return metrics_from(method, gains, weights)


def metrics_from(method: TermMethod, gains: Array, weights: Array) -> Metrics | None:
    """From the weight on each next bound."""
    if not np.abs(weights).max() < HUGE:
        return None
    corrections, _ = _loops(method, gains)
    return Metrics(weights, sandwich(corrections.mT, weights))
