"""The network's nonlinear terms and its region, from those of its nodes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import ceilings
from ..effects.plant.domain import Domain, usual_values
from ..effects.plant.interval import Interval
from ..effects.plant.nonlinearity import Nonlinearity
from ..effects.plant.remainder import Group, Remainder, merged
from ..errors import ProblemError
from ..model.network import Network
from ..numerics.blocks import Layout
from ..numerics.linalg import Array
from ..values.expressions import parity
from ..values.functions import Formulas
from .coupling import Coupling
from .inputs import Inputs
from .nodes import CheckedNode

# An assumption lists so many ranges.
LISTED = 6


@dataclass(frozen=True)
class Region:
    """The network's states, and after them its inputs, stay between `low` and `high`."""

    low: Array
    high: Array
    states: int

    def states_outside(self, x: Array) -> Array:
        return (x < self.low[: self.states]) | (x > self.high[: self.states])

    def inputs_outside(self, u: Array) -> Array:
        return (u < self.low[self.states :]) | (u > self.high[self.states :])

    def in_words(self, names: Sequence[str]) -> str:
        bounded = np.flatnonzero(np.isfinite([self.low, self.high]).any(axis=0))
        texts = [f"{names[j]} in [{self.low[j]:g}, {self.high[j]:g}]" for j in bounded[:LISTED]]
        return ", ".join(texts) + (f", and {len(bounded) - LISTED:,} more" if len(bounded) > LISTED else "")


@dataclass(frozen=True)
class Placing:
    """Where the distinct nodes' states and inputs lie in the network. `members` lists the nodes of each kind."""

    kinds: Sequence[CheckedNode]
    members: Sequence[Array]
    states: Layout
    inputs: Inputs

    def _read_by(self, domain: Domain, nodes: Array) -> tuple[Array, Array]:
        inputs = self.inputs.source[self.inputs.layout.index[nodes, : len(domain.inputs)]]
        return self.states.index[nodes, : len(domain.states)], inputs

    def region(self, x0: Array) -> Region | None:
        """An input that is shared keeps to every node's range."""
        if not any(kind.domain.ranges for kind in self.kinds):
            return None
        low = np.full(self.states.total + self.inputs.count, -np.inf)
        high = -low
        for kind, nodes in zip(self.kinds, self.members, strict=True):
            states, inputs = self._read_by(kind.domain, nodes)
            own = np.hstack([states, self.states.total + inputs])
            low[own], high[own] = np.maximum(low[own], kind.domain.low), np.minimum(high[own], kind.domain.high)
        if (low > high).any():
            raise ProblemError(
                "region: it is empty, since the nodes' ranges for a shared input have no value in common"
            )
        region = Region(low, high, self.states.total)
        for j in np.flatnonzero(region.states_outside(x0))[:1]:
            raise ProblemError(
                f"node {self.states.owner[j]}, x0: the start is outside the region, where x{self.states.slot[j] + 1} "
                f"is in [{low[j]:g}, {high[j]:g}]; found {x0[j]:g}"
            )
        return region

    def _group(self, f: Nonlinearity, nodes: Array, moved: Layout, first: int = 0) -> Group:
        states, inputs = self._read_by(f.domain, nodes)
        return Group(f, nodes, states, moved.index[nodes, first : first + f.rows], inputs, first)

    def plant(self, usual: Array) -> Remainder:
        each = zip((kind.nonlinearity for kind in self.kinds), self.members, strict=True)
        groups = merged(self._group(f, nodes, self.states) for f, nodes in each if f)
        return Remainder("nonlinear", groups, self.states.total, self.states.total, usual)

    def sensors(self, outputs: Layout, usual: Array) -> Remainder:
        groups = merged(
            self._group(sensor.h, nodes, outputs, sensor.slots.start)
            for kind, nodes in zip(self.kinds, self.members, strict=True)
            for sensor in kind.sensors
            if sensor.h
        )
        return Remainder("a curved sensor", groups, outputs.total, self.states.total, usual)


def usual_inputs(region: Region | None, count: int) -> Array:
    return np.zeros(count) if region is None else usual_values(region.low, region.high)[region.states :]


def _one_number(low: float, high: float) -> Domain:
    return Domain(("s",), (), np.array([low]), np.array([high]), np.zeros(1).clip(low, high))


def _uses(network: Network, coupling: Coupling, steps: int, sign: int) -> Iterator[tuple[Array, Array]]:
    """For each g(a'x) of the coupling, a' on the nodes, and what each node receives of it over time.

    If g(-s) = `sign` g(s), the two directions of an edge are one use.
    """
    W, nodes = np.array([coupling.outer(k).toarray() for k in range(steps)]), np.eye(coupling.states.nodes)
    if not network.laplacian:
        yield from ((nodes[j], W[:, :, j]) for j in np.flatnonzero(W.any(axis=(0, 1))))
        return
    linked = W.any(axis=0) & (nodes == 0)
    for i, j in np.argwhere(np.triu(linked | linked.T) if sign else linked):
        yield nodes[j] - nodes[i], np.outer(W[:, i, j], nodes[i]) + sign * np.outer(W[:, j, i], nodes[j])


def with_through(f: Remainder, network: Network, coupling: Coupling, region: Region | None, steps: int) -> Remainder:
    """The nodes' own f, and the nonlinear coupling. The region gives each of its arguments a range."""
    if network.outer is None:
        raise ProblemError("network, through: it acts on the coupling by `outer`, and the network has none")
    if isinstance(network.inner, Interval) or network.perturbation is not None:
        raise ProblemError(
            "network, through: it cannot be combined with an Interval or a perturbation, whose bounds are on a "
            "coupling that is linear in the state"
        )
    states, inner, size = coupling.states, coupling.inner_of_through, f.states
    read = np.flatnonzero(inner.any(axis=(0, 1)))
    numbers = coupling.steps * (size + 1) * (size + len(read) * coupling.support.nnz)
    ceilings.require_memory("the coupling by `through`", 3 * numbers, "use a smaller network")
    g = _one_number(-np.inf, np.inf).function(network.through, (1,), "network, through")
    sign = parity(g.trees[0], "s") if isinstance(g, Formulas) else 0
    inner = np.pad(inner, ((0, 0), (0, states.width - inner.shape[1]), (0, 0)))
    arguments, into = list(np.eye(size)), list(np.eye(size)[:, None].repeat(coupling.steps, axis=1))
    for on_nodes, received in _uses(network, coupling, coupling.steps, sign):
        arguments += [on_nodes[states.owner] * (states.slot == column) for column in read]
        into += [received[:, states.owner] * inner[:, states.slot, column] for column in read]
    sides = np.tile([[-np.inf], [np.inf]], size) if region is None else np.array([region.low, region.high])[:, :size]
    alike: dict[tuple[float, float], list[int]] = {}
    for j, a in enumerate(arguments[size:], size):
        ends = np.sort(sides[:, a != 0] * a[a != 0], axis=0).sum(axis=1)
        alike.setdefault((ends[0], ends[1]), []).append(j)
    groups = []
    for side, own in alike.items():
        uses = np.array(own)[:, None]
        within = Nonlinearity("through", {"through": network.through}, 1, _one_number(*side), steps, "network")
        groups.append(Group(within, 0 * uses[:, 0], uses, uses, uses[:, :0]))
    return replace(
        f, groups=f.groups + groups, values=len(into), arguments=np.array(arguments), into=np.stack(into, axis=-1)
    )
