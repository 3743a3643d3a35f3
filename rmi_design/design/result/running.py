"""How a design's fixed gains recover from their start and from missing samples."""

import numpy as np

from ...bounds.recursion import Recursion, Trajectory, follow, taking, under_gains
from ...bounds.settling import MOST_STEPS, covered_from
from ...files.exports.running import PART, Recovery
from ...numerics.blocks import variances
from ...numerics.linalg import Array, covering_factor, outer

# Two runs of one recursion agree within this share.
SAME = 1e-6


def _shares(path: Trajectory) -> Array:
    """Without output j, the error is larger by K_j times that innovation. Minkowski's inequality adds them up.

    The share is the root of the least c with K_j S_jj K_j' <= c P.
    """
    recursion, found = Recursion(path.method, path.first_state), []
    for _ in path.own_gains:
        move, gain = recursion.advance(taking(path.method, path.own_gains))
        sizes = [covering_factor(outer(column), recursion.bound) for column in gain.T]
        found.append(np.sqrt(np.maximum(sizes * move.step.innovation(), 0.0)))
    return np.array(found)


def _halving(path: Trajectory, most: int) -> int | None:
    """The bound's step is concave, so a small excess is the slowest to decay."""
    method, settled, period = path.method.running().in_view(transient=False), path.first_state, len(path.own_gains)
    state, steps = (1 + PART) * settled, 0
    while steps < most and state.shape == method.start().shape:
        count = period * (1 + steps // (8 * period))
        state, steps = under_gains(method, path.own_gains, count, state).last_state, steps + count
        if covering_factor(state, settled) <= 1 + PART / 2:
            return steps + period - 1
    return None


def _with_every_sample(path: Trajectory) -> Trajectory | None:
    """A design's bound is the mean over its losses, which the error with every sample there can be above."""
    method = path.method
    if not method.system.links.loses:
        return path
    whole = None if method.unobservable is not None else follow(method.running(), path.own_gains)
    return whole if whole is not None and whole.stopped is None else None


@np.errstate(all="ignore")
def recovery_of(whole: Trajectory, table: Array, decay: float) -> Recovery:
    """`table` has the variances that the export states."""
    system = whole.method.system
    if system.switched or (system.clock.infinite and not whole.method.dense):
        return Recovery()
    if (path := _with_every_sample(whole)) is None:
        return Recovery()
    own = variances(path.bounds)
    room = (1 + SAME) * np.divide(table, own, out=np.full(own.shape, np.inf), where=(own > 0) & (table < np.inf)).min(
        axis=1
    )
    rooms = None if (np.abs(room - 1) <= 2 * SAME).all() and (room >= 1).all() else room
    return _steady_recovery(path, rooms, decay) if system.clock.infinite else Recovery(rooms, settling=0)


def _steady_recovery(path: Trajectory, rooms: Array | None, decay: float) -> Recovery:
    method, system = path.method, path.method.system
    # The slowest mode tells whether following the recursion is worth the wait.
    most = MOST_STEPS // 5 if decay ** (MOST_STEPS // 5) < PART else 0
    settling = covered_from(path, 1 + PART, most)
    carries_bound = not method.rule.carries_more and method.distribution is None
    if not (carries_bound and system.depth == 1 and method.unobservable is None):
        return Recovery(rooms, settling=settling)
    start = (
        max(covering_factor(method.start(), path.first_state), method.in_view(transient=True).state_excess(0), 1.0) - 1
    )
    return Recovery(rooms, _shares(path), start, _halving(path, most), settling)
