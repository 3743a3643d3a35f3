from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...numerics.linalg import Array


@dataclass(frozen=True)
class RoundRobin:
    """The nodes with a sensor send in turn, the first at k = 1. The others' last values are held."""

    kind: ClassVar[str] = "round-robin"

    def age(self, k: int | Array, senders: int) -> Array:
        """How many steps before k each sender last had its turn."""
        return (np.asarray(k)[..., None] - 1 - np.arange(senders)) % senders
