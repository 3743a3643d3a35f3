"""Steps whose matrices are all known in advance."""

from dataclasses import dataclass

from ..numerics.linalg import Array


@dataclass(frozen=True)
class Schedule:
    """The transition A, its noise Q, the mean output H and its noise V, with one entry per step."""

    A: Array
    Q: Array
    H: Array
    V: Array
    filter: bool
