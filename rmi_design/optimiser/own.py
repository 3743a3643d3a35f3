"""A user's own convex constraints and penalty, on all the gains at once.

They need not be smooth, nor have an interior, so they get no barrier. Each step of a descent is a conic program
instead: the quasi-Newton model of the smooth cost plus the penalty, within the constraints. Both ends of such a step
keep the constraints, and so does every point between them.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..gains.gain_constraints import GainConstraints, free_entries
from ..gains.solvers.backends import guarded
from ..numerics.linalg import Array

# A hundred times under the tolerance to which the constraints are checked again.
TOLERANCE = 1e-9


class _Conic(NamedTuple):
    """Minimise v' P v / 2 + c' v with b - A v in the cones.

    The vector v holds a gain's free entries, where `is_entry` is true, and further variables that the cones need.
    """

    P: Any
    c: Array
    A: Any
    b: Array
    cones: list[Any]
    is_entry: Array


def _conic(demands: GainConstraints, mask: Array) -> _Conic:
    import cvxpy as cp
    from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones

    free = cp.Variable(int(mask.sum()))
    K = free_entries(free, mask)
    # The last term keeps the entries that nothing reads among the variables.
    program = cp.Problem(cp.Minimize(cp.sum(demands.own_penalty(K)) + 0 * cp.sum(free)), demands.own_constraints(K))
    data, _, _ = program.get_problem_data(cp.CLARABEL)
    size, first = len(data["c"]), data[cp.settings.PARAM_PROB].var_id_to_col[free.id]
    is_entry = np.isin(np.arange(size), first + np.arange(free.size))
    P, A = scipy.sparse.csc_array(data.get("P", (size, size))), scipy.sparse.csc_array(data["A"])
    return _Conic(P, data["c"], A, data["b"], dims_to_solver_cones(data["dims"]), is_entry)


class OwnDemands:
    """`demands` has one entry for each step. The penalty is the mean over them, and counts in units of `unit`.

    CVXPY states each step once, and by itself, so that a variable of the user's own ties no two steps together.
    """

    def __init__(self, demands: Sequence[GainConstraints], mask: Array, unit: float) -> None:
        self.unit, self.penalised = unit, demands[0].penalty is not None
        steps = [_conic(each, mask) for each in demands]
        self._P = scipy.sparse.block_diag([step.P for step in steps], format="csc") / len(steps)
        self._c = np.concatenate([step.c for step in steps]) / len(steps)
        self._A = scipy.sparse.block_diag([step.A for step in steps], format="csc")
        self._b = np.concatenate([step.b for step in steps])
        self._cones = [cone for step in steps for cone in step.cones]
        is_entry = np.concatenate([step.is_entry for step in steps])
        identity = scipy.sparse.eye_array(len(is_entry), format="csc")
        self._gains, self._further = identity[:, np.flatnonzero(is_entry)], identity[:, np.flatnonzero(~is_entry)]

    def step(
        self, entries: Array, gradient: Array, half: Any, pairs: Sequence[tuple[Array, Array]], weight: float
    ) -> tuple[Array, float]:
        """The best step of all the unknowns, of which the gains' `entries` come first, and the penalty after it.

        The model's inverse Hessian starts as half half'. Each pair (s, y), with s'y = 1, updates it as BFGS does, to
        (I - s y') H (I - y s') + s s'. So the model's curvature is |x|^2 + |e|^2, for

            step = half x + sum_j s_j t_j,        t_j = e_j - y_j' (half x + sum_(i < j) s_i t_i).

        Raises LinAlgError if the solver finds none.
        """
        import clarabel

        from ..gains.solvers.clarabel_backend import solve_data

        sparse, count, further = scipy.sparse, len(pairs), self._further.shape[1]
        stacked: Array = np.reshape(pairs, (count, 2, len(gradient)))
        S, Y = stacked[:, 0], stacked[:, 1]
        # The program's variables are x, e, t and the further ones.
        moves = sparse.hstack([half, sparse.csr_array((len(gradient), count)), sparse.csr_array(S.T)], format="csr")
        ties = np.hstack([(half.T @ Y.T).T, -np.eye(count), np.eye(count) + np.tril(Y @ S.T, -1)])
        to_v, now = sparse.hstack([self._gains @ moves[: len(entries)], self._further]), self._gains @ entries

        weight /= self.unit
        squares = np.r_[np.ones(len(gradient) + count), np.zeros(count + further)]
        P = sparse.diags_array(squares) + weight * to_v.T @ self._P @ to_v
        linear = np.r_[moves.T @ gradient, np.zeros(further)] + weight * (to_v.T @ (self._c + self._P @ now))
        A = sparse.vstack([sparse.csr_array(np.pad(ties, ((0, 0), (0, further)))), self._A @ to_v])
        b = np.r_[np.zeros(count), self._b - self._A @ now]
        cones = [clarabel.ZeroConeT(count), *self._cones]
        data = sparse.csc_matrix(sparse.triu(P)), linear, sparse.csc_matrix(A), b, cones
        if (found := guarded(partial(solve_data, *data, TOLERANCE)).x) is None:
            raise np.linalg.LinAlgError
        v = now + to_v @ found
        return moves @ found[: moves.shape[1]], float(v @ (self._P @ v) / 2 + self._c @ v)
