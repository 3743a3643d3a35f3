"""What gains can be required to do. Each requirement is a barrier, which is finite exactly where it is met.

A `level` loosens or tightens one: at level 2, a variance, a gamma, a gain or a decay rate may be twice as large.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..gains.constraint import Constraint
from ..gains.quadratic import Quadratic
from ..loop.bounded import NO_TERMS
from ..loop.bounded_real import Energies, Storage, Supply, periodic_storage, pull_back, worst_moments
from ..loop.inputs import ALL, InputMoments
from ..loop.state_space import ClosedLoop, StateSpace
from ..loop.sweeps import costs_to_go, moment_shape, moments
from ..loop.variance import VarianceLoop
from ..numerics.linalg import Array, diagonal, inner, sandwich, trace
from .point import Curvature, Point, Slope, over_modes

# Gamma's barrier over one period stays finite at the edge, where only its slope does not, and it is as small as the
# loop's band is narrow. To hold its own against the other barriers, it is counted for at least so many steps, and so
# often that it starts at this size.
PERIODIC_STEPS, PERIODIC_SIZE = 30, 3.0
# Steps from 0.005 to 0.1 reach the same least gamma, and this one soonest.
LEVEL_STEP = 0.01


def error_sizes(loop: StateSpace, width: int | None = None) -> Array:
    """About the variances of eta: what a few steps of noise leave with no correction. It enters nu up to `width`."""
    A, B = np.hsplit(loop.open[(0,) * (loop.open.ndim - 2)][:, : width or loop.width], [loop.size])
    moment = B @ B.T
    for _ in range(min(loop.size, 8)):
        moment = A @ moment @ A.T + B @ B.T
    sizes = moment.diagonal()
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


class Priced(NamedTuple):
    """A barrier has the slope of the sum over k of tr(weights[k] step(k)(K)).

    The steps are those of this loop under the moments `nu`, `less` those of some other inputs.
    """

    closed: ClosedLoop
    nu: InputMoments
    weights: Array
    less: InputMoments | None = None

    def step(self, k: int) -> Quadratic:
        loop, identity = self.closed.loop, np.eye(self.closed.width)
        signals = loop.signals(k, self.nu.times(k, identity))
        if self.less is not None:
            signals[: loop.width, : loop.width] -= self.less.times(k, identity)
        return loop.in_gain(k, signals)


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


def _log_det_barrier(slacks: Array) -> float:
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
        return (_log_det_barrier if self.limit.kind == "matrix" else log_barrier)(self._slacks(point, level))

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
            return np.inf if point.inflated is None else _log_det_barrier(point.inflated.room)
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


class Gamma(Requirement):
    """-sum_k log det(slack(k) / prices), for the slacks of the bounded real lemma.

    `last` is L'L at the end of the horizon, and eta(0) = initial d0.
    """

    def __init__(self, gamma: float, energies: Energies, last: Array, initial: Array) -> None:
        self.gamma, self.energies, self.loop, self.last, self.initial = gamma, energies, energies.loop, last, initial
        self._near: Storage | None = None
        self.copies = 0.0 if self.loop.periodic else 1.0

    def while_moving(self, far: bool) -> Requirement:
        return _Steepness(self) if far or (self.loop.periodic and self.energies.bounded) else self

    def first_multipliers(self) -> Array:
        """With these, the bounded terms add as much to the output as L does, and each as much as any other."""
        if (terms := self.energies.bounded) is None:
            return NO_TERMS
        moment = np.diag(error_sizes(self.loop, self.loop.width - len(terms.owners)))
        added = terms.count * self.gamma**2 * terms.reach(moment).reshape(-1, terms.count).sum(axis=0)
        return (inner(self.energies.outputs, moment).sum() or 1.0) / np.where(added > 0, added, self.gamma**2)

    def point_at(self, gains: Array) -> Point:
        """One in which only the multipliers are free. It has no variances."""
        variance = VarianceLoop(self.loop, self.last, 0, np.zeros((0, 0)), ())
        return Point(variance, np.zeros(gains.shape[1:], dtype=bool), gains, np.zeros(0), self.first_multipliers())

    @property
    def has_blocks(self) -> bool:
        """Whether the past can be summed up in one matrix, which gives each step an inequality.

        Random gains can be held for one step, but not for a gain that repeats.
        """
        return self.loop.modes is None and self.energies.white is None and (self.loop.plain or not self.loop.periodic)

    def last_storage(self, point: Point) -> Array:
        return self.energies.last_storage(self.last, self.gamma, point.multipliers)

    def solved(self, point: Point, level: float) -> tuple[ClosedLoop, Supply, Storage | None]:
        if self not in point.known:
            point.known[self] = self.loop.closed(point.gains), {}
        closed, levels = point.known[self]
        if level not in levels:
            supply = self.energies.supply(self.gamma, point.multipliers, level)
            if self.loop.periodic:
                # A looser level's storage lies below. Where a trial step misses one, a shorter step is tried.
                looser = [own for other, (_, own) in levels.items() if own and other > level]
                insists = not (looser or (point.is_trial and not levels))
                storage = periodic_storage(closed, supply, next(iter(looser), self._near), insists)
                self._near = storage or self._near
            else:
                storage = pull_back(closed, supply, self.last_storage(point))
            # A storage is as large as the loop, and a search over the levels seldom comes back to an old one.
            for old in list(levels)[:-1]:
                del levels[old]
            levels[level] = supply, storage
        return closed, *levels[level]

    def _initial_slack(self, storage: Storage, level: float) -> Array:
        scaled = self.initial / (level * self.gamma)
        return np.eye(scaled.shape[1]) - scaled.T @ storage.matrices[0] @ scaled

    def barrier(self, point: Point, level: float) -> float:
        closed, supply, storage = self.solved(point, level)
        if storage is None:
            return np.inf
        steps = np.prod(storage.matrices[1:].shape[:-2]) * float(np.log(supply.levels).sum()) - storage.log_det
        if not self.copies:
            self.copies = max(1.0, PERIODIC_STEPS / closed.steps, PERIODIC_SIZE / max(steps * level**2, 1e-6))
        return self.copies * steps + _log_det_barrier(self._initial_slack(storage, level))

    def first_moment(self, storage: Storage, level: float) -> Array:
        """Of eta(0), under the worst initial error."""
        scaled = self.initial / (level * self.gamma)
        return scaled @ np.linalg.inv(self._initial_slack(storage, level)) @ scaled.T

    def _worst(self, point: Point, level: float) -> tuple[Priced, Array]:
        """The barrier's slope is that of E[eta' Pi eta] under the worst disturbances. Eta's moments follow."""
        closed, _, storage = self.solved(point, level)
        if storage is None:  # on the very edge, a periodic one is not always found again
            raise np.linalg.LinAlgError
        X, nu = worst_moments(closed, storage, self.first_moment(storage, level))
        return Priced(closed, nu, storage.matrices[1:]), X

    def priced(self, point: Point, level: float) -> Priced:
        return self._worst(point, level)[0]

    def add_slope(self, slope: Slope, level: float, weight: float) -> None:
        (closed, nu, Pi, _), X = self._worst(slope.point, level)
        weight, supply = weight * self.copies, self.solved(slope.point, level)[1]
        if slope.point.mask.any():
            slope.add_steps(closed, self.loop.innovations(nu), weight * Pi, weight * (Pi + Pi @ X[1:] @ Pi))
        if (terms := self.energies.bounded) is not None:
            owners, each = terms.owners, tuple(range(X.ndim - 2))
            reach = terms.reach(X[:-1]).sum(axis=each)
            if (owing := self.energies.owing) is not None:
                reach += owing.reach(X[-1:]).sum(axis=each)
            added = self.gamma**2 * slope.point.multipliers * reach
            priced = (nu.squares() * supply.levels - 1)[..., -len(owners) :].sum(axis=each) @ owners
            slope.multipliers += weight * np.array([added - priced, added + abs(priced)])


