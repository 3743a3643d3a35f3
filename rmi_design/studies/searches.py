"""The least gamma and the least limit. Every value returned comes with a certified design."""

import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from ..bounds.clipped import plain_bound
from ..design.analysis import Analysis
from ..design.analyze import analysis_of
from ..design.attempt import Attempt
from ..design.choose import MethodChoice
from ..design.descents import HEADROOM, THOROUGH, at_each_step
from ..design.design import Design
from ..design.options import DesignOptions, GainFunction
from ..design.parts.designs import Parts
from ..design.search.context import Context
from ..design.search.pipeline import search
from ..design.search.solve import solve
from ..design.search.stages import CENTRAL, borrow, meeting, plain_start
from ..design.synthesize import failed
from ..errors import DesignError, ProblemError
from ..floors.floors import Floors
from ..floors.gamma_floor import STEADY_PRECISION, GammaFloor
from ..floors.proof import unless_beaten
from ..gains.solvers.backends import SolverName
from ..gains.solvers.conic import SolverSettings
from ..hinf.coverage import has_uncertainty
from ..model.requirements import HInfinity
from ..numerics.blocks import Matrices
from ..numerics.linalg import Array
from ..optimiser.path import MOST_LEVELS, tighten
from ..optimiser.requirements import Requirement
from ..pulse import Progress, never_silent
from ..report.result import Presentation, Result
from ..simulation.simulate import simulated_rate
from ..system.problem import Problem, require_problem
from ..values import series
from .deadline import TIMED_OUT, Deadline, OutOfTime

# Past this, a value stands for "none can be proved".
UNPROVED = 1e90
# This stands for zero. Its square is still far above the margins of a certificate.
LEAST = 1e-40
# A descent seldom comes nearer to the floor than this factor, on the plants where the central filter misses it.
NEAR_FLOOR = 1.01
# As a design's summary calls it, so that it is shown once.
EXPECTED = "expected error, no guarantee"


@dataclass(repr=False, eq=False)
class Search(Result):
    """The best value that a search found, with the design that certifies it. It plots as that design does.

    Attributes
    ----------
    parameter : str
        What was searched: "gamma", "limit_scale", or a parameter of the links.
    value : float
        The best value found. The true best lies between it and `floor`.
    design : Design
    floor : float or None
        A value that no design beats.
    tried : list of (float, str)
        Each value that was solved for, with its verdict.
    timed_out : bool
        Whether the time limit ended the search.
    expected_error, send_rate : float or None
        After `cheapest_link`, what the link costs and what it saves. They are simulated when first read.

    Examples
    --------
    >>> found = rmi.least_gamma(rmi.Problem(rmi.Node(A=0.5, C=1), 10))
    >>> found.floor <= found.design.gamma <= found.value
    True
    """

    parameter: str
    value: float
    design: Design
    floor: float | None
    tried: list[tuple[float, str]] = field(default_factory=list)
    timed_out: bool = field(default=False, kw_only=True)
    _of_link: bool = field(default=False, kw_only=True)

    _keys: ClassVar[tuple[str, ...]] = (
        *("parameter", "value", "send_rate", "expected_error"),
        *("floor", "solves", "tried", "timed_out", "design"),
    )

    @property
    def expected_error(self) -> float | None:
        """Of a link's search, the design's `expected_trace` as a mean over k = 1..N. It is no guarantee."""
        return float(self.design.expected_trace[1:].mean()) if self._of_link else None

    @cached_property
    def send_rate(self) -> float | None:
        """Of a threshold's search, the share of link and step pairs at which something is sent, in seeded runs."""
        return simulated_rate(self.design) if self._of_link and self.parameter == "threshold" else None

    @property
    def solves(self) -> int:
        """How many designs the search made."""
        return len(self.tried)

    def _presentation(self) -> Presentation:
        shown = self.design._presentation()
        found: dict[str, Any] = {f"best {self.parameter} found": self.value}
        if self.send_rate is not None:
            found["send rate"] = f"{100 * self.send_rate:.3g}%"
        if self.expected_error is not None:
            found[EXPECTED] = float(f"{self.expected_error:.3g}")
        found |= {"floor": self.floor, "solves": self.solves}
        others = [fact for fact in shown.summary.facts if fact[0] != EXPECTED or EXPECTED not in found]
        return self._titled(shown, title="Search", facts=[*found.items(), *others])

    def _titled(self, shown: Presentation, **changes: Any) -> Presentation:
        remarks = [TIMED_OUT, *shown.summary.remarks] if self.timed_out else shown.summary.remarks
        return replace(shown, summary=replace(shown.summary, remarks=remarks, **changes))


