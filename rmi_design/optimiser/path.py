"""From any gains to the best that meet the requirements, along a path of barrier problems.

1. `start` makes the loop stable, if it has to be, and gives the joins their shares.
2. `tighten` loosens the requirements to a level that the gains meet, and moves that level down.
3. `improve` lowers the mean trace, while the barriers' weight falls towards zero.

Every budget counts iterations, so a result does not depend on the machine. Nothing here is a proof.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from math import ceil, prod
from typing import TypeVar

import numpy as np

from ..loop.bounded import NO_TERMS, Bounded
from ..loop.state_space import ALL
from ..loop.variance import VarianceLoop
from ..numerics.linalg import TINY, Array, diagonal, diagonal_matrix, sandwich
from .descent import Cost, descend
from .point import Point, term_sizes
from .requirements import Decay, Requirement

# A level moves this share of the way down to what the gains use. Nearer, the next descent would start on a cliff.
ADVANCE = 0.8
# Most problems need under 20 levels.
MOST_LEVELS, STABLE_LEVELS = 60, 6
# The gains come near enough to a level's centre within this much of its barrier, or after so many steps.
CENTRING = 0.03, 5
# While the level moves, the trace only decides the gains that no requirement feels.
TRACE_WEIGHT = 0.1
# The barriers' weight falls by this factor at a time, until less than TOLERANCE of the trace is left to gain.
FALL, TOLERANCE = 6.0, 5e-4
MOST_WEIGHTS, WEIGHT_ITERATIONS = 12, 60
# At a start, each term takes between these shares of the range of Petersen's lemma. A descent can leave either.
FIRST_SHARES = 1e-4, 0.9
# The powers of the joins' factors at which a start looks for shares, from no join at all.
WEAKENED = (0.0, 0.5, 0.75, 0.9, 0.97)

# A pass of so many multiplications takes about 10 ms. At most haste, half a percent of the trace is left to gain.
UNHURRIED, MOST_HASTE = 3e7, 10.0
# The shares of a step that are tried in turn. Each leaves a quarter of the last one's rise of the trace.
SHORTER = (0.5, 0.25, 0.125, 0.0625)

Item = TypeVar("Item")


def last(items: Iterable[Item], default: Item) -> Item:
    return next(iter(deque(items, maxlen=1)), default)


def meets(point: Point, requirements: Sequence[Requirement], level: float) -> bool:
    return all(requirement.barrier(point, level) < np.inf for requirement in requirements)


def spare(point: Point, requirements: Sequence[Requirement], level: float, guess: float, most: float = 30.0) -> float:
    """By how much the level's logarithm can fall with these gains, from below and to within a factor of 1.5.

    It stops looking once that is `most`.
    """

    def allows(fall: float) -> bool:
        return meets(point, requirements, level * np.exp(-fall))

    fall = guess
    if allows(fall):
        while fall < most and allows(2 * fall):
            fall *= 2
    else:
        fall /= 2
        while fall > 1e-9 and not allows(fall):
            fall /= 2
    return 1.5 * fall if allows(1.5 * fall) else fall * (fall > 1e-9)


def _predicted(
    earlier: tuple[Point, float], centre: tuple[Point, float], drop: float, allows: Callable[[Point, float], bool]
) -> tuple[Point, float]:
    """The line through the last two centres leads near the next ones, and so allows a larger drop of the level."""
    (before, higher), (point, level) = earlier, centre
    step, last_drop = point.step_from(before), np.log(higher / level)
    for share in (2.0, 1.0, 0.5):
        # Beyond its two ends, a line may break the user's own constraints.
        if share * last_drop <= drop or point.own is not None:
            break
        # A little room keeps the next descent off the cliff.
        if allows(trial := point.moved(share * step), level * np.exp(-share * last_drop - (1 - ADVANCE) * drop)):
            point.forget()
            return trial, share * last_drop
    return point, drop


def haste_of(variance: VarianceLoop) -> float:
    """The factor by which a large loop's tolerances are coarser, since each of its passes takes long."""
    *batch, size, signals = variance.loop.open.shape
    return float(np.clip(prod(batch) * size * signals**2 / UNHURRIED, 1.0, MOST_HASTE))


def _nearest(before: Point, point: Point, allows: Callable[[Point], bool]) -> Point:
    """A step that reaches the goal may go far past it, and the trace would have to come all that way back.

    That matters where passes are dear.
    """
    step = point.step_from(before)
    for share in SHORTER if point.own is None and haste_of(point.variance) > 1 else ():
        if not allows(trial := before.moved(share * step)):
            break
        point.forget()
        point = trial
    return point


