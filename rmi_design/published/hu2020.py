"""Hu, Wang, Liu and Zhang: "Variance-constrained recursive state estimation for time-varying complex
networks with quantized measurements and uncertain inner coupling". Equations (21) and (22)."""

from math import prod
from typing import ClassVar

import numpy as np

from ..bounds.base import Theorem, masked
from ..bounds.terms.rule import Move
from ..effects.link.log_quantizer import LogQuantizer
from ..effects.plant.interval import IntervalTerm
from ..errors import ProblemError
from ..gains.quadratic import Quadratic
from ..lowering.view import FIXED, Sample, View
from ..numerics.clock import at
from ..numerics.linalg import Array, diagonal, diagonal_matrix, largest_eigenvalue, sandwich
from ..system.chain import Chain
from ..system.problem import Problem
from .paper import Paper, largest_norm, least_gain, petersen, theorem_constants


class Hu2020(Paper):
    key = "hu2020"
    cite = "Hu et al. 2020"
    covers = frozenset({"log-quantizer", "interval"})
    defaults: ClassVar[dict[str, float | None]] = {
        "epsilon1": 0.5,
        "epsilon2": 0.5,
        "epsilon3": 0.1,
        "epsilon4": 1.0,
        "epsilon": None,
    }
    caveats = ("The quantizer's relative error does not depend on the sensor noise, as the paper's proof takes it.",)

    def __init__(self, problem: Problem, view: View = FIXED) -> None:
        super().__init__(problem, view)
        system = self.system
        self.half_width = np.zeros((1, system.states.width))
        for term in system.uncertain_gains:
            assert isinstance(term, IntervalTerm)
            self.half_width = diagonal(term.half_width)
            if (term.half_width != diagonal_matrix(self.half_width)).any():
                raise ProblemError(
                    f'{self.cite} covers an uncertain diagonal of the inner coupling only; use method="tight"'
                )

        def sector(chain: Chain) -> float:
            return prod(1 + effect.sector for effect in chain.effects if isinstance(effect, LogQuantizer)) - 1

        self.sector = system.links.per_output(sector)

    def theorem(self) -> Theorem:
        system, coupling = self.system, self.system.coupling
        c = theorem_constants(system)
        c["w"] = max(largest_norm(coupling.outer(k).toarray()) for k in range(coupling.steps))
        c["inner"] = largest_norm(coupling.inner)
        c["b_low"] = least_gain([kind.B for kind in system.kinds]) ** 2
        spread = (c["c_high"] / c["c_low"]) ** 2 if c["c_low"] else np.inf
        c["rho"] = 2 * (c["a"] ** 2 + (c["w"] * c["inner"]) ** 2) * (1 + spread) ** 2
        conditions = {
            f"rho = {c['rho']:.4g} is not below 1": c["rho"] < 1,
            "B B' is singular at some node": c["b_low"] > 1e-12 * largest_norm(system.process.gain.data) ** 2,
        }
        return Theorem(f"Theorem 2 of {self.cite}", c, conditions)

    def move(self, k: int, bound: Array, usable: Array | None, sample: Sample | None) -> Move:
        assert sample is not None
        system = self.system
        first, third = self.scalars["epsilon1"], self.scalars["epsilon3"]
        W = system.coupling.outer(k).toarray()
        C, R = at(system.C.dense, k + 1), at(system.sensor.dense, k + 1)
        # (21): the uncertain coupling adds tr(half-width^2 E[x x']) (W W' kron I).
        second = diagonal(self.state_moment("epsilon2", bound, sample.estimate))
        coupling = second @ np.tile(at(self.half_width, k) ** 2, system.count)
        predicted = (
            (1 + first) * sandwich(at(system.transition, k), bound)
            + (1 + 1 / first) * coupling[..., None, None] * np.kron(W @ W.T, np.eye(system.states.width))
            + at(system.process.dense, k)
        )
        # (22): the quantizer's error on the signal and, by Petersen's lemma, on the noise.
        sector = np.diag(self.sector)
        seen = sandwich(sector, R)
        if "epsilon" in self.scalars:
            epsilon = self.admissible("epsilon", k + 1, seen)
        else:
            epsilon = np.asarray(1 / (1.2 * largest_eigenvalue(seen) + 0.5))
        rounding = diagonal(sandwich(C, self.state_moment("epsilon4", predicted, sample.prediction))) @ self.sector**2
        V = petersen(R, sector, epsilon) + ((1 + 1 / third) * rounding + 1 / epsilon)[..., None, None] * np.eye(len(R))
        H, V = masked(C, usable, V)
        return Move(Quadratic((1 + third) * predicted, H, V))
