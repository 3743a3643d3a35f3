"""How a second moment is stored: one matrix for the network, or one block per node.

The recipe of the bound is the same for both. A "moment" is on the stacked state, in the algebra's own layout.
"Blocks" are always [..., node, row, column], padded with zeros.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..effects.terms import UncertainGain
from ..loop.loop import Outputs
from ..numerics.blocks import Table, enlarge
from ..numerics.clock import at
from ..numerics.linalg import Array
from ..numerics.rounding import Rounding, rounded_sandwich
from ..system.chain import LinkMoments
from ..system.system import System


class Algebra(ABC):
    # The side of a moment.
    size: int
    # Whether two columns of a gain are of the same link.
    same_link: Array

    def __init__(
        self, system: System, rounding: Rounding, kept: Array | None = None, usable: Array | None = None
    ) -> None:
        """`kept` takes the unobservable modes out before each step, and `usable` takes them out of the outputs."""
        self.system, self.rounding, self.kept, self.usable = system, rounding, kept, usable

    def for_state(self) -> "Algebra":
        """The algebra for the true state's moments, which forgets other modes than the error's does."""
        return self

    def advance(self, k: int, stack: Array) -> Array:
        """The noise-free s(k+1)."""
        return self.system.advance(k, stack if self.kept is None else at(self.kept, k) @ stack)

    def moved(self, A: Array, moment: Array) -> Array:
        """A moment A', with the allowance for rounding."""
        return rounded_sandwich(A, moment, self.rounding)

    def stacked(self, moment: Array) -> Array:
        """The moment of s(0), from that of x(0)."""
        copies = self.system.lags + 1
        stacked = enlarge(np.tile(moment, (copies, copies)), self.size)
        return stacked + self._coming_noise(0) if self.system.holds_noise else stacked

    def _coming_noise(self, k: int | Array) -> Array:
        """The process noise's covariance, in the last block of s."""
        noise = self.process_noise(k)
        return np.pad(noise, [(0, 0)] * (noise.ndim - 2) + [(self.size - noise.shape[-1], 0)] * 2)

    def white(self, k: int | Array, blocks: Sequence[Array] = ()) -> Array:
        """The moment of the process noise that enters s(k+1), plus blocks that are uncorrelated between nodes."""
        noise = self._coming_noise(k + 1) if self.system.holds_noise else enlarge(self.process_noise(k), self.size)
        return noise + self.embedded(sum(blocks[1:], blocks[0])) if blocks else noise

    def cross(self, k: int | Array) -> Array | None:
        """E[n v'], for the sensor noise at step k and the process noise correlated with it, as that lies in s."""
        if (system := self.system).correlation is None:
            return None
        moment = self.read(system.correlation.moment, k)
        spare = self.size - moment.shape[-2]
        if system.holds_noise and not system.clock.infinite and np.any(k == system.horizon):
            moment = moment * np.asarray(k != system.horizon)[..., None, None]
        return np.pad(moment, [(0, 0)] * (moment.ndim - 2) + [(spare, 0) if system.holds_noise else (0, spare), (0, 0)])

    def initial_covariance(self) -> Array:
        """Of s(0)."""
        return self.stacked(self.read(self.system.P0, 0))

    @abstractmethod
    def read(self, table: Table, k: int | Array) -> Array:
        """A block-diagonal matrix at step k."""

    @abstractmethod
    def embedded(self, blocks: Array) -> Array:
        """The moment that has these blocks on the current state."""

    @abstractmethod
    def process_noise(self, k: int | Array) -> Array:
        """B Q B'."""

    @abstractmethod
    def outer(self, vector: Array) -> Array:
        """s s'."""

    @abstractmethod
    def stack_blocks(self, moment: Array) -> Array:
        """Each node's block, on its stacked states."""

    @abstractmethod
    def current_blocks(self, moment: Array) -> Array:
        """Each node's block, on its current state."""

    @abstractmethod
    def correlated(self, blocks: Array) -> Array:
        """Blocks of unknown correlation between nodes, as one term."""

    @abstractmethod
    def transition(self, k: Any, slopes: Array | None = None) -> Array:
        """The matrix that moves a moment, with the blocks `slopes` of f added."""

    def left_out(self, k: int, moment: Array) -> list[Array]:
        """Terms for the part of the known transition that `transition` leaves out."""
        return []

    @abstractmethod
    def uncertain(self, k: int, gains: Sequence[UncertainGain], second: Array) -> list[Array]:
        """Terms for the G Delta E x, from the state's second moment."""

    def carried(self, k: int, A: Array, gains: Sequence[UncertainGain], state: "StateMoments") -> list[Array]:
        """Terms that sum to A d + G Delta E x, for the state's deviation d."""
        return [self.moved(A, state.deviation), *self.uncertain(k, gains, state.second)]

    @abstractmethod
    def mean_output(self, k: Any) -> Array:
        """H."""

    @abstractmethod
    def by_output(self, values: Array) -> Array:
        """A vector over the network's outputs, laid out as the columns of a gain."""

    @abstractmethod
    def outputs(self, k: Any, moments: LinkMoments) -> Outputs:
        """The links' moments in the algebra's layout."""

    @abstractmethod
    def unknown_errors(self, sizes: Array) -> Array:
        """The moment of errors on the outputs, from their root mean squares [..., node, output]."""


@dataclass(frozen=True)
class StateMoments:
    """The true state as s = nominal + d: a noise-free trajectory, a bound on E[d d'], and one on E[s s']."""

    nominal: Array
    deviation: Array
    second: Array
