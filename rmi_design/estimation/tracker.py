"""An estimator fed with data: one run or a batch of runs, with fixed gains or gains computed as it goes."""

from contextlib import suppress
from typing import NamedTuple, cast

import numpy as np

from ..bounds.base import QuadraticMethod
from ..bounds.recursion import Pick, Recursion, taking
from ..bounds.terms.modal import AlongModes
from ..bounds.terms.rule import PLAIN, Move
from ..lowering.view import Sample
from ..numerics.linalg import EPSILON, HUGE, Array, outer
from ..numerics.rounding import rms
from .gate import Gate


class Taken(NamedTuple):
    """What one step used: its gain, the method's state and the bound after it, its move, and the guide's moment."""

    gain: Array
    state: Array
    bound: Array
    move: Move | None
    moment: Array | None


class Guide:
    """A recursion that picks the gains and claims no bound.

    If `typical`, it is the model of the error to expect. Otherwise it is the method's own, past its overflow.
    """

    def __init__(self, method: QuadraticMethod, typical: bool, moment: Array | None = None) -> None:
        self.typical = typical
        self.follow(method)
        self.moment = self.method.start() if moment is None else moment
        self._gain = np.zeros((*self.moment.shape[:-2], *method.structure.mask.shape))

    def follow(self, method: QuadraticMethod) -> None:
        self.method = method.under(PLAIN, typical=True) if self.typical else method

    def advance(self, k: int, usable: Array | None, sample: Sample | None) -> tuple[Array, Move | None]:
        """A moment that overflows stays where it was, and so does a gain."""
        move = None
        with suppress(np.linalg.LinAlgError):
            move = self.method.move(k, self.moment, usable, sample)
            gain = self.method.gain(None, k, move)
            self._gain, self.moment = unless_huge(gain, self._gain), unless_huge(move.step.bound(gain), self.moment)
        return self._gain, move


def unless_huge(new: Array, old: Array) -> Array:
    fits = np.abs(new) < HUGE
    return new if fits.all() else np.where(fits.all(axis=(-2, -1), keepdims=True), new, old)


def _same(moment: Array | None, last: Array | None) -> bool:
    return moment is None or last is None or bool((np.abs(moment - last) <= 4 * EPSILON * outer(rms(last))).all())


