"""Stating a step of a design again, as the inequalities that its gain solves."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from math import prod
from typing import Any, NamedTuple

import numpy as np
import scipy

from ...bounds.base import QuadraticMethod
from ...bounds.choosers import OwnInequalities, OwnStatement
from ...bounds.kalman import regularised
from ...bounds.recursion import Recursion
from ...bounds.terms.rule import Move
from ...errors import ProblemError
from ...gains.constraint import Constraint
from ...gains.gain_constraints import GainConstraints
from ...gains.picker import Choice, Goal, NoGain, StepCost
from ...gains.quadratic import Quadratic
from ...gains.solvers.backends import Backend
from ...hinf.certificate import best_certificate
from ...hinf.disturbances import ErrorLoop
from ...loop.bounded import NO_TERMS
from ...model.requirements import HINF_LABEL
from ...numerics.fixed_point import Unsettled
from ...numerics.linalg import Array, diagonal, divide, factor, symmetric
from ..certify import with_best_shares
from ..needs import Needs, fits_optimiser
from ..options import DesignOptions
from .ahead import MOST_ROOM, LookingAhead, Outlook
from .inequality import Block, Inequality, StepVariables
from .programs import NO_GAMMA, Guide, Programs, Weighted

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
    return (
        LookingAhead(needs, origin.options, Outlook.at(replace(point, multipliers=multipliers), needs.all, 0.0), k),
        gains[:0],
        True,
    )


def _programs(origin: Origin, gains: Array, k: int) -> tuple[Programs, Array, bool]:
    """Those that the gains came from; the gains of the periods before them; and whether they came from elsewhere."""
    method, hinf = regularised(origin.method), origin.method.problem.hinf
    loop = None if hinf is None else ErrorLoop(method.problem)
    plain, elsewhere = (
        Programs(origin.method, origin.options, origin.start),
        origin.foreign or origin.outlook is not None,
    )
    if elsewhere and fits_optimiser(method, loop):
        with suppress(Unsettled, np.linalg.LinAlgError):
            if found := _looking_ahead(origin, Needs(method, loop), loop, gains, k):
                return found
    if origin.weight is not None and hinf and loop and not elsewhere:
        plain = Weighted(plain, loop, origin.guide or (hinf.gamma, 1.0), origin.weight)
    return plain, gains[:0], elsewhere


class _Step(NamedTuple):
    moves: list[Move]
    goals: Sequence[Goal]
    demands: GainConstraints


def _replayed(programs: Programs, gains: Array) -> _Step:
    """The step that follows these gains. Raises NoGain or OverflowError if they have broken gamma's recursion."""
    seen: list[tuple[Move, Sequence[Goal], GainConstraints]] = []

    def choose(k: int, move: Move, goals: Sequence[Goal], demands: GainConstraints) -> Choice:
        seen.append((move, goals, demands))
        gain = gains[k] if k < len(gains) else move.step.best_gain(programs.method.structure)
        return Choice(gain, [goal.step.bound(gain) for goal in goals])

    recursion = Recursion(programs.method, programs.start)
    pick = programs.picking(choose)
    for _ in range(len(gains) + 1):
        recursion.advance(pick)
    return _Step([move for move, _, _ in seen], *seen[-1][1:])


def _schur(corner: Any, side: Any, lower: Any = None) -> Any:
    import cvxpy as cp

    if not side.shape[1]:
        return corner >> 0
    return cp.bmat([[corner, side], [side.T, np.eye(side.shape[1]) if lower is None else lower]]) >> 0


def _step_block(name: str, symbol: tuple[str, str], following: Any, K: Any, step: Quadratic) -> Block:
    """following >= (T - K H) P (T - K H)' + K V K' + Q, by a Schur complement."""
    import cvxpy as cp

    T, half = np.eye(len(step.P)) if step.T is None else step.T, factor(step.P)
    sides = [T @ half - K @ (step.H @ half)] if half.size else []
    if step.V is not None and step.V.any():
        sides.append(K @ factor(step.V))
    if step.gain_variance is not None:
        sides += [cp.diag(K[:, j]) * size for j, size in enumerate(np.sqrt(step.gain_variance)) if size]
    side = cp.hstack(sides) if sides else np.zeros((len(T), 0))
    constraint = _schur(following if step.Q is None else following - symmetric(step.Q), side)
    text, latex = symbol
    if name == "energy":
        formula = f"[[{text}, (T - K H) Z^1/2], [*, I]] >= 0, with Z = diag((Y^-1 - L'L)^-1, I / gamma^2)"
        return Block(
            name,
            constraint,
            formula,
            rf"\begin{{bmatrix}} {latex} & (T - K H) Z^{{1/2}} \\ * & I \end{{bmatrix}} \succeq 0",
        )
    formula = f"[[{text} - Q, (T - K H) P^1/2, K V^1/2], [*, I, 0], [*, *, I]] >= 0"
    rows = rf"{latex} - Q & (T - K H) P^{{1/2}} & K V^{{1/2}} \\ * & I & 0 \\ * & * & I"
    return Block(name, constraint, formula, rf"\begin{{bmatrix}} {rows} \end{{bmatrix}} \succeq 0")


