"""One matrix above many, in the semidefinite order."""

import numpy as np

from .linalg import Array, largest_eigenvalue, positive_part, sandwich, symmetric, trace
from .rounding import Rounding, rounded_sandwich, unit

ROUNDS = 40


def envelope(matrices: Array, metric: Array | None = None) -> Array:
    """A matrix above each of a batch, with a small tr(metric matrix).

    It starts from the largest, and adds the positive part of whichever stands out most. What still stands out
    after that is covered by a multiple of the identity.
    """
    if len(matrices) == 1:
        return matrices[0]
    if not np.isfinite(matrices).all():
        return np.full(matrices.shape[1:], np.inf)
    size = matrices.shape[-1]
    half = np.eye(size) if metric is None else np.linalg.cholesky(metric).T
    above = sandwich(half, matrices)
    upper, rest = above[np.argmax(trace(above))], 0.0
    for _ in range(ROUNDS):
        values = np.linalg.eigvalsh(above - upper)
        excess, small = np.maximum(values, 0.0).sum(axis=1), 1e-4 * trace(upper) / size
        out = values[:, -1] > small
        rest = max(rest, values[~out, -1].max(initial=0.0))
        if not out.any():
            break
        upper = upper + positive_part(above[np.argmax(excess * out)] - upper)
        above = above[out]
    else:
        rest = max(rest, largest_eigenvalue(above - upper).max())
    upper = upper + (rest + unit(size) * trace(upper)) * np.eye(size)
    return symmetric(rounded_sandwich(np.linalg.inv(half), upper, Rounding.UP))
