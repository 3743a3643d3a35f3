"""How fast a steady design forgets a large error."""

from typing import cast

import numpy as np

from ..loop.sweeps import decay_rate
from ..numerics.fixed_point import growth_bound, own_sizes
from ..numerics.linalg import Array, diagonal_matrix
from .recursion import Trajectory
from .steady import over_period
from .terms.loop import variance_loop
from .terms.method import TermMethod

# On an error this large the noises do not count, and the joins put all their weight on it.
LARGE = 1e30


def decay(settled: Trajectory) -> float:
    """By how much one step shrinks the second moment of a large error, in the end."""
    method, gains, state = cast(TermMethod, settled.method), settled.own_gains, settled.first_state
    if method.dense and method.system.f is None:
        sizes = own_sizes(method.bound_of(state))
        return decay_rate(variance_loop(method).loop.closed(gains).restricted(), np.sqrt(sizes))
    method = method.varied(method.metrics, method.alternative)

    def period(error: Array) -> Array:
        return over_period(method, LARGE * error, lambda k, _: gains[k])[1] / LARGE

    return growth_bound(period, diagonal_matrix(own_sizes(state))) ** (1 / len(gains))
