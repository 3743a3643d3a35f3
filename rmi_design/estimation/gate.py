"""Leaving out samples that are too far from what was expected."""

from typing import Any

import numpy as np

from ..bounds.base import QuadraticMethod
from ..bounds.innovations import MOST_CARRIED, Innovations, innovations_of
from ..files.exports.running import MOST_GATED
from ..numerics.linalg import Array
from ..values.series import Series

GATED = (
    "Samples over {gate:g} standard deviations from their prediction are left out. That choice reads the error, so the "
    "bound holds only if those were faults, and no sample that fits the model was among them."
)


def stand_in(method: QuadraticMethod, gains: Array) -> Innovations | None:
    """The model that the gate has in C, where that is not the running bound, so that the two decide alike."""
    if method.system.stack.total > MOST_CARRIED or method.keeps_own_gains:
        return None
    model = innovations_of(method.running(), gains)
    return None if model is None or model.exact or model.schedule is None else model


class Gate:
    """`outside` counts each output's samples in a row that were outside. `closed` marks those last left out.

    The variances are the running bound's, or those of a `model` that stands in for it, whose moment is `spread`.
    """

    def __init__(self, width: float, outputs: int, measured: int, model: Innovations | None) -> None:
        self.width, self._is_sensor = width, np.arange(outputs) < measured
        self.outside, self.closed = np.zeros(outputs, dtype=int), np.zeros(outputs, dtype=bool)
        self.model, self.spread = model, np.zeros((0, 0)) if model is None else model.start

    def snapshot(self) -> dict[str, Array]:
        return {"outside": self.outside.copy()} | ({} if self.model is None else {"spread": self.spread.copy()})

    def restart(self, spread: Any) -> None:
        if self.model is not None and spread is not None:
            self.spread = Series(np.asarray(spread), "spread").covariance(len(self.spread))[0]

    def passed(self, received: Array, innovation: Array, variances: Array) -> Array:
        """The sample with NaN where it is left out. An innovation is NaN where there is no sample."""
        far = (innovation**2 > self.width**2 * variances) & self._is_sensor
        self.outside = np.where(np.isnan(innovation), self.outside, (self.outside + 1) * far)
        self.closed = far & (self.outside <= MOST_GATED)
        return np.where(self.closed, np.nan, received)

    def passed_by_model(self, model: Innovations, k: int, received: Array, innovation: Array) -> Array:
        passed = self.passed(received, innovation, model.variances(k, self.spread))
        self.spread = model.following(k, self.spread, ~(np.isnan(innovation) | self.closed))
        return passed
