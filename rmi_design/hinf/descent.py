"""Lowering gamma with no SDP, by descent on one gain at a time.

The gains achieve gamma exactly if, at any one step, Y < Pi^-1: here Y is the forward recursion, which holds the past,
and Pi the backward one, which holds the future. So the barrier -log det(I - Pi Y) is a convex function of that step's
gain alone, and one Newton step on it is a weighted least-squares problem with the weight (Pi^-1 - Y)^-1. A sweep takes
such a step at each k. The barrier's level then follows the gamma that was reached.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, cast

import numpy as np

from ..gains.quadratic import Quadratic
from ..gains.structure import Structure
from ..numerics.linalg import TINY, Array, diagonal, diagonal_matrix, sandwich
from ..numerics.threads import scipy_on_one_thread
from .certificate import BackwardStage, Certificate
from .loop import ErrorLoop
from .recursion import Energy

MOST_DESCENTS = 20
# The barrier stands this far above the gamma reached, at first and at last.
FIRST_GAP, LAST_GAP = 0.02, 0.002
MOST_FREE = 2000


def descent_applies(loop: ErrorLoop, structure: Structure) -> bool:
    """It needs a loop with no random or uncertain terms. With a full gain the closed form is already the best."""
    system = loop.system
    linear = not (loop.with_state or loop.lossy or loop.white or system.gain_noise) and loop.uncertainty is None
    sparse_gain = not structure.mask.all() and 0 < len(structure.free[0]) <= MOST_FREE
    return linear and sparse_gain and not system.clock.endless and system.horizon * loop.size * loop.width < 3e7


def _newton_step(step: Quadratic, gain: Array, storage: Array, structure: Structure) -> tuple[Array, Array]:
    """A gain with a lower barrier, and the Y that it gives."""
    from scipy.linalg import cho_factor, cho_solve

    half = np.linalg.cholesky(storage + 1e-12 * diagonal_matrix(diagonal(storage) + TINY))
    opened = sandwich(cast(Array, step.T), step.P)

    def room(K: Array) -> tuple[Array, Any, float]:
        taken = K @ (0.5 * step.S @ K.T - step.cross.T)
        Y = opened + taken + taken.T
        factor = cho_factor(np.eye(len(Y)) - sandwich(half.T, Y), check_finite=False)
        return Y, factor, float(np.log(diagonal(factor[0])).sum())

    Y, factor, value = room(gain)
    best = structure.solve_weighted(half @ cho_solve(factor, half.T, check_finite=False), step.cross, step.S)
    for share in (1.0, 0.3):
        with suppress(np.linalg.LinAlgError):
            trial = gain + share * (best - gain)
            following, _, reached = room(trial)
            if reached >= value:
                return trial, following
    return gain, Y


def _sweep(loop: ErrorLoop, gains: Array, level: float, structure: Structure) -> Array | None:
    stages: list[BackwardStage] = []
    if Certificate(loop, gains).initial_room(level, stages) is None:
        return None
    energy, swept = Energy(loop, level), np.empty(gains.shape)
    for k, stage in enumerate(reversed(stages)):
        swept[k], Y = _newton_step(energy.step(), gains[k], stage.storage, structure)
        energy.accept(swept[k], Y)
    return swept


def descending(loop: ErrorLoop, gains: Array, structure: Structure) -> Iterator[tuple[Array, float]]:
    """The gains, and then ever better ones, each with an estimate of its gamma. The estimates prove nothing."""
    gamma, gap = Certificate(loop, gains).estimate(), FIRST_GAP
    yield gains, gamma
    for _ in range(MOST_DESCENTS):
        try:
            with scipy_on_one_thread(loop.size):
                swept = _sweep(loop, gains, gamma * (1 + gap), structure)
        except np.linalg.LinAlgError:
            return
        if swept is None:
            return
        reached = Certificate(loop, swept).estimate()
        # A level that no longer holds the descent back is brought nearer.
        if gamma - reached < 0.15 * gap * gamma:
            if gap <= LAST_GAP:
                return
            gap = max(gap / 2, LAST_GAP)
        if reached < gamma:
            gains, gamma = swept, reached
            yield gains, gamma
