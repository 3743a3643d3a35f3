"""The estimator's own recursion, when it is told the modes."""

from typing import Any

import numpy as np

from ...numerics.blocks import Matrices
from ...numerics.linalg import Array, apply
from ..observer import Observer


def in_mode(mode: Any, values: list[Array]) -> Array:
    """The value of one mode, or of each run's own."""
    return values[mode] if np.ndim(mode) == 0 else np.array(values)[mode, np.arange(len(mode))]


class ModalObserver(Observer):
    """`modes` are those of the next step's move and of its sample: two numbers, or two for each run."""

    def predict(self, u: Array | None = None) -> Array:
        return in_mode(self.modes[0], [mode.advance(self.k, self.estimate, u) for mode in self.system.each_mode])

    def expected(self, prediction: Array) -> Array:
        form = self.system.form
        time, stack = form.sampled(self.k), form.measured(self.estimate, prediction)
        return in_mode(self.modes[1], [mode.links.H.apply(time, stack) for mode in self.system.each_mode])

    def change(self, gain: Matrices, innovation: Array) -> Array:
        gain = np.asarray(gain)
        return apply(gain if gain.ndim == 2 else gain[self.modes[1]], innovation)
