"""Sampling a network that is described in continuous time."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from ..effects.plant.norm_bounded import with_output_left
from ..errors import ProblemError
from ..model.network import Network, Shared
from ..model.node import Node, effects_of
from ..numerics.clock import FORMS, Clock, Period
from ..numerics.sampling import sampled
from ..values import series
from ..values.series import Matrix, NotPeriodic
from .system import System, node_label


def _require_linear(system: System) -> None:
    links = {term.source for term in system.links.terms}
    harmless = {"shared noise", "run-time input", "coupling blocks", "nodes of different sizes", "infinite horizon"}
    if others := sorted(system.features - links - harmless - {"several sensors on a node"}):
        raise ProblemError(
            f"network, dt: only a linear plant can be sampled exactly, and this one has {', '.join(others)}; "
            "describe it in discrete time"
        )


def _without_sensors(node: Node) -> Node:
    """The sensors and L belong to the samples, and may vary with k."""
    uncertainty = [with_output_left(effect, None) for effect in effects_of(node.uncertainty)]
    return replace(
        node, C=None, D=None, R=None, L=None, channel=(), sensors=(), output_names=None, uncertainty=uncertainty
    )


def compiled(network: Network, clock: Clock, gain_noise: float) -> System:
    """The network's system, sampled if it has a `dt`.

    Within one step every node acts on every other, so the result has a block for each pair, and its process noise
    and its inputs are shared. The inputs and the disturbance of H-infinity are held over the step.
    """
    if network.dt is None:
        return System(network, clock, gain_noise)
    for index, node in enumerate(network._listed()):
        if getattr(node, "sampled_at", None) is not None:
            raise ProblemError(
                f"network, dt: {node_label(index, node)} is in discrete time already, and would be sampled twice; "
                "leave out the network's dt, or give the node its matrices in continuous time"
            )
    if network.arrays:
        raise ProblemError("network, arrays: they are in discrete time, so they cannot be combined with dt")
    if any(getattr(node, "S", None) is not None for node in network._listed()):
        raise ProblemError("network, dt: S ties a step's noise to a sample's, so it needs a model in discrete time")
    dt = series.positive(network.dt, "network, dt")
    bare = [_without_sensors(node) if isinstance(node, Node) else node for node in network._listed()]
    try:
        system = System(replace(network, nodes=bare, protocol=None), Clock(Period(1), FORMS["filter"]))
    except NotPeriodic as error:
        raise ProblemError(f"{error.where}: in continuous time it must be constant, but it depends on k") from None
    _require_linear(system)
    inputs = np.hstack([system.inputs.dense[0], system.input(0)[:, None]])
    Bw = system.disturbance.by_source(system.disturbance.gain.dense[0])
    A, held, Q = sampled(system.transition[0], np.hstack([inputs, Bw]), system.process.dense[0], dt)
    held, Bw = np.hsplit(held, [inputs.shape[1]])
    rows = [system.states.index[i, : system.sizes[i]] for i in range(system.count)]
    run_time: dict[str, Any] = {"input_names": system.names.inputs, "input_bound": system.inputs.sizes}
    if not system.inputs.bounded:
        run_time["input_bound"] = None
    nodes = []
    for node, own in zip(network._listed(), rows, strict=True):
        node = replace(node, A=A[np.ix_(own, own)], B=np.eye(len(A))[own], Bw=Bw[own], Q=Q, u=held[own, -1])
        nodes.append(replace(node, Bu=held[own, :-1], **run_time) if system.inputs.count else node)
    pairs = ((i, j, A[np.ix_(rows[i], rows[j])]) for i, j in product(range(len(rows)), repeat=2) if i != j)
    couplings: dict[Any, Matrix] = {(i, j): block for i, j, block in pairs if block.any()}
    shared: set[Shared] = {*network._shared(), "process", "input"}
    discrete = Network(nodes, shared=sorted(shared), protocol=network.protocol, couplings=couplings)
    return System(discrete, clock, gain_noise, described=system)
