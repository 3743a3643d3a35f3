"""A tracker's steps through the compiled kernels, where they apply."""

import numpy as np

from ..gains.compiled_steps import LARGEST_STATE, CompiledSteps
from ..numerics.clock import at, over
from ..numerics.linalg import Array, apply
from ..system.system import System
from .tracker import Tracker

# About what a kernel saves on one step, in seconds.
STEP_SAVING = 5e-5
# A record is taken in pieces of this many rows, between which progress shows and Ctrl-C is heard.
ROWS_AT_ONCE = 50_000
STEPS_AHEAD = 4096
_NO_DRIVE = np.empty((0, 0))


class Record:
    """Room for what `count` steps give. `bounds` and `states` begin with the start."""

    def __init__(self, tracker: Tracker, count: int) -> None:
        method, system = tracker.method, tracker.method.system
        first = method.current(tracker.bound)
        self.states, self.bounds = np.empty((count + 1, system.states.total)), np.empty((count + 1, *first.shape))
        self.gains = np.empty((count, *first.shape[:-2], *method.structure.mask.shape))
        # [step, the innovation or its bound, output]
        self.innovations = np.empty((count, 2, system.outputs.total))
        self.gated = np.zeros((count, system.outputs.total), dtype=bool)
        self.states[0], self.bounds[0] = tracker.observer.state, first


def _steps_from(tracker: Tracker, count: int, work: int = 0) -> CompiledSteps | None:
    method, k = tracker.method, tracker.observer.k
    fits = method.dense and method.standard_estimator and not (method.reads_data or tracker.gate)
    fits = fits and tracker.guide is None and not tracker.overflowed
    if not (fits and method.system.stack.total <= LARGEST_STATE and method.system.outputs.total):
        return None
    with np.errstate(all="ignore"):
        schedule = method.schedule(k, count)
    gains = None if tracker.gains is None else over(tracker.gains, k, count)
    return None if schedule is None else CompiledSteps(schedule, method.structure, gains, work)


def _drive(system: System, steps: Array, U: Array | None) -> Array:
    """What the known inputs add to s at each step."""
    if U is None and not system.has_input:
        return _NO_DRIVE
    drive = np.zeros((len(steps), system.stack.total))
    drive[:, : system.states.total] = system.input(steps)
    if U is not None:
        drive[:, : system.states.total] += apply(at(system.inputs.dense, steps), U)
    return drive


def _samples(system: System, steps: Array, Y: Array, shown: Array | None) -> Array:
    """Less Du u, for the inputs that they have `shown`. A sample that is not fresh counts as missing."""
    fresh = system.links.scheduled(times := system.form.sampled(steps))
    if shown is not None and system.feedthrough is not None:
        Y = Y - apply(at(system.feedthrough, times), shown)
    return np.ascontiguousarray(Y if fresh is None else np.where(fresh, Y, np.nan))


def run_compiled(tracker: Tracker, Y: Array, U: Array | None, record: Record, row: int) -> int:
    """Take a piece of the record from this row on. Returns how many rows that was, which may be none.

    `U[k]` has two rows: the input that acts in the step, and the one that its sample shows.
    """
    system, k = tracker.method.system, tracker.observer.k
    n, count = system.stack.total, min(ROWS_AT_ONCE * 36 // max(system.stack.total**2, 36), len(Y) - row)
    if (steps := _steps_from(tracker, count, len(Y))) is None:
        return 0
    rows, with_start, times = slice(row, row + count), slice(row, row + count + 1), k + np.arange(count)
    whole = system.depth == 1
    bounds = record.bounds[with_start] if whole else np.empty((count + 1, n, n))
    estimates = record.states[with_start] if whole else np.empty((count + 1, n))
    bounds[0], estimates[0] = tracker.state, tracker.observer.estimate
    acting, shown = (None, None) if U is None else U[rows].swapaxes(0, 1)
    samples, drive = _samples(system, times, Y[rows], shown), _drive(system, times, acting)
    done, _ = steps.kernel(0, 0.0, samples, drive, bounds, record.gains[rows], estimates, record.innovations[rows])
    if not whole:
        size = system.states.total
        record.bounds[with_start], record.states[with_start] = bounds[:, :size, :size], estimates[:, :size]
    tracker.restart(k + done, estimates[done].copy(), bounds[done].copy())
    return int(done)


class Stepper:
    """Single steps with as little Python around them as can be. It serves the steps from `first` to before `last`."""

    def __init__(self, tracker: Tracker, steps: CompiledSteps, count: int) -> None:
        self.tracker, self.system, self.kernel = tracker, tracker.method.system, steps.kernel
        self.first = tracker.observer.k
        self.last = self.first + count
        n, m = steps.size, steps.outputs
        self.bounds, self.estimates = np.empty((2, n, n)), np.empty((2, n))
        self.gains, self.innovations = np.empty((1, n, m)), np.empty((1, 2, m))
        self.sample = np.empty((1, m))
        self.plain = not (self.system.links.has_schedule or self.system.has_input or self.system.inputs.count)

    @classmethod
    def of(cls, tracker: Tracker) -> "Stepper | None":
        system = tracker.method.system
        count = STEPS_AHEAD if system.clock.infinite else min(STEPS_AHEAD, system.horizon - tracker.observer.k)
        # Where each step's noises follow from the state's moments, working far ahead would be one long pause.
        count = min(count, 16) if system.state_drives_error or system.links.protocol else count
        steps = _steps_from(tracker, count) if count > 0 else None
        return None if steps is None else cls(tracker, steps, count)

    def step(self, sample: Array, U: Array | None) -> bool:
        """`sample` and `U` are those of one step of `run_compiled`. False leaves the step to the NumPy code."""
        tracker, observer, drive = self.tracker, self.tracker.observer, _NO_DRIVE
        if not self.plain:
            times, (acting, shown) = np.array([observer.k]), (None, None) if U is None else U.swapaxes(0, 1)
            sample, drive = _samples(self.system, times, sample, shown), _drive(self.system, times, acting)
        self.bounds[0], self.estimates[0] = tracker.state, observer.estimate
        index = observer.k - self.first
        if not self.kernel(index, 0.0, sample, drive, self.bounds, self.gains, self.estimates, self.innovations)[0]:
            # The tracker's state may be the second entry, which the kernel has spoilt.
            tracker.restart(observer.k, self.estimates[0].copy(), self.bounds[0].copy())
            return False
        tracker.restart(observer.k + 1, self.estimates[1], self.bounds[1])
        return True
