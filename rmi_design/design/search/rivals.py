"""Gains that may beat the step-by-step ones.

The best gain for one step can be poor over many: each join inflates what no sensor sees. So zero gains, Kalman gains
and gains that look ahead are certified too, and the lowest bound that meets the requirements is kept.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import reduce

import numpy as np

from ...bounds.alternatives.boxes import Boxes, boxes_apply
from ...bounds.alternatives.metrics import linear_metrics
from ...bounds.kalman import kalman_gains
from ...bounds.recursion import closed_form, follow, stretch_of, under_gains
from ...bounds.terms.method import TermMethod
from ...numerics.linalg import Array, trace
from ..analysis import Analysis
from ..attempt import Attempt
from ..certify import adjoint_metrics, best_bound, keeps_growing, standing, tightest, uses_promises, weakens_guarantee
from ..refinement.adjoints import under
from ..refinement.sweeps import sweep_once
from .stepwise import Greedy

SWEEPS = 8
SCALES = (0.75, 1.3)

ZERO = "These are zero gains: no other gains that were tried have a lower bound."
KALMAN = "These are the Kalman gains of the nominal plant: no other gains that were tried have a lower bound."
AHEAD = "These gains were chosen for the whole horizon, since those of each step alone have a higher bound."


def certified(search: Greedy, gains: Array, origin: str | None) -> Attempt:
    """The gains under their best bound."""
    search.announce("certifying other gains")
    path = best_bound(search.method, gains)
    return Attempt(path, None if path.stopped else Analysis(path, search.loop), origin=origin)


def tightened(search: Greedy, attempt: Attempt) -> Attempt:
    """The same attempt under its best bound, if it found all its gains."""
    if attempt.analysis is None:
        return attempt
    path = tightest(attempt.path, attempt.path.own_gains)
    return attempt if path is attempt.path else replace(attempt, path=path, analysis=Analysis(path, search.loop))


def better_attempt(best: Attempt, rival: Attempt) -> Attempt:
    """Whether a rival meets gamma is costly to tell, so that is asked last."""
    if rival.analysis is None or (best.met and weakens_guarantee(best.path, rival.path)):
        return best
    if best.met and best.analysis is not None and not rival.analysis._cost < best.analysis._cost * (1 - 1e-9):
        return best
    return rival if rival.met else best


def gains_looking_ahead(method: TermMethod, gains: Array) -> Array | None:
    """Descent on the gains and the joins' weights in turn, each against the other's cost to come."""
    metrics = linear_metrics(method, gains)
    run = None if metrics is None else under(method.varied(metrics), gains)
    if run is None or run.path.stopped:
        return None
    for _ in range(SWEEPS):
        if (metrics := adjoint_metrics(run)) is None:
            break
        trials = (sweep_once(method.varied(metrics), run, share) for share in (1.0, 0.4))
        last, run = run, next((trial for trial in trials if trial.cost < run.cost), run)
        if run.cost > 0.995 * last.cost:
            break
    return run.path.own_gains


def _fixed_rivals(search: Greedy) -> Iterator[tuple[Array, str]]:
    method = search.method
    is_nominal = method.system.links.plain and not method.system.terms and method.system.links.protocol is None
    closed = search.closed_form
    kalman = closed.own_gains if is_nominal and closed.stopped is None else kalman_gains(method)
    if kalman is not None:
        yield kalman, KALMAN
    yield np.broadcast_to(0.0, search.closed_form.own_gains.shape), ZERO


def _cheaply_beaten(search: Greedy, best: Attempt, gains: Array) -> bool:
    """Where the plain bound is the only one, a rival is judged without the cost of an analysis."""
    if not best.met or best.analysis is None or np.array_equal(gains, best.path.own_gains):
        return best.met
    system, total = search.problem.system, best.analysis._cost * len(gains)
    if system.clock.endless:
        return not standing(follow(search.method, gains))[1] < best.analysis._cost
    # A poor rival shows as one within its first steps.
    state, done, size = None, 0, system.stack.total
    at_once = min(max(len(gains) // 5, 10_000 // size**2, 8), stretch_of(size))
    while done < len(gains) and total > 0:
        count = min(at_once, len(gains) - done)
        path = under_gains(search.method, gains, count, state, done)
        total -= np.inf if path.stopped else trace(path.own_bounds[1:]).sum()
        state, done = path.last_state, done + count
    return total <= 0


def _joined_rivals(search: Greedy, method: TermMethod, tried: list[Attempt]) -> Iterator[Attempt]:
    """Each is made from the best so far, to which the caller adds."""

    def leader() -> Attempt:
        return min((each for each in tried if each.origin != ZERO), key=lambda each: standing(each.path))

    plain = standing(search.closed_form)[1]
    short_sighted = min(standing(each.path)[1] for each in tried) < 0.95 * plain
    affordable = method.law is None and len(method.structure.free[0]) <= 2000
    if affordable and (short_sighted or search.options.refine) and leader().analysis is not None:
        with suppress(np.linalg.LinAlgError):
            search.announce("looking ahead")
            if (gains := gains_looking_ahead(method, leader().path.own_gains)) is not None:
                yield certified(search, gains, AHEAD)
    if uses_promises(method) and leader().analysis is not None:
        # A joint moment has no closed form, and the gains for the plain bound are off mainly in size.
        for scale in SCALES:
            first = start = leader()
            for _ in range(3):
                yield certified(search, scale * start.path.own_gains, AHEAD)
                if leader() is start:
                    break
                start = leader()
            if start is not first:
                break


def best_attempt(search: Greedy, greedy: Attempt, improve: bool) -> Attempt:
    """The best of the step-by-step design and its rivals. Without `improve`, any that meets the requirements."""
    method, options, system = search.method, search.options, search.problem.system
    best = tightened(search, greedy)
    free_to_choose = options.solver == "auto" and not (options.has_own_demands or method.keeps_own_gains)
    if not (free_to_choose and isinstance(method, TermMethod)) or greedy.crashed or (best.met and not improve):
        return best
    if not method.dense:
        if not (system.coupling.present and keeps_growing(greedy.path) and boxes_apply(method)):
            return best
        boxes = closed_form(method.varied(alternative=Boxes()))
        rivals = [] if boxes.stopped else [(boxes.own_gains, AHEAD)]
        rivals.append((np.zeros(boxes.own_gains.shape), ZERO))
        return reduce(better_attempt, (certified(search, *rival) for rival in rivals), best)
    if not method.joins:
        # With white terms alone, a full gain is the best for every step at once.
        if not best.met or (method.structure.mask.all() and greedy.weight is None and not greedy.sdp_steps):
            return best
        rivals = [rival for rival in _fixed_rivals(search) if not _cheaply_beaten(search, best, rival[0])]
        return reduce(better_attempt, (certified(search, *rival) for rival in rivals), best)
    tried = [best, *(certified(search, *rival) for rival in _fixed_rivals(search))]
    if greedy.path.own_gains is not search.closed_form.own_gains and search.closed_form.stopped is None:
        tried.append(certified(search, search.closed_form.own_gains, None))
    with np.errstate(all="ignore"):
        for rival in _joined_rivals(search, method, tried):
            tried.append(rival)
    search.rivals = tried
    return reduce(better_attempt, tried)
