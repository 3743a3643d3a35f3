"""All the nodes' sensors and channels: their mean, their bound terms and their schedule."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..effects.base import ChannelEffect
from ..effects.link.round_robin import RoundRobin
from ..errors import ProblemError
from ..numerics.blocks import Grid, Table
from ..numerics.linalg import Array, sandwich
from .chain import Chain, ChainTerms
from .noise import Noise


def _identity(effect: ChannelEffect) -> Any:
    try:
        hash(effect)
    except TypeError:
        return id(effect)
    return effect


class Links:
    """The received signal is H s plus terms, where s = [x(k); x(k-1); ...] has the layout `stack`."""

    def __init__(
        self,
        C: Table,
        sensor: Noise,
        channels: Sequence[tuple[tuple[ChannelEffect, ...], int]],
        members: Sequence[Array],
        labels: Sequence[str],
        protocol: RoundRobin | None,
    ) -> None:
        if not isinstance(protocol, RoundRobin | None):
            raise ProblemError(f"network, protocol: expected RoundRobin(), found {protocol!r}")
        self.C, self.sensor, self.protocol = C, sensor, protocol
        self.outputs, self.states = C.grid.rows, C.grid.columns
        groups: dict[Any, list[int]] = {}
        for kind, (effects, outputs) in enumerate(channels):
            if outputs:
                groups.setdefault((outputs, *map(_identity, effects)), []).append(kind)
        self.chains = [
            Chain(
                *channels[kinds[0]],
                np.sort(np.concatenate([members[j] for j in kinds])),
                f"{labels[kinds[0]]}, channel",
            )
            for kinds in groups.values()
        ]
        self.lags = max((chain.lags for chain in self.chains), default=0)
        self.stack = self.states.repeated(self.lags + 1)
        self.square = Grid(self.outputs, self.outputs)
        self.senders = np.flatnonzero(self.outputs.valid.any(axis=1))
        self.uses_power = any(chain.uses_power for chain in self.chains)
        self.white = all(chain.white for chain in self.chains)
        self.plain = not any(chain.sampled or chain.gains for chain in self.chains)
        self.encodes = any(chain.encoder for chain in self.chains)
        self.features = {effect.kind for chain in self.chains for effect in (*chain.gains, *chain.sampled)}
        self.features |= {protocol.kind} if protocol else set()

        means = np.zeros((*C.data.shape[:-1], self.stack.width))
        for chain, kinds in zip(self.chains, groups.values(), strict=True):
            means[:, kinds, : chain.outputs] = chain.mean @ self.reader(chain, C.data[:, kinds])
        self.H = Table(means, C.which, Grid(self.outputs, self.stack))

    def reader(self, chain: Chain, C: Array) -> Array:
        """The map from a node's stacked states to the chain's input [C x(k); C x(k-1); ...]."""
        if not self.lags:
            return C[..., : chain.outputs, :]
        return np.kron(np.eye(chain.lags + 1, self.lags + 1), C[..., : chain.outputs, :])

    def of(self, chain: Chain, blocks: Array) -> Array:
        """The chain's share of an array [..., node, row, column], whose node axis may be broadcast."""
        whole = blocks.shape[-3] in (1, len(chain.nodes))
        return blocks if whole else blocks[..., chain.nodes, :, :]

    def signal_moment(self, chain: Chain, k: int | Array, X: Array) -> Array:
        """The second moment of the chain's input, from that of each node's stacked states."""
        return sandwich(self.reader(chain, self.of(chain, self.C.blocks(k))), self.of(chain, X))

    def scheduled(self, k: int | Array) -> Array | None:
        """Which outputs carry a fresh sample at step k; None if all do."""
        if self.protocol is None:
            return None
        return self.age(k)[..., self.outputs.owner] == 0

    def age(self, k: int | Array) -> Array:
        """How many steps before k each node last sent."""
        ages = np.zeros((*np.shape(k), self.outputs.nodes), dtype=int)
        if self.protocol is not None and len(self.senders):
            ages[..., self.senders] = self.protocol.age(k, len(self.senders))
        return ages

    def needs_power(self, decoding: bool) -> bool:
        """Whether `terms` needs the state's second moment."""
        return self._needs_power_online if decoding else self.uses_power

    @cached_property
    def _needs_power_online(self) -> bool:
        return any(chain.uses_power and not chain.decodes_alone() for chain in self.chains)

    def _placed(self, parts: list[tuple[Chain, Array]]) -> Array | None:
        if not parts:
            return None
        nodes, width = self.outputs.nodes, self.outputs.width
        batch = np.broadcast_shapes(*(part.shape[:-3] for _, part in parts))
        if len(parts[0][0].nodes) == nodes:
            return np.broadcast_to(parts[0][1], (*batch, nodes, width, width))
        whole = np.zeros((*batch, nodes, width, width))
        for chain, part in parts:
            whole[..., chain.nodes, : chain.outputs, : chain.outputs] = part
        return whole

    def terms(
        self, k: int | Array, X: Array | None, arrived: tuple[Array, Array] | None = None, least: bool = False
    ) -> ChainTerms:
        """Every node's terms as padded blocks, the sensor's noise included. `centre` is a flat vector."""
        noise = self.sensor.moment.each(k)
        if self.plain:
            return ChainTerms(noise)
        centre = None
        if arrived is not None:
            # Under a schedule, the last value received is not the one the sensor held a step ago.
            received, previous = np.broadcast_arrays(arrived[0], np.nan if self.protocol else arrived[1])
            centre = received.copy()
        found = []
        for chain in self.chains:
            size, own = chain.outputs, self.outputs.index[chain.nodes, : chain.outputs]
            terms = chain.terms(
                k,
                self.signal_moment(chain, k, X) if X is not None and chain.uses_power else None,
                self.of(chain, noise)[..., :size, :size],
                None if centre is None else (received[..., own], previous[..., own]),
                least,
            )
            if centre is not None and terms.centre is not None:
                centre[..., own] = terms.centre
            if terms.error is None and not self.white and self.sensor.source is None:
                # This node's noise is independent of the other nodes' errors, and need not pay for them.
                terms.apart = terms.inside if terms.apart is None else terms.inside + terms.apart
                terms.inside = np.zeros((size, size))
            found.append((chain, terms))
        inside, error, apart = (
            self._placed([(chain, part) for chain, terms in found if (part := getattr(terms, name)) is not None])
            for name in ("inside", "error", "apart")
        )
        return ChainTerms(noise if inside is None else inside, error, apart, centre)

    def assumptions(self, clipping: bool = False) -> list[str]:
        """With `clipping`, the bound covers what the encoders clip, and their ranges are not assumed."""
        effects = [e for chain in self.chains for e in chain.effects if not (clipping and e is chain.encoder)]
        texts = (effect.assumption() for effect in effects)
        return list(dict.fromkeys(text for text in texts if text))
