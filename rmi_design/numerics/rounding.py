"""What rounding can take from a computed second moment, and the allowance that puts it back.

Entry (i, j) of a computed A P A' is off by a few eps times r_i r_j, with r = |A| rms(P). Adding a
multiple of diag(r^2) covers that. The allowance is relative to each entry, so units do not matter.

It is some 1e-15 of a well-conditioned bound. It decides where a bound cancels: with a singular noise,
or after a diffuse start.
"""

from enum import IntEnum

import numpy as np

from .linalg import EPSILON, Array, apply, diagonal, sandwich, writable_diagonal

# A state that is measured without noise keeps this share of its size as doubt, so that no gain leans on
# digits that the running estimator does not have.
LEAST_SHARE = 1e-8


class Rounding(IntEnum):
    """The direction in which a result must err: up for a bound, down for a floor."""

    DOWN = -1
    NEAREST = 0
    UP = 1


def unit(size: int) -> float:
    """The relative rounding allowed for in a product of matrices of this size."""
    return 4 * size * EPSILON


def rms(moment: Array) -> Array:
    """The root mean square of each entry."""
    return np.sqrt(np.abs(diagonal(moment)))


def reach(matrix: Array, sizes: Array) -> Array:
    """|matrix| sizes: how large each entry of the product is when nothing cancels."""
    return apply(np.abs(matrix), sizes)


def shift_diagonal(moment: Array, allowance: Array, rounding: Rounding) -> Array:
    """Move the diagonal of a newly computed moment by the allowance, in place."""
    writable_diagonal(moment)[...] += rounding * allowance
    return moment


def rounded_sandwich(A: Array, P: Array, rounding: Rounding) -> Array:
    """A P A', rounded in the semidefinite order."""
    return shift_diagonal(sandwich(A, P), unit(P.shape[-1]) * reach(A, rms(P)) ** 2, rounding)