def _loosened(point: Point, moving: Sequence[Requirement], level: float) -> tuple[float, float]:
    """From this level up, one that the point meets, or else infinity; and about how far it could be from the least."""
    fall = 0.05
    while not meets(point, moving, level):
        level, fall = level * np.exp(fall), 2 * fall
        if fall > 100:
            return np.inf, fall
    return level, fall


def tighten(
    point: Point,
    moving: Sequence[Requirement],
    kept: Sequence[Requirement] = (),
    goal: float = 1.0,
    tolerance: float = 1e-5,
    trace_weight: float = TRACE_WEIGHT,
    centring: tuple[float, int] = CENTRING,
) -> Iterator[tuple[Point, float]]:
    """Ever lower levels of the `moving` requirements, each with gains that meet it and the `kept` ones.

    This is Huard's method of centres. It ends at the `goal`, or once a level gains less than the relative `tolerance`.
    """

    def allows(trial: Point, level: float) -> bool:
        return Cost(dict.fromkeys(moving, level) | fixed, 1.0, trace_weight)(trial) < np.inf

    def enough(trial: Point) -> bool:
        return goal > 0 and meets(trial, moving, goal)

    fixed, (level, fall) = dict.fromkeys(kept, 1.0), _loosened(point, moving, goal or 1.0)
    if level == goal:
        yield point, goal
    if level in (goal, np.inf):
        return
    earlier: tuple[Point, float] | None = None
    haste = haste_of(point.variance)
    for count in range(MOST_LEVELS):
        # With a goal, the first level is only centred, which is all that most problems need.
        if far := bool(count or not goal):
            fall = spare(point, moving, level, max(fall, tolerance) / 2)
        yield point, level * np.exp(-fall * far)
        centre, drop = (point, level), ADVANCE * fall * far
        if earlier is not None:
            point, drop = _predicted(earlier, centre, drop, allows)
        if count and drop < haste * tolerance:
            return
        earlier, level = centre if count else None, max(level * np.exp(-drop), goal)
        cost = Cost({each.while_moving(far): level for each in moving} | fixed, 1.0, trace_weight)
        before, point = point, descend(point, cost, centring[0], ceil(centring[1] / haste), enough)
        if enough(point):
            yield _nearest(before, point, partial(allows, level=goal)), goal
            return


def until_stalled(point: Point, levels: Iterable[tuple[Point, float]], share: float) -> tuple[Point, float]:
    """The last of the levels from this point; or the first that gains less than this share of the way left to 1."""
    level = np.inf
    for nearer, lower in levels:
        point, fall, level = nearer, np.log(level / lower), lower
        if 0 <= fall < share * np.log(level):
            break
    return point, level


def improve(
    point: Point,
    requirements: Sequence[Requirement],
    least: float = 0.0,
    tolerance: float = TOLERANCE,
    level: float = 1.0,
    good: float = 0.0,
) -> Iterator[tuple[Point, float]]:
    """Points with ever lower traces that meet the requirements, from one that does; each with the barriers' weight.

    `least` is about the trace that no requirement holds back. The barriers' first weight is a share of the distance.
    It ends early at a trace that is `good` enough.
    """
    levels = {each.while_moving(True) if point.variance.loop.periodic else each: level for each in requirements}
    distance = 1.0 if not least else float(np.clip(np.log(point.mean_trace / least), 10 * TOLERANCE, 1.0))
    weight = 0.1 * distance / np.sqrt(len(point.gains) * point.variance.states)
    for count in range(MOST_WEIGHTS if requirements else 1):
        before = point.objective
        iterations = WEIGHT_ITERATIONS * (1 if requirements else 3)
        point = descend(point, Cost(levels, weight), tolerance / 10, iterations, lambda trial: trial.mean_trace <= good)
        yield point, weight
        if point.mean_trace <= good:
            return
        # What is left to gain is in proportion to the weight. The first leaves less of the distance than a later one.
        if (before - point.objective if count else distance) < tolerance * (FALL - 1) and weight < tolerance:
            return
        weight /= FALL


def centred(point: Point, requirements: Sequence[Requirement], weight: float, level: float) -> Point:
    """The last point of `improve`, so near its weight's centre that the barriers' slopes are the requirements' prices.

    A gain that follows from prices alone misses a requirement by about the root of (what is left to gain / weight).
    A barrier leaves about its weight to spare, so less than the cube of that must be left.
    """
    return descend(point, Cost(dict.fromkeys(requirements, level), weight), weight**3, WEIGHT_ITERATIONS)


