"""The estimator's own recursion, which any gain drives."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..numerics.blocks import BlockDiagonal, Matrices
from ..numerics.linalg import Array, apply
from ..system.system import System


def in_mode(mode: Any, values: list[Array]) -> Array:
    """The value of one mode, or of each run's own."""
    return values[mode] if np.ndim(mode) == 0 else np.array(values)[mode, np.arange(len(mode))]


class Observer:
    """x^(k+1) = prediction + K (y - expected output). With delays, `estimate` holds past states too."""

    # Under Switching, the modes of the next step's move and of its sample: two numbers, or two for each run.
    modes: tuple[Any, Any] = (0, 0)
    # Whether f and h are continued from their region, as fixed gains need. An extended Kalman filter takes them whole.
    continued = True
    # The run-time input at the time of the next step's sample.
    shown: Array | None = None

    def __init__(self, system: System, start: Array) -> None:
        self.system, self.k = system, 0
        self.estimate = system.stacked(start)

    @property
    def state(self) -> Array:
        return self.estimate[..., : self.system.states.total]

    def _in_mode(self, mode: Any, value: Callable[[System], Array]) -> Array:
        switched = self.system.switched
        return value(self.system) if switched is None else in_mode(mode, list(map(value, switched.modes)))

    def predict(self, u: Array | None = None) -> Array:
        return self._in_mode(self.modes[0], lambda system: system.advance(self.k, self.estimate, u, self.continued))

    def expected(self, prediction: Array) -> Array:
        """The mean of the sample that this step reads."""
        form = self.system.form
        time, stack = form.sampled(self.k), form.measured(self.estimate, prediction)

        def of(system: System) -> Array:
            return system.completed(time, system.links.H.apply(time, stack), stack, self.shown, self.continued)

        return self._in_mode(self.modes[1], of)

    def usable(self, received: Array | None = None) -> Array | None:
        """Which entries of this step's sample count: those that are fresh and not NaN. None if all do."""
        fresh = self.fresh()
        if received is None or not (missing := np.isnan(received)).any():
            return fresh
        return ~missing if fresh is None else fresh & ~missing

    def fresh(self) -> Array | None:
        return self.system.links.scheduled(self.system.form.sampled(self.k))

    def correct(self, prediction: Array, gain: Matrices, received: Array, usable: Array | None) -> Array:
        """Move to the next step, and return the innovation, which is zero where it was not usable."""
        innovation = received - self.expected(prediction)
        if usable is not None:
            innovation = np.where(usable, innovation, 0.0)
        if self.system.switched and gain.ndim > 2:
            gain = gain[self.modes[1]]
        change = gain.times(innovation) if isinstance(gain, BlockDiagonal) else apply(gain, innovation)
        self.move_to(prediction + change)
        return innovation

    def move_to(self, estimate: Array) -> None:
        self.estimate = estimate
        self.k += 1
