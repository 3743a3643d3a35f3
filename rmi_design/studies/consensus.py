"""The two filters that a sensor network's design is usually held against."""

import numpy as np

from ..bounds.kalman import kalman_gains
from ..bounds.recursion import follow
from ..bounds.terms.method import LoopMethod
from ..design.analyze import analysis_of
from ..design.choose import method_for
from ..design.design import Design
from ..errors import ProblemError
from ..gains.quadratic import Quadratic
from ..numerics.clock import at
from ..numerics.linalg import HUGE, Array, divide, trace
from ..system.problem import Problem
from ..system.shared_target import SharedTarget

# The weights that are tried, before a search between the best one's neighbours.
WEIGHTS = np.geomspace(1e-3, 3, 15)
# With an infinite horizon, each node's own Riccati recursion is followed for so many steps.
STEADY_STEPS = 300


def central_filter(problem: Problem) -> Design:
    """Every node runs the Kalman filter on all the sensors, which no graph with a missing edge allows."""
    shared: SharedTarget = problem.system.shared_target
    central = problem._central()
    if problem.system.depth > 1 or (gains := kalman_gains(LoopMethod(central))) is None:
        raise ProblemError("the central Kalman filter has no steady or finite gains, or the network has delays")
    # Node i is handed y_j - C_j p_j, and all the predictions are equal. The differences keep them so.
    count, method = len(shared.network.sensors), method_for(problem, "tight")
    everywhere = np.zeros((len(gains), *method.structure.mask.shape))
    everywhere[..., : problem.system.measured] = np.tile(gains, (count, 1))
    everywhere[..., problem.system.measured :] = _agreeing(problem)
    design = Design._of_gains(analysis_of(method, everywhere), "central")
    design.notes.append("It has every sample at once, whatever the graph, so the floor does not cover it.")
    return design


def _agreeing(problem: Problem) -> Array:
    """Gains on the differences that take each node's prediction to the mean of all, as far as the edges tell it."""
    system = problem.system
    onto = np.linalg.pinv(system.C.dense[0, system.measured :])
    return onto if system.form.predicts_first else at(system.transition, np.arange(system.horizon)) @ onto


def _local_filters(problem: Problem) -> tuple[Array, Array]:
    """Each node's Kalman gain on the samples that it gets, and its consensus gain M / (1 + |M|) for the weight 1."""
    system = problem.system
    if system.h is not None or system.links.has_rates:
        raise ProblemError("the Kalman-consensus filter is written for linear sensors that sample at every step")
    shared: SharedTarget = system.shared_target
    central, mask, size = shared.central, shared.mask(), shared.central.states.total
    steps = system.horizon * (-(-STEADY_STEPS // system.horizon) if system.clock.infinite else 1)
    gains, consensus = np.zeros((2, system.horizon, *mask.shape))
    reads, P = (
        mask[::size, None, : system.measured],
        np.tile(central.starting_bound() + 1e-9 * np.eye(size), (len(mask) // size, 1, 1)),
    )
    for k in range(steps):
        time, A, Q = system.form.sampled(k), at(central.transition, k), at(central.process.dense, k)
        P = A @ P @ A.T + Q if system.form.predicts_first else P
        step = Quadratic(P, reads.mT * at(central.C.dense, time), reads.mT * reads * at(central.sensor.dense, time))
        K = divide(step.cross, step.S)
        M = step.bound(K)
        G = M / (1 + np.linalg.norm(M, axis=(1, 2), keepdims=True))
        K, G, P = (K, G, M) if system.form.predicts_first else (A @ K, A @ G, A @ M @ A.T + Q)
        gains[k % system.horizon, :, : system.measured] = K.reshape(len(mask), -1)
        consensus[k % system.horizon, :, system.measured :] = np.tile(
            G.reshape(len(mask), size), len(shared.network.edges)
        )
        P = P / np.maximum(trace(P) / HUGE**0.1, 1.0)[:, None, None]
    return gains, consensus * mask


def kalman_consensus(problem: Problem) -> Design:
    """Olfati-Saber's filter: local Kalman gains, and one scalar weight on all the differences."""
    from scipy.optimize import minimize_scalar

    if problem.system.depth > 1:
        raise ProblemError("the Kalman-consensus filter has no gains for delays")
    method, (gains, consensus) = method_for(problem, "tight"), _local_filters(problem)

    def cost(weight: float) -> float:
        return float(np.log(min(follow(method, gains + weight * consensus).mean_trace, HUGE) + 1 / HUGE))

    weight = min(WEIGHTS, key=cost)
    if cost(weight) >= np.log(HUGE):
        raise ProblemError("the Kalman-consensus filter is not stable at any weight")
    weight = min(
        weight, minimize_scalar(cost, bounds=(weight / 2, 2 * weight), options={"xatol": weight / 50}).x, key=cost
    )
    design = Design._of_gains(analysis_of(method, gains + weight * consensus), "consensus")
    design.notes.append(f"Its best weight is {weight:.2g}.")
    return design
