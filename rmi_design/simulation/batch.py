"""One batch of Monte Carlo runs, reduced to sums that do not grow with the runs."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..effects.plant.base import Draws
from ..estimation.tracker import Tracker
from ..methods.choose import method_for
from ..methods.recursion import HUGE
from ..numerics.linalg import Array, trace
from ..system.problem import Problem
from .origin import MovingOrigin
from .plant import Plant
from .white_noise import WhiteNoise

# A run is lost if its squared error ever passes this many times the median at that step.
LOST = 1000.0
MEDIAN_RUNS = 5000
FEW = 16


def median(values: Array) -> Array:
    """Of each row. NumPy sorts with SIMD, several times faster than np.median selects."""
    ordered, count = np.sort(values, axis=1), values.shape[1]
    return ordered[:, (count - 1) // 2] / 2 + ordered[:, count // 2] / 2


@dataclass
class Sums:
    """Sums over runs, each with an entry per step. An overflowed run makes `squares` infinite from there on."""

    runs: int
    squares: Array
    fourth: Array
    tracking: Array
    moment: Array
    entry_fourth: Array
    bound: Array | None
    counts: Array  # lost, overflowed, saturated, sent, samples
    kept: Array
    first: dict[str, Array]
    state_power: Array  # the mean square of each state as it was held, over a few runs
    along: Array  # [k]: the squares and the fourth powers of the error along the job's directions

    def add(self, other: "Sums") -> None:
        self.runs += other.runs
        for name in ("squares", "fourth", "tracking", "moment", "entry_fourth", "counts", "along"):
            getattr(self, name)[...] += getattr(other, name)
        if self.bound is not None:
            self.bound += other.bound
        self.kept = np.hstack([self.kept, other.kept])


@dataclass(frozen=True)
class Job:
    """`gains` None computes them online. Batches and their seeds depend on the job alone, not on workers."""

    problem: Problem
    method: str
    gains: Array | None
    runs: int
    seed: int
    noise: str
    uncertainty: str
    inner: Any
    directions: Array | None = None  # [k, state]; the runs then end at its last k, and draw other numbers

    @property
    def batch_size(self) -> int:
        system, stack = self.problem.system, self.problem.system.links.stack
        most = 4_000_000 // (4 * stack.total + system.horizon)
        if self.gains is None:  # the batch's bounds should fit in the processor's cache
            most = min(most, 150_000 // (stack.total * (stack.width if self.method == "local" else stack.total)))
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
        steps = system.horizon + 1 if self.directions is None else len(self.directions)
        size, local = system.states.total, self.method == "local"
        state_power, along = np.empty((steps, size)), np.zeros((steps, 2))
        origin = MovingOrigin(plant, tracker.observer)
        squares, entry_fourth = np.empty((steps, draws.runs)), np.empty((steps, size))
        moment = np.empty((steps, *(system.square.block_shape if local else (size, size))))
        bound = np.empty(moment.shape) if online else None
        overflowed, first = np.zeros(draws.runs, dtype=bool), []
        ones, sample = np.ones(size), (np.full((1, system.outputs.total), np.nan),) * 2
        for k in range(steps):
            if k:
                origin.follow()
                sample = plant.next_sample()
                tracker.step(sample[1])
            error = plant.state - tracker.observer.state
            entries = error * error
            squares[k] = entries @ ones
            per_run = tracker.bound.ndim == moment.ndim
            sizes = squares[k] + trace(tracker.bound).reshape(draws.runs, -1).sum(axis=1) if per_run else squares[k]
            if overflowed.any() or not sizes.max() < HUGE:
                overflowed |= ~(sizes < HUGE)
                squares[k, overflowed], error[overflowed], entries[overflowed] = np.inf, 0.0, 0.0
                # Parked at zero, they cannot spread NaN through a batched solve.
                plant.state[overflowed] = tracker.observer.estimate[overflowed] = 0.0
                if per_run:
                    tracker.bound[overflowed] = 0.0
            blocks = system.states.split(error) if local else None
            moment[k] = error.T @ error if blocks is None else np.einsum("rni,rnj->nij", blocks, blocks)
            entry_fourth[k] = np.einsum("ri,ri->i", entries, entries)
            state_power[k] = np.square(plant.state[:FEW]).mean(axis=0)
            if self.directions is not None:
                projected = np.square(error @ self.directions[k])
                along[k] = projected.sum(), projected @ projected
            if bound is not None:
                current = method.current(tracker.bound)
                bound[k] = current.sum(axis=0) if per_run else draws.runs * current
            if index == 0:
                first.append(origin.first_run(*sample))
        typical = median(squares[:, :500])[:, None]
        lost = overflowed | ((squares > LOST * typical) & (typical > 0)).any(axis=0)
        names = ("states", "estimates", "sent", "received")
        return Sums(
            runs=draws.runs,
            squares=squares.sum(axis=1),
            fourth=np.einsum("kr,kr->k", squares, squares),
            tracking=(squares[:, ~lost] if lost.any() else squares).sum(axis=1),
            moment=moment,
            entry_fourth=entry_fourth,
            bound=bound,
            counts=np.array([lost.sum(), overflowed.sum(), plant.saturated, plant.sent, plant.samples]),
            kept=squares[:, : max(MEDIAN_RUNS - index * self.batch_size, 0)].copy(),
            first={name: np.array([row[j] for row in first]) for j, name in enumerate(names)} if first else {},
            state_power=state_power,
            along=along,
        )
