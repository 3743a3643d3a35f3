"""The best that any causal linear estimator can do under a gamma and the variance limits together.

Such an estimator is the Kalman filter, plus D(k) times its whitened innovations so far. Its error has the covariance
P(k) + D(k) D(k)'. Under some disturbances, the columns of U, let E(k) be the Kalman filter's error and Z(k) those
innovations. An estimator that meets gamma has sum_k |L (E(k) - D(k) Z(k))|^2 <= gamma^2 |U|^2. So for weights W(k),

    sum_k tr(W(k) P(k))  +  sum_k min_D [tr(W(k) D D') + |L (E(k) - D Z(k))|^2]  -  gamma^2 |U|^2

is a floor on its weighted covariances. The minimum is least squares. Any U gives a floor, and L-BFGS looks for the
highest. A limit's multipliers enter W, and are searched with U.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..gains.constraint import Constraint
from ..gains.quadratic import Quadratic
from ..hinf.coverage import in_white_sense
from ..hinf.disturbances import ErrorLoop
from ..numerics.linalg import Array, conditioning, diagonal, diagonal_matrix, inner, trace, whitener
from ..numerics.stability.modes import ZERO
from ..numerics.threads import scipy_on_one_thread
from ..pulse import beat
from ..system.problem import Problem
from .proof import least_bound
from .variance_floor import VarianceFloor

# U has so many columns. More have raised no floor of the benchmarks by 0.1%.
RANK = 8
# An estimator learns to fit a fixed U, so a long horizon is cut into windows, of which a few are taken.
WINDOW, MOST_WINDOWS = 128, 3
# Each iteration takes a few eigendecompositions of this side for every step.
MOST_STATES = 60
ITERATIONS = 150
# With worse conditioning, a whitened innovation has too few digits for a proof.
CONDITIONED = 1e-8
# The share of its terms that the floor gives up for rounding.
ROUNDING = 1e-7


class _Multipliers:
    """A limit's weights M' F F' M. F is a full matrix, a diagonal one or a number, as the limit's kind needs."""

    def __init__(self, limit: Constraint, steps: int) -> None:
        self.kind, self.M = limit.kind, np.broadcast_to(limit.M, (steps, *limit.M.shape[-2:]))
        rows = self.M.shape[1]
        even = {"matrix": np.eye(rows), "variances": np.ones(rows), "trace": np.ones(1)}[self.kind]
        self.first = self.M.any(axis=(1, 2)).reshape(-1, *[1] * even.ndim) * even

    def rows(self, F: Array) -> Array:
        """F' M."""
        return F.mT @ self.M if self.kind == "matrix" else F[..., None] * self.M

    def slope(self, F: Array, covariances: Array, level: float) -> Array:
        """Of tr(weights covariances) - level |F|^2."""
        scaled = self.M @ covariances @ self.M.mT
        if self.kind == "matrix":
            return 2 * (scaled @ F - level * F)
        return 2 * F * ((diagonal(scaled) if self.kind == "variances" else trace(scaled)[:, None]) - level)


def _diagonalised(first: Array, second: Array) -> tuple[Array, Array, list[Array]]:
    """A basis in which first' first and second' second are diagonal, its inverse, and the two diagonals from below.

    This is the generalised SVD, for stacks. The basis leaves out what neither reads. Columns are brought to unit
    length first, so the states' units do not matter.
    """
    both = np.concatenate([first, second], axis=1)
    lengths = np.linalg.norm(both, axis=1, keepdims=True)
    lengths = np.where(lengths > 0, lengths, 1.0)
    left, sizes, right = np.linalg.svd(both / lengths, full_matrices=False)
    inverses = np.divide(1.0, sizes, out=np.zeros(sizes.shape), where=sizes > ZERO)
    left = left * (sizes > ZERO)[:, None]
    parts = np.split(left, [first.shape[1]], axis=1)
    # On 2 I, what is left out stays apart from what only `second` reads.
    turn = np.linalg.eigh(parts[0].mT @ parts[0] + diagonal_matrix(2.0 * (sizes <= ZERO)))[1]
    doubt = ZERO * (inverses[:, None] @ np.abs(turn)).mT
    shares = [(((part @ turn) ** 2).sum(axis=1)[..., None] - doubt).clip(0) for part in parts]
    return (right / lengths).mT * inverses[:, None] @ turn, (left @ turn).mT @ both, shares


