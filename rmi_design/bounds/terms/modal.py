"""method="tight" for a network that switches. The gains of all its modes stand side by side, as one wide gain."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ...effects.terms import Switches
from ...errors import ProblemError
from ...gains.schedule import Schedule
from ...gains.structure import Structure
from ...lowering.switching import first_second, in_pair, next_second
from ...lowering.view import RUNNING, Sample, View
from ...numerics.linalg import Array
from ...system.problem import Problem
from ..base import checked_gains
from .method import COVERED, LoopMethod
from .rule import PLAIN, Move, Rule


class Modal(LoopMethod):
    covered = (*COVERED, Switches)

    def _structure(self) -> Structure:
        return Structure(np.tile(super()._structure().mask, (1, len(self.system.each_mode))))

    def running(self) -> "AlongModes":
        return AlongModes(self.problem, replace(self.view, **RUNNING))

    def gains(self, gains: Array) -> Array:
        """[..., mode, state, output]."""
        return np.stack(np.split(gains, len(self.system.each_mode), axis=-1), axis=-3)

    def own_gains(self, gains: Any) -> Array:
        """Gains with no axis for the modes serve in all of them."""
        modes, rows = len(self.system.each_mode), len(self.structure.mask)
        each: Any = [gains] * modes
        with suppress(ValueError):
            if np.ndim(gains) == 4:
                each = np.swapaxes(gains, 0, 1)
            elif np.ndim(gains) == 3 and len(gains) == modes != self.system.horizon:
                each = gains
        if len(each) != modes:
            raise ProblemError(
                f"gains: expected the shape (steps, {modes} modes, states, outputs), found {len(each)} modes"
            )
        return np.concatenate([checked_gains(own, self.system, rows) for own in each], axis=-1)


class AlongModes(LoopMethod):
    """For an estimator that runs: the bound given the modes that it was told, and the gains of one mode."""

    covered = Modal.covered

    def __init__(self, problem: Problem, view: View, rule: Rule = PLAIN) -> None:
        super().__init__(problem, view, rule)
        self.distribution, self._pairs = None, self.lowering.pairs
        self._pair, self._seconds = 0, {0: first_second(self._pairs[0])}

    def start(self) -> Array:
        return self._pairs[0].start()

    def known_schedule(self) -> Schedule | None:
        """Each mode's steps in turn: of the plant in A and Q, and of the sensors in H and V."""
        system, pairs = self.system, self.system.switched.pairs
        known = (pair.traits.scheduled and (pair.traits.repeats or not system.clock.infinite) for pair in self._pairs)
        if self.lowering.traits.needs_state or not all(known):
            return None
        each = [pair.window(0, system.horizon).schedule(system.horizon) for pair in self._pairs]
        moving = {pair.moves: schedule for pair, schedule in zip(pairs, each, strict=True)}
        # A mode that nothing leads to is never sampled in the filter form.
        sampled = moving | {pair.sampled: schedule for pair, schedule in zip(pairs, each, strict=True)}
        parts, modes = ((moving, "A"), (moving, "Q"), (sampled, "H"), (sampled, "V")), range(len(system.each_mode))
        A, Q, H, V = (np.concatenate([getattr(own[mode], name) for mode in modes]) for own, name in parts)
        return Schedule(A, Q, H, V, system.form.predicts_first)

    def restarted(self) -> "AlongModes":
        if self.lowering.traits.needs_state:
            raise ProblemError("reset: here the bound depends on all the modes so far, so it cannot be restarted")
        return self

    def tell(self, moves: int, sampled: int) -> None:
        """The modes of the next step."""
        self._pair = self.system.switched.pair(moves, sampled)

    def gain(self, gains: Array | None, k: int, move: Move) -> Array:
        """Of given gains, only the part for the sample's mode."""
        gain, sampled = super().gain(gains, k, move), self.system.switched.pairs[self._pair].sampled
        return gain if gains is None else np.split(gain, len(self.system.each_mode), axis=-1)[sampled]

    def move(self, k: int, bound: Array, usable: Array | None, sample: Sample | None) -> Move:
        pair = self._pairs[self._pair]
        if not self.lowering.traits.needs_state:
            return self.rule.move(pair, k, bound, usable, None)
        second, steps = self._seconds[k], np.array([k])
        self._seconds = {k: second, k + 1: next_second(pair, k, second)}
        loop = pair.gathered(steps, [in_pair(pair, steps, second[None])]).at(0).masked(usable)
        return Move(loop.in_gain(loop.at_sample(bound)))
