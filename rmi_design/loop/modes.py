"""A step whose noises and outputs depend on the state of a Markov chain, under one gain for all its states."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..gains.quadratic import ROUNDS, Quadratic, Step, unbatched
from ..gains.structure import Structure
from ..numerics.linalg import Array, sandwich


@dataclass(frozen=True)
class Modes:
    """A Markov chain. `transition[i, j]` is the chance that mode j follows mode i.

    `law` is the stationary one, or else a stack over k.
    """

    law: Array
    transition: Array

    @cached_property
    def earlier(self) -> Array:
        """[j, i]: the chance that the chain was in i, given that it is next in j."""
        return (self.law[:, None] * self.transition).T / self.law[:, None]


def gram(step: Quadratic) -> Array:
    """The joint second moment of the error with no correction and of the innovation."""
    uncorrected = step.P if step.T is None else sandwich(step.T, step.P)
    if step.Q is not None:
        uncorrected = uncorrected + step.Q
    uncorrected = np.broadcast_to(uncorrected, (*step.S.shape[:-2], *uncorrected.shape[-2:]))
    return np.block([[uncorrected, step.cross], [step.cross.mT, step.S]])


@dataclass(frozen=True)
class Mixture:
    """bound(K) = sum_m law[m] bound_m(K), where `modes` is the batch of steps conditional on each state m.

    `earlier[n, m]` is the chance that the chain was in m, given that it is next in n.
    """

    modes: Step
    law: Array
    earlier: Array

    def bound(self, gain: Array) -> Array:
        return np.tensordot(self.law, self.modes.bound(gain), 1)

    def carried(self, conditional: Array) -> Array:
        """From the bounds conditional on this step's state to those conditional on the next one's."""
        return np.tensordot(self.earlier, conditional, 1)

    def quadratic(self, gain: Array) -> Quadratic:
        modes = self.modes.quadratic(gain)
        joint = np.tensordot(self.law, gram(modes), 1)
        gain_variance = None if modes.gain_variance is None else self.law @ modes.gain_variance
        rows = np.eye(len(joint))
        return Quadratic(joint, rows[len(gain) :], T=rows[: len(gain)], gain_variance=gain_variance)

    def by_mode(self, gain: Array) -> list[tuple[float, Quadratic]]:
        """Each state's chance, and the step given that state."""
        return list(zip(self.law.tolist(), unbatched(self.modes.quadratic(gain)), strict=True))

    def minimised(self, structure: Structure) -> Quadratic:
        step = self.quadratic(np.tensordot(self.law, self.modes.best_gain(structure), 1))
        for _ in range(0 if isinstance(self.modes, Quadratic) else ROUNDS - 1):
            step = self.quadratic(step.best_gain(structure))
        return step

    def best_gain(self, structure: Structure) -> Array:
        return self.minimised(structure).best_gain(structure)

    def innovation(self) -> Array:
        return self.law @ self.modes.innovation()
