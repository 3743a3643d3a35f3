"""Finding again the program that one gain of a design solves."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ...bounds.base import OwnInequalities, QuadraticMethod
from ...bounds.kalman import regularised
from ...bounds.recursion import Recursion
from ...bounds.terms.rule import Move
from ...errors import ProblemError
from ...gains.gain_constraints import GainConstraints
from ...gains.picker import Choice, Goal, NoGain
from ...gains.solvers.backends import Backend
from ...hinf.certificate import best_certificate
from ...hinf.disturbances import ErrorLoop
from ...loop.bounded import NO_TERMS
from ...numerics.fixed_point import Unsettled
from ...numerics.linalg import Array
from ..certify import with_best_shares
from ..needs import Needs, fits_optimiser
from ..options import DesignOptions
from .ahead import LookingAhead, Outlook
from .inequality import Inequality
from .programs import Guide, Programs, Weighted

NOT_THEIRS = "These gains did not come from this program. Its solution is the toolbox's own gain for this step."


@dataclass(frozen=True)
class Origin:
    """How some gains came about. `met` says that they meet the limits, and `foreign` that no pass made them."""

    method: QuadraticMethod
    options: DesignOptions
    start: Array
    weight: float | None = None
    guide: Guide | None = None
    outlook: Outlook | None = None
    met: bool = False
    foreign: bool = False


def _looking_ahead(
    origin: Origin, needs: Needs, loop: ErrorLoop | None, gains: Array, k: int
) -> tuple[Programs, Array, bool] | None:
    if (outlook := origin.outlook) is not None and outlook.fits(needs):
        return LookingAhead(needs, origin.options, outlook), outlook.earlier, origin.foreign
    if (point := with_best_shares(needs.variance, needs.method.problem, gains)) is None:
        return None
    # The gains are their own look-ahead, with no prices.
    multipliers = NO_TERMS if loop is None else best_certificate(loop, gains).multipliers
    outlook = Outlook.at(replace(point, multipliers=multipliers), needs.all, 0.0)
    return LookingAhead(needs, origin.options, outlook, k), outlook.earlier, True


def _programs(origin: Origin, gains: Array, k: int) -> tuple[Programs, Array, bool]:
    """Those that the gains came from; the gains of the periods before them; and whether they came from elsewhere."""
    method, hinf = regularised(origin.method), origin.method.problem.hinf
    loop = None if hinf is None else ErrorLoop(method.problem)
    plain = Programs(origin.method, origin.options, origin.start)
    elsewhere = origin.foreign or origin.outlook is not None
    if elsewhere and fits_optimiser(method, loop):
        with suppress(Unsettled, np.linalg.LinAlgError):
            if found := _looking_ahead(origin, Needs(method, loop), loop, gains, k):
                return found
    if origin.weight is not None and hinf and loop and not elsewhere:
        plain = Weighted(plain, loop, origin.guide or (hinf.gamma, 1.0), origin.weight)
    return plain, gains[:0], elsewhere


def _replayed(programs: Programs, gains: Array) -> tuple[list[Move], Sequence[Goal], GainConstraints]:
    """The steps up to the one that follows these gains, and that one's goals and demands.

    Raises NoGain or OverflowError if the gains have broken gamma's recursion.
    """
    seen: list[tuple[Move, Sequence[Goal], GainConstraints]] = []

    def choose(k: int, move: Move, goals: Sequence[Goal], demands: GainConstraints) -> Choice:
        seen.append((move, goals, demands))
        gain = gains[k] if k < len(gains) else move.step.best_gain(programs.method.structure)
        return Choice(gain, [goal.step.bound(gain) for goal in goals])

    recursion = Recursion(programs.method, programs.start)
    pick = programs.picking(choose)
    for _ in range(len(gains) + 1):
        recursion.advance(pick)
    return [move for move, _, _ in seen], *seen[-1][1:]


def inequality_at(origin: Origin, gains: Array, k: int) -> Inequality:
    """`gains` holds at least those before step k."""
    from .statement import Statement  # CVXPY takes most of a second to import

    method = origin.method
    if not method.dense:
        raise ProblemError(f'method="{method.name}" solves no SDP; design with method="tight" to see the inequalities')
    if not method.structure.groups:
        raise ProblemError("the gain has no free entry, so there is no inequality to solve")
    with np.errstate(all="ignore"):
        programs, earlier, foreign = _programs(origin, gains, k)
        before = np.concatenate([earlier, gains[:k]])
        try:
            moves, goals, demands = _replayed(programs, before)
        except (NoGain, OverflowError):
            moves, goals, demands = _replayed(programs := programs.without_gamma(), before)
        statement = Statement(programs, goals, demands, gains[k] if origin.met else None)
    if method.problem.hinf is not None and isinstance(method, OwnInequalities):
        statement.add_own(method.own_statement(Backend(origin.options.solver, origin.options.settings), moves))
    if foreign:
        statement.notes.append(NOT_THEIRS)
    if k < len(gains):
        statement.free.value = gains[k][method.structure.mask]
    return Inequality(k, statement)
