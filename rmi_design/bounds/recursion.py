"""Running a method over the horizon, with no data. If the horizon does not end, the result is the settled period."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..gains.constraint import MET
from ..gains.riccati import riccati
from ..lowering.view import Sample
from ..numerics.blocks import Matrices, traces
from ..numerics.clock import over
from ..numerics.fixed_point import Unsettled
from ..numerics.linalg import HUGE, Array, empty_stack
from ..numerics.rounding import Rounding
from ..pulse import Progress, beat
from .base import QuadraticMethod
from .steady import UNSETTLED, closed_form_gains, settled_state
from .terms.rule import Move

# How long a step-by-step design may take to repeat itself, and how closely it must.
MOST_STEPS, REPEATING = 300, 1e-9
# A bound that has grown by this factor is past any transient. The warnings quote it.
DIVERGED = 1000

Pick = Callable[[int, Move], tuple[Array, Array]]


def stretch_of(size: int) -> int:
    """How many steps the fast path takes at once, for a bound of this size."""
    return max(128, 40_000 // size**2)


def taking(method: QuadraticMethod, gains: Array | None) -> Pick:
    """What picks these gains, or else the closed form."""

    def pick(k: int, move: Move) -> tuple[Array, Array]:
        gain = method.gain(gains, k, move)
        return gain, move.step.bound(gain)

    return pick


class Recursion:
    """A method's bound, step by step. `state` is what the method carries, and `bound` what it says of the error.

    A method that reads the estimate is fed the samples of the noise-free plant.
    """

    def __init__(self, method: QuadraticMethod, start: Array | None = None, k: int = 0) -> None:
        self.method, self.k = method, k
        self.state = method.start() if start is None else start
        self.bound = method.bound_of(self.state)
        self._observer = method.observer(method.system.xhat0)
        self._plant = method.observer(method.system.x0)

    def advance(self, pick: Pick, usable: Array | None = None) -> tuple[Move, Array]:
        """Take one step with the (gain, bound) that `pick` returns. Raises OverflowError."""
        beat()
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
                move = method.move(self.k, self.state, usable, sample)
                gain, bound = pick(self.k, move)
            except np.linalg.LinAlgError:
                raise OverflowError from None
            if not bound.max(initial=0.0) < HUGE:
                raise OverflowError
            if sample is not None:
                observer.correct(sample.prediction, method.gains(gain), sample.received, usable)
                self._plant.move_to(following)
            self.state = move.step.following(gain, bound)
        self.k, self.bound = self.k + 1, bound
        return move, gain


@dataclass
class Trajectory:
    """Gains and bounds in a method's layout, filled for the first `steps` steps. `stopped` ended it early.

    `first_state` and `last_state` are the method's own, at its two ends.
    """

    method: QuadraticMethod
    own_gains: Array
    own_bounds: Array
    first_state: Array
    last_state: Array
    steps: int = 0
    stopped: Exception | None = None
    guarded: bool = True  # false where the allowance for rounding is known to be negligible

    @classmethod
    def empty(cls, method: QuadraticMethod, start: Array, steps: int) -> "Trajectory":
        first = method.current(method.bound_of(start))
        bounds = empty_stack(steps + 1, first.shape)
        bounds[0] = first
        return cls(method, empty_stack(steps, (*first.shape[:-2], *method.structure.mask.shape)), bounds, start, start)

    @property
    def gains(self) -> Matrices:
        return self.method.gains(self.own_gains[: self.steps])

    @property
    def bounds(self) -> Matrices:
        return self.method.bounds(self.own_bounds[: self.steps + 1])

    @cached_property
    def mean_trace(self) -> float:
        """Over k = 1..N. It is infinite if the path has stopped, as `excess` is."""
        return np.inf if self.stopped else float(traces(self.bounds)[1:].mean())

    @cached_property
    def excess(self) -> float:
        """The largest usage of a limit, or MET if that is less."""
        return np.inf if self.stopped else max(float(self.method.problem.constraints.usage(self.bounds).max()), MET)


def _stepwise(
    recursion: Recursion,
    pick: Pick,
    steps: int,
    stops: tuple[type[Exception], ...] = (),
    progress: Progress | None = None,
) -> Trajectory:
    method = recursion.method
    path = Trajectory.empty(method, recursion.state, steps)
    caught: tuple[type[Exception], ...] = (OverflowError, *stops)
    for j in range(steps):
        try:
            path.own_gains[j] = recursion.advance(pick)[1]
        except caught as error:
            # A search keeps its failed passes, which need no room for the rest of the horizon.
            path.stopped, path.own_bounds = error, path.own_bounds[: j + 1].copy()
            break
        path.own_bounds[j + 1] = method.current(recursion.bound)
        path.steps, path.last_state = j + 1, recursion.state
        if progress:
            progress("designing", j + 1, steps)
    return path


def _scheduled(method: QuadraticMethod, start: Array, first: int, steps: int, gains: Array | None) -> Trajectory | None:
    """The fast path, a stretch at a time; None if it does not apply, or overflows."""
    path = None
    at_once = stretch_of(method.system.stack.total)
    for done in range(0, steps, at_once):
        beat()
        count = min(at_once, steps - done)
        with np.errstate(all="ignore"):
            schedule = method.schedule(first + done, count)
            if schedule is None:
                return None
            if path is None:
                path = replace(Trajectory.empty(method, start, steps), guarded=False)
            given = None if gains is None else over(gains, first + done, count)
            stretch = riccati(
                schedule, path.last_state, method.structure, given, method.view.rounding == Rounding.UP, steps
            )
        if not np.abs(stretch.bounds).max() < HUGE:
            return None
        path.own_gains[done : done + count] = stretch.gains
        path.own_bounds[done : done + count + 1] = method.current(stretch.bounds)
        path.steps, path.last_state = done + count, stretch.bounds[-1]
        path.guarded |= stretch.guarded
    return path


def under_gains(
    method: QuadraticMethod,
    gains: Array | None,
    steps: int,
    start: Array | None = None,
    first: int = 0,
    progress: Progress | None = None,
) -> Trajectory:
    """The bounds over so many steps from k = `first`. The gains repeat if there are fewer. None is the closed form."""
    start = method.start() if start is None else start
    path = _scheduled(method, start, first, steps, gains)
    return path or _stepwise(Recursion(method, start, first), taking(method, gains), steps, (), progress)


def unsettled(method: QuadraticMethod, reason: Exception | None = None) -> Trajectory:
    stopped = reason if isinstance(reason, Unsettled) else Unsettled(UNSETTLED)
    return replace(Trajectory.empty(method, method.start(), method.system.horizon), stopped=stopped)


def follow(method: QuadraticMethod, gains: Array) -> Trajectory:
    """The bounds under given gains."""
    if not method.system.clock.infinite:
        return under_gains(method, gains, len(gains))
    gains = gains if method.unobservable is None else method.unobservable.blind(gains)
    method = method.in_view(transient=False)
    try:
        with np.errstate(all="ignore"):
            return under_gains(method, gains, len(gains), settled_state(method, gains))
    except (OverflowError, np.linalg.LinAlgError) as reason:
        return unsettled(method, reason)


def _steady_closed_form(method: QuadraticMethod, guide: QuadraticMethod) -> Trajectory:
    try:
        with np.errstate(all="ignore"):
            for gains in closed_form_gains(guide):
                if (path := follow(method, gains)).stopped is None:
                    return path
        raise Unsettled(UNSETTLED)
    except (OverflowError, np.linalg.LinAlgError) as reason:
        return unsettled(method, reason)


def closed_form(
    method: QuadraticMethod, progress: Progress | None = None, guide: QuadraticMethod | None = None
) -> Trajectory:
    """The closed-form gain at every step, whatever the limits. With a `guide`, the gains are that method's."""
    guide = guide or method
    if method.system.clock.infinite:
        return _steady_closed_form(method, guide)
    path = under_gains(guide, None, method.system.horizon, progress=progress)
    return path if guide is method or path.stopped else follow(method, path.own_gains)


