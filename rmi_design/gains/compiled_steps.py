"""A schedule's steps through the compiled kernel, with or without data."""

from functools import partial
from typing import Any

import numpy as np

from ..kernels.loading import Kernel, Unavailable
from ..numerics.linalg import Array
from .schedule import Schedule
from .structure import Structure

# From this many steps on, compiling the loops for the sizes at hand repays itself. They must be small for that.
OWN_SIZES_FROM, LARGEST_OWN_SIZE = 20_000, 12
# Past this size, BLAS is quicker than plain loops.
LARGEST_STATE = 32
_NO_ROWS, _NO_STACK = np.empty((0, 0)), np.empty((0, 0, 0))
_KERNEL = Kernel("kalman_steps", "kalman_steps")


def _kalman_steps(*arguments: Any) -> tuple[int, bool]:
    """The steps that were taken, which are none if there is no kernel; and whether rounding mattered."""
    try:
        return _KERNEL(*arguments)
    except Unavailable:
        return 0, False


def _compact(stack: Array) -> Array:
    """The kernel is compiled for one kind of array, and a read-only one would be another."""
    return np.require(stack[:1] if stack.strides[0] == 0 else stack, float, ["C", "W"])


class CompiledSteps:
    """`gains` None takes the closed form. `work` is how many steps the whole job has."""

    def __init__(self, schedule: Schedule, structure: Structure, gains: Array | None, work: int = 0) -> None:
        self.outputs, self.size = m, n = schedule.H.shape[1:]
        own_sizes = work >= OWN_SIZES_FROM and 0 < min(n, m) <= max(n, m) <= LARGEST_OWN_SIZE
        sizes = ((0,) * n, (0,) * m) if own_sizes else (np.empty(n), np.empty(m))
        groups = np.zeros((len(structure.groups), n + m), dtype=bool)
        for marks, (rows, columns) in zip(groups, structure.groups, strict=True):
            marks[rows] = marks[n + columns] = True
        stacks = map(_compact, (schedule.A, schedule.Q, schedule.H, schedule.V))
        given = _NO_STACK if gains is None else _compact(gains)
        self.kernel = partial(_kalman_steps, *sizes, *stacks, schedule.filter, groups, given)

    def design(self, P: Array, steps: int, negligible: float) -> tuple[Array, Array, bool] | None:
        """The gains, the bounds, and whether rounding mattered; None if a step needs the NumPy code."""
        bounds, gains = np.empty((steps + 1, *P.shape)), np.empty((steps, self.size, self.outputs))
        bounds[0] = P
        done, guarded = self.kernel(0, negligible, _NO_ROWS, _NO_ROWS, bounds, gains, _NO_ROWS, _NO_STACK)
        return (gains, bounds, guarded) if done == steps else None
