"""The trade-off between gamma and the variance."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..design.choose import MethodChoice
from ..design.descents import HEADROOM
from ..design.design import Design
from ..design.options import DesignOptions, GainFunction
from ..design.synthesize import designed
from ..errors import DesignError
from ..floors.floors import Floors
from ..gains.solvers.backends import SolverName
from ..gains.solvers.conic import SolverSettings
from ..numerics.blocks import Matrices
from ..pulse import Progress, never_silent
from ..report import panels
from ..report.result import Presentation, Result
from ..report.summary import Summary
from ..system.problem import Problem, require_problem
from ..values import series
from .deadline import TIMED_OUT, Deadline, OutOfTime
from .searches import Bisection, floor_under, gamma_of, restated, usage_of, with_gamma, with_scale


@dataclass(repr=False, eq=False)
class TradeOff(Result):
    """Certified pairs of gamma and variance, none of which another beats in both. `trade_off` makes it.

    Its panel for `plot` is "curve".

    Attributes
    ----------
    gammas, limit_scales : list of float
        The pairs, by rising gamma. A scale is a factor on the problem's limit. With no limit there are none.
    mean_traces : list of float
        Of each design. With no limit, these are what gamma is traded against.
    floors : list of float or None
        For each gamma, a scale that nothing beats; with no limit, a mean trace.
    timed_out : bool
        Whether the time limit left points out.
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
    floors: list[float | None] = field(default_factory=list)
    timed_out: bool = False

    _keys = ("gammas", "limit_scales", "mean_traces", "floor", "floors", "timed_out")

    @property
    def mean_traces(self) -> list[float]:
        """Of each design."""
        return [design.mean_trace for design in self.designs]

    def _presentation(self) -> Presentation:
        facts = [("gamma floor", self.floor["gamma"]), ("limit scale floor", self.floor["limit_scale"])]
        columns = {"gamma": self.gammas, "limit_scale": self.limit_scales, "mean_trace": self.mean_traces}
        shown: dict[str, Any] = {name: column for name, column in (columns | {"floor": self.floors}).items() if column}
        rows = [dict(zip(shown, row, strict=True)) for row in zip(*shown.values(), strict=True)]
        what = "factor on the limit" if self.limit_scales else "mean trace"
        values = self.limit_scales or self.mean_traces
        available = {"curve": partial(panels.curve, self.gammas, values, self.floors, self.floor["gamma"] or 0.0, what)}
        summary = Summary(
            "Trade-off", facts[: 1 + bool(self.limit_scales)], rows, [TIMED_OUT] if self.timed_out else []
        )
        return Presentation(summary, available)


class Point(NamedTuple):
    """`value` is the limit's scale, or with no limit the mean trace."""

    gamma: float
    value: float
    design: Design


def _rated(problem: Problem, options: DesignOptions, design: Design) -> Point:
    """What the gains achieve of both requirements, and their design for exactly those."""
    analysis = restated(with_gamma(problem, 1.0), options, design.gains)
    gamma, scale = HEADROOM * gamma_of(analysis), HEADROOM * usage_of(analysis)
    if gamma == np.inf:
        return Point(gamma, np.inf, design)
    posed = with_scale(with_gamma(problem, gamma), scale) if problem.constraints else with_gamma(problem, gamma)
    exact = Design._certified(restated(posed, options, design.gains), solver=options.solver)
    return Point(gamma, scale if problem.constraints else exact.mean_trace, exact)


def _floor_at(problem: Problem, gamma: float) -> float | None:
    floors = Floors(with_gamma(problem, gamma))
    return floors.limit_scale if problem.constraints else floors.mean_trace(jointly=True)


@never_silent
def trade_off(
    problem: Problem,
    method: MethodChoice = "tight",
    solver: SolverName | str = "auto",
    refine: bool = False,
    *,
    points: int = 6,
    max_solves: int = 8,
    time_limit: float | None = None,
    options: Mapping[str, Any] | None = None,
    settings: SolverSettings | None = None,
    constraints: GainFunction | None = None,
    penalty: GainFunction | None = None,
    progress: Progress | None = None,
) -> TradeOff:
    """Trace the least variance against gamma, from the least gamma to that of the least variance.

    Parameters
    ----------
    problem : Problem
        With a `limit`, the variance is the factor on that. Else it is the mean trace.
    method, solver, refine, options, settings, constraints, penalty, progress
        As for `synthesize`.
    points : int, default 6
        The most points on the curve.
    max_solves : int, default 8
        The most designs for each point.
    time_limit : float, optional
        After so many seconds it returns the points that it has. A first design for each end is always finished.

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
    deadline = Deadline(time_limit, progress)
    chosen = deadline.watching(chosen).quiet()

    def least_variance(posed: Problem, start: Matrices | None = None) -> Design:
        if problem.constraints:
            return Bisection(chosen, deadline, max_solves=max_solves, waits=False).least_limit(posed, start).design
        return designed(posed, replace(chosen, objective="bound"), start)[0]

    steadiest = least_variance(problem.replace(hinf=None))
    sharpest = Bisection(chosen, deadline).least_gamma(problem.replace(limit=None))
    found = [_rated(problem, chosen, design) for design in (sharpest.design, steadiest)]
    highest = found[1].gamma if found[1].gamma < np.inf else 10 * sharpest.value
    with suppress(OutOfTime), deadline.armed():
        for count, gamma in enumerate(np.geomspace(sharpest.value * 1.002, highest, points - 1)[:-1]):
            if deadline.passed or gamma > highest:
                break
            deadline.start()
            deadline.report("tracing the curve", count, points - 2)
            # Gains that meet a lower gamma are a start for this one.
            start = max((point for point in found if point.gamma <= gamma), key=lambda point: point.gamma, default=None)
            with suppress(DesignError):
                found.append(
                    _rated(problem, chosen, least_variance(with_gamma(problem, gamma), start and start.design.gains))
                )
    front: list[Point] = []
    for point in sorted(found, key=lambda point: point[:2]):
        if point.value < (front[-1].value if front else np.inf):
            front.append(point)
    gammas, values, designs = map(list, zip(*front, strict=True))
    # The joint floor costs about as much as a design. Without time for it, the Kalman filter's stands.
    plain = Floors(problem.replace(hinf=None))
    least = plain.limit_scale if problem.constraints else plain.mean_trace(jointly=False)
    floors = [least] * len(gammas)
    deadline.start()
    with suppress(OutOfTime), deadline.armed():
        for j, gamma in enumerate([] if deadline.passed else gammas):
            deadline.report("finding the floors", j, len(gammas))
            floors[j] = _floor_at(problem, gamma)
    name = "limit_scale" if problem.constraints else "the mean trace"
    floors = [floor_under(floor, point.value, name, point.design) for floor, point in zip(floors, front, strict=True)]
    least = floor_under(least, values[-1], name, designs[-1])
    scales, floor = (values, least) if problem.constraints else ([], None)
    return TradeOff(gammas, scales, designs, {"gamma": sharpest.floor, "limit_scale": floor}, floors, deadline.passed)