def with_gamma(problem: Problem, gamma: float) -> Problem:
    return problem.replace(hinf=replace(problem.hinf or HInfinity(1.0), gamma=gamma))


def with_scale(problem: Problem, factor: float) -> Problem:
    return problem.replace(limit=[replace(limit, scale=limit.scale * factor) for limit in problem.constraints.given])


def gamma_of(analysis: Analysis) -> float:
    return np.inf if analysis.gamma is None else analysis.gamma


def usage_of(analysis: Analysis) -> float:
    return float(analysis.usage.max())


def restated(problem: Problem, options: DesignOptions, gains: Matrices) -> Analysis:
    """The same gains, certified against other requirements."""
    return analysis_of(options.method_for(problem), gains)


def floor_under(floor: float | None, value: float, name: str, design: Design) -> float | None:
    """The floor, unless the design achieves a value under it. One that falls short of a requirement shows nothing."""
    return unless_beaten(floor, value, name, design.notes) if design.status == "feasible" else floor


def lowest(context: Context, of_gamma: bool, tolerance: float) -> list[tuple[Array, float]]:
    """Gains for ever lower levels of the problem's gamma, or else of its limits, under its other requirements."""
    found: list[tuple[Array, float]] = []

    def add(gains: Array, level: float) -> None:
        if not found or level <= found[-1][1]:
            found.append((gains, level))
        context.options.report("searching", min(len(found), MOST_LEVELS), MOST_LEVELS)

    with context.descending(), suppress(OutOfTime):
        needs = context.needs
        moving: list[Requirement] = list(filter(None, [needs.gamma]) if of_gamma else needs.limits)
        kept = needs.without(moving)
        # A level above 1 would shrink an uncertainty along with it.
        uncertain = of_gamma and context.loop is not None and context.loop.terms > 0
        first = meeting(context, needs.all if uncertain else kept)
        for point, level in () if first is None else tighten(first, moving, kept, goal=0.0, tolerance=tolerance / 10):
            add(point.gains, level)
        if not (of_gamma or context.options.has_own_constraints):
            descent = at_each_step(needs, found[-1][0] if found else context.tried[-1].path.own_gains, THOROUGH)
            for point, level in descent.lowest_limits(tolerance / 2) if descent else ():
                add(point.gains, level)
    return found


@dataclass(frozen=True)
class Target:
    """What to lower. `pose(value)` is the problem that requires it, and `measure` reads what some gains achieve."""

    name: str
    pose: Callable[[float], Problem]
    measure: Callable[[Analysis], float]
    unconstrained: Problem
    find_floor: Callable[[], float | None]
    start: Matrices | None = None

    @cached_property
    def floor(self) -> float | None:
        return self.find_floor()


