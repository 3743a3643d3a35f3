"""One batch of Monte Carlo runs."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..design.choose import method_for
from ..effects.plant.base import Draws, Placement
from ..errors import ProblemError
from ..estimation.compiled_batch import BatchTracker
from ..estimation.tracker import Tracker
from ..numerics.linalg import Array
from ..pulse import beat
from ..system.problem import Problem
from ..truth.ensemble import misapplied
from ..truth.origin import MovingOrigin
from ..truth.plant import Plant
from ..truth.settled import SettledStart
from ..truth.switching import plant_of
from ..truth.white_noise import NoiseLaw, WhiteNoise
from .tally import MEDIAN_RUNS, Sums, Tally

# From k and each run's estimate to each run's input.
Controller = Callable[[int, Array], ArrayLike]
# Called now and then with how much of a batch is done. It may raise, to end the batch.
Watch = Callable[[float], None]


@dataclass(frozen=True)
class Job:
    """`gains` None computes them online. Batches and their seeds depend on the job alone, not on workers."""

    problem: Problem
    method: str  # the one that computes the bound
    dense: bool  # as the method declares
    gains: Array | None
    runs: int
    seed: int
    noise: NoiseLaw
    uncertainty: Placement
    inner: Any
    steps: int
    inputs: Controller | Array | None  # an array has a row for each k, and its last serves the later ones
    directions: Array | None = None  # [k, state]; the runs then end at its last k, and draw other numbers
    point: Array | None = None  # the uncertain parameters, if all runs share them
    compiled: bool = False  # whether online gains come from the kernel
    start: SettledStart | None = None  # in place of the problem's own
    typical: bool = False  # whether online gains minimise the error to expect

    @property
    def batch_size(self) -> int:
        stack = self.problem.system.stack
        most = 4_000_000 // (4 * stack.total + self.steps)
        if self.gains is None and not self.compiled:  # the batch's bounds should fit in the processor's cache
            most = min(most, 150_000 // (stack.total * (stack.total if self.dense else stack.width)))
        most = int(np.clip(most, 1, 2500 if self.gains is None else 5000))
        # Batches of one size keep the cores equally busy.
        return -(-self.runs // -(-self.runs // most))

    @property
    def batches(self) -> int:
        return -(-self.runs // self.batch_size)

    def __call__(self, index: int, helper: Executor | None = None, watch: Watch | None = None) -> Sums:
        """`helper` draws the noise ahead."""
        key = (index,) if self.directions is None else (index, 2)
        seeds = np.random.SeedSequence(self.seed, spawn_key=key).spawn(2)
        for_noise, for_the_rest = (np.random.Generator(np.random.SFC64(seed)) for seed in seeds)
        runs = min(self.batch_size, self.runs - index * self.batch_size)
        noise = WhiteNoise(for_noise, self.noise, helper)
        draws = Draws(for_the_rest, noise, runs, self.uncertainty, self.inner, point=self.point)
        with np.errstate(all="ignore"):
            return self._run(index, draws, watch)

    def _input(self, k: int, estimates: Array) -> Array | None:
        if not callable(self.inputs):
            return None if self.inputs is None else self.inputs[min(k, len(self.inputs) - 1)]
        u, shape = (
            np.asarray(self.inputs(k, estimates.copy()), dtype=float),
            (len(estimates), self.problem.system.inputs.count),
        )
        if u.shape == shape[:1] and shape[1] == 1:
            return u[:, None]
        if u.shape not in (shape, shape[1:]):
            raise ProblemError(f"U at step {k}: expected the controller to return shape {shape}, found {u.shape}")
        return u

    def _next_input(self, plant: Plant, tracker: Tracker, u: Array | None) -> Array | None:
        """A sample that shows this input cannot have served to choose it, so a controller gets the prediction."""
        tracker.observer.modes = plant.modes
        return self._input(plant.k, tracker.observer.predict(u)[:, : plant.system.states.total])

    def _run(self, index: int, draws: Draws, watch: Watch | None) -> Sums:
        system, online = self.problem.system, self.gains is None
        method = method_for(self.problem, self.method, online)
        plant = plant_of(system, draws)
        tracker = (BatchTracker if self.compiled else Tracker)(method, self.gains, draws.runs, online, self.typical)
        if self.start is not None:
            self.start.impose(plant, tracker.observer)
        origin = MovingOrigin(plant, tracker.observer, allowed=method.standard_estimator and not callable(self.inputs))
        steps = self.steps + 1 if self.directions is None else len(self.directions)
        tally = Tally(plant, tracker, steps, self.directions)
        sample = (np.full((1, system.outputs.total), np.nan),) * 2
        first_run, shows = [], self.inputs is not None and any(mode.links_feel_inputs for mode in system.each_mode)
        u = None
        for k in range(steps):
            beat()
            if watch is not None and k % 32 == 31:
                watch(k / steps)
            if k:
                origin.follow()
                chosen = shows and system.form.predicts_first and k > 1
                u = plant.shown if chosen else self._input(k - 1, tracker.observer.state)
                sample = plant.next_sample(u, partial(self._next_input, plant, tracker, u) if shows else None)
                tracker.observer.modes, tracker.observer.shown = plant.modes, plant.shown
                gain, innovation = tracker.step(sample[1], u)
                if system.gain_noise:
                    tracker.observer.estimate += misapplied(method, gain, innovation, plant)
            tally.record(k, u)
            if index == 0:
                first_run.append([*origin.first_run(*sample), plant.sending[0].copy(), *plant.first_mode()])
        return tally.sums(max(MEDIAN_RUNS - index * self.batch_size, 0), first_run)
