"""One memory for each link under Switching, where every mode has a sampler of its own."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..effects.base import ChannelEffect, Link
from ..effects.link.trigger import EventTrigger
from ..numerics.linalg import Array
from ..system.chain import Chain
from ..system.system import System
from .plant import Plant


class _AlwaysSent(ChannelEffect):
    """In a mode with no trigger, it keeps the last value sent for the modes that have one."""

    order, kind = EventTrigger.order, EventTrigger.kind

    def sample(self, signal: Array, link: Link) -> Array:
        link.memory.update(held=signal, eta=link.memory.get("eta", np.zeros(signal.shape[:-1])))
        return signal

    def _term(self, outputs: int) -> None:
        return None


def chains_that_hold(modes: Sequence[System]) -> list[list[Chain] | None]:
    """Each mode's chains, so that all note what they sent if some mode has a trigger."""

    def holds(chain: Chain) -> bool:
        return any(effect.kind == EventTrigger.kind for effect in chain.effects)

    def holding(chain: Chain) -> Chain:
        effects = [*chain.effects, _AlwaysSent()]
        return chain if holds(chain) else Chain(effects, chain.nodes, chain.slots, "", 0, chain.rate)

    needed = any(holds(chain) for mode in modes for chain in mode.links.chains)
    return [list(map(holding, mode.links.chains)) if needed else None for mode in modes]


class SharedMemory:
    """Effects of one kind on one link share those arrays of their memory that have an entry for each run and link."""

    def __init__(self, plants: Sequence[Plant]) -> None:
        # For each link and kind of effect: (mode, chain, effect) of its samplers, and where each has that link.
        samplers: dict[Any, list[tuple[tuple[int, int, int], int]]] = defaultdict(list)
        for mode, plant in enumerate(plants):
            links = plant.system.links
            for c, chain in enumerate(plant.chains):
                earlier: Counter[Any] = Counter()
                for e, effect in enumerate(chain.effects):
                    kind = type(effect) if effect.kind == ChannelEffect.kind else effect.kind
                    earlier[kind] += 1
                    for place, link in enumerate(links.link_of[links.positions(chain)[:, 0]].tolist()):
                        samplers[link, kind, earlier[kind]].append(((mode, c, e), place))
        # Links with the same samplers are handled together.
        groups = defaultdict(list)
        for own in samplers.values():
            groups[tuple(key for key, _ in own)].append([place for _, place in own])
        self._groups = [
            [(mode, plants[mode].links[c][e], own) for (mode, c, e), own in zip(keys, np.array(places).T, strict=True)]
            for keys, places in groups.items()
        ]
        self._kept: list[dict[str, Array]] = [{} for _ in groups]

    def follow(self, modes: Array) -> None:
        """Give every sampler the memory of the one whose mode each run is in."""
        for group, kept in zip(self._groups, self._kept, strict=True):
            entries = [
                (mode, link, places, name)
                for mode, link, places in group
                for name, value in link.memory.items()
                if getattr(value, "shape", ())[:2] == (len(modes), *getattr(link.nodes, "shape", ()))
            ]
            for mode, link, places, name in entries:
                own = link.memory[name][:, places]
                kept.setdefault(name, own)[modes == mode] = own[modes == mode]
            for _, link, places, name in entries:
                # The array may also be a sample that was handed on.
                link.memory[name] = link.memory[name].copy()
                link.memory[name][:, places] = kept[name]
