"""Drifting norm-bounded terms, by Petersen's lemma on the joint moment.

For any Delta of norm at most 1, and any eps > 0 with eps E Z E' < I,

    (F + G Delta E) Z (F + G Delta E)'  <=  F (Z^-1 - eps E'E)^-1 F' + G G' / eps.

Unlike a join, it inflates only the part of z that is correlated with what Delta reads.
"""

import numpy as np

from ...numerics.linalg import Array, diagonal, inflate, largest_eigenvalue, sandwich, symmetric
from ...numerics.rounding import Rounding, shift_diagonal, unit
from ..terms.method import TermMethod
from .joint import Joint, Uncertain


class Petersen(Joint):
    """`share`, between 0 and 1, is how much of its allowed range eps takes."""

    def __init__(self, method: TermMethod, share: float) -> None:
        super().__init__(method)
        self.share = share

    def uncertain(self, k: int, Z: Array, rest: Array, second: Array) -> Uncertain:
        """Each Delta gets its own eps, in proportion to the size of what it reads."""
        entering, reading = [], []
        for G, E in (factors for term in self.system.uncertain_gains for factors in term.factors(k)):
            E = np.pad(E, ((0, 0), (0, self.size - E.shape[1])))
            size = np.sqrt(max(float(largest_eigenvalue(sandwich(E, Z[0]))), 1e-200))
            G = np.pad(G, ((0, self.n - len(G)), (0, 0)))
            entering.append(size * np.pad(np.vstack([G, G]), ((0, self.size - 2 * self.n), (0, 0))))
            reading.append(E / size)
        G, E = np.hstack(entering), np.vstack(reading)
        eps = self.share / max(float(largest_eigenvalue(sandwich(E, Z[0]))), 1.0)
        # The solve loses the digits that 1 - share has lost.
        inflated = symmetric(inflate(Z, np.sqrt(eps) * E))
        inflated = shift_diagonal(inflated, unit(self.size) / (1 - self.share) * diagonal(inflated), Rounding.UP)
        # A run-time input drives s_rest, which the lemma does not see.
        terms = self.algebra.uncertain(k, self.system.uncertain_gains, rest) if self.system.inputs.count else []
        return Uncertain(np.zeros((1, self.n, self.n)), inflated, G @ G.T / eps, terms)
