"""An estimator fed with data: one run or a batch of runs, with fixed gains or gains computed as it goes."""

import numpy as np

from ..methods.base import Method, Move, Sample
from ..methods.recursion import Recursion
from ..numerics.linalg import Array


class Tracker:
    """`gains` are in the method's own form; None computes them. Without `bounded`, fixed gains skip the bound."""

    def __init__(self, method: Method, gains: Array | None, runs: int | None = None, bounded: bool = True) -> None:
        self.method, self._gains, self.bounded = method, gains, bounded
        start = method.system.xhat0
        self.observer = method.observer(start if runs is None else np.tile(start, (runs, 1)))
        self._live = gains is None and method.reads_data
        self._recursion = Recursion(method) if bounded and not self._live else None
        self.bound = method.start() if bounded else np.zeros(())
        self._previous = np.full(method.system.outputs.total, np.nan)
        self.move: Move | None = None

    def _pick(self, k: int, move: Move) -> tuple[Array, Array]:
        gain = move.step.best_gain(self.method.structure) if self._gains is None else self._gains[k]
        return gain, move.step.bound(gain)

    def step(self, received: Array) -> tuple[Array, Array]:
        """Take one sample. Returns the gain, and the innovation with NaN where it was not used."""
        observer, k = self.observer, self.observer.k
        prediction, usable = observer.predict(), observer.usable(received)
        if self._live:
            sample = Sample(observer.estimate, prediction, received, self._previous)
            self.move = self.method.move(k, self.bound, usable, sample)
            gain, self.bound = self._pick(k, self.move)
            self._previous = received
            received = received if self.move.centre is None else self.move.centre
        elif self._recursion is not None:
            self.move, gain = self._recursion.advance(self._pick, usable)
            self.bound = self._recursion.bound
        else:
            assert self._gains is not None
            gain = self._gains[k]
        innovation = observer.correct(prediction, self.method.gains(gain), received, usable)
        return gain, innovation if usable is None else np.where(usable, innovation, np.nan)
