"""The priced bounds at each step, as the optimiser's objective, and as its limits.

Their prices are no unknowns of the descent, since a turn or two of a duel finds the best at each point. The gradient
in the gains is then that of the error under the worst terms.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..loop.duel import Belief, Duel, Targets
from ..loop.priced import PricedLoop
from ..numerics.linalg import TINY, Array, diagonal, inner
from .point import Curvature, Point, Slope, over_modes
from .requirements import Requirement, log_barrier

# The worst terms seldom raise a moment by more. Prices that answer too small a moment make the weight grow.
ABOVE_NOMINAL = 30.0


@dataclass(eq=False)
class Contest:
    """Some targets of a loop, for one point after another. Each duel starts from the last one's adversary.

    A multiple of the nominal loop's moments stands in for what is older than the `most_lags`, so it proves nothing.
    Once the `work` is spent, no new point has a value, which ends a descent.
    """

    priced: PricedLoop
    targets: Targets
    most_lags: int
    work: float
    _belief: Belief | None = field(default=None, init=False)

    def at(self, point: Point) -> Duel | None:
        """None where even the nominal loop has no bound."""
        if self not in point.known and self.work > 0 and point.moments is not None:
            bounds = ABOVE_NOMINAL * over_modes(point.moments)
            duel = Duel(self.priced, point.gains, bounds, self.targets, self.most_lags, self._belief)
            point.known[self] = duel if np.isfinite(duel.values + duel.attained).all() else None
            self.work -= duel.work
            self._belief = duel.belief if duel.faded and point.known[self] else self._belief
        return point.known.get(self)

    def add_slope(self, slope: Slope, weights: Array, bends: Array | None = None) -> None:
        """That of a cost with these first derivatives in the targets' values, and these second ones."""
        point, duel, errors = slope.point, self.at(slope.point), slice(len(slope.point.mask))
        assert duel is not None and point.moments is not None
        own = np.concatenate([np.arange(lag.first, len(weights)) for lag in duel.lags])
        at, X = (np.concatenate([getattr(lag, name) for lag in duel.lags]) for name in ("at", "after"))
        steps, K = self.priced.loop.in_gain(at, np.concatenate(duel.moments)), duel.closed.K[at]

        def by_step(stack: Array, factors: Array) -> Array:
            total = np.zeros((len(point.gains), *stack.shape[-2:]))
            np.add.at(total, at, factors[:, None, None] * over_modes(stack))
            return total

        # With G = K S - cross, each lag of each target adds 2 X G to the gradient.
        G, first = K @ steps.S - steps.cross, weights[own]
        slope.gradient += by_step(2 * X @ G, first)[:, errors]
        if steps.gain_variance is not None:
            entrywise = by_step(2 * diagonal(X)[..., None] * steps.gain_variance[..., None, :], first)[:, errors]
            slope.gradient, slope.entrywise = slope.gradient + entrywise * point.gains, slope.entrywise + entrywise
        # One product stands for each step's sum: its columns are a mean, in proportion to what the rows cost.
        X = X if X.ndim == 3 else (self.priced.chances(at)[..., None, None] * X).sum(axis=1)
        sizes = np.abs(inner(X, over_modes(point.moments)[at + 1])) + TINY
        pairs = [(first, steps.S)]
        if bends is not None:
            pairs.append((bends[own], over_modes(G).mT @ X @ over_modes(G)))
        for factors, columns in pairs:
            shares = factors * sizes / (np.bincount(at, factors * sizes) + TINY)[at]
            slope.curvatures.append(Curvature(by_step(X, factors)[:, errors, errors], by_step(columns, shares)))


@dataclass(eq=False, kw_only=True)
class PricedPoint(Point):
    """Its `variance` is the nominal loop, and its mean trace that of the `traces`."""

    traces: Contest
    has_kinks = True

    @cached_property
    def mean_trace(self) -> float:
        duel = self.traces.at(self)
        return np.inf if duel is None else max(float(duel.values.mean()), TINY)

    def forget(self) -> None:
        """Its duels stay, since the work for others may be spent."""

    def add_trace(self, slope: Slope, weight: float) -> None:
        self.traces.add_slope(slope, np.full(len(self.gains), weight))


@dataclass(frozen=True, eq=False)
class PricedLimits(Requirement):
    """-sum log(1 - usage), where each target is the usage of a limit at one step."""

    usages: Contest

    def barrier(self, point: Point, level: float) -> float:
        duel = self.usages.at(point)
        return np.inf if duel is None else log_barrier(1 - duel.values / level)

    def add_slope(self, slope: Slope, level: float, weight: float) -> None:
        duel = self.usages.at(slope.point)
        assert duel is not None
        self.usages.add_slope(slope, weight / (level - duel.values), weight / (level - duel.values) ** 2)
