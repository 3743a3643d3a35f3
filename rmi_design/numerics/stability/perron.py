"""A linear map T that keeps matrices semidefinite, such as a step of a moment: its fixed point and spectral radius.

An X > 0 with T(X) < r X proves that the radius is under r, and X = T(X) / r + I is one wherever that is true. So the
radius is the edge of the r at which this equation has a definite solution. An eigenvalue solver proves nothing here:
T has many eigenvalues of nearly the largest size, and may return any of them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...pulse import beat
from ..edge import edge
from ..fixed_point import is_definite, spectral_radius
from ..linalg import Array, covering_factor, outer, sandwich, symmetric, trace
from ..rounding import rms
from ..threads import scipy_on_one_thread
from ..units import in_units

# With up to so many unknowns, writing T as a matrix is quicker than iterating.
MOST_UNKNOWNS = 300
# Near the edge X grows as 1 / PRECISION, and must still show the I in it.
PRECISION = 1e-7
# A smaller rate is as good as none, and a search would never reach zero.
LEAST = 1e-12
# Each entry of a fixed point is found to about this, far under a periodic storage's margin of 1e-10.
SOLVED = 1e-14
# Newton's method loses no step by an error of this share.
ROUGH = 1e-5
# GMRES keeps so many moments, and restarts so often. Most solves take under 15 steps.
RESTART, CYCLES = 60, 4

Operator = Callable[[Array], Array]


@dataclass(frozen=True)
class MomentOperator:
    """`apply` is T, and takes a batch. Its main part is carry X carry'.

    Under a Markov chain X has a matrix for each mode. If the modes were independent, the main part would act on the sum
    of those matrices times `gather`, and give each mode its share `scatter`.
    """

    apply: Operator
    carry: Array
    gather: Array | None = None
    scatter: Array | None = None

    @property
    def identity(self) -> Array:
        one = np.eye(len(self.carry))
        return one if self.gather is None else np.tile(one, (len(self.gather), 1, 1))

    def over(self, rate: float) -> "MomentOperator":
        return replace(self, apply=lambda X: self.apply(X) / rate, carry=self.carry / np.sqrt(rate))

    def in_units(self, units: Array) -> "MomentOperator":
        scale = outer(units)
        return replace(self, apply=lambda X: self.apply(X * scale) / scale, carry=in_units(self.carry, units))

    def matrix(self) -> Array:
        shape, size = self.identity.shape, self.identity.size
        return self.apply(np.eye(size).reshape(size, *shape)).reshape(size, size).T

    @cached_property
    def _powers(self) -> list[Array]:
        """carry^(2^j), until the next adds under a millionth to a moment. There are none if it is unstable."""
        powers = [self.carry]
        while 1e-3 < np.abs(powers[-1]).max() < 1e30 and len(powers) < 50:
            powers.append(powers[-1] @ powers[-1])
        return powers if np.abs(powers[-1]).max() <= 1e-3 else []

    @property
    def plainly_unstable(self) -> bool:
        """By Jensen's inequality it is if its mean is, unless modes depend on each other."""
        return self.gather is None and not self._powers

    def _roughly(self, source: Array) -> Array:
        """The solution for the main part alone, by doubling."""
        if not self._powers:
            return symmetric(source)
        later = sandwich(self.carry, source if self.gather is None else np.tensordot(self.gather, source, 1))
        for power in self._powers[:-1]:
            later = later + sandwich(power, later)
        return symmetric(source + (later if self.scatter is None else self.scatter[:, None, None] * later))

    def solve(self, source: Array, tolerance: float) -> tuple[Array, float]:
        """X = T(X) + source by GMRES, and the norm of what it misses. It stops once that is under `tolerance`."""
        from scipy.sparse.linalg import LinearOperator, gmres

        def source_of(flat: Array) -> Array:
            beat()
            X = self._roughly(flat.reshape(source.shape))
            return (X - self.apply(X)).ravel()

        with np.errstate(all="ignore"), scipy_on_one_thread(len(self.carry)):
            linear = LinearOperator((source.size,) * 2, source_of, dtype=float)
            flat = gmres(linear, source.ravel(), rtol=0, atol=tolerance, restart=RESTART, maxiter=CYCLES)[0]
            X = self._roughly(flat.reshape(source.shape))
            return X, float(np.linalg.norm(X - self.apply(X) - source))

    def witness(self) -> Array | None:
        """An X > 0 with T(X) < X, which proves T stable; None if none is found."""
        if self.plainly_unstable:
            return None
        # A miss under 1 leaves X - T(X) definite. A hundredth of that gives a search two digits of tr X.
        X, miss = self.solve(self.identity, 0.01)
        return X if miss < 1 and is_definite(X) else None


def perron_root(T: MomentOperator) -> float:
    """From above."""
    identity = T.identity
    if identity.size <= MOST_UNKNOWNS:
        return spectral_radius(T.matrix())

    def log_slack(rate: float) -> float | None:
        X = T.over(rate).witness()
        return None if X is None else -float(np.log(trace(X).sum()))

    # By Jensen's inequality the mean's own rate is a floor, unless modes depend on each other.
    low = max(spectral_radius(T.carry) ** 2 if T.gather is None else 0.0, LEAST)
    high = max(covering_factor(T.apply(identity), identity), low)
    return edge(log_slack, low, 1.0 if low < 1 < high and T.witness() is not None else high, PRECISION)


def roughly_settled(T: MomentOperator, source: Array) -> Array | None:
    """X = T(X) + source to a few digits, as a step of Newton's method needs it. T is taken for stable."""
    if source.size > MOST_UNKNOWNS:
        return None if T.plainly_unstable else T.solve(source, ROUGH * float(np.linalg.norm(source)))[0]
    try:
        return np.linalg.solve(np.eye(source.size) - T.matrix(), source.ravel()).reshape(source.shape)
    except np.linalg.LinAlgError:
        return None


def settled(T: MomentOperator, source: Array, positive: bool = True) -> Array | None:
    """X = T(X) + source, for a source whose entries are at most about 1; None unless T is stable.

    A T that is not `positive` does not keep matrices semidefinite. It has no witness, and is taken for stable.
    """
    if source.size > MOST_UNKNOWNS:
        if (witness := T.witness() if positive else T.identity) is None:
            return None
        # GMRES is accurate against the largest entry, so each is brought to about 1.
        units = rms(witness).reshape(-1, len(T.carry)).max(axis=0)
        X, miss = T.in_units(units).solve(source / outer(units), SOLVED * np.sqrt(source.size))
        return X * outer(units) if miss <= 1e3 * SOLVED * np.sqrt(source.size) or not positive else None
    sources = np.stack([source.ravel(), T.identity.ravel()], axis=1)
    try:
        X, witness = np.linalg.solve(np.eye(source.size) - T.matrix(), sources).T.reshape(2, *source.shape)
    except np.linalg.LinAlgError:
        return None
    return symmetric(X) if not positive or is_definite(symmetric(witness)) else None
