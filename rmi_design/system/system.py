"""The checked tables of a whole network, which every method and the simulator read."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .. import ceilings
from ..effects.plant.base import MultiplicativeNoise, PerturbedOuter, PlantEffect, UncertainInner
from ..effects.plant.nonlinearity import Nonlinearities
from ..errors import ProblemError, require_choice
from ..model.network import Interval, Network
from ..model.node import Node
from ..numerics.blocks import SMALL, Grid, Layout, Table, padded
from ..numerics.linalg import Array, apply, outer, positive_part
from ..values.series import Series, at
from .coupling import Coupling
from .links import Links
from .nodes import CheckedNode, NodeReader
from .noise import Noise


def node_label(index: int, node: Any) -> str:
    name = getattr(node, "name", None)
    return f"node {index}" + (f" ({name})" if isinstance(name, str) else "")


class System:
    """x(k+1) = A x + coupling + f(x) + u + process noise + effects, measured through `links`."""

    def __init__(self, network: Network, horizon: int, filter_form: bool) -> None:
        self.horizon, self.filter = horizon, filter_form
        self.nodes = self._listed(network.nodes)
        self.count = len(self.nodes)
        numbers: dict[int, int] = {}
        self.which = np.array([numbers.setdefault(id(node), len(numbers)) for node in self.nodes])
        order = np.argsort(self.which, kind="stable")
        members = np.split(order, np.cumsum(np.bincount(self.which))[:-1])
        self.kinds = kinds = self._read([int(nodes[0]) for nodes in members], network)
        self.n = n = kinds[0].n

        self.states = self._layout([len(kind.x0) for kind in kinds])
        self.outputs = self._layout([kind.C.shape[1] for kind in kinds])
        self.square = Grid(self.states, self.states)
        self.plant = self.states.index[:, :n].ravel()
        plant = Layout.of_sizes(np.full(self.count, n))
        self.plant_square = Grid(plant, plant)
        self.A = self._table([kind.A for kind in kinds], self.states, self.states)
        self.L = self._table([kind.L for kind in kinds], self._layout([k.L.shape[1] for k in kinds]), self.states)
        self.P0 = self._table([kind.P0[None] for kind in kinds], self.states, self.states)
        self._u = padded([kind.u for kind in kinds], self.states.width, 1)[..., 0]
        self.has_input = self.states.flatten((self._u != 0).any(axis=0)[self.which])
        self.driven = bool(self.has_input.any())
        self.x0, self.xhat0 = (self._vector([getattr(kind, name) for kind in kinds]) for name in ("x0", "xhat0"))
        self.has_bound0 = any(kind.bound0 is not None for kind in kinds)

        self.shared = list(network.shared) if isinstance(network.shared, list | tuple | set) else [network.shared]
        for name in self.shared:
            require_choice("shared noise", name, ("process", "sensor"))
        self.process = self._noise("process", "B", "Q", self.states, [kind.noises for kind in kinds])
        self.sensor = self._noise("sensor", "D", "R", self.outputs, [kind.R.shape[1] for kind in kinds])
        self.C = self._table([kind.C for kind in kinds], self.outputs, self.states)
        labels = [node_label(int(nodes[0]), self.nodes[nodes[0]]) for nodes in members]
        channels = [(kind.channel, kind.C.shape[1]) for kind in kinds]
        self.links = Links(self.C, self.sensor, channels, members, labels, network.protocol)

        self.coupling = Coupling(network, self.count, n, horizon)
        self.f = Nonlinearities([kind.nonlinearity for kind in kinds], members)
        self.effects = self._effects(network, plant)
        self.forecasts: dict[Any, Any] = {}  # what the methods have worked out about clipping

    @staticmethod
    def _listed(nodes: Any) -> list[Node]:
        listed = [nodes] if isinstance(nodes, Node) else nodes
        if not isinstance(listed, Sequence) or not 0 < len(listed) <= ceilings.NODES:
            found = len(listed) if isinstance(listed, Sequence) else type(listed).__name__
            raise ProblemError(f"network: expected a list of 1 to {ceilings.NODES:,} nodes, found {found}")
        return list(listed)

    def _read(self, firsts: list[int], network: Network) -> list[CheckedNode]:
        reader = NodeReader(self.horizon, self.filter)
        labelled = [(self.nodes[index], node_label(index, self.nodes[index])) for index in firsts]
        sizes = [reader.state_size(*pair) for pair in labelled]
        # The commonest size, so that the error names the odd node out.
        n = next((size for size, _ in Counter(filter(None, sizes)).most_common(1)), None)
        if n is None and network.inner is not None and not isinstance(network.inner, Interval):
            n = max(Series(network.inner, "network, inner", self.horizon).shape, default=1)
        kinds = []
        for (node, label), size in zip(labelled, sizes, strict=True):
            try:
                kinds.append(reader.read(node, n or 1, label))
            except ProblemError as error:
                rule = f"; all nodes have the same number of states, here {n}" * (size not in (None, n))
                raise ProblemError(f"{error}{rule}") from None
        return kinds

    def _layout(self, sizes: list[int]) -> Layout:
        return Layout.of_sizes(np.array(sizes)[self.which])

    def _table(self, stacks: list[Array], rows: Layout, columns: Layout) -> Table:
        return Table(padded(stacks, rows.width, columns.width), self.which, Grid(rows, columns))

    def _vector(self, vectors: list[Array]) -> Array:
        blocks = padded([vector[None, None] for vector in vectors], 1, self.states.width)
        return self.states.flatten(blocks[0, self.which, 0])

    def _noise(self, name: str, gain: str, covariance: str, rows: Layout, sizes: list[int]) -> Noise:
        stacks = [getattr(kind, covariance) for kind in self.kinds]
        inputs = self._layout([stack.shape[1] for stack in stacks])
        shared = np.zeros(inputs.index.shape, dtype=bool)
        if name in self.shared:
            shared = np.arange(inputs.width) < np.array(sizes)[self.which, None]
            parts = [
                (j, stack[:, :size, :size]) for j, (stack, size) in enumerate(zip(stacks, sizes, strict=True)) if size
            ]
            for j, part in parts:
                if part.shape[1:] != parts[0][1].shape[1:] or not np.allclose(part, parts[0][1], rtol=1e-12, atol=0):
                    index = int(np.argmax(self.which == j))
                    raise ProblemError(
                        f"{node_label(index, self.nodes[index])}, {covariance}: a shared {name} noise has one "
                        "covariance, but this node's differs from the first node's"
                    )
        gains = self._table([getattr(kind, gain) for kind in self.kinds], rows, inputs)
        return Noise(gains, self._table(stacks, inputs, inputs), shared)

    def _effects(self, network: Network, plant: Layout) -> list[PlantEffect]:
        effects: list[PlantEffect] = []
        none = np.zeros((1, self.n, self.n))
        terms = range(max(len(kind.multiplicative) for kind in self.kinds))
        stacks = [[(kind.multiplicative[r : r + 1] or [none])[0] for kind in self.kinds] for r in terms]
        if any(stack.any() for each in stacks for stack in each):
            effects.append(MultiplicativeNoise([self._table(each, plant, plant) for each in stacks]))
        half_width = self.coupling.half_width
        if half_width is not None and half_width.any():
            interval = UncertainInner(self.coupling, half_width, network.inner.actual, self.horizon)
            if self.coupling.present:
                effects.append(interval)
        if network.perturbation is not None:
            perturbed = PerturbedOuter(self.coupling, network.perturbation)
            if perturbed.size.count_nonzero():
                effects.append(perturbed)
        return effects

    @cached_property
    def features(self) -> set[str]:
        """The names of the effects that the network has."""
        found = {effect.kind for effect in self.effects} | self.links.features
        flags = {"bias": self.states.width > self.n, "nonlinear": self.f, "shared noise": self.shared}
        return found | {name for name, present in flags.items() if present}

    @cached_property
    def cautions(self) -> list[str]:
        """Input that is valid, but seldom means what it says."""
        found: dict[str, str] = {}
        for kind, index in zip(self.kinds, np.unique(self.which, return_index=True)[1].tolist(), strict=True):
            if kind.R.any() and not kind.D.any() and "D" not in found:
                found["D"] = (
                    f"In {node_label(index, self.nodes[index])}, D = 0 erases R. Here D multiplies the sensor noise, "
                    "y = C x + D v, and is no feedthrough: leave it out for y = C x + v."
                )
            if kind.Q.any() and not kind.B.any() and "B" not in found:
                found["B"] = (
                    f"In {node_label(index, self.nodes[index])}, B = 0 erases Q. Here B multiplies the process noise, "
                    "and is no input matrix: leave it out to add the noise to every state."
                )
        return list(found.values())

    def require_dense(self, copies: float = 1.0) -> None:
        """Refuse a network too large for a bound on all of its states at every step."""
        size = self.links.stack.total
        numbers = copies * (self.horizon + 10) * size * (2 * size + self.outputs.total)
        ceilings.require_memory(f"a dense bound on {size:,} states", numbers, ceilings.USE_LOCAL)

    def on_plant(self, matrix: Array) -> Array:
        """A matrix on the plant states, as one on the states with their biases."""
        if len(self.plant) == self.states.total:
            return matrix
        whole = np.zeros((*matrix.shape[:-2], self.states.total, self.states.total))
        whole[..., self.plant[:, None], self.plant] = matrix
        return whole

    @cached_property
    def transition(self) -> Array:
        """A with the coupling, as a stack of dense matrices."""
        return self.A.dense + self.on_plant(self.coupling.dense())

    def input(self, k: int) -> Array:
        return self.states.flatten(at(self._u, k)[self.which])

    def plant_states(self, x: Array) -> Array:
        return self.states.split(x)[..., : self.n]

    def from_plant_states(self, blocks: Array) -> Array:
        if self.states.width > self.n:
            blocks = np.concatenate([blocks, np.zeros((*blocks.shape[:-1], self.states.width - self.n))], axis=-1)
        return self.states.flatten(blocks)

    def advance(self, k: int, x: Array) -> Array:
        """The next state with no noise and no uncertainty."""
        if self.states.total**2 * max(1, self.horizon // 1000) <= SMALL:
            following = apply(at(self.transition, k), x)
        else:
            following = self.A.apply(k, x)
            if self.coupling.present:
                following = following + self.from_plant_states(self.coupling.apply(k, self.plant_states(x)))
        if self.f:
            following = following + self.from_plant_states(self.f.value(k, self.plant_states(x)))
        return following + self.input(k) if self.driven else following

    def starting_blocks(self) -> Array:
        """Each node's starting bound: `bound0` where it is given, else the true initial error."""
        stacks = [(k.P0 + outer(k.x0 - k.xhat0) if k.bound0 is None else k.bound0)[None] for k in self.kinds]
        return padded(stacks, self.states.width, self.states.width)[0][self.which]

    def initial_error(self) -> Array:
        return self.P0.dense[0] + outer(self.x0 - self.xhat0)

    def starting_bound(self) -> Array:
        """The network's starting bound. Offsets x0 - xhat0 at several nodes are correlated, so the nodes'
        own bounds may have to be raised to cover them together."""
        error = self.initial_error()
        if not self.has_bound0:
            return error
        bound = self.square.dense(self.starting_blocks())
        return bound + positive_part(error - bound, like=bound)

    @cached_property
    def names(self) -> list[str]:
        given = Counter(node.name for node in self.nodes)
        return [
            node.name if node.name and given[node.name] == 1 else f"{node.name or 'node'}{index}"
            for index, node in enumerate(self.nodes)
        ]

    @cached_property
    def state_names(self) -> list[str]:
        labels = [f"x{j + 1}" if j < self.n else f"b{j - self.n + 1}" for j in range(self.states.width)]
        sizes = self.states.valid.sum(axis=1)
        return [f"{name}.{label}" for name, size in zip(self.names, sizes, strict=True) for label in labels[:size]]

    @cached_property
    def output_names(self) -> list[str]:
        names: list[str] = []
        for node, name, size in zip(self.nodes, self.names, self.outputs.valid.sum(axis=1), strict=True):
            names += node.output_names or ([name] if size == 1 else [f"{name}.y{j + 1}" for j in range(size)])
        return names