class Bisection:
    """Keeps only certified designs, and then probes under its answer in case the method is not monotone."""

    def __init__(
        self,
        options: DesignOptions,
        deadline: Deadline,
        tolerance: float = 1e-3,
        max_solves: int = 20,
        waits: bool = True,
    ) -> None:
        """Unless it `waits` for a first design, the deadline has been started already."""
        self.options, self.deadline, self.waits = deadline.watching(options).quiet(), deadline, waits
        self.tolerance = series.positive(tolerance, "tolerance")
        self.max_solves = series.whole(max_solves, "max_solves", 1, 10_000)

    def least_gamma(self, problem: Problem) -> Search:
        require_problem(problem)
        if parts := Parts(problem, self.options):
            return self._of_parts(parts, dict(parts.each(self.least_gamma)), partial(with_gamma, problem))
        self.deadline.report("finding the floor", 0, 1)
        posed = with_gamma(problem, 1.0)
        central = GammaFloor(posed)
        floor = self.deadline.if_time(lambda: central.level)
        if floor is not None and (found := self._by_riccati(problem, central)) is not None:
            return found
        free = problem.replace(hinf=None) if posed._unobservable is None else with_gamma(problem, 1e6 * (floor or 1.0))
        return self._lower(Target("gamma", partial(with_gamma, problem), gamma_of, free, lambda: floor))

    def _by_riccati(self, problem: Problem, floor: GammaFloor) -> Search | None:
        """With a full gain and nothing else required, the central filter just above the floor is the answer."""
        alone = not (problem.constraints or problem.gain_limit or problem.decay or has_uncertainty(problem.system))
        if floor.central is None or not (alone and floor.level and problem.pattern.mask.all()):
            return None
        value = floor.level * (1 + STEADY_PRECISION + self.tolerance / 4)
        context = Context(with_gamma(problem, value), self.options)
        if not (context.is_free_to_choose and context.may_optimise) or (gains := floor.central_gains(value)) is None:
            return None
        attempt = context.certified(gains, CENTRAL)
        # So near the floor, the certificate of a slow plant may prove a little less than the filter was made for.
        if attempt.analysis is None or (not attempt.met and gamma_of(attempt.analysis) > NEAR_FLOOR * value):
            return None
        target = Target("gamma", partial(with_gamma, problem), gamma_of, problem, lambda: floor.level)
        value = value / HEADROOM if attempt.met else gamma_of(attempt.analysis)
        return self._found(target, attempt, value, [(value, "feasible")])

    def least_limit(self, problem: Problem, start: Matrices | None = None) -> Search:
        """`start` has gains that meet the other requirements."""
        require_problem(problem)
        if not problem.constraints:
            raise ProblemError("this search scales the problem's variance limit, and it has none")
        if parts := Parts(problem, self.options):
            found = dict(parts.each(lambda part: self.least_limit(part, parts.own(part, start))))
            return self._of_parts(parts, found, partial(with_scale, problem))
        floors = Floors(
            problem if start is None else problem.replace(hinf=None), self.options.method_for(problem).dense
        )
        # Without its limit, a problem would have every state count as read.
        free = problem.replace(limit=None) if problem._unobservable is None else with_scale(problem, UNPROVED)
        floor = partial(self.deadline.if_time, lambda: floors.limit_scale)
        return self._lower(Target("limit_scale", partial(with_scale, problem), usage_of, free, floor, start))

    def _of_parts(self, parts: Parts, found: dict[Problem, Search], pose: Callable[[float], Problem]) -> Search:
        """The worst part decides."""
        worst = max(found.values(), key=lambda each: each.value)
        floor = max((each.floor for each in found.values() if each.floor is not None), default=None)
        best = parts.of_designs({problem: each.design for problem, each in found.items()})
        return self._found(
            Target(worst.parameter, pose, usage_of, parts.problem, lambda: floor), best, worst.value, worst.tried
        )

    def _solve(self, problem: Problem) -> Attempt:
        return search(Context(problem, self.options), best=False)

    def _achieved(self, target: Target, attempt: Attempt) -> float:
        posed, gains = target.pose(1.0), attempt.path.gains
        # Gamma owes nothing to the bound on the variances, so the plain one serves.
        method = self.options.method_for(posed)
        path = plain_bound(method, method.own_gains(gains)) if target.name == "gamma" and method.on_loop else None
        if path is not None and path.stopped is None:
            return gamma_of(Analysis(path))
        return target.measure(restated(posed, self.options, gains))

    def _first(self, target: Target) -> tuple[Attempt, float]:
        """A design that meets the other requirements, and the value that it achieves."""
        context = Context(target.unconstrained, self.options)
        borrow(context, target.start)
        plain = plain_start(context) if context.looks_ahead and target.name == "gamma" else None
        best = plain or solve(context, best=False)
        if not (best.proved or best.white_only):
            verdict = failed(context, best)
            raise DesignError(f"no {target.name} works, because another requirement fails: {verdict.reason}", verdict)
        achieved = max(self._achieved(target, best), LEAST)
        # Under an uncertainty, gains that ignore gamma may have none that can be proved.
        for power in range(1, 7):
            if achieved < UNPROVED:
                break
            value = (target.floor or 1.0) * 10.0**power
            best = self._solve(target.pose(value))
            achieved = self._achieved(target, best) if best.proved else np.inf
        if not achieved < UNPROVED:
            raise DesignError(f"no design was found for which any {target.name} can be certified")
        return best, achieved

    def _lower(self, target: Target) -> Search:
        self.deadline.report("finding a first design", 0, 1)
        begun = time.monotonic()
        best, high = self._first(target)
        self.deadline.reserve(time.monotonic() - begun)
        if self.waits:
            self.deadline.start()
        # There is a result from here on, which no deadline may take away.
        with self.deadline.armed(False):
            context = Context(target.pose(HEADROOM * high), self.deadline.watching(self.options))
            if context.may_optimise and self.options.solver != "closed-form" and not self.deadline.passed:
                found = self._optimised(target, context, best, high)
            else:
                found = self._bisected(target, best, high, [(high, "feasible")])
        if self.waits:  # the next part waits for its first design too
            self.deadline.stop()
        return found

    def _bisected(self, target: Target, best: Attempt, high: float, tried: list[tuple[float, str]]) -> Search:
        bottom = low = max(target.floor or 0.0, 1e-3 * high)
        probes = [0.5, 0.15]
        while len(tried) < self.max_solves and high > bottom * (1 + self.tolerance) and not self.deadline.passed:
            if high > low * (1 + self.tolerance):
                # The first try is near the floor, where the answer usually is.
                share = 0.1 if len(tried) == 1 and target.floor else 0.5
                value = low * (high / low) ** share
            elif probes:
                value = bottom * (high / bottom) ** probes.pop(0)
            else:
                break
            try:
                self.deadline.report("searching", len(tried), self.max_solves)
                with self.deadline.armed():
                    attempt = self._solve(target.pose(value))
            except OutOfTime:
                break
            tried.append((value, "feasible" if attempt.proved else "undecided"))
            if attempt.proved:
                best, high = attempt, min(value, self._achieved(target, attempt))
                if low >= high:
                    low = bottom
            else:
                low = max(low, value)
        return self._found(target, best, high, tried)

    def _optimised(self, target: Target, context: Context, best: Attempt, high: float) -> Search:
        """One descent takes the place of the bisection."""
        context.tried.append(best)
        tried = [(high, "feasible")]
        with self.deadline.armed():
            levels = lowest(context, target.name == "gamma", self.tolerance)
        quiet, lowered = replace(self.options, progress=None), None
        for gains, level in levels[: -self.max_solves : -1]:
            reached = level * high
            if target.name != "gamma":
                # Under joins, a certificate can prove lower variances than the optimiser's own bound does.
                proved = Context(target.pose(1.0), quiet).certified(gains).analysis
                reached = reached if proved is None else min(reached, usage_of(proved))
            # The value keeps some room, so that a design which starts afresh finds its way there too.
            if (value := max(reached * (1 + self.tolerance / 2), LEAST)) >= high:
                break
            attempt = Context(target.pose(value), quiet).certified(gains, refined=True).with_pressing_steps()
            tried.append((value, "feasible" if attempt.proved else "undecided"))
            if attempt.proved:
                best, lowered, high = attempt, attempt, value
                break
        # The descent has heeded neither the trace nor a penalty, and has used no solver.
        options = self.options
        if (options.refine or options.forces_sdp or options.penalty) and not self.deadline.passed:
            with suppress(OutOfTime), self.deadline.armed():
                # A first design that no descent has lowered leaves a penalty no room.
                roomy = high * (1 + self.tolerance / 2) if options.penalty and len(tried) == 1 else high
                posed = Context(target.pose(HEADROOM * roomy), options)
                posed.certified(best.path.own_gains, refined=best.refined)
                best, high = (found, roomy) if (found := search(posed)).proved else (best, high)
        # A joint moment can prove less than the optimiser's own bound does.
        if target.name != "gamma" and context.problem.system.uncertain_gains and len(tried) < self.max_solves:
            return self._bisected(target, best, high, tried)
        return self._found(target, best, high, tried, as_posed=best is lowered)

    def _found(
        self, target: Target, best: Attempt, value: float, tried: list[tuple[float, str]], as_posed: bool = False
    ) -> Search:
        """The joins' multipliers are found anew for each value, and may need a little more room than the last.

        With `as_posed`, the attempt has been certified for this very value.
        """
        for room in (1.0,) if as_posed else (HEADROOM, 1 + 1e-4, 1 + 1e-3, 1 + 1e-2):
            analysis = best.analysis if as_posed else None
            analysis = analysis or restated(target.pose(room * value), self.options, best.path.gains)
            if (final := replace(best, path=analysis._path, analysis=analysis)).met:
                design = final.design(self.options)
                floor = floor_under(target.floor, room * value, target.name, design)
                return Search(target.name, float(room * value), design, floor, tried, timed_out=self.deadline.passed)
        raise DesignError(f"the best {target.name} found, {value:.6g}, did not pass its own certificate")


