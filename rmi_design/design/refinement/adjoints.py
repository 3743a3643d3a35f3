"""The whole horizon as a function of all its gains: the bounds, and their adjoints."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...gains.joined import Joined
from ...gains.quadratic import Quadratic
from ...hinf.certificate import Certificate, Stage
from ...hinf.loop import ErrorLoop
from ...hinf.recursion import loop_quadratic, padded_gain
from ...methods.base import Method, Move
from ...methods.recursion import Trajectory, march
from ...numerics.linalg import Array, sandwich, trace


@dataclass
class Pass:
    """A forward pass. A change d in the bound at k changes the next by about carries[k] d carries[k]'."""

    path: Trajectory
    quadratics: list[Quadratic]
    carries: list[Array]

    @property
    def cost(self) -> float:
        return np.inf if self.path.stopped else float(trace(self.path.own_bounds[1:]).sum())

    def cost_to_go(self, stage: Array) -> list[Array]:
        """For each gain, the weight on the bound that it produces, given the weights on the bounds at k = 1..T."""
        size = len(self.carries[0])
        weights, later = [], np.zeros((size, size))
        for carry, own in zip(reversed(self.carries), stage[::-1], strict=True):
            later[: len(own), : len(own)] += own
            weights.append(later)
            later = carry.T @ later @ carry
        return weights[::-1]


def forward(method: Method, choose: Callable[[int, Move], Array]) -> Pass:
    quadratics, carries = [], []

    def pick(k: int, move: Move) -> tuple[Array, Array]:
        gain = choose(k, move)
        quadratic = move.step.quadratic(gain)
        carry = quadratic.loop(gain)
        if isinstance(move.step, Joined):
            carry = np.sqrt(move.step.weights(gain)[0]) * carry
        quadratics.append(quadratic)
        carries.append(carry if move.carry is None else carry @ move.carry)
        return gain, quadratic.bound(gain)

    return Pass(march(method, pick), quadratics, carries)


@dataclass
class Slope:
    """A value, its gradient in each gain, and for each step the (W, S) of its curvature tr(W dK S dK')."""

    value: float
    gradient: Array
    curvature: list[tuple[Array, Array]]


def variance_slope(run: Pass, stage: Array, value: float) -> Slope:
    steps = list(zip(run.cost_to_go(stage), run.quadratics, run.path.own_gains, strict=True))
    gradient = np.array([2 * W @ (K @ q.S - q.cross) for W, q, K in steps])
    return Slope(value, gradient, [(W, q.S) for W, q, _ in steps])


def entropy_slope(loop: ErrorLoop, gains: Array, gamma: float) -> Slope | None:
    """-sum log det(room / gamma^2): a barrier that is finite exactly where the gains achieve gamma."""
    stages: list[Stage] = []
    initial = Certificate(loop, gains).initial_room(gamma, stages)
    if initial is None:
        return None
    rooms, size = np.array([stage.room for stage in reversed(stages)]), loop.size
    value = -np.linalg.slogdet(rooms / gamma**2)[1].sum() - np.linalg.slogdet(initial / gamma**2)[1]
    moment = sandwich(loop.initial, np.linalg.inv(initial))
    gradient, curvature = np.empty(gains.shape), []
    for k, (stage, spread) in enumerate(zip(reversed(stages), np.linalg.inv(rooms), strict=True)):
        # The worst disturbance is room^-1 coupling eta. A white one cannot react to eta.
        reaction = np.zeros(stage.coupling.shape) if loop.white else spread @ stage.coupling
        worst = np.vstack([np.eye(size), reaction])
        joint = sandwich(worst, moment)
        joint[size:, size:] += spread
        step, gain = loop_quadratic(loop, k, joint), padded_gain(loop, gains[k])
        gradient[k] = 2 * stage.storage[loop.errors] @ (gain @ step.S - step.cross)
        curvature.append((stage.storage[loop.errors, loop.errors], step.S))
        moment = step.bound(gain)
    return Slope(float(value), gradient, curvature)
