"""Fixed gains that may beat the closed form: zero gains, and the Kalman gains of the nominal plant.

The best gain for one step can be poor over many, since each join inflates what no sensor sees.
"""

from functools import reduce

import numpy as np

from ...bounds.alternatives.boxes import Boxes, boxes_apply
from ...bounds.kalman import kalman_gains
from ...bounds.recursion import closed_form, follow, stretch_of, under_gains
from ...bounds.terms.method import TermMethod
from ...numerics.linalg import Array, trace
from ..attempt import Attempt
from ..certify import keeps_growing, standing, weakens_guarantee
from .context import Context

ZERO = "These are zero gains: no other gains that were tried have a lower bound."
KALMAN = "These are the Kalman gains of the nominal plant: no other gains that were tried have a lower bound."
BOXES = "These gains suit a bound on each state's own error, since the bound on each node's matrix keeps growing."


def better_attempt(best: Attempt, other: Attempt | None, by: float = 1e-9) -> Attempt:
    """The other must be lower `by` this share. Whether it meets gamma is costly to tell, so that is asked last."""
    if other is None or other.analysis is None or (best.met and weakens_guarantee(best.path, other.path)):
        return best
    if best.met and best.analysis is not None and not other.analysis._cost < best.analysis._cost * (1 - by):
        return best
    return other if other.met else best


def _baselines(context: Context) -> list[tuple[Array, str]]:
    system, closed = context.problem.system, context.closed_form
    is_nominal = system.links.plain and not system.terms and system.links.protocol is None
    kalman = None if is_nominal else kalman_gains(context.method)
    zero = (np.broadcast_to(0.0, closed.own_gains.shape), ZERO)
    return [zero] if kalman is None else [(kalman, KALMAN), zero]


def _cheaply_beaten(context: Context, best: Attempt, gains: Array) -> bool:
    """Where the plain bound is the only one, a other is judged without the cost of an analysis."""
    assert best.analysis is not None
    system, total = context.problem.system, best.analysis._cost * len(gains)
    if system.clock.infinite:
        return not standing(follow(context.method, gains))[1] < best.analysis._cost
    # A poor other shows as one within its first steps.
    state, done, size = None, 0, system.stack.total
    at_once = min(max(len(gains) // 5, 10_000 // size**2, 8), stretch_of(size))
    while done < len(gains) and total > 0:
        count = min(at_once, len(gains) - done)
        path = under_gains(context.method, gains, count, state, done)
        total -= np.inf if path.stopped else trace(path.own_bounds[1:]).sum()
        state, done = path.last_state, done + count
    return total <= 0


def with_baselines(context: Context, method: TermMethod, closed: Attempt) -> Attempt:
    """The lowest bound that meets the requirements, or else the closed form."""
    baselines = []
    if not method.dense:
        if method.system.coupling.present and keeps_growing(context.closed_form) and boxes_apply(method):
            boxes = closed_form(method.varied(alternative=Boxes()))
            baselines = [(boxes.own_gains, BOXES)] * (boxes.stopped is None) + [(np.zeros(boxes.own_gains.shape), ZERO)]
    elif method.joins:
        baselines = _baselines(context)
    elif closed.met and not method.structure.mask.all():  # with white terms, a full gain is the best there is
        baselines = [other for other in _baselines(context) if not _cheaply_beaten(context, closed, other[0])]
    return reduce(better_attempt, (context.certified(*other) for other in baselines), closed)
