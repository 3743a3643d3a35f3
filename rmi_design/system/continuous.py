"""Sampling a network that is described in continuous time."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from ..errors import ProblemError
from ..model.network import Network, Shared
from ..model.node import Node
from ..numerics.clock import FORMS, Clock, Period
from ..numerics.sampling import sampled
from ..values import series
from ..values.series import Matrix, NotPeriodic
from .system import System


def _require_linear(system: System) -> None:
    links = {term.source for term in system.links.terms}
    harmless = {"shared noise", "run-time input", "coupling blocks", "nodes of different sizes", "infinite horizon"}
    if others := sorted(system.features - links - harmless - {"several sensors on a node"}):
        raise ProblemError(
            f"network, dt: only a linear plant can be sampled exactly, and this one has {', '.join(others)}; "
            "describe it in discrete time"
        )


def in_discrete_time(network: Network) -> Network:
    """The network itself, unless it has a `dt`.

    Within one step every node acts on every other, so the result has a block for each pair, and its process noise
    and its inputs are shared.
    """
    if network.dt is None:
        return network
    if network.arrays:
        raise ProblemError("network, arrays: they are in discrete time, so they cannot be combined with dt")
    if any(getattr(node, "S", None) is not None for node in network._listed()):
        raise ProblemError("network, dt: S ties a step's noise to a sample's, so it needs a model in discrete time")
    dt = series.positive(network.dt, "network, dt")
    # The sensors and L belong to the samples, and may vary with k.
    bare = [
        replace(node, C=None, D=None, R=None, L=None, channel=(), sensors=(), output_names=None)
        if isinstance(node, Node)
        else node
        for node in network._listed()
    ]
    try:
        system = System(replace(network, nodes=bare, protocol=None), Clock(Period(1), FORMS["filter"]))
    except NotPeriodic as error:
        raise ProblemError(f"{error.where}: in continuous time it must be constant, but it depends on k") from None
    _require_linear(system)
    inputs = np.hstack([system.inputs.dense[0], system.input(0)[:, None]])
    A, held, Q = sampled(system.transition[0], inputs, system.process.dense[0], dt)
    rows = [system.states.index[i, : system.sizes[i]] for i in range(system.count)]
    run_time: dict[str, Any] = {"input_names": system.names.inputs, "input_bound": system.inputs.sizes}
    if not system.inputs.bounded:
        run_time["input_bound"] = None
    nodes = []
    for node, own in zip(network._listed(), rows, strict=True):
        node = replace(node, A=A[np.ix_(own, own)], B=np.eye(len(A))[own], Q=Q, u=held[own, -1])
        nodes.append(replace(node, Bu=held[own, :-1], **run_time) if system.inputs.count else node)
    pairs = ((i, j, A[np.ix_(rows[i], rows[j])]) for i, j in product(range(len(rows)), repeat=2) if i != j)
    couplings: dict[Any, Matrix] = {(i, j): block for i, j, block in pairs if block.any()}
    shared: set[Shared] = {*network._shared(), "process", "input"}
    return Network(nodes, shared=sorted(shared), protocol=network.protocol, couplings=couplings)
