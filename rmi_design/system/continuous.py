"""Sampling a network that is described in continuous time."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from ..effects.plant.nonlinearity import FIELDS
from ..effects.plant.norm_bounded import with_output_left
from ..errors import ProblemError
from ..model.network import Network, Shared
from ..model.node import Node, effects_of
from ..numerics.clock import FORMS, Clock, Period, as_stack
from ..numerics.linalg import Array
from ..numerics.sampling import sampled
from ..values import series
from ..values.series import Matrix, NotPeriodic, Series, numbers_over
from .system import System, node_label


def _require_samplable(system: System) -> None:
    links = {term.source for term in system.links.terms}
    harmless = {
        "bias",
        "shared noise",
        "run-time input",
        "coupling blocks",
        "nodes of different sizes",
        "infinite horizon",
        "nonlinear",
        "through or a sampled f",
        "a region",
    }
    if others := sorted(system.features - links - harmless - {"several sensors on a node"}):
        raise ProblemError(
            f"network, dt: only a linear plant with its f can be sampled, and this one has {', '.join(others)}; "
            "describe it in discrete time"
        )


def _without_sensors(node: Node) -> Node:
    """The sensors and L belong to the samples, and may vary with k."""
    uncertainty = [with_output_left(effect, None) for effect in effects_of(node.uncertainty)]
    return replace(node._with_sensors(()), L=None, output_names=None, uncertainty=uncertainty)


def _without_f(node: Node) -> Node:
    linear: dict[str, Any] = dict.fromkeys(("f", *FIELDS))
    return replace(node if node.h is None else node._with_sensors(node._sensors()), **linear)


def _intervals(dt: Any, clock: Clock) -> Array:
    if np.ndim(dt) == 0:
        return np.array([series.positive(dt, "network, dt")])
    return numbers_over(dt, "network, dt", clock.steps, "a positive number", lambda x: x > 0)


def _on_whole_network(node: Node, index: int, system: System, clock: Clock) -> Node:
    """With its bias among its states, and a feedthrough that reads all the network's inputs."""
    own, label, inputs = system.kinds[system.which[index]], node_label(index, node), system.inputs
    if node.bias is None and all(getattr(sensor, "Du", None) is None for sensor in node._sensors()):
        return node
    plant = np.eye(own.n, len(own.x0))
    reads = np.eye(inputs.count)[inputs.source[inputs.layout.owner == index]]

    def widened(value: Any, field: str, count: int, placing: Array) -> Any:
        if value is None or not len(placing):
            return value
        stack = Series(value, f"{label}, {field}", count).matrix(None, len(placing)) @ placing
        return stack if len(stack) > 1 else stack[0]

    def sensing(each: Any) -> dict[str, Any]:
        return {"C": widened(each.C, "C", clock.samples, plant), "Du": widened(each.Du, "Du", clock.samples, reads)}

    sensors = [replace(sensor, **sensing(sensor)) for sensor in node._sensors()] if not node._is_own_sensor else ()
    start = {"x0": own.x0, "xhat0": own.xhat0, "P0": own.P0, "bound0": own.bound0}
    L = widened(1.0 if node.L is None else node.L, "L", clock.instants, plant)
    return replace(node, **sensing(node), **start, sensors=sensors, L=L, bias=None, state_names=None)


def compiled(network: Network, clock: Clock, gain_noise: float) -> System:
    """The network's system, sampled if it has a `dt`.

    Within one step every node acts on every other, so the result has a block for each pair, and its process noise
    and its inputs are shared. The inputs and the disturbance of H-infinity are held over the step.
    So is f, which then enters as an input does.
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
    intervals = _intervals(network.dt, clock)
    bare = [_without_sensors(node) if isinstance(node, Node) else node for node in network._listed()]
    try:
        system = System(replace(network, nodes=bare, protocol=None), Clock(Period(1), FORMS["filter"], clock.steps))
    except NotPeriodic as error:
        raise ProblemError(f"{error.where}: in continuous time it must be constant, but it depends on k") from None
    _require_samplable(system)
    inputs = np.hstack([system.inputs.dense[0], system.input(0)[:, None]])
    Bw = system.disturbance.by_source(system.disturbance.gain.dense[0])
    distinct, which = np.unique(intervals, return_inverse=True)
    into = Bw[:, :0] if system.f is None else system.f.matrices(0)[0]
    steps = sampled(system.transition[0], np.hstack([inputs, into, Bw]), system.process.dense[0], distinct)
    A, held, Q = (stack[which if len(which) > 1 else 0] for stack in steps)
    held, into, Bw = np.split(held, np.cumsum([inputs.shape[1], into.shape[1]]), axis=-1)
    rows = [index[valid] for index, valid in zip(system.states.index, system.states.valid, strict=True)]
    run_time: dict[str, Any] = {"input_names": system.names.inputs, "input_bound": system.inputs.sizes}
    if not system.inputs.bounded:
        run_time["input_bound"] = None
    nodes = []
    for i, (node, own) in enumerate(zip(network._listed(), rows, strict=True)):
        plant: dict[str, Any] = {
            "A": A[..., own[:, None], own],
            "Bw": Bw[..., own, :],
            "Q": Q,
            "u": held[..., own, -1:],
        }
        node = replace(_on_whole_network(_without_f(node), i, system, clock), B=np.eye(A.shape[-1])[own], **plant)
        nodes.append(replace(node, Bu=held[..., own, :-1], **run_time) if system.inputs.count else node)
    pairs = ((i, j, A[..., rows[i][:, None], rows[j]]) for i, j in product(range(len(rows)), repeat=2) if i != j)
    couplings: dict[Any, Matrix] = {(i, j): block for i, j, block in pairs if block.any()}
    shared: set[Shared] = {*network._shared(), "process", "input"}
    discrete = Network(nodes, shared=sorted(shared), protocol=network.protocol, couplings=couplings)
    result = System(discrete, clock, gain_noise, described=system)
    result.take_nonlinear(system.f and replace(system.f, into=as_stack(into)), result.h, system.region)
    # A bias is now a part of its node's state, but limits and names still tell the two apart.
    result.members, vars(result.names)["states"] = system.members, system.names.states
    return result
