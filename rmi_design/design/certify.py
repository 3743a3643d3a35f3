"""The best of the bounds that hold for some gains. It depends on the problem and the gains alone."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from ..bounds.alternatives.boxes import Boxes, boxes_apply
from ..bounds.alternatives.cells import Cells
from ..bounds.alternatives.joint import gaussian_obstacle, joint_obstacle
from ..bounds.alternatives.metrics import linear_metrics
from ..bounds.alternatives.petersen import Petersen
from ..bounds.base import QuadraticMethod
from ..bounds.recursion import Trajectory, follow, with_clipping
from ..bounds.terms.loop import loop_numbers, multipliers_of, variance_loop
from ..bounds.terms.method import Metrics, TermMethod
from ..bounds.terms.scope import promises_of
from ..gains.constraint import MET
from ..numerics.blocks import traces
from ..numerics.fixed_point import Unsettled
from ..numerics.linalg import TINY, Array, trace
from ..optimiser.path import improve, last, start, tighten
from ..optimiser.point import Point
from .needs import fits_optimiser, variance_limits

# Another bound replaces the plain one only if it is at least this much lower.
WORTHWHILE = 1 - 1e-3
# Where another bound is this far under the plain one, the best for each step is poor over many.
SHORT_SIGHTED = 0.95
# Better shares seldom mend a limit that is broken by more than this factor.
WITHIN_REACH = 3.0
# On a loop of so many numbers, finding the best shares takes about as long as one pass of the bound.
CHEAP = 2e5
# Petersen's share is searched as log(share / (1 - share)).
FIRST_ODDS = (-3.0, -1.5, 0.0)
# Beside the limits, the other directions get these weights in the one bound over all the cells.
FOCI = (1e-1, 1e-2, 1e-3)


def standing(path: Trajectory) -> tuple[float, float]:
    """How far the bound is over the limits, and then its mean trace. Lower is better."""
    if path.stopped is not None:
        return np.inf, np.inf
    bounds = path.bounds
    return max(float(path.method.problem.constraints.usage(bounds).max()), MET), float(traces(bounds)[1:].mean())


def weakens_guarantee(best: Trajectory, other: Trajectory) -> bool:
    """A bound that has to cover the encoders' clipping is only conditional, which a lower trace does not repay."""
    covers = [isinstance(path.method, TermMethod) and path.method.covers_clipping for path in (best, other)]
    return covers == [False, True] and standing(best)[0] <= MET


def _better(best: Trajectory, other: Trajectory) -> Trajectory:
    if weakens_guarantee(best, other):
        return best
    (excess, size), (other_excess, other_size) = standing(best), standing(other)
    return other if (other_excess, other_size) < (excess, WORTHWHILE * size) else best


def _under(method: TermMethod, gains: Array) -> Trajectory:
    return with_clipping(follow(method, gains))


