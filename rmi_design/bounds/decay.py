"""How fast a steady design forgets a large error."""

from dataclasses import replace

import numpy as np

from ..loop.sweeps import decay_rate
from ..lowering.lower import variance_of
from ..numerics.fixed_point import growth_bound, own_sizes
from ..numerics.linalg import Array, diagonal_matrix
from .recursion import Trajectory
from .steady import over_period

# On an error this large the noises do not count, and the joins put all their weight on it.
LARGE = 1e30


def decay(settled: Trajectory) -> float:
    """By how much one step shrinks the second moment of a large error, in the end."""
    method, gains, state = settled.method, settled.own_gains, settled.first_state
    if method.dense and not method.system.nonlinear:
        sizes = own_sizes(method.bound_of(state))
        return decay_rate(variance_of(method.lowering).loop.closed(gains).restricted(), np.sqrt(sizes))
    # Factors that were given would not follow so large an error.
    method = method.under(replace(method.rule, joins=method.rule.without_factors()))

    def period(error: Array) -> Array:
        return over_period(method, LARGE * error, gains).state / LARGE

    return growth_bound(period, diagonal_matrix(own_sizes(state))) ** (1 / len(gains))
