"""Both floors of one problem, each worked out when it is first asked for."""

from functools import cached_property

import numpy as np

from ..bounds.base import QuadraticMethod
from ..errors import ProblemError
from .detectability import no_steady_bound
from .gamma_floor import GammaFloor
from .proof import Proof
from .variance_floor import VarianceFloor

# A method that keeps one block per node gets a dense floor only up to this many nodes.
FEW_NODES = 200


class Floors:
    def __init__(self, method: QuadraticMethod, until_broken: bool = False) -> None:
        self._until_broken = until_broken
        self.problem = method.problem
        self._affordable = method.dense or method.system.count <= FEW_NODES

    @cached_property
    def variance(self) -> VarianceFloor | None:
        try:
            return VarianceFloor(self.problem, self._until_broken) if self._affordable else None
        except ProblemError:  # too large for a dense matrix, or not covered
            return None

    @cached_property
    def gamma(self) -> GammaFloor:
        return GammaFloor(self.problem)

    @property
    def limit_scale(self) -> float | None:
        """The least factor on the variance limit that any estimator could meet."""
        return None if self.variance is None else float(self.variance.usage.max())

    @cached_property
    def gamma_proof(self) -> Proof | None:
        return None if self.problem.hinf is None else self.gamma.proof(self.problem.hinf.gamma)

    @cached_property
    def steady_proof(self) -> Proof | None:
        system = self.problem.system
        small = self._affordable and system.stack.total <= 2000
        return no_steady_bound(self.problem) if system.clock.infinite and small else None

    def proof(self, suspect: int | None = None) -> Proof | None:
        """The earliest proof that the requirements cannot be met. `suspect` is the step at which a design failed."""
        if self.steady_proof is not None:
            return self.steady_proof
        proofs = [self.gamma_proof]
        if self.problem.constraints and self.variance is not None:
            proofs.append(self.variance.proof(suspect))
        return min(filter(None, proofs), key=lambda proof: np.inf if proof.step is None else proof.step, default=None)
