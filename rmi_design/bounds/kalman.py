"""The Kalman gains that an engineer gets by ignoring the links and every uncertainty."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..effects.plant.interval import Interval
from ..effects.plant.nonlinearity import FIELDS
from ..model.network import Network
from ..numerics.linalg import Array, diagonal
from ..system.problem import Problem
from .base import QuadraticMethod
from .recursion import closed_form
from .terms.local import Local
from .terms.method import LoopMethod
from .terms.modal import Modal

# As a share of the central filter's variances. On `example:watchers` it costs 0.2% of the trace.
REGULARISATION = 1e-3


def _nominal(network: Network, steps: int, size: int, keeps_f: bool) -> Network:
    """`size` is that of the inner coupling."""
    distinct = {id(node): node for node in network._listed()}
    without_f: dict[str, Any] = {} if keeps_f else dict.fromkeys(("f", *FIELDS))
    linear = {key: replace(node, multiplicative=(), uncertainty=(), **without_f) for key, node in distinct.items()}
    inner = network.inner
    if isinstance(inner, Interval):
        midpoints, _ = inner._centred(size, steps)
        inner = midpoints if len(midpoints) > 1 else midpoints[0]
    nodes = [linear[id(node)] for node in network._listed()]
    return replace(network, nodes=nodes, inner=inner, perturbation=None, protocol=None)


def nominal_problem(problem: Problem) -> Problem:
    """The plant on perfect links, with no requirement. Of what it keeps of f and h, a typical view has the slopes."""
    system = problem.system
    linear = partial(_nominal, steps=system.clock.steps, size=system.coupling.size, keeps_f=system.rests_on_slopes)
    network = problem.network._with_effects(lambda effect: None)._with_networks(linear)
    period = problem.system.horizon if problem.system.clock.infinite else 1
    return problem.replace(
        network=network, period=period, limit=None, hinf=None, gain_limit=None, gain_noise=0.0, decay=None
    )


def kalman_gains(method: QuadraticMethod) -> Array | None:
    """In the problem's structure and the method's layout; None if they overflow or do not settle."""
    key = ("kalman", method.dense, method.structure.mask.tobytes(), method.unobservable)
    return method.system.kept(key, partial(_by_nominal_problem, method))


def _by_nominal_problem(method: QuadraticMethod) -> Array | None:
    problem = nominal_problem(method.problem)
    if method.unobservable is not None:  # the requirements say which modes need not settle
        problem = problem.replace(limit=method.problem.limit, hinf=method.problem.hinf)
    nominal = (Modal if method.system.switched else LoopMethod if method.dense else Local)(problem)
    path = closed_form(regularised(nominal.in_view(typical=True)))
    if path.stopped is not None:
        return None
    # The links' delays add past states that this filter does not have.
    system, found = method.system, path.own_gains
    block = found.shape[-2] // nominal.system.depth
    gains = np.zeros((*found.shape[:-2], system.depth * block, found.shape[-1]))
    shared = (nominal.system.lags + 1) * block
    gains[..., :shared, :] = found[..., :shared, :]
    if system.holds_noise:
        gains[..., -block:, :] = found[..., -block:, :]
    return gains


def _added_noises(problem: Problem) -> tuple[float, ...]:
    """Each output's variance, which is zero for a sensor's own."""
    path = closed_form(LoopMethod(nominal_problem(problem._central())).in_view(typical=True))
    sizes = np.median(diagonal(path.bounds[1:]), axis=0) if path.steps else np.zeros(path.bounds.shape[-1])
    differences = np.tile(REGULARISATION * sizes, len(problem.system.shared_target.network.edges))
    return (0.0,) * problem.system.measured + tuple(differences.tolist())


def regularised(method: QuadraticMethod) -> QuadraticMethod:
    """For a sensor network, the method with a little noise on the differences; any other as it is.

    Those are nearly dependent, so the least bound has huge gains that cancel, and is next to no lower for them.
    """
    system = method.system
    if system.shared_target is None or method.keeps_own_gains or not method.dense:
        return method
    return method.in_view(regularisation=system.kept("regularisation", partial(_added_noises, method.problem)))
