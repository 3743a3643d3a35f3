"""The bounds as a function of all the gains together, and their adjoints.

With a horizon that does not end, the gains are one period's, and each sweep is solved for its periodic solution.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...bounds.base import Move, QuadraticMethod, Stage
from ...bounds.recursion import Trajectory, follow, march
from ...bounds.steady import over_period, period_loop
from ...hinf.certificate import BackwardStage, Certificate
from ...hinf.loop import ErrorLoop
from ...hinf.recursion import loop_quadratic, padded_gain
from ...hinf.steady import SteadyCertificate
from ...numerics.blocks import enlarge
from ...numerics.fixed_point import fixed_point
from ...numerics.linalg import Array, sandwich, trace


@dataclass
class Pass:
    """The bounds under some gains, with each step that led to them."""

    path: Trajectory
    stages: list[Stage]

    @property
    def cost(self) -> float:
        return np.inf if self.path.stopped else float(trace(self.path.own_bounds[1:]).sum())

    def _backwards(self, stage_weights: Array, later: Array) -> tuple[list[Array], list[Array], Array]:
        """Each step's weight and gradient, and the weight on the first state, from that on the last."""
        weights, gradients = [], []
        for stage, own in zip(reversed(self.stages), stage_weights[::-1], strict=True):
            weights.append(later + enlarge(own, later.shape[-1]))
            gradient, later = stage.move.weighted(stage.gain, weights[-1])
            gradients.append(gradient)
        return weights[::-1], gradients[::-1], later

    def slope(self, stage_weights: Array, value: float) -> "Slope":
        """Of the cost sum_k tr(stage_weights[k] bounds[k + 1]), whose value is known."""
        method = self.path.method
        last = np.zeros(self.path.first_state.shape)
        if method.system.clock.endless:
            carry = period_loop(self.stages).T
            last, _ = fixed_point(lambda W: (self._backwards(stage_weights, W)[2], carry), last, 1e-10, 60, method.law)
        weights, gradients, _ = self._backwards(stage_weights, last)
        curvature = [
            (method.bound_of(W), stage.move.step.quadratic(stage.gain).S)
            for W, stage in zip(weights, self.stages, strict=True)
        ]
        return Slope(value, np.array(gradients), curvature)


def forward(method: QuadraticMethod, choose: Callable[[int, Move], Array], start: Array | None = None) -> Pass:
    """With no end to time, `choose` sees one period from the state `start`, and its gains are then followed."""
    if method.system.clock.endless:
        assert start is not None
        chosen, _ = over_period(method.settled(), start, choose)
        return under(method, np.array([stage.gain for stage in chosen]))
    stages = []

    def pick(k: int, move: Move) -> tuple[Array, Array]:
        stages.append(Stage(move, choose(k, move)))
        return stages[-1].gain, move.step.bound(stages[-1].gain)

    return Pass(march(method, pick), stages)


def under(method: QuadraticMethod, gains: Array) -> Pass:
    if not method.system.clock.endless:
        return forward(method, lambda k, _: gains[k])
    path = follow(method, gains)
    return Pass(path, [] if path.stopped else over_period(path.method, path.first_state, lambda k, _: gains[k])[0])


@dataclass
class Slope:
    """A value, its gradient in each gain, and for each step the (W, S) of its curvature tr(W dK S dK')."""

    value: float
    gradient: Array
    curvature: list[tuple[Array, Array]]


def _worst_case_sweep(
    loop: ErrorLoop, gains: Array, stages: Sequence[BackwardStage], moment: Array
) -> tuple[Slope, Array, Array]:
    """Forwards under the worst disturbance: the barrier's slope, the last moment of eta, and eta's mean transition."""
    size, carry = loop.size, np.eye(loop.size)
    gradient, curvature = np.empty(gains.shape), []
    for k, stage in enumerate(stages):
        # The worst disturbance is room^-1 coupling eta, plus noise of covariance room^-1. A white one cannot react.
        spread = np.linalg.inv(stage.room)
        reaction = np.zeros(stage.coupling.shape) if loop.white else spread @ stage.coupling
        closed = np.vstack([np.eye(size), reaction])
        joint = sandwich(closed, moment)
        joint[size:, size:] += spread
        step, gain = loop_quadratic(loop, k, joint), padded_gain(loop, gains[k])
        gradient[k] = 2 * stage.storage[loop.errors] @ (gain @ step.S - step.cross)
        curvature.append((stage.storage[loop.errors, loop.errors], step.S))
        moment = step.bound(gain)
        if loop.system.clock.endless:
            carry = step.loop(gain)[:, : loop.width] @ closed @ carry
    return Slope(0.0, gradient, curvature), moment, carry


def entropy_slope(loop: ErrorLoop, gains: Array, gamma: float) -> Slope | None:
    """-sum log det(room / gamma^2): a barrier that is finite exactly where the gains achieve gamma."""
    stages: list[BackwardStage] | None = []
    if loop.system.clock.endless:
        stages = SteadyCertificate(loop, gains).stages(gamma)
        if stages is None:
            return None
        in_order = stages[::-1]
        zero = np.zeros((loop.size, loop.size))
        moment, _ = fixed_point(lambda X: _worst_case_sweep(loop, gains, in_order, X)[1:], zero, 1e-8, 40)
        value = 0.0
    else:
        initial = Certificate(loop, gains).initial_room(gamma, stages)
        if initial is None or stages is None:
            return None
        moment = sandwich(loop.initial, np.linalg.inv(initial))
        value = -np.linalg.slogdet(initial / gamma**2)[1]
    value -= np.linalg.slogdet(np.array([stage.room for stage in stages]) / gamma**2)[1].sum()
    return replace(_worst_case_sweep(loop, gains, stages[::-1], moment)[0], value=float(value))
