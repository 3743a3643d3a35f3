"""Can the requirements be met? If not, is it the requirement or the method, and what would work?"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ..design.greedy import Greedy
from ..design.options import DesignOptions, GainFunction
from ..design.synthesize import failed, solve
from ..design.verdict import Verdict
from ..errors import DesignError, warn_of
from ..gains.solvers.backends import SolverName
from ..gains.solvers.conic import SolverSettings
from ..methods.choose import MethodChoice
from ..methods.recursion import Progress
from ..model.requirements import HINF_LABEL
from ..system.problem import Problem
from .searches import Bisection, with_scale

SOLVES = 10


def _add_nearest(verdict: Verdict, problem: Problem, options: DesignOptions) -> None:
    """Relax the requirement that fails; if that alone is not enough, the other; else both."""
    descent = Bisection(replace(options, refine=False), max_solves=SOLVES)
    searches = [descent.least_limit] if problem.constraints else []
    if problem.hinf is not None:
        searches.insert(0 if verdict.requirement == HINF_LABEL else len(searches), descent.least_gamma)
    for search in searches:
        with suppress(DesignError):
            found = search(problem)
            verdict.nearest, verdict.nearest_design = {found.parameter: found.value}, found.design
            return
    if len(searches) == 2:
        with suppress(DesignError):
            # A little room on the limit leaves the gains some freedom to lower gamma.
            scale = 1.05 * descent.least_limit(problem.replace(hinf=None)).value
            found = descent.least_gamma(with_scale(problem, scale))
            verdict.nearest, verdict.nearest_design = {"gamma": found.value, "limit_scale": scale}, found.design


def check(
    problem: Problem,
    method: MethodChoice = "tight",
    solver: SolverName | str = "auto",
    *,
    nearest: bool = True,
    options: Mapping[str, Any] | None = None,
    settings: SolverSettings | None = None,
    constraints: GainFunction | None = None,
    penalty: GainFunction | None = None,
    progress: Progress | None = None,
) -> Verdict:
    """Decide whether a problem's requirements can be met.

    It tries the step-by-step design and then refinement. If both fail, it looks for a proof that nothing can
    succeed, and for the nearest requirement that can be met.

    Parameters
    ----------
    problem : Problem
    method, solver, options, settings, constraints, penalty, progress
        As for `synthesize`.
    nearest : bool, default True
        Search for the nearest requirement that works. That takes most of the time.

    Returns
    -------
    Verdict
        "feasible" with a certified design, "infeasible" with a proof, or "undecided".

    Examples
    --------
    >>> problem = rmi.Problem(rmi.Node(A=0.9, C=1, Q=0.1, R=0.5), 30)
    >>> [rmi.check(problem.replace(limit=rmi.VarianceLimit(variances=v))).status for v in (0.2, 0.1)]
    ['feasible', 'infeasible']
    """
    chosen = DesignOptions(
        method,
        solver,
        refine=True,
        scalars=options,
        settings=settings,
        progress=progress,
        constraints=constraints,
        penalty=penalty,
    )
    search = Greedy(problem, chosen)
    warn_of(search.method.cautions())
    attempt = solve(search, improve=False)
    if attempt.proved:
        return Verdict(
            "feasible",
            "a certified design meets every requirement",
            design=attempt.design(replace(chosen, refine=False)),
        )
    verdict = failed(search, attempt)
    if problem.hinf is not None:
        verdict.floor["gamma"] = search.floors.gamma.level
    if problem.constraints and search.floors.limit_scale is not None:
        verdict.floor["limit_scale"] = search.floors.limit_scale
    # Each H-infinity design by a paper takes many seconds, and a search needs a dozen.
    too_slow = search.method.keeps_own_gains and problem.hinf is not None
    if nearest and verdict.requirement is not None and not too_slow:
        _add_nearest(verdict, problem, chosen)
    return verdict
