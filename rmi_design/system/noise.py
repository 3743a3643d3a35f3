"""An additive noise of the network, independent from node to node or one source for all."""

from functools import cached_property

import numpy as np

from ..numerics.blocks import Grid, Table
from ..numerics.linalg import Array, divide, sandwich, symmetric_root


class Noise:
    """gain w, with cov w = covariance. Entry a of w is the same at all nodes i with `shared[i, a]`."""

    def __init__(self, gain: Table, covariance: Table, shared: Array) -> None:
        self.gain, self.covariance = gain, covariance
        inputs, rows = gain.grid.columns, gain.grid.rows
        # One of the two may be the same at all nodes.
        self._which = max(gain, covariance, key=lambda table: table.data.shape[1]).which
        self.moment = Table(sandwich(gain.data, covariance.data), self._which, Grid(rows, rows))
        self.source: Array | None = None
        self.correlated = False
        self.sources = inputs.total
        if shared.any():
            slot = inputs.flatten(np.indices(shared.shape)[1])
            labels = np.where(inputs.flatten(shared), slot, inputs.width + np.arange(inputs.total))
            kept, self.source = np.unique(labels, return_inverse=True)
            self.sources = len(kept)

    @property
    def independent(self) -> bool:
        """Whether each node's noise is independent of every other noise."""
        return self.source is None and not self.correlated

    def by_source(self, matrix: Array) -> Array:
        """A matrix with a column per entry of w, as one with a column per source."""
        return matrix if self.source is None else matrix @ np.eye(self.sources)[self.source]

    @cached_property
    def factor(self) -> Table:
        return Table(self.gain.data @ symmetric_root(self.covariance.data), self._which, self.gain.grid)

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


class Correlation:
    """The process and sensor noises of the same step, where some node has an S. `moment` is B S D'.

    The simulator draws D v = D F xi for F F' = R, and then B w = `from_sensor` xi + `rest` xi', for independent xi'.
    """

    def __init__(self, S: Table, process: Noise, sensor: Noise, steps: int) -> None:
        B, Q = process.gain, process.covariance.data
        D, R = sensor.gain.data[:steps], sensor.covariance.data[:steps]
        self.moment = Table(B.data @ S.data @ D.mT, B.which, Grid(B.grid.rows, sensor.gain.grid.rows))
        F = symmetric_root(R)
        shared = divide(S.data, R) @ F
        self.from_sensor = Table(B.data @ shared, B.which, Grid(B.grid.rows, sensor.gain.grid.columns))
        self.rest = Table(B.data @ symmetric_root(Q - shared @ shared.mT), B.which, B.grid)
