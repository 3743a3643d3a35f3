"""Hu, Wang, Liu and Zhang: "Variance-constrained recursive state estimation for time-varying complex
networks with quantized measurements and uncertain inner coupling". Equations (21) and (22)."""

from typing import ClassVar

import numpy as np

from ...effects.link.log_quantizer import LogQuantizer
from ...errors import ProblemError
from ...gains.quadratic import Quadratic
from ...numerics.linalg import Array, diagonal, diagonal_matrix, largest_eigenvalue, sandwich
from ...system.problem import Problem
from ...values.series import at
from ..base import Move, Sample, masked
from .paper import Paper, petersen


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

    def __init__(self, problem: Problem, online: bool = False) -> None:
        super().__init__(problem, online)
        system, half_width = self.system, self.system.coupling.half_width
        self.half_width = np.zeros((1, system.n)) if half_width is None else diagonal(half_width)
        if half_width is not None and (half_width != diagonal_matrix(self.half_width)).any():
            raise ProblemError(
                f'{self.cite} covers an uncertain diagonal of the inner coupling only; use method="tight"'
            )
        growth = np.ones(system.count)
        for chain in system.links.chains:
            growth[chain.nodes] = np.prod([1 + q.sector for q in chain.effects if isinstance(q, LogQuantizer)])
        self.sector = (growth - 1)[system.outputs.owner]

    def move(self, k: int, bound: Array, usable: Array | None, sample: Sample | None) -> Move:
        assert sample is not None
        system, first, third = self.system, self.scalars["epsilon1"], self.scalars["epsilon3"]
        W, C, R = (
            system.coupling.outer(k).toarray(),
            at(system.C.dense, k + 1),
            at(system.sensor.dense, k + 1),
        )
        second = diagonal(self.state_moment("epsilon2", bound, sample.estimate))
        coupling = second @ np.tile(at(self.half_width, k) ** 2, system.count)
        predicted = (
            (1 + first) * sandwich(at(system.transition, k), bound)
            + (1 + 1 / first) * coupling[..., None, None] * np.kron(W @ W.T, np.eye(system.n))
            + at(system.process.dense, k)
        )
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
