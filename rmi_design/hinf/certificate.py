"""The H-infinity level of given gains, by the backward Riccati recursion of the bounded real lemma."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import repeat
from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs

from ..numerics.linalg import Array, largest_eigenvalue
from .loop import WINDOW, ErrorLoop

PRECISION = 1e-9


@dataclass
class Stage:
    """One step of the backward pass: the storage matrix after it, the room gamma^2 I - G' Pi G that the
    disturbances leave, and the term that couples them to eta."""

    storage: Array
    room: Array
    coupling: Array


class Certificate:
    """The closed loop under given gains."""

    def __init__(self, loop: ErrorLoop, gains: Array) -> None:
        self.loop, self.gains, self.white = loop, gains, loop.white
        self._within = (loop.groups[:, None] == loop.groups).astype(float)
        last = loop.output(len(gains))
        self._last = last.T @ last
        self._kept: tuple[int, list[Any]] = (-1, [])

    def _backwards(self) -> Iterator[tuple[Array, ...]]:
        """From the last step to the first: L'L, the strain, then the arguments of `_pulled_back`."""
        for first in reversed(range(0, len(self.gains), WINDOW)):
            if self._kept[0] != first:
                window = self.loop.window(first)
                L = np.broadcast_to(self.loop.output(window.steps), (len(window.steps), *self.loop.output(0).shape))
                strain: Any = repeat(None) if window.strain is None else window.strain
                steps = zip(L.mT @ L, strain, *window.closed(self.gains), window.reads, repeat(window.same))
                self._kept = first, list(steps)[::-1]
            yield from self._kept[1]

    @staticmethod
    def _pulled_back(storage: Array, mean: Array, random: Array, reads: Array, same: Array) -> Array:
        """The matrix of E[eta(k+1)' storage eta(k+1)] as a quadratic form in nu."""
        form = mean.T.dot(storage.dot(mean))
        if len(same):
            form += reads.T.dot((same * random.T.dot(storage.dot(random))).dot(reads))
        return form

    def white_level(self) -> float:
        """The gain for mutually uncorrelated white disturbances, which is a Lyapunov recursion."""
        size, storage, largest = self.loop.size, self._last, 0.0
        with np.errstate(all="ignore"):
            for output, _, *step in self._backwards():
                form = self._pulled_back(storage, *step)
                if not np.isfinite(form).all():
                    return np.inf
                largest = max(largest, float(largest_eigenvalue(form[size:, size:] * self._within)))
                storage = form[:size, :size] + output
        initial = largest_eigenvalue(self.loop.initial.T @ storage @ self.loop.initial)
        return float(np.sqrt(max(largest, float(initial))))

    def initial_room(self, gamma: float, stages: list[Stage] | None = None) -> Array | None:
        """The last matrix of the proof that the gain is below gamma, or None if it is not. The steps on the
        way are added to `stages`, the last step first."""
        size, storage = self.loop.size, self._last
        level = gamma**2 * np.eye(len(self.loop.groups))
        for output, strain, *step in self._backwards():
            form = self._pulled_back(storage, *step)
            room = level - (form[size:, size:] * self._within if self.white else form[size:, size:])
            factor, failed = dpotrf(room, lower=1)
            if failed:
                return None
            if stages is not None:
                stages.append(Stage(storage, room, form[size:, :size]))
            storage = form[:size, :size] + (output if strain is None else output + gamma**2 * strain)
            if not self.white:
                half = dtrtrs(factor, form[size:, :size], lower=1)[0]
                storage += half.T.dot(half)
        initial = self.loop.initial
        room = gamma**2 * np.eye(initial.shape[1]) - initial.T @ storage @ initial
        return None if not np.isfinite(room).all() or dpotrf(room, lower=1)[1] else room

    def holds(self, gamma: float) -> bool:
        with np.errstate(all="ignore"):
            return self.initial_room(gamma * (1 + PRECISION / 2)) is not None

    def level(self, below: float | None = None, precision: float = PRECISION) -> float:
        """The least gamma that holds, from above. `below` is a level known to hold."""
        low = self.white_level()
        if self.white or not 0 < low < 1e150:
            return min(low, below or np.inf)
        if below is None and self.loop.uncertainty is not None and not self.holds(1e9 * low):
            return np.inf
        high = below or 2 * low
        while below is None and not self.holds(high):
            low, high = high, 4 * high
            if high > 1e150:
                return np.inf
        while high - low > precision * high:
            middle = (low + high) / 2
            low, high = (low, middle) if self.holds(middle) else (middle, high)
        return high


def best_scaled(loop: ErrorLoop, gains: Array) -> ErrorLoop:
    """The loop with the multiplier that proves the least gamma for these gains.

    The level is quasi-convex in the multiplier's logarithm, and infinite above some value.
    """
    if loop.uncertainty is None:
        return loop
    from scipy.optimize import minimize_scalar

    @cache
    def level(exponent: float) -> float:
        return min(Certificate(loop.scaled(10.0**exponent), gains).level(precision=1e-4), 1e150)

    best = 0
    while level(best) == 1e150 and best > -60:
        best -= 2
    for direction in (-1, 1):
        while abs(best) < 60 and level(best + direction) < level(best) * (1 - 1e-4):
            best += direction
    found = minimize_scalar(lambda x: -1 / (level(x) or 1e-150), bounds=(best - 1, best + 1), options={"xatol": 0.01})
    return loop.scaled(10.0 ** min(best, found.x, key=level))
