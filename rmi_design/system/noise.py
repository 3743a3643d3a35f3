"""An additive noise of the network, independent from node to node or one source for all."""

from functools import cached_property

import numpy as np

from ..numerics.blocks import Grid, Table
from ..numerics.linalg import Array, sandwich, symmetric_root


class Noise:
    """gain w, with cov w = covariance. Entry a of w is the same at all nodes i with `shared[i, a]`."""

    def __init__(self, gain: Table, covariance: Table, shared: Array) -> None:
        self.gain, self.covariance = gain, covariance
        inputs, rows = gain.grid.columns, gain.grid.rows
        self.moment = Table(sandwich(gain.data, covariance.data), gain.which, Grid(rows, rows))
        self.source: Array | None = None
        self.sources = inputs.total
        if shared.any():
            slot = inputs.flatten(np.indices(shared.shape)[1])
            labels = np.where(inputs.flatten(shared), slot, inputs.width + np.arange(inputs.total))
            kept, self.source = np.unique(labels, return_inverse=True)
            self.sources = len(kept)

    @property
    def independent(self) -> bool:
        """Whether each node's noise is independent of every other noise."""
        return self.source is None

    def by_source(self, matrix: Array) -> Array:
        """A matrix with a column per entry of w, as one with a column per source."""
        return matrix if self.source is None else matrix @ np.eye(self.sources)[self.source]

    @cached_property
    def factor(self) -> Table:
        return Table(self.gain.data @ symmetric_root(self.covariance.data), self.gain.which, self.gain.grid)

    @cached_property
    def dense(self) -> Array:
        """The covariance of gain w over the whole network."""
        if self.source is None:
            return self.moment.dense
        factor = self.by_source(self.factor.dense)
        return factor @ factor.mT

    def sample(self, k: int, white: Array) -> Array:
        """From white noise with one entry per source."""
        return self.factor.apply(k, white if self.source is None else white[..., self.source])
