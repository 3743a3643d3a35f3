"""Can the requirements be met? If not, is it the requirement or the method, and what would work?"""

from contextlib import suppress

from ..design.greedy import Greedy
from ..design.synthesize import failed, solve
from ..design.verdict import Verdict
from ..errors import DesignError, warn_of
from ..gains.conic import SolverSettings
from ..hinf.recursion import LABEL
from ..methods.choose import method_for
from ..methods.recursion import Progress
from ..system.problem import Problem
from .searches import least_gamma, least_limit, with_scale

SOLVES = 10


def _add_nearest(verdict: Verdict, problem: Problem, method: str, solver: str, progress: Progress | None) -> None:
    """Relax the requirement that fails; if that alone is not enough, the other; else both."""
    searches = [(least_limit, problem.limits), (least_gamma, problem.hinf)]
    for search, present in searches[:: -1 if verdict.requirement == LABEL else 1]:
        if present:
            with suppress(DesignError):
                found = search(problem, method, solver, max_solves=SOLVES, progress=progress)
                verdict.nearest, verdict.nearest_design = {found.parameter: found.value}, found.design
                return
    if problem.limits and problem.hinf:
        with suppress(DesignError):
            limit = least_limit(problem.replace(hinf=None), method, solver, max_solves=SOLVES)
            # A little room on the limit leaves the gains some freedom to lower gamma.
            scale = 1.05 * limit.value
            gamma = least_gamma(with_scale(problem, scale), method, solver, max_solves=SOLVES)
            verdict.nearest, verdict.nearest_design = (
                {"gamma": gamma.value, "limit_scale": scale},
                gamma.design,
            )


def check(
    problem: Problem,
    method: str = "tight",
    solver: str = "auto",
    *,
    nearest: bool = True,
    settings: SolverSettings | None = None,
    progress: Progress | None = None,
) -> Verdict:
    """Decide by the weight search, refinement and the floors. `nearest=False` skips the search for a
    value that works, which takes most of the time."""
    search = Greedy(method_for(problem, method), solver, settings, progress)
    warn_of(problem.system.cautions)
    attempt = solve(search, refine=True, improve=False)
    if attempt.proved:
        return Verdict("feasible", "a certified design meets every requirement", design=attempt.design(solver))
    verdict = failed(search, attempt)
    if problem.hinf is not None:
        verdict.floor["gamma"] = search.gamma_floor.level
    if problem.limits and search.variance_floor is not None:
        verdict.floor["limit_scale"] = float(search.variance_floor.usage.max())
    # Each published H-infinity design takes many seconds, and a search needs a dozen.
    if nearest and verdict.requirement is not None and not (method == "published" and problem.hinf):
        _add_nearest(verdict, problem, method, solver, progress)
    return verdict
