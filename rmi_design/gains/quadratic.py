"""One time step of any method, as a function of the gain."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..numerics.linalg import (
    Array,
    apply,
    diagonal,
    diagonal_matrix,
    inner,
    joint_moment,
    sandwich,
    symmetric,
    times,
    trace,
)
from ..numerics.rounding import LEAST_SHARE, Rounding, reach, rms, shift_diagonal, unit
from .structure import Structure

# A gain and the weights of joined terms are improved in turn so often. More rounds gain next to nothing.
ROUNDS = 3


class Step(ABC):
    """A bound that is a quadratic in the gain, once the weights of its joined terms are held."""

    @abstractmethod
    def quadratic(self, gain: Array | None) -> "Quadratic":
        """With the weights that suit this gain. With none, joined terms count once."""

    @abstractmethod
    def innovation(self) -> Array:
        """A bound on the mean square of each entry of the innovation."""

    def bound(self, gain: Array) -> Array:
        """The next bound under this gain. Only this is ever propagated or checked."""
        return self.quadratic(gain).bound(gain)

    def following(self, gain: Array, bound: Array | None = None) -> Array:
        """What a recursion carries on with. `bound` is that under the gain, if it is at hand."""
        return self.bound(gain) if bound is None else bound

    def minimised(self, structure: Structure, rounds: int = ROUNDS) -> "Quadratic":
        """The quadratic whose least trace the closed-form gain has. The gain and the weights are improved in turn."""
        step = self.quadratic(None)
        for _ in range(0 if step is self else rounds):
            step = self.quadratic(step.best_gain(structure))
        return step

    def best_gain(self, structure: Structure) -> Array:
        """The closed-form gain."""
        return self.minimised(structure).best_gain(structure)


@dataclass(frozen=True)
class Quadratic(Step):
    """bound(K) = (T - K H) P (T - K H)' + K V K' + Q. `T` None is I; `V` or `Q` None is 0.

    Noise on each entry of the gain adds diag((K o K) gain_variance).
    """

    P: Array
    H: Array
    V: Array | None = None
    T: Array | None = None
    Q: Array | None = None
    rounding: Rounding = Rounding.UP
    gain_variance: Array | None = None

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
    def curvature(self) -> Array:
        """The matrix C of tr(K C K') in the bound's trace."""
        return self.S if self.gain_variance is None else self.S + diagonal_matrix(self.gain_variance)

    @cached_property
    def open_trace(self) -> Array:
        """tr bound(0)."""
        total = trace(self.P) if self.T is None else inner(times(self.T, self.P), self.T)
        return total if self.Q is None else total + trace(self.Q)

    def trace(self, gain: Array) -> Array:
        """tr bound(K), cheaply. It cancels digits, so it only ever chooses weights."""
        value = self.open_trace + inner(times(gain, self.curvature) - 2 * self.cross, gain)
        return np.maximum(value, 1e-14 * self.open_trace)

    def loop(self, gain: Array) -> Array:
        """T - K H."""
        return (np.eye(self.P.shape[-1]) if self.T is None else self.T) - times(gain, self.H)

    def uncancelled(self, gain: Array) -> Array:
        """(|T| + |K| |H|) rms(P): the sizes whose difference T - K H leaves."""
        sizes = rms(self.P)
        carried = sizes if self.T is None else reach(self.T, sizes)
        return carried + reach(gain, reach(self.H, sizes))

    def allowance(self, gain: Array, loop: Array) -> Array:
        """For each variance, what rounding can take from the bound. `loop` is T - K H.

        The loop is itself a rounded difference, so one factor of its term is taken before it cancels.
        """
        gross = self.uncancelled(gain)
        sizes = gross * (reach(loop, rms(self.P)) + LEAST_SHARE * gross)
        if self.V is not None:
            sizes = sizes + reach(gain, rms(self.V)) ** 2
        if self.Q is not None:
            sizes = sizes + np.abs(diagonal(self.Q))
        return unit(self.P.shape[-1]) * sizes

    def bound(self, gain: Array) -> Array:
        loop = self.loop(gain)
        total = sandwich(loop, self.P)
        if self.V is not None:
            total = total + sandwich(gain, self.V)
        if self.Q is not None:
            total = total + self.Q
        if self.gain_variance is not None:
            total = total + diagonal_matrix(apply(gain**2, self.gain_variance))
        if self.rounding == Rounding.NEAREST:
            return symmetric(total)
        return shift_diagonal(symmetric(total), self.allowance(gain, loop), self.rounding)

    def quadratic(self, gain: Array | None) -> "Quadratic":
        return self

    def best_gain(self, structure: Structure) -> Array:
        return structure.solve(self.cross, self.curvature)

    def innovation(self) -> Array:
        return diagonal(self.S)


def gram(step: Quadratic) -> Array:
    """The joint second moment of the error with no correction and of the innovation."""
    uncorrected = step.P if step.T is None else sandwich(step.T, step.P)
    return joint_moment(uncorrected if step.Q is None else uncorrected + step.Q, step.cross, step.S)


def of_gram(joint: Array, rows: int, gain_variance: Array | None = None) -> Quadratic:
    """The step that has this `gram`, for a gain of so many rows."""
    picks = np.eye(len(joint))
    return Quadratic(joint, picks[rows:], T=picks[:rows], gain_variance=gain_variance)


def unbatched(steps: Quadratic) -> list[Quadratic]:
    """The steps along the first batch axis."""
    parts = {name: (getattr(steps, name), 2) for name in ("P", "H", "V", "T", "Q")}
    parts["gain_variance"] = steps.gain_variance, 1
    batched = {name: part for name, (part, axes) in parts.items() if part is not None and part.ndim > axes}
    count = max(map(len, batched.values()))
    return [replace(steps, **{name: part[j % len(part)] for name, part in batched.items()}) for j in range(count)]
