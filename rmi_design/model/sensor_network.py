"""Many estimators of one target, as the user describes them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, cast, get_args

from .. import ceilings
from ..effects.link.packet_loss import PacketLoss
from ..errors import ProblemError, quoted, require_choice
from ..values import adapters
from ..values.graphs import square_sparse
from .network import Network
from .node import Node, Sensor, changed_effects, effects_of

Exchange = Literal["estimates", "both"]


@dataclass(frozen=True, eq=False)
class SensorNetwork:
    """Nodes that each estimate the whole of one target, from their own sensor and their neighbours' messages.

    ::

        x^_i(k+1) = p_i + K_i (y_i - C_i p_i) + sum_j G_ij (p_j - p_i),        p_i = A x^_i + f(x^_i) + Bu u

    That is the filter form; the predictor form has x^(k) in both brackets. The sum is over the nodes that i hears.
    The K_i and the matrices G_ij are designed together. A design's states are all the nodes' estimates in turn. The
    columns of its gains are the sensors' outputs, and then each of the `edges`' differences p_j - p_i.

    Parameters
    ----------
    target : Node
        With no sensor of its own. It may be time-varying or unstable, and have inputs. An f needs bounded slopes.
    sensors : list of Sensor or None
        One for each node of the graph. A sensor's name is its node's.
    graph : matrix or NetworkX graph
        An edge from j to i, or a nonzero entry [i, j], lets i hear j. Weights are not read.
    exchange : {"estimates", "both"}, default "estimates"
        A message holds the sender's prediction; with "both", its innovation too.
    link : list of PacketLoss, optional
        Acts on each edge by itself. A message that is lost adds nothing.

    Examples
    --------
    >>> target = rmi.Node(A=1, Q=0.1, P0=1)
    >>> network = rmi.SensorNetwork(target, [rmi.Sensor(C=1, R=1), None], [[0, 0], [1, 0]])
    >>> rmi.synthesize(rmi.Problem(network, "infinite")).variances[0].round(3)
    array([0.27, 0.37])
    """

    target: Node
    sensors: Sequence[Sensor | None]
    graph: Any
    exchange: Exchange = "estimates"
    link: Sequence[PacketLoss] | PacketLoss = ()

    protocol: ClassVar[None] = None

    def __post_init__(self) -> None:
        if not isinstance(self.target, Node):
            raise ProblemError(f"SensorNetwork, target: expected a Node, found {type(self.target).__name__}")
        listed = isinstance(self.sensors, list | tuple) and 0 < len(self.sensors) <= ceilings.NODES
        if not (listed and all(isinstance(sensor, Sensor | None) for sensor in self.sensors)):
            raise ProblemError(
                f"SensorNetwork, sensors: expected a Sensor or None for each node, found {quoted(self.sensors)}"
            )
        require_choice("exchange", self.exchange, get_args(Exchange))
        if not all(isinstance(effect, PacketLoss) for effect in effects_of(self.link)):
            raise ProblemError(
                "SensorNetwork, link: expected PacketLoss alone; any other effect would act on an estimate, whose size "
                "depends on the gains. A sensor's own channel takes them all"
            )
        if self.exchange == "both" and effects_of(self.link):
            raise ProblemError(
                'SensorNetwork, link: with exchange="both" one innovation would reach some nodes and miss others, '
                'which the bound cannot follow; use exchange="estimates", or put the loss in the channels'
            )
        names = [None if sensor is None else sensor.name for sensor in self.sensors]
        graph = (
            adapters.graph_matrix(self.graph, names, weighted=False) if adapters.is_graph(self.graph) else self.graph
        )
        vars(self)["graph"] = square_sparse(graph, len(names), None, "SensorNetwork, graph")[0]

    @property
    def edges(self) -> list[tuple[int, int]]:
        """The pairs (i, j) such that i hears j, in rising order."""
        return sorted((int(i), int(j)) for i, j in zip(*self.graph.nonzero(), strict=True) if i != j)

    def _central(self) -> Network:
        """The target with every sensor."""
        unsupported = {"sensor of its own": self.target._sensors(), "bias": self.target.bias}
        reasons = {
            "sensor of its own": "list it in `sensors`",
            "bias": "make it a part of the target's state",
        }
        for name in (name for name, value in unsupported.items() if value):
            raise ProblemError(f"SensorNetwork, target: it cannot have a {name}; {reasons[name]}")
        if self.target.S is not None or any(
            getattr(e, "output_left", None) is not None for e in effects_of(self.target.uncertainty)
        ):
            raise ProblemError("SensorNetwork, target: S and output_left belong to a sensor, and the target has none")
        return Network([replace(self.target, sensors=[sensor for sensor in self.sensors if sensor is not None])])

    def _link_count(self) -> int:
        return sum(sensor is not None for sensor in self.sensors) + len(self.edges)

    def _intervals(self) -> set[int]:
        return self._central()._intervals()

    def _with_effects(self, change: Callable[[Any], Any]) -> "SensorNetwork":
        sensors = [each and replace(each, channel=changed_effects(each.channel, change)) for each in self.sensors]
        return replace(self, sensors=sensors, link=cast(Any, changed_effects(self.link, change)))

    def _with_networks(self, change: Callable[[Network], Network]) -> "SensorNetwork":
        return replace(self, target=change(Network([self.target])).nodes[0])

    def __repr__(self) -> str:
        return f"SensorNetwork({len(self.sensors)} nodes, {len(self.edges)} edges, exchange={self.exchange!r})"
