"""Running a method over the horizon, with no data."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..gains.riccati import riccati
from ..numerics.blocks import Matrices
from ..numerics.linalg import HUGE, Array, empty_stack
from ..numerics.rounding import Rounding
from .base import Method, Move, Sample

STRETCH = 128

Pick = Callable[[int, Move], tuple[Array, Array]]
Progress = Callable[[str, int, int], None]


class Recursion:
    """A method's bound, step by step, with no data.

    A method that reads the estimate is fed the samples of the noise-free plant.
    """

    def __init__(self, method: Method, start: Array | None = None) -> None:
        self.method, self.k = method, 0
        self.bound = method.start() if start is None else start
        self._observer = method.observer(method.system.xhat0)
        self._plant = method.observer(method.system.x0)

    def advance(self, pick: Pick, usable: Array | None = None) -> tuple[Move, Array]:
        """Take one step with the (gain, bound) that `pick` returns. Raises OverflowError."""
        method, observer = self.method, self._observer
        sample = None
        observer.k = self.k
        usable = observer.fresh() if usable is None else usable
        with np.errstate(all="ignore"):
            if method.reads_data:
                following = self._plant.predict()
                received = self._plant.expected(following)
                sample = Sample(observer.estimate, observer.predict(), received, np.nan * received)
            try:
                move = method.move(self.k, self.bound, usable, sample)
                gain, bound = pick(self.k, move)
            except np.linalg.LinAlgError:
                raise OverflowError from None
            if not bound.max(initial=0.0) < HUGE:
                raise OverflowError
            if sample is not None:
                observer.correct(sample.prediction, method.gains(gain), sample.received, usable)
                self._plant.move_to(following)
        self.k, self.bound = self.k + 1, bound
        return move, gain


@dataclass
class Trajectory:
    """Gains and bounds in a method's form, filled for the first `steps` steps. `stopped` ended it early."""

    method: Method
    own_gains: Array
    own_bounds: Array
    steps: int
    stopped: Exception | None = None
    guarded: bool = True  # false where the allowance for rounding is known to be negligible

    @classmethod
    def empty(cls, method: Method, start: Array) -> "Trajectory":
        first, horizon = method.current(start), method.system.horizon
        bounds = empty_stack(horizon + 1, first.shape)
        bounds[0] = first
        return cls(method, empty_stack(horizon, (*first.shape[:-2], *method.structure.mask.shape)), bounds, 0)

    @property
    def gains(self) -> Matrices:
        return self.method.gains(self.own_gains[: self.steps])

    @property
    def bounds(self) -> Matrices:
        return self.method.bounds(self.own_bounds[: self.steps + 1])


def march(
    method: Method,
    pick: Pick,
    stops: tuple[type[Exception], ...] = (),
    progress: Progress | None = None,
    start: Array | None = None,
) -> Trajectory:
    """Run the horizon. An overflow, or one of `stops` raised by `pick`, ends it and is kept in the result."""
    recursion, horizon = Recursion(method, start), method.system.horizon
    path = Trajectory.empty(method, recursion.bound)
    caught: tuple[type[Exception], ...] = (OverflowError, *stops)
    for k in range(horizon):
        try:
            path.own_gains[k] = recursion.advance(pick)[1]
        except caught as error:
            path.stopped = error
            break
        path.own_bounds[k + 1], path.steps = method.current(recursion.bound), k + 1
        if progress:
            progress("designing", k + 1, horizon)
    return path


def _scheduled(method: Method, gains: Array | None = None) -> Trajectory | None:
    """The fast path, a stretch at a time; None if it does not apply, or overflows."""
    horizon, bound = method.system.horizon, method.start()
    path = None
    for first in range(0, horizon, STRETCH):
        last = min(first + STRETCH, horizon)
        with np.errstate(all="ignore"):
            schedule = method.schedule(first, last - first)
            if schedule is None:
                return None
            given = None if gains is None else gains[first:last]
            stretch = riccati(schedule, bound, method.structure, given, guard=method.rounding == Rounding.UP)
        if not np.abs(stretch.bounds).max() < HUGE:
            return None
        if path is None:
            path = Trajectory.empty(method, bound)
            path.guarded = False
        path.own_gains[first:last] = stretch.gains
        path.own_bounds[first : last + 1] = method.current(stretch.bounds)
        path.steps, bound = last, stretch.bounds[-1]
        path.guarded |= stretch.guarded
    return path


def closed_form(method: Method, progress: Progress | None = None) -> Trajectory:
    """The closed-form gain at every step, whatever the limits."""
    if (path := _scheduled(method)) is not None:
        return path

    def pick(k: int, move: Move) -> tuple[Array, Array]:
        gain = move.step.best_gain(method.structure)
        return gain, move.step.bound(gain)

    return march(method, pick, progress=progress)


def follow(method: Method, gains: Array) -> Trajectory:
    """The bounds under given gains."""
    return _scheduled(method, gains) or march(method, lambda k, move: (gains[k], move.step.bound(gains[k])))


def with_clipping(path: Trajectory) -> Trajectory:
    """The path, or its gains under a bound that covers the encoders' clipping if they make that matter."""
    method = None if path.stopped else path.method.covering_clipping(path.own_gains, path.own_bounds)
    return path if method is None else follow(method, path.own_gains)
