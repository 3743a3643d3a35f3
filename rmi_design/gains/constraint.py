"""A limit on a bound, scaled so that it reads `usage <= 1` whatever the units."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..linalg import Array, diagonal, largest_eigenvalue, sandwich, trace

Kind = Literal["matrix", "variances", "trace"]

# A limit met with equality must not fail on the last bits of the arithmetic.
MET = 1 + 1e-12


def usage(kind: Kind, scaled: Array) -> Array:
    """How much of its limit the scaled matrix M P M' takes up."""
    if kind == "matrix":
        return largest_eigenvalue(scaled)
    return trace(scaled) if kind == "trace" else diagonal(scaled).max(axis=-1, initial=0.0)


@dataclass(frozen=True)
class Constraint:
    """The largest eigenvalue, each diagonal entry, or the trace of M P M' is at most 1."""

    kind: Kind
    M: Array
    label: str

    def usage(self, bound: Array) -> Array:
        return usage(self.kind, sandwich(self.M, bound))

    def parts(self, bound: Array) -> tuple[Array, Array]:
        """The constraint as scalars: usage j is the trace of rows[j] P rows[j]'. Returns (usages, rows)."""
        scaled = sandwich(self.M, bound)
        if self.kind == "matrix":
            values, vectors = np.linalg.eigh(scaled)
            return values, (vectors.T @ self.M)[:, None, :]
        if self.kind == "trace":
            return trace(scaled)[None], self.M[None]
        return diagonal(scaled), self.M[:, None, :]
