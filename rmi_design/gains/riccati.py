"""The closed form over a whole horizon, for steps whose noises are known in advance.

This is `Quadratic.best_gain` and `Quadratic.bound` with the per-step overhead taken out. The tests hold
the two against each other.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dposv

from ..linalg import Array
from .structure import Structure


@dataclass(frozen=True)
class Schedule:
    """The transition A, its noise Q, the mean output H and its noise V, with one entry per step."""

    A: Array
    Q: Array
    H: Array
    V: Array
    filter: bool


def _quick_gain(structure: Structure, cross: Array, S: Array) -> Array:
    if structure.scalar:
        size = S.diagonal()
        if 0.0 not in size.tolist():
            return cross * structure.keep / size
    elif structure.blocks is not None:
        factor, solution, failed = dposv(S * structure.blocks, (cross * structure.keep).T)
        pivots = zip(factor.diagonal().tolist(), S.diagonal().tolist(), strict=True)
        if not failed and all(pivot * pivot > 1e-11 * size for pivot, size in pivots):
            return solution.T
    return structure.solve(cross, S)


def riccati(schedule: Schedule, P: Array, structure: Structure) -> tuple[Array, Array]:
    """The gains and the bounds from the starting bound P. An overflow shows as non-finite bounds."""
    steps, outputs, size = schedule.H.shape
    gains, bounds = np.empty((steps, size, outputs)), np.empty((steps + 1, size, size))
    bounds[0] = P
    identity, predicts_first = np.eye(size), schedule.filter
    for k, (A, Q, H, V) in enumerate(zip(schedule.A, schedule.Q, schedule.H, schedule.V, strict=True)):
        if predicts_first:
            P = A.dot(P).dot(A.T) + Q
        PHt = P.dot(H.T)
        K = gains[k] = _quick_gain(structure, PHt if predicts_first else A.dot(PHt), H.dot(PHt) + V)
        loop = (identity if predicts_first else A) - K.dot(H)
        P = loop.dot(P).dot(loop.T) + K.dot(V).dot(K.T)
        if not predicts_first:
            P += Q
        # The Joseph form damps the rounding in P - P' as it damps the error, so this can be rare.
        if not k % 8:
            P = 0.5 * (P + P.T)
        bounds[k + 1] = P
    return gains, 0.5 * (bounds + bounds.mT)
