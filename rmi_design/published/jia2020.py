"""Jia, Hu, Lv and Shi: "Optimized state estimation for nonlinear dynamical networks subject to fading
measurements and stochastic coupling strength: an event-triggered communication mechanism".
Equations (10) and (11)."""

from typing import ClassVar

from ..bounds.base import masked
from ..bounds.terms.rule import Move
from ..effects.plant.perturbation import PerturbationTerm
from ..errors import ProblemError
from ..gains.quadratic import Quadratic
from ..lowering.view import FIXED, Sample, View
from ..numerics.clock import at
from ..numerics.joining import mix
from ..numerics.linalg import Array, largest_eigenvalue, sandwich
from ..system.problem import Problem
from .paper import Paper, finite, petersen


def _from_neighbors(magnitudes: Array, moments: Array) -> Array:
    """(14): sum_d |w_id| sum_j |w_ij| M_j."""
    return magnitudes.sum(axis=1)[:, None, None] * mix(magnitudes, moments, 2)


class Jia2020(Paper):
    key = "jia2020"
    cite = "Jia et al. 2020"
    covers = frozenset({"fading", "event-trigger", "perturbation", "nonlinear"})
    defaults: ClassVar[dict[str, float | None]] = {
        "mu1": 0.05,
        "mu2": 0.1,
        "mu3": 2.0,
        "mu4": 1.0,
        "mu5": 1.0,
        "mu6": 0.15,
        "epsilon": None,
    }
    scope = "per-node"

    def __init__(self, problem: Problem, view: View = FIXED) -> None:
        super().__init__(problem, view)
        if not problem.per_node:
            raise ProblemError(f'{self.cite} has no cross-covariances, and so needs structure="per-node"')
        problem.constraints.require_per_node(self.cite)

    def start(self) -> Array:
        return self.system.square.dense(self.system.starting_blocks())

    def _second(self, scalar: str, blocks: Array, estimate: Array) -> Array:
        return self.state_moment(scalar, blocks, self.system.states.split(estimate))

    def _predict(self, k: int, X: Array, estimate: Array) -> Array:
        """(10): each node's own error by Petersen's lemma, its neighbours' errors, and the random coupling."""
        system, mu1 = self.system, self.scalars["mu1"]
        slopes, left, right = self.linearization(k, estimate)
        seen, inner = sandwich(right, X), at(system.coupling.inner, k)
        if "epsilon" in self.scalars:
            epsilon = self.admissible("epsilon", k, seen)
        else:
            epsilon = 1 / (1.1 * largest_eigenvalue(finite(seen)) + 0.1)
        right = right * left.any(axis=(1, 2), keepdims=True)
        own = sandwich(system.A.blocks(k) + slopes, petersen(X, right, epsilon)) + left / epsilon[..., None, None]
        predicted = (1 + mu1) * own + system.process.moment.blocks(k)
        predicted = predicted + (1 + 1 / mu1) * _from_neighbors(abs(system.coupling.outer(k)), sandwich(inner, X))
        for term in system.state_gains:
            assert isinstance(term, PerturbationTerm)
            predicted = predicted + _from_neighbors(term.size, sandwich(inner, self._second("mu2", X, estimate)))
        return predicted

    def move(self, k: int, bound: Array, usable: Array | None, sample: Sample | None) -> Move:
        assert sample is not None
        system, links = self.system, self.system.links
        mu3, mu4, mu5 = (self.scalars[name] for name in ("mu3", "mu4", "mu5"))
        predicted = self._predict(k, system.square.blocks(bound), sample.estimate)
        terms = links.moments(k + 1, self._second("mu6", predicted, sample.prediction))
        # (11): the fading, the sensor noise and the hold error, each with its scalars.
        R = system.sensor.moment.each(k + 1)
        fading = terms.inside - R + (0.0 if terms.apart is None else terms.apart)
        V = (1 + 1 / mu4) * fading + (1 + 1 / mu5) * R
        if terms.error is not None:
            V = V + (1 + 1 / mu3 + mu4 + mu5) * terms.error
        P = (1 + mu3) * system.square.dense(predicted)
        H, V = masked(at(links.H.dense, k + 1), usable, links.square.dense(V))
        return Move(Quadratic(P, H, V))
