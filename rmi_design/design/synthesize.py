"""From a problem to a certified design."""

from collections.abc import Mapping
from typing import Any

from ..errors import DesignError, ProblemError, warn_of
from ..gains.conic import SolverSettings
from ..gains.picker import SolverFailure
from ..methods.choose import method_for
from ..methods.recursion import Progress
from ..methods.terms import TermMethod
from ..system.problem import Problem, require_problem
from .attempt import Attempt
from .design import Design
from .greedy import Greedy
from .hints import failure_notes
from .refinement.sweeps import refined
from .verdict import Verdict


def with_options(problem: Problem, method: str, options: Mapping[str, Any] | None) -> Problem:
    require_problem(problem)
    if not isinstance(options, Mapping | None):
        raise ProblemError(f"options: expected a mapping from names to scalars, found {options!r}")
    if options and method != "published":
        raise ProblemError(f'options are the scalars of method="published"; method="{method}" has none')
    return problem.replace(published={**problem.published, **options}) if options else problem


def solve(search: Greedy, refine: bool, improve: bool = True) -> Attempt:
    """The greedy design, then refinement if asked. Without `improve`, refinement stops once it is feasible."""
    attempt = search.run()
    stopped = attempt.path.stopped
    if not refine or search.method.name != "tight" or (isinstance(stopped, SolverFailure) and stopped.crashed):
        return attempt
    if improve if attempt.met else search.proof(attempt.step) is None:
        return refined(search, attempt, improve)
    return attempt


def failed(search: Greedy, attempt: Attempt) -> Verdict:
    requirement, nodes, reason = attempt.failure()
    problem, notes = search.problem, failure_notes(attempt.path)
    if proof := search.proof(attempt.step):
        reason = f"{proof.reason}; {reason}" if isinstance(attempt.path.stopped, SolverFailure) else proof.reason
        covers = f"{proof.covers}, while no encoder clips" if problem.system.links.encodes else proof.covers
        return Verdict(
            "infeasible", reason, proof.step, proof.nodes, proof.requirement, covers, notes=notes, _problem=problem
        )
    last = attempt.path.steps if attempt.step is None else min(attempt.step, attempt.path.steps)
    if requirement is not None and problem.limits.blurred(last + (last == 0), attempt.path.bounds[last]):
        reason += ", where the limit is on a difference too small for double precision beside the errors themselves"
    return Verdict("undecided", reason, attempt.step, nodes, requirement, notes=notes, _problem=problem)


def synthesize(
    problem: Problem,
    method: str = "tight",
    solver: str = "auto",
    refine: bool = False,
    *,
    options: Mapping[str, Any] | None = None,
    settings: SolverSettings | None = None,
    progress: Progress | None = None,
) -> Design:
    """Design gains that meet the problem's requirements, or raise DesignError.

    method: "tight", "local" or "published" (whose scalars are `options`).
    solver: "auto" (the closed form, and the SDP where that breaks a constraint), "closed-form",
        "clarabel", "scs", or "cvxpy:NAME" for any solver that CVXPY has.
    refine: optimise over the whole horizon. The result is never worse than without.
    progress: called with (task, done, total).
    """
    chosen = method_for(with_options(problem, method, options), method)
    if refine and method == "published":
        raise ProblemError('refine=True would change the published gains; use it with method="tight"')
    search = Greedy(chosen, solver, settings, progress)
    attempt = solve(search, refine)
    if not attempt.met or (not attempt.proved and not attempt.white_only and search.proof(attempt.step)):
        verdict = failed(search, attempt)
        solved = min(attempt.path.steps, (attempt.step or problem.horizon + 1) - 1)
        hint = "; rmi.check looks further" * (verdict.status == "undecided" and verdict.requirement is not None)
        gains, bounds = attempt.path.gains[:solved], attempt.path.bounds[: solved + 1]
        message = ". ".join(
            [f"{verdict.status}: {verdict.reason}{hint}", *(n.removesuffix(".") for n in verdict.notes)]
        )
        raise DesignError(message, verdict, gains, bounds)
    design = attempt.design(solver)
    if design.status != "feasible":
        warn_of(design.notes[:1])
    method_used = attempt.path.method
    if isinstance(method_used, TermMethod) and method_used.covers_clipping and method_used.clipping is not None:
        warn_of([method_used.clipping.advice()])
    warn_of(problem.system.cautions)
    return design
