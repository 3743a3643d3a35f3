"""The nodes and how they are tied together, as the user describes them."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from ..effects.link.round_robin import RoundRobin
from ..values import adapters
from ..values.series import Matrix
from .node import Node


@dataclass(frozen=True, eq=False)
class Interval:
    """An inner coupling known only to lie between `low` and `high`, entry by entry, at every step.

    The estimator uses the midpoint. `actual` is the value that `simulate` gives the true plant.
    """

    low: Matrix
    high: Matrix
    actual: Matrix = None


@dataclass(frozen=True, eq=False)
class Network:
    """Node i receives sum_j (outer[i, j] + zeta_i delta[i, j]) inner x_j.

    `outer` is an array, a SciPy sparse matrix or a NetworkX graph; with `laplacian`, its diagonal is set
    so that each row sums to zero. `perturbation` bounds the unknown |delta[i, j]|, as a matrix or as one
    number for every nonzero of `outer`; zeta_i is white with variance 1. `shared` names the noises,
    "process" or "sensor", that are one source for all nodes.
    """

    nodes: Sequence[Node]
    outer: Any = None
    inner: Matrix | Interval = None
    _: KW_ONLY
    laplacian: bool = False
    perturbation: Matrix = None
    shared: Sequence[str] = ()
    protocol: RoundRobin | None = None

    def __post_init__(self) -> None:
        # A graph becomes a matrix here, where the nodes' names are at hand.
        names = [getattr(node, "name", None) for node in self.nodes] if isinstance(self.nodes, Sequence) else []
        for field in ("outer", "perturbation"):
            if adapters.is_graph(getattr(self, field)):
                vars(self)[field] = adapters.graph_matrix(getattr(self, field), names)

    def __repr__(self) -> str:
        return f"Network({len(self.nodes)} nodes, {'uncoupled' if self.outer is None else 'coupled'})"
