"""The nodes and how they are tied together, as the user describes them."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal, get_args

from .. import ceilings
from ..effects.base import Protocol
from ..effects.plant.interval import Interval
from ..errors import ProblemError, require_choice
from ..values import adapters
from ..values.series import Matrix
from .node import Node

SharedNoise = Literal["process", "sensor"]


@dataclass(frozen=True, eq=False)
class Network:
    """Nodes, and the coupling between them.

    Node i receives ``sum_j (outer[i, j] + zeta_i delta[i, j]) inner x_j``.

    Parameters
    ----------
    nodes : list of Node
        Numbered from 0. The same object may be listed many times, and is then checked once.
    outer : matrix, sparse matrix or NetworkX graph, shape (nodes, nodes), optional
        The weights W. A directed edge from j to i sets ``W[i, j]``. The default is no coupling.
    inner : matrix or Interval, shape (n, n), default I
        Gamma: which states are coupled. A flat list is its diagonal.
    laplacian : bool, default False
        Set the diagonal of W so that each row sums to zero.
    perturbation : matrix or float, optional
        Bounds on the unknown ``|delta[i, j]|``; zeta_i is white with variance 1. One number applies to every
        nonzero of W.
    shared : list of {"process", "sensor"}, optional
        The noises that are one source for all nodes, entering through each node's B or D.
    protocol : RoundRobin, optional
        Which links send at each step. By default all do.

    Examples
    --------
    >>> node = rmi.Node(A=0.8, C=1, Q=0.1, R=0.2)
    >>> rmi.Network([node] * 3, outer=[[0, 0.1, 0], [0.1, 0, 0.1], [0, 0.1, 0]], laplacian=True)
    Network(3 nodes, coupled)
    """

    nodes: Sequence[Node]
    outer: Any = None
    inner: Matrix | Interval | None = None
    _: KW_ONLY
    laplacian: bool = False
    perturbation: Matrix | None = None
    shared: Sequence[SharedNoise] = ()
    protocol: Protocol | None = None

    def __post_init__(self) -> None:
        # A graph becomes a matrix here, where the nodes' names are at hand.
        for name in ("outer", "perturbation"):
            if adapters.is_graph(getattr(self, name)):
                names = [getattr(node, "name", None) for node in self._listed()]
                vars(self)[name] = adapters.graph_matrix(getattr(self, name), names)

    def _listed(self) -> list[Node]:
        listed = [self.nodes] if isinstance(self.nodes, Node) else self.nodes
        if not isinstance(listed, Sequence) or not 0 < len(listed) <= ceilings.NODES:
            found = len(listed) if isinstance(listed, Sequence) else type(listed).__name__
            raise ProblemError(f"network: expected a list of 1 to {ceilings.NODES:,} nodes, found {found}")
        if not isinstance(self.protocol, Protocol | None):
            raise ProblemError(f"network, protocol: expected RoundRobin(), found {self.protocol!r}")
        return list(listed)

    def _shared(self) -> list[Any]:
        names = list(self.shared) if isinstance(self.shared, list | tuple | set) else [self.shared]
        for name in names:
            require_choice("shared noise", name, get_args(SharedNoise))
        return names

    def _with_effects(self, change: Callable[[Any], Any]) -> "Network":
        """The network with each effect of each link changed, or dropped where `change` gives None."""
        nodes = self._listed()
        distinct = {id(node): node for node in nodes}
        changed = {key: node._with_effects(change) for key, node in distinct.items()}
        return replace(self, nodes=[changed[id(node)] for node in nodes])

    def __repr__(self) -> str:
        return f"Network({len(self.nodes)} nodes, {'uncoupled' if self.outer is None else 'coupled'})"