class Tracker:
    """`gains` are in the method's own layout; None computes them. Without `bounded`, fixed gains skip the bound.

    Computed gains minimise each step's bound, or if `typical` the error to expect. The bound is that of the gains used.
    """

    def __init__(
        self,
        method: QuadraticMethod,
        gains: Array | None,
        runs: int | None = None,
        bounded: bool = True,
        typical: bool = False,
    ) -> None:
        self.method = method = method.running() if bounded else method
        self.gains, self.bounded = gains, bounded
        start = method.system.xhat0
        self.observer = method.observer(start if runs is None else np.tile(start, (runs, 1)))
        self._live = gains is None and method.reads_data
        self._recursion = Recursion(method) if bounded and not self._live else None
        # What the method carries, and the bound that follows from it.
        self.state = method.start() if bounded else np.zeros(())
        self.bound = method.bound_of(self.state) if bounded else self.state
        self.previous = np.full(method.system.outputs.total, np.nan)
        self.move: Move | None = None
        self.gate: Gate | None = None
        self.guide = Guide(method, typical=True) if typical else None
        self.overflowed = False
        # A paper's recursion overflows in the runs that lose track. A simulation counts those, and the others go on.
        self.loses_runs = self._live and runs is not None and not method.on_loop
        # With no end to time and no sample missing, the steps come to repeat. These are the last ones, by phase.
        self._period = method.system.horizon if method.time_invariant else 0
        self._cycle: dict[int, Taken] = {}
        self._repeated = 0

    def restart(self, k: int, estimate: Array, bound: Array) -> None:
        self.observer.k, self.observer.estimate, self.state, self.bound = k, estimate, bound, bound
        self._repeated = 0

    def give_up_bound(self) -> None:
        """From here on it is infinite. Computed gains go on from the last `state`."""
        self.overflowed = True
        shape = self.method.bound_of(self.method.start()).shape
        self.bound = np.broadcast_to(np.where(np.eye(shape[-1]), np.inf, 0.0), shape)
        if self.gains is None and self.guide is None:
            self.guide = Guide(self.method, typical=False, moment=self.state)

    def follow(self, method: QuadraticMethod) -> None:
        """Go on under the method of another problem, which has the same states and outputs."""
        self.method = method = method.running()
        self.observer.system, self._recursion = method.system, None if self._live else Recursion(method)
        self._period, self._cycle, self._repeated = method.system.horizon if method.time_invariant else 0, {}, 0
        if self.guide is not None:
            self.guide.follow(method)

    def _sample(self, prediction: Array, received: Array, u: Array | None) -> Sample:
        return Sample(self.observer.estimate, prediction, received, self.previous, u, self.observer.shown)

    def _gated(self, gate: Gate, received: Array, prediction: Array, u: Array | None) -> Array:
        observer, usable = self.observer, self.observer.usable(received)
        innovation = np.where(True if usable is None else usable, received - observer.expected(prediction), np.nan)
        if gate.model is not None:
            return gate.passed_by_model(gate.model, observer.k, received, innovation)
        sample = self._sample(prediction, received, u) if self._live else None
        state = self.bound if self._live else self.state
        move = None if self.overflowed else self.method.move(observer.k, state, usable, sample)
        return gate.passed(received, innovation, self.innovation_bounds(move))

    def innovation_bounds(self, move: Move | None) -> Array:
        if move is None or self.overflowed:
            return np.full(self.method.system.outputs.total, np.inf)
        spread = move.step.innovation()
        return self.method.system.outputs.flatten(spread) if spread.ndim == 2 else spread

    def tell(self, moves: int, sampled: int) -> None:
        """Under Switching, the modes of the next step."""
        cast(AlongModes, self.method).tell(moves, sampled)
        if self.guide is not None:
            cast(AlongModes, self.guide.method).tell(moves, sampled)
        self.observer.modes = moves, sampled

    def _under_bound(self, pick: Pick, usable: Array | None, sample: Sample | None) -> Array:
        """Take the bound one step on, and return the gain. Raises OverflowError, and has then changed nothing."""
        k, recursion = self.observer.k, self._recursion
        if recursion is not None:
            recursion.k, recursion.state = k, self.state
            self.move, gain = recursion.advance(pick, usable)
            self.state, self.bound = recursion.state, recursion.bound
            return gain
        move = self.method.move(k, self.bound, usable, sample)
        gain, bound = pick(k, move)
        if not (self.loses_runs or bound.max() < HUGE):
            raise OverflowError
        self.move, self.state, self.bound = move, bound, bound
        return gain

    def _next_gain(self, usable: Array | None, sample: Sample | None) -> Array:
        k, guide, pick = self.observer.k, self.guide, taking(self.method, self.gains)
        if guide is not None:
            gain, self.move = guide.advance(k, usable, sample)
            pick = lambda _, move: (gain, move.step.bound(gain))  # noqa: E731
        if not self.overflowed:
            with suppress(OverflowError, np.linalg.LinAlgError):
                return self._under_bound(pick, usable, sample)
            self.give_up_bound()
        if self.guide is None:
            return self.method.gain(self.gains, k, cast(Move, self.move))  # given gains do not read the move
        return self._next_gain(usable, sample) if guide is None else gain

    def _offline_gain(self, usable: Array | None, whole: bool) -> Array:
        phase = self.observer.k % self._period if whole and self._period and not self.overflowed else None
        if phase is None:
            self._cycle, self._repeated = {}, 0
            return self._next_gain(usable, None)
        last, guide = self._cycle.get(phase), self.guide
        if last is not None and self._repeated >= self._period:
            self.state, self.bound, self.move = last.state, last.bound, last.move
            if guide is not None:
                guide.moment = cast(Array, last.moment)
            return last.gain
        gain = self._next_gain(usable, None)
        taken = self._cycle[phase] = Taken(
            gain, self.state, self.bound, self.move, None if guide is None else guide.moment
        )
        same = last is not None and _same(taken.state, last.state) and _same(taken.moment, last.moment)
        self._repeated = self._repeated + 1 if same else 0
        return gain

    def step(self, received: Array, u: Array | None = None) -> tuple[Array, Array]:
        """Take one sample, and the input that acted since the last.

        Returns the gain, and the innovation with NaN where it was not used.
        """
        observer, k = self.observer, self.observer.k
        prediction = observer.predict(u)
        received = received if self.gate is None else self._gated(self.gate, received, prediction, u)
        usable = observer.usable(received)
        if self._live:
            gain = self._next_gain(usable, self._sample(prediction, received, u))
            self.previous = received.copy()
            received = received if self.move is None or self.move.centre is None else self.move.centre
        elif self.bounded:
            gain = self._offline_gain(usable, whole=usable is None or not np.isnan(received).any())
        else:
            assert self.gains is not None
            gain = self.gains[k % len(self.gains)]
        innovation = observer.correct(prediction, self.method.gains(gain), received, usable)
        return gain, innovation if usable is None else np.where(usable, innovation, np.nan)
