"""Refinement where the requirements bind: quasi-Newton descent on all gains at once.

The limits enter through an augmented Lagrangian and gamma through its entropy barrier. The descent only
proposes; what it returns has passed the same checks as any other design.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from ...bounds.base import QuadraticMethod
from ...bounds.recursion import Progress, Trajectory
from ...gains.constraint import MET, Constraint
from ...hinf.level import best_scaled, certificate_of
from ...hinf.loop import ErrorLoop
from ...numerics.linalg import Array, diagonal, diagonal_matrix, positive_part, sandwich, trace, whitener
from .adjoints import Pass, Slope, entropy_slope, under

ROUNDS = 12
ITERATIONS = 30
# The multipliers approach a limit from outside, so they aim a little inside it.
AIM = 1 - 2e-4


class _Found(Exception):
    pass


def _pressure(constraint: Constraint, multiplier: Array, penalty: float, bounds: Array) -> tuple[Array, Array]:
    """The updated multipliers for k = 1..T, and the same as weights on M P M'."""
    scaled = sandwich(constraint.M, bounds)
    identity = np.eye(scaled.shape[-1])
    if constraint.kind == "matrix":
        pressure = positive_part(multiplier + penalty * (scaled - AIM * identity))
        return pressure, pressure
    if constraint.kind == "trace":
        pressure = np.maximum(multiplier + penalty * (trace(scaled) - AIM), 0.0)
        return pressure, pressure[:, None, None] * identity
    pressure = np.maximum(multiplier + penalty * (diagonal(scaled) - AIM), 0.0)
    return pressure, diagonal_matrix(pressure)


