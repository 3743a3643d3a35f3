"""Many steps at once, where their noises are known in advance.

This is `Quadratic.best_gain` and `Quadratic.bound` with the per-step overhead taken out. The tests hold
the two against each other.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from ..kernels.loading import repays
from ..numerics.linalg import Array, diagonal_matrix, outer, symmetric
from ..numerics.rounding import reach, rms, unit
from ..numerics.threads import scipy_on_one_thread
from ..pulse import beat
from .compiled_steps import LARGEST_STATE, CompiledSteps
from .quadratic import Quadratic
from .schedule import Schedule
from .structure import Structure

# The allowance for rounding is left out where it is below this share of the bound, in every direction.
NEGLIGIBLE = 1e-11
# A bound that has moved by one step's rounding in so many steps moves by less than a double resolves.
AT_REST = 16
# The steps after which that is tested. A test costs about as much as 15 steps.
PIECES = (48, 96, 160, 256, 400, 640)


def _quick_gain(structure: Structure, cross: Array, S: Array) -> Array:
    if structure.scalar:
        size = S.diagonal()
        if 0.0 not in size.tolist():
            return cross * structure.keep / size
    elif structure.blocks is not None:
        factor, solution, failed = scipy.linalg.lapack.dposv(S * structure.blocks, (cross * structure.keep).T)
        pivots = zip(factor.diagonal().tolist(), S.diagonal().tolist(), strict=True)
        if not failed and all(pivot * pivot > 1e-11 * size for pivot, size in pivots):
            return solution.T
    return structure.solve(cross, S)


@dataclass(frozen=True)
class Stretch:
    """Gains and bounds, the starting bound first. `guarded` says that they needed the allowance for rounding."""

    gains: Array
    bounds: Array
    guarded: bool


def _unguarded(schedule: Schedule, P: Array, structure: Structure, given: Array | None) -> Stretch:
    steps, outputs, size = schedule.H.shape
    gains = np.empty((steps, size, outputs)) if given is None else given
    bounds = np.empty((steps + 1, size, size))
    bounds[0] = P
    identity, predicts_first = np.eye(size), schedule.filter
    for k, (A, Q, H, V) in enumerate(zip(schedule.A, schedule.Q, schedule.H, schedule.V, strict=True)):
        beat()
        if predicts_first:
            P = A.dot(P).dot(A.T) + Q
        if given is None:
            PHt = P.dot(H.T)
            K = gains[k] = _quick_gain(structure, PHt if predicts_first else A.dot(PHt), H.dot(PHt) + V)
        else:
            K = given[k]
        loop = (identity if predicts_first else A) - K.dot(H)
        P = loop.dot(P).dot(loop.T) + K.dot(V).dot(K.T)
        if not predicts_first:
            P += Q
        # The Joseph form damps the rounding in P - P' as it damps the error, so this can be rare.
        if not k % 8:
            P = 0.5 * (P + P.T)
        bounds[k + 1] = P
    return Stretch(gains, symmetric(bounds), guarded=False)


def _rounding_is_negligible(schedule: Schedule, stretch: Stretch) -> bool:
    """Whether NEGLIGIBLE * bound - diag(allowance) is positive definite at every step, tested all at once."""
    before = stretch.bounds[:-1]
    if schedule.filter:
        # The rounding of the prediction counts as a change in Q, of this size.
        sizes = reach(schedule.A, rms(before)) + rms(schedule.Q)
        steps = Quadratic(diagonal_matrix(sizes**2), schedule.H, schedule.V)
    else:
        steps = Quadratic(before, schedule.H, schedule.V, schedule.A, schedule.Q)
    allowance = steps.allowance(stretch.gains, steps.loop(stretch.gains))
    try:
        np.linalg.cholesky(NEGLIGIBLE * stretch.bounds[1:] - diagonal_matrix(allowance))
    except np.linalg.LinAlgError:
        return False
    return True


def _guarded(schedule: Schedule, P: Array, structure: Structure, given: Array | None) -> Stretch:
    gains, bounds = [], [P]
    for k in range(len(schedule.H)):
        beat()
        step = schedule.step(k, bounds[-1])
        gains.append(_quick_gain(structure, step.cross, step.S) if given is None else given[k])
        bounds.append(step.bound(gains[-1]))
    return Stretch(np.array(gains), np.array(bounds), guarded=True)


def _stretch(
    schedule: Schedule, P: Array, structure: Structure, gains: Array | None, guard: bool, work: int
) -> Stretch:
    steps, outputs, size = schedule.H.shape
    saving = 1e-5 * (1 + len(structure.groups) * (structure.blocks is None)) * max(steps, work // 4)
    if guard and outputs and size <= LARGEST_STATE and repays(saving):
        found = CompiledSteps(schedule, structure, gains, work).design(P, steps, NEGLIGIBLE)
        if found is not None:
            return Stretch(*found)
    with scipy_on_one_thread(size):
        stretch = _unguarded(schedule, P, structure, gains)
        if not guard or (np.isfinite(stretch.bounds).all() and _rounding_is_negligible(schedule, stretch)):
            return stretch
        return _guarded(schedule, P, structure, gains)


def _has_settled(stretch: Stretch) -> bool:
    """Whether its last bounds differ by no more than one step's rounding, and that is negligible."""
    last = stretch.bounds[-1]
    return not stretch.guarded and (abs(stretch.bounds[-AT_REST:] - last) <= unit(len(last)) * outer(rms(last))).all()


def riccati(
    schedule: Schedule, P: Array, structure: Structure, gains: Array | None = None, guard: bool = True, work: int = 0
) -> Stretch:
    """From the starting bound P, under these gains or else the closed form. An overflow shows as non-finite bounds.

    `work` is how many steps the whole job has, if these are only some.

    Under constant matrices and gains the bound mostly settles soon, and is then copied.
    """
    steps, outputs, size = schedule.H.shape
    if steps <= 2 * PIECES[0] or not schedule.is_constant:
        return _stretch(schedule, P, structure, gains, guard, work)
    taken, bounds, guarded, done = np.empty((steps, size, outputs)), np.empty((steps + 1, size, size)), False, 0
    for end in (*(end for end in PIECES if end < steps), steps):
        own = slice(done, end)
        given = None if gains is None else gains[own]
        piece = _stretch(schedule.part(own), P, structure, given, guard, work if end == steps else 0)
        taken[own], bounds[done : end + 1], P = piece.gains, piece.bounds, piece.bounds[-1]
        done, guarded = end, guarded or piece.guarded
        if _has_settled(piece) and (gains is None or (gains[end - AT_REST :] == gains[-1]).all()):
            break
    taken[done:], bounds[done:] = taken[done - 1], P
    return Stretch(taken, bounds, guarded)
