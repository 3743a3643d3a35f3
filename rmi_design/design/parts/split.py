"""A problem as one problem for each part that nothing couples to the others. Equal parts share theirs."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy

from ...bounds.alternatives.apart import Place
from ...errors import ProblemError
from ...lowering.lower import lower
from ...lowering.view import View
from ...model.network import Network
from ...model.node import Node
from ...model.requirements import VarianceLimit
from ...numerics.fixed_point import Unsettled
from ...numerics.linalg import Array
from ...system.problem import Problem
from ...system.requirements.constraints import Constraints
from ...system.system import System

# A small network is designed as a whole, which is as quick and bounds the errors between its parts too. It may have
# so many states if all its terms are white, so many with a bounded term, and so many links that lose in bursts.
WHITE_STATES, JOINED_STATES, BURSTY_LINKS = 40, 8, 2


class Part(NamedTuple):
    place: Place
    problem: Problem


def _fingerprint(value: Any) -> Any:
    """Equal for equal descriptions, whatever their nodes are called. Code is equal only to itself."""
    if isinstance(value, str | int | float | None):
        return type(value), value
    if is_dataclass(value) and type(value).__module__.startswith("rmi_design."):
        own = (each.name for each in fields(value) if each.name != "name" or not isinstance(value, Node))
        return type(value), *(_fingerprint(getattr(value, name)) for name in own)
    if isinstance(value, Mapping):
        return dict, *((key, _fingerprint(entry)) for key, entry in value.items())
    if isinstance(value, list | tuple):
        return type(value), *map(_fingerprint, value)
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype.str, value.tobytes()
    return id(value)


def _has_offsets(system: System) -> bool:
    return bool((system.x0 - system.xhat0).any())


def _is_one_whole(problem: Problem, network: Network) -> bool:
    """Whether something ties all the nodes together, or has no meaning for some of them alone."""
    system = problem.system
    # In gamma, an input that moves the state of every part is one disturbance.
    harmless = set() if system.state_drives_error or problem.weights.sectors else {"input"}
    obstacles = [
        network.protocol is not None,
        network.perturbation is not None,
        set(network._shared()) - harmless,
        # A part's table would hide that it came from code.
        system.clock.probed | problem.constraints.clock.probed,
        network.dt is not None and problem.weights.by_matrix,
    ]
    return any(obstacles)


def _is_dear(problem: Problem) -> bool:
    system = problem.system
    bursty = sum(len(chain.nodes) for chain in system.links.chains if chain.loss and chain.loss.bursts)
    if bursty > BURSTY_LINKS or system.states.total <= JOINED_STATES:
        return bursty > BURSTY_LINKS
    if bursty or lower(problem, View(whole=True)).traits.joins:
        return True
    # The whole network's bound has the cross moments that offsets leave, exactly.
    return system.states.total > WHITE_STATES and not _has_offsets(system)


def _may_split(problem: Problem) -> bool:
    network = problem.network
    if not isinstance(network, Network) or problem.system.count == 1:
        return False
    if _is_one_whole(problem, network) or not _is_dear(problem):
        return False
    clipping = lower(problem, View(whole=True)).clipping
    return clipping is None or clipping.harmless


def _labels(problem: Problem) -> Array:
    """Each node's part. The coupling ties nodes together, and so do a free entry of the gain and a limit."""
    from scipy.sparse.csgraph import connected_components

    system = problem.system
    owner, tied = system.states.owner, system.described.coupling.neighbors()
    rows, columns = problem.pattern.free
    tied[owner[rows], system.outputs.owner[columns]] = True
    for limit in problem.constraints.at(np.arange(system.clock.instants)):
        reads = (limit.M != 0).reshape(-1, *limit.M.shape[-2:]).any(axis=0)
        for row in reads if limit.kind == "variances" else reads.any(axis=0)[None]:
            tied[owner[row][:1], owner[row]] = True
    return np.asarray(connected_components(scipy.sparse.csr_array(tied), directed=False)[1])


def _given(stack: Array) -> Array:
    return stack if len(stack) > 1 else stack[0]


