"""The known part of the coupling: sum_j W_ij Gamma x_j."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..effects.plant.interval import Interval, inner_matrix
from ..model.network import Network
from ..numerics.blocks import Layout, enlarge
from ..numerics.clock import at
from ..numerics.joining import join_neighbors, mix
from ..numerics.linalg import Array, sandwich, times
from ..values import adapters
from ..values.graphs import square_sparse
from ..values.series import flag


class Coupling:
    """`inner` is Gamma, or the midpoint of its interval, as a stack of padded blocks. `size` is its own side."""

    def __init__(self, network: Network, states: Layout, sizes: Array, steps: int) -> None:
        self.states = states
        count = states.nodes
        self._outer = [sparse.csr_array((count, count))]
        if network.outer is not None:
            self._outer = square_sparse(network.outer, count, steps, "network, outer")
        if flag(network.laplacian, "network, laplacian"):
            self._outer = [adapters.diffusive(weights) for weights in self._outer]
        self.present = any(weights.nnz for weights in self._outer)
        self.size = int(sizes[0])
        if isinstance(network.inner, Interval):
            inner, _ = network.inner._centred(self.size, steps)
        else:
            inner = inner_matrix(1.0 if network.inner is None else network.inner, self.size, steps, "network, inner")
        self.inner = enlarge(inner, states.width)
        self.steps = max(len(self._outer), len(self.inner))

    def outer(self, k: int) -> Any:
        return self._outer[k % len(self._outer)]

    @cached_property
    def support(self) -> Any:
        """A sparse matrix that is nonzero wherever the outer coupling ever is."""
        return sum((abs(weights) for weights in self._outer[1:]), abs(self._outer[0]))

    def neighbors(self) -> Array:
        """Whether i and j are the same node, or coupled in either direction."""
        linked = self.support.toarray() > 0
        return linked | linked.T | np.eye(self.states.nodes, dtype=bool)

    @cached_property
    def _parts(self) -> list[tuple[Array, Any]]:
        """For each step, the diagonal of W and the magnitudes off it."""
        return [(W.diagonal(), abs(W - sparse.diags_array(W.diagonal())).tocsr()) for W in self._outer]

    def own(self, k: int) -> Array:
        """What the coupling adds to each node's own transition: W_ii Gamma."""
        own, _ = self._parts[k % len(self._outer)]
        return np.moveaxis(at(self.inner, k)[:, :, None] * own, -1, 0)

    def from_neighbors(self, k: int, moments: Array) -> list[Array]:
        """Terms that bound what each node receives from the others, given each node's moment."""
        _, others = self._parts[k % len(self._outer)]
        return [join_neighbors(others, sandwich(at(self.inner, k), moments))]

    def apply(self, k: int, x: Array) -> Array:
        """On states [..., node, state]."""
        return mix(self.outer(k), times(x, at(self.inner, k).T), 1)

    def dense(self) -> Array:
        """W kron Gamma for each step, on the network's states."""
        states = self.states
        outer = np.array([weights.toarray() for weights in self._outer])
        node, slot = states.owner, states.slot
        return outer[:, node[:, None], node] * self.inner[:, slot[:, None], slot]