def _weighted_cost(K: Any, step: Quadratic, weight: Array) -> Any:
    """tr(W bound(K)), but for a constant: |W^(1/2) (K - K*) S^(1/2)|^2, and what noise on the gain adds."""
    import cvxpy as cp

    left, right = factor(weight), factor(step.S)
    cost = cp.sum_squares(left.T @ (K - divide(step.cross, step.S)) @ right) if left.size and right.size else 0.0
    if step.gain_variance is None:
        return cost
    return cost + cp.sum_squares(cp.multiply(np.sqrt(np.outer(np.abs(diagonal(weight)), step.gain_variance)), K))


def _limit_block(name: str, symbol: tuple[str, str], moment: Any, limit: Constraint) -> Block:
    """M holds the inverse root of the limit."""
    import cvxpy as cp

    scaled, (text, latex) = limit.M @ moment @ limit.M.T, symbol
    if limit.kind == "matrix":
        return Block(name, np.eye(len(limit.M)) - scaled >> 0, f"M {text} M' <= I", rf"M {latex} M^\top \preceq I")
    usage, word = (cp.trace(scaled), "tr") if limit.kind == "trace" else (cp.diag(scaled), "diag")
    return Block(name, usage <= 1, f"{word}(M {text} M') <= 1", rf"\operatorname{{{word}}}(M {latex} M^\top) \le 1")


def _demand_blocks(demands: GainConstraints, K: Any) -> list[Block]:
    formulas = {
        "entries": ("low <= K <= high", r"K_{low} \le K \le K_{high}"),
        "norm": ("|K| <= norm", r"\|K\|_2 \le c"),
    }
    limits = demands.limit_constraints(K)
    blocks = [Block(f"{demands.limit_label} ({name})", each, *formulas[name]) for name, each in limits.items()]
    own = demands.own_constraints(K)
    return blocks + [Block(f"constraint {j}", each, "your own", r"\text{your own}") for j, each in enumerate(own)]


def _own_blocks(statement: OwnStatement, variables: StepVariables) -> tuple[list[Block], Any]:
    """A method's own inequalities, and their Y. Their coefficients are read off at unit values of the variables."""
    import cvxpy as cp

    Y = cp.Variable((statement.size,) * 2, symmetric=True, name="Y_next")
    count, shape = statement.multipliers, variables.gain.shape
    multipliers = cp.Variable((max(count, 1),) * 2, symmetric=True, name="multipliers")
    x = cp.hstack([cp.vec(variables.gain, order="C"), cp.vec(multipliers, order="C")])
    points = np.vstack([np.zeros(x.size), np.eye(x.size)])
    blocks = []
    for name, inequality in statement.inequalities.items():
        found = []
        for point in points:
            K, M = np.split(point, [prod(shape)])
            rest, side, corner = inequality(K.reshape(shape), M.reshape(multipliers.shape)[:count, :count])
            found.append(np.block([[-rest, side], [side.T, corner]]))
        slopes = scipy.sparse.csr_array((np.array(found[1:]) - found[0]).reshape(x.size, -1).T)
        place = np.eye(len(found[0]), statement.size)
        whole = found[0] + cp.reshape(slopes @ x, found[0].shape, order="C") + place @ Y @ place.T
        latex = r"\begin{bmatrix} Y_{+} - \text{rest} & \text{side} \\ * & \text{corner} \end{bmatrix} \succeq 0"
        blocks.append(Block(name, whole >> 0, "[[Y_next - rest, side], [*, corner]] >= 0", latex))
    return blocks, Y


