"""Can the requirements be met? If not, is it the requirement or the method, and what would work?"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from ..design.analyze import analysis_of
from ..design.attempt import Attempt
from ..design.choose import MethodChoice
from ..design.descents import HEADROOM
from ..design.design import Design
from ..design.options import DesignOptions, GainFunction
from ..design.parts.designs import Parts
from ..design.result.facts import OFF_STRUCTURE
from ..design.result.verdict import Verdict
from ..design.search.context import Context
from ..design.search.objective import for_objective
from ..design.search.solve import solve
from ..design.search.stages import best_start
from ..design.search.stepwise import step_by_step
from ..design.synthesize import failed
from ..errors import DesignError, ProblemError, warn_of
from ..floors.proof import THIS_STRUCTURE, unless_beaten
from ..gains.solvers.backends import SolverName
from ..gains.solvers.conic import SolverSettings
from ..model.requirements import HINF_LABEL
from ..pulse import Progress, never_silent
from ..system.problem import Problem
from .deadline import Deadline, OutOfTime
from .evidence import gathered_evidence, remedy
from .searches import Bisection, Search, restated, usage_of, with_scale

FEASIBLE = "a certified design meets every requirement"
NO_PROOF = "no gains were found that meet the requirements, and no proof stands that none do"
OUT_OF_TIME = "The searches ran out of time; a longer time_limit lets them finish."
SOLVES = 10
# Once a change is known that would settle the matter, the search for other answers gets this many seconds.
PATIENCE = 5.0


def _local_design(search: Context) -> Design | None:
    """The nodes' own bounds can meet a limit with gains that the bound on the whole network would never choose."""
    method = search.method
    if not (method.joins and method.system.count > 1) or search.options.has_own_constraints:
        return None
    with suppress(ProblemError):
        options = DesignOptions("local")
        if (attempt := solve(Context(search.problem, options))).proved:
            design = attempt.design(options)
            return design if design.status == "feasible" else None
    return None


def _first_design(search: Context) -> Attempt:
    """What needs no optimiser. A gamma or a steady state ties the steps together, which a pass then seldom meets."""
    if not search.looks_ahead:
        return solve(search)
    attempt, problem = best_start(search), search.problem
    return attempt if attempt.met or problem.hinf or problem.system.clock.infinite else step_by_step(search)


def _add_floors(verdict: Verdict, search: Context) -> None:
    if search.problem.hinf is not None:
        verdict.floor["gamma"] = search.floors.gamma.level
    if search.problem.constraints and search.floors.limit_scale is not None:
        verdict.floor["limit_scale"] = search.floors.limit_scale


def _add_quick_nearest(verdict: Verdict, search: Context) -> None:
    """The limit that the closed form meets, which stands if there is no time for a search."""
    problem, closed = search.problem, search.closed_form
    if (
        problem.hinf is None
        and problem.constraints
        and closed.stopped is None
        and not search.options.has_own_constraints
    ):
        scale = HEADROOM * usage_of(analysis_of(search.method, closed.gains))
        if np.isfinite(scale) and (found := restated(with_scale(problem, scale), search.options, closed.gains)).met:
            verdict.nearest, verdict.nearest_design = (
                {"limit_scale": scale},
                Design._of_gains(found, search.method.name),
            )


def _add_nearest(verdict: Verdict, problem: Problem, options: DesignOptions, deadline: Deadline) -> None:
    """Relax the requirement that fails; if that alone is not enough, the other; else both."""
    descent = Bisection(options, deadline, max_solves=SOLVES, waits=False)
    searches: list[Callable[[Problem], Search]] = [descent.least_limit] if problem.constraints else []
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
            if deadline.passed:
                return
            found = descent.least_gamma(with_scale(problem, scale))
            verdict.nearest, verdict.nearest_design = {"gamma": found.value, "limit_scale": scale}, found.design


def _reconciled(verdict: Verdict, problem: Problem, options: DesignOptions) -> Verdict:
    """The verdict without what its nearest design contradicts. Certified gains outweigh any floor."""
    design = verdict.nearest_design
    if design is None or design.status != "feasible" or len(verdict.nearest) > 1:
        return verdict
    ((name, value),) = verdict.nearest.items()
    if name in verdict.floor and unless_beaten(verdict.floor[name], value, name, verdict.notes) is None:
        del verdict.floor[name]
        if verdict.status == "infeasible":
            verdict = replace(verdict, status="undecided", reason=NO_PROOF, covers=None)
    required = problem.hinf.gamma if name == "gamma" and problem.hinf else 1.0
    if value <= required and (analysis := restated(problem, options, design.gains)).met:
        return Verdict("feasible", FEASIBLE, design=Design._of_gains(analysis, design.method))
    return verdict