@never_silent
def least_gamma(
    problem: Problem,
    method: MethodChoice = "tight",
    solver: SolverName | str = "auto",
    refine: bool = False,
    *,
    tolerance: float = 1e-3,
    max_solves: int = 20,
    time_limit: float | None = None,
    options: Mapping[str, Any] | None = None,
    settings: SolverSettings | None = None,
    constraints: GainFunction | None = None,
    penalty: GainFunction | None = None,
    progress: Progress | None = None,
) -> Search:
    """Find the least H-infinity level that can be met together with the problem's variance limit.

    Parameters
    ----------
    problem : Problem
        Its `hinf`, if it has one, gives the weights and the sense; its gamma is not read.
    method, solver, refine, options, settings, constraints, penalty, progress
        As for `synthesize`.
    tolerance : float, default 1e-3
        The relative precision at which the search stops.
    max_solves : int, default 20
        The most designs to make.
    time_limit : float, optional
        After so many seconds the search returns its best so far. Its first design is always finished.

    Returns
    -------
    Search

    Examples
    --------
    >>> found = rmi.least_gamma(rmi.Problem(rmi.Node(A=0, C=1), 10))
    >>> round(found.value, 2)
    1.0
    """
    chosen = DesignOptions(
        method, solver, refine, options, settings, progress, constraints=constraints, penalty=penalty
    )
    return Bisection(chosen, Deadline(time_limit, progress), tolerance, max_solves).least_gamma(problem)


