"""An additive noise of the network, independent from node to node or one source for all."""

from functools import cached_property

import numpy as np

from ..numerics.blocks import Grid, Table
from ..numerics.linalg import Array, diagonal, outer, sandwich


def square_root(covariance: Array) -> Array:
    """A factor that keeps zero rows and diagonal blocks in place, which eigenvectors alone would not."""
    size = np.sqrt(np.maximum(diagonal(covariance), 0.0))
    values, vectors = np.linalg.eigh(covariance / outer(np.where(size > 0, size, 1.0)))
    values = np.where(values > 1e-14, values, 0.0)
    return size[..., :, None] * (vectors * np.sqrt(values)[..., None, :]) @ vectors.mT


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

    def by_source(self, matrix: Array) -> Array:
        """A matrix with a column per entry of w, as one with a column per source."""
        return matrix if self.source is None else matrix @ np.eye(self.sources)[self.source]

    @cached_property
    def factor(self) -> Table:
        return Table(self.gain.data @ square_root(self.covariance.data), self.gain.which, self.gain.grid)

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
