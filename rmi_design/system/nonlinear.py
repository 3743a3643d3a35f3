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
    """The network's `states` and `inputs`, each as [the low ends, the high ends]. It is `stated` if one is finite."""

    states: Array
    inputs: Array
    stated: bool

    def __bool__(self) -> bool:
        return self.stated

    def in_words(self, names: Sequence[str]) -> str:
        low, high = sides = np.hstack([self.states, self.inputs])
        bounded = np.flatnonzero(np.isfinite(sides).any(axis=0))
        texts = [f"{names[j]} in [{low[j]:g}, {high[j]:g}]" for j in bounded[:LISTED]]
        return ", ".join(texts) + (f", and {len(bounded) - LISTED:,} more" if len(bounded) > LISTED else "")


def outside(values: Array, sides: Array) -> Array:
    return (values < sides[0]) | (values > sides[1])


def nonlinear_parts(
    kinds: Sequence[CheckedNode], members: Sequence[Array], states: Layout, outputs: Layout, inputs: Inputs, x0: Array
) -> tuple[Remainder, Remainder, Region]:
    """The nodes' f and h, and their region. `members` lists the nodes of each kind."""
    sides, plant, sensors = np.tile([[-np.inf], [np.inf]], states.total + inputs.count), [], []
    for kind, nodes in zip(kinds, members, strict=True):
        domain, curved = kind.domain, [(sensor.h, sensor.slots) for sensor in kind.sensors if sensor.h]
        x = states.index[nodes, : len(domain.states)]
        u = inputs.source[inputs.layout.index[nodes, : len(domain.inputs)]]
        plant += [Group(kind.nonlinearity, nodes, x, x, u)] if kind.nonlinearity else []
        sensors += [Group(h, nodes, x, outputs.index[nodes, slots], u, slots.start) for h, slots in curved]
        if domain.ranges:  # an input that is shared keeps to every node's range
            own = np.hstack([x, states.total + u])
            sides[:, own] = np.maximum(sides[0, own], domain.low), np.minimum(sides[1, own], domain.high)
    if (sides[0] > sides[1]).any():
        raise ProblemError("region: it is empty, since the nodes' ranges for a shared input have no value in common")
    region = Region(sides[:, : states.total], sides[:, states.total :], bool(np.isfinite(sides).any()))
    for j in np.flatnonzero(outside(x0, region.states))[:1]:
        raise ProblemError(
            f"node {states.owner[j]}, x0: the start is outside the region, where x{states.slot[j] + 1} is in "
            f"[{sides[0, j]:g}, {sides[1, j]:g}]; found {x0[j]:g}"
        )
    f = Remainder("nonlinear", merged(plant), states.total, states.total, usual_values(*region.inputs))
    return f, replace(f, source="a curved sensor", groups=merged(sensors), values=outputs.total), region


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


def with_through(f: Remainder, network: Network, coupling: Coupling, region: Region, steps: int) -> Remainder:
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
    alike: dict[tuple[float, float], list[int]] = {}
    for j, a in enumerate(arguments[size:], size):
        ends = np.sort(region.states[:, a != 0] * a[a != 0], axis=0).sum(axis=1)
        alike.setdefault((ends[0], ends[1]), []).append(j)
    groups = []
    for side, own in alike.items():
        uses = np.array(own)[:, None]
        within = Nonlinearity("through", {"through": network.through}, 1, _one_number(*side), steps, "network")
        groups.append(Group(within, 0 * uses[:, 0], uses, uses, uses[:, :0]))
    return replace(
        f, groups=f.groups + groups, values=len(into), arguments=np.array(arguments), into=np.stack(into, axis=-1)
    )
