"""One leg's step of the bound, and the true state's moments in each leg."""

from dataclasses import dataclass, replace

import numpy as np

from ...gains.quadratic import ROUNDS, Quadratic
from ...gains.structure import Structure
from ...loop.modes import Modes, gram
from ...lowering.algebra import StateMoments
from ...lowering.plant import Forcing, PlantBound
from ...numerics.linalg import Array, outer
from ...system.problem import Problem
from ..base import CarriedStep, Move
from ..terms.tight import Tight


class ToldPlant(PlantBound):
    """The state's second moment depends on the modes so far, so it is told before each step."""

    second: Array

    def state(self, k: int) -> StateMoments:
        return StateMoments(np.zeros(len(self.second)), self.second, self.second)

    def offline_forcing(self, k: int) -> Forcing:
        return self.forcing(k, self.second)


class LegMethod(Tight):
    """The tight bound for a network that stays in one leg."""

    plant: ToldPlant

    def __init__(self, problem: Problem, floor: bool) -> None:
        super().__init__(problem, floor=floor)
        self._use(self.rounding, ToldPlant)
        self.plant.second = self.first_second()

    def first_second(self) -> Array:
        return self.algebra.stacked(self.algebra.initial_covariance() + outer(self.system.x0))

    def next_second(self, k: int, second: Array) -> Array:
        return self.algebra.moved(self.plant.own_algebra.transition(k), second) + self.plant.forcing(k, second).noise

    def _second(self, k: int, estimate: Array | None, bound: Array) -> Array:
        """At the time k of a sample."""
        return self.next_second(k - 1, self.plant.second) if self.system.form.predicts_first else self.plant.second


@dataclass(frozen=True)
class LegSteps(CarriedStep):
    """Each leg's step, given that leg. It reads the `columns` of the gain that belong to its sample's mode.

    `chances` are the legs' at this step. The state is each leg's share of the moment, over its share in `modes.law`.
    """

    moves: list[Move]
    columns: list[slice]
    chances: Array
    modes: Modes

    def _each(self) -> list[tuple[float, Move, slice]]:
        return list(zip(self.chances.tolist(), self.moves, self.columns, strict=True))

    def _shares(self, gain: Array) -> Array:
        return np.array([chance * move.step.bound(gain[:, own]) for chance, move, own in self._each()])

    def carried(self, shares: Array) -> Array:
        return np.tensordot(self.modes.transition.T / self.modes.law[:, None], shares, 1)

    def following(self, gain: Array) -> Array:
        return self.carried(self._shares(gain))

    def bound(self, gain: Array) -> Array:
        return self._shares(gain).sum(axis=0)

    def carry(self, gain: Array) -> Array:
        return np.sum([chance * move.loop(gain[:, own]) for chance, move, own in self._each()], axis=0)

    def quadratic(self, gain: Array) -> Quadratic:
        rows, outputs = gain.shape
        joint, gain_variance = np.zeros((rows + outputs,) * 2), np.zeros(outputs)
        for chance, move, own in self._each():
            step, places = move.step.quadratic(gain[:, own]), np.r_[:rows, rows + own.start : rows + own.stop]
            joint[np.ix_(places, places)] += chance * gram(step)
            gain_variance[own] += 0.0 if step.gain_variance is None else chance * step.gain_variance
        picks = np.eye(len(joint))
        return Quadratic(
            joint, picks[rows:], T=picks[:rows], gain_variance=gain_variance if gain_variance.any() else None
        )

    def by_mode(self, gain: Array) -> list[tuple[float, Quadratic]]:
        """Each leg's chance, and its step in the wide gain."""
        alone = (replace(self, moves=[move], columns=[own], chances=np.ones(1)) for _, move, own in self._each())
        return list(zip(self.chances.tolist(), (each.quadratic(gain) for each in alone), strict=True))

    def best_gain(self, structure: Structure) -> Array:
        gain = np.zeros(structure.mask.shape)
        joins = not all(isinstance(move.step, Quadratic) for move in self.moves)
        if joins:  # at a gain of zero, the joins would give the links' errors no share
            one = Structure(structure.mask[:, self.columns[0]])
            for _, move, own in sorted(self._each(), key=lambda each: each[0]):
                gain[:, own] = move.step.best_gain(one)
        for _ in range(ROUNDS if joins else 1):
            gain = self.quadratic(gain).best_gain(structure)
        return gain
