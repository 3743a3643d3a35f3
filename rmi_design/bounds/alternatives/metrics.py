"""The cost-to-go of an error, by which a join can weigh its terms.

The plain trace sees one step. It lets a join inflate a slow mode, whose cost comes over hundreds of steps.
"""

import numpy as np

from ...loop.state_space import StateSpace
from ...loop.sweeps import costs_to_go
from ...numerics.blocks import enlarge
from ...numerics.clock import at
from ...numerics.linalg import Array, sandwich
from ..terms.method import Metrics, TermMethod

# With no end to time, the cost is summed over about this many steps at most.
LONGEST = 1e6


def linear_metrics(method: TermMethod, gains: Array) -> Metrics | None:
    """The cost-to-go under the mean loop alone. None if it is not finite."""
    system = method.system
    steps = np.arange(len(gains))
    times = system.form.sampled(steps)
    H = at(system.links.H.dense, times) * system.links.arrival(times)[..., None]
    if (fresh := system.links.scheduled(times)) is not None:
        H = H * fresh[..., None]
    A = np.broadcast_to(method.algebra.transition(steps), (len(gains), H.shape[-1], H.shape[-1]))
    if system.f is not None:
        point, gap = np.zeros(system.states.index.shape), np.zeros(system.square.block_shape)
        slopes, _ = system.f.linearize(0, point, gap, online=False)
        A = A + enlarge(system.square.dense(np.nan_to_num(slopes)), A.shape[-1])
    size, periodic = A.shape[-1], system.clock.infinite
    loop = StateSpace(A, system.form.measured(H, H @ A), A[:, :0], np.eye(0), slice(0, size), periodic=periodic)
    if periodic:
        loop = loop.scaled(np.full(size, (1 - 1 / LONGEST) ** (2 / len(gains))))
    # Past states cost nothing of themselves, but a metric must be definite.
    stage = np.diag(np.where(np.arange(size) < system.states.total, 1.0, 1e-6))
    if (weights := costs_to_go(loop.closed(gains), np.broadcast_to(stage, A.shape))) is None:
        return None
    return Metrics(weights, sandwich((np.eye(size) - gains @ H).mT, weights) if system.form.predicts_first else weights)
