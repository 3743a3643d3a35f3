"""Which entries of a gain are free, and the closed-form gain on them."""

from collections.abc import Sequence
from functools import cached_property
from itertools import zip_longest

import numpy as np

from ..numerics.linalg import Array, diagonal, diagonal_matrix, divide, divide_diagonal, outer

# Up to so many outputs, one solve with a block-diagonal matrix beats a batch of its blocks.
ONE_SOLVE = 100


def _bordered(matrix: Array) -> Array:
    """With a last row and column of zeros."""
    larger = np.zeros((*matrix.shape[:-2], matrix.shape[-2] + 1, matrix.shape[-1] + 1))
    larger[..., :-1, :-1] = matrix
    return larger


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
        if self.blocks is not None and (len(self.groups) == 1 or len(self.blocks) <= ONE_SOLVE):
            return divide(cross * self.keep, S * self.blocks) * self.keep
        # The groups are one batch. Padding reads zeros, and gets the identity in S.
        rows, columns = self._padded
        where, real = (..., rows[:, :, None], columns[:, None, :]), columns < self.mask.shape[1]
        inside = columns * real
        blocks = np.where(outer(real), S[..., inside[:, :, None], inside[:, None, :]], diagonal_matrix(~real))
        solved = divide(_bordered(cross)[where], blocks)
        gain = _bordered(np.zeros(solved.shape[:-3] + self.mask.shape))
        gain[where] = solved
        return gain[..., :-1, :-1]

    @cached_property
    def _padded(self) -> tuple[Array, Array]:
        """Each group's rows and columns, filled up with the index that lies just outside the gain."""

        def table(lists: Sequence[Array], outside: int) -> Array:
            return np.array(list(zip_longest(*lists, fillvalue=outside))).T

        rows, columns = zip(*self.groups, strict=True)
        return table(rows, self.mask.shape[0]), table(columns, self.mask.shape[1])

    def hessian(self, terms: Sequence[tuple[Array, Array]]) -> Array:
        """Half the Hessian of the sum of tr(W K S K') over the pairs (W, S), on the free entries."""
        rows, columns = self.free
        return np.sum([W[np.ix_(rows, rows)] * S[np.ix_(columns, columns)] for W, S in terms], axis=0)

    def solve_weighted(self, weight: Array, cross: Array, S: Array, slope: Array | float = 0.0) -> Array:
        """Minimise tr(W (K S K' - 2 K cross') + 2 K slope') over the free entries. W ties the rows together."""
        gain = np.zeros(self.mask.shape)
        gain[self.free] = divide((weight @ cross - slope)[self.free][None], self.hessian([(weight, S)]))[0]
        return gain
