"""From a problem to a certified design."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from ..bounds.base import Unsettled
from ..bounds.recursion import Progress
from ..errors import DesignError, ProblemError, warn_of
from ..floors.proof import UNCLIPPED
from ..gains.picker import SolverFailure
from ..gains.solvers.backends import SolverName
from ..gains.solvers.conic import SolverSettings
from ..numerics.threads import scipy_on_one_thread
from ..system.problem import Problem
from .attempt import Attempt
from .choose import MethodChoice
from .design import OFF_STRUCTURE, Design, structure_notes
from .hints import failure_notes
from .inequality.statement import Origin, inequality_at
from .options import DesignOptions, GainFunction, Objective
from .refinement.sweeps import refined
from .search.direct import directly_refined
from .search.least_error import objective_advice, with_least_error
from .search.rivals import best_attempt, better_attempt, tightened
from .search.stepwise import Greedy
from .verdict import Verdict


def solve(search: Greedy, improve: bool = True) -> Attempt:
    """The step-by-step design and its rivals, then refinement if asked. Without `improve`, feasible is enough."""
    greedy, options = search.run(), search.options
    best = best_attempt(search, greedy, improve)
    # A steady design has few gains, so a search on all of them is cheap enough to try unasked.
    may_refine = options.refine or (search.problem.system.clock.endless and options.solver != "closed-form")
    return refinement(search, greedy, best, improve and (options.refine or not best.met)) if may_refine else best


def refinement(search: Greedy, greedy: Attempt, best: Attempt, improve: bool) -> Attempt:
    """The best so far, or what optimising all the gains together makes of the step-by-step ones."""
    if not search.method.refinable or greedy.crashed or search.options.has_own_demands:
        return best
    worth_refining = improve if best.met else search.floors.proof(greedy.step) is None
    if not worth_refining:
        return best
    with scipy_on_one_thread(search.problem.system.stack.total):
        if (found := refined(search, greedy, improve)) is not greedy:
            best = better_attempt(best, tightened(search, found))
        return directly_refined(search, best) if improve or not best.met else best


def failed(search: Greedy, attempt: Attempt) -> Verdict:
    """Why the attempt failed: "infeasible" if a floor proves that it had to, and else "undecided"."""
    problem, path = search.problem, attempt.path
    failure, notes = attempt.failure(), failure_notes(path)
    if proof := search.floors.proof(attempt.step):
        verdict = Verdict("infeasible", proof.reason, proof.step, proof.nodes, proof.requirement, proof.covers)
        if isinstance(path.stopped, SolverFailure):
            verdict.reason += f"; {failure.reason}"
        if problem.system.links.encodes:
            verdict.covers = f"{proof.covers}, {UNCLIPPED}"
    else:
        verdict = Verdict("undecided", failure.reason, attempt.step, failure.nodes, failure.requirement)
        last = min(attempt.step or path.steps, path.steps)
        if isinstance(path.stopped, Unsettled):
            notes += structure_notes(problem)
        if failure.requirement is not None and problem.constraints.lost_in_rounding(max(last, 1), path.bounds[last]):
            verdict.reason += (
                ", where the limit is on a difference too small for double precision beside the errors themselves"
            )
    return replace(verdict, notes=notes, _problem=problem)


def _error(search: Greedy, attempt: Attempt) -> DesignError:
    verdict, path = failed(search, attempt), attempt.path
    message = f"{verdict.status}: {verdict.reason}"
    if verdict.status == "undecided" and verdict.requirement is not None:
        message += "; rmi.check looks further"
    if verdict.notes:
        message += ". " + " ".join(verdict.notes)
    solved = path.steps if attempt.step is None else min(path.steps, attempt.step - 1)
    error = DesignError(message, verdict, path.gains[:solved], path.bounds[: solved + 1])
    if solved < len(path.own_gains) and path.method.dense and not isinstance(path.stopped, Unsettled):
        plain = next(each.path for each in search.attempts if each.guide == attempt.guide)
        origin = Origin(plain.method, search.options, attempt.weight, attempt.guide, start=plain.first_state)
        error._state_step = partial(inequality_at, origin, path.own_gains[:solved])
    return error


def designed(problem: Problem, options: DesignOptions) -> tuple[Design, list[str]]:
    """The design, and what its user should be warned of. Raises DesignError."""
    search = Greedy(problem, options)
    if options.refine and search.method.keeps_own_gains:
        raise ProblemError(f'refine=True would change the {search.method.name} gains; use it with method="tight"')
    if options.objective == "error" and search.method.keeps_own_gains:
        raise ProblemError(f'objective="error" would change the {search.method.name} gains; use it with method="tight"')
    attempt = solve(search)
    # A paper's own bound can meet a limit that no fixed gains meet.
    doubtful = attempt.met and not (attempt.proved or attempt.white_only)
    if not attempt.met or (doubtful and search.floors.proof(attempt.step)):
        raise _error(search, attempt)
    if options.objective == "error":
        attempt = with_least_error(search, attempt)
    design = attempt.design(options)
    shortfall = [] if design.status == "feasible" and OFF_STRUCTURE not in design.notes else design.notes[:1]
    return design, shortfall + attempt.path.method.cautions()


def synthesize(
    problem: Problem,
    method: MethodChoice = "tight",
    solver: SolverName | str = "auto",
    refine: bool = False,
    *,
    objective: Objective = "bound",
    options: Mapping[str, Any] | None = None,
    settings: SolverSettings | None = None,
    constraints: GainFunction | None = None,
    penalty: GainFunction | None = None,
    progress: Progress | None = None,
) -> Design:
    """Design gains that meet a problem's requirements, with the least bound on the error.

    Each step is a quadratic in the gain K::

        bound(K) = (T - K H) P (T - K H)' + K V K' + Q

    The closed form minimises its trace. Where that breaks a requirement, a small semidefinite program (SDP)
    picks K instead. With ``solver="auto"``, zero gains, Kalman gains and gains that look ahead are tried too.
    Every bound and every gamma is then recomputed from the gains.

    Parameters
    ----------
    problem : Problem
    method : {"tight", "local", "published"} or Method, default "tight"
        One bound on the whole network; a bound per node, at a cost linear in the edges; the recursion of the paper
        that covers the problem; or a subclass of `Method` of your own.
    solver : {"auto", "closed-form", "clarabel", "scs"} or "cvxpy:NAME", default "auto"
        "auto" takes the closed form, and the SDP where that breaks a constraint. A named solver solves an SDP at
        every step.
    refine : bool, default False
        Optimise all the gains together. The result is never worse than without.
    objective : {"bound", "error"}, default "bound"
        What the gains minimise: the bound, or the error to be expected. The requirements are certified on the bound
        either way. The two differ behind quantizers and triggers, and under an uncertainty.
    options : dict, optional
        The scalars of ``method="published"``.
    settings : SolverSettings, optional
        Limits on each SDP solve.
    constraints : callable, optional
        ``constraints(K, k)`` returns a list of convex CVXPY constraints on the expression K for ``gains[k]``.
        They are checked again in NumPy, to a relative 1e-7.
    penalty : callable, optional
        ``penalty(K, k)`` returns a convex CVXPY expression, which is added to the bound's trace.
    progress : callable, optional
        Called with (task, done, total).

    Returns
    -------
    Design

    Raises
    ------
    DesignError
        If no gains were found that meet the requirements. Its `verdict` says why.
    ProblemError
        If the method cannot bound the problem.

    See Also
    --------
    check : Tries harder, and finds the nearest requirement that can be met.

    Examples
    --------
    >>> node = rmi.Node(A=[[1, 0.1], [0, 1]], C=[[1, 0]], Q=0.01, R=0.5, P0=1)
    >>> design = rmi.synthesize(rmi.Problem(node, 60, limit=rmi.VarianceLimit(variances=[0.4, np.inf])))
    >>> design.status, design.gains.shape
    ('feasible', (60, 2, 1))
    """
    chosen = DesignOptions(method, solver, refine, options, settings, progress, constraints, penalty, objective)
    design, cautions = designed(problem, chosen)
    if objective == "bound" and design._analysis is not None:
        if progress:
            progress("summing up", 0, 1)
        design.notes += objective_advice(design._analysis)
    warn_of(cautions)
    return design