@never_silent
def check(
    problem: Problem,
    method: MethodChoice = "tight",
    solver: SolverName | str = "auto",
    *,
    nearest: bool = True,
    time_limit: float | None = None,
    options: Mapping[str, Any] | None = None,
    settings: SolverSettings | None = None,
    constraints: GainFunction | None = None,
    penalty: GainFunction | None = None,
    progress: Progress | None = None,
) -> Verdict:
    """Decide whether a problem's requirements can be met.

    It designs as `synthesize` does, and looks ahead whatever the solver. If that fails, it looks for a
    proof that nothing can succeed, and for the nearest requirement that can be met.

    Parameters
    ----------
    problem : Problem
    method, solver, options, settings, constraints, penalty, progress
        As for `synthesize`.
    nearest : bool, default True
        Search for the nearest requirement that works. That takes most of the time.
    time_limit : float, optional
        After so many seconds, the searches stop and the verdict says what is known by then. The first design and the
        floors that may refute it are always finished. By default there is no limit, unless a change is known that
        would settle the matter: the searches then get 5 seconds more.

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
    deadline = Deadline(time_limit, progress)
    chosen = deadline.watching(DesignOptions(method, solver, False, options, settings, None, constraints, penalty))
    return _decided(problem, chosen, deadline, nearest)


def _of_parts(parts: Parts, deadline: Deadline, nearest: bool) -> Verdict | None:
    """A proof for one part is one for the network. None if their designs do not add up to one."""
    options, problem = parts.options, parts.problem

    def decided(part: Problem) -> Verdict:
        verdict = _decided(part, options, deadline, nearest=False)
        deadline.stop()  # the next part's first design is finished too
        return verdict

    verdicts = dict(parts.each(decided))
    if not (failing := {part: own for part, own in verdicts.items() if own.design is None}):
        attempt = parts.of_designs({part: cast(Design, own.design) for part, own in verdicts.items()})
        return Verdict("feasible", FEASIBLE, design=attempt.design(options)) if attempt.proved else None
    verdict = parts.verdict_of(*min(failing.items(), key=lambda each: each[1].status != "infeasible"))
    verdict.floor = {name: max(own.floor.get(name, 0.0) for own in failing.values()) for name in verdict.floor}
    if nearest and verdict.requirement is not None and not deadline.passed:
        deadline.start()
        with suppress(OutOfTime), deadline.armed():
            _add_nearest(verdict, problem, options, deadline)
        deadline.stop()
        verdict.notes += [OUT_OF_TIME] if deadline.passed else []
    return _reconciled(verdict, problem, options)


def _decided(problem: Problem, chosen: DesignOptions, deadline: Deadline, nearest: bool) -> Verdict:
    if (parts := Parts(problem, chosen)) and (found := _of_parts(parts, deadline, nearest)):
        return found
    search = Context(problem, chosen)
    warn_of(search.method.cautions())
    attempt, advice = _first_design(search), None
    if not attempt.proved and search.floors.proof(attempt.step) is None:
        if (by_node := deadline.if_time(partial(_local_design, search))) is not None:
            return Verdict("feasible", FEASIBLE, design=by_node)
        advice = deadline.if_time(partial(remedy, search))
        deadline.start(PATIENCE if advice else np.inf)
    with suppress(OutOfTime), deadline.armed():
        # Gains that meet the requirements come first, so that they stand if the time runs out.
        if not attempt.met and search.may_optimise:
            search.wants_the_best = True
            attempt = solve(search, best=False)
        if attempt.met:
            deadline.start()
            attempt = solve(search)
            attempt = for_objective(search, attempt)
    if attempt.proved:
        design = attempt.design(chosen)
        warn_of(note for note in design.notes if note == OFF_STRUCTURE)
        return Verdict("feasible", FEASIBLE, design=design)
    verdict = deadline.if_time(partial(failed, search, attempt)) or failed(search, attempt, thorough=False)
    deadline.if_time(partial(_add_floors, verdict, search))
    # Each H-infinity design by a paper takes many seconds, and a search needs a dozen.
    too_slow = search.method.keeps_own_gains and problem.hinf is not None
    if nearest and verdict.requirement is not None and not too_slow:
        if verdict.status == "infeasible":
            structural = verdict.covers and verdict.covers.startswith(THIS_STRUCTURE)
            advice = deadline.if_time(partial(remedy, search)) if structural else None
            deadline.start(PATIENCE if advice else np.inf)
        with suppress(OutOfTime), deadline.armed():
            if not deadline.passed:
                _add_nearest(verdict, problem, chosen, deadline)
        if deadline.passed and not verdict.nearest:
            deadline.if_time(partial(_add_quick_nearest, verdict, search))
    deadline.stop()
    if (verdict := _reconciled(verdict, problem, chosen)).status == "feasible":
        return verdict
    verdict.notes += filter(None, [advice])
    if verdict.status == "infeasible" and len(problem.system.links.senders) < problem.system.count:
        verdict.notes.append("Other sensors may do: give every node one, and let fewest_sensors choose among them.")
    if verdict.status == "undecided":
        verdict.evidence = deadline.if_time(partial(gathered_evidence, search))
    if deadline.passed:
        verdict.notes.append(OUT_OF_TIME)
    return verdict
