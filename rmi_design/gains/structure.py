"""Which entries of a gain are free, and the closed-form gain on them."""

from collections.abc import Sequence

import numpy as np

from ..numerics.linalg import Array, diagonal, divide, divide_diagonal


class Structure:
    """A pattern of free entries, grouped into rows that read the same outputs."""

    def __init__(self, mask: Array) -> None:
        self.mask = np.asarray(mask, dtype=bool)
        self.free = np.nonzero(self.mask)
        rows_of: dict[bytes, list[int]] = {}
        for index, row in enumerate(self.mask):
            if row.any():
                rows_of.setdefault(row.tobytes(), []).append(index)
        self.groups = [(np.array(rows), np.flatnonzero(self.mask[rows[0]])) for rows in rows_of.values()]
        self.keep = self.mask.astype(float)
        self.scalar = all(len(columns) == 1 for _, columns in self.groups)
        # Where no two groups share an output, one solve with a block-diagonal S serves them all.
        self.blocks: Array | None = None
        if sum(len(columns) for _, columns in self.groups) == self.mask.any(axis=0).sum():
            self.blocks = np.eye(self.mask.shape[1])
            for _, columns in self.groups:
                self.blocks[np.ix_(columns, columns)] = 1.0

    def solve(self, cross: Array, S: Array) -> Array:
        """Minimise tr(K S K' - 2 K cross') over the free entries. The rows are independent problems."""
        if self.scalar:
            return divide_diagonal(cross * self.keep, diagonal(S))
        if self.blocks is not None:
            return divide(cross * self.keep, S * self.blocks) * self.keep
        gain = np.zeros(np.broadcast_shapes(cross.shape[:-2], S.shape[:-2]) + self.mask.shape)
        for rows, columns in self.groups:
            where = (..., rows[:, None], columns)
            gain[where] = divide(cross[where], S[..., columns[:, None], columns])
        return gain

    def hessian(self, terms: Sequence[tuple[Array, Array]]) -> Array:
        """Half the Hessian of the sum of tr(W K S K') over the pairs (W, S), on the free entries."""
        rows, columns = self.free
        return np.sum([W[np.ix_(rows, rows)] * S[np.ix_(columns, columns)] for W, S in terms], axis=0)

    def solve_weighted(self, weight: Array, cross: Array, S: Array, slope: Array | float = 0.0) -> Array:
        """Minimise tr(W (K S K' - 2 K cross') + 2 K slope') over the free entries. W ties the rows together."""
        gain = np.zeros(self.mask.shape)
        gain[self.free] = divide((weight @ cross - slope)[self.free][None], self.hessian([(weight, S)]))[0]
        return gain
