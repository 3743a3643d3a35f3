"""What gains can be required to do. Each requirement is a barrier, which is finite exactly where it is met.

A `level` loosens or tightens one: at level 2, a variance, a gamma, a gain or a decay rate may be twice as large.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..gains.constraint import Constraint
from ..gains.quadratic import Quadratic
from ..loop.inputs import InputMoments, innovations
from ..loop.state_space import ALL, ClosedLoop, StateSpace
from ..loop.sweeps import costs_to_go, moment_shape, moments
from ..loop.variance import VarianceLoop
from ..numerics.linalg import Array, diagonal, sandwich, trace
from .point import Curvature, Point, Slope, over_modes


def error_sizes(loop: StateSpace, width: int | None = None) -> Array:
    """About the variances of eta: what a few steps of noise leave with no correction. It enters nu up to `width`."""
    A, B = np.hsplit(loop.open[(0,) * (loop.open.ndim - 2)][:, : width or loop.width], [loop.size])
    moment = B @ B.T
    for _ in range(min(loop.size, 8)):
        moment = A @ moment @ A.T + B @ B.T
    sizes = moment.diagonal()
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


class Priced(NamedTuple):
    """Over the steps `k`, a barrier has the slope of the sum of tr(weights[j] step(j)(K)), for j = 0, 1, ...

    The steps are those of this loop under the moments `nu`, `less` those of some other inputs.
    """

    k: slice
    closed: ClosedLoop
    nu: InputMoments
    weights: Array
    less: InputMoments | None = None

    def step(self, j: int) -> Quadratic:
        loop, identity = self.closed.loop, np.eye(self.closed.width)
        signals = loop.signals(j, self.nu.times(j, identity))
        if self.less is not None:
            signals[: loop.width, : loop.width] -= self.less.times(j, identity)
        return loop.in_gain(j, signals)


class Requirement(ABC):
    # How often its barrier is counted.
    copies = 1.0

    @abstractmethod
    def barrier(self, point: Point, level: float) -> float:
        """Infinite where the requirement is not met at this level."""

    @abstractmethod
    def add_slope(self, slope: Slope, level: float, weight: float) -> None:
        """Add that of `weight` times the barrier, at a point where that is finite."""

    def while_moving(self, far: bool) -> "Requirement":
        """The barrier whose centres a falling level follows. It may have `far` to go."""
        return self


def log_barrier(slacks: Array) -> float:
    """-sum log, of numbers that must be positive."""
    return -float(np.log(slacks).sum()) if (slacks > 0).all() else np.inf


def log_det_barrier(slacks: Array) -> float:
    """-sum log det, of matrices that must be positive definite."""
    try:
        return 2 * log_barrier(diagonal(np.linalg.cholesky(slacks)))
    except np.linalg.LinAlgError:
        return np.inf


@dataclass(frozen=True, eq=False)
class Variances(Requirement):
    """-sum_k log det(I - M P(k) M'), or the same of its diagonal or its trace. M may be a stack."""

    limit: Constraint

    def _slacks(self, point: Point, level: float) -> Array:
        M = self.limit.M
        scaled = M @ point.bounds @ M.mT / level
        if self.limit.kind == "matrix":
            return np.eye(scaled.shape[-1]) - scaled
        return 1 - (diagonal(scaled) if self.limit.kind == "variances" else trace(scaled)[:, None])

    def barrier(self, point: Point, level: float) -> float:
        if point.moments is None:
            return np.inf
        return (log_det_barrier if self.limit.kind == "matrix" else log_barrier)(self._slacks(point, level))

    def pressure(self, point: Point, level: float) -> Array:
        """The barrier's derivative in each bound."""
        M, slacks = self.limit.M, self._slacks(point, level)
        return M.mT @ (np.linalg.inv(slacks) @ M if self.limit.kind == "matrix" else M / slacks[..., None]) / level

    def add_slope(self, slope: Slope, level: float, weight: float) -> None:
        point, M = slope.point, self.limit.M
        pressure = self.pressure(point, level)
        slope.costs[:, : M.shape[-1], : M.shape[-1]] += weight * pressure
        # With G = K S - cross, a step moves its bound by dP = dK G' + G dK'. The barrier bends by tr(pressure dP)^2.
        G = over_modes(point.closed.K @ point.steps.S - point.steps.cross)[:, : len(point.mask)]
        rows = np.zeros((len(G), G.shape[1], G.shape[1]))
        rows[:, : M.shape[-1], : M.shape[-1]] = pressure
        slope.curvatures.append(Curvature(weight * rows, G.mT @ rows @ G))


class WithinRange(Requirement):
    """-sum_k log det(I - F Z(k) F'), for the F of Petersen's lemma.

    The bound stays finite up to the edge of the lemma's range, so without this a descent would stall there.
    """

    def barrier(self, point: Point, level: float) -> float:
        try:
            return np.inf if point.inflated is None else log_det_barrier(point.inflated.room)
        except np.linalg.LinAlgError:
            return np.inf

    def add_slope(self, slope: Slope, level: float, weight: float) -> None:
        steps = slope.point.inflated
        assert steps is not None
        pressure = steps.pressure()
        costs = sandwich(steps.F.mT, np.linalg.inv(steps.room)) + steps.on_moment(ALL, pressure)
        # A cost is on the moment that its step gives. The first moment is given, unless the loop repeats.
        costs[0] *= steps.loop.periodic
        slope.costs += weight * np.roll(costs, -1, axis=0)
        slope.scores += weight * np.array([pressure, pressure * (1 + pressure)])


def within_range(variance: VarianceLoop) -> list[Requirement]:
    """What the loop's own multipliers must meet."""
    return [] if variance.independent is None else [WithinRange()]


@dataclass(frozen=True, eq=False)
class Decay(Requirement):
    """log tr X, for X = forward(X) / rate + I in the errors' units. It is finite if the decay is under the rate."""

    loop: StateSpace
    rate: float

    @cached_property
    def units(self) -> Array:
        return error_sizes(self.loop)

    def _solved(self, point: Point, level: float) -> tuple[ClosedLoop, Array | None]:
        if (self, level) not in point.known:
            closed = self.loop.scaled(np.full(1, 1 / (level * self.rate))).closed(point.gains)
            source = np.broadcast_to(np.diag(self.units), (closed.steps, *moment_shape(closed)))
            point.known[self, level] = closed, moments(closed.restricted(), source, None)
        return point.known[self, level]

    def barrier(self, point: Point, level: float) -> float:
        _, X = self._solved(point, level)
        return np.inf if X is None else float(np.log((diagonal(X[1:]) / self.units).sum()))

    def priced(self, point: Point, level: float) -> Iterator[Priced]:
        closed, X = self._solved(point, level)
        if X is None:
            raise np.linalg.LinAlgError
        loop = closed.loop
        cost = np.diag(1 / self.units) / (diagonal(X[1:]) / self.units).sum()
        if (weights := costs_to_go(closed.restricted(), np.broadcast_to(cost, X[1:].shape))) is None:
            raise np.linalg.LinAlgError
        yield Priced(slice(0, closed.steps), closed, InputMoments(loop.size, X[:-1]), weights)

    def add_slope(self, slope: Slope, level: float, weight: float) -> None:
        _, closed, nu, weights, _ = next(self.priced(slope.point, level))
        slope.add_steps(closed, innovations(closed.loop, nu), weight * weights)


@dataclass(frozen=True, eq=False)
class GainSizes(Requirement):
    """-sum log(1 - (x / limit)^2), for x each entry of a gain, its singular values, or its change from the last."""

    entries: Array | None
    norm: float | None
    change: float | None
    periodic: bool

    def _boxes(self, gains: Array, level: float) -> list[tuple[Array, Array | float, bool]]:
        """(x, limit, whether x is a change). An entry whose limit is zero is not free."""
        boxes: list[tuple[Array, Array | float, bool]] = []
        if self.entries is not None:
            boxes.append((gains, level * np.where(self.entries > 0, self.entries, np.inf), False))
        if self.change is not None:
            before = np.roll(gains, 1, axis=0) if self.periodic else np.concatenate([gains[:1], gains[:-1]])
            boxes.append((gains - before, level * self.change, True))
        return boxes

    def _norm_slacks(self, gains: Array, norm: float) -> Array:
        return np.eye(gains.shape[1]) - gains @ gains.mT / norm**2

    def barrier(self, point: Point, level: float) -> float:
        total = sum(log_barrier(1 - (x / limit) ** 2) for x, limit, _ in self._boxes(point.gains, level))
        return total + (
            0.0 if self.norm is None else log_det_barrier(self._norm_slacks(point.gains, level * self.norm))
        )

    def add_slope(self, slope: Slope, level: float, weight: float) -> None:
        gains = slope.point.gains
        for x, limit, is_change in self._boxes(gains, level):
            share = x / limit
            first = 2 * weight * share / (1 - share**2) / limit
            second = 2 * weight * (1 + share**2) / ((1 - share**2) * limit) ** 2
            slope.gradient += first - np.roll(first, -1, axis=0) if is_change else first
            slope.entrywise += second + np.roll(second, -1, axis=0) if is_change else second
        if self.norm is not None:
            pressure = np.linalg.inv(self._norm_slacks(gains, level * self.norm)) / (level * self.norm) ** 2
            slope.gradient += 2 * weight * pressure @ gains
            slope.curvatures.append(Curvature(weight * pressure, np.eye(gains.shape[2]) + gains.mT @ pressure @ gains))
