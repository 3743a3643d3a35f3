"""A switching network as several systems, and the chain that picks among them.

A step takes its move from the mode at k, and its sample from the mode at the sample's time. In the predictor form
the two of such a pair are one mode. The pairs are a Markov chain themselves.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ... import ceilings
from ...effects.plant.norm_bounded import with_output_left
from ...effects.plant.remainder import Remainder
from ...effects.terms import Switches
from ...errors import ProblemError
from ...model.network import Network
from ...model.node import SENSOR_FIELDS, Node, effects_of
from ...model.switching import Switching
from ...numerics.linalg import Array
from ..system import System
from .savings import inheriting, most_saved, share_savings


class ModePair(NamedTuple):
    moves: int
    sampled: int
    network: Network
    system: System


@dataclass(frozen=True)
class Switched:
    """`modes` has each mode's own system. `transition` and `first` are the pairs' chain, and how it starts."""

    given: Switching
    modes: list[System]
    pairs: list[ModePair]
    transition: Array
    first: Array

    @cached_property
    def stationary(self) -> Array:
        return _stationary(self.transition)

    def distribution(self, k: int) -> Array:
        """Of the pairs."""
        return self.first if self.given.start is None else self.first @ np.linalg.matrix_power(self.transition, k)

    def possible(self, steps: int) -> Array:
        """[k, pair]: whether the chain can be there. A chance would underflow where this does not."""
        found = np.empty((steps, len(self.pairs)), dtype=bool)
        found[0], leads = self.first > 0, self.transition > 0
        for k in range(1, steps):
            found[k] = found[k - 1] @ leads
        return found

    def before(self, sampled: int, k: int) -> list[int]:
        """In the filter form, the modes at k that can lead to the mode `sampled` at k + 1, the likeliest first."""
        chances = zip(self.distribution(k), self.pairs, strict=True)
        ranked = sorted((-chance, pair.moves) for chance, pair in chances if pair.sampled == sampled and chance > 0)
        return [moves for _, moves in ranked]

    def pair(self, moves: int, sampled: int) -> int:
        for index, pair in enumerate(self.pairs):
            if pair[:2] == (moves, sampled):
                return index
        raise ProblemError(f"modes: mode {sampled} follows mode {moves} here, but that transition has the chance 0")


def _stationary(transition: Array) -> Array:
    size = len(transition)
    distribution, _, rank, _ = np.linalg.lstsq(
        np.vstack([transition.T - np.eye(size), np.ones(size)]), np.eye(size + 1)[-1]
    )
    if rank < size:
        raise ProblemError(
            "Switching, transitions: some modes never lead to each other, so the chain has no one stationary law; give "
            "a start and a finite horizon"
        )
    distribution = np.where(distribution > 1e-14, distribution, 0.0)
    return distribution / distribution.sum()


def _uncertainty(moving: Node, sampled: Node) -> list[Any]:
    """An uncertain C belongs to the sample's mode, and an uncertain A to the move's."""
    on_output = [each for each in effects_of(sampled.uncertainty) if getattr(each, "output_left", None) is not None]
    on_state = [with_output_left(each, None) for each in effects_of(moving.uncertainty)]
    return on_state + [replace(each, left=0) for each in on_output]


def _with_sensors_of(moving: Network, sampled: Network) -> Network:
    mixed: dict[tuple[int, int], Node] = {}
    nodes = list(zip(moving._listed(), sampled._listed(), strict=True))
    for node, other in nodes:
        own = node._with_sensors(other._sensors())
        mixed.setdefault((id(node), id(other)), replace(own, uncertainty=_uncertainty(node, other)))
    shared = [name for name in moving._shared() if name != "sensor"] + [
        name for name in sampled._shared() if name == "sensor"
    ]
    arrays = {name: array for name, array in (moving.arrays or {}).items() if name not in SENSOR_FIELDS}
    arrays |= {name: array for name, array in (sampled.arrays or {}).items() if name in SENSOR_FIELDS}
    return replace(moving, nodes=[mixed[id(a), id(b)] for a, b in nodes], shared=shared, arrays=arrays or None)


def _share_savings(switched: Switched) -> None:
    clock, chain = switched.modes[0].clock, np.asarray(switched.given.transitions)
    in_mode = np.eye(len(chain), dtype=bool)[[pair.moves for pair in switched.pairs]]
    possible = (switched.possible(int(clock.samples)) | clock.infinite) @ in_mode
    saved = most_saved(switched.modes, chain > 0, possible)
    for mode, system in [*enumerate(switched.modes), *((pair.sampled, pair.system) for pair in switched.pairs)]:
        share_savings(system, saved[:, mode])


def _require_alike(modes: list[System]) -> None:
    def protocol(system: System) -> Any:
        links = system.links
        own = links.protocol
        return repr(own) if own is None or links.access is None else links.access.chances.tolist()

    facts: dict[str, Callable[[System], Any]] = {
        "nodes and states": lambda system: system.states.owner,
        "biases": lambda system: system.plant,
        "sensors and outputs": lambda system: [system.outputs.owner, system.links.link_of],
        "every and offset": lambda system: [system.links.every, system.links.offset],
        "inputs": lambda system: system.inputs.count,
        "region": lambda system: bool(system.region) and [repr(system.kinds[j].domain.ranges) for j in system.which],
        "longest delay": lambda system: system.depth,
        "protocol": protocol,
        "x0, xhat0, P0 and bound0": lambda system: [system.x0, system.xhat0, *system.starting_bound()],
    }
    for index, system in enumerate(modes[1:], start=1):
        for name in (name for name, fact in facts.items() if not np.array_equal(fact(system), fact(modes[0]))):
            raise ProblemError(f"Switching: the modes must have the same {name}, but mode {index} differs from mode 0")


def _require_covered(system: System, modes: list[System]) -> None:
    links, f = system.links, system.f
    scales = any(each.links.uses_power or each.state_drives_error for each in modes)
    obstacles = {
        "an f that has no global bound, or such an h, since there is no one trajectory to linearise it along; give "
        "slopes, a region, lipschitz, a sector or amplitude": not all(term.bounded for term in system.nonlinear),
        "an f that does not repeat with the period, together with an effect that scales with the state, whose moment "
        "must settle": scales and system.clock.infinite and f and not f.seems_to_repeat,
        "an encoder or a saturation, whose forecast needs Gaussian tails": links.encodes,
        "S, which ties the noises of two modes together": system.correlation is not None,
        "losses in bursts; make the bursts modes": any(chain.loss and chain.loss.bursts for chain in links.chains),
        "a protocol that reads the signals": links.network_error is not None,
        "an input together with an effect that scales with the state": scales
        and (system.has_input or system.inputs.count),
    }
    for name in (name for name, present in obstacles.items() if present):
        raise ProblemError(f"Switching cannot be combined with {name}")


def _require_memory(mode: System, given: Switching) -> None:
    count, size, outputs = len(given.networks), mode.stack.total, mode.outputs.total
    pairs = int(np.count_nonzero(np.asarray(given.transitions))) if mode.form.predicts_first else count
    advice = 'use fewer modes, or form="predictor", which has no step for each pair of them'
    ceilings.require_memory(
        f"a Switching of {count} modes on {size:,} states",
        ceilings.dense_numbers(mode.horizon, size, count * outputs, pairs - 1, outputs),
        advice if pairs > count else "use fewer modes, or a smaller network",
    )


def _of_all(terms: list[Remainder | None]) -> Remainder | None:
    present = [term for term in terms if term]
    return replace(present[0], groups=[own for term in present for own in term.groups]) if present else None


def _take_terms(system: System, modes: list[System]) -> None:
    """Whoever asks what the plant has must find every mode's terms. Only a mode's own system can take a step."""
    system.terms = [*(term for mode in modes for term in mode.terms), Switches("Switching")]
    system.state_gains = [term for mode in modes for term in mode.state_gains]
    system.uncertain_gains = [term for mode in modes for term in mode.uncertain_gains]
    system.effects = []
    system.take_nonlinear(_of_all([mode.f for mode in modes]), _of_all([mode.h for mode in modes]), system.region)


def switched_system(given: Switching, compiled: Callable[[Network], System]) -> System:
    """Mode 0's system, for the sizes and the names. It has a term that no reader can pass over."""
    modes, networks = [], given.networks
    for index, network in enumerate(networks):
        try:
            modes.append(compiled(network))
        except ProblemError as error:
            raise ProblemError(f"mode {index}, {error}") from None
        _require_memory(modes[-1], given)
    _require_alike(modes)
    for system in modes:
        _require_covered(system, modes)
    if saves := any("dynamic trigger" in mode.features for mode in modes):
        networks = given._with_effects(inheriting).networks
        modes = list(map(compiled, networks))
    chain, filters = np.asarray(given.transitions), modes[0].form.predicts_first
    pairs = []
    for i, j in np.argwhere(chain > 0 if filters else np.eye(len(chain))).tolist():
        network = networks[i] if i == j else _with_sensors_of(networks[i], networks[j])
        pairs.append(ModePair(i, j, network, modes[i] if i == j else compiled(network)))
        if pairs[-1].system.depth != modes[0].depth:
            raise ProblemError(
                f"Switching: the plant of mode {i} with the sensors of mode {j} has another longest delay than the "
                "modes have; give every mode the same plant delay, with a zero matrix where it has none"
            )
    moves, sampled = np.array([pair[:2] for pair in pairs]).T
    first = _stationary(chain) if given.start is None else np.asarray(given.start)
    if filters:
        chain, first = (sampled[:, None] == moves) * chain[moves, sampled], first[moves] * chain[moves, sampled]
    system = copy(modes[0])
    vars(system).pop("features", None)
    system.switched, system.derived = Switched(given, modes, pairs, chain, first), {}
    if saves:
        _share_savings(system.switched)
    _take_terms(system, modes)
    if system.clock.infinite:
        settled = system.switched.stationary
        # After 2^20 steps a chain that mixes has done so, and rounding has not yet added up.
        if not (settled.all() and np.allclose(system.switched.distribution(2**20), settled, rtol=1e-6, atol=0)):
            raise ProblemError(
                "Switching: with an infinite horizon every mode must keep coming back, and the modes' law must settle; "
                "leave out the start or the modes that die out, or give a finite horizon"
            )
    return system