def _couplings(network: Network, system: System, nodes: Array) -> dict[str, Any]:
    """The fields of the network of these nodes that differ from the whole one's, but for the nodes themselves."""
    coupling, number = system.described.coupling, {node: j for j, node in enumerate(nodes.tolist())}
    changes: dict[str, Any] = {"outer": None, "inner": None, "through": None}
    if coupling.present and (outer := coupling.among(nodes)).any():
        changes = {"outer": _given(outer)}
    blocks = {(number[i], number[j]): matrix for i, j, matrix in network._blocks() if i in number}
    arrays = network.arrays and {name: np.asarray(array)[nodes] for name, array in network.arrays.items()}
    return changes | {"couplings": blocks or None, "arrays": arrays}


def _limits(constraints: Constraints, states: Array) -> list[VarianceLimit]:
    """The rows that read these states. With none, a row of zeros says that nothing is asked of them."""
    found = []
    for limit in constraints.given:
        if limit.per_node:
            found.append(limit)
            continue
        for kind, M in constraints.rows_of(limit):
            own = M[..., states][:, M[..., states].any(axis=(0, 2))]
            on = _given(own) if own.size else np.zeros((1, len(states)))
            found.append(VarianceLimit(**{kind: 1.0}, on=on, start=limit.start))  # type: ignore[arg-type]
    return found


def _requirements(problem: Problem, states: Array, outputs: Array) -> dict[str, Any]:
    own, gain_limit = np.ix_(states, outputs), problem.gain_limit
    entries = None if problem.gain_bounds is None else problem.gain_bounds.entries
    if gain_limit is not None and entries is not None and entries.ndim:
        gain_limit = replace(gain_limit, entries=entries[own])
    structure = problem.structure if problem.per_node else problem.pattern.mask[own].astype(float)
    return {"structure": structure, "limit": _limits(problem.constraints, states), "gain_limit": gain_limit}


def _split(problem: Problem, labels: Array) -> list[Part]:
    system, network, parts = problem.system, problem.network, []
    assert isinstance(network, Network)
    size, distinct = system.states.total, dict[Hashable, Problem]()
    period = system.horizon if system.clock.infinite else 1
    # A node whose fields are all numbers takes its size from the others, so its start is written out.
    given, firsts = network._listed(), np.unique(system.which, return_index=True)[1]
    described = [system.described.kinds[system.described.which[j]] for j in firsts]
    sized = [replace(given[j], P0=own.P0[: own.n, : own.n]) for j, own in zip(firsts, described, strict=True)]
    listed, numbers = [sized[kind] for kind in system.which], dict[Hashable, int]()
    kinds = {node: numbers.setdefault(_fingerprint(node), len(numbers)) for node in sized}
    owners = labels, labels[system.states.owner], labels[system.outputs.owner]
    for label in range(labels.max() + 1):
        nodes, states, outputs = (np.flatnonzero(own == label) for own in owners)
        own, requirements = [listed[node] for node in nodes], _requirements(problem, states, outputs)
        couplings = _couplings(network, system, nodes)
        if (key := (*map(kinds.get, own), _fingerprint([couplings, requirements]))) not in distinct:
            distinct[key] = problem.replace(
                network=replace(network, nodes=own, **couplings), period=period, **requirements
            )
        part = distinct[key].system
        blocks = [*range(part.lags + 1), *[system.depth - 1] * part.holds_noise]
        stack = (size * np.array(blocks)[:, None] + states).ravel()
        parts.append(Part(Place(nodes, states, stack, outputs), distinct[key]))
    return parts


def parts_of(problem: Problem) -> list[Part]:
    """There are none if it is designed as a whole, as it is where some input fits only the whole network."""
    with suppress(ProblemError, Unsettled):
        if _may_split(problem):
            problem.system.require_dense()
            if (labels := _labels(problem)).any():
                return _split(problem, labels)
    return []


def are_uncorrelated(parts: list[Part]) -> bool:
    """Errors under white terms are, unless two start with an offset. A bounded term may follow anything."""
    if any(lower(problem, View(whole=True)).traits.joins for problem in {part.problem for part in parts}):
        return False
    return sum(_has_offsets(problem.system) for _, problem in parts) <= 1
