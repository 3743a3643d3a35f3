"""Gamma in one step's program, given the storage matrices Pi of the later steps.

Y holds the past. For the loop eta(k+1) = F nu, with nu = [eta; d], whose step costs nu' held nu,

    Z = (diag(Y^-1, gamma^2 I) - held)^-1,        Y_next = F Z F',

and gamma holds exactly if Y_next < Pi(k+1)^-1. Neither side of that owes anything to this step's old gain.

A gain that repeats moves Y and Pi too. So there both stand for one periodic storage, midway between the look-ahead's Pi
and Y^-1. Any gains that keep the block then meet gamma for ever.

A loop with random gains has no such Y. There F is the mean loop, and `held` also has what the random part costs under
the look-ahead's storage. How that cost moves with the gain is left to a price.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from ...gains.constraint import Constraint
from ...gains.picker import Goal
from ...gains.quadratic import Quadratic
from ...model.requirements import HINF_LABEL
from ...numerics.blocks import enlarge
from ...numerics.linalg import Array, divide, factor, sandwich, whitener
from ...optimiser.gamma import Gamma, Solved, Window
from ...optimiser.point import Point
from ...optimiser.requirements import Priced

Part = TypeVar("Part", Window, Priced)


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


class InTurn(Generic[Part]):
    """Windows of steps, each made when it is reached. Each has its steps `k`."""

    def __init__(self, make: Callable[[], Iterator[Part]]) -> None:
        self._make: Callable[[], Iterator[Part]] = make
        self._later: Iterator[Part] = make()
        self._now: Part = next(self._later)

    def at(self, k: int) -> tuple[Part, int]:
        """The window of step k, and the step's place in it."""
        if k < self._now.k.start:
            self._later = self._make()
            self._now = next(self._later)
        while k >= self._now.k.stop:
            self._now = next(self._later)
        return self._now, k - self._now.k.start


class Energy:
    """The block of each step, and Y under the gains that were accepted."""

    def __init__(self, gamma: Gamma, point: Point, level: float, solved: Solved, first: int) -> None:
        self._windows, self._gains = InTurn(partial(gamma.windows, point, level, solved, first)), point.gains
        self._errors, self._first = slice(len(point.mask)), gamma.initial @ gamma.initial.T / (level * gamma.gamma) ** 2
        # For a gain that repeats: each step's Y, and the storage that follows it.
        self._repeating: list[tuple[Array, Array]] = []
        if gamma.loop.periodic:
            # The worst moment is (Y^-1 - Pi)^-1, so twice that gives the middle of Y^-1 and Pi.
            window, worst, _ = next(gamma.worst(point, level))
            Y = [_inflated(2 * X, -Pi) for X, Pi in zip(worst[:-1], window.storage.matrices, strict=False)]
            halves = whitener(np.roll(Y, -1, axis=0))
            self._repeating = list(zip(Y, halves.mT @ halves, strict=True))

    @classmethod
    def of(cls, gamma: Gamma, point: Point, level: float, first: int) -> "Energy | None":
        """None where gamma has no block. Gains that miss it may still leave one for step `first`."""
        if not gamma.has_blocks:
            return None
        if (solved := gamma.solved(point, level)) is not None:
            return cls(gamma, point, level, solved, 0)
        solved = None if gamma.loop.periodic else gamma.from_step(point, level, first + 1)
        return solved and cls(gamma, point, level, solved, first + 1)

    def restart(self) -> None:
        self._Y = self._first

    def goal(self, k: int) -> Goal:
        """Raises LinAlgError if the gains before this step have broken gamma."""
        (_, _, closed, supply, storages), j = self._windows.at(k := k % len(self._gains))
        loop, storage = closed.loop, storages.matrices[j + 1]
        self._open, self._seen = loop.mean_step(j)
        held = closed.backward(j, storage) - sandwich(self._closed_by(self._gains[k]).T, storage)
        held[: loop.size, : loop.size] += supply.costs[j]
        Y, storage = self._repeating[k] if loop.periodic else (self._Y, storage)
        self._Z = _inflated(enlarge(Y, loop.width) + np.diag(np.r_[np.zeros(len(Y)), 1 / supply.levels]), held)
        T, fixed = on_errors(self._open, storage, self._errors)
        step = Quadratic(_inflated(self._Z, fixed) if fixed.any() else self._Z, self._seen, T=T)
        M = factor(storage[self._errors, self._errors]).T
        return Goal(step, [Constraint("matrix", M, HINF_LABEL)] if len(M) else [], 0.0)

    def _closed_by(self, gain: Array) -> Array:
        """This step of the mean loop."""
        return self._open - np.eye(len(self._open), len(gain)) @ gain @ self._seen

    def accept(self, gain: Array) -> None:
        self._Y = sandwich(self._closed_by(gain), self._Z)


def random_part(gamma: Gamma, point: Point, level: float) -> Iterator[Priced]:
    """What the slope of gamma's barrier has beyond that of the mean loop's block."""
    for whole, (_, _, mean) in zip(gamma.priced(point, level), gamma.worst(point, level, mean=True), strict=True):
        yield whole._replace(less=mean)
