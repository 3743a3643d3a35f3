"""A limit on a bound, scaled so that it reads `usage <= 1` whatever the units."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..numerics.linalg import EPSILON, HUGE, Array, apply, diagonal, largest_eigenvalue, sandwich, trace
from ..numerics.rounding import Rounding

Kind = Literal["matrix", "variances", "trace"]

# A limit met with equality must not fail on the last bits of the arithmetic.
MET = 1 + 1e-12


def first_broken(usages: Array) -> int | None:
    broken = ~(usages <= MET)
    return int(np.argmax(broken)) if broken.any() else None


@np.errstate(over="ignore", invalid="ignore")
def _scaled(M: Array, bound: Array) -> Array:
    """M P M'. Where that overflows it is cut to a finite size, or its eigenvalues would be NaN and break no limit."""
    scaled = sandwich(M, bound)
    return scaled if np.isfinite(scaled).all() else np.nan_to_num(scaled, nan=HUGE).clip(-HUGE, HUGE)


def usage(kind: Kind, M: Array, bound: Array) -> Array:
    """How much of its limit M P M' takes up."""
    scaled = _scaled(M, bound)
    if kind == "matrix":
        return largest_eigenvalue(scaled)
    return trace(scaled) if kind == "trace" else diagonal(scaled).max(axis=-1, initial=0.0)


@np.errstate(over="ignore")
def usage_allowance(kind: Kind, M: Array, bound: Array, steps: int | Array) -> Array:
    """How much usage the rounding of `steps` steps could hide. It matters only where M P M' cancels, as
    for the difference of two errors that are both huge."""
    sizes = apply(np.abs(M), np.sqrt(np.abs(np.nan_to_num(diagonal(bound))))) ** 2
    return 2 * EPSILON * (steps + 1) * (sizes.max(axis=-1) if kind == "variances" else sizes.sum(axis=-1))


@dataclass(frozen=True)
class Constraint:
    """The largest eigenvalue, each diagonal entry, or the trace of M P M' is at most 1, at step `k`."""

    kind: Kind
    M: Array
    label: str
    k: int | Array = 0

    def usage_allowance(self, bound: Array) -> Array:
        return usage_allowance(self.kind, self.M, bound, self.k)

    def usage(self, bound: Array, rounding: Rounding = Rounding.UP) -> Array:
        return usage(self.kind, self.M, bound) + rounding * self.usage_allowance(bound)

    def usage_by_variances(self, variances: Array) -> Array:
        """A bound on the usage from the states' variances alone: root mean squares add at worst."""
        squares = apply(np.abs(self.M), np.sqrt(variances)) ** 2
        return squares.max(axis=-1, initial=0.0) if self.kind == "variances" else squares.sum(axis=-1)

    def parts(self, bound: Array) -> tuple[Array, Array]:
        """The constraint as scalars: usage j is the trace of rows[j] P rows[j]'. Returns (usages, rows)."""
        scaled = _scaled(self.M, bound)
        if self.kind == "matrix":
            values, vectors = np.linalg.eigh(scaled)
            return values, (vectors.T @ self.M)[:, None, :]
        if self.kind == "trace":
            return trace(scaled)[None], self.M[None]
        return diagonal(scaled), self.M[:, None, :]
