"""The simulator's supply of white noise."""

from concurrent.futures import Executor
from contextlib import suppress
from math import prod
from typing import Literal

import numpy as np

from ..kernels.loading import Kernel, Unavailable, repays
from ..numerics.linalg import Array

NoiseLaw = Literal["gaussian", "bounded"]
EDGE = 3**0.5  # of the uniform law with variance 1
# About what the kernel saves on one normal number, in seconds.
NUMBER_SAVING = 6e-9
FIRST_STRETCH, LONGEST_STRETCH = 30_000, 500_000
_STANDARD_NORMALS = Kernel("normals", "standard_normals")


class WhiteNoise:
    """Unit white noise, drawn in stretches. A `helper` thread may draw the next one meanwhile.

    The numbers depend on neither. A helper's stretches grow: a thread gets a core of its own only for long tasks.
    """

    def __init__(self, rng: np.random.Generator, law: NoiseLaw, helper: Executor | None = None) -> None:
        self._rng, self._helper = rng, helper
        self._gaussian = law == "gaussian"
        self._stretch = FIRST_STRETCH
        self._left = np.zeros(0)
        self._coming = helper.submit(self._draw) if helper else None

    def _draw(self) -> Array:
        count = self._stretch
        if self._helper is not None:
            self._stretch = min(count + count // 4, LONGEST_STRETCH)
        if not self._gaussian:
            return self._rng.uniform(-EDGE, EDGE, count)
        if repays(NUMBER_SAVING * count):
            with suppress(Unavailable):
                return _STANDARD_NORMALS(self._rng, count)
        return self._rng.standard_normal(count)

    def _next_stretch(self) -> Array:
        if self._helper is None or self._coming is None:
            return self._draw()
        stretch, self._coming = self._coming.result(), self._helper.submit(self._draw)
        return stretch

    def __call__(self, shape: tuple[int, ...]) -> Array:
        wanted, parts = prod(shape), []
        while wanted > len(self._left):
            parts.append(self._left)
            wanted, self._left = wanted - len(self._left), self._next_stretch()
        taken, self._left = self._left[:wanted], self._left[wanted:]
        return (np.concatenate([*parts, taken]) if parts else taken).reshape(shape)
