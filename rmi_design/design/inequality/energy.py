"""Gamma in one step's program, given the storage matrices Pi of the later steps.

Y holds the past. For the loop eta(k+1) = F nu, with nu = [eta; d], whose step costs nu' held nu,

    Z = (diag(Y^-1, gamma^2 I) - held)^-1,        Y_next = F Z F',

and gamma holds exactly if Y_next < Pi(k+1)^-1. Neither side of that owes anything to this step's old gain.

A gain that repeats moves Y and Pi too. So there both stand for one periodic storage, midway between the look-ahead's Pi
and Y^-1. Any gains that keep the block then meet gamma for ever.

A loop with random gains has no such Y. There F is the mean loop, and `held` also has what the random part costs under
the look-ahead's storage. How that cost moves with the gain is left to a price.
"""

import numpy as np
import scipy

from ...gains.constraint import Constraint
from ...gains.picker import Goal
from ...gains.quadratic import Quadratic
from ...loop.bounded_real import Storage, pull_back, worst_moments
from ...model.requirements import HINF_LABEL
from ...numerics.linalg import Array, divide, factor, sandwich, whitener
from ...optimiser.gamma import Gamma
from ...optimiser.point import Point
from ...optimiser.requirements import Priced


def _inflated(moment: Array, cost: Array) -> Array:
    """(moment^-1 - cost)^-1, for a moment that may be singular. Raises LinAlgError if that is no moment."""
    half = factor(moment)
    lower = np.linalg.cholesky(np.eye(half.shape[1]) - sandwich(half.T, cost))
    half = np.linalg.solve(lower, half.T)
    return half.T @ half


def on_errors(T: Array, weight: Array, errors: slice) -> tuple[Array, Array]:
    """The gain moves only the error's rows e of eta. With the state's rows s beside them, and J = W_ee^-1 W_es,

        (T - E K H)' W (T - E K H) = (T_e + J T_s - K H)' W_ee (T_e + J T_s - K H) + T_s' (W_ss - W_se J) T_s.

    Returns T_e + J T_s and the last term.
    """
    state = np.delete(np.arange(len(T)), errors)
    J = divide(weight[state, errors], weight[errors, errors]).T
    return T[errors] + J @ T[state], sandwich(T[state].T, weight[np.ix_(state, state)] - weight[state, errors] @ J)


class Energy:
    """The block of each step, and Y under the gains that were accepted."""

    def __init__(self, gamma: Gamma, point: Point, level: float, storage: Storage) -> None:
        closed, supply, _ = gamma.solved(point, level)
        self.loop = loop = gamma.loop.in_the_mean()
        mean, self._storages = loop.closed(point.gains), storage.matrices[1:]
        self._closed, self._mean, self._ahead, self._costs = closed, mean, self._storages, supply.costs
        self._errors, self._disturbances = slice(len(point.mask)), np.diag(1 / supply.levels)
        self._first = gamma.initial @ gamma.initial.T / (level * gamma.gamma) ** 2
        self._repeating: list[Array] = []
        if loop.periodic:
            # The worst moment is (Y^-1 - Pi)^-1, so twice that gives the middle of Y^-1 and Pi.
            worst = worst_moments(mean, storage, self._first)[0][:-1]
            self._repeating = [_inflated(2 * X, -Pi) for X, Pi in zip(worst, storage.matrices, strict=False)]
            halves = whitener(np.roll(self._repeating, -1, axis=0))
            self._storages = halves.mT @ halves

    @classmethod
    def of(cls, gamma: Gamma, point: Point, level: float, first: int) -> "Energy | None":
        """None where gamma has no block. Gains that miss it may still leave one for step `first`."""
        if not gamma.has_blocks:
            return None
        closed, supply, storage = gamma.solved(point, level)
        if storage is None and not gamma.loop.periodic:
            storage = pull_back(closed, supply, gamma.last_storage(point), first + 1)
        return None if storage is None else cls(gamma, point, level, storage)

    def restart(self) -> None:
        self._Y = self._first

    def goal(self, k: int) -> Goal:
        """Raises LinAlgError if the gains before this step have broken gamma."""
        self._k = k = k % len(self._ahead)
        loop, storage = self.loop, self._storages[k]
        Y = self._repeating[k] if loop.periodic else self._Y
        held = self._closed.backward(k, self._ahead[k]) - self._mean.backward(k, self._ahead[k])
        held[: loop.size, : loop.size] += self._costs[k]
        self._Z = _inflated(scipy.linalg.block_diag(Y, self._disturbances), held)
        T, fixed = on_errors(loop.open[k], storage, self._errors)
        step = Quadratic(_inflated(self._Z, fixed) if fixed.any() else self._Z, loop.seen[k], T=T)
        M = factor(storage[self._errors, self._errors]).T
        return Goal(step, [Constraint("matrix", M, HINF_LABEL)] if len(M) else [], 0.0)

    def accept(self, gain: Array) -> None:
        self._Y = sandwich(self.loop.open[self._k] - self.loop.padded(gain) @ self.loop.seen[self._k], self._Z)


def random_part(gamma: Gamma, point: Point, level: float) -> Priced:
    """What the slope of gamma's barrier has beyond that of the mean loop's block."""
    whole, storage = gamma.priced(point, level), gamma.solved(point, level)[2]
    assert storage is not None
    _, mean = worst_moments(gamma.loop.in_the_mean().closed(point.gains), storage, gamma.first_moment(storage, level))
    return whole._replace(less=mean)
