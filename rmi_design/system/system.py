"""A network compiled once: nominal matrices over time, and typed terms.

    x(k+1) = A x + coupling + f(x, u(k)) + u + Bu u(k) + process noise + plant terms
    y(k)   = H s + h(x, u(k)) + Du u(k) + sensor noise + link terms,        s = [x(k); x(k-1); ...; x(k - lags)]

In the filter form with correlated noises, y(k) also tells of the coming noise B w(k), so s ends with that.

Each node's x holds its plant states, then its bias. Whatever bounds, certifies or exports reads this.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .. import ceilings
from ..effects.plant.base import PlantEffect, Site
from ..effects.plant.domain import usual_values
from ..effects.plant.interval import Interval, UncertainInner
from ..effects.plant.multiplicative import MultiplicativeNoise
from ..effects.plant.perturbation import PerturbedOuter
from ..effects.plant.remainder import Remainder
from ..effects.terms import GainNoise, StateGain, Term, UncertainGain
from ..errors import ProblemError
from ..model.arrays import node_arrays
from ..model.network import Network
from ..numerics.blocks import SMALL, Grid, Layout, Table, padded
from ..numerics.clock import Clock, Period, Value, at
from ..numerics.linalg import Array, apply, outer, positive_part
from ..values import series
from .coupling import Coupling
from .inputs import Inputs
from .links import Links, chains_of
from .names import Names
from .nodes import CheckedNode, read_nodes
from .noise import Correlation, Noise
from .nonlinear import Region, nonlinear_parts, with_through


def node_label(index: int, node: Any) -> str:
    name = getattr(node, "name", None)
    return f"node {index} ({name})" if isinstance(name, str) else f"node {index}"


@dataclass(frozen=True)
class Members:
    """The nodes as the user counts them, for limits and reports. `plant` lists the states that are no bias."""

    states: Layout
    sizes: Array
    is_plant: Array
    plant: Array
    names: Sequence[str] | None

    @classmethod
    def of(cls, states: Layout, sizes: Array, names: Sequence[str] | None = None) -> "Members":
        is_plant = np.arange(states.width) < sizes[:, None]
        return cls(states, sizes, is_plant, states.index[is_plant], names)


class System:
    """Nodes that are the same object are read once: `kinds` holds the distinct ones, and `which` maps nodes to them.

    If the network was sampled, `described` is the system in continuous time that the user wrote. Else it is this one.
    The first `measured` outputs come from sensors. Any others are a sensor network's differences.
    """

    # A `SharedTarget` or a `Switched`, which build on this module.
    shared_target: Any = None
    switched: Any = None

    def __init__(
        self, network: Network, clock: Clock, gain_noise: float = 0.0, described: "System | None" = None
    ) -> None:
        self._described = described
        self.clock, self.form, self.horizon = clock, clock.form, int(clock.horizon)
        self.nodes = network._listed()
        self.count = len(self.nodes)
        numbers: dict[int, int] = {}
        self.which = np.array([numbers.setdefault(id(node), len(numbers)) for node in self.nodes])
        members = np.split(np.argsort(self.which, kind="stable"), np.cumsum(np.bincount(self.which))[:-1])
        self.labels = [node_label(int(nodes[0]), self.nodes[nodes[0]]) for nodes in members]
        firsts = [int(nodes[0]) for nodes in members]
        domains = [None if described is None else described.kinds[described.which[i]].domain for i in firsts]
        self.kinds: list[CheckedNode] = read_nodes(
            [self.nodes[i] for i in firsts], self.labels, network, clock, domains
        )
        self._arrays = node_arrays(network, self.kinds, self.count)
        self._compile_plant(network)
        self._compile_sensors()
        self.effects = self._plant_effects(network)
        plant_terms = [effect.term for effect in self.effects if effect.term is not None]
        self.state_gains = [term for term in plant_terms if isinstance(term, StateGain)]
        self.uncertain_gains = [term for term in plant_terms if isinstance(term, UncertainGain)]
        self._compile_links(network, members)
        self.terms: list[Term] = [*plant_terms, *self.links.terms]
        self.gain_noise = gain_noise
        if gain_noise:
            self.terms.append(GainNoise("gain noise", gain_noise))
        # The nodes of a sampled network all have every input, but their h still reads its own.
        f, h, region = nonlinear_parts(self.kinds, members, self.states, self.outputs, self.described.inputs, self.x0)
        if network.through is not None:
            f = with_through(f, network, self.coupling, region, clock.steps_of_f)
        self.take_nonlinear(f, h, region)
        # What the methods have worked out from the system alone.
        self.derived: dict[Any, Any] = {}

    def kept(self, key: Any, make: Callable[[], Value]) -> Value:
        """What `make` gives, which is worked out once for each key."""
        if key not in self.derived:
            self.derived[key] = make()
        return self.derived[key]

    @property
    def described(self) -> "System":
        return self._described or self

    def _compile_plant(self, network: Network) -> None:
        kinds = self.kinds
        self.sizes = np.array([kind.n for kind in kinds])[self.which]
        self.states = states = self._layout([len(kind.x0) for kind in kinds])
        self.square = Grid(states, states)
        self.members = Members.of(states, self.sizes)
        self.is_plant, self.plant = self.members.is_plant, self.members.plant
        self.A = self._field("A", states, states)
        self.L = self._table([kind.L for kind in kinds], self._layout([kind.L.shape[1] for kind in kinds]), states)
        self.P0 = self._field("P0", states, states)
        self.x0, self.xhat0 = self._vector("x0"), self._vector("xhat0")
        self.has_bound0 = any(kind.bound0 is not None for kind in kinds)
        self._u = padded([kind.u for kind in kinds], states.width, 1)[..., 0]
        self.forced_states = states.flatten((self._u != 0).any(axis=0)[self.which])
        self.has_input = bool(self.forced_states.any())
        self.shared = network._shared()
        self.inputs = Inputs(self.kinds, self.which, states, "input" in self.shared, self.labels)
        self.process = self._noise("process", "B", "Q", states, [kind.noises for kind in kinds])
        none = np.zeros((1, 0, 0))
        lags = sorted({lag for kind in kinds for lag in kind.delayed})
        self.delayed = {lag: self._table([k.delayed.get(lag, none) for k in kinds], states, states) for lag in lags}
        self.coupling = Coupling(network, states, self.sizes, self.clock.steps)
        self._require_one_rate()

    def take_nonlinear(self, f: Remainder | None, h: Remainder | None, region: Region) -> None:
        """In place of any that it has. `f` adds to the next state, and `h` to the outputs."""
        self.f, self.h = (term if term and term.groups else None for term in (f, h))
        self.region, self.nonlinear = region, [term for term in (self.f, self.h) if term]
        self.usual_inputs = usual_values(*region.inputs)
        self.terms = [*(term for term in self.terms if not isinstance(term, Remainder)), *self.nonlinear]

    def _require_one_rate(self) -> None:
        rates: dict[str, str] = {}
        for first, label in zip(np.unique(self.which, return_index=True)[1], self.labels, strict=True):
            if (rate := self.nodes[first].sampled_at) is not None and rate is not True:
                rates.setdefault(f"{series.positive(rate, f'{label}, sampled_at'):.9g}", label)
        if len(rates) > 1 and (self.coupling.present or self.shared):
            found = " and ".join(f"{label} at {rate}" for rate, label in list(rates.items())[:2])
            raise ProblemError(f"network: coupled nodes take their steps together, but they are sampled: {found}")

    @cached_property
    def disturbance(self) -> Noise:
        """How the process disturbances of H-infinity enter. Only its gain and its sources count."""
        if all(node.Bw is None for node in self.nodes) or "B" in self._arrays:
            return self.process
        inputs = self._layout([kind.Bw.shape[2] for kind in self.kinds])
        gain = self._table([kind.Bw for kind in self.kinds], self.states, inputs)
        unit = self._table([np.eye(kind.Bw.shape[2])[None] for kind in self.kinds], inputs, inputs)
        own = np.arange(inputs.width) < np.array([kind.disturbances for kind in self.kinds])[self.which, None]
        return Noise(gain, unit, own & ("process" in self.shared))

    def _compile_sensors(self) -> None:
        kinds = self.kinds
        self.outputs = self._layout([kind.C.shape[1] for kind in kinds])
        self.measured = self.outputs.total
        self.C = self._field("C", self.outputs, self.states)
        self.sensor = self._noise("sensor", "D", "R", self.outputs, [kind.R.shape[1] for kind in kinds])
        self.correlation: Correlation | None = None
        if any(kind.S is not None and kind.S.any() for kind in kinds):
            if {"process", "sensor"} & set(self.shared):
                raise ProblemError("S ties a node's own noises together, so it cannot be combined with shared noises")
            stacks = [np.zeros((1, 0, 0)) if kind.S is None else kind.S for kind in kinds]
            S = self._table(stacks, self.process.gain.grid.columns, self.sensor.gain.grid.columns)
            self.correlation = Correlation(S, self.process, self.sensor, self.clock.steps)
            self.sensor.correlated = True
        self.holds_noise = self.correlation is not None and self.form.predicts_first

    def _compile_links(self, network: Network, members: list[Array]) -> None:
        kinds = self.kinds
        chains = chains_of(kinds, self.labels, members, self.clock.samples)
        self.lags = max([0, *(chain.lags for chain in chains), *self.delayed])
        # How many blocks of the size of x make up s.
        self.depth = self.lags + (2 if self.holds_noise else 1)
        self.stack = self.states.repeated(self.depth)
        on_outputs = [term for term in self.uncertain_gains if term.reaches_outputs]
        self.links = Links(self.C, self.sensor, chains, self.stack, network.protocol, on_outputs)
        if self.links.network_error is not None:
            for field in filter(None, (sensor.beyond_C for kind in kinds for sensor in kind.sensors)):
                raise ProblemError(
                    f"{field} cannot be combined with a protocol that reads the signals: it hides their size"
                )
        self.links.require_fixed_schedule(self.clock.samples)
        if isinstance(self.clock.horizon, Period):
            self.links.probe_own_errors(self.clock.horizon)

    def _layout(self, sizes: list[int]) -> Layout:
        return Layout.of_sizes(np.array(sizes)[self.which])

    def _table(self, stacks: list[Array], rows: Layout, columns: Layout) -> Table:
        return Table(padded(stacks, rows.width, columns.width), self.which, Grid(rows, columns))

    def _field(self, name: str, rows: Layout, columns: Layout) -> Table:
        """A field of the nodes as a table. With `arrays`, every node is one of a kind."""
        stacks = [np.array(getattr(kind, name), ndmin=3) for kind in self.kinds]
        if not self._arrays:
            return self._table(stacks, rows, columns)
        data = self._arrays[name][None] if name in self._arrays else stacks[0][:, None]
        return Table(data, np.arange(self.count) if name in self._arrays else self.which, Grid(rows, columns))

    def _vector(self, name: str) -> Array:
        if name in self._arrays:
            return self._arrays[name].ravel()
        blocks = padded([getattr(kind, name)[None, None] for kind in self.kinds], 1, self.states.width)
        return self.states.flatten(blocks[0, self.which, 0])

    def _noise(self, name: str, gain: str, covariance: str, rows: Layout, sizes: list[int]) -> Noise:
        """`sizes` counts the entries of each kind's noise that can be shared: a bias's own never are."""
        stacks = [getattr(kind, covariance) for kind in self.kinds]
        inputs = self._layout([stack.shape[1] for stack in stacks])
        shared = np.zeros(inputs.index.shape, dtype=bool)
        if name in self.shared:
            shared = np.arange(inputs.width) < np.array(sizes)[self.which, None]
            parts = {j: stacks[j][:, :size, :size] for j, size in enumerate(sizes) if size}
            for j, part in parts.items():
                first = next(iter(parts.values()))
                if part.shape[1:] != first.shape[1:] or not np.allclose(part, first, rtol=1e-12, atol=0):
                    raise ProblemError(
                        f"{self.labels[j]}, {covariance}: a shared {name} noise has one covariance, but this node's "
                        "differs from the first node's"
                    )
        return Noise(self._field(gain, rows, inputs), self._field(covariance, inputs, inputs), shared)

    def _plant_effects(self, network: Network) -> list[PlantEffect]:
        coupling = self.coupling
        site = Site(
            clock=self.clock,
            states=self.states,
            sizes=self.sizes,
            which=self.which,
            outer=coupling.outer,
            support=coupling.support,
            inner=coupling.inner,
            outputs=self.outputs,
            labels=self.labels,
        )
        effects: list[PlantEffect] = [MultiplicativeNoise(site, [kind.multiplicative for kind in self.kinds])]
        half_width = None
        if isinstance(network.inner, Interval):
            interval = UncertainInner(site, network.inner, coupling.size)
            half_width = interval.half_width
            effects.append(interval)
        if network.perturbation is not None:
            effects.append(PerturbedOuter(site, network.perturbation, half_width))
        for cls in dict.fromkeys(type(effect) for kind in self.kinds for effect in kind.uncertainty):
            effects += cls._compiled(site, [[e for e in kind.uncertainty if type(e) is cls] for kind in self.kinds])
        return [effect for effect in effects if effect.term is not None]

    @cached_property
    def features(self) -> set[str]:
        """The names of all that the network has beyond linear nodes on perfect links."""
        found = {term.source for term in self.terms}
        if self.links.protocol is not None:
            found.add(self.links.protocol.kind)
        flags = {
            "bias": len(self.plant) < self.states.total,
            "shared noise": bool({"process", "sensor"} & set(self.shared)),
        }
        flags["nodes given as arrays"] = bool(self._arrays)
        flags["run-time input"] = self.inputs.count > 0
        flags["coupling blocks"] = self.coupling.blocks is not None
        flags["nodes of different sizes"] = bool((self.sizes != self.sizes[0]).any())
        flags["several sensors on a node"] = self.links.count > len(self.links.senders)
        flags["a sensor's own rate"] = self.links.has_rates
        flags["through or a sampled f"] = self.f is not None and self.f.into is not None
        flags["a region"] = bool(self.region)
        flags["state delay"] = bool(self.delayed)
        flags["correlated noises"] = self.correlation is not None
        flags["feedthrough"] = self.feedthrough is not None
        flags["a sensor network"] = self.shared_target is not None
        flags["infinite horizon"] = self.clock.infinite
        return found | {name for name, present in flags.items() if present}

    @property
    def rests_on_slopes(self) -> bool:
        """Whether A and C alone are no model of it, so that one needs the middle slopes too."""
        return any(mode.h or (mode.f and (mode.region or mode.f.into is not None)) for mode in self.each_mode)

    @property
    def state_drives_error(self) -> bool:
        """Whether some term puts a random or unknown multiple of the state into the error."""
        return bool(self.state_gains or self.uncertain_gains) or self.links.scatters

    @cached_property
    def cautions(self) -> list[str]:
        """Input that is valid, but seldom means what it says."""
        found: dict[str, str] = {}
        for kind, label in zip(self.kinds, self.labels, strict=True):
            if "D" not in found and not kind.D.any() and kind.R.any():
                found["D"] = (
                    f"In {label}, D = 0 erases R. Here D multiplies the sensor noise, y = C x + D v, and is no "
                    "feedthrough: leave it out for y = C x + v."
                )
            if "B" not in found and not kind.B.any() and kind.Q.any():
                found["B"] = (
                    f"In {label}, B = 0 erases Q. Here B multiplies the process noise, and is no input matrix: "
                    "leave it out to add the noise to every state."
                )
        return list(found.values())

    def require_dense(self, copies: float = 1.0) -> None:
        """Refuse a network too large for a bound on all of its states at every step."""
        size = self.stack.total
        numbers = copies * ceilings.dense_numbers(self.horizon, size, self.outputs.total)
        ceilings.require_memory(f"a dense bound on {size:,} states", numbers, ceilings.USE_LOCAL)

    @cached_property
    def transition(self) -> Array:
        """A with the coupling, as a stack of dense matrices."""
        return self.A.dense + self.coupling.dense()

    def _companion(self, A: Array, delayed: Mapping[int, Array]) -> Array:
        """The transition of s, from the matrices on x(k) and on the past states."""
        if self.depth == 1:
            return A
        size = A.shape[-1]
        batch = np.broadcast_shapes(A.shape[:-2], *(matrix.shape[:-2] for matrix in delayed.values()))
        whole = np.zeros((*batch, self.depth * size, self.depth * size))
        past = self.lags * size
        whole[..., size : size + past, :past] = np.eye(past)
        for lag, matrix in {0: A, **delayed}.items():
            whole[..., :size, lag * size : (lag + 1) * size] = matrix
        if self.holds_noise:
            whole[..., :size, -size:] = np.eye(size)
        return whole

    def stacked_transition(self, k: int | Array) -> Array:
        """The transition of s, dense."""
        return self._companion(at(self.transition, k), {lag: at(M.dense, k) for lag, M in self.delayed.items()})

    def own_transition(self, k: int) -> Array:
        """Each node's transition of its own stacked states, without what the other nodes add."""
        A = self.A.blocks(k)
        if self.coupling.present:
            A = A + self.coupling.own(k)
        return self._companion(A, {lag: M.blocks(k) for lag, M in self.delayed.items()})

    def input(self, k: int | Array) -> Array:
        return self.states.flatten(at(self._u, k)[..., self.which, :])

    def stacked(self, x: Array) -> Array:
        """s(0), given x(0): a past state before k = 0 reads x(0)."""
        stack = np.tile(x, self.depth)
        if self.holds_noise:
            stack[..., -x.shape[-1] :] = 0
        return stack

    def advance(self, k: int, stack: Array, u: Array | None = None, continued: bool = True) -> Array:
        """s(k+1) with no noise and no uncertainty. With no run-time input `u`, f reads the usual one, and Bu none.

        Outside the region f is `continued` with its middle slope, as the bounds need it to be.
        """
        states = self.states
        x = stack[..., : states.total]
        if states.total**2 * max(1, self.horizon // 1000) <= SMALL:
            following = apply(at(self.transition, k), x)
        else:
            following = self.A.apply(k, x)
            if self.coupling.present:
                following = following + states.flatten(self.coupling.apply(k, states.split(x)))
        if self.f is not None:
            following = following + self.f.value(k, x, u, continued)
        if self.has_input:
            following = following + self.input(k)
        if u is not None:
            following = following + self.inputs.apply(k, u)
        if self.depth == 1:
            return following
        blocks = np.split(stack, self.depth, axis=-1)
        for lag, M in self.delayed.items():
            following = following + M.apply(k, blocks[lag])
        if self.holds_noise:
            return np.concatenate([following + blocks[-1], *blocks[: self.lags], np.zeros(x.shape)], axis=-1)
        return np.concatenate([following, *blocks[:-1]], axis=-1)

    def starting_blocks(self) -> Array:
        """Each node's starting bound: `bound0` where it is given, else the true initial error."""
        if self._arrays:
            return self.P0.each(0) + outer(self.states.split(self.x0 - self.xhat0))
        stacks = [kind.starting_bound[None] for kind in self.kinds]
        return padded(stacks, self.states.width, self.states.width)[0][self.which]

    def initial_error(self) -> Array:
        return self.P0.dense[0] + outer(self.x0 - self.xhat0)

    def starting_bound(self) -> Array:
        """The network's starting bound.

        Offsets x0 - xhat0 at several nodes are correlated, so the nodes' own bounds may have to be raised to
        cover them together.
        """
        error = self.initial_error()
        if not self.has_bound0:
            return error
        bound = self.square.dense(self.starting_blocks())
        return bound + positive_part(error - bound, like=bound)

    @cached_property
    def feedthrough(self) -> Array | None:
        """Du, as a stack from the inputs to the outputs; None if it is zero."""
        if not any(kind.Du.any() for kind in self.kinds):
            return None
        own = self._table([kind.Du for kind in self.kinds], self.outputs, self.inputs.layout)
        return own.dense @ np.eye(self.inputs.count)[self.inputs.source]

    @cached_property
    def links_feel_inputs(self) -> bool:
        """Whether the innovations depend on the inputs at the sample's time. Du u cancels on a link that only loses."""
        links = self.links
        fed = False if self.feedthrough is None else self.feedthrough.any(axis=(0, 2))
        changed = fed & links.per_output(lambda chain: bool(chain.errors), bool)
        return bool(changed.any() or (self.h and self.h.inputs_read.any()))

    def completed(self, k: int, linear: Array, stack: Array, u: Array | None, continued: bool = False) -> Array:
        """The noise-free outputs, from their part that is `linear` in the state. With no `u`, they lack Du u."""
        outputs = linear if self.h is None else linear + self.h.value(k, stack, u, continued)
        return outputs if u is None or self.feedthrough is None else outputs + apply(at(self.feedthrough, k), u)

    @property
    def needs_next_input(self) -> bool:
        """Whether the sample of a step shows the input that follows the step."""
        shows = (mode.feedthrough is not None or mode.links_feel_inputs for mode in self.each_mode)
        return self.form.predicts_first and any(shows)

    @property
    def each_mode(self) -> list["System"]:
        return [self] if self.switched is None else self.switched.modes

    @property
    def node_names(self) -> Sequence[str]:
        return self.members.names or self.names.nodes

    @cached_property
    def names(self) -> Names:
        return Names(self.nodes, [self.kinds[j] for j in self.which.tolist()], "input" in self.shared)
