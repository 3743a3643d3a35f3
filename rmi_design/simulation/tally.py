"""A batch's errors, reduced to sums that do not grow with the runs."""

from dataclasses import dataclass, replace

import numpy as np

from ..estimation.tracker import Tracker
from ..numerics.linalg import HUGE, Array, trace
from ..system.nonlinear import outside
from ..truth.plant import Plant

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
    counts: Array  # lost, overflowed, saturated, sent, samples, runs that left the region
    kept: list[Array]  # each batch's share of the runs that are kept whole, as [k, run]
    first: dict[str, Array]
    state_power: Array  # the mean square of each state as it was held, over a few runs
    along: Array  # [k]: the squares and the fourth powers of the error along the job's directions

    def plus(self, other: "Sums") -> "Sums":
        """A new object, since a cluster may hand one batch's result to several callers."""
        names = ("runs", "squares", "fourth", "tracking", "moment", "entry_fourth", "counts", "along")
        summed = {name: getattr(self, name) + getattr(other, name) for name in names}
        bound = None if self.bound is None else self.bound + other.bound
        return replace(self, **summed, bound=bound, kept=self.kept + other.kept)


class Tally:
    """Watches a plant and its estimator. With `directions[k]`, it also sums the error along those."""

    def __init__(self, plant: Plant, tracker: Tracker, steps: int, directions: Array | None) -> None:
        self.plant, self.tracker, self.directions = plant, tracker, directions
        self.runs, size = plant.state.shape
        system = plant.system
        self.squares = np.empty((steps, self.runs))
        self.entry_fourth, self.state_power = np.empty((2, steps, size))
        self.moment = np.empty((steps, *(system.square.shape if tracker.method.dense else system.square.block_shape)))
        self.bound = np.empty(self.moment.shape) if tracker.bounded else None
        self.along = np.zeros((steps, 2))
        self.overflowed, self._left_region = np.zeros((2, self.runs), dtype=bool)
        self._ones = np.ones(size)

    def _park_overflows(self, k: int, error: Array, bound_per_run: bool) -> None:
        """Set runs that overflowed to zero, so that they cannot spread NaN through a batched solve."""
        tracker, sizes = self.tracker, self.squares[k]
        if bound_per_run and tracker.loses_runs:
            sizes = sizes + trace(tracker.bound).reshape(self.runs, -1).sum(axis=1)
        if not self.overflowed.any() and sizes.max() < HUGE:
            return
        self.overflowed |= ~(sizes < HUGE)
        gone = self.overflowed
        self.squares[k, gone] = np.inf
        error[gone] = self.plant.stack[gone] = tracker.observer.estimate[gone] = 0.0
        if bound_per_run:
            tracker.bound[gone] = 0.0

    def record(self, k: int, u: Array | None) -> None:
        """`u` is the input that led to step k."""
        plant, tracker = self.plant, self.tracker
        if region := plant.system.region:
            self._left_region |= outside(plant.state, region.states).any(axis=1) & ~self.overflowed
            for own in (own for own in (u, plant.shown) if own is not None):
                self._left_region |= outside(own, region.inputs).any(axis=-1)
        error = plant.state - tracker.observer.state
        entries = error * error
        self.squares[k] = entries @ self._ones
        bound_per_run = tracker.bound.ndim == self.moment.ndim
        self._park_overflows(k, error, bound_per_run)
        if self.overflowed.any():
            entries[self.overflowed] = 0.0
        if tracker.method.dense:
            self.moment[k] = error.T @ error.copy("K")  # BLAS is slower on a matrix times itself
        else:
            blocks = plant.system.states.split(error)
            self.moment[k] = np.einsum("rni,rnj->nij", blocks, blocks)
        self.entry_fourth[k] = np.vecdot(entries.T, entries.T)
        few = plant.state[:FEW].T
        self.state_power[k] = np.vecdot(few, few) / few.shape[1]
        if self.directions is not None:
            projected = np.square(error @ self.directions[k])
            self.along[k] = projected.sum(), projected @ projected
        if self.bound is not None:
            current = tracker.method.current(tracker.bound)
            self.bound[k] = current.sum(axis=0) if bound_per_run else self.runs * current

    def sums(self, keep: int, first_run: list[list[Array]]) -> Sums:
        """`keep` runs are kept whole, for the median."""
        squares, plant = self.squares, self.plant
        typical = median(squares[:, :500])[:, None]
        lost = self.overflowed | (squares > np.where(typical > 0, LOST * typical, np.inf)).any(axis=0)
        signals = map(np.array, zip(*first_run, strict=True))
        return Sums(
            runs=self.runs,
            squares=squares.sum(axis=1),
            fourth=np.einsum("kr,kr->k", squares, squares),
            tracking=(squares[:, ~lost] if lost.any() else squares).sum(axis=1),
            moment=self.moment,
            entry_fourth=self.entry_fourth,
            bound=self.bound,
            counts=np.array(
                [lost.sum(), self.overflowed.sum(), plant.saturated, plant.sent, plant.samples, self._left_region.sum()]
            ),
            kept=[np.ascontiguousarray(squares[:, :keep])] if keep else [],
            first=dict(zip(("states", "estimates", "sent", "received", "transmitted", "modes"), signals, strict=False)),
            state_power=self.state_power,
            along=self.along,
        )
