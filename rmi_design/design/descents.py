"""Gains for the bounds that are tighter than the plain loop's: a joint moment, and single variances."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice, product, starmap

import numpy as np

from ..bounds.alternatives.joint import joint_model, joint_obstacle
from ..bounds.base import QuadraticMethod
from ..bounds.terms.by_state import ImpulseResponse
from ..gains.constraint import MET, Constraint
from ..hinf.disturbances import ErrorLoop
from ..loop.variance import VarianceLoop
from ..lowering.terms import uncertain
from ..model.requirements import HInfinity
from ..numerics.linalg import TINY, Array, apply, diagonal, diagonal_matrix
from ..optimiser.descent import Cost, descend
from ..optimiser.path import improve, last, tighten, unknowns
from ..optimiser.point import Curvature, Point, Slope
from ..optimiser.requirements import Requirement, Variances, log_barrier
from .analysis import Analysis
from .attempt import Attempt
from .certify import has_cells
from .choose import method_for
from .needs import Needs

# The certificate of a joint moment may lie above the optimiser's model. The limits are drawn in by that so often.
CORRECTIONS = 3
# Constant parameters are tried at so many of their box's vertices at most.
MOST_VERTICES = 8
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

JOINT = "These gains were optimised on the joint moment of the state and the error, which has no per-step program."
SINGLE = "These gains minimise the sum of the single variances' bounds, which has no per-step program."


@dataclass(frozen=True, eq=False)
class _Elsewhere(Requirement):
    """A requirement on what the same gains give in another loop."""

    variance: VarianceLoop
    limit: Requirement

    def _there(self, point: Point) -> Point:
        if id(self.variance) not in point.known:
            point.known[id(self.variance)] = unknowns(self.variance, point.mask, point.gains)
        return point.known[id(self.variance)]

    def barrier(self, point: Point, level: float) -> float:
        return np.inf if self._there(point).moments is None else self.limit.barrier(self._there(point), level)

    def add_slope(self, slope: Slope, level: float, weight: float) -> None:
        self.limit.add_slope(there := Slope(self._there(slope.point)), level, weight)
        there.finish()
        slope.gradient += there.gradient
        slope.curvatures += there.curvatures


@dataclass(frozen=True, eq=False)
class _MeanTrace(Requirement):
    """-log(1 - mean trace / most)."""

    most: float

    def barrier(self, point: Point, level: float) -> float:
        return log_barrier(np.array(1 - point.mean_trace / (level * self.most)))

    def add_slope(self, slope: Slope, level: float, weight: float) -> None:
        point = slope.point
        slope.costs += weight * np.diag(point.weights) / (len(point.gains) * (level * self.most - point.mean_trace))


def _joint_models(method: QuadraticMethod) -> list[VarianceLoop]:
    """That of Petersen's lemma; or for constant parameters, one for each vertex of their box."""
    if not has_cells(method):
        return [joint_model(method.problem)]
    count = uncertain(method.system, method.system.uncertain_gains, np.arange(1)).count
    signs = np.array(list(islice(product((1.0, -1.0), repeat=count - 1), MOST_VERTICES // 2)))
    return [joint_model(method.problem, side * np.r_[1.0, own]) for own in signs for side in (1, -1)]


def on_joint_moment(
    method: QuadraticMethod, loop: ErrorLoop | None, gains: Array, certify: Callable[[Array], Attempt | None]
) -> Iterator[Attempt]:
    """For an uncertain plant, from these gains. It descends again while the certificate misses a limit."""
    if not (method.system.uncertain_gains and joint_obstacle(method) is None):
        return
    (first, *others), excess = _joint_models(method), 1.0
    needs = Needs(method, loop, first)
    if (point := needs.start(gains)) is None:
        return
    for _ in range(CORRECTIONS):
        limits = [Variances(replace(each.limit, M=np.sqrt(excess) * each.limit.M)) for each in needs.limits]
        wanted = [*needs.without(needs.limits), *limits, *starmap(_Elsewhere, product(others, limits))]
        point, level = last(tighten(point, wanted), (point, np.inf))
        if level <= 1:
            # Of several loops, the one with the largest trace counts.
            traces = [trace := _MeanTrace(point.mean_trace), *(_Elsewhere(other, trace) for other in others)]
            lower = tighten(point, traces, wanted, 0.0, TOLERANCE, 0.0) if others else improve(point, wanted)
            point, _ = last(lower, (point, 0.0))
        if (attempt := certify(point.gains)) is None:
            return
        yield attempt
        if not MET < (used := attempt.path.excess) < np.inf or level > 1:
            return
        excess *= used * (1 + TOLERANCE)


def _response(point: Point) -> ImpulseResponse:
    if ImpulseResponse not in point.known:
        assert point.moments is not None
        point.known[ImpulseResponse] = ImpulseResponse(point.variance, point.gains, point.moments, gradient=True)
    return point.known[ImpulseResponse]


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
        needs = Needs(method_for(problem, "tight"), ErrorLoop(problem))
        if needs.gamma is not None and (point := needs.start(start._path.own_gains)) is not None:
            yield last(tighten(point, [needs.gamma], goal=0.0, tolerance=LEVEL_TOLERANCE), (point, 0.0))[0].gains
