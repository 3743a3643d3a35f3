"""The nodes and how they are tied together, as the user describes them."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal, get_args

from numpy.typing import ArrayLike

from .. import ceilings
from ..effects.base import Protocol
from ..effects.plant.interval import Interval
from ..errors import ProblemError, quoted, require_choice, unknown
from ..values import adapters, series
from ..values.series import Matrix
from .node import Function, Node, Sensor

Shared = Literal["process", "sensor", "input"]


@dataclass(frozen=True, eq=False)
class Network:
    """Nodes, and the coupling between them.

    Node i receives ``sum_j (outer[i, j] + zeta_i delta[i, j]) inner x_j``, and ``A_ij x_j`` for each of `couplings`.
    Nodes may differ in size, unless `outer` couples them.

    Parameters
    ----------
    nodes : list of Node
        Numbered from 0. The same object may be listed many times, and is then checked once.
    outer : matrix, sparse matrix or NetworkX graph, shape (nodes, nodes), optional
        The weights W. A directed edge from j to i sets ``W[i, j]``. The default is no coupling. A graph's labels may be
        the nodes' names, or hold their numbers from 0 or from 1, as in "node3". Any other graph is taken in its own
        order, with a warning unless that is sorted. A list of graphs, or a callable that gives one, is read alike.
    inner : matrix or Interval, shape (n, n), default I
        Gamma: which states are coupled. A flat list is its diagonal.
    laplacian : bool, default False
        Set the diagonal of W so that each row sums to zero.
    perturbation : matrix or float, optional
        Bounds on the unknown ``|delta[i, j]|``; zeta_i is white with variance 1. One number applies to every
        nonzero of W.
    shared : list of {"process", "sensor", "input"}, optional
        The signals that are one source for all nodes, entering through each node's B, D or Bu.
    protocol : RoundRobin, RandomAccess or Protocol, optional
        Which links send at each step. By default all do.
    couplings : dict, optional
        From (i, j), by number or name, to a matrix A_ij of shape (states of i, states of j).
    dt : float or sequence of float, optional
        Says that A, B, Bu, u, a bias and the couplings are in continuous time, and Q is an intensity. The whole
        linear part is then sampled exactly at this step. The inputs, an f and `through` are held over the step. `R`
        stays that of one sample, and a delay counts steps. For uneven steps, ``dt[k]`` lies between k and k + 1.
    arrays : dict, optional
        For very many nodes of one shape: from "A", "B", "Q", "C", "D", "R", "P0", "x0" or "xhat0" to an array whose
        first axis is the node. It replaces that field of the one `Node` that `nodes` repeats.
    through : str or callable, optional
        A function g of one number, as an expression in s and k, such as ``"sin(s)"``. Node i then receives
        ``sum_j outer[i, j] inner g(x_j)``, entry by entry; or with `laplacian`, ``g(x_j - x_i)`` for each j but i. The
        slopes of an expression are always read.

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
    shared: Sequence[Shared] = ()
    protocol: Protocol | None = None
    couplings: Mapping[tuple[int | str, int | str], Matrix] | None = None
    dt: float | Sequence[float] | None = None
    arrays: Mapping[str, ArrayLike] | None = None
    through: Function | None = None

    def __post_init__(self) -> None:
        # A graph becomes a matrix here, where the nodes' names are at hand.
        for name in ("outer", "perturbation"):
            vars(self)[name] = adapters.without_graphs(getattr(self, name), self._names)

    def _names(self) -> list[str | None]:
        return [getattr(node, "name", None) for node in self._listed()]

    def _listed(self) -> list[Node]:
        listed = [self.nodes] if isinstance(self.nodes, Node) else self.nodes
        if not isinstance(listed, Sequence) or not 0 < len(listed) <= ceilings.NODES:
            found = len(listed) if isinstance(listed, Sequence) else type(listed).__name__
            raise ProblemError(f"network: expected a list of 1 to {ceilings.NODES:,} nodes, found {found}")
        if not isinstance(self.protocol, Protocol | None):
            raise ProblemError(
                f"network, protocol: expected RoundRobin() or another Protocol, found {quoted(self.protocol)}"
            )
        return list(listed)

    def _shared(self) -> list[Any]:
        names = list(self.shared) if isinstance(self.shared, list | tuple | set) else [self.shared]
        for name in names:
            require_choice("shared noise", name, get_args(Shared))
        return names

    def _blocks(self) -> list[tuple[int, int, Matrix]]:
        """(i, j, A_ij), with the nodes by number."""
        if self.couplings is None:
            return []
        if not isinstance(self.couplings, Mapping):
            raise ProblemError(
                f"network, couplings: expected a dict from (i, j) to a matrix, found {quoted(self.couplings)}"
            )
        nodes = self._listed()
        named = {getattr(node, "name", None): index for index, node in enumerate(nodes)}

        def number(node: Any) -> int:
            if not isinstance(node, str):
                return series.whole(node, "network, couplings, node", 0, len(nodes) - 1)
            if node not in named:
                raise unknown("node", node, filter(None, named), "network, couplings")
            return named[node]

        found = []
        for pair, matrix in self.couplings.items():
            if not (isinstance(pair, tuple) and len(pair) == 2):
                raise ProblemError(f"network, couplings: expected a pair (i, j) as each key, found {quoted(pair)}")
            found.append((number(pair[0]), number(pair[1]), matrix))
        return found

    def _link_count(self) -> int:
        nodes = self._listed()
        distinct, copies = dict(zip(map(id, nodes), nodes, strict=True)), Counter(map(id, nodes))
        return sum(copies[key] * len(node._sensors()) for key, node in distinct.items() if isinstance(node, Node))

    def _intervals(self) -> set[int]:
        """Each sensor's `every`."""
        first = {id(node): (j, node) for j, node in reversed(list(enumerate(self._listed()))) if isinstance(node, Node)}
        sensors = ((j, sensor) for j, node in first.values() for sensor in node._sensors())
        return {sensor._rate(f"node {j}")[0] for j, sensor in sensors if isinstance(sensor, Sensor)}

    def _with_effects(self, change: Callable[[Any], Any]) -> "Network":
        """The network with each effect of each link changed, or dropped where `change` gives None."""
        nodes = self._listed()
        distinct = {id(node): node for node in nodes}
        changed = {key: node._with_effects(change) for key, node in distinct.items()}
        return replace(self, nodes=[changed[id(node)] for node in nodes])

    def _with_networks(self, change: Callable[["Network"], "Network"]) -> "Network":
        """The other kinds of network change each plain one that they hold."""
        return change(self)

    def __repr__(self) -> str:
        coupled = self.outer is not None or bool(self.couplings)
        return f"Network({len(self.nodes)} nodes, {'coupled' if coupled else 'uncoupled'})"
