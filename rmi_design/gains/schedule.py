"""Steps whose matrices are all known in advance."""

from dataclasses import dataclass

from ..numerics.clock import at
from ..numerics.linalg import Array
from ..numerics.rounding import Rounding, rounded_sandwich
from .quadratic import Quadratic


@dataclass(frozen=True)
class Schedule:
    """The transition A, its noise Q, the mean output H and its noise V, with one entry per step."""

    A: Array
    Q: Array
    H: Array
    V: Array
    filter: bool

    @property
    def is_constant(self) -> bool:
        return not any(stack.strides[0] for stack in (self.A, self.Q, self.H, self.V))

    def part(self, steps: slice) -> "Schedule":
        return Schedule(self.A[steps], self.Q[steps], self.H[steps], self.V[steps], self.filter)

    def step(self, k: int, P: Array) -> Quadratic:
        """From the bound P. The entries repeat."""
        A, Q, H, V = (at(stack, k) for stack in (self.A, self.Q, self.H, self.V))
        return Quadratic(rounded_sandwich(A, P, Rounding.UP) + Q, H, V) if self.filter else Quadratic(P, H, V, A, Q)
