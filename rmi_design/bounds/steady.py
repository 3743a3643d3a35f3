"""Gains that repeat for ever, and the bound that they settle under.

The proof is a matrix P > 0 that one period of the recursion takes to F(P) < P. If the error's moment is at most
c P for some c >= 1, the next is at most c F(P), since every term is either constant or proportional to a moment.
So it falls geometrically until it is under P, and then stays there. How P was found does not matter.
"""

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..gains.quadratic import Quadratic
from ..numerics.fixed_point import MomentMap, Unsettled, fixed_point, invariant, spectral_radius
from ..numerics.linalg import HUGE, Array, diagonal, diagonal_matrix, outer, sandwich, symmetric, times
from ..numerics.stability.modes import EDGE
from ..numerics.threads import scipy_on_one_thread
from ..pulse import beat
from .base import QuadraticMethod

# Where the best gain would leave the loop on the edge of stability, the design assumes this much more noise.
# The first share is of the errors' own sizes. The later ones are for a plant with next to no noise at all.
EXTRA_NOISES = (0.0, 1e-9, 1e-3, 1e3, 1e9, 1e15)
# The search for a fixed point stops only well under this share of its first guess.
GONE = 1e-20
# The precision of the fixed point, and the plain steps that bring the gains near enough for Newton's method.
# A large sensor network's is only a start for the optimiser, and each of its steps is dear.
PRECISE, ROUGH, LARGE = (1e-11, 8), (3e-2, 4), 100**2
UNSETTLED = "no gains were found under which the bound settles"


class Period(NamedTuple):
    """The state that a period ends in, the mean error's transition over it, and its gains."""

    state: Array
    carry: Array
    gains: list[Array]


def over_period(method: QuadraticMethod, state: Array, gains: Array | None) -> Period:
    """From this state, under these gains or else the closed form."""
    taken, carries, system = [], [], method.system
    for k in range(system.horizon):
        beat()
        move = method.move(k, state, system.links.scheduled(system.form.sampled(k)), None)
        taken.append(gain := method.gain(gains, k, move))
        assert move.carry is not None
        carries.append(move.carry(gain))
        state = move.step.following(gain)
    return Period(state, reduce(lambda earlier, later: times(later, earlier), carries), taken)


def period_map(method: QuadraticMethod, gains: Array | None, extra: Array | float = 0.0) -> MomentMap:
    def step(state: Array) -> tuple[Array, Array]:
        period = over_period(method, state, gains)
        return period.state + extra, period.carry

    return step


def settled_state(method: QuadraticMethod, gains: Array) -> Array:
    """The state of the recursion at the start of each period. Raises Unsettled."""
    state = invariant(period_map(method, gains), 0 * method.start(), method.distribution)
    if state is None:
        raise Unsettled("under these gains the bound does not settle: they are not provably stable in mean square")
    return state


def _first_guess(method: QuadraticMethod) -> Array:
    """A positive definite start, of about the sizes of the errors. From zero, a mode with no noise gets no gain."""
    state = 0 * method.start()
    for _ in range(max(1, 4 // method.system.horizon)):
        state = over_period(method, state, np.zeros((1, *method.structure.mask.shape))).state
    sizes = np.where(diagonal(state) > 0, diagonal(state), diagonal(method.start()))
    return diagonal_matrix(np.where(sizes > 0, sizes, sizes.max() or 1.0))


def _by_riccati(method: QuadraticMethod, extra: Array) -> Array | None:
    """SciPy's solution, for a time-invariant step with white terms alone and every gain entry free."""
    from scipy.linalg import solve_discrete_are

    schedule = method.schedule(0, 1) if method.system.horizon == 1 and method.structure.mask.all() else None
    if schedule is None or not schedule.H.size:
        return None
    A, Q, H, V = schedule.A[0], schedule.Q[0], schedule.H[0], schedule.V[0]
    Q = Q + (sandwich(A, extra) if schedule.filter else extra)
    unit = np.abs(Q).max() or 1.0
    try:
        with scipy_on_one_thread(len(A)):
            predicted = unit * solve_discrete_are(A.T, H.T, symmetric(Q) / unit, symmetric(V) / unit)
    except (np.linalg.LinAlgError, ValueError):
        return None
    step = Quadratic(predicted, H, V)
    return step.bound(step.best_gain(method.structure)) + extra if schedule.filter else predicted


def closed_form_gains(method: QuadraticMethod) -> Iterator[Array]:
    """The limit of the closed form; then, in case that does not settle, the limits with some more noise."""
    guess = _first_guess(method)
    tolerance, steps = ROUGH if method.view.regularisation and guess.size > LARGE else PRECISE
    for share in EXTRA_NOISES:
        step = period_map(method, None, share * guess)
        start = _by_riccati(method, share * guess)
        if start is None:
            start = reduce(lambda state, _: step(state)[0], range(max(1, steps // method.system.horizon)), guess)
        state, converged = fixed_point(step, start, tolerance, 80, method.distribution)
        if not converged and method.dense:
            state = _iterated(step, start)
        # An error that no noise keeps up falls towards zero, and a gain on it would be a ratio of two remainders.
        period = over_period(method, state * outer(diagonal(state) > GONE * diagonal(guess)), None)
        radius = spectral_radius(period.carry) if method.dense else 0.0
        if radius < EDGE:
            yield np.array(period.gains)
        if share >= 1e-3 and not EDGE <= radius < 1 / EDGE:
            return


def _iterated(step: MomentMap, state: Array) -> Array:
    """The recursion itself, where Newton's method has lost its way."""
    for _ in range(1000):
        following, _ = step(state)
        if not np.abs(following).max() < HUGE**0.5 or np.allclose(following, state, rtol=1e-9, atol=0):
            break
        state = following
    return state
