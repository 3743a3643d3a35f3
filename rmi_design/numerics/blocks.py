"""Moving between network-sized arrays and arrays with one zero-padded block per node."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from .. import ceilings
from .clock import at
from .linalg import Array, apply, batch_inside, is_tiny_batch, trace

# Up to this many entries, one dense product beats a product per node.
SMALL = 100 * 100


class Layout:
    """Where each node's entries lie in a network vector: `index[i, a]`, wherever `valid[i, a]`."""

    def __init__(self, index: Array, valid: Array) -> None:
        self.index, self.valid = np.where(valid, index, 0), valid
        self.nodes, self.width = index.shape
        self.total = int(valid.sum())
        self.regular = bool(valid.all()) and np.array_equal(index.ravel(), np.arange(self.total))

    @classmethod
    def of_sizes(cls, sizes: Array) -> "Layout":
        """Node after node."""
        slots = np.arange(sizes.max(initial=0))
        return cls((np.cumsum(sizes) - sizes)[:, None] + slots, slots < sizes[:, None])

    def repeated(self, copies: int) -> "Layout":
        """The layout of `copies` network vectors laid end to end."""
        index = np.concatenate([self.index + copy * self.total for copy in range(copies)], axis=1)
        return Layout(index, np.tile(self.valid, copies))

    @cached_property
    def owner(self) -> Array:
        """The node of each entry."""
        return self.flatten(np.broadcast_to(np.arange(self.nodes)[:, None], self.index.shape))

    @cached_property
    def slot(self) -> Array:
        """The place of each entry within its node."""
        return self.flatten(np.broadcast_to(np.arange(self.width), self.index.shape))

    def split(self, vector: Array) -> Array:
        if self.regular:
            return vector.reshape(*vector.shape[:-1], self.nodes, self.width)
        return np.where(self.valid, vector[..., self.index], vector.dtype.type(0))

    def flatten(self, blocks: Array) -> Array:
        if self.regular:
            return blocks.reshape(*blocks.shape[:-2], self.total)
        vector = np.empty((*blocks.shape[:-2], self.total), dtype=blocks.dtype)
        vector[..., self.index[self.valid]] = blocks[..., self.valid]
        return vector


class Grid:
    """The positions of the nodes' blocks in a network matrix."""

    def __init__(self, rows: Layout, columns: Layout) -> None:
        self.rows, self.columns = rows, columns
        self.shape = (rows.total, columns.total)
        self.block_shape = (rows.nodes, rows.width, columns.width)

    @cached_property
    def _positions(self) -> tuple[Array | slice, Array]:
        """The flat positions of the real entries among the blocks, and in the matrix."""
        valid = (self.rows.valid[:, :, None] & self.columns.valid[:, None, :]).ravel()
        flat = (self.rows.index[:, :, None] * self.shape[1] + self.columns.index[:, None, :]).ravel()
        return (slice(None) if valid.all() else np.flatnonzero(valid)), flat[valid]

    def dense(self, blocks: Array) -> Array:
        batch, (inside, flat) = blocks.shape[:-3], self._positions
        if blocks.shape[-3:] != self.block_shape:
            blocks = np.broadcast_to(blocks, batch + self.block_shape)
        size = self.shape[0] * self.shape[1]
        matrix = np.zeros((*batch, size), order="F" if is_tiny_batch(batch + self.shape) else "C")
        matrix[..., flat] = blocks.reshape(*batch, blocks.shape[-3] * blocks.shape[-2] * blocks.shape[-1])[..., inside]
        return matrix.reshape(batch + self.shape)

    def blocks(self, matrix: Array) -> Array:
        batch, (inside, flat) = matrix.shape[:-2], self._positions
        picked = np.take(matrix.reshape(*batch, self.shape[0] * self.shape[1]), flat, axis=-1)
        if isinstance(inside, slice):
            return picked.reshape(batch + self.block_shape)
        blocks = np.zeros((*batch, int(np.prod(self.block_shape))))
        blocks[..., inside] = picked
        return blocks.reshape(batch + self.block_shape)

    def sparse(self, blocks: Array) -> Any:
        inside, flat = self._positions
        return scipy.sparse.csr_array((blocks.ravel()[inside], np.divmod(flat, max(self.shape[1], 1))), self.shape)


