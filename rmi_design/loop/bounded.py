"""Terms that are known only by a bound, and the two rules that take them through a step. Each term has a multiplier.

Young's inequality holds for any terms d_j. With shares tau_j > 0 that sum to 1,

    E[(sum d_j)(sum d_j)']  <=  sum E[d_j d_j'] / tau_j.

Petersen's lemma holds for d_j = Delta_j E_j eta, if each Delta_j has a norm of at most 1 and is independent of the
noises. With Z the moment of eta, and any eps_j > 0 that keep the inverse positive,

    E[(A eta + G d)(A eta + G d)']  <=  A (Z^-1 - sum eps_j E_j'E_j)^-1 A' + sum G_j G_j' / eps_j.

Young's inflates all of Z. Petersen's inflates only the part that is correlated with what the Delta_j read.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy

from ..numerics.joining import join_weights
from ..numerics.linalg import (
    HUGE,
    Array,
    diagonal,
    diagonal_matrix,
    inflate,
    inner,
    joined_columns,
    joint_moment,
    largest_eigenvalue,
    sandwich,
    symmetric,
    times,
    trace,
)
from ..numerics.rounding import Rounding, rounded_sandwich, shift_diagonal, unit

# The multipliers of a loop that has no bounded term.
NO_TERMS = np.zeros(0)
_ONE = np.ones((1, 1))
Mapped = Callable[[Array], Array]


def _labels(counts: Sequence[int]) -> Array:
    """[entry, j] is 1 if the entry is among the j-th so many."""
    return np.repeat(np.eye(len(counts)), counts, axis=0)


@dataclass(frozen=True, slots=True)
class Bounded:
    """Terms d_j, under one another in one vector d. They enter as `into` d, or with no `into` as d is.

    `owners[a, j]` is 1 if entry a of d belongs to d_j. By default d is one term. The bound is one of

        E[d_j d_j'] <= the block j of `size`,        E |d_j|^2 <= E |reads_j eta|^2.

    In the second case `size` is I, and `readers` labels the rows of `reads`. A term's moment is then also at most its
    part of diag(`most`).
    """

    size: Array
    owners: Array = field(default_factory=lambda: _ONE)
    into: Any = None
    reads: Any = None
    readers: Any = None
    most: Array | None = None

    @classmethod
    def reading(cls, factors: Sequence[tuple[Array, Array]], most: Array | None = None) -> "Bounded":
        """The terms G Delta E eta, from each one's (G, E)."""
        G, E = zip(*factors, strict=True)
        owners, readers = _labels([each.shape[-1] for each in G]), _labels([each.shape[-2] for each in E])
        return cls(
            np.eye(len(owners)), owners, joined_columns(G), joined_columns([each.mT for each in E]).mT, readers, most
        )

    @property
    def count(self) -> int:
        return self.owners.shape[1]

    def mapped(self, function: Mapped) -> "Bounded":
        """With the function applied to each matrix that may vary in time."""
        into, reads = (None if own is None else function(own) for own in (self.into, self.reads))
        return Bounded(function(self.size), self.owners, into, reads, self.readers, self.most)

    def followed_by(self, others: "Bounded") -> "Bounded":
        """These terms, which enter as they are, and the others. All have a size."""
        counts = self.size.shape[-1], others.size.shape[-1]
        into = joined_columns([np.eye(counts[0]), np.eye(counts[1]) if others.into is None else others.into])
        size = joint_moment(self.size, np.zeros(counts), others.size)
        return Bounded(size, scipy.linalg.block_diag(self.owners, others.owners), into)

    def entry_sizes(self) -> Array:
        """A bound on the root mean square of each entry of the terms' sum. With no `into`, an entry is in one term."""
        if self.into is None:
            return np.sqrt(diagonal(self.size))
        return np.sqrt(np.abs(self.into @ self.size * self.into @ self.owners)).sum(axis=-1)

    def reach(self, moment: Array) -> Array:
        """E |reads_j eta|^2 for each term, from the moment of eta."""
        return np.abs(diagonal(rounded_sandwich(self.reads, moment, Rounding.UP))) @ self.readers

    def sized(self, moment: Array) -> "Bounded":
        """With a `size` in place of `reads`, given the moment of eta."""
        if self.reads is None:
            return self
        sizes = self.reach(moment) @ self.owners.T
        if self.most is not None:
            smaller = (np.minimum(self.most, HUGE) - sizes) @ self.owners @ self.owners.T < 0
            sizes = np.where(smaller, self.most, sizes)
        return Bounded(diagonal_matrix(sizes), self.owners, self.into)

    def costs(self, metric: Array | None) -> Array:
        """tr(metric moment) for each term's moment where it enters. With no metric it is the trace."""
        if self.into is not None:
            metric = times(self.into.mT, self.into) if metric is None else sandwich(self.into.mT, metric)
        if self.count == 1:
            return (trace(self.size) if metric is None else inner(metric, self.size))[..., None]
        return (diagonal(self.size) if metric is None else (metric * self.size).sum(axis=-1)) @ self.owners

    def moment(self, factors: Array) -> Array:
        """The sum of the terms' moments where they enter, each times its factor."""
        size = (factors if self.count == 1 else factors @ self.owners.T)[..., None] * self.size
        return size if self.into is None else rounded_sandwich(self.into, size, Rounding.UP)


def young(terms: Sequence[Bounded], metric: Array | None = None, factors: Array | None = None) -> Array:
    """A bound on the moment of the terms' sum. Unless the `factors` 1 / tau are given, tr(metric bound) is least."""
    if factors is None:
        factors = join_weights(joined_columns([term.costs(metric) for term in terms], axes=1))
    total, first = terms[0].moment(factors[..., : terms[0].count]), terms[0].count
    for term in terms[1:]:
        total, first = total + term.moment(factors[..., first : first + term.count]), first + term.count
    return total


def weighted_reads(terms: Bounded, eps: Array) -> Array:
    """F, with F'F = sum eps_j E_j'E_j."""
    return np.sqrt(eps @ terms.readers.T)[..., None] * terms.reads


def petersen(terms: Bounded, Z: Array, shares: Array | float, total: float) -> tuple[Array, Array]:
    """The inflated moment, and what is added to the prediction's.

    Each eps is in proportion to its term's share over the size of what that reads, so no units or factoring change it.
    Together they take the `total` share of the range that the lemma allows.
    """
    eps = shares / (terms.reach(Z) + 1 / HUGE)
    taken = largest_eigenvalue(sandwich(weighted_reads(terms, eps), Z))[..., None]
    eps = eps * total / np.where(taken > 1 / HUGE, taken, 1.0)
    inflated = symmetric(inflate(Z, weighted_reads(terms, eps)))
    # The solve loses the digits that 1 - total has lost.
    inflated = shift_diagonal(inflated, unit(Z.shape[-1]) / (1 - total) * diagonal(inflated), Rounding.UP)
    return inflated, terms.moment(1 / eps)
