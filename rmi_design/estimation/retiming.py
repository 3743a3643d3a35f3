"""A problem for other intervals or other sensor noises than its own, which online gains can follow."""

from dataclasses import replace
from numbers import Real
from typing import Any, cast

import numpy as np

from ..errors import ProblemError
from ..model.network import Network
from ..model.node import Node
from ..numerics.linalg import Array
from ..system.problem import Problem
from ..values.series import Series

_NO_REQUIREMENT: dict[str, Any] = {"limit": None, "hinf": None, "gain_limit": None, "decay": None}


def model_interval(problem: Problem) -> float | None:
    """The one sampling time that the model states, if it does."""
    network = problem.network
    stated = [getattr(network, "dt", None), *(node.sampled_at for node in problem.system.described.nodes)]
    return next((float(dt) for dt in stated if isinstance(dt, Real) and dt is not True), None)


def in_continuous_time(problem: Problem) -> Network | None:
    """The network with its `dt`, if it was described in continuous time, and can be sampled at any other."""
    network = problem.network
    if not isinstance(network, Network) or network.dt is not None:
        return network if isinstance(network, Network) else None
    nodes = [vars(node).get("_continuous") for node in network._listed()]
    # What `from_system` does not sample would be sampled here.
    plain = problem.system.f is None and not (problem.system.coupling.present or problem.system.has_input)
    if not (plain and all(node and not (node.bias or node.delayed or node.uncertainty) for node in nodes)):
        return None
    return replace(network, nodes=cast(list[Node], nodes), dt=model_interval(problem))


def with_intervals(problem: Problem, intervals: Array, first: int) -> Problem:
    """The steps from k = `first` have these lengths. One length serves them all."""
    if (network := in_continuous_time(problem)) is None:
        raise ProblemError("dt: only a model in continuous time can be sampled again; describe it with Network(dt=...)")
    if not (np.isfinite(intervals).all() and (intervals > 0).all()):
        raise ProblemError(f"dt: expected positive numbers, found {intervals.min():g}")
    if (intervals == intervals[0]).all():
        return problem.replace(network=replace(network, dt=float(intervals[0])), **_NO_REQUIREMENT)
    length = problem.system.horizon
    if problem.system.clock.infinite:
        length *= -(-len(intervals) // length)
    dt = np.full(length, intervals[0])
    dt[(first + np.arange(len(intervals))) % length] = intervals
    period = length if problem.system.clock.infinite else 1
    return problem.replace(network=replace(network, dt=cast(Any, dt)), period=period, **_NO_REQUIREMENT)


def with_sensor_noise(problem: Problem, R: Any) -> Problem:
    """R is the covariance of the noise on all the outputs, as it enters."""
    system, network = problem.system, problem.network
    if not (isinstance(network, Network) and system.sensor.independent) or network.arrays:
        raise ProblemError(
            "R: it can be given for each sample only in a Network with no S, arrays or shared sensor noise"
        )
    R, link_of = Series(R, "R").covariance(system.outputs.total)[0], system.links.link_of
    if R[link_of[:, None] != link_of].any():
        raise ProblemError("R: two sensors' noises are independent, so the entries between them must be zero")
    blocks = iter(R[np.ix_(link_of == link, link_of == link)] for link in range(system.links.count))
    nodes = []
    for node in network._listed():
        if node._is_own_sensor:
            nodes.append(replace(node, D=None, R=next(blocks)))
        else:
            nodes.append(replace(node, sensors=[replace(each, D=None, R=next(blocks)) for each in node._sensors()]))
    return problem.replace(network=replace(network, nodes=nodes), **_NO_REQUIREMENT)
