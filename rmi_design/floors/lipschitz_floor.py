"""The posterior Cramer-Rao bound for a plant whose f has bounded slopes.

The information that one step gives on a change u of x(k) and v of x(k+1) is E |v - A u - G d|^2 in the metric Q^-1,
where the Jacobian's unknown part gives the terms |d_j| <= |E_j u|. By Young's inequality that is at most

    (1 + t) |v - A u|^2 + (1 + 1/t) c sum_j g_j |E_j u|^2,        for any t > 0.

Here g_j is the norm of G_j' Q^-1 G_j, and c is that of G' Q^-1 G once each G_j is divided by the root of its g_j.
This is the information of a linear plant with the noise Q / (1 + t), and a further measurement of each E_j x(k). Its
Kalman filter is therefore a floor. Where Q is singular, that measurement has no noise.
"""

from functools import partial

import numpy as np

from ..gains.quadratic import Quadratic
from ..loop.bounded import Bounded
from ..lowering.terms import remainders
from ..numerics.clock import at
from ..numerics.linalg import TINY, Array, conditioning, diagonal_matrix, largest_eigenvalue
from ..numerics.rounding import unit
from ..system.system import System
from .proof import least_bound


def has_slopes(system: System) -> bool:
    return system.f is not None and all(f.sectors is not None for f, _ in system.f.groups)


def _slopes(system: System) -> tuple[Array, Bounded]:
    """The centre as a dense matrix, and the terms."""
    assert system.f is not None
    blocks = np.zeros(system.square.block_shape)
    for f, nodes in system.f.groups:
        blocks[nodes, : f.size, : f.size] = f.centre
    return system.square.dense(blocks), remainders(system, np.zeros(1, dtype=int))[0]


def _variances(terms: Bounded, Q: Array) -> Array:
    """1 / (c g_j) for each row that the terms read."""
    least, null = conditioning(Q)
    if null.size:
        return np.zeros(len(terms.readers))
    information, owners = terms.into.T @ np.linalg.solve(Q, terms.into), terms.owners
    sizes = np.array([largest_eigenvalue(information[np.ix_(own, own)]) for own in owners.T > 0]) + TINY
    roots = np.sqrt(owners @ sizes)
    together = max(float(largest_eigenvalue(information / roots / roots[:, None])), 1.0)
    return 1 / ((1 + unit(len(Q)) / least) * together * terms.readers @ sizes)


def lipschitz_step(system: System, k: int, P: Array, slack: float) -> tuple[Array, Array, Array]:
    """The floor after the further measurement, and the linear plant's A and Q."""
    (centre, terms), Q = system.kept("slopes", partial(_slopes, system)), at(system.process.dense, k)
    noise = _variances(terms, Q) * terms.reads.any(axis=1) / (1 + 1 / slack)
    _, P = least_bound(Quadratic(P, terms.reads, diagonal_matrix(noise)))
    return P, at(system.transition, k) + centre, Q / (1 + slack)
