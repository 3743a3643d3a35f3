"""Whole-horizon refinement: with a structured gain, the best gain for one step is not the best overall."""

import numpy as np

from ... import ceilings
from ...bounds.base import Move, QuadraticMethod
from ...bounds.recursion import Progress, closed_form
from ...numerics.linalg import Array
from ..attempt import Attempt
from ..search.stepwise import Greedy
from .adjoints import Pass, forward, under
from .descent import ConstrainedDescent

MOST_SWEEPS = 100


def sweep_once(method: QuadraticMethod, last: Pass, share: float) -> Pass:
    """Backwards for each step's cost-to-go weight, then forwards minimising each weighted trace."""
    gains = last.path.own_gains
    slope = last.slope(np.broadcast_to(np.eye(method.system.states.total), last.path.own_bounds[1:].shape), last.cost)

    def choose(k: int, move: Move) -> Array:
        weight, old = slope.curvature[k][0], last.stages[k].move.step.quadratic(gains[k])
        step = move.step.quadratic(gains[k])
        # Under bursts each state of the chain has its own weight, and their mean misses this much of the gradient.
        missed = slope.gradient[k] / 2 - weight @ (gains[k] @ old.S - old.cross)
        best = method.structure.solve_weighted(weight, step.cross, step.S, missed)
        return gains[k] + share * (best - gains[k])

    return forward(method, choose, last.path.first_state)


def sweeps(method: QuadraticMethod, gains: Array, progress: Progress | None) -> Pass:
    """Sweep until the summed trace stops falling. With joined terms the weights are only first-order
    right, so a sweep that does not help is tried again at a shorter step."""
    best, share = under(method, gains), 1.0
    # A settled bound moves with the gain, which one sweep does not see, so shorter steps are worth trying.
    shortest = 1e-3 if method.system.clock.endless else 0.1
    for count in range(MOST_SWEEPS):
        trial = sweep_once(method, best, share)
        fall = 1 - trial.cost / best.cost if best.cost else 0.0
        if fall > 0:
            best = trial
            if method.system.clock.endless:
                share = min(1.0, 1.5 * share)
        else:
            share /= 2
        if abs(fall) < 1e-9 or share < shortest:
            break
        if progress:
            progress("refining", count + 1, MOST_SWEEPS)
    return best


def _cost(attempt: Attempt) -> float:
    return attempt.analysis._cost if attempt.analysis is not None and attempt.met else np.inf


def refined(search: Greedy, greedy: Attempt, improve: bool) -> Attempt:
    """The best certified design among the greedy one and its refinements; `greedy` if none is certified."""
    method = search.method
    free = len(method.structure.free[0])
    ceilings.require_memory(
        "refinement", free**2 * (method.system.horizon + 4), "use a sparser structure or refine=False"
    )
    complete = [attempt for attempt in search.attempts if attempt.analysis is not None]
    if search.options.forces_sdp and not complete:
        complete = [search.certified(closed_form(method))]
    if not free or not complete or complete[0].analysis is None:
        return greedy
    start = greedy if greedy.met else complete[0]
    candidate = search.certified(sweeps(method, start.path.own_gains, search.options.progress).path)
    if not candidate.met:
        descent = ConstrainedDescent(method, search.loop, search.options.progress)
        starts = [start] if start.met else [candidate, *complete]
        path = descent.run([attempt.path.own_gains for attempt in starts], improve)
        if path is None:
            return greedy
        candidate = search.certified(path)
    if not _cost(candidate) < _cost(greedy) * (1 - 1e-12):
        return greedy
    assert candidate.analysis is not None
    candidate.refined = True
    candidate.active_steps = np.flatnonzero(candidate.analysis.usage > 1 - 1e-3).tolist()
    return candidate
