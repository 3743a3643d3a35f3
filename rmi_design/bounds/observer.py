"""The estimator's own recursion, which any gain drives."""

from typing import Any

import numpy as np

from ..numerics.blocks import BlockDiagonal, Matrices
from ..numerics.linalg import Array, apply
from ..system.system import System


class Observer:
    """x^(k+1) = prediction + K (y - expected output). With delays, `estimate` holds past states too."""

    # Under Switching, the modes of the next step.
    modes: tuple[Any, Any] = (0, 0)

    def __init__(self, system: System, start: Array) -> None:
        self.system, self.k = system, 0
        self.estimate = system.stacked(start)

    @property
    def state(self) -> Array:
        return self.estimate[..., : self.system.states.total]

    def predict(self, u: Array | None = None) -> Array:
        return self.system.advance(self.k, self.estimate, u)

    def expected(self, prediction: Array) -> Array:
        """The mean of the sample that this step reads."""
        form = self.system.form
        return self.system.links.H.apply(form.sampled(self.k), form.measured(self.estimate, prediction))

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
        self.move_to(prediction + self.change(gain, innovation))
        return innovation

    def change(self, gain: Matrices, innovation: Array) -> Array:
        return gain.times(innovation) if isinstance(gain, BlockDiagonal) else apply(gain, innovation)

    def move_to(self, estimate: Array) -> None:
        self.estimate = estimate
        self.k += 1
