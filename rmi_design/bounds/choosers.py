"""Methods that choose their own gains, besides bounding them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..gains.picker import Choice
from ..gains.solvers.backends import Backend
from ..numerics.linalg import Array
from .terms.rule import Move


@dataclass(frozen=True)
class OwnStatement:
    """A method's own inequalities [[Y - rest, side], [side', corner]] >= 0, with tr Y added to the cost.

    Each maps the gain and a symmetric matrix of `multipliers` rows to (rest, side, corner), and is affine in both.
    """

    size: int
    multipliers: int
    inequalities: dict[str, Callable[[Array, Array], tuple[Array, Array, Array]]]


class OwnInequalities(ABC):
    """It meets gamma by inequalities of its own."""

    @abstractmethod
    def own_picker(self, backend: Backend) -> Callable[[int, Move], Choice]:
        """What picks each step's gain."""

    @abstractmethod
    def own_statement(self, backend: Backend, steps: Sequence[Move]) -> OwnStatement:
        """The inequalities of the last of these steps, found by taking the earlier ones again."""
