"""The backward pass `pull_back`, in the worst-case sense and with no losses or gain noise."""

import numpy as np

from ..numerics.linalg import Array
from .loading import compiled


@compiled
def pull_back(
    storage: Array, levels: Array, cost: Array, mean: Array, random: Array, reads: Array, same: Array
) -> float:
    """Move `storage` in place to before the first of these steps.

    Returns the log-determinant of all the slacks, or NaN if one is not positive definite.

    Eliminating the disturbances one by one from Z - diag(levels) is Cholesky's method on the slack. What it leaves
    is Z_ee + Z_ed slack^-1 Z_de.
    """
    size, width = mean.shape[1:]
    log_det = 0.0
    for k in range(len(mean) - 1, -1, -1):
        form = mean[k].T @ (storage @ mean[k])
        if len(same):
            form += reads[k].T @ ((same * (random[k].T @ (storage @ random[k]))) @ reads[k])
        for d in range(width - 1, size - 1, -1):
            pivot = levels[d - size] - form[d, d]
            if not pivot > 0.0:
                return np.nan
            log_det += np.log(pivot)
            for i in range(d):
                factor = form[d, i] / pivot
                for j in range(i + 1):
                    form[i, j] += factor * form[d, j]
        for i in range(size):
            for j in range(i + 1):
                storage[i, j] = storage[j, i] = form[i, j] + cost[k, i, j]
    return log_det
