"""One batch of Monte Carlo runs."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..effects.plant.base import Draws, Placement
from ..estimation.tracker import Tracker
from ..methods.choose import method_for
from ..numerics.linalg import Array
from ..system.problem import Problem
from .origin import MovingOrigin
from .plant import Plant
from .tally import MEDIAN_RUNS, Sums, Tally
from .white_noise import NoiseLaw, WhiteNoise


@dataclass(frozen=True)
class Job:
    """`gains` None computes them online. Batches and their seeds depend on the job alone, not on workers."""

    problem: Problem
    method: str
    dense: bool  # as the method declares
    gains: Array | None
    runs: int
    seed: int
    noise: NoiseLaw
    uncertainty: Placement
    inner: Any
    directions: Array | None = None  # [k, state]; the runs then end at its last k, and draw other numbers

    @property
    def batch_size(self) -> int:
        system, stack = self.problem.system, self.problem.system.stack
        most = 4_000_000 // (4 * stack.total + system.horizon)
        if self.gains is None:  # the batch's bounds should fit in the processor's cache
            most = min(most, 150_000 // (stack.total * (stack.total if self.dense else stack.width)))
        return int(np.clip(most, 1, 2500 if self.gains is None else 5000))

    @property
    def batches(self) -> int:
        return -(-self.runs // self.batch_size)

    def __call__(self, index: int, helper: Executor | None = None) -> Sums:
        seeds = np.random.SeedSequence(self.seed, spawn_key=(index,) if self.directions is None else (index, 2)).spawn(
            2
        )
        for_noise, for_the_rest = (np.random.Generator(np.random.SFC64(seed)) for seed in seeds)
        runs = min(self.batch_size, self.runs - index * self.batch_size)
        noise = WhiteNoise(for_noise, self.noise, 40 * runs, helper)
        with np.errstate(all="ignore"):
            return self._run(index, Draws(for_the_rest, noise, runs, self.uncertainty, self.inner))

    def _run(self, index: int, draws: Draws) -> Sums:
        system, online = self.problem.system, self.gains is None
        method = method_for(self.problem, self.method, online)
        plant, tracker = Plant(system, draws), Tracker(method, self.gains, draws.runs, bounded=online)
        origin = MovingOrigin(plant, tracker.observer, method.standard_estimator)
        steps = system.horizon + 1 if self.directions is None else len(self.directions)
        tally = Tally(plant, tracker, steps, self.directions)
        sample = (np.full((1, system.outputs.total), np.nan),) * 2
        first_run = []
        for k in range(steps):
            if k:
                origin.follow()
                sample = plant.next_sample()
                tracker.step(sample[1])
            tally.record(k)
            if index == 0:
                first_run.append(origin.first_run(*sample))
        return tally.sums(max(MEDIAN_RUNS - index * self.batch_size, 0), first_run)
