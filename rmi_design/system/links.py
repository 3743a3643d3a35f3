"""All the sensors and their links: the mean of what is received, the moments about it, and the schedule."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields
from functools import cached_property
from typing import Any, cast

import numpy as np

from ..effects.base import KINDS, ChannelEffect, Effect, Protocol
from ..effects.terms import Access, ErrorTerm, NetworkError, UncertainGain
from ..errors import ProblemError
from ..numerics.blocks import Grid, Layout, Table
from ..numerics.clock import Period, at
from ..numerics.joining import join
from ..numerics.linalg import Array, sandwich
from ..values.series import mark_probed, not_periodic, times_of
from .chain import Chain, LinkMoments
from .nodes import CheckedNode, CheckedSensor
from .noise import Noise

# A schedule that differs once in a hundred calls is caught 99 times in a hundred.
SCHEDULE_PROBES = 256
RESENT = (
    "A trigger's held value is sent again at every step, and meets the rest of its link anew ({}). So the trigger "
    "saves no transmission. A link that sends each event only once can have a far larger error."
)


def _identity(effect: ChannelEffect) -> Any:
    """Equal for effects that are equal. A built-in one compares by its fields, wherever those can be hashed."""
    identity: Any = effect
    if type(effect) in KINDS.values():
        identity = (type(effect), *(getattr(effect, each.name) for each in fields(cast(Any, effect))))
    try:
        hash(identity)
    except TypeError:
        return id(effect)
    return identity


def chains_of(
    kinds: Sequence[CheckedNode], labels: Sequence[str], members: Sequence[Array], samples: int
) -> list[Chain]:
    """Equal channels form one chain. `members` lists the nodes of each kind."""
    groups: dict[Any, tuple[CheckedSensor, str, list[Array]]] = {}
    for kind, label, nodes in zip(kinds, labels, members, strict=True):
        for sensor in kind.sensors:
            key = (sensor.slots.start, sensor.slots.stop, sensor.rate, sensor.beyond_C, *map(_identity, sensor.effects))
            groups.setdefault(key, (sensor, label, []))[2].append(nodes)
    chains = []
    for sensor, label, each in groups.values():
        nodes, where = np.sort(np.concatenate(each)), f"{label}, channel"
        tabulated = [effect._tabulated(samples, where) for effect in sensor.effects]
        chains.append(chain := Chain(tabulated, nodes, sensor.slots, where, samples, sensor.rate))
        if sensor.beyond_C and chain.reads_size:
            raise ProblemError(
                f"{label}, {sensor.beyond_C}: this link's error scales with the signal, whose size is known only "
                "for C x. Such a sensor's link may lose a sample, round it to even steps, or hold it by an absolute "
                "threshold"
            )
    return chains


def link_count(chains: Sequence[Chain]) -> int:
    return sum(len(chain.nodes) for chain in chains)


class Links:
    """What is received is H s plus the `moments`, for the stacked state s = [x(k); x(k-1); ...].

    Each sensor has one link. They are numbered in the order of the outputs, and `link_of` maps outputs to them.
    """

    def __init__(
        self,
        C: Table,
        noise: Noise,
        chains: list[Chain],
        stack: Layout,
        protocol: Protocol | None,
        uncertain: Sequence[UncertainGain],
    ) -> None:
        self.C, self.noise, self.chains, self.stack, self.protocol = C, noise, chains, stack, protocol
        self.uncertain = uncertain
        shared = None if protocol is None else protocol._term(link_count(chains))
        self.network_error = shared if isinstance(shared, NetworkError) else None
        self.access = shared if isinstance(shared, Access) else None
        # Whether the links take their turns by lot, so that no two send together.
        self.exclusive = self.access is not None
        # Such errors come on top of the chains' own, and scale with the signals.
        self._more_errors = bool(uncertain) or self.network_error is not None
        self.outputs = C.grid.rows
        self.square = Grid(self.outputs, self.outputs)
        self._blocks = stack.width // C.grid.columns.width
        self.count = link_count(chains)
        starts = np.zeros(self.outputs.total, dtype=int)
        for chain in chains:
            starts[self.positions(chain)[:, 0]] = 1
        self.link_of = np.cumsum(starts) - 1
        self.senders = np.flatnonzero(self.outputs.valid.any(axis=1))
        self.terms = [term for chain in chains for term in chain.terms]
        if shared is not None:
            self.terms.append(shared)
        self.uses_power = self._more_errors or any(chain.uses_power for chain in chains)
        self.white = not self._more_errors and all(chain.white for chain in chains)
        self.exact = self.white and all(chain.exact for chain in chains)
        self.scatters = any(chain.scatters for chain in chains)
        self.encodes = any(chain.encoder for chain in chains)
        self.loses = self.exclusive or any(chain.loss for chain in chains)
        self.bursts = any(chain.loss is not None and chain.loss.bursts for chain in chains)
        # [link]: a link's sensor samples at the k with k % every == offset.
        self.every, self.offset = np.zeros((2, self.count), dtype=int)
        for chain in chains:
            own = self.link_of[self.positions(chain)[:, 0]]
            self.every[own], self.offset[own] = chain.rate
        self.has_rates = bool((self.every > 1).any())
        self.has_schedule = self.has_rates or protocol is not None
        if self.has_rates and protocol is not None and not self.exclusive:
            raise ProblemError(
                "every: a sensor's own rate cannot be combined with a protocol but RandomAccess, since its turns and "
                "its samples might never meet"
            )
        self.plain = not (self._more_errors or self.exclusive or any(chain.effects for chain in chains))
        self._listeners = sum(len(chain.nodes) for chain in chains if chain.overhears)
        if uncertain and any(chain.gains for chain in chains):
            raise ProblemError("an uncertain C cannot be combined with fading or a delay, which would multiply it")
        if (uncertain or not noise.independent) and any(chain.slope != 1 for chain in chains):
            raise ProblemError("Deception cannot be combined with an uncertain C, S or a shared sensor noise")
        if self.network_error is not None and self.loses:
            raise ProblemError("a protocol that reads the signals cannot be combined with PacketLoss, which hides them")
        self.H = self._mean_output()
        # What `probe_own_errors` finds. Online gains ask for each step's error, and need neither.
        self.own_errors: list[str] = []
        self.aperiodic: ProblemError | None = None

    def positions(self, chain: Chain) -> Array:
        """[link, output]: where the chain's outputs lie among the network's."""
        return self.outputs.index[chain.nodes, chain.slots]

    def per_output(self, value: Callable[[Chain], Any], dtype: type = float) -> Array:
        """A vector over the outputs, from a value for each chain."""
        found: Array = np.zeros(self.outputs.total, dtype=dtype)
        for chain in self.chains:
            found[self.positions(chain)] = value(chain)
        return found

    def reader(self, chain: Chain, C: Array) -> Array:
        """The map from a node's stacked states to the chain's input [C x(k); C x(k-1); ...]."""
        own = C[..., chain.slots, :]
        return own if self._blocks == 1 else np.kron(np.eye(chain.lags + 1, self._blocks), own)

    def _mean_output(self) -> Table:
        C = self.C
        steps = max([len(C.data), *(len(chain.mean) for chain in self.chains)])
        means = np.zeros((steps, *C.data.shape[1:-1], self.stack.width))
        for chain in self.chains:
            kinds = np.flatnonzero(np.bincount(C.which[chain.nodes]))
            means[:, kinds, chain.slots] = chain.slope * chain.mean[:, None] @ self.reader(chain, C.data[:, kinds])
        return Table(means, C.which, Grid(self.outputs, self.stack))

    @staticmethod
    def of(chain: Chain, blocks: Array) -> Array:
        """The chain's share of an array [..., node, row, column], whose node axis may be broadcast."""
        whole = blocks.shape[-3] in (1, len(chain.nodes))
        return blocks if whole else blocks[..., chain.nodes, :, :]

    def signal_moment(self, chain: Chain, k: int | Array, X: Array) -> Array:
        """The second moment of the chain's input, from that of each node's stacked states."""
        return sandwich(self.reader(chain, self.of(chain, self.C.blocks(k))), self.of(chain, X))

    def sending(self, k: int) -> Array:
        """Which links have their turn at step k."""
        if self.protocol is None or self.has_rates or not self.count:
            return k % self.every == self.offset
        sends = np.asarray(self.protocol.sends(k, self.count), dtype=bool)
        if sends.shape != (self.count,):
            raise ProblemError(
                f"{type(self.protocol).__name__}.sends: expected shape ({self.count},), found {sends.shape}"
            )
        return sends

    def require_fixed_schedule(self, samples: int) -> None:
        """A protocol of the user's own must give the same answer whenever it is asked, and repeat with a `Period`."""
        if self.protocol is None or type(self.protocol) in KINDS.values():
            return
        where = f"{type(self.protocol).__name__}.sends"
        for k in (np.arange(SCHEDULE_PROBES) % samples).tolist():
            if (self.sending(k) != self.sending(k)).any():
                raise ProblemError(
                    f"{where}: asked twice for k = {k}, it gave two answers, but a schedule is fixed in advance; "
                    "describe links that send at random with PacketLoss"
                )
        if isinstance(samples, Period) and type(self.protocol).sends is not Protocol.sends:
            for k in times_of(samples).tolist():
                if (self.sending(k) != self.sending(k % samples)).any():
                    raise not_periodic(where, k, samples)
            mark_probed(samples, where)

    def probe_own_errors(self, period: Period) -> None:
        """With an infinite horizon, the bound reads a user's own `error` for one period alone, so it must repeat."""
        errors: list[tuple[str, Callable[[Array, int], ErrorTerm], Array]] = [
            (f"{type(effect).__name__}.error", effect.error, np.eye(chain.outputs)[None])
            for chain in self.chains
            for effect in chain.effects
            if isinstance(effect, Effect) and effect.varies and type(effect) not in KINDS.values()
        ]
        if self.network_error is not None:
            power = np.tile(np.eye(self.by_link.width), (self.count, 1, 1))
            errors.append((f"{type(self.protocol).__name__}.error", self.network_error.error, power))
        self.own_errors = [where for where, _, _ in errors]
        for where, error, power in errors:
            for k in times_of(period).tolist():
                late, early = error(power, k), error(power, k % period)
                if late.white != early.white or not np.allclose(late.moment, early.moment, rtol=1e-9, atol=0):
                    self.aperiodic = not_periodic(where, k, period)
                    return

    @cached_property
    def by_link(self) -> Layout:
        return Layout.of_sizes(np.bincount(self.link_of))

    def scheduled(self, k: int | Array) -> Array | None:
        """Which outputs carry a fresh sample at step k, or at each of an array of k; None if all do."""
        if not self.has_schedule:
            return None
        if self.has_rates:
            return (np.asarray(k)[..., None] % self.every == self.offset)[..., self.link_of]
        if np.ndim(k) == 0:
            return self.sending(int(k))[self.link_of]
        return np.array([self.sending(time) for time in np.asarray(k).tolist()])[:, self.link_of]

    def arrival(self, k: int | Array) -> Array:
        """The chance that each output arrives at step k, on links whose losses are independent. It is 1 on others."""
        chances = np.ones((*np.shape(k), self.outputs.total))
        for chain in self.chains:
            if chain.loss is not None and not chain.loss.bursts:
                chances[..., self.positions(chain).ravel()] = 1 - at(chain.loss.probability, k)[..., None]
        return chances if self.access is None else chances * self.access.chances[self.link_of]

    def needs_power(self, decoding: bool) -> bool:
        """Whether `moments` needs the state's second moment."""
        return self._needs_power_online if decoding else self.uses_power

    @cached_property
    def _needs_power_online(self) -> bool:
        return self._more_errors or any(chain.uses_power and not chain.decodes_alone() for chain in self.chains)

    def _placed(self, parts: Iterable[Array | None]) -> Array | None:
        """Each chain's moments, or None, as one padded block per node."""
        given = [(chain, part) for chain, part in zip(self.chains, parts, strict=True) if part is not None]
        if not given:
            return None
        batch = np.broadcast_shapes(*(part.shape[:-3] for _, part in given))
        shape = (*batch, *self.square.block_shape)
        if len(self.chains) == 1 and self.count == self.outputs.nodes:
            return np.broadcast_to(given[0][1], shape)
        whole = np.zeros(shape)
        for chain, part in given:
            whole[..., chain.nodes, chain.slots, chain.slots] = part
        return whole

    def uncertain_moment(self, k: int | Array, X: Array) -> Array:
        """A bound on what an uncertain C adds to each node's outputs, from its second moment of s."""
        width = self.C.grid.columns.width
        return join([term.output_moment(k, X[..., :width, :width]) for term in self.uncertain])

    def _add_network_error(self, term: NetworkError, k: int | Array, found: Sequence[LinkMoments]) -> None:
        powers = [cast(Array, moments.power) for moments in found]
        width = self.by_link.width
        power = np.zeros((*np.broadcast_shapes(*(each.shape[:-3] for each in powers)), self.count, width, width))
        blocks = [
            (..., self.link_of[self.positions(chain)[:, 0]], slice(chain.outputs), slice(chain.outputs))
            for chain in self.chains
        ]
        for block, each in zip(blocks, powers, strict=True):
            power[block] = each
        if np.ndim(k):
            steps = zip(np.broadcast_to(power, (np.size(k), *power.shape[-3:])), np.ravel(k).tolist(), strict=True)
            error = np.array([np.broadcast_to(term.error(own, time).moment, own.shape) for own, time in steps])
        else:
            error = np.broadcast_to(term.error(power, int(k)).moment, power.shape)
        for block, moments in zip(blocks, found, strict=True):
            moments.add_error(error[block])

    def _overheard(self, chain: Chain) -> bool:
        """Whether an error on some other link may depend on what the chain's links do."""
        return self._listeners > chain.overhears

    def moments(
        self, k: int | Array, X: Array | None, arrived: tuple[Array, Array] | None = None, least: bool = False
    ) -> LinkMoments:
        """Every link's moments as one padded block per node, the sensor's noise included.

        `X` is each node's second moment of s. `arrived` holds the received and the previous vector, if they may
        be read; `centre` is then a vector too.
        """
        noise = self.noise.moment.each(k)
        if self.plain:
            return LinkMoments(noise)
        centre = None
        if arrived is not None and self.network_error is None:
            # Under a schedule, the last value received is not the one the sensor held a step ago.
            received, previous = np.broadcast_arrays(arrived[0], np.nan if self.has_schedule else arrived[1])
            centre = received.copy("K")
        unknown = None if X is None or not self.uncertain else self.uncertain_moment(k, X)
        found = []
        for chain in self.chains:
            own, block = self.positions(chain), (..., chain.slots, chain.slots)
            reads_signal = chain.uses_power or self._more_errors
            moments = chain.moments(
                k,
                signal=self.signal_moment(chain, k, X) if X is not None and reads_signal else None,
                noise=self.of(chain, noise)[block],
                arrived=None if centre is None else (received[..., own], previous[..., own]),
                least=least,
                unknown=None if unknown is None else self.of(chain, unknown)[block],
                needs_power=self.network_error is not None,
            )
            if centre is not None and moments.centre is not None:
                centre[..., own] = moments.centre
            found.append(moments)
        if self.network_error is not None:
            self._add_network_error(self.network_error, k, found)
        for chain, moments in zip(self.chains, found, strict=True):
            if self._overheard(chain):
                moments.expose()
            elif moments.error is None and not self.white and self.noise.independent:
                # This link's noise is independent of the other links' errors, and need not pay for them.
                moments.add_white(moments.inside)
                moments.inside = np.zeros((chain.outputs, chain.outputs))
        inside = self._placed(moments.inside for moments in found)
        error = self._placed(moments.error for moments in found)
        apart = self._placed(moments.apart for moments in found)
        return LinkMoments(noise if inside is None else inside, error, apart, centre)

    def assumptions(self, clipping: bool = False) -> list[str]:
        """With `clipping`, the bound covers what the encoders clip, and their ranges are not assumed."""
        errors = [e for chain in self.chains for e in chain.errors if not (clipping and e.span)]
        texts = [error.assumption for error in errors if error.assumption]
        texts += [RESENT.format(", ".join(chain.resent_through)) for chain in self.chains if chain.resent_through]
        return list(dict.fromkeys(texts))