@dataclass(frozen=True)
class _Kalman:
    """The Kalman filter over a window: e(k+1) = closed [e; d], and its whitened innovation is shows [e; d].

    `outputs` is L / gamma after each step, and `first_output` before the first. There e = initial d0.
    """

    closed: Array
    shows: Array
    bounds: Array
    outputs: Array
    first_output: Array
    initial: Array

    @property
    def entries(self) -> int:
        """Of one disturbance."""
        return self.initial.shape[1] + len(self.closed) * (self.closed.shape[2] - len(self.initial))

    def cost(self, rows: Array) -> float:
        """Of its covariances, for the weights rows' rows."""
        return float(inner(rows @ self.bounds, rows).sum())

    def responses(self, U: Array) -> tuple[Array, Array]:
        """E(k) and the latest rows of Z(k), for each step."""
        size, first = self.initial.shape
        nu = np.empty((len(self.closed), self.closed.shape[2], U.shape[1]))
        nu[:, size:], error = U[first:].reshape(len(nu), -1, U.shape[1]), self.initial @ U[:first]
        for k, closed in enumerate(self.closed):
            beat()
            nu[k, :size] = error
            error = closed.dot(nu[k])
        return self.closed @ nu, self.shows @ nu

    def adjoint(self, on_errors: Array, on_innovations: Array) -> Array:
        size, direct = len(self.initial), self.closed.mT @ on_errors + self.shows.mT @ on_innovations
        for k in reversed(range(len(direct) - 1)):
            beat()
            direct[k] += self.closed[k].T.dot(direct[k + 1, :size])
        return np.vstack([self.initial.T @ direct[0, :size], direct[:, size:].reshape(-1, direct.shape[2])])

    def worst(self) -> Array:
        """About the disturbances with the largest gain, by subspace iteration. Those under gamma are kept small."""
        U = np.random.default_rng(0).normal(size=(self.entries, min(RANK, self.entries)))
        for _ in range(6):
            E, Z = self.responses(U)
            following, first = self.adjoint(self.outputs.mT @ self.outputs @ E, 0 * Z), self.first_output @ self.initial
            following[: first.shape[1]] += first.T @ first @ U[: first.shape[1]]
            U = np.linalg.qr(following + 1e-9 * U)[0]
        shown = self.outputs @ self.responses(U)[0]
        first = first @ U[: first.shape[1]]
        gains, turn = np.linalg.eigh((shown.mT @ shown).sum(axis=0) + first.T @ first)
        excess = (gains - 1).clip(0)
        return U @ turn * np.sqrt(excess / (excess.max() or 1.0) + 1e-4)

    def floor(self, U: Array, rows: Array) -> tuple[float, Array, Array]:
        """The value above for W = rows' rows, its slope in U, and the covariances at the minimum: its slope in W.

        D = X Z'. In a basis where W, L'L and Z'Z are diagonal, with the entries w, l and g, each entry of X is a
        problem of its own: min_x  w g x^2 + l (e - g x)^2 = w l e^2 / (w + l g). For rounding, w and l are lowered and
        g is raised, which all lower that.
        """
        E, Z = self.responses(U)
        L, first = self.outputs, self.first_output @ self.initial
        g, columns = np.linalg.eigh(np.cumsum(Z.mT @ Z, axis=0))
        # W weighs against g L'L, so that is the scale on which both keep their digits.
        scale = np.where(g[:, -1:] > 0, g[:, -1:], 1.0)[..., None]
        basis, coordinates, shares = _diagonalised(rows / np.sqrt(scale), L)
        w, ell = scale * shares[0], shares[1]
        g = (g.clip(0) + ZERO * g[:, -1:])[:, None]
        e = coordinates @ E @ columns
        x = np.divide(ell * e, w + ell * g, out=np.zeros(e.shape), where=w + ell * g > 0)
        X = basis @ x @ columns.mT
        pulled = L.mT @ (L @ (E - basis @ (g * x) @ columns.mT))
        later = np.cumsum((X.mT @ pulled)[::-1], axis=0)[::-1]
        slope = 2 * (self.adjoint(pulled, -Z @ later) - U)
        shown = first @ U[: first.shape[1]]
        slope[: first.shape[1]] += 2 * first.T @ shown
        gained = self.cost(rows) + (w * x * e).sum() + (shown**2).sum()
        moved = basis @ (np.sqrt(g) * x)
        return float((1 - ROUNDING) * gained - (U**2).sum()), slope, self.bounds + moved @ moved.mT


