"""Gains for the bounds that are tighter than the plain loop's: a joint moment, and prices."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice, product, starmap
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from ..bounds.alternatives.joint import joint_model, joint_obstacle
from ..bounds.base import QuadraticMethod
from ..gains.constraint import MET
from ..hinf.disturbances import ErrorLoop
from ..loop.duel import GAP, Targets
from ..loop.priced import PricedLoop
from ..loop.variance import VarianceLoop
from ..lowering.terms import uncertain
from ..model.requirements import HInfinity
from ..numerics.blocks import enlarge
from ..numerics.linalg import Array
from ..optimiser.mean import mean_point
from ..optimiser.path import improve, last, meets, tighten, unknowns, until_stalled
from ..optimiser.point import Point, Slope
from ..optimiser.priced import Contest, PricedLimits, PricedPoint
from ..optimiser.requirements import Requirement, Variances, log_barrier
from .analysis import Analysis
from .attempt import Attempt
from .certify import STALLED, has_cells
from .choose import method_for
from .needs import Needs, affordable_lags, limit_rows, priced_loop_of

# The certificate of a joint moment may lie above the optimiser's model. The limits are drawn in by that so often.
CORRECTIONS = 3
# As for any other descent.
JOINT_TOLERANCE = 5e-4
# Constant parameters are tried at so many of their box's vertices at most.
MOST_VERTICES = 8
# A descent on the duels may take so many multiplications, about a second; or ten, to refine or to meet a limit.
BRISK, THOROUGH = 2e9, 2e10
# With fewer turns than this, a descent would hardly move.
LEAST_TURNS = 25
# Prices seldom prove a limit that the nominal loop misses, since that is one course of the terms.
HOPELESS = 1.1
# Gains that meet the requirements are seldom further than this factor from the least priced trace.
WITHIN = 1.1
# A value that a search returns lies this far above what was measured, so that it passes when asked for again.
HEADROOM = 1 + 1e-9
# That of `least_gamma` by default.
LEVEL_TOLERANCE = 1e-4

JOINT = "These gains were optimised on the joint moment of the state and the error, which has no per-step program."
PRICED = "These gains were optimised on the priced bound, which has no per-step program."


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
            lower = tighten(point, traces, wanted, 0.0, JOINT_TOLERANCE, 0.0) if others else improve(point, wanted)
            point, _ = last(lower, (point, 0.0))
        if (attempt := certify(point.gains)) is None:
            return
        yield attempt
        if not MET < (used := attempt.path.excess) < np.inf or level > 1:
            return
        excess *= used * (1 + JOINT_TOLERANCE)


class OnPrices(NamedTuple):
    """A start for a descent on the priced trace, with the priced `limits`, and the other requirements `kept`."""

    point: Point
    limits: list[Requirement]
    kept: list[Requirement]

    def _meeting(self, wanted: list[Requirement]) -> tuple[Point, float]:
        return until_stalled(self.point, tighten(self.point, wanted), STALLED)

    def least(self, worthwhile: float | None) -> Iterator[Array]:
        """Gains that meet the requirements, or come nearest. They lower the trace too, if a share is `worthwhile`.

        The certificate's duels end a little elsewhere, so gains with more and more to spare follow.
        """
        point, level = self._meeting(wanted := self.limits + self.kept)
        points = [point]
        if level <= 1 and worthwhile:
            points += (each for each, _ in improve(point, wanted, point.mean_trace / WITHIN, worthwhile / 5))
        yield from (each.gains for each in points[::-1])
        if self.limits and level <= 1:
            yield last(tighten(point, self.limits, self.kept, 1 - 2 * GAP), (point, 0.0))[0].gains

    def lowest_limits(self, tolerance: float) -> Iterator[tuple[Point, float]]:
        point, level = self._meeting(self.kept)
        return tighten(point, self.limits, self.kept, 0.0, tolerance, 0.0) if self.limits and level <= 1 else iter(())


def _contest(priced: PricedLoop, point: Point, targets: Targets, work: float) -> Contest | None:
    """Its look back has room to grow. Where the weight grows without end, it is as long as that takes to show."""
    lags = affordable_lags(priced, len(targets.steps), work / LEAST_TURNS)
    contest = Contest(priced, targets, lags, work)
    if not lags or (duel := contest.at(point)) is None or not (duel.faded or len(duel.lags) < lags):
        return None
    contest.most_lags = min(lags, 3 * len(duel.lags) + 20) if duel.faded else len(duel.lags)
    return contest


def _priced_limits(needs: Needs, priced: PricedLoop, point: Point, work: float) -> list[Requirement]:
    """A limit on a matrix has no trace to stand for it, and is left to the certificate."""
    limits = (each.limit for each in needs.limits if each.limit.kind != "matrix" or each.limit.M.shape[-2] == 1)
    rows = (limit_rows(limit, len(point.gains)) for limit in limits)
    parts = sorted(((k, M) for stack in rows for k, own in enumerate(stack) for M in own if M.any()), key=itemgetter(0))
    if not (parts and affordable_lags(priced, len(parts), work / LEAST_TURNS)):
        return []
    weights = enlarge(np.array([M.T @ M for _, M in parts]), priced.loop.size)
    usages = _contest(priced, point, Targets(np.array([k for k, _ in parts]), weights), work)
    return [] if usages is None else [PricedLimits(usages)]


def _nominal(needs: Needs, priced: PricedLoop, gains: Array) -> Point:
    return unknowns(priced.nominal(), needs.mask, gains * needs.mask, needs.multipliers)


def at_each_step(needs: Needs, gains: Array, work: float) -> OnPrices | None:
    """None if a descent would take more work, or if these gains do not even keep the nominal loop stable."""
    if (priced := priced_loop_of(needs.method)) is None:
        return None
    plain = _nominal(needs, priced, gains)
    weights = np.tile(np.diag(plain.weights), (len(gains), 1, 1))
    if (traces := _contest(priced, plain, Targets(np.arange(len(gains)), weights), work)) is None:
        return None
    point = PricedPoint(plain.variance, plain.mask, plain.gains, plain.scores, plain.multipliers, traces=traces)
    point.known |= plain.known
    return OnPrices(point, _priced_limits(needs, priced, point, work), needs.without(needs.limits))


def over_time(needs: Needs, gains: Array) -> OnPrices | None:
    """The same for the mean over time, which knows nothing of the limits. None if no prices suit these gains."""
    priced = priced_loop_of(needs.method)
    point = None if priced is None else mean_point(priced, _nominal(needs, priced, gains))
    return None if point is None else OnPrices(point, [], needs.without(needs.limits))


def is_hopeless(needs: Needs, gains: Array) -> bool:
    """Whether it is plain, without a duel, that no price proves the limits for these gains."""
    priced = None if needs.method.system.uncertain_gains else priced_loop_of(needs.method)
    if priced is None:
        return False
    point = _nominal(needs, priced, gains)
    return point.moments is None or not meets(point, needs.limits, HOPELESS)


def towards_limits(needs: Needs, point: Point) -> Array:
    """From a point that meets the other requirements, the gains whose matrix bound comes nearest to the limits."""
    return last(tighten(point, needs.limits, needs.without(needs.limits)), (point, np.inf))[0].gains


def towards_least_gamma(start: Analysis | None) -> Iterator[Array]:
    """The gains that `least_gamma` reaches from those of this analysis, if they have a gamma."""
    if start is not None and start.gamma is not None and 0 < start.gamma < np.inf:
        problem = start.problem.replace(hinf=HInfinity(HEADROOM * start.gamma))
        needs = Needs(method_for(problem, "tight"), ErrorLoop(problem))
        if needs.gamma is not None and (point := needs.start(start._path.own_gains)) is not None:
            yield last(tighten(point, [needs.gamma], goal=0.0, tolerance=LEVEL_TOLERANCE), (point, 0.0))[0].gains