@never_silent
def least_limit(
    problem: Problem,
    method: MethodChoice = "tight",
    solver: SolverName | str = "auto",
    refine: bool = False,
    *,
    tolerance: float = 1e-3,
    max_solves: int = 20,
    time_limit: float | None = None,
    options: Mapping[str, Any] | None = None,
    settings: SolverSettings | None = None,
    constraints: GainFunction | None = None,
    penalty: GainFunction | None = None,
    progress: Progress | None = None,
) -> Search:
    """Find the least factor on the variance limit that can be met together with the problem's gamma.

    Parameters
    ----------
    problem : Problem
        With a `limit`.
    method, solver, refine, options, settings, constraints, penalty, progress
        As for `synthesize`.
    tolerance : float, default 1e-3
        The relative precision at which the search stops.
    max_solves : int, default 20
        The most designs to make.
    time_limit : float, optional
        After so many seconds the search returns its best so far. Its first design is always finished.

    Returns
    -------
    Search

    Examples
    --------
    >>> problem = rmi.Problem(rmi.Node(A=0, C=1, Q=1, R=1), 10, limit=rmi.VarianceLimit(variances=2))
    >>> round(rmi.least_limit(problem).value, 3)
    0.25
    """
    chosen = DesignOptions(
        method, solver, refine, options, settings, progress, constraints=constraints, penalty=penalty
    )
    return Bisection(chosen, Deadline(time_limit, progress), tolerance, max_solves).least_limit(problem)