class _Dual:
    """With `fixed` rows, the floor on their cost within the limits. Else the floor on the limits' common factor.

    Its unknowns are U, and then each limit's F.
    """

    def __init__(self, kalman: _Kalman, fixed: Array | None, limits: Sequence[Constraint]) -> None:
        self.kalman, self.fixed = kalman, fixed
        self.multipliers = [_Multipliers(limit, len(kalman.closed)) for limit in limits]
        self.best = 0.0

    def floor(self, parts: Sequence[Array]) -> tuple[float, list[Array]]:
        """With its slope in each part."""
        (U, *factors), fixed = parts, self.fixed
        limits, total = list(zip(self.multipliers, factors, strict=True)), sum(float((F**2).sum()) for F in factors)
        rows = [each.rows(F) for each, F in limits] + ([] if fixed is None else [fixed])
        value, slope, covariances = self.kalman.floor(U, np.concatenate(rows, axis=1))
        value, level, divisor = (value / total, value / total, total) if fixed is None else (value - total, 1.0, 1.0)
        self.best = max(self.best, value) if np.isfinite(value) else self.best
        return value, [own / divisor for own in (slope, *(each.slope(F, covariances, level) for each, F in limits))]

    def _climbed(self, parts: list[Array], size: float) -> list[Array]:
        """By L-BFGS, on a floor of about this size. Each part is measured in its own."""
        from scipy.optimize import minimize

        least = np.sqrt(0.1 * (1.0 if self.fixed is None else size))
        units = [max(float(np.linalg.norm(part)), least if j else 0.1 * np.sqrt(size)) for j, part in enumerate(parts)]
        ends = np.cumsum([part.size for part in parts])[:-1]

        def unpacked(flat: Array) -> list[Array]:
            pieces = zip(np.split(flat, ends), parts, units, strict=True)
            return [unit * piece.reshape(part.shape) for piece, part, unit in pieces]

        def negated(flat: Array) -> tuple[float, Array]:
            value, slopes = self.floor(unpacked(flat))
            # Where nothing meets the requirements, the floor has no upper end.
            if not value < 1e6 * size:
                raise np.linalg.LinAlgError
            return -value / size, -np.concatenate(
                [own.ravel() * unit for own, unit in zip(slopes, units, strict=True)]
            ) / size

        start = np.concatenate([part.ravel() / unit for part, unit in zip(parts, units, strict=True)])
        options = {"maxiter": ITERATIONS, "ftol": 1e-8, "gtol": 1e-7}
        return unpacked(minimize(negated, start, jac=True, method="L-BFGS-B", options=options).x)

    def highest(self) -> float:
        even, worst = sum(float((each.first**2).sum()) for each in self.multipliers), self.kalman.worst()
        if self.fixed is None and not even:
            return 0.0
        # Beside a cost, the limits start with a hundredth of its weight.
        share = 1.0 if self.fixed is None else 0.01 * self.kalman.cost(self.fixed)
        factors = [np.sqrt(share / (even or 1.0)) * each.first for each in self.multipliers]
        size = self.floor([0 * worst, *factors])[0]
        with suppress(np.linalg.LinAlgError):
            if size > 0:
                sizes = (np.sqrt(size) * 10.0**power * worst for power in np.arange(-2.5, 1, 0.5))
                self._climbed([max(sizes, key=lambda U: self.floor([U, *factors])[0]), *factors], size)
        return self.best


