"""The known part of the coupling: sum_j W_ij Gamma x_j, and blocks A_ij x_j of any shape."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy

from ..effects.plant.interval import Interval, inner_matrix
from ..errors import ProblemError
from ..model.network import Network
from ..numerics.blocks import Layout, enlarge, padded
from ..numerics.clock import at
from ..numerics.joining import join_neighbors, mix
from ..numerics.linalg import Array, apply, sandwich, times
from ..values import adapters
from ..values.graphs import square_sparse
from ..values.series import Matrix, Series, flag


class Blocks:
    """Edge e adds data[k, e] x_j to node i, for i = targets[e] and j = sources[e]."""

    def __init__(self, edges: list[tuple[int, int, Matrix]], states: Layout, sizes: Array, steps: int) -> None:
        self.states = states
        self.targets, self.sources = np.array([edge[:2] for edge in edges]).T
        stacks = []
        for i, j, matrix in edges:
            given = Series(matrix, f"network, couplings[{i}, {j}]", steps)
            # A flat list is a row, unless only a column fits.
            columns = None if sizes[j] == 1 and given.shape == (sizes[i],) else int(sizes[j])
            stacks.append(given.matrix(int(sizes[i]), columns))
        self.data = padded(stacks, states.width, states.width)
        self._all = self._collecting(np.ones(len(edges)))
        self._own = self._collecting(self.targets == self.sources)
        self._others = self._collecting(self.targets != self.sources)

    def _collecting(self, chosen: Array) -> Any:
        """The sparse matrix that sums the chosen edges at their targets."""
        edges = np.flatnonzero(chosen)
        return scipy.sparse.csr_array(
            (np.ones(len(edges)), (self.targets[edges], edges)), (self.states.nodes, len(chosen))
        )

    def own(self, k: int) -> Array:
        return mix(self._own, at(self.data, k), 2)

    def from_neighbors(self, k: int, moments: Array) -> Array:
        each = np.broadcast_to(moments, (*moments.shape[:-3], self.states.nodes, *moments.shape[-2:]))
        return join_neighbors(self._others, sandwich(at(self.data, k), each[..., self.sources, :, :]))

    def reach(self, k: int, sizes: Array) -> Array:
        return mix(self._others, apply(np.abs(at(self.data, k)), sizes[self.sources]), 1)

    def apply(self, k: int, x: Array) -> Array:
        return mix(self._all, apply(at(self.data, k), x[..., self.sources, :]), 1)

    def dense(self) -> Array:
        index = self.states.index
        whole = np.zeros((len(self.data), self.states.total, self.states.total))
        # Padding points at entry 0, and adds zeros there.
        places: Any = (slice(None), index[self.targets][:, :, None], index[self.sources][:, None, :])
        np.add.at(whole, places, self.data)
        return whole


class Coupling:
    """`inner` is Gamma, or the midpoint of its interval, as a stack of padded blocks. `size` is its own side.

    With `through`, Gamma is `inner_of_through` instead, and W adds nothing that is linear.
    """

    def __init__(self, network: Network, states: Layout, sizes: Array, steps: int) -> None:
        self.states = states
        count = states.nodes
        self._outer = [scipy.sparse.csr_array((count, count))]
        if network.outer is not None:
            self._outer = square_sparse(network.outer, count, steps, "network, outer")
        if flag(network.laplacian, "network, laplacian"):
            self._outer = [adapters.diffusive(weights) for weights in self._outer]
        self.size = self._common_size(network, sizes)
        if isinstance(network.inner, Interval):
            inner, _ = network.inner._centred(self.size, steps)
        else:
            inner = inner_matrix(1.0 if network.inner is None else network.inner, self.size, steps, "network, inner")
        self.inner_of_through = inner
        self.inner = enlarge(inner if network.through is None else 0 * inner, states.width)
        self.blocks = Blocks(network._blocks(), states, sizes, steps) if network.couplings else None
        self._weighted = any(weights.nnz for weights in self._outer)
        self.present = self._weighted or self.blocks is not None
        self.steps = max(len(self._outer), len(self.inner))

    def _common_size(self, network: Network, sizes: Array) -> int:
        """One Gamma serves all the nodes that W couples, so they must have one size."""
        coupled = np.flatnonzero(self.support.sum(axis=0) + self.support.sum(axis=1))
        if network.perturbation is not None:
            coupled = np.arange(len(sizes))
        size = int(np.bincount(sizes[coupled] if len(coupled) else sizes).argmax())
        if len(odd := coupled[sizes[coupled] != size]):
            raise ProblemError(
                f"node {odd[0]} has {sizes[odd[0]]} states, but nodes that `outer` couples have the same number of "
                f"states, here {size}; couple nodes of different sizes with `couplings`"
            )
        return size

    def outer(self, k: int) -> Any:
        return self._outer[k % len(self._outer)]

    def among(self, nodes: Array) -> Array:
        """W between these nodes, as a dense stack."""
        return np.array([weights[nodes][:, nodes].toarray() for weights in self._outer])

    @cached_property
    def support(self) -> Any:
        """A sparse matrix that is nonzero wherever the outer coupling ever is."""
        return sum((abs(weights) for weights in self._outer[1:]), abs(self._outer[0]))

    def neighbors(self) -> Array:
        """Whether i and j are the same node, or coupled in either direction."""
        linked = self.support.toarray() > 0
        if self.blocks is not None:
            linked[self.blocks.targets, self.blocks.sources] = True
        return linked | linked.T | np.eye(self.states.nodes, dtype=bool)

    @cached_property
    def _parts(self) -> list[tuple[Array, Any]]:
        """For each step, the diagonal of W and the magnitudes off it."""
        return [(W.diagonal(), abs(W - scipy.sparse.diags_array(W.diagonal())).tocsr()) for W in self._outer]

    def own(self, k: int) -> Array:
        """What the coupling adds to each node's own transition: W_ii Gamma."""
        own, _ = self._parts[k % len(self._outer)]
        added = np.moveaxis(at(self.inner, k)[:, :, None] * own, -1, 0)
        return added if self.blocks is None else added + self.blocks.own(k)

    def from_neighbors(self, k: int, moments: Array) -> list[Array]:
        """Terms that bound what each node receives from the others, given each node's moment."""
        terms = [] if self.blocks is None else [self.blocks.from_neighbors(k, moments)]
        if self._weighted:
            _, others = self._parts[k % len(self._outer)]
            terms.append(join_neighbors(others, sandwich(at(self.inner, k), moments)))
        return terms

    def reach(self, k: int, sizes: Array) -> Array:
        """The root mean square of what each node receives from the others, from that of each state [node, state]."""
        _, others = self._parts[k % len(self._outer)]
        received = mix(others, times(sizes, np.abs(at(self.inner, k)).T), 1)
        return received if self.blocks is None else received + self.blocks.reach(k, sizes)

    def apply(self, k: int, x: Array) -> Array:
        """On states [..., node, state]."""
        added = mix(self.outer(k), times(x, at(self.inner, k).T), 1)
        return added if self.blocks is None else added + self.blocks.apply(k, x)

    def dense(self) -> Array:
        """W kron Gamma and the blocks, for each step, on the network's states."""
        outer = np.array([weights.toarray() for weights in self._outer])
        node, slot = self.states.owner, self.states.slot
        whole = outer[:, node[:, None], node] * self.inner[:, slot[:, None], slot]
        return whole if self.blocks is None else whole + self.blocks.dense()