def keeps_growing(path: Trajectory) -> bool:
    sizes = traces(path.bounds)
    return path.stopped is not None or sizes[-1] > 1.2 * sizes[len(sizes) // 2]


class Subject:
    """Some gains to certify, and their `plain` bound."""

    def __init__(self, method: TermMethod, gains: Array, plain: Trajectory) -> None:
        self.method, self.gains, self.plain = method, gains, plain

    @property
    def joins(self) -> bool:
        return self.method.dense and self.method.joins

    @cached_property
    def metrics(self) -> Metrics | None:
        return linear_metrics(self.method, self.gains) if self.joins and self.method.law is None else None


class Certifier(NamedTuple):
    """One more bound. Both functions also get the best bound so far, and `bound` may find none."""

    applies: Callable[[Subject, Trajectory], bool]
    bound: Callable[[Subject, Trajectory], Trajectory | None]


def _boxes_may_help(subject: Subject, best: Trajectory) -> bool:
    return boxes_apply(subject.method) and subject.method.system.coupling.present and keeps_growing(subject.plain)


def _by_boxes(subject: Subject, best: Trajectory) -> Trajectory:
    return _under(subject.method.varied(alternative=Boxes()), subject.gains)


def _has_metrics(subject: Subject, best: Trajectory) -> bool:
    return subject.metrics is not None


def _by_metrics(subject: Subject, best: Trajectory) -> Trajectory:
    return _under(subject.method.varied(subject.metrics), subject.gains)


def _shares_may_help(subject: Subject, best: Trajectory) -> bool:
    """The optimiser needs every step's matrices at once, so a large loop gets it only where the shares matter."""
    if not (subject.joins and fits_optimiser(subject.method)):
        return False
    excess, size = standing(best)
    matters = MET < excess < WITHIN_REACH or size < SHORT_SIGHTED * standing(subject.plain)[1] or excess == np.inf
    return matters or loop_numbers(subject.method) <= CHEAP


def with_best_shares(method: TermMethod, gains: Array) -> Point | None:
    """The joins' shares that give the least trace within the limits, or else come nearest to them.

    In the shares' logarithms that is a convex problem, so it is found again from the gains alone.
    """
    limits = variance_limits(method.problem)
    if (point := start(variance_loop(method), np.zeros(gains.shape[1:], dtype=bool), gains)) is None:
        return None
    point, level = last(tighten(point, limits), (point, np.inf))
    return last(improve(point, limits), (point, 0.0))[0] if level <= 1 else point


def _by_best_shares(subject: Subject, best: Trajectory) -> Trajectory | None:
    if (point := with_best_shares(subject.method, subject.gains)) is None:
        return None
    multipliers = multipliers_of(point.variance, point.shares)
    return _under(subject.method.varied(subject.metrics, multipliers=multipliers), subject.gains)


def limit_focus(method: TermMethod, share: float) -> Array:
    """The directions that the limits read, as a metric of trace 1, plus a share for all directions."""
    size = method.system.stack.total
    limits = method.problem.constraints.at(method.system.horizon, size)
    focus = sum((limit.M.T @ limit.M for limit in limits), np.zeros((size, size)))
    return focus / (trace(focus) + TINY) + share * np.eye(size) / size


def uses_promises(method: TermMethod) -> bool:
    if not method.joins or joint_obstacle(method) is not None:
        return False
    return is_gaussian(method) or Cells(method, gaussian=False).cells > 1


def is_gaussian(method: TermMethod) -> bool:
    return method.problem.noise == "gaussian" and gaussian_obstacle(method) is None


def _has_promises(subject: Subject, best: Trajectory) -> bool:
    return subject.metrics is not None and uses_promises(subject.method)


def _by_cells(subject: Subject, _: Trajectory) -> Trajectory:
    method, gains, metrics = subject.method, subject.gains, subject.metrics
    gaussian = is_gaussian(method)
    cells = Cells(method, gaussian)
    best = _under(method.varied(metrics, cells), gains)
    for share in FOCI if cells.cells > 1 else ():
        if not MET < standing(best)[0] < 1.5:
            break
        focused = Cells(method, gaussian, limit_focus(method, share))
        best = _better(best, _under(method.varied(metrics, focused), gains))
    return best


def with_odds(method: TermMethod, gains: Array, metrics: Metrics | None, odds: float) -> Trajectory:
    share = 1 / (1 + np.exp(-np.clip(odds, -12, 8)))
    return _under(method.varied(metrics, Petersen(method, share)), gains)


def _may_drift(subject: Subject, best: Trajectory) -> bool:
    """Whether some uncertain matrix is not covered by cells."""
    method, terms = subject.method, subject.method.system.uncertain_gains
    if subject.metrics is None or not terms or joint_obstacle(method) is not None:
        return False
    return not (all(all(term.constants()) for term in terms) and uses_promises(method))


def _by_petersen(subject: Subject, best: Trajectory) -> Trajectory | None:
    """A few shares tell whether the lemma can win here. If so, a scalar search finds the best."""
    from scipy.optimize import minimize_scalar

    method = subject.method
    path = cache(partial(with_odds, method, subject.gains, subject.metrics))
    # While a limit is broken, that is what to lower.
    which = 0 if MET < standing(best)[0] < np.inf else 1

    def cost(odds: float) -> float:
        found = path(odds)
        if found.stopped is not None:
            return 1e3
        size = standing(found)[1] if which else method.problem.constraints.usage(found.bounds).max()
        return float(np.log(max(size, TINY)))

    first = min(FIRST_ODDS, key=cost)
    if cost(first) == 1e3 or cost(first) > np.log(1.5 * standing(best)[which] + TINY):
        return None
    odds = minimize_scalar(cost, bounds=(first - 2, first + 2), method="bounded", options={"xatol": 0.02}).x
    return path(min(first, odds, key=cost))


CERTIFIERS = [
    Certifier(_boxes_may_help, _by_boxes),
    Certifier(_has_metrics, _by_metrics),
    Certifier(_shares_may_help, _by_best_shares),
    Certifier(_has_promises, _by_cells),
    Certifier(_may_drift, _by_petersen),
]


def tightest(plain: Trajectory, gains: Array) -> Trajectory:
    """The best bound for the gains, given the plain one. A certifier that fails leaves the others."""
    method = plain.method
    if not isinstance(method, TermMethod) or method.reads_data:
        return plain
    subject, best = Subject(method.varied(), gains, plain), plain
    for certifier in CERTIFIERS:
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError, Unsettled):
            if certifier.applies(subject, best):
                best = _better(best, certifier.bound(subject, best) or best)
    return best


def best_bound(method: QuadraticMethod, gains: Array) -> Trajectory:
    return tightest(with_clipping(follow(method, gains)), gains)


def unused_promises(method: QuadraticMethod) -> list[str]:
    """For each promise that the bound cannot use, the reason."""
    if not isinstance(method, TermMethod):
        return []
    notes, made = [], promises_of(method.problem)
    if "constant" in made:
        reason = joint_obstacle(method)
        if reason is None and Cells(method, gaussian=False).cells == 1:
            reason = "a Delta that is a matrix"
        notes += [f"The bound cannot use constant=True with {reason}."] if reason else []
    if "gaussian" in made and (reason := gaussian_obstacle(method)):
        notes.append(f'The bound cannot use noise="gaussian" with {reason}.')
    return notes
