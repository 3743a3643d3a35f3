"""The least gamma and the least limit. Every value returned comes with a certified design."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..design.analysis import Analysis
from ..design.attempt import Attempt
from ..design.design import Design
from ..design.greedy import Greedy
from ..design.synthesize import failed, solve
from ..errors import DesignError, ProblemError
from ..hinf.floor import GammaFloor
from ..methods.choose import method_for
from ..methods.recursion import Progress, follow
from ..model.requirements import HInfinity
from ..report.result import Result
from ..system.problem import Problem, require_problem
from ..values import series

# A value that is returned lies this far above what was measured, so that it passes when asked for again.
HAIR = 1 + 1e-9


@dataclass(repr=False, eq=False)
class Search(Result):
    """`value` is the best `parameter` found, certified by `design`. No design can beat `floor`.

    `tried` lists each value that was solved for, with its verdict.
    """

    parameter: str
    value: float
    design: Design
    floor: float | None
    tried: list[tuple[float, str]] = field(default_factory=list)

    _title = "Search"
    _keys = ("parameter", "value", "floor", "solves", "tried", "design")

    @property
    def solves(self) -> int:
        return len(self.tried)

    def _facts(self) -> list[tuple[str, Any]]:
        found = [(f"best {self.parameter} found", self.value), ("floor", self.floor), ("solves", self.solves)]
        return found + self.design._facts()

    def _remarks(self) -> list[str]:
        return self.design._remarks()


def with_gamma(problem: Problem, gamma: float) -> Problem:
    return problem.replace(hinf=replace(problem.hinf or HInfinity(1.0), gamma=gamma))


def with_scale(problem: Problem, factor: float) -> Problem:
    return problem.replace(limit=[replace(limit, scale=limit.scale * factor) for limit in problem.limits.given])


def gamma_of(analysis: Analysis) -> float:
    return np.inf if analysis.gamma is None else analysis.gamma


def usage_of(analysis: Analysis) -> float:
    return float(analysis.usage.max())


def restated(problem: Problem, method: str, gains: Any) -> Attempt:
    """The same gains, certified against other requirements."""
    search = Greedy(method_for(problem, method), "auto")
    return search.certified(follow(search.method, search.method.own_gains(gains)))


@dataclass
class _Descent:
    """Bisection that keeps only certified designs, then probes under its answer in case the method is not monotone."""

    pose: Callable[[float], Problem]
    measure: Callable[[Analysis], float]
    method: str
    solver: str
    refine: bool
    tolerance: float
    max_solves: int
    progress: Progress | None
    tried: list[tuple[float, str]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.tolerance = series.positive(self.tolerance, "tolerance")
        self.max_solves = series.whole(self.max_solves, "max_solves", 1, 10_000)

    def _achieved(self, attempt: Attempt) -> float:
        analysis = restated(self.pose(1.0), self.method, attempt.path.gains).analysis
        assert analysis is not None
        return self.measure(analysis)

    def run(self, name: str, free: Problem, floor: float | None) -> Search:
        search = Greedy(method_for(free, self.method), self.solver)
        best = solve(search, self.refine, improve=False)
        if not (best.proved or best.white_only):
            verdict = failed(search, best)
            raise DesignError(f"no {name} works, because another requirement fails: {verdict.reason}", verdict)
        high = max(self._achieved(best), 1e-90)
        # Under an uncertainty, gains that ignore gamma may have none that can be proved.
        for value in (floor or 1.0) * 10.0 ** np.arange(1, 7):
            if high < 1e90:
                break
            best = solve(Greedy(method_for(self.pose(value), self.method), self.solver), self.refine, False)
            high = self._achieved(best) if best.proved else np.inf
        if not high < 1e90:
            raise DesignError(f"no design was found for which any {name} can be certified")
        self.tried.append((high, "feasible"))
        bottom = low = max(floor or 0.0, 1e-3 * high)
        probes = [0.5, 0.15]
        while len(self.tried) < self.max_solves and high > bottom * (1 + self.tolerance):
            if high > low * (1 + self.tolerance):
                # The first try is near the floor, where the answer usually is.
                share = 0.1 if len(self.tried) == 1 and floor else 0.5
                value = low * (high / low) ** share
            elif probes:
                value = bottom * (high / bottom) ** probes.pop(0)
            else:
                break
            attempt = solve(Greedy(method_for(self.pose(value), self.method), self.solver), self.refine, False)
            works = attempt.proved
            self.tried.append((value, "feasible" if works else "undecided"))
            if works:
                best, high = attempt, min(value, self._achieved(attempt))
                low = low if low < high else bottom
            else:
                low = max(low, value)
            if self.progress:
                self.progress("searching", len(self.tried), self.max_solves)
        high *= HAIR
        again = restated(self.pose(high), self.method, best.path.gains)
        final = replace(best, path=again.path, analysis=again.analysis)
        if not final.met:
            raise DesignError(f"the best {name} found, {high:.6g}, did not pass its own certificate")
        return Search(name, high, final.design(self.solver), floor, self.tried)


def least_gamma(
    problem: Problem,
    method: str = "tight",
    solver: str = "auto",
    refine: bool = False,
    *,
    tolerance: float = 1e-3,
    max_solves: int = 20,
    progress: Progress | None = None,
) -> Search:
    """The least gamma found that can be met together with the problem's variance limit."""
    require_problem(problem)
    descent = _Descent(
        lambda g: with_gamma(problem, g), gamma_of, method, solver, refine, tolerance, max_solves, progress
    )
    return descent.run("gamma", problem.replace(hinf=None), GammaFloor(problem).level)


def limit_floor(problem: Problem, method: str) -> float | None:
    floor = Greedy(method_for(problem, method), "auto").variance_floor
    return None if floor is None else float(floor.usage.max())


def least_limit(
    problem: Problem,
    method: str = "tight",
    solver: str = "auto",
    refine: bool = False,
    *,
    tolerance: float = 1e-3,
    max_solves: int = 20,
    progress: Progress | None = None,
) -> Search:
    """The least factor found on the variance limit that can be met together with the problem's gamma."""
    require_problem(problem)
    if not problem.limits:
        raise ProblemError("this search scales the problem's variance limit, and it has none")
    descent = _Descent(
        lambda s: with_scale(problem, s), usage_of, method, solver, refine, tolerance, max_solves, progress
    )
    return descent.run("limit_scale", problem.replace(limit=None), limit_floor(problem, method))
