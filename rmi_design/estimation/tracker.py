"""An estimator fed with data: one run or a batch of runs, with fixed gains or gains computed as it goes."""

from typing import NamedTuple, cast

import numpy as np

from ..bounds.base import QuadraticMethod
from ..bounds.recursion import Recursion, taking
from ..bounds.terms.modal import AlongModes
from ..bounds.terms.rule import Move
from ..lowering.view import Sample
from ..numerics.linalg import EPSILON, Array, outer
from ..numerics.rounding import rms
from .gate import Gate


class Taken(NamedTuple):
    """What one step used: its gain, the method's state and the bound after it, and its move."""

    gain: Array
    state: Array
    bound: Array
    move: Move | None


class Tracker:
    """`gains` are in the method's own layout; None computes them. Without `bounded`, fixed gains skip the bound."""

    def __init__(
        self, method: QuadraticMethod, gains: Array | None, runs: int | None = None, bounded: bool = True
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
        # With no end to time and no sample missing, the steps come to repeat. These are the last ones, by phase.
        self._period = method.system.horizon if method.time_invariant else 0
        self._cycle: dict[int, Taken] = {}
        self._repeated = 0

    def restart(self, k: int, estimate: Array, bound: Array) -> None:
        self.observer.k, self.observer.estimate, self.state, self.bound = k, estimate, bound, bound
        self._repeated = 0

    def follow(self, method: QuadraticMethod) -> None:
        """Go on under the method of another problem, which has the same states and outputs."""
        self.method = method = method.running()
        self.observer.system, self._recursion = method.system, None if self._live else Recursion(method)
        self._period, self._cycle, self._repeated = method.system.horizon if method.time_invariant else 0, {}, 0

    def _gated(self, gate: Gate, received: Array, prediction: Array) -> Array:
        observer, usable = self.observer, self.observer.usable(received)
        innovation = np.where(True if usable is None else usable, received - observer.expected(prediction), np.nan)
        if gate.model is not None:
            return gate.passed_by_model(gate.model, observer.k, received, innovation)
        sample = Sample(observer.estimate, prediction, received, self.previous) if self._live else None
        move = self.method.move(observer.k, self.bound if self._live else self.state, usable, sample)
        return gate.passed(received, innovation, self.innovation_bounds(move))

    def innovation_bounds(self, move: Move) -> Array:
        spread = move.step.innovation()
        return self.method.system.outputs.flatten(spread) if spread.ndim == 2 else spread

    def tell(self, moves: int, sampled: int) -> None:
        """Under Switching, the modes of the next step."""
        cast(AlongModes, self.method).tell(moves, sampled)
        self.observer.modes = moves, sampled

    def _offline_step(self, recursion: Recursion, usable: Array | None, whole: bool) -> Taken:
        k = self.observer.k
        if not (whole and self._period):
            self._cycle, self._repeated = {}, 0
        elif self._repeated >= self._period and k % self._period in self._cycle:
            return self._cycle[k % self._period]
        recursion.k, recursion.state = k, self.state
        move, gain = recursion.advance(taking(self.method, self.gains), usable)
        taken = Taken(gain, recursion.state, recursion.bound, move)
        if whole and self._period:
            last = self._cycle.get(k % self._period)
            same = last is not None and (np.abs(taken.state - last.state) <= 4 * EPSILON * outer(rms(last.state))).all()
            self._cycle[k % self._period], self._repeated = taken, self._repeated + 1 if same else 0
        return taken

    def step(self, received: Array, u: Array | None = None) -> tuple[Array, Array]:
        """Take one sample, and the input that acted since the last.

        Returns the gain, and the innovation with NaN where it was not used.
        """
        observer, k = self.observer, self.observer.k
        prediction = observer.predict(u)
        received = received if self.gate is None else self._gated(self.gate, received, prediction)
        usable = observer.usable(received)
        if self._live:
            sample = Sample(observer.estimate, prediction, received, self.previous)
            self.move = self.method.move(k, self.bound, usable, sample)
            gain, self.bound = taking(self.method, self.gains)(k, self.move)
            self.previous = received.copy()
            received = received if self.move.centre is None else self.move.centre
        elif self._recursion is not None:
            whole = usable is None or not np.isnan(received).any()
            gain, self.state, self.bound, self.move = self._offline_step(self._recursion, usable, whole)
        else:
            assert self.gains is not None
            gain = self.gains[k % len(self.gains)]
        innovation = observer.correct(prediction, self.method.gains(gain), received, usable)
        return gain, innovation if usable is None else np.where(usable, innovation, np.nan)