def gains_repeat(gains: Array, last: Array | None) -> bool:
    """Whether those of one period are those of the last."""
    return last is not None and np.abs(gains - last).max(initial=0.0) <= REPEATING * np.abs(last).max(initial=0.0)


def march(
    method: QuadraticMethod,
    pick: Pick,
    stops: tuple[type[Exception], ...] = (),
    progress: Progress | None = None,
    start: Array | None = None,
    enough: Callable[[Array], bool] | None = None,
) -> Trajectory:
    """Run the horizon. An overflow, or one of `stops` raised by `pick`, ends it and is kept in the result.

    If the horizon does not end, it runs from `start` until the gains repeat or are `enough`, and then certifies those.
    """
    period, recursion = method.system.horizon, Recursion(method, start)
    if not method.system.clock.infinite:
        return _stepwise(recursion, pick, period, stops, progress)
    last = None
    for _ in range(1 + max(MOST_STEPS // period, 10)):
        path = _stepwise(recursion, pick, period, stops)
        if path.stopped is not None:
            return path
        if gains_repeat(path.own_gains, last) or (enough is not None and enough(path.own_gains)):
            break
        last = path.own_gains
    return follow(method, path.own_gains)


def divergence(sizes: Array) -> int | None:
    """The step at which a bound that grows geometrically to the end passed 1,000 times its early size."""
    if np.isinf(sizes[-1]) and np.isfinite(sizes[0]):
        return divergence(sizes[: np.argmax(np.isinf(sizes))]) or int(np.argmax(np.isinf(sizes)))
    if len(sizes) < 9 or sizes.max() <= DIVERGED * sizes[0]:
        return None
    early, second, third, last = (float(part.max()) for part in np.array_split(sizes, 4))
    if last > 5 * third > 25 * second and last > DIVERGED * max(early, second) > 0:
        return int(np.argmax(sizes > DIVERGED * (early or second)))
    return None
