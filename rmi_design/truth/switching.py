"""The true plant under Markov modes. Each run takes its own mode's result from a plant for every mode."""

from dataclasses import replace

import numpy as np

from ..bounds.observer import in_mode
from ..effects.plant.base import Draws
from ..numerics.linalg import Array
from ..system.system import System
from .memory import SharedMemory, chains_that_hold
from .plant import Plant


class SwitchingPlant(Plant):
    """With `same_modes`, all the runs go along one path of the chain."""

    def __init__(self, system: System, draws: Draws, same_modes: bool) -> None:
        super().__init__(system, draws)
        self._paths = 1 if same_modes else draws.runs
        switched = system.switched
        chains = chains_that_hold(switched.modes)
        self._plants: list[Plant] = []
        for mode, own in zip(switched.modes, chains, strict=True):
            # Each mode has uncertain parameters of its own, which must not act in the others.
            self._plants.append(Plant(mode, replace(draws, deviation=None, on_outputs=[]), own))
            draws.count = self._plants[-1].draws.count
        self._memory = SharedMemory(self._plants)
        self._chain = np.asarray(switched.given.transitions)
        first = np.bincount([pair.moves for pair in switched.pairs], switched.first, len(self._chain))
        self._mode = self._drawn(np.tile(first, (draws.runs, 1)))

    def _drawn(self, chances: Array) -> Array:
        ends = chances.cumsum(axis=1)
        return (self.draws.rng.random((self._paths, 1)) * ends[:, -1:] >= ends).sum(axis=1)

    def first_mode(self) -> list[Array]:
        return [self._mode[0]]

    def advance(self, u: Array | None) -> None:
        for plant in self._plants:
            plant.stack, plant.k = self.stack, self.k
            plant.advance(u)
        self.stack, self.k = in_mode(self._mode, [plant.stack for plant in self._plants]), self.k + 1
        following = self._drawn(self._chain[self._mode])
        self.modes = self._mode, following if self.system.form.predicts_first else self._mode
        self._mode = following

    def measure(self, counted: bool = True) -> tuple[Array, Array]:
        for plant in self._plants:
            plant.stack, plant.k, plant.held, plant.waiting = self.stack, self.k, self.held, self.waiting
            plant.shown, plant.output = self.shown, self.output
        outputs, received = zip(*(plant.measure(counted) for plant in self._plants), strict=True)
        self.sending = in_mode(self._mode, [plant.sending for plant in self._plants])
        self.waiting = in_mode(self._mode, [plant.waiting for plant in self._plants])
        self.output, self.held = in_mode(self._mode, list(outputs)), in_mode(self._mode, list(received))
        self._memory.follow(self._mode)
        if counted:
            self.sent, self.samples = self.sent + int(self.sending.sum()), self.samples + self.sending.size
        return self.output, self.held

    def _holds_first_sample(self) -> bool:
        return any(plant._holds_first_sample() for plant in self._plants)


def plant_of(system: System, draws: Draws, same_modes: bool = False) -> Plant:
    return SwitchingPlant(system, draws, same_modes) if system.switched else Plant(system, draws)
