"""One time step of any method, as a function of the gain."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ..linalg import Array, diagonal, inner, sandwich, symmetric, times, trace
from .structure import Structure


class Step(Protocol):
    """What a solver may ask of a step."""

    def bound(self, gain: Array) -> Array:
        """The next bound under this gain. Only this is ever propagated or checked."""

    def quadratic(self, gain: Array) -> "Quadratic":
        """The quadratic in the gain that equals `bound` at this gain."""

    def best_gain(self, structure: Structure) -> Array:
        """The closed-form gain."""

    def innovation(self) -> Array:
        """A bound on the mean square of each entry of the innovation."""


@dataclass(frozen=True)
class Quadratic:
    """bound(K) = (T - K H) P (T - K H)' + K V K' + Q. `T` None is I; `V` or `Q` None is 0."""

    P: Array
    H: Array
    V: Array | None = None
    T: Array | None = None
    Q: Array | None = None

    @cached_property
    def _PHt(self) -> Array:
        return times(self.P, self.H.mT)

    @cached_property
    def cross(self) -> Array:
        """T P H'."""
        return self._PHt if self.T is None else times(self._PHt.mT, self.T.mT).mT

    @cached_property
    def S(self) -> Array:
        """H P H' + V."""
        S = times(self._PHt.mT, self.H.mT)
        return S if self.V is None else S + self.V

    @cached_property
    def open_trace(self) -> Array:
        """tr bound(0)."""
        total = trace(self.P) if self.T is None else inner(times(self.T, self.P), self.T)
        return total if self.Q is None else total + trace(self.Q)

    def trace(self, gain: Array) -> Array:
        """tr bound(K), cheaply. It cancels digits, so it only ever chooses weights."""
        value = self.open_trace + inner(times(gain, self.S) - 2 * self.cross, gain)
        return np.maximum(value, 1e-14 * self.open_trace)

    def loop(self, gain: Array) -> Array:
        """T - K H."""
        return (np.eye(self.P.shape[-1]) if self.T is None else self.T) - times(gain, self.H)

    def bound(self, gain: Array) -> Array:
        total = sandwich(self.loop(gain), self.P)
        if self.V is not None:
            total = total + sandwich(gain, self.V)
        return symmetric(total if self.Q is None else total + self.Q)

    def quadratic(self, gain: Array) -> "Quadratic":
        return self

    def best_gain(self, structure: Structure) -> Array:
        return structure.solve(self.cross, self.S)

    def innovation(self) -> Array:
        return diagonal(self.S)
