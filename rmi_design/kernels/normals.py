"""Standard normal numbers. Numba's sampler gives the very numbers that NumPy's does, in half the time."""

import numpy as np

from ..numerics.linalg import Array
from .loading import compiled_exactly


@compiled_exactly
def standard_normals(rng: np.random.Generator, count: int) -> Array:
    """The twin of ``rng.standard_normal(count)``."""
    numbers = np.empty(count)
    for i in range(count):
        numbers[i] = rng.standard_normal()
    return numbers
