"""How a design's fixed gains recover from their start and from missing samples."""

import numpy as np

from ...bounds.recursion import Recursion, Trajectory, under_gains
from ...bounds.settling import MOST_STEPS, covered_from
from ...bounds.terms.method import TermMethod
from ...files.exports.running import NEAR, Running
from ...numerics.linalg import Array, covering_factor, divide
from ..analysis import Analysis


def _innovations(path: Trajectory) -> Array:
    """Their bounds, with every sample there."""
    method, gains, found = path.method, path.own_gains, []
    recursion = Recursion(method, path.first_state)
    for gain in gains:
        move, _ = recursion.advance(lambda k, move, gain=gain: (gain, move.step.bound(gain)))  # type: ignore[misc]
        spread = move.step.innovation()
        found.append(method.system.outputs.flatten(spread) if spread.ndim == 2 else spread)
    links, times = method.system.links, method.system.form.sampled(np.arange(len(gains)))
    # The bound is on the innovation times its arrival.
    arrives = links.arrival(times) * links.per_output(
        lambda c: 1 - c.loss.probability[0] if c.loss and c.loss.bursts else 1
    )
    return np.divide(found, arrives, out=np.zeros(arrives.shape), where=arrives > 0)


def _halving(path: Trajectory, most: int) -> int | None:
    """The bound's step is concave, so a small excess is the slowest to decay."""
    method, settled, period = path.method.given_arrivals(), path.first_state, len(path.own_gains)
    method = method.settled()
    state, steps = (1 + NEAR) * settled, 0
    while steps < most and state.shape == method.start().shape:
        count = period * (1 + steps // (8 * period))
        state, steps = under_gains(method, path.own_gains, count, state).last_state, steps + count
        if covering_factor(state, settled) <= 1 + NEAR / 2:
            return steps + period - 1
    return None


def running_of(analysis: Analysis, gated: bool) -> Running:
    path = analysis._path
    method, system = path.method, path.method.system
    if system.switched or method.reads_data or not (gated or (system.clock.infinite and method.dense)):
        return Running(settling=None if system.clock.infinite else 0)
    if not system.clock.infinite:
        return Running(_innovations(path))
    # The slowest mode tells whether following the recursion is worth the wait.
    most = MOST_STEPS // 5 if (analysis.decay or 0.0) ** (MOST_STEPS // 5) < NEAR else 0
    with np.errstate(all="ignore"):
        innovations, settling = _innovations(path), covered_from(path, 1 + NEAR, most)
        start = max(covering_factor(method.start(), path.first_state), method.transient().state_excess(0), 1.0) - 1
        carries_bound = isinstance(method, TermMethod) and method.alternative is None and method.law is None
        if not (carries_bound and method.dense and system.depth == 1 and method.unread is None):
            return Running(innovations, None, start, None, settling)
        # Without output j, the error is larger by K_j times that innovation. Minkowski's inequality adds them up.
        gains = path.own_gains
        sizes = np.array([(divide(K.T, P) * K.T).sum(axis=1) for K, P in zip(gains, path.own_bounds[1:], strict=True)])
        return Running(innovations, np.sqrt(sizes * innovations).max(axis=0), start, _halving(path, most), settling)
