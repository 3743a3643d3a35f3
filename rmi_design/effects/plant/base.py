"""What every effect of the plant offers: a sampler and a term.

States are [run, node, state] and their moments [..., node, row, column], in zero-padded blocks.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import numpy as np

from ...numerics.blocks import Grid, Layout, Table, padded
from ...numerics.clock import Clock
from ...numerics.linalg import Array
from ..base import register
from ..terms import Term

Placement = Literal["actual", "low", "high", "ends", "uniform", "switching", "worst"]
DWELLS = (1, 2, 3, 4, 6, 10, 20)
Sampler = Callable[[int, Array], Array]


@dataclass(frozen=True)
class Site:
    """What an effect is told of the network that it is part of.

    `sizes` counts each node's plant states, `which` maps nodes to the distinct ones, and `outer(k)` is the sparse W.
    `inner` is Gamma, or its midpoint, as a stack of padded blocks.
    """

    clock: Clock
    states: Layout
    sizes: Array
    which: Array
    outer: Callable[[int], Any]
    support: Any
    inner: Array
    outputs: Layout
    labels: Sequence[str]

    def table(self, stacks: Sequence[Array]) -> Table:
        """From a stack of square matrices for each distinct node."""
        return Table(padded(stacks, self.states.width, self.states.width), self.which, Grid(self.states, self.states))


@dataclass
class Draws:
    """The randomness of a batch of runs. `noise(shape)` is white with variance 1.

    `deviation(k)` is each run's Gamma less its midpoint. It is drawn once, for every effect to read.
    """

    rng: np.random.Generator
    noise: Callable[[tuple[int, ...]], Array]
    runs: int
    uncertainty: Placement = "actual"
    inner: Any = None
    deviation: Callable[[int], Array] | None = None
    # What effects add to the sensors' signals: from k and the runs' states to [run, node, output].
    on_outputs: list[Sampler] = field(default_factory=list)
    # With "worst", the value in [-1, 1] of each parameter, for all runs. `count` says how many were asked for.
    point: Array | None = None
    count: int = 0

    def parameters(self, used: Array, constant: Array | bool = False) -> Callable[[int], Array]:
        """As a function of k, where in [-1, 1] each run puts each of the uncertain parameters that `used` marks."""
        shape = (self.runs, *used.shape)
        first, self.count = self.count, self.count + int(used.sum())
        if self.point is not None:
            values = np.zeros(shape)
            values[:, used] = self.point[first : self.count]
        elif self.uncertainty in ("low", "high"):
            values = np.full(shape, 1.0 if self.uncertainty == "high" else -1.0)
        elif self.uncertainty in ("ends", "switching"):
            values = self.rng.choice([-1.0, 1.0], shape)
        else:
            values = self.rng.uniform(-1, 1, shape)
        if self.uncertainty != "switching":
            return lambda k: values
        # Each run stays at an end for its own number of steps, so some run is near any resonance.
        dwell = self.rng.choice(DWELLS, (self.runs, *[1] * used.ndim))
        offset = self.rng.integers(0, 2 * dwell, shape)
        return lambda k: np.where(constant, values, 1.0 - 2.0 * ((k + offset) // dwell % 2))


class PlantEffect(ABC):
    """An addition to x(k+1) that the estimator cannot predict. `term` is None if it is identically zero."""

    term: Term | None

    @abstractmethod
    def sampler(self, draws: Draws) -> Sampler:
        """The addition as a function of k and of the runs' states."""


class NodeEffect(ABC):
    """What a user lists in a node's `uncertainty`. Defining a built-in one enters its `kind` into problem files."""

    kind: ClassVar[str]

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        register(cls)

    @classmethod
    @abstractmethod
    def _compiled(cls, site: Site, by_kind: Sequence[Sequence[Any]]) -> list[PlantEffect]:
        """From the effects of this class that each distinct node lists."""
