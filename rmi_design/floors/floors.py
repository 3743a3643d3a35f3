"""The floors of one problem, each worked out when it is first asked for."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..errors import ProblemError
from ..system.problem import Problem
from .detectability import no_steady_bound
from .gamma_floor import GammaFloor
from .joint_floor import WINDOW, JointFloor
from .proof import ANY_LINEAR, PROVED, Proof
from .special import unreached_mode, variance_floor
from .variance_floor import VarianceFloor

# A method that keeps one block per node gets a dense floor only up to this many nodes.
FEW_NODES = 200


class Floors:
    def __init__(self, problem: Problem, dense: bool = True, until_broken: bool = False) -> None:
        """`dense` says whether the method in question stores network-sized matrices too."""
        self.problem, self._until_broken = problem, until_broken
        self._affordable = dense or problem.system.count <= FEW_NODES

    @property
    def are_quick(self) -> bool:
        """Whether the floors on the mean trace take under about half a second."""
        system = self.problem.system
        size, steps = system.stack.total, system.horizon
        return size <= 40 and steps <= 500 and (self.problem.hinf is None or (size <= 6 and steps <= WINDOW))

    @cached_property
    def variance(self) -> VarianceFloor | None:
        try:
            return variance_floor(self.problem, self._until_broken) if self._affordable else None
        except ProblemError:  # too large for a dense matrix, or not covered
            return None

    @cached_property
    def gamma(self) -> GammaFloor:
        return GammaFloor(self.problem)

    @cached_property
    def joint(self) -> JointFloor | None:
        """None where the problem has no gamma, or gamma alone is refuted."""
        if self.problem.hinf is None or self.variance is None or self.gamma_proof is not None:
            return None
        return JointFloor(self.problem, self.variance)

    @property
    def limit_scale(self) -> float | None:
        """The least factor on the variance limit that any estimator could meet, together with gamma."""
        if self.variance is None:
            return None
        return max(float(self.variance.usage.max()), (self.joint and self.joint.limit_scale) or 0.0)

    def mean_trace(self, jointly: bool) -> float | None:
        """The least that any estimator of this structure could have; `jointly` with the problem's gamma and limits."""
        return max(self.mean_traces(jointly), default=None)

    def mean_traces(self, jointly: bool) -> list[float]:
        """Each floor's own."""
        if self.variance is None:
            return []
        floors = [self.variance.mean_trace, (jointly and self.joint and self.joint.mean_trace) or 0.0]
        system = self.problem.system
        if system.clock.infinite and system.horizon == 1 and (delayed := self.variance.delayed_floor()) is not None:
            floors.append(float(delayed.sum()))
        return floors

    @cached_property
    def joint_proof(self) -> Proof | None:
        limits = self.problem.constraints
        if not limits or self.joint is None or not (scale := self.joint.limit_scale or 0.0) > PROVED:
            return None
        label = limits.parts[0].label
        reason = f"with this gamma, every estimator of this form needs at least {scale:.5g} times "
        reason += label if len(limits.parts) == 1 else "one of the limits"
        return Proof(label, None, list(range(self.problem.system.members.states.nodes)), reason, ANY_LINEAR)

    @cached_property
    def gamma_proof(self) -> Proof | None:
        return None if self.problem.hinf is None else self.gamma.proof(self.problem.hinf.gamma)

    @cached_property
    def steady_proof(self) -> Proof | None:
        system = self.problem.system
        if system.clock.infinite and system.shared_target:
            return unreached_mode(self.problem)
        small = self._affordable and system.stack.total <= 2000 and not system.switched
        if not (system.clock.infinite and small):
            return None
        return no_steady_bound(system, self.problem._required(), self.problem._unobservable)

    def proof(self, suspect: int | None = None, jointly: bool = False) -> Proof | None:
        """The earliest proof that the requirements cannot be met. `suspect` is the step at which a design failed.

        The joint floor costs about as much as a design, so it is asked only if `jointly`.
        """
        if self.steady_proof is not None:
            return self.steady_proof
        proofs = [self.gamma_proof]
        if self.problem.constraints and self.variance is not None:
            proofs.append(self.variance.proof(suspect))
        first = min(filter(None, proofs), key=lambda proof: np.inf if proof.step is None else proof.step, default=None)
        if first is not None and self.problem.system.region and self.problem.system.nonlinear:
            return replace(first, covers=f"{first.covers}, and if the slopes of the region hold everywhere")
        return first or (self.joint_proof if jointly else None)
