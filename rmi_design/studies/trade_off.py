"""The trade-off between gamma and the variance limit."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..bounds.recursion import Progress
from ..design.choose import MethodChoice
from ..design.design import Design
from ..design.options import DesignOptions, GainFunction
from ..errors import DesignError
from ..gains.solvers.backends import SolverName
from ..gains.solvers.conic import SolverSettings
from ..report import panels
from ..report.result import Presentation, Result
from ..report.summary import Summary
from ..system.problem import Problem, require_problem
from ..values import series
from .searches import HEADROOM, Bisection, gamma_of, restated, usage_of, with_gamma, with_scale


@dataclass(repr=False, eq=False)
class TradeOff(Result):
    """Certified pairs of gamma and limit, none of which another beats in both. `trade_off` makes it.

    Its panel for `plot` is "curve".

    Attributes
    ----------
    gammas, limit_scales : list of float
        The pairs, by rising gamma. A scale is a factor on the problem's limit.
    designs : list of Design
        The design behind each pair.
    floor : dict
        Under "gamma" and "limit_scale", values that nothing beats.

    Examples
    --------
    >>> problem = rmi.Problem(rmi.Node(A=0.9, C=1, Q=0.1, R=0.5), 6, limit=rmi.VarianceLimit(variances=1))
    >>> curve = rmi.trade_off(problem, points=2)
    >>> curve.limit_scales[0] > curve.limit_scales[-1]
    True
    """

    gammas: list[float]
    limit_scales: list[float]
    designs: list[Design]
    floor: dict[str, float | None]

    _keys = ("gammas", "limit_scales", "floor")

    def _presentation(self) -> Presentation:
        facts = [("gamma floor", self.floor["gamma"]), ("limit scale floor", self.floor["limit_scale"])]
        points = zip(self.gammas, self.limit_scales, self.designs, strict=True)
        rows = [{"gamma": g, "limit_scale": s, "mean_trace": design.mean_trace} for g, s, design in points]
        available = {"curve": partial(panels.curve, self.gammas, self.limit_scales, self.floor)}
        return Presentation(Summary("Trade-off", facts, rows), available)


class Point(NamedTuple):
    gamma: float
    scale: float
    design: Design


def _rated(problem: Problem, options: DesignOptions, design: Design) -> Point:
    """What the gains achieve of both requirements, and their design for exactly those."""
    analysis = restated(with_gamma(problem, 1.0), options, design.gains)
    gamma, scale = HEADROOM * gamma_of(analysis), HEADROOM * usage_of(analysis)
    exact = restated(with_scale(with_gamma(problem, gamma), scale), options, design.gains)
    return Point(gamma, scale, Design._certified(exact, solver=options.solver))


def trade_off(
    problem: Problem,
    method: MethodChoice = "tight",
    solver: SolverName | str = "auto",
    refine: bool = False,
    *,
    points: int = 6,
    max_solves: int = 8,
    options: Mapping[str, Any] | None = None,
    settings: SolverSettings | None = None,
    constraints: GainFunction | None = None,
    penalty: GainFunction | None = None,
    progress: Progress | None = None,
) -> TradeOff:
    """Trace the least variance limit against gamma, from the least gamma to that of the least limit.

    Parameters
    ----------
    problem : Problem
        With a `limit`.
    method, solver, refine, options, settings, constraints, penalty, progress
        As for `synthesize`.
    points : int, default 6
        The most points on the curve.
    max_solves : int, default 8
        The most designs for each point.

    Returns
    -------
    TradeOff

    Examples
    --------
    >>> problem = rmi.Problem(rmi.Node(A=0.9, C=1, Q=0.1, R=0.5), 6, limit=rmi.VarianceLimit(variances=1))
    >>> len(rmi.trade_off(problem, points=2).designs)
    2
    """
    points = series.whole(points, "points", 2, 1000)
    require_problem(problem)
    chosen = DesignOptions(method, solver, refine, options, settings, constraints=constraints, penalty=penalty)
    bisection = Bisection(chosen, max_solves=max_solves)
    tightest = bisection.least_limit(problem.replace(hinf=None))
    sharpest = Bisection(chosen).least_gamma(problem.replace(limit=None))
    found = [_rated(problem, chosen, search.design) for search in (sharpest, tightest)]
    for count, gamma in enumerate(np.geomspace(sharpest.value * 1.002, found[1].gamma, points - 1)[:-1]):
        with suppress(DesignError):
            found.append(_rated(problem, chosen, bisection.least_limit(with_gamma(problem, gamma)).design))
        if progress:
            progress("tracing the curve", count + 1, points - 2)
    front: list[Point] = []
    for point in sorted(found, key=lambda point: point[:2]):
        if not front or point.scale < front[-1].scale:
            front.append(point)
    gammas, scales, designs = map(list, zip(*front, strict=True))
    return TradeOff(gammas, scales, designs, {"gamma": sharpest.floor, "limit_scale": tightest.floor})
