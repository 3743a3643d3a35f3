"""One step's program in CVXPY, in the user's units, with a name and a formula for each block."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ...bounds.base import OwnStatement
from ...gains.constraint import Constraint
from ...gains.gain_constraints import GainConstraints, free_entries
from ...gains.picker import Goal, StepCost
from ...gains.quadratic import Quadratic
from ...gains.solvers.conic import triangle
from ...gains.solvers.cvxpy_backend import in_cone
from ...model.requirements import HINF_LABEL
from ...numerics.linalg import Array, diagonal, divide, factor, symmetric
from .ahead import MOST_ROOM
from .programs import NO_GAMMA, Programs

# As text and as LaTeX.
NEXT, ENERGY = ("P_next", "P_{+}"), ("Y_next", "Y_{+}")
FORMULAS = {
    "bound": (
        "[[P_next - Q, (T - K H) P^1/2, K V^1/2], [*, I, 0], [*, *, I]] >= 0",
        r"\begin{bmatrix} P_{+} - Q & (T - K H) P^{1/2} & K V^{1/2} \\ * & I & 0 \\ * & * & I \end{bmatrix} \succeq 0",
    ),
    "energy": (
        "[[Y_next, (T - K H) Z^1/2], [*, I]] >= 0, with Z = diag((Y^-1 - L'L)^-1, I / gamma^2)",
        r"\begin{bmatrix} Y_{+} & (T - K H) Z^{1/2} \\ * & I \end{bmatrix} \succeq 0",
    ),
    "paper": (
        "[[Y_next - rest, side], [*, corner]] >= 0",
        r"\begin{bmatrix} Y_{+} - \text{rest} & \text{side} \\ * & \text{corner} \end{bmatrix} \succeq 0",
    ),
    "entries": ("low <= K <= high", r"K_{low} \le K \le K_{high}"),
    "norm": ("|K| <= norm", r"\|K\|_2 \le c"),
    "own": ("your own", r"\text{your own}"),
}


class Block(NamedTuple):
    """A constraint or a term of the cost, with its formula as text and as LaTeX."""

    stated: Any
    text: str
    latex: str


def _above_step(following: Any, K: Any, step: Quadratic) -> Any:
    """following >= (T - K H) P (T - K H)' + K V K' + Q, by a Schur complement."""
    T, half = np.eye(len(step.P)) if step.T is None else step.T, factor(step.P)
    sides = [T @ half - K @ (step.H @ half)] if half.size else []
    if step.V is not None and step.V.any():
        sides.append(K @ factor(step.V))
    if step.gain_variance is not None:
        sides += [cp.diag(K[:, j]) * size for j, size in enumerate(np.sqrt(step.gain_variance)) if size]
    corner = following if step.Q is None else following - symmetric(step.Q)
    if not sides:
        return corner >> 0
    side = cp.hstack(sides)
    return cp.bmat([[corner, side], [side.T, np.eye(side.shape[1])]]) >> 0


def _weighted_cost(K: Any, step: Quadratic, weight: Array) -> Any:
    """tr(W bound(K)), but for a constant: |W^(1/2) (K - K*) S^(1/2)|^2, and what noise on the gain adds."""
    left, right = factor(weight), factor(step.S)
    cost = cp.sum_squares(left.T @ (K - divide(step.cross, step.S)) @ right) if left.size and right.size else 0.0
    if step.gain_variance is None:
        return cost
    return cost + cp.sum_squares(cp.multiply(np.sqrt(np.outer(np.abs(diagonal(weight)), step.gain_variance)), K))


def _limit_block(symbol: tuple[str, str], moment: Any, limit: Constraint) -> Block:
    """M holds the inverse root of the limit."""
    scaled, (text, latex) = limit.M @ moment @ limit.M.T, symbol
    if limit.kind == "matrix":
        return Block(np.eye(len(limit.M)) - scaled >> 0, f"M {text} M' <= I", rf"M {latex} M^\top \preceq I")
    usage, word = (cp.trace(scaled), "tr") if limit.kind == "trace" else (cp.diag(scaled), "diag")
    return Block(usage <= 1, f"{word}(M {text} M') <= 1", rf"\operatorname{{{word}}}(M {latex} M^\top) \le 1")


class Statement:
    """`gain` is K, made from its `free` entries, and `bound` is P_next. The design's own gain is `known` if it meets
    the limits.
    """

    def __init__(
        self, programs: Programs, goals: Sequence[Goal], demands: GainConstraints, known: Array | None
    ) -> None:
        self.structure, self.notes, first = programs.method.structure, list(programs.notes), goals[0]
        self.free = cp.Variable(len(self.structure.free[0]), name="K")
        self.gain = free_entries(self.free, self.structure.mask)
        self.bound = cp.Variable((len(self.structure.mask),) * 2, symmetric=True, name="P_next")
        step = first.step.minimised(self.structure)
        self.blocks = {"bound": Block(_above_step(self.bound, self.gain, step), *FORMULAS["bound"])}
        defaults = {"T": np.eye(len(step.P)), "V": np.zeros(step.S.shape), "Q": np.zeros(self.bound.shape)}
        self.data = {name: defaults[name] if getattr(step, name) is None else getattr(step, name) for name in "THPVQ"}
        self.costs = [Block(cp.trace(self.bound), "tr P_next", r"\operatorname{tr} P_{+}")]
        if np.ndim(first.weight):
            self.data["W"] = first.weight
            self.costs = [Block(cp.trace(first.weight @ self.bound), "tr(W P_next)", r"\operatorname{tr}(W P_{+})")]
        elif first.step is not step:
            self.notes.append("The weights of the joined terms are held at those that gave the closed form.")
        self._add_limits(first, known)
        self._add_other_goals(goals, step.best_gain(self.structure))
        self._add_demands(demands)

    def _add_limits(self, goal: Goal, known: Array | None) -> None:
        limits = [limit for limit in goal.constraints if limit.M.any()]
        labels, seen = Counter(limit.label for limit in limits), Counter[str]()
        for limit in limits:
            name = f"{limit.label}, node {seen[limit.label]}" if labels[limit.label] > 1 else limit.label
            seen[limit.label] += 1
            # A limit that only a tighter bound proves could leave the program no solution.
            if known is not None and limit.usage(goal.step.bound(known)) > 1 + 2 * MOST_ROOM:
                self.notes.append(f"There is no block for {name}: a tighter bound than this step's proves it.")
            else:
                self.blocks[name] = _limit_block(NEXT, self.bound, limit)

    def _add_other_goals(self, goals: Sequence[Goal], formula: Array) -> None:
        """Gamma's is the only one with a constraint. The others have a matrix as their price."""
        for goal in (goal for goal in goals[1:] if goal.constraints):
            Y = cp.Variable(self.bound.shape, symmetric=True, name="Y_next")
            self.blocks["energy"] = Block(_above_step(Y, self.gain, goal.step.quadratic(None)), *FORMULAS["energy"])
            self.blocks[HINF_LABEL] = _limit_block(ENERGY, Y, goal.constraints[0])
            if goal.weight:
                cost = StepCost(goals, formula, self.structure)
                share = cost.shares[1] / cost.unit
                text, latex = f"{share:.4g} tr Y_next", rf"{share:.4g} \operatorname{{tr}} Y_{{+}}"
                self.costs.append(Block(share * cp.trace(Y), text, latex))
        if priced := [(goal.step.quadratic(formula), goal.weight) for goal in goals[1:] if np.ndim(goal.weight)]:
            total = cp.sum([_weighted_cost(self.gain, step, np.asarray(weight)) for step, weight in priced])
            self.costs.append(Block(total, "priced terms", r"\text{priced terms}"))

    def _add_demands(self, demands: GainConstraints) -> None:
        K, (middle, half) = self.gain, demands.centred_box(self.gain.shape)
        if (limited := np.isfinite(half)).any():
            within = cp.abs(K[limited] - middle[limited]) <= half[limited]
            self.blocks[f"{demands.limit_label} (entries)"] = Block(within, *FORMULAS["entries"])
        if demands.norm is not None:
            size = cp.sigma_max(K) if min(K.shape) > 1 else cp.norm(K, "fro")
            self.blocks[f"{demands.limit_label} (norm)"] = Block(size <= demands.norm, *FORMULAS["norm"])
        for j, constraint in enumerate(demands.own_constraints(K)):
            self.blocks[f"constraint {j}"] = Block(constraint, *FORMULAS["own"])
        if demands.penalty is not None:
            self.costs.append(Block(demands.own_penalty(K), "penalty", r"\text{penalty}"))

    def add_own(self, own: OwnStatement) -> None:
        """A paper's inequalities for gamma."""
        Y = cp.Variable((own.side, own.side), symmetric=True, name="Y_next")
        multipliers = [cp.Variable(own.multipliers, name="multipliers")] if own.multipliers else []
        x = cp.hstack([self.free, *multipliers, Y[triangle(own.side)]])
        self.blocks |= {name: Block(in_cone(cone, x), *FORMULAS["paper"]) for name, cone in own.cones.items()}
        self.notes = [note for note in self.notes if note != NO_GAMMA]
        self.costs.append(Block(cp.trace(Y), "tr Y_next", r"\operatorname{tr} Y_{+}"))

    def program(self) -> Any:
        cost = cp.sum([term.stated for term in self.costs])
        return cp.Problem(cp.Minimize(cost), [block.stated for block in self.blocks.values()])