@dataclass(frozen=True, eq=False)
class _Steepness(Requirement):
    """How fast gamma's barrier falls with the level's logarithm.

    That barrier sums over all the loop's singular values. The many small ones, and the multipliers, change it far more
    than the edge's nearness does. So its centre hugs the edge, and the level creeps. The difference keeps only the part
    that is steep there.
    """

    gamma: Gamma

    def barrier(self, point: Point, level: float) -> float:
        near = self.gamma.barrier(point, level)
        far = self.gamma.barrier(point, level * np.exp(LEVEL_STEP)) if near < np.inf else np.inf
        return (near - far) / LEVEL_STEP if far < np.inf else np.inf

    def add_slope(self, slope: Slope, level: float, weight: float) -> None:
        self.gamma.add_slope(slope, level, weight / LEVEL_STEP)
        self.gamma.add_slope(slope, level * np.exp(LEVEL_STEP), -weight / LEVEL_STEP)
        slope.multipliers[1] = np.abs(slope.multipliers[1])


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

    def priced(self, point: Point, level: float) -> Priced:
        closed, X = self._solved(point, level)
        if X is None:
            raise np.linalg.LinAlgError
        loop = closed.loop
        cost = np.diag(1 / self.units) / (diagonal(X[1:]) / self.units).sum()
        if (weights := costs_to_go(closed.restricted(), np.broadcast_to(cost, X[1:].shape))) is None:
            raise np.linalg.LinAlgError
        return Priced(closed, InputMoments(loop.size, X[:-1]), weights)

    def add_slope(self, slope: Slope, level: float, weight: float) -> None:
        closed, nu, weights, _ = self.priced(slope.point, level)
        slope.add_steps(closed, closed.loop.innovations(nu), weight * weights)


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
            0.0 if self.norm is None else _log_det_barrier(self._norm_slacks(point.gains, level * self.norm))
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
