"""The bound on the error's second moment, as a loop whose disturbances are white with variance 1.

Terms of unknown correlation are joined by Young's inequality: term j counts 1 / tau_j times, for shares tau_j > 0 that
sum to 1. For fixed shares the bound is linear in the last one, so a join only scales some of the loop's signals.
"""

from dataclasses import dataclass

import numpy as np

from ..numerics.linalg import Array
from .state_space import StateSpace

# A term that vanishes keeps e^-28, or 1e-12, of the largest share, so that its factor stays finite.
LEAST_SCORE = -28.0


@dataclass(frozen=True)
class VarianceLoop:
    """The first `states` entries of eta are the error that counts, and `start` is eta's moment at k = 0.

    `members[j, c]` is 1 if signal c belongs to term j. `joins` says which terms make up each join.
    """

    loop: StateSpace
    start: Array
    states: int
    members: Array
    joins: tuple[slice, ...]

    def shares(self, scores: Array) -> Array:
        """The tau, from free numbers: in each join they are in proportion to exp(score)."""
        shares = np.empty(scores.shape)
        for join in (join for join in self.joins if join.stop > join.start):
            own = np.exp(np.maximum(scores[..., join] - scores[..., join].max(axis=-1, keepdims=True), LEAST_SCORE))
            shares[..., join] = own / own.sum(axis=-1, keepdims=True)
        return shares

    def joined(self, shares: Array) -> StateSpace:
        return self.loop.scaled(np.exp(-np.log(shares) @ self.members)) if len(self.members) else self.loop

    def totals(self, sizes: Array) -> Array:
        """For each term, the sum of the sizes in its join."""
        totals = np.empty(sizes.shape)
        for join in self.joins:
            totals[..., join] = sizes[..., join].sum(axis=-1, keepdims=True)
        return totals
