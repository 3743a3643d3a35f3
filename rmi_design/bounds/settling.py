"""From which step a steady design's limits hold, given the start.

The recursion is run from P0 until its state is under c times the settled one, for a c that the limits have room
for. It then stays there, so every step that can break a limit has been seen.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ..gains.constraint import MET, first_broken
from ..numerics.blocks import Matrices, traces
from ..numerics.clock import at
from ..numerics.linalg import TINY, Array, covering_factor
from ..system.requirements.constraints import Constraints
from .recursion import Trajectory, under_gains

# With no limit, the error counts as settled within this share of the settled trace.
NEAR = 0.01
MOST_STEPS = 100_000


def _approach(settled: Trajectory, most: int) -> Iterator[tuple[int, Trajectory, float]]:
    """Stretches of the recursion from P0: the first k of each, and the c that covers all that follows it."""
    method, gains = settled.method.in_view(transient=True), settled.own_gains
    state, k, period = method.start(), 0, len(gains)
    while k < most:
        steps = period * -(-min(max(k, 8), 1024) // period)
        path = under_gains(method, gains, steps, state, k)
        if path.stopped is not None:
            return
        state = path.last_state
        yield k, path, max(covering_factor(state, settled.first_state), method.state_excess(k + steps))
        k += steps


def covered_from(settled: Trajectory, room: float, most: int) -> int | None:
    """A step from which every moment stays under `room` times its settled bound."""
    with np.errstate(all="ignore"):
        return next((k + path.steps for k, path, factor in _approach(settled, most) if factor <= room), None)


def _last_excess(settled: Trajectory, usage: Callable[[Matrices, int], Array], most: int) -> int | None:
    """The last k at which `usage(bounds, first k)` is over 1, or -1. None if the start outlasts the `most` steps."""
    method = settled.method.in_view(transient=True)
    room, last = MET / max(float(usage(settled.bounds, 0).max()), TINY), -1
    # usage passes over the first of its bounds, so k = 0 is asked as the second of two.
    if usage(method.bounds(method.current(method.bound_of(method.start()))[None].repeat(2, axis=0)), -1)[1] > MET:
        last = 0
    for k, path, factor in _approach(settled, most):
        broken = np.flatnonzero(usage(path.bounds, k) > MET)
        last = k + int(broken[-1]) if len(broken) else last
        if factor <= room:
            return last
    return None


def settles_at(settled: Trajectory, constraints: Constraints, most: int = MOST_STEPS) -> int | None:
    """The first k from which the limits hold for ever; None if they do not, or not within the `most` steps."""
    sizes = traces(settled.bounds)[:-1]

    def usage(bounds: Matrices, first: int) -> Array:
        if constraints:
            return constraints.usage(bounds, first=first)
        shares = traces(bounds) / ((1 + NEAR) * at(sizes, first + np.arange(len(bounds))) + TINY)
        return np.concatenate([[0.0], shares[1:]])

    if first_broken(usage(settled.bounds, 0)) is not None:
        return None
    with np.errstate(all="ignore"):
        last = _last_excess(settled, usage, most)
    return None if last is None else last + 1
