"""The simulator's supply of white noise."""

from concurrent.futures import Executor
from math import prod
from typing import Literal

import numpy as np

from ..numerics.linalg import Array

NoiseLaw = Literal["gaussian", "bounded"]
EDGE = 3**0.5  # of the uniform law with variance 1


class WhiteNoise:
    """Unit white noise. Drawing it is half the work of a linear simulation, so a `helper` thread may draw
    the next stretch meanwhile. The numbers are the same either way."""

    def __init__(self, rng: np.random.Generator, law: NoiseLaw, stretch: int, helper: Executor | None) -> None:
        self._rng, self._helper = rng, helper
        self._gaussian = law == "gaussian"
        self._stretch = max(stretch, 10_000)
        self._left = np.zeros(0)
        self._coming = helper.submit(self._draw) if helper else None

    def _draw(self) -> Array:
        if self._gaussian:
            return self._rng.standard_normal(self._stretch)
        return self._rng.uniform(-EDGE, EDGE, self._stretch)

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