class _Statement:
    """Gathers the blocks and the cost of one step. `gain` is the design's, if that meets the limits."""

    NEXT, ENERGY = ("P_next", "P_{+}"), ("Y_next", "Y_{+}")

    def __init__(self, programs: Programs, step: _Step, gain: Array | None) -> None:
        import cvxpy as cp

        self.programs, (first, *others) = programs, step.goals
        structure = programs.method.structure
        formula = first.step.best_gain(structure)
        self.quadratic = first.step.minimised(structure)
        self.variables, self.notes = StepVariables(structure.mask), list(programs.notes)
        K, P = self.variables.gain, self.variables.bound
        self.blocks = [_step_block("bound", self.NEXT, P, K, self.quadratic)]
        self.cost = Block("cost", cp.trace(P), "tr P_next", r"\operatorname{tr} P_{+}")
        if np.ndim(first.weight):
            self.cost = Block("cost", cp.trace(first.weight @ P), "tr(W P_next)", r"\operatorname{tr}(W P_{+})")
        elif first.step is not self.quadratic:
            self.notes.append("The weights of the joined terms are held at those that gave the closed form.")
        self._add_limits(first, gain)
        for goal in (goal for goal in others if goal.constraints):
            Y = self._add_energy(goal)
            if goal.weight:
                cost = StepCost(step.goals, formula, structure)
                share = cost.shares[1] / cost.unit
                self.add_cost(
                    share * cp.trace(Y), f"{share:.4g} tr Y_next", rf"{share:.4g} \operatorname{{tr}} Y_{{+}}"
                )
        priced = [
            _weighted_cost(K, goal.step.quadratic(formula), W)
            for goal in others
            if np.ndim(W := np.asarray(goal.weight))
        ]
        if priced:
            self.add_cost(cp.sum(priced), "priced terms", r"\text{priced terms}")
        self.blocks += _demand_blocks(step.demands, K)
        if step.demands.penalty is not None:
            self.add_cost(step.demands.own_penalty(K), "penalty", r"\text{penalty}")

    def add_cost(self, term: Any, text: str, latex: str) -> None:
        cost = self.cost
        self.cost = Block("cost", cost.constraint + term, f"{cost.text} + {text}", f"{cost.latex} + {latex}")

    def _add_limits(self, goal: Goal, gain: Array | None) -> None:
        limits = [limit for limit in goal.constraints if limit.M.any()]
        labels, seen = Counter(limit.label for limit in limits), Counter[str]()
        for limit in limits:
            name = f"{limit.label}, node {seen[limit.label]}" if labels[limit.label] > 1 else limit.label
            seen[limit.label] += 1
            # A limit that only a tighter bound proves could leave the program no solution.
            if gain is not None and limit.usage(goal.step.bound(gain)) > 1 + 2 * MOST_ROOM:
                self.notes.append(f"There is no block for {name}: a tighter bound than this step's proves it.")
            else:
                self.blocks.append(_limit_block(name, self.NEXT, self.variables.bound, limit))

    def _add_energy(self, goal: Goal) -> Any:
        import cvxpy as cp

        Y = cp.Variable(self.variables.bound.shape, symmetric=True, name="Y_next")
        self.blocks.append(_step_block("energy", self.ENERGY, Y, self.variables.gain, goal.step.quadratic(None)))
        self.blocks.append(_limit_block(HINF_LABEL, self.ENERGY, Y, goal.constraints[0]))
        return Y

    def add_own_inequalities(self, method: OwnInequalities, moves: Sequence[Move]) -> None:
        import cvxpy as cp

        options = self.programs.options
        blocks, Y = _own_blocks(method.own_statement(Backend(options.solver, options.settings), moves), self.variables)
        self.blocks, self.notes = self.blocks + blocks, [note for note in self.notes if note != NO_GAMMA]
        self.add_cost(cp.trace(Y), "tr Y_next", r"\operatorname{tr} Y_{+}")


def inequality_at(origin: Origin, gains: Array, k: int) -> Inequality:
    """`gains` holds at least those before step k."""
    method = origin.method
    if not method.dense:
        raise ProblemError(f'method="{method.name}" solves no SDP; design with method="tight" to see the inequalities')
    if not method.structure.groups:
        raise ProblemError("the gain has no free entry, so there is no inequality to solve")
    with np.errstate(all="ignore"):
        programs, earlier, foreign = _programs(origin, gains, k)
        before = np.concatenate([earlier, gains[:k]])
        try:
            step = _replayed(programs, before)
        except (NoGain, OverflowError):
            step = _replayed(programs := programs.without_gamma(), before)
        statement = _Statement(programs, step, gains[k] if origin.met else None)
    if method.problem.hinf is not None and isinstance(method, OwnInequalities):
        statement.add_own_inequalities(method, step.moves)
    found = Inequality(k, statement.variables, statement.cost, statement.blocks)
    quadratic = statement.quadratic
    found.data = {
        "T": np.eye(len(quadratic.P)) if quadratic.T is None else quadratic.T,
        "H": quadratic.H,
        "P": quadratic.P,
    }
    found.data["V"] = np.zeros(quadratic.S.shape) if quadratic.V is None else quadratic.V
    found.data["Q"] = np.zeros(statement.variables.bound.shape) if quadratic.Q is None else quadratic.Q
    if np.ndim(weight := step.goals[0].weight):
        found.data["W"] = np.asarray(weight)
    found.notes = statement.notes + ([NOT_THEIRS] if foreign else [])
    if k < len(gains):
        statement.variables.free.value = gains[k][method.structure.mask]
    return found
