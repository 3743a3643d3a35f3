"""Bounding a sum of terms whose correlation is unknown.

To join is to apply Young's inequality with the best weights. If E[d_j d_j'] <= M_j, then

    E[(sum d_j)(sum d_j)']  <=  sum M_j / tau_j        for any tau_j > 0 that sum to 1,

and the trace is least for tau_j proportional to sqrt(tr M_j).
"""

from collections.abc import Iterable, Sequence
from math import prod
from typing import Any

import numpy as np

from .linalg import TINY, Array, batch_inside, diagonal_matrix, inner, is_tiny_batch, trace


def join_weights(squares: Array) -> Array:
    """The factors 1 / tau_j, from the traces of the M_j along the last axis.

    Any positive tau with sum 1 is valid, so the floor that keeps a vanishing term's factor finite
    costs tightness only.
    """
    sizes = np.sqrt(np.maximum(squares, 0.0, order="F"))
    sizes += 1e-12 * sizes.sum(axis=-1, keepdims=True) + TINY
    return sizes.sum(axis=-1, keepdims=True) / sizes


def weighted_sum(weights: Array, moments: Sequence[Array]) -> Array:
    total = weights[..., 0, None, None] * moments[0]
    for j in range(1, len(moments)):
        total = total + weights[..., j, None, None] * moments[j]
    return total


def side_by_side(sizes: Iterable[Array]) -> Array:
    """Each term's size along a new last axis."""
    listed = list(sizes)
    if listed[0].ndim <= 1 and len({size.shape for size in listed}) == 1:
        return np.array(listed).T
    return np.stack(np.broadcast_arrays(*listed), axis=-1)


def join(moments: Sequence[Array], metric: Array | None = None) -> Array:
    """A bound on the second moment of a sum, from a bound on each term. It has the least tr(metric bound)."""
    if len(moments) == 1:
        return moments[0]
    sizes = (trace(moment) if metric is None else inner(metric, moment) for moment in moments)
    return weighted_sum(join_weights(side_by_side(sizes)), moments)


def entrywise(sizes: Array) -> Array:
    """diag(s_j sum s): the join of the entries of d, when only their root mean squares s_j are known."""
    return diagonal_matrix(sizes * sizes.sum(axis=-1, keepdims=True))


def join_nodes(moments: Array) -> Array:
    """The diagonal blocks of a network-wide bound, from each node's term [..., node, row, column]."""
    return join_weights(trace(moments))[..., None, None] * moments


def mix(weights: Any, values: Array, trailing: int) -> Array:
    """sum_j weights[i, j] values[..., j, ...] for sparse weights, where `trailing` axes follow the node axis."""
    if trailing == 2 and is_tiny_batch(values.shape):
        # Entry by entry, which keeps the node axis innermost.
        mixed = [weights @ entry for row in batch_inside(values).transpose(1, 2, 0) for entry in row]
        return np.reshape(mixed, (*values.shape[1:], -1)).transpose(2, 0, 1)
    if trailing == 1 and is_tiny_batch(values.shape):
        by_node = batch_inside(values).transpose(1, 2, 0)
        mixed = weights @ by_node.reshape(len(by_node), -1)
        return mixed.reshape(len(mixed), *by_node.shape[1:]).transpose(2, 0, 1)
    moved = np.moveaxis(values, -1 - trailing, 0)
    mixed = weights @ moved.reshape(len(moved), prod(moved.shape[1:]))
    return np.moveaxis(mixed.reshape(len(mixed), *moved.shape[1:]), 0, -1 - trailing)


def join_neighbors(magnitudes: Any, moments: Array) -> Array:
    """For each i, the join of the w_ij d_j, from the sparse |w| and a bound M_j on each d_j.

    With s_j = sqrt(tr M_j) it is (sum_j |w_ij| s_j) (sum_j |w_ij| M_j / s_j): two sparse products.
    """
    sizes = np.sqrt(np.maximum(trace(moments), 0.0))
    shapes = moments / np.where(sizes > 0, sizes, np.inf)[..., None, None]
    return mix(magnitudes, sizes[..., None, None], 2) * mix(magnitudes, shapes, 2)
