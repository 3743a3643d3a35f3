"""The known part of the coupling: sum_j W_ij Gamma x_j."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import ProblemError
from ..model.network import Interval, Network
from ..numerics.linalg import Array, batch_inside, is_swarm, join_weights, times, trace
from ..values import adapters
from ..values.series import Series, at, call_at, flag


def square_sparse(value: Any, count: int, steps: int | None, where: str) -> list[Any]:
    """A node-by-node matrix as one sparse matrix, or one per step, without ever making a sparse one dense."""
    if callable(value) and steps is not None:
        values = (call_at(value, k, where) for k in range(steps))
        return [square_sparse(v, count, None, f"{where} at step {k}")[0] for k, v in enumerate(values)]
    if adapters.is_graph(value):
        value = adapters.graph_matrix(value)
    if not sparse.issparse(value):
        return [sparse.csr_array(matrix) for matrix in Series(value, where, steps).matrix(count, count)]
    if value.shape != (count, count):
        raise ProblemError(f"{where}: expected shape ({count}, {count}), a row per node, found {value.shape}")
    if np.iscomplexobj(value) or not np.isfinite(sparse.csr_array(value).data).all():
        raise ProblemError(f"{where}: expected finite real numbers, found NaN, infinity or complex ones")
    matrix = sparse.csr_array(value, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return [matrix]


def mix(weights: Any, values: Array, trailing: int) -> Array:
    """sum_j weights[i, j] values[..., j, ...], where `trailing` axes follow the node axis."""
    if trailing == 2 and is_swarm(values.shape):
        # Entry by entry, which keeps the node axis innermost.
        mixed = [weights @ entry for row in batch_inside(values).transpose(1, 2, 0) for entry in row]
        return np.reshape(mixed, (*values.shape[1:], -1)).transpose(2, 0, 1)
    moved = np.moveaxis(values, -1 - trailing, 0)
    mixed = weights @ moved.reshape(len(moved), int(np.prod(moved.shape[1:])))
    return np.moveaxis(mixed.reshape(len(mixed), *moved.shape[1:]), 0, -1 - trailing)


def join_neighbors(magnitudes: Any, moments: Array) -> Array:
    """For each i, a bound on the moment of sum_j w_ij d_j, from |w| and a bound on each d_j.

    This is `linalg.join` for all nodes at once, in two sparse products.
    """
    sizes = np.sqrt(np.maximum(trace(moments), 0.0))
    shapes = moments / np.where(sizes > 0, sizes, np.inf)[..., None, None]
    return mix(magnitudes, sizes[..., None, None], 2) * mix(magnitudes, shapes, 2)


def join_nodes(moments: Array) -> Array:
    """The diagonal blocks of a network-wide bound, from bounds on nodes' terms of unknown correlation."""
    return join_weights(trace(moments))[..., None, None] * moments


def inner_matrix(value: Any, n: int, steps: int, where: str) -> Array:
    """An inner coupling as a stack. A vector is its diagonal."""
    given = Series(value, where, steps)
    return given.vector(n)[:, :, None] * np.eye(n) if len(given.shape) == 1 else given.matrix(n, n)


class Coupling:
    def __init__(self, network: Network, count: int, n: int, steps: int) -> None:
        self.count = count
        self._outer = [sparse.csr_array((count, count))]
        if network.outer is not None:
            self._outer = square_sparse(network.outer, count, steps, "network, outer")
        if flag(network.laplacian, "network, laplacian"):
            self._outer = [adapters.diffusive(weights) for weights in self._outer]
        self.present = any(weights.nnz for weights in self._outer)
        self.half_width: Array | None = None
        if isinstance(network.inner, Interval):
            low = inner_matrix(network.inner.low, n, steps, "network, inner.low")
            high = inner_matrix(network.inner.high, n, steps, "network, inner.high")
            if (low > high).any():
                raise ProblemError("network, inner: expected low <= high in every entry, found low above high")
            self.inner, self.half_width = (low + high) / 2, (high - low) / 2
        else:
            self.inner = inner_matrix(1.0 if network.inner is None else network.inner, n, steps, "network, inner")
        self.steps = max(len(self._outer), len(self.inner))

    def outer(self, k: int) -> Any:
        return self._outer[k if len(self._outer) > 1 else 0]

    def support(self) -> Any:
        """A sparse matrix that is nonzero wherever the outer coupling ever is."""
        return sum((abs(weights) for weights in self._outer[1:]), abs(self._outer[0]))

    def neighbors(self) -> Array:
        """Whether i and j are the same node, or coupled in either direction."""
        linked = self.support().toarray() > 0
        return linked | linked.T | np.eye(self.count, dtype=bool)

    @cached_property
    def _parts(self) -> list[tuple[Array, Any]]:
        return [(W.diagonal(), abs(W - sparse.diags_array(W.diagonal())).tocsr()) for W in self._outer]

    def own_and_others(self, k: int) -> tuple[Array, Any]:
        """The diagonal of W, and the magnitudes off it."""
        return self._parts[k if len(self._outer) > 1 else 0]

    def apply(self, k: int, x: Array) -> Array:
        return mix(self.outer(k), times(x, at(self.inner, k).T), 1)

    def dense(self) -> Array:
        """W kron Gamma for each step, on the plant states."""
        outer = np.array([weights.toarray() for weights in self._outer])
        product = outer[:, :, None, :, None] * self.inner[:, None, :, None, :]
        return product.reshape(len(product), *[self.count * self.inner.shape[1]] * 2)
