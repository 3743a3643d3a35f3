"""The trade-off between gamma and the variance limit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..design.design import Design
from ..errors import DesignError
from ..methods.recursion import Progress
from ..report.result import Result
from ..system.problem import Problem
from ..values import series
from .searches import HAIR, gamma_of, least_gamma, least_limit, restated, usage_of, with_gamma, with_scale


@dataclass(repr=False, eq=False)
class TradeOff(Result):
    """Certified pairs of gamma and limit scale, none of which another beats in both."""

    gammas: list[float]
    limit_scales: list[float]
    designs: list[Design]
    floor: dict[str, float | None]

    _title = "Trade-off"
    _keys = ("gammas", "limit_scales", "floor")

    def _facts(self) -> list[tuple[str, Any]]:
        return [("gamma floor", self.floor["gamma"]), ("limit scale floor", self.floor["limit_scale"])]

    def _table(self) -> list[dict[str, Any]]:
        points = zip(self.gammas, self.limit_scales, self.designs, strict=True)
        return [{"gamma": g, "limit_scale": s, "mean_trace": design.mean_trace} for g, s, design in points]


def trade_off(
    problem: Problem,
    method: str = "tight",
    solver: str = "auto",
    refine: bool = False,
    *,
    points: int = 6,
    max_solves: int = 8,
    progress: Progress | None = None,
) -> TradeOff:
    """The least limit at up to `points` levels of gamma, from the least gamma to that of the least limit."""
    points = series.whole(points, "points", 2, 1000)
    tightest = least_limit(problem.replace(hinf=None), method, solver, refine, max_solves=max_solves)
    sharpest = least_gamma(problem.replace(limit=None), method, solver, refine)
    designs = [sharpest.design, tightest.design]

    def rated(design: Design) -> tuple[float, float, Design]:
        analysis = restated(with_gamma(problem, sharpest.value), method, design.gains).analysis
        assert analysis is not None
        gamma, scale = HAIR * gamma_of(analysis), HAIR * usage_of(analysis)
        return (
            gamma,
            scale,
            restated(with_scale(with_gamma(problem, gamma), scale), method, design.gains).design(solver),
        )

    for count, gamma in enumerate(np.geomspace(sharpest.value * 1.002, rated(tightest.design)[0], points - 1)[:-1]):
        try:
            designs.append(
                least_limit(with_gamma(problem, gamma), method, solver, refine, max_solves=max_solves).design
            )
        except DesignError:
            continue
        if progress:
            progress("tracing the curve", count + 1, points - 2)
    front: list[tuple[float, float, Design]] = []
    for point in sorted(map(rated, designs), key=lambda point: point[:2]):
        if not front or point[1] < front[-1][1]:
            front.append(point)
    gammas, scales, kept = map(list, zip(*front, strict=True))
    return TradeOff(gammas, scales, kept, {"gamma": sharpest.floor, "limit_scale": tightest.floor})
