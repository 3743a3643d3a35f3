"""The posterior Cramer-Rao bound for a plant with a Lipschitz or sector-bounded f.

The information that one step gives on a change u of x(k) and v of x(k+1) is E |v - (A + Delta) u|^2 in the metric
Q^-1, where the Jacobian's unknown part has |Delta u| <= |spread u| at each node. By Young's inequality that is at most

    (1 + t) |v - A u|^2 + (1 + 1/t) |spread u|^2 / (the least eigenvalue of Q),        for any t > 0.

This is the information of a linear plant with the noise Q / (1 + t), and a further measurement of spread x(k). Its
Kalman filter is therefore a floor. Where Q is singular, that measurement has no noise.
"""

from functools import partial
from typing import cast

import numpy as np

from ..gains.quadratic import Quadratic
from ..numerics.clock import at
from ..numerics.linalg import Array
from ..numerics.rounding import unit
from ..system.system import System
from .proof import least_bound


def _slopes(system: System) -> tuple[Array, Array] | None:
    assert system.f is not None
    if any(f.spread is None for f, _ in system.f.groups):
        return None
    blocks = np.zeros((2, *system.square.block_shape))
    for f, nodes in system.f.groups:
        blocks[0, nodes, : f.size, : f.size], blocks[1, nodes, : f.size, : f.size] = f.centre, f.spread
    centre, spread = system.square.dense(blocks)
    return centre, spread


def lipschitz_slopes(system: System) -> tuple[Array, Array] | None:
    """The centre and the spread of every node's f, as dense matrices; None if one has no such bound."""
    return system.kept("slopes", partial(_slopes, system))


def lipschitz_step(system: System, k: int, P: Array, slack: float) -> tuple[Array, Array, Array]:
    """The floor after the further measurement, and the linear plant's A and Q."""
    centre, spread = cast(tuple[Array, Array], lipschitz_slopes(system))
    Q = at(system.process.dense, k)
    values = np.linalg.eigvalsh(Q)
    least = max(values[0] - unit(len(Q)) * values[-1], 0.0)
    _, P = least_bound(Quadratic(P, spread, least / (1 + 1 / slack) * np.eye(len(spread))))
    return P, at(system.transition, k) + centre, Q / (1 + slack)
