"""A node-by-node matrix, kept sparse."""

from typing import Any

import numpy as np
import scipy

from ..errors import ProblemError
from . import adapters
from .series import Series, call_at, mark_probed, not_periodic, times_of


def square_sparse(value: Any, count: int, steps: int | None, where: str) -> list[Any]:
    """A node-by-node matrix as one sparse matrix, or one per step, without ever making a sparse one dense."""
    if callable(value) and steps is not None:
        times = times_of(steps).tolist()
        matrices = [square_sparse(call_at(value, k, where), count, None, f"{where} at step {k}")[0] for k in times]
        for k, matrix in zip(times[steps:], matrices[steps:], strict=True):
            if abs(matrix - matrices[k % steps]).max() > 1e-9 * max(abs(each).max() for each in matrices[:steps]):
                raise not_periodic(where, k, steps)
        mark_probed(steps, where)
        return matrices[:steps]
    if adapters.is_graph(value):
        value = adapters.graph_matrix(value)
    if not scipy.sparse.issparse(value):
        return [scipy.sparse.csr_array(matrix) for matrix in Series(value, where, steps).matrix(count, count)]
    if value.shape != (count, count):
        raise ProblemError(f"{where}: expected shape ({count}, {count}), a row per node, found {value.shape}")
    if np.iscomplexobj(value) or not np.isfinite(scipy.sparse.csr_array(value).data).all():
        raise ProblemError(f"{where}: expected finite real numbers, found NaN, infinity or complex ones")
    matrix = scipy.sparse.csr_array(value, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return [matrix]
