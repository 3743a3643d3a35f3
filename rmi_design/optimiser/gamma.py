"""Gamma as a requirement: the barrier of the bounded real lemma."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import numpy as np

from ..loop.bounded import NO_TERMS
from ..loop.bounded_real import Energies, Storage, Supply, periodic_storage, pull_back, worst_moments
from ..loop.inputs import InputMoments, innovations
from ..loop.state_space import ClosedLoop
from ..loop.variance import VarianceLoop
from ..numerics.linalg import Array, inner
from .point import Curvature, Point, Slope
from .requirements import Priced, Requirement, error_sizes, log_det_barrier

# Gamma's barrier over one period stays finite at the edge, where only its slope does not, and it is as small as the
# loop's band is narrow. To hold its own against the other barriers, it is counted for at least so many steps, and so
# often that it starts at this size.
PERIODIC_STEPS, PERIODIC_SIZE = 30, 3.0
# Steps from 0.005 to 0.1 reach the same least gamma, and this one soonest.
LEVEL_STEP = 0.01


class Window(NamedTuple):
    """The steps `k` under some gains, at some level."""

    k: slice
    energies: Energies
    closed: ClosedLoop
    supply: Supply
    storage: Storage


class Solved(NamedTuple):
    """Pi(0), Pi at the end of each window, and the steps' part of the barrier. One window alone is kept `whole`."""

    first: Array
    lasts: list[Array]
    barrier: float
    whole: Window | None


class Gamma(Requirement):
    """-sum_k log det(slack(k) / prices), for the slacks of the bounded real lemma.

    `last` is L'L at the end of the horizon, and eta(0) = initial d0. A long horizon comes in several `windows`.
    Only the storages between them are kept, and a slope takes their steps again. `energies` and `loop` are the first's.
    """

    def __init__(self, gamma: float, windows: Sequence[Energies], last: Array, initial: Array) -> None:
        self.gamma, self._windows, self.last, self.initial = gamma, windows, last, initial
        self.energies, self.loop = windows[0], windows[0].loop
        self._ends = np.cumsum([0, *(len(each.loop.open) for each in windows)]).tolist()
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

    def _window(self, point: Point, level: float, j: int, last: Array, first: int = 0) -> Window | None:
        k, energies = slice(*self._ends[j : j + 2]), self._windows[j]
        levels = point.known.get(self, {})
        wholes = {other: own.whole for other, own in levels.items() if own and own.whole}
        closed = next(iter(wholes.values())).closed if wholes else energies.loop.closed(point.gains[k])
        supply = energies.supply(self.gamma, point.multipliers, level)
        if self.loop.periodic:
            # A looser level's storage lies below. Where a trial step misses one, a shorter step is tried.
            looser = [whole.storage for other, whole in wholes.items() if other > level]
            insists = not (looser or (point.is_trial and not levels))
            storage = periodic_storage(closed, supply, next(iter(looser), self._near), insists)
            self._near = storage or self._near
        else:
            storage = pull_back(closed, supply, last, min(max(first - k.start, 0), closed.steps))
        return None if storage is None else Window(k, energies, closed, supply, storage)

    def from_step(self, point: Point, level: float, first: int) -> Solved | None:
        """With zeros for the storages before this step. None if a slack is not definite."""
        lasts, barrier = [self._windows[-1].last_storage(self.last, self.gamma, point.multipliers)], 0.0
        for j in reversed(range(len(self._windows))):
            if (window := self._window(point, level, j, lasts[0], first)) is None:
                return None
            matrices = window.storage.matrices
            barrier += prod(matrices[1:].shape[:-2]) * np.log(window.supply.levels).sum() - window.storage.log_det
            lasts.insert(0, matrices[0].copy())
        return Solved(lasts[0], lasts[1:], float(barrier), window if len(self._windows) == 1 else None)

    def solved(self, point: Point, level: float) -> Solved | None:
        levels = point.known.setdefault(self, {})
        if level not in levels:
            found = self.from_step(point, level, 0)
            # A storage is as large as the loop. A descent needs three: the steepness has two, and the goal one.
            for old in list(levels)[:-2]:
                del levels[old]
            levels[level] = found
        return levels[level]

    def windows(self, point: Point, level: float, solved: Solved | None, first: int = 0) -> Iterator[Window]:
        """In the order of time. Raises LinAlgError if there are none: on the very edge, none may be found again."""
        for j in range(len(self._windows)):
            if not (window := solved and (solved.whole or self._window(point, level, j, solved.lasts[j], first))):
                raise np.linalg.LinAlgError
            yield window

    def _initial_slack(self, storage: Array, level: float) -> Array:
        scaled = self.initial / (level * self.gamma)
        return np.eye(scaled.shape[1]) - scaled.T @ storage @ scaled

    def barrier(self, point: Point, level: float) -> float:
        if (solved := self.solved(point, level)) is None:
            return np.inf
        if not self.copies:
            size = max(solved.barrier * level**2, 1e-6)
            self.copies = max(1.0, PERIODIC_STEPS / len(point.gains), PERIODIC_SIZE / size)
        return self.copies * solved.barrier + log_det_barrier(self._initial_slack(solved.first, level))

    def worst(self, point: Point, level: float, mean: bool = False) -> Iterator[tuple[Window, Array, InputMoments]]:
        """Each window, with the moments of eta and of nu under the worst disturbances; or those of the `mean` loop."""
        scaled, start = self.initial / (level * self.gamma), None
        for window in self.windows(point, level, self.solved(point, level)):
            if start is None:  # the worst initial error
                start = scaled @ np.linalg.inv(self._initial_slack(window.storage.matrices[0], level)) @ scaled.T
            closed = window.closed.loop.in_the_mean().closed(point.gains[window.k]) if mean else window.closed
            X, nu = worst_moments(closed, window.storage, start)
            start = X[-1]
            yield window, X, nu

    def priced(self, point: Point, level: float) -> Iterator[Priced]:
        """The barrier's slope is that of E[eta' Pi eta] under the worst disturbances."""
        for window, _, nu in self.worst(point, level):
            yield Priced(window.k, window.closed, nu, window.storage.matrices[1:])

    def add_slope(self, slope: Slope, level: float, weight: float) -> None:
        point, weight, curvatures = slope.point, weight * self.copies, []
        for (k, energies, closed, supply, storage), X, nu in self.worst(point, level):
            if point.mask.any():
                Pi, steps = storage.matrices[1:], innovations(closed.loop, nu)
                curvatures.append(slope.of_steps(closed, steps, weight * Pi, weight * (Pi + Pi @ X[1:] @ Pi), k))
            if (terms := energies.bounded) is not None:
                owners, each = terms.owners, tuple(range(X.ndim - 2))
                reach = terms.reach(X[:-1]).sum(axis=each)
                if k.stop == self._ends[-1] and (owing := energies.owing) is not None:
                    reach += owing.reach(X[-1:]).sum(axis=each)
                added = self.gamma**2 * point.multipliers * reach
                priced = (nu.squares() * supply.levels - 1)[..., -len(owners) :].sum(axis=each) @ owners
                slope.multipliers += weight * np.array([added - priced, added + abs(priced)])
        if curvatures:
            slope.curvatures.append(Curvature(*map(np.concatenate, zip(*curvatures, strict=True))))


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
