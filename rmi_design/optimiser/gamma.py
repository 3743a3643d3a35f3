"""Gamma as a requirement: the barrier of the bounded real lemma."""

from dataclasses import dataclass

import numpy as np

from ..loop.bounded import NO_TERMS
from ..loop.bounded_real import Energies, Storage, Supply, periodic_storage, pull_back, worst_moments
from ..loop.state_space import ClosedLoop
from ..loop.variance import VarianceLoop
from ..numerics.linalg import Array, inner
from .point import Point, Slope
from .requirements import Priced, Requirement, error_sizes, log_det_barrier

# Gamma's barrier over one period stays finite at the edge, where only its slope does not, and it is as small as the
# loop's band is narrow. To hold its own against the other barriers, it is counted for at least so many steps, and so
# often that it starts at this size.
PERIODIC_STEPS, PERIODIC_SIZE = 30, 3.0
# Steps from 0.005 to 0.1 reach the same least gamma, and this one soonest.
LEVEL_STEP = 0.01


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
        return self.copies * steps + log_det_barrier(self._initial_slack(storage, level))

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
