"""A loop under a Markov chain, such as links that lose in bursts, or a network that switches.

The bound is kept for each mode. Its share X_i = E[e e' 1(mode i)] moves as

    X_j(k+1) = sum_i transition[i, j] chance_i step_i(X_i(k) / chance_i).

With white terms and the best gains, those are the coupled Riccati equations. A recursion carries X_i / distribution_i.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..gains.quadratic import ROUNDS, Quadratic, Step, gram, of_gram
from ..gains.structure import Structure
from ..numerics.linalg import Array, joined_columns


class Modes(NamedTuple):
    """`transition[i, j]` is the chance that mode j follows mode i. `chances` are the modes' at each step.

    `distribution` is the stationary one, where time does not end. Several gains may stand side by side as one wide
    gain, and mode i uses the one of number `sampled[i]`, among so many `gains`.
    """

    distribution: Array
    transition: Array
    chances: Array
    sampled: Array
    gains: int = 1

    def given(self, carried: Array) -> Array:
        """The moment given each mode."""
        scale = np.divide(self.distribution, self.chances, out=np.zeros(len(self.distribution)), where=self.chances > 0)
        return scale[:, None, None] * carried

    def carried(self, given: Array) -> Array:
        """What the next step starts from, if this one gave these moments given each mode."""
        return np.tensordot(self.transition.T * self.chances / self.distribution[:, None], given, 1)

    def own(self, gain: Array) -> Array:
        """Each mode's part of the wide gain."""
        return gain if self.gains == 1 else np.array(np.split(gain, self.gains, axis=-1))[self.sampled]

    def columns(self, outputs: int) -> Array:
        """[mode, output]: the column of the wide gain."""
        return self.sampled[:, None] * outputs + np.arange(outputs)


@dataclass(frozen=True)
class ModalStep(Step):
    """bound(K) = sum_i chance_i bound_i(K), where `steps` is the batch of steps given each mode."""

    steps: Step
    modes: Modes

    def bound(self, gain: Array) -> Array:
        return np.tensordot(self.modes.chances, self.steps.bound(self.modes.own(gain)), 1)

    def following(self, gain: Array, bound: Array | None = None) -> Array:
        return self.modes.carried(self.steps.bound(self.modes.own(gain)))

    def _mixed(self, gain: Array | None, mixes: Array) -> Iterator[Quadratic]:
        """In the wide gain, the sum over the modes with each row of weights."""
        steps = self.steps.quadratic(None if gain is None else self.modes.own(gain))
        (_, rows, outputs), grams = steps.cross.shape, gram(steps)
        columns, wide = self.modes.columns(outputs), self.modes.gains * outputs
        places = joined_columns([np.arange(rows), rows + columns], axes=1)
        for weights in mixes:
            joint, variance, own = np.zeros((rows + wide, rows + wide)), np.zeros(wide), np.flatnonzero(weights)
            np.add.at(joint, (places[own, :, None], places[own, None]), weights[own, None, None] * grams[own])
            if steps.gain_variance is not None:
                np.add.at(variance, columns[own], weights[own, None] * steps.gain_variance[own])
            yield of_gram(joint, rows, variance if variance.any() else None)

    def quadratic(self, gain: Array | None) -> Quadratic:
        return next(self._mixed(gain, self.modes.chances[None]))

    def by_mode(self, gain: Array) -> Iterator[Quadratic]:
        """Each mode's share of the step."""
        return self._mixed(gain, np.diag(self.modes.chances))

    def minimised(self, structure: Structure, rounds: int = ROUNDS) -> Quadratic:
        return super().minimised(structure, 0 if self.steps.quadratic(None) is self.steps else rounds)

    def innovation(self) -> Array:
        return self.modes.chances @ self.steps.innovation()
