"""The variance floors of a sensor network and of a switching one."""

from dataclasses import replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from ..bounds.terms.modal import Modal
from ..effects.link.packet_loss import PacketLoss
from ..errors import ProblemError
from ..gains.quadratic import Quadratic, gram, of_gram
from ..loop.modes import ModalStep
from ..lowering.view import FLOOR
from ..numerics.linalg import Array, diagonal, trace
from ..numerics.rounding import Rounding
from ..system.problem import Problem
from ..system.requirements.unobservable import Readings, unobservable_modes
from ..system.shared_target import SharedTarget
from .detectability import no_steady_bound
from .proof import ANY_GAIN, GAUSSIAN, PROVED, Proof, least_bound, when
from .steady_floor import Stepped
from .variance_floor import VarianceFloor

BY_MESSAGES = "every {linear} that is fixed in advance, and whose messages cross one edge a step"
BY_ANY_MESSAGES = f"every {{estimator}} whose messages cross one edge a step, {GAUSSIAN}"
BY_MODE = "every estimator of this form whose gains depend on the step and the sample's mode, of any structure"


class SwitchedFloor(VarianceFloor):
    """The coupled Riccati equations, with every gain entry free and each noise at its least."""

    best = "the best filter with one gain for each step and mode"

    def __init__(self, problem: Problem) -> None:
        self.problem, self.covers = problem, BY_MODE
        self._until_broken, self._states, self._withheld = False, [], None
        method = Modal(problem, replace(FLOOR, transient=False))
        # The settled state's moments are known only from above.
        if method.joins or (method.lowering.traits.needs_state and problem.system.clock.infinite):
            raise ProblemError("under Switching there is a floor only for white effects that need no steady state")

        def advance(k: int, state: Array) -> Stepped:
            move = method.move(k, state, None, None)
            step = cast(ModalStep, move.step)
            modes, grams, size = step.modes, gram(cast(Quadratic, step.steps)), len(state[0])
            given, gain = np.zeros(state.shape), np.zeros(method.structure.mask.shape)
            for sampled in np.unique(modes.sampled[modes.chances > 0]):
                # Pairs whose samples have one mode share their gain, and what follows them.
                pairs = (modes.sampled == sampled) & (modes.chances > 0)
                own, share = least_bound(of_gram(np.tensordot(modes.chances[pairs], grams[pairs], 1), size))
                gain[:, modes.columns(own.shape[1])[pairs][0]], given[pairs] = own, share / modes.chances[pairs].sum()
            assert move.carry is not None
            return Stepped(modes.carried(given), np.tensordot(modes.chances, given, 1), move.carry(gain))

        self.bounds = self._run(method.start(), advance, method.distribution)
        self.bounds[0] = self.bounds[-1] if problem.system.clock.infinite else problem.system.initial_error()


class SharedFloor(VarianceFloor):
    """No node beats the Kalman filter on the samples that can have reached it. No packet is taken to be lost.

    `bounds` has the central filter's error at every node, which is a floor as a matrix. `blocks[k, node]` is a floor on
    that node's own.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, system = problem, problem.system
        self._states, self._withheld = [], None
        shared: SharedTarget = system.shared_target
        network = shared.network._with_effects(lambda effect: None if isinstance(effect, PacketLoss) else effect)
        bare = {"limit": None, "hinf": None, "gain_limit": None, "decay": None}
        central = VarianceFloor(problem.replace(network=network._central(), **bare))
        self.covers = BY_MESSAGES if central.covers == ANY_GAIN else BY_ANY_MESSAGES
        count = len(network.sensors)
        self.bounds = np.tile(central.bounds, (count, count))
        ages = shared.hops()[:, shared.owners] - (network.exchange == "both")
        patterns, which = np.unique(ages.clip(0), axis=0, return_inverse=True)
        self.blocks = np.stack([central.by_age(own) for own in patterns], axis=1)[:, which.ravel()]

    @property
    def trace(self) -> Array:
        return diagonal(self.blocks).clip(0).sum(axis=(1, 2))

    @cached_property
    def usage(self) -> Array:
        """Rows of a limit that read one node alone are judged by that node's block."""
        members, steps = self.problem.system.members.states, np.arange(1, len(self.bounds))
        usage = self.problem.constraints.usage(self.bounds, Rounding.DOWN).clip(min=0.0)
        for limit in self.problem.constraints.at(steps):
            M = np.moveaxis(members.split(limit.M), -2, -3)
            M = M * (M.any(axis=-1, keepdims=True).sum(axis=-3, keepdims=True) == 1)
            scaled = M @ self.blocks[1:] @ M.mT
            if limit.kind == "trace":
                used = trace(scaled).sum(axis=-1)
            else:
                used = (np.linalg.eigvalsh(scaled) if limit.kind == "matrix" else diagonal(scaled)).max(axis=(-2, -1))
            usage[1:] = np.maximum(usage[1:], used)
        return usage

    def proof(self, suspect: int | None = None) -> Proof | None:
        if not (broken := self.usage > PROVED).any():
            return None
        k, system = int(np.argmax(broken)), self.problem.system
        label, _, nodes = self.problem.constraints.blame(k, np.diag(diagonal(self.blocks[k]).ravel()))
        reason = (
            f"even Kalman filters on every sample that can have reached a node need {self.usage[k]:.7g} times {label} "
            f"{when(system, k)}"
        )
        return Proof(label, k, nodes, reason, self.covers)


def _required_of(nodes: Array, needed: Readings, k: int) -> list[Array]:
    """As rows on the target, what the requirements read of an error that these nodes share, and of no other node."""
    by_node = (M.reshape(len(M), len(nodes), M.shape[1] // len(nodes)) for M in needed(k))
    return [rows[~rows[:, ~nodes].any(axis=(1, 2))].sum(axis=1) for rows in by_node]


def unreached_mode(problem: Problem) -> Proof | None:
    """In a sensor network: a growing mode that no sensor sees whose samples can reach some node."""
    shared: SharedTarget = problem.system.shared_target
    network = shared.network._with_effects(lambda effect: None if isinstance(effect, PacketLoss) else effect)
    reaches = np.isfinite(shared.hops()) & [sensor is not None for sensor in network.sensors]
    needed = problem._required()
    for pattern in np.unique(reaches, axis=0):
        sensors = [sensor if reached else None for sensor, reached in zip(network.sensors, pattern, strict=True)]
        system = problem._central().replace(network=replace(network, sensors=sensors)._central()).system
        own = needed and partial(_required_of, (reaches <= pattern).all(axis=1), needed)
        if proof := no_steady_bound(system, own, unobservable_modes(system, own)):
            nodes = np.flatnonzero((reaches == pattern).all(axis=1)).tolist()
            reason = f"of the sensors that can reach {problem.system.node_names[nodes[0]]}, {proof.reason}"
            return replace(proof, nodes=nodes, reason=reason.replace("no sensor", "none").replace("node0.", ""))
    return None


def variance_floor(problem: Problem, until_broken: bool = False) -> VarianceFloor:
    if problem.system.switched:
        return SwitchedFloor(problem)
    return SharedFloor(problem) if problem.system.shared_target else VarianceFloor(problem, until_broken)
