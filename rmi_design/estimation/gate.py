"""Leaving out samples that are too far from what was expected."""

import numpy as np

from ..files.exports.running import MOST_GATED
from ..numerics.linalg import Array

GATED = (
    "Samples over {gate:g} standard deviations from their prediction are left out. That choice reads the error, so the "
    "bound holds only if those were faults, and no sample that fits the model was among them."
)


class Gate:
    """`outside` counts each output's samples in a row that were outside. `closed` marks those last left out."""

    def __init__(self, width: float, outputs: int, measured: int) -> None:
        self.width, self._is_sensor = width, np.arange(outputs) < measured
        self.outside, self.closed = np.zeros(outputs, dtype=int), np.zeros(outputs, dtype=bool)

    def passed(self, received: Array, innovation: Array, variances: Array) -> Array:
        """The sample with NaN where it is left out. An innovation is NaN where there is no sample."""
        far = (innovation**2 > self.width**2 * variances) & self._is_sensor
        self.outside = np.where(np.isnan(innovation), self.outside, (self.outside + 1) * far)
        self.closed = far & (self.outside <= MOST_GATED)
        return np.where(self.closed, np.nan, received)
