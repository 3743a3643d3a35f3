"""A sensor network as one system.

Its state has a copy of the target's for each node, and the copies share their noise and their start. So the error is
the nodes' errors, stacked. For each edge, x_i - x_j is an output with no noise. It reads zero, and its innovation is
the neighbour's prediction less one's own.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import ceilings
from ..effects.plant.nonlinearity import FIELDS
from ..effects.plant.norm_bounded import NormBounded
from ..effects.plant.remainder import Remainder
from ..errors import ProblemError
from ..model.network import Network
from ..model.node import Node, Sensor
from ..model.sensor_network import SensorNetwork
from ..numerics.blocks import Layout
from ..numerics.clock import Clock
from ..numerics.linalg import Array
from .nonlinear import Region
from .system import Members, System


@dataclass(frozen=True)
class SharedTarget:
    """`central` is the target with every sensor, and `owners` the node of each of its outputs."""

    network: SensorNetwork
    central: System
    owners: Array

    def hears(self) -> Array:
        """[i, j]: whether j is i, or i hears it."""
        return (self.network.graph.toarray() != 0) | np.eye(len(self.network.sensors), dtype=bool)

    def hops(self) -> Array:
        """[i, j]: over how many edges a message from j reaches i."""
        from scipy.sparse.csgraph import shortest_path

        return np.asarray(shortest_path(np.ascontiguousarray(self.hears()), unweighted=True))

    def mask(self) -> Array:
        """The gain's free entries."""
        size, nodes = self.central.states.total, np.arange(len(self.network.sensors))[:, None]
        samples = self.hears()[:, self.owners] if self.network.exchange == "both" else nodes == self.owners
        differences = nodes == np.repeat([i for i, _ in self.network.edges], size)
        return np.repeat(np.hstack([samples, differences]), size, axis=0)


def _given(stack: Array) -> Array:
    return stack if len(stack) > 1 else stack[0]


def _copied(target: Node, central: System, count: int) -> dict[str, Any]:
    """The fields of a node whose state is so many copies of the target's."""
    own, size = central.kinds[0], central.states.total

    def each(stack: Array) -> Array:
        return _given(np.kron(np.eye(count), stack))

    def shared(stack: Array) -> Array:
        return _given(np.tile(stack, (count, 1)))

    def uncertain(effect: Any) -> NormBounded:
        left, right, *_ = effect._checked(size, 0, central.clock, "target, uncertainty")
        return NormBounded(shared(left), _given(np.kron(np.eye(1, count), right)), constant=effect.constant)

    return {
        **dict.fromkeys(("f", "region", *FIELDS)),
        "A": each(own.A),
        "L": each(own.L),
        "delayed": {lag: each(matrix) for lag, matrix in own.delayed.items()},
        "multiplicative": [each(matrix) for matrix in own.multiplicative],
        "uncertainty": [uncertain(effect) for effect in own.uncertainty],
        "B": shared(own.B),
        "Q": _given(own.Q),
        "Bw": None if target.Bw is None else shared(own.Bw),
        "Bu": None if target.Bu is None else shared(own.Bu),
        "u": shared(own.u),
        "x0": np.tile(own.x0, count),
        "xhat0": np.tile(own.xhat0, count),
        "P0": np.tile(own.P0, (count, count)),
        "bound0": None if own.bound0 is None else np.tile(own.bound0, (count, count)),
        "input_names": central.names.inputs if target.input_names else [f"u{j + 1}" for j in range(own.Bu.shape[2])],
    }


def _on_copies(
    central: System, count: int, owners: Array, outputs: int
) -> tuple[Remainder | None, Remainder | None, Region]:
    """The target's f on every copy, each sensor's h on its own node's, and the region of them all."""
    f, h, size = central.f, central.h, central.states.total
    if f is not None:
        (own,), copies = f.groups, np.arange(count * size).reshape(count, size)
        on_all = own._replace(nodes=0 * copies[:, 0], reads=copies, moves=copies, inputs=own.inputs.repeat(count, 0))
        f = replace(f, groups=[on_all], values=copies.size, states=copies.size)
    if h is not None:
        groups = [own._replace(reads=own.reads + size * owners[own.first]) for own in h.groups]
        h = replace(h, groups=groups, values=outputs, states=count * size)
    return f, h, replace(central.region, states=np.tile(central.region.states, count))


def shared_target_system(network: SensorNetwork, clock: Clock, gain_noise: float) -> System:
    central, target, count = System(network._central(), clock), network.target, len(network.sensors)
    size, own = central.states.total, central.kinds[0]
    for f in (f for term in central.nonlinear for f in term.functions if f.sectors is None):
        needs = 'target: its f needs slopes="auto", a pair of slopes, lipschitz or a sector'
        needs = needs if f.name == "f" else "sensors: an h needs bounded slopes, in the target's region if it has one"
        raise ProblemError(
            f"SensorNetwork, {needs}; each node would linearise it at another point, which the bound cannot follow"
        )
    edges = network.graph.count_nonzero() - np.count_nonzero(network.graph.diagonal())
    ceilings.require_memory(
        f"a SensorNetwork of {count:,} nodes and {edges:,} edges",
        ceilings.dense_numbers(central.horizon, count * central.stack.total, central.outputs.total + edges * size),
        "each edge is an output of one dense system, so use a sparser graph or fewer nodes",
    )
    given = [sensor and sensor.name for sensor in network.sensors]
    names = [name if name and given.count(name) == 1 else f"{name or 'node'}{i}" for i, name in enumerate(given)]
    states = list(target.state_names or [f"x{j + 1}" for j in range(size)])
    place = np.eye(count * size).reshape(count, size, -1)
    sensors, outputs, owners = [], [], []
    measuring = [(i, sensor) for i, sensor in enumerate(network.sensors) if sensor is not None]
    for (i, sensor), (slots, *_) in zip(measuring, own.sensors, strict=True):
        sensors.append(replace(sensor, C=_given(own.C[:, slots] @ place[i]), h=None, slopes=None))
        width = slots.stop - slots.start
        outputs += [f"{names[i]}.y{j + 1}" if width > 1 else names[i] for j in range(width)]
        owners += [i] * width
    for i, j in network.edges:
        sensors.append(Sensor(C=place[i] - place[j], D=np.zeros((size, 1)), channel=network.link))
        outputs += [f"{names[j]}.{state} to {names[i]}" for state in states]
    stacked = replace(
        target,
        **_copied(target, central, count),
        sensors=sensors,
        state_names=[f"{name}.{state}" for name in names for state in states],
        output_names=[*(target.output_names or outputs[: len(owners)]), *outputs[len(owners) :]],
    )
    system = System(Network([stacked]), clock, gain_noise)
    system.take_nonlinear(*_on_copies(central, count, np.array(owners, dtype=int), system.outputs.total))
    system.members = Members.of(Layout.of_sizes(np.full(count, size)), np.full(count, size), names)
    system.measured, system.shared_target = len(owners), SharedTarget(network, central, np.array(owners, dtype=int))
    return system