def padded(stacks: Sequence[Array], rows: int, columns: int) -> Array:
    """Stacks of different sizes as one array (time, stack, rows, columns)."""
    steps = max(len(stack) for stack in stacks)
    ceilings.require_memory("the nodes' matrices", steps * len(stacks) * rows * columns, "use a shorter horizon")
    data = np.zeros((steps, len(stacks), rows, columns))
    for index, stack in enumerate(stacks):
        data[:, index, : stack.shape[1], : stack.shape[2]] = stack
    return data


def enlarge(blocks: Array, size: int) -> Array:
    """Square matrices padded with zeros to `size`."""
    width = blocks.shape[-1]
    if width == size:
        return blocks
    larger = np.zeros((*blocks.shape[:-2], size, size))
    larger[..., :width, :width] = blocks
    return larger


class Table:
    """A block-diagonal matrix over time. Each distinct node is stored once; `which` maps nodes to them."""

    def __init__(self, data: Array, which: Array, grid: Grid) -> None:
        self.data, self.which, self.grid = data, which, grid

    @cached_property
    def _constant(self) -> Array:
        blocks = self.data[0][self.which]
        return batch_inside(blocks) if is_tiny_batch(blocks.shape) else blocks

    def blocks(self, k: int | Array) -> Array:
        """The nodes' blocks at step k. Where all nodes are alike, the node axis has length 1."""
        if self.data.shape[1] == 1:
            return at(self.data, k)
        return self._constant if len(self.data) == 1 else at(self.data, k)[..., self.which, :, :]

    def each(self, k: int | Array) -> Array:
        """As `blocks`, with one block per node."""
        blocks = self.blocks(k)
        return np.broadcast_to(blocks, (*blocks.shape[:-3], *self.grid.block_shape))

    @cached_property
    def dense(self) -> Array:
        return self.grid.dense(self.data[:, self.which])

    def apply(self, k: int, x: Array) -> Array:
        if self.grid.shape[0] * self.grid.shape[1] * max(1, len(self.data) // 1000) <= SMALL:
            return apply(at(self.dense, k), x)
        return self.grid.rows.flatten(apply(self.blocks(k), self.grid.columns.split(x)))


class BlockDiagonal:
    """A block-diagonal matrix, or a sequence of them, stored as `blocks[..., node, row, column]`.

    `np.asarray` gives the dense form, and `sparse()` the sparse form of one matrix.
    """

    def __init__(self, blocks: Array, grid: Grid) -> None:
        self.blocks, self._grid = blocks, grid
        self.shape = (*blocks.shape[:-3], *grid.shape)
        self.ndim = len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Any:
        if self.ndim > 2 and not isinstance(index, tuple):
            return BlockDiagonal(self.blocks[index], self._grid)
        return np.asarray(self)[index]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        ceilings.require_memory("the dense form", np.prod(self.shape, dtype=float), "use .blocks or .sparse()")
        return self._grid.dense(self.blocks).astype(dtype or float, copy=False)

    def __repr__(self) -> str:
        return f"BlockDiagonal(shape={self.shape}, nodes={self._grid.rows.nodes})"

    def sizes(self) -> tuple[Array, Array]:
        """Each node's numbers of rows and columns; the rest of its block is zero padding."""
        return self._grid.rows.valid.sum(axis=1), self._grid.columns.valid.sum(axis=1)

    def sparse(self) -> Any:
        return self._grid.sparse(self.blocks)

    def diagonal(self) -> Array:
        return self._grid.rows.flatten(np.einsum("...ii->...i", self.blocks))

    def times(self, x: Array) -> Array:
        return self._grid.rows.flatten(apply(self.blocks, self._grid.columns.split(x)))


Matrices = Array | BlockDiagonal


def variances(bounds: Matrices) -> Array:
    """The diagonal of each bound."""
    return bounds.diagonal() if isinstance(bounds, BlockDiagonal) else np.einsum("...ii->...i", bounds).copy()


def traces(bounds: Matrices) -> Array:
    """The trace of each bound."""
    return np.einsum("...nii->...", bounds.blocks) if isinstance(bounds, BlockDiagonal) else trace(bounds)


def stored(matrices: Matrices) -> Array:
    """The array that holds the matrices: themselves, or their blocks."""
    return matrices.blocks if isinstance(matrices, BlockDiagonal) else matrices
