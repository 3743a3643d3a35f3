"""Gains for the tighter bounds that the optimiser's loop does not give: a joint moment, and single variances."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from ..bounds.alternatives.cells import Cells
from ..bounds.alternatives.joint import joint_obstacle
from ..bounds.alternatives.metrics import linear_metrics
from ..bounds.recursion import Progress, follow
from ..bounds.terms.by_state import ImpulseResponse
from ..bounds.terms.method import TermMethod
from ..gains.constraint import Constraint
from ..hinf.loop import ErrorLoop
from ..model.requirements import HInfinity
from ..numerics.linalg import TINY, Array, apply, diagonal, diagonal_matrix
from ..optimiser.descent import Cost, descend
from ..optimiser.path import last, tighten
from ..optimiser.point import Curvature, Point, Slope
from ..optimiser.requirements import Requirement, log_barrier
from .analysis import Analysis
from .certify import FOCI, is_gaussian, limit_focus, standing, uses_promises, with_odds
from .choose import method_for
from .needs import Needs

# A joint moment has no adjoint, and a search without gradients is lost among more unknowns than these.
MOST_UNKNOWNS, EVALUATIONS_EACH = 12, 60
# What a limit's excess costs beside the trace, both as logarithms; and how far inside the limit the search aims.
PRESSURE, INSIDE = 30.0, 0.999
# A descent on the single variances looks back about 100 times, so with so many products each it takes a few seconds.
MOST_PRODUCTS = 3e7
# Their sum has kinks, where further steps gain little. The look back is itself only good to a few thousandths.
ITERATIONS, TOLERANCE = 30, 5e-4
# The matrix bound covers what is older, so it must stay finite. With this weight it decides nothing else.
MATRIX_WEIGHT = 0.01
# A value that a search returns lies this far above what was measured, so that it passes when asked for again.
HEADROOM = 1 + 1e-9
# That of `least_gamma` by default.
LEVEL_TOLERANCE = 1e-4

JOINT = "These gains were searched on the joint moment of the state and the error, which has no per-step program."
SINGLE = "These gains minimise the sum of the single variances' bounds, which has no per-step program."


def on_joint_moment(method: TermMethod, start: Array, progress: Progress | None) -> Array | None:
    """Nelder and Mead's search, for an uncertain plant with few gains. Under drift, Petersen's share is one more."""
    from scipy.optimize import minimize

    few = len(method.structure.free[0]) * method.system.horizon <= MOST_UNKNOWNS
    if not (few and method.system.uncertain_gains and joint_obstacle(method) is None):
        return None
    drifting = not uses_promises(method)
    free: Any = (slice(None), *method.structure.free)
    sizes = np.abs(start[free]) + 0.1 * np.abs(start[free]).mean()
    count = sizes.size + drifting
    limits, done = method.problem.constraints, itertools.count(1)
    focus = limit_focus(method, FOCI[1]) if limits else None

    def gains_at(x: Array) -> Array:
        gains = start.copy()
        gains[free] += sizes * x[: sizes.size].reshape(sizes.shape)
        return gains

    def merit(x: Array) -> float:
        if progress:
            progress("optimising", next(done), EVALUATIONS_EACH * count)
        gains = gains_at(x)
        if (metrics := linear_metrics(method, gains)) is None:
            return np.inf
        if drifting:
            path = with_odds(method, gains, metrics, 3 * x[-1] - 1)
        else:
            path = follow(method.varied(metrics, Cells(method, is_gaussian(method), focus)), gains)
        if path.stopped is not None:
            return np.inf
        excess = max(limits.usage(path.bounds).max() / INSIDE, 1.0)
        return float(np.log(standing(path)[1] + TINY) + PRESSURE * np.log(excess))

    simplex = np.vstack([np.zeros(count), -0.3 * np.eye(count)])
    options = {"initial_simplex": simplex, "maxfev": EVALUATIONS_EACH * count, "xatol": 1e-3, "fatol": 1e-3}
    return gains_at(minimize(merit, simplex[0], method="Nelder-Mead", options=options).x)


def _response(point: Point) -> ImpulseResponse:
    if ImpulseResponse not in point.known:
        assert point.moments is not None
        point.known[ImpulseResponse] = ImpulseResponse(point.variance, point.gains, point.moments, gradient=True)
    return cast(ImpulseResponse, point.known[ImpulseResponse])


def _add_slope(slope: Slope, weights: Array) -> None:
    """Of a weighted sum of the single variances. It bends about as the same sum of the matrix bound's does."""
    point = slope.point
    slope.gradient += _response(point).gradient(weights)
    shrunk = weights * _response(point).variances[1:] / (diagonal(point.bounds) + TINY)
    slope.curvatures.append(Curvature(point.cost_to_go(diagonal_matrix(shrunk)), point.steps.S))


