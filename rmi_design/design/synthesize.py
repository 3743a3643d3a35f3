"""From a problem to a certified design."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from .. import ceilings
from ..errors import DesignError, warn_of
from ..floors.proof import UNCLIPPED, in_form
from ..gains.solvers.backends import SolverName
from ..gains.solvers.conic import SolverSettings
from ..numerics.blocks import Matrices
from ..numerics.fixed_point import Unsettled
from ..pulse import Progress, never_silent
from ..system.problem import Problem
from .attempt import Attempt
from .choose import MethodChoice
from .design import Design, structure_notes
from .inequality.replay import Origin, inequality_at
from .needs import is_open, optimiser_numbers
from .options import DesignOptions, GainFunction, Objective
from .parts.designs import Parts
from .result.facts import OFF_STRUCTURE
from .result.hints import failure_notes
from .result.verdict import Verdict
from .search.context import Context
from .search.objective import for_objective
from .search.solve import solve
from .search.stages import borrow


def failed(context: Context, attempt: Attempt, thorough: bool = True) -> Verdict:
    """Why the attempt failed: "infeasible" if a floor proves that it had to, and else "undecided".

    Unless it is `thorough`, it asks no joint floor and measures no gamma, each of which costs about a design.
    """
    problem, path = context.problem, attempt.path
    failure, notes = attempt.failure(thorough), failure_notes(path)
    notes += filter(None, [attempt.fallback])
    if proof := context.floors.proof(attempt.step, jointly=thorough):
        covers = in_form(proof.covers, problem.system.form)
        verdict = Verdict("infeasible", proof.reason, proof.step, proof.nodes, proof.requirement, covers)
        if attempt.solver_failed:
            verdict.reason += f"; {failure.reason}"
        if problem.system.links.encodes:
            verdict.covers = f"{covers}, {UNCLIPPED}"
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


def _error(context: Context, attempt: Attempt) -> DesignError:
    verdict, path = failed(context, attempt), attempt.path
    message = f"{verdict.status}: {verdict.reason}"
    if verdict.status == "undecided" and verdict.requirement is not None:
        message += "; rmi.check looks further"
    if verdict.notes:
        message += ". " + " ".join(verdict.notes)
    solved = path.steps if attempt.step is None else min(path.steps, attempt.step - 1)
    error = DesignError(message, verdict, path.gains[:solved], path.bounds[: solved + 1])
    modal = context.problem.system.switched or (context.loop and context.loop.in_modes)
    if solved < len(path.own_gains) and path.method.dense and not (isinstance(path.stopped, Unsettled) or modal):
        plain = context.closed_form.method if path.stopped is None else path.method
        start = path.first_state if path.stopped else context.closed_form.first_state
        origin = Origin(plain, context.options, start, attempt.weight, attempt.guide, attempt.outlook)
        error._state_step = partial(inequality_at, origin, path.own_gains[:solved])
    return error


def _attempted(problem: Problem, options: DesignOptions, start: Matrices | None) -> Attempt:
    if parts := Parts(problem, options):
        return parts.joined(dict(parts.each(lambda part: _attempted(part, options, parts.own(part, start)))))
    context = Context(problem, options)
    options.require_free_gains(context.method)
    if options.refine and is_open(context.method):
        numbers, advice = optimiser_numbers(context.method, context.loop), "use a shorter horizon or refine=False"
        ceilings.require_memory("refinement", numbers, advice, ceilings.OPTIMISER_BYTES)
    borrow(context, start)
    attempt = solve(context)
    # A paper's own bound can meet a limit that no fixed gains meet.
    doubtful = attempt.met and not (attempt.proved or attempt.white_only)
    if not attempt.met or (doubtful and context.floors.proof(attempt.step)):
        raise _error(context, attempt)
    return for_objective(context, attempt)


def designed(problem: Problem, options: DesignOptions, start: Matrices | None = None) -> tuple[Design, list[str]]:
    """The design, and what its user should be warned of. The gains `start` may help. Raises DesignError."""
    attempt = _attempted(problem, options, start)
    design = attempt.design(options)
    shortfall = [] if design.status == "feasible" and OFF_STRUCTURE not in design.notes else design.notes[:1]
    return design, shortfall + attempt.path.method.cautions()


@never_silent
def synthesize(
    problem: Problem,
    method: MethodChoice = "tight",
    solver: SolverName | str = "auto",
    refine: bool = False,
    *,
    objective: Objective = "auto",
    options: Mapping[str, Any] | None = None,
    settings: SolverSettings | None = None,
    constraints: GainFunction | None = None,
    penalty: GainFunction | None = None,
    progress: Progress | None = None,
) -> Design:
    """Design gains that meet a problem's requirements, with a certified bound on the error.

    Each step is a quadratic in the gain K::

        bound(K) = (T - K H) P (T - K H)' + K V K' + Q

    The closed form minimises its trace. Where that breaks a requirement, or is over 1% from the best, an optimiser
    looks ahead over all the steps. A forward pass then makes the gains: by a formula where a step's matrix
    inequalities are slack, and else by a small semidefinite program (SDP). Every bound and every gamma is recomputed
    from the gains.

    Parameters
    ----------
    problem : Problem
    method : {"tight", "local", "published"} or Method, default "tight"
        One bound on the whole network; a bound per node, at a cost linear in the edges; the recursion of the paper
        that covers the problem; or a subclass of `Method` of your own.
    solver : {"auto", "closed-form", "clarabel", "scs"} or "cvxpy:NAME", default "auto"
        "auto" solves an SDP at the steps whose inequalities press. A named solver solves one at every step, and
        reproduces a closed form that meets every requirement. "closed-form" neither looks ahead nor solves any.
    refine : bool, default False
        Look ahead to a finer tolerance, and also where the closed form would stay. The least bound is then never
        higher than without.
    objective : {"auto", "bound", "error"}, default "auto"
        What the gains minimise: the bound, or the error to be expected. The two differ behind quantizers and triggers,
        and under an uncertainty. "auto" takes the least bound, unless other gains are expected to leave under two
        thirds of its error behind those links. The requirements are certified on the bound in every case.
    options : dict, optional
        The scalars of ``method="published"``.
    settings : SolverSettings, optional
        Limits on each SDP solve.
    constraints : callable, optional
        ``constraints(K, k)`` returns a list of convex CVXPY constraints on the expression K for ``gains[k]``.
        They are checked again in NumPy, to a relative 1e-7.
    penalty : callable, optional
        ``penalty(K, k)`` returns a convex CVXPY expression, which is added to the bound's trace at k + 1.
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
    warn_of(cautions)
    return design
