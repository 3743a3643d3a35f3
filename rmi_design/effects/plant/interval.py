"""An inner coupling that is known only to lie in an interval: sum_j W_ij (Gamma - midpoint) x_j."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...errors import ProblemError
from ...numerics.blocks import enlarge
from ...numerics.clock import at
from ...numerics.joining import entrywise, mix
from ...numerics.linalg import Array, apply, diagonal
from ...values import series
from ...values.series import Matrix, Series
from ..terms import UncertainGain
from .base import Draws, PlantEffect, Sampler, Site


def inner_matrix(value: Any, n: int, steps: int, where: str) -> Array:
    """An inner coupling as a stack. A vector is its diagonal."""
    given = Series(value, where, steps)
    return given.vector(n)[:, :, None] * np.eye(n) if len(given.shape) == 1 else given.matrix(n, n)


@dataclass(frozen=True, eq=False)
class Interval:
    """An inner coupling that is known only to lie between two matrices, entry by entry.

    The estimator uses the midpoint. The bound holds for every Gamma(k) in the interval that does not depend
    on the noises.

    Parameters
    ----------
    low, high : matrix, shape (n, n)
        The ends. A number is that multiple of I, and a flat list is a diagonal.
    actual : matrix, optional
        The value that `simulate` gives the true plant. No bound reads it.
    constant : bool, default False
        A promise that Gamma does not change over time, which gives a tighter bound.

    Examples
    --------
    >>> node = rmi.Node(A=0.5, C=1, Q=0.1, R=0.1)
    >>> network = rmi.Network([node, node], [[0, 0.5], [0.5, 0]], rmi.Interval(0.3, 0.5))
    >>> rmi.synthesize(rmi.Problem(network, 10)).guarantee
    'guaranteed'
    """

    low: Matrix
    high: Matrix
    actual: Matrix | None = None
    constant: bool = False

    def _centred(self, n: int, steps: int) -> tuple[Array, Array]:
        """The midpoint and the half-width, as stacks."""
        low = inner_matrix(self.low, n, steps, "network, inner.low")
        high = inner_matrix(self.high, n, steps, "network, inner.high")
        if (low > high).any():
            raise ProblemError("network, inner: expected low <= high in every entry, found low above high")
        if series.flag(self.constant, "network, inner.constant") and (np.ptp(low, axis=0) + np.ptp(high, axis=0)).any():
            raise ProblemError("network, inner: constant=True needs a low and a high that do not depend on k")
        return (low + high) / 2, (high - low) / 2


def interval_sizes(half_width: Array, X: Array) -> Array:
    """A bound on the root mean square of each entry of (Gamma - midpoint) x_j."""
    return np.sqrt(np.maximum(diagonal(X), 0.0)) @ half_width.T


@dataclass(frozen=True, eq=False)
class IntervalTerm(UncertainGain):
    site: Site
    half_width: Array
    constant: bool

    def constants(self) -> list[bool]:
        return [self.constant] * int(self.half_width.any(axis=0).sum())

    @property
    def scalar(self) -> bool:
        return True

    def moment(self, k: int, X: Array) -> Array:
        return entrywise(mix(abs(self.site.outer(k)), interval_sizes(at(self.half_width, k), X), 1))

    def factors(self, k: int) -> list[tuple[Array, Array]]:
        """One per uncertain entry (a, b) of Gamma: it moves entry a of every driven node by W x[:, b]."""
        unchanged = len(self.half_width) == 1 and self.site.outer(k) is self.site.outer(0)
        return self._at_start if unchanged else self._factors(k)

    @cached_property
    def _at_start(self) -> list[tuple[Array, Array]]:
        return self._factors(0)

    def _factors(self, k: int) -> list[tuple[Array, Array]]:
        states = self.site.states
        driven = np.flatnonzero(self.site.support.sum(axis=1))
        driving = np.flatnonzero(self.site.support.sum(axis=0))
        W = self.site.outer(k).toarray()[np.ix_(driven, driving)]
        identity = np.eye(states.total)
        found = []
        for a, b in zip(*np.nonzero(self.half_width.any(axis=0)), strict=True):
            G = identity[:, states.index[driven, a]]
            E = at(self.half_width, k)[a, b] * W @ identity[states.index[driving, b]]
            found.append((G, E))
        return found


class UncertainInner(PlantEffect):
    def __init__(self, site: Site, interval: Interval, n: int) -> None:
        self.site, self._constant = site, bool(interval.constant)
        self._midpoint, self._half_width = interval._centred(n, site.clock.steps)
        self.half_width = enlarge(self._half_width, site.states.width)
        self._actual = None if interval.actual is None else self._deviation(interval.actual, "network, inner.actual")
        present = self.half_width.any() and site.support.count_nonzero()
        self.term = IntervalTerm("interval", site, self.half_width, self._constant) if present else None

    def _deviation(self, value: Any, where: str) -> Array:
        deviation = inner_matrix(value, self._midpoint.shape[1], self.site.clock.steps, where) - self._midpoint
        if (np.abs(deviation) > self._half_width + 1e-12 * np.abs(self._midpoint)).any():
            raise ProblemError(f"{where}: expected a value between low and high, found one outside")
        if self._constant and np.ptp(deviation, axis=0).any():
            raise ProblemError(f"{where}: it depends on k, but the interval is promised to be constant")
        return deviation

    def sampler(self, draws: Draws) -> Sampler:
        fixed = self._actual if draws.uncertainty == "actual" else None
        if draws.inner is not None:
            fixed = self._deviation(draws.inner, "inner")
        fractions = draws.parameters(self._half_width.max(axis=0, keepdims=True) > 0, self._constant)

        def deviation(k: int) -> Array:
            found = fractions(k) * at(self._half_width, k) if fixed is None else at(fixed, k)
            return enlarge(found, self.site.states.width)

        draws.deviation = deviation
        return lambda k, x: mix(self.site.outer(k), apply(deviation(k), x), 1)