class _SingleTrace(Requirement):
    """No barrier, but a cost: the logarithm of the sum of the single variances."""

    def barrier(self, point: Point, level: float) -> float:
        return float(np.log(_response(point).variances[1:].sum()))

    def add_slope(self, slope: Slope, level: float, weight: float) -> None:
        variances = _response(slope.point).variances[1:]
        _add_slope(slope, np.full(variances.shape, weight / variances.sum()))


@dataclass(frozen=True, eq=False)
class _SingleLimit(Requirement):
    """-sum log(1 - usage), where root mean squares add: each row m of the limit uses (|m| sqrt(variances))^2."""

    limit: Constraint

    def _parts(self, point: Point, level: float) -> tuple[Array, Array]:
        sums = apply(np.abs(self.limit.M), np.sqrt(_response(point).variances[1:]))
        used = sums**2 if self.limit.kind == "variances" else (sums**2).sum(axis=-1, keepdims=True)
        return sums, 1 - used / level

    def barrier(self, point: Point, level: float) -> float:
        return np.inf if point.moments is None else log_barrier(self._parts(point, level)[1])

    def add_slope(self, slope: Slope, level: float, weight: float) -> None:
        (sums, slacks), roots = self._parts(slope.point, level), np.sqrt(_response(slope.point).variances[1:] + TINY)
        _add_slope(slope, weight * apply(np.abs(self.limit.M).mT, sums / slacks) / (level * roots))


def _start(needs: Needs, analysis: Analysis | None) -> Point | None:
    """None unless the impulse response gives this analysis its variances, and quickly."""
    if analysis is None or analysis._sharper is None:
        return None
    products = analysis._sharper.lags * needs.variance.loop.open.size * needs.variance.states
    return needs.start(analysis._path.own_gains) if 0 < products <= MOST_PRODUCTS else None


def on_single_variances(needs: Needs, analysis: Analysis | None) -> Array | None:
    """From the gains of this analysis, to a lower sum of the single variances."""
    cost = Cost({_SingleTrace(): 1.0}, 1.0, MATRIX_WEIGHT)
    return None if (point := _start(needs, analysis)) is None else descend(point, cost, TOLERANCE, ITERATIONS).gains


def towards_limits(needs: Needs, point: Point, analysis: Analysis | None) -> Iterator[Array]:
    """From a point that meets the other requirements, gains that come nearest to the limits.

    The first do so by the optimiser's bound. The second do by their single variances, if the analysis has any.
    """
    kept = needs.without(needs.limits)
    point, _ = last(tighten(point, needs.limits, kept), (point, np.inf))
    yield point.gains
    if _start(needs, analysis) is not None:
        limits = [_SingleLimit(each.limit) for each in needs.limits]
        yield last(tighten(point, limits, kept, 1.0, TOLERANCE, MATRIX_WEIGHT), (point, np.inf))[0].gains


def towards_least_gamma(start: Analysis | None) -> Iterator[Array]:
    """The gains that `least_gamma` reaches from those of this analysis, if they have a gamma."""
    if start is not None and start.gamma is not None and 0 < start.gamma < np.inf:
        problem = start.problem.replace(hinf=HInfinity(HEADROOM * start.gamma))
        needs = Needs(cast(TermMethod, method_for(problem, "tight")), ErrorLoop(problem))
        if needs.gamma is not None and (point := needs.start(start._path.own_gains)) is not None:
            yield last(tighten(point, [needs.gamma], goal=0.0, tolerance=LEVEL_TOLERANCE), (point, 0.0))[0].gains