def first_minimum(trials: Iterable[Point]) -> Point | None:
    """The last before the trace rises again, once it is finite."""
    best = None
    for trial in trials:
        if best is not None and not trial.mean_trace < best.mean_trace:
            break
        best = trial if trial.mean_trace < np.inf else None
    return best


def _with_inflation(point: Point, terms: Bounded) -> Point | None:
    """Petersen's shares, from those that keep the nominal loop's moments least, each in its own units.

    Term j costs a_j / eps_j + b_j eps_j there. For a single state, the share 1 / (1 + sqrt(b / a) / reach) is the best.
    """
    variance, size = point.variance, point.variance.loop.size
    silent = VarianceLoop(
        variance.loop.scaled(1 - variance.members.sum(axis=0)), variance.start, 0, variance.members[:0], ()
    )
    nominal = unknowns(silent, point.mask, point.gains)
    if nominal.moments is None:
        return None
    X, sizes = nominal.moments[:-1], diagonal(nominal.moments[1:])
    weights = nominal.cost_to_go(diagonal_matrix(np.divide(1.0, sizes, out=np.zeros(sizes.shape), where=sizes > 0)))
    forms = point.closed.backward(ALL, weights)
    a, b = diagonal(forms) @ variance.members.T, terms.reach(sandwich(X, forms[:, :size, :size]))
    with np.errstate(all="ignore"):
        scores = np.log(np.nan_to_num(1 / (1 + np.sqrt(b / a) / terms.reach(X))).clip(*FIRST_SHARES))
    # Terms that read the same must share the range.
    return first_minimum(replace(point, scores=scores - shrink / 2) for shrink in range(12))


def _fair_scores(point: Point, power: float) -> Array | None:
    """Each term's share in proportion to the root of its cost, when the joins' factors are raised to this power.

    That is best to first order. None if the bound is then not finite.
    """
    variance = point.variance
    weakened = replace(point, variance=replace(variance, members=power * variance.members))
    if weakened.moments is None:
        return None
    weights, weakened.variance = weakened.cost_to_go(np.eye(variance.states)), variance
    sizes = np.abs(term_sizes(weakened, weights)) * point.shares**power + TINY
    # A term that zero gains silence keeps a share, or the gains could never leave zero.
    return 0.5 * np.log(sizes / variance.totals(sizes) + 1e-4 * point.mask.any())


def _with_shares(point: Point) -> Point | None:
    """The point with multipliers that give it a finite bound, if any are found."""
    if not point.scores.size:
        return None if point.moments is None else point
    if point.variance.independent is not None:
        return _with_inflation(point, point.variance.independent)
    carries_error = point.variance.members[:, 0] > 0
    # Where terms grow with the error, few shares leave it stable. Joins that are ever less weakened lead there.
    for power in WEAKENED:
        if (scores := _fair_scores(point, power)) is None:
            return None
        # What a join adds to the error's own term compounds over the steps, so that term may need a far larger share.
        if best := first_minimum(replace(point, scores=scores + shrink * carries_error) for shrink in range(12)):
            return best
        point = replace(point, scores=scores)
    return None


def unknowns(variance: VarianceLoop, mask: Array, gains: Array, multipliers: Array = NO_TERMS) -> Point:
    """The point with these gains and equal shares."""
    modes = () if variance.loop.modes is None else (len(variance.loop.modes.transition),)
    return Point(variance, mask, gains, np.zeros((len(gains), *modes, len(variance.members))), multipliers)


def start(variance: VarianceLoop, mask: Array, gains: Array, multipliers: Array = NO_TERMS) -> Point | None:
    """A point at or near these gains whose bound is finite."""
    return bounded(unknowns(variance, mask, gains, multipliers))


def bounded(point: Point) -> Point | None:
    """The same from a point, whose shares are chosen anew."""
    variance = point.variance
    if (found := _with_shares(point)) is not None or not (variance.loop.periodic and point.mask.any()):
        return found
    # At a loose level this is the plant with a discount, which any gains keep stable.
    stable = Decay(variance.loop, 1.0)
    path = tighten(point, [stable], goal=0.0, tolerance=1e-7, trace_weight=0.0)
    # The joins need some decay to spare, but a few levels give nearly all there is.
    candidates = islice((point for point, level in path if level < 1), STABLE_LEVELS)
    return next(filter(None, map(_with_shares, candidates)), None)