def _whitener(step: Quadratic, seen: Array) -> Array | None:
    """None if a disturbance can show in a combination of outputs that has no noise."""
    live = seen.any(axis=1) | (diagonal(step.S) > 0)
    found = np.zeros(step.S.shape)
    if live.any():
        least, null = conditioning(S := step.S[np.ix_(live, live)])
        if least < CONDITIONED or null.size:
            return None
        found[np.ix_(live, live)] = whitener(S)
    return found


class JointFloor:
    """Each figure is None where this floor does not apply."""

    def __init__(self, problem: Problem, variance: VarianceFloor) -> None:
        self.problem, self.variance, system = problem, variance, problem.system
        self.applies = not (
            problem.hinf is None
            or in_white_sense(problem)
            or system.links.loses
            or problem._unobservable is not None
            or system.stack.total > MOST_STATES
        )

    def _window(self, first: int, count: int) -> _Kalman | None:
        assert self.problem.hinf is not None
        signals, gamma = ErrorLoop(self.problem, nominal=True), self.problem.hinf.gamma
        if (steps := self.variance.kalman_steps(first, count)) is None:
            return None
        loop = signals.energies(first, count).loop
        whiteners = [_whitener(step, seen) for step, seen in zip(steps, loop.seen, strict=True)]
        if any(each is None for each in whiteners):
            return None
        gains, bounds = map(np.array, zip(*map(least_bound, steps), strict=True))
        outputs = np.array([signals.output(k) for k in range(first, first + count + 1)]) / gamma
        initial = signals.initial[:, :0] if first else signals.initial
        return _Kalman(
            loop.closed(gains).mean, np.array(whiteners) @ loop.seen, bounds, outputs[1:], outputs[0], initial
        )

    @cached_property
    def _windows(self) -> list[tuple[_Kalman, list[Constraint]]]:
        """Each with its steps' limits. With an infinite horizon one window holds whole periods."""
        system, found = self.problem.system, []
        horizon = system.horizon
        count = horizon * max(WINDOW // horizon, 1) if system.clock.infinite else min(horizon, WINDOW)
        firsts = np.linspace(0, horizon - count, min(max(horizon // count, 1), MOST_WINDOWS)).astype(int).clip(0)
        for first in firsts.tolist() if self.applies and count <= MOST_WINDOWS * WINDOW else ():
            if (kalman := self._window(first, count)) is not None:
                found.append((kalman, self.problem.constraints.at(first + 1 + np.arange(count), system.stack.total)))
        return found

    @cached_property
    def limit_scale(self) -> float | None:
        """The least factor on the variance limits that goes with gamma."""
        with np.errstate(all="ignore"), scipy_on_one_thread(self.problem.system.stack.total):
            return max((_Dual(kalman, None, limits).highest() for kalman, limits in self._windows), default=None)

    @cached_property
    def mean_trace(self) -> float | None:
        """The least mean trace that goes with gamma and the limits. Outside the windows it is the Kalman filter's."""
        system, excess = self.problem.system, 0.0
        counted = np.eye(system.states.total, system.stack.total)
        with np.errstate(all="ignore"), scipy_on_one_thread(system.stack.total):
            for kalman, limits in self._windows:
                steps = len(kalman.closed)
                rows = np.tile(counted / np.sqrt(max(system.horizon, steps)), (steps, 1, 1))
                excess += max(_Dual(kalman, rows, limits).highest() - kalman.cost(rows), 0.0)
        return self.variance.mean_trace + excess if self._windows else None