class ConstrainedDescent:
    def __init__(self, method: QuadraticMethod, loop: ErrorLoop | None, progress: Progress | None) -> None:
        self.method, self.loop, self.progress = method, loop, progress
        self.horizon, self.limits = method.system.horizon, method.problem.constraints
        self.constraints = self.limits.at(np.arange(1, self.horizon + 1))
        self.target = method.problem.hinf.gamma if method.problem.hinf else np.inf
        self.best: Pass | None = None
        self._stage = "seeking a feasible design", 0
        self._reset(seeking=True)

    def _reset(self, seeking: bool) -> None:
        """While `seeking` a feasible point, the cost counts for next to nothing."""
        self.seeking, self.level = seeking, self.target
        self.multipliers = [np.zeros(())] * len(self.constraints)
        self.penalty = 10.0 if seeking else 30.0
        self.barrier = 1.0 if seeking else 0.03
        self.unit = 0.0  # of the cost, set at the first point

    def _follow(self, gains: Array) -> Pass:
        return under(self.method, gains)

    def _usage(self, gains: Array) -> float:
        path = self._follow(gains).path
        return np.inf if path.stopped else float(self.limits.usage(path.bounds).max())

    def _violation(self, gains: Array) -> tuple[float, float]:
        """The largest usage of a limit, and the achieved gamma."""
        usage = self._usage(gains)
        return usage, 0.0 if self.loop is None else certificate_of(best_scaled(self.loop, gains), gains).level(
            precision=1e-4
        )

    def _merit(self, gains: Array) -> list[tuple[float, Slope]] | None:
        """The merit as weighted parts, or None outside its domain. It keeps the best feasible point seen."""
        if self.progress:
            self.progress(*self._stage, ROUNDS)
        run = self._follow(gains)
        if run.path.stopped:
            return None
        bounds = run.path.own_bounds[1:]
        self.unit = self.unit or (1e-3 if self.seeking else 1.0) * self.horizon / (run.cost or 1.0)
        value, stage = self.unit * run.cost, self.unit * np.eye(bounds.shape[-1]) + 0 * bounds
        for constraint, multiplier in zip(self.constraints, self.multipliers, strict=True):
            pressure, weight = _pressure(constraint, multiplier, self.penalty, bounds)
            value += float((pressure**2).sum()) / (2 * self.penalty)
            stage = stage + sandwich(constraint.M.mT, weight)
        parts = [(1.0, run.slope(stage, value))]
        if self.loop is not None:
            entropy = entropy_slope(self.loop, gains, self.level)
            if entropy is None:
                return None
            parts.append((self.barrier, entropy))
        better = self.best is None or run.cost < self.best.cost
        if better and self.limits.usage(run.path.bounds).max() <= MET and self._achieves_target(gains):
            self.best = run
            if self.seeking:
                raise _Found
        return parts

    def _achieves_target(self, gains: Array) -> bool:
        return self.loop is None or self.level <= self.target or certificate_of(self.loop, gains).holds(self.target)

    def _round(self, start: Array) -> Array:
        """Minimise the merit in variables whitened by each step's own curvature, then update the multipliers."""
        from scipy.optimize import minimize

        structure, parts = self.method.structure, self._merit(start)
        if parts is None:
            return start
        free: Any = (slice(None), *structure.free)
        terms = [
            [(w * slope.curvature[k][0], slope.curvature[k][1]) for w, slope in parts] for k in range(self.horizon)
        ]
        scale = whitener(2 * np.array([structure.hessian(step) for step in terms]))
        outside = 2 * abs(sum(weight * slope.value for weight, slope in parts)) + 1

        def gains_at(x: Array) -> Array:
            gains = start.copy()
            gains[free] += np.einsum("kij,ki->kj", scale, x.reshape(self.horizon, -1))
            return gains

        def objective(x: Array) -> tuple[float, Array]:
            parts = self._merit(gains_at(x))
            if parts is None:
                return outside, np.zeros(x.shape)
            gradient = np.sum([weight * slope.gradient for weight, slope in parts], axis=0)[free]
            return sum(w * slope.value for w, slope in parts), np.einsum("kij,kj->ki", scale, gradient).ravel()

        options = {"maxiter": ITERATIONS, "maxfun": 2 * ITERATIONS, "ftol": 1e-11, "gtol": 1e-9}
        gains = gains_at(
            minimize(objective, np.zeros(scale.shape[:2]).ravel(), jac=True, method="L-BFGS-B", options=options).x
        )
        bounds = self._follow(gains).path.own_bounds[1:]
        pairs = zip(self.constraints, self.multipliers, strict=True)
        self.multipliers = [_pressure(constraint, old, self.penalty, bounds)[0] for constraint, old in pairs]
        return gains

    def _seek(self, gains: Array) -> None:
        """Lower the barrier's level towards the target while the multipliers press on the limits."""
        history: list[float] = []
        for count in range(ROUNDS):
            self.loop = self.loop and best_scaled(self.loop, gains)
            usage, gamma = self._violation(gains)
            history.append(max(usage - 1, 0.0) + max(gamma / self.target - 1, 0.0))
            if not np.isfinite(history[-1]) or (count >= 4 and history[-1] > 0.9 * min(history[:-3])):
                return
            self.level = max(self.target, gamma * (1 + 0.05 * 0.4**count))
            gains = self._round(gains)
            self.penalty *= 3
            self._stage = "seeking a feasible design", count + 1

    def _improve(self) -> None:
        assert self.best is not None
        self._reset(seeking=False)
        self.level *= 1 + 1e-9  # the greedy design may sit on the level itself
        gains, settled = self.best.path.own_gains, 0
        for count in range(ROUNDS):
            before = self.best.cost
            gains = self._round(gains)
            feasible = self._usage(gains) <= MET
            settled = settled + 1 if feasible and self.best.cost > before * (1 - 1e-5) else 0
            if settled == 2:
                return
            self.penalty, self.barrier = 2 * self.penalty, 0.2 * self.barrier
            self._stage = "refining under the requirements", count + 1

    def run(self, starts: list[Array], improve: bool) -> Trajectory | None:
        """The best feasible point found from the most promising start, if any."""

        def excess(gains: Array) -> float:
            usage, gamma = self._violation(gains)
            return max(usage, gamma / self.target)

        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            with suppress(_Found):
                self._seek(min(starts[:6], key=excess))
            if improve and self.best is not None:
                self._improve()
        return None if self.best is None else self.best.path
