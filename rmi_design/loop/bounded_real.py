"""The backward Riccati recursion of the bounded real lemma.

With Z the weight on nu = [eta; d] that the storage matrix Pi(k+1) gives, and `levels` the price of each entry of d,

    slack = diag(levels) - Z_dd,        reaction = slack^-1 Z_de,        Pi(k) = cost(k) + Z_ee + Z_ed reaction.

The output's energy is below the priced energy of d exactly if every slack is positive definite. The worst d is
reaction eta.

Under a Markov chain each mode has its own slack and reaction, so the disturbance may know the mode. The storage that a
step weighs with is the mean over the mode that follows.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import scipy

from ..numerics.fixed_point import is_definite, own_sizes, with_margin
from ..numerics.linalg import TINY, Array, diagonal, diagonal_matrix, symmetric, times
from ..numerics.units import reached_sizes
from ..pulse import beat
from .bounded import Bounded, weighted_reads
from .inputs import InputMoments, driven, in_windows
from .state_space import ClosedLoop, StateSpace
from .sweeps import carried_back, costs_to_go, last_mode, moment_shape, moments

# The share of its own diagonal by which a periodic storage lies above its image, for each of Newton's steps.
# Near the least level a step only halves the distance. A larger margin covers a solve that has lost digits.
MARGINS = (1e-10,) * 20 + (1e-8,) * 10 + (1e-5,) * 10
# Rounding of 1e-16 between two entries must be under the geometric mean of their margins, here with 1,000 to spare.
LEAST_WEIGHT = 1e-6
# A rough solve may leave a step this share of the last one too high, but no more.
FALLS = 1e-3
# From so many states on, a step takes its time in arithmetic, and not in calls.
WIDE = 32
# Raised by this share of its diagonal, a storage has a Cholesky factor in spite of rounding, even if it is singular.
FACTORED = 1e-12


@dataclass(frozen=True)
class Supply:
    """What is weighed: eta' costs[k] eta against sum_j levels[j] d_j^2.

    White disturbances of different kinds are uncorrelated, and cannot react. `white` is then 1 within each kind.
    `on_inputs[k]` is a further weight on nu.
    """

    costs: Array
    levels: Array
    white: Array | None = None
    on_inputs: Array | None = None


@dataclass(frozen=True)
class Energies:
    """A loop, and what gamma weighs in it. `outputs` holds L'L for each step, and `white` is as in `Supply`.

    The last entries of d are the `bounded` terms, with |d_j| <= |E_j eta|. Each has the price gamma^2 multiplier_j, and
    adds gamma^2 multiplier_j |E_j eta|^2 to the output's energy. That covers the price, so any multipliers give an
    upper bound on gamma. A term that reads the last `late` entries of eta is bounded by them one step after it acts.

    `groups` labels each entry of d by its kind.
    """

    loop: StateSpace
    outputs: Array
    bounded: Bounded | None = None
    white: Array | None = None
    groups: Array = field(default_factory=lambda: np.zeros(0))
    late: int = 0

    def prices(self, multipliers: Array, free: float = 1.0) -> Array:
        """Of each entry of d, over gamma^2. The others than the bounded terms cost `free`."""
        own = multipliers if self.bounded is None else multipliers[self.bounded.owners.argmax(axis=1)]
        return np.r_[np.full(self.loop.width - self.loop.size - len(own), free), own]

    def supply(self, gamma: float, multipliers: Array, level: float = 1.0) -> Supply:
        """For level times gamma. Above level 1 the bounded terms shrink too, so a stable loop meets some level."""
        prices = gamma**2 * self.prices(max(level, 1.0) ** 2 * multipliers, level**2)
        if self.bounded is None:
            return Supply(self.outputs, prices, self.white)
        F = weighted_reads(self.bounded, gamma**2 * multipliers)
        return Supply(self.outputs + F.mT @ F, prices, self.white)

    @property
    def owing(self) -> Bounded | None:
        """The terms as they read eta after the last step of a finite horizon. Only the late ones still do."""
        if self.bounded is None or not self.late or self.loop.periodic:
            return None
        late = np.arange(self.loop.size) >= self.loop.size - self.late
        return replace(self.bounded, reads=self.bounded.reads[-1] * late)

    def last_storage(self, last: Array, gamma: float, multipliers: Array) -> Array:
        """Pi(N), from L'L."""
        if (terms := self.owing) is None:
            return last
        F = weighted_reads(terms, gamma**2 * multipliers)
        return last + F.mT @ F


@dataclass(frozen=True)
class Storage:
    """Pi(k) for k = 0..N, and the log-determinant of all the slacks. Only a slope needs the worst d of each step."""

    matrices: Array
    log_det: float
    reactions: Callable[[], Array]
    inverse_slacks: Callable[[], Array]


def _inverses(factors: Array) -> Array:
    """Of the matrices whose Cholesky factors these are."""
    inverses, lower = np.empty(factors.shape), np.tri(factors.shape[-1], dtype=bool)
    for step in np.ndindex(factors.shape[:-2]):
        half = scipy.linalg.lapack.dpotri(factors[step], 1)[0]
        inverses[step] = np.where(lower, half, half.T)
    return inverses


def _eliminated(slack: Array, coupling: Array) -> tuple[Array, Array]:
    """The slack's Cholesky factor, and slack^-1 coupling. Raises LinAlgError unless the slack is positive definite."""
    if slack.ndim > 2:
        return np.linalg.cholesky(slack), np.linalg.solve(slack, coupling)
    factor, solution, failed = scipy.linalg.lapack.dposv(slack, coupling, 1)
    if failed:
        raise np.linalg.LinAlgError
    return factor, solution


def pull_back(closed: ClosedLoop, supply: Supply, last: Array, first: int = 0) -> Storage | None:
    """From Pi(N) = `last` to Pi(`first`). None if a slack is not positive definite.

    With modes, each storage is the mean given the mode before it, but for a first one that has no step before it.
    """
    steps, size, levels = closed.steps, closed.loop.size, np.diag(supply.levels)
    if closed.plain and supply.white is None and supply.on_inputs is None and WIDE <= size <= len(levels):
        return _pull_back_on_eta(closed, supply, last, first)
    matrices = np.zeros((steps + 1, *moment_shape(closed)))
    factors, reactions = (np.zeros((steps, *matrices.shape[1:-2], len(levels), width)) for width in (len(levels), size))
    matrices[steps] = last
    for k in reversed(range(first, steps)):
        beat()
        form = closed.backward(k, matrices[k + 1])
        form = form if supply.on_inputs is None else form + supply.on_inputs[k]
        coupling, used = form[..., size:, :size], form[..., size:, size:]
        try:
            factors[k], reaction = _eliminated(
                levels - (used if supply.white is None else used * supply.white), coupling
            )
        except np.linalg.LinAlgError:
            return None
        storage = form[..., :size, :size] + supply.costs[k]
        if supply.white is None:
            reactions[k] = reaction
            storage += times(coupling.mT, reaction)
        # Rounding leaves a skew part, which this recursion does not damp.
        storage = storage if k % 4 else symmetric(storage)
        matrices[k] = last_mode(closed, storage) if k or closed.loop.periodic else storage
    log_det = 2 * float(np.log(diagonal(factors[first:])).sum())
    found = Storage(matrices, log_det, reactions.view, partial(_inverses, factors))
    return found if np.isfinite(matrices[first]).all() else None


def _reactions(closed: ClosedLoop, levels: Array, V: Array) -> Array:
    F, G = np.split(closed.mean, [closed.loop.size], axis=-1)
    return in_windows(closed.loop, lambda k: (V[k] @ G[k] / levels).mT @ (V[k] @ F[k]))


def _inverse_slacks(closed: ClosedLoop, levels: Array, V: Array) -> Array:
    G, D = closed.mean[..., closed.loop.size :], np.diag(1 / levels)
    return in_windows(closed.loop, lambda k: D + (half := V[k] @ G[k] / levels).mT @ half)


def _pull_back_on_eta(closed: ClosedLoop, supply: Supply, last: Array, first: int) -> Storage | None:
    """The same for a plain loop [F, G] with more disturbances than states, by matrices of the states' size alone.

    With Pi(k+1) = U'U and D = diag(1 / levels), the slack is definite exactly if C C' = I - U G D G' U' is. Then

        V = C^-1 U,    Pi(k) = cost(k) + F'V'V F,    reaction = D G'V'V F,    slack^-1 = D + D G'V'V G D.
    """
    steps, size, lapack, roots = closed.steps, closed.loop.size, scipy.linalg.lapack, supply.levels**-0.5
    matrices, V, pivots = np.zeros((steps + 1, size, size)), np.zeros((steps, size, size)), np.ones((steps, size))
    matrices[steps], identity = last, np.eye(size)
    for k in reversed(range(first, steps)):
        beat()
        U, singular = lapack.dpotrf(with_margin(matrices[k + 1], FACTORED, TINY / FACTORED).T)
        pushed = U @ closed.mean[k, :, size:] * roots
        C, failed = lapack.dpotrf((identity - pushed @ pushed.T).T, 1)
        if singular or failed:
            return None
        V[k], pivots[k] = scipy.linalg.blas.dtrsm(1.0, C, U, lower=1), C.diagonal()
        moved = V[k] @ closed.mean[k, :, :size]
        matrices[k] = moved.T @ moved + supply.costs[k]
    log_det = 2 * np.log(pivots).sum() + (steps - first) * np.log(supply.levels).sum()
    worst = (partial(part, closed, supply.levels, V) for part in (_reactions, _inverse_slacks))
    return Storage(matrices, float(log_det), *worst) if np.isfinite(matrices[first]).all() else None


def worst_moments(closed: ClosedLoop, storage: Storage, start: Array) -> tuple[Array, InputMoments]:
    """Those of eta for k = 0..N and of nu for k = 0..N-1, under d = reaction eta + noise of covariance slack^-1.

    Raises LinAlgError if they have no bound.
    """
    noise, reactions = InputMoments(closed.loop.size, covariances=storage.inverse_slacks()), storage.reactions()
    if (X := moments(closed.restricted(reactions), driven(closed, noise), start)) is None:
        raise np.linalg.LinAlgError
    return X, noise._replace(eta=X[:-1], reactions=reactions)


def _least_weights(closed: ClosedLoop, supply: Supply) -> Array:
    """For each entry of eta, a weight that adds next to nothing to what the disturbances cost, in any units.

    An entry that the output never reads needs a margin too, and one above the rounding of the other entries.
    """
    moves, driven = np.hsplit(closed.acts_on(), [closed.loop.size])
    return LEAST_WEIGHT / reached_sizes(moves, np.sqrt(driven**2 @ (1 / supply.levels))) ** 2


def _still_storage(closed: ClosedLoop, supply: Supply, least: Array) -> Array | None:
    """That under no disturbance at all, which lies below every other. None if the loop is unstable."""
    size = closed.loop.size
    costs = np.zeros((closed.steps, *moment_shape(closed))) + supply.costs
    costs += 0.0 if supply.on_inputs is None else supply.on_inputs[..., :size, :size]
    costs[0] += diagonal_matrix(MARGINS[0] * own_sizes(supply.costs[0], least))
    # The cost at step k + 1 is on the moment that step k gives.
    weights = costs_to_go(closed.restricted(), last_mode(closed, np.roll(costs, -1, axis=0)))
    return None if weights is None else weights[-1]


def _by_newton(closed: ClosedLoop, supply: Supply, storage: Array, least: Array, last: float) -> Storage | None:
    """The steps rise under every stable reaction. So one that falls by more than the `last` could err ends them."""
    for margin in MARGINS:
        if (found := pull_back(closed, supply, storage)) is None:
            return None
        image, sizes = found.matrices[0], own_sizes(storage, least)
        if last < np.inf and is_definite(storage - image) and is_definite(storage):
            return found
        units = np.sqrt(sizes.reshape(-1, closed.loop.size).max(axis=0))
        missed = image + diagonal_matrix(margin * sizes) - storage
        change = carried_back(closed.restricted(found.reactions()), missed, units)
        if change is None or (shares := diagonal(change) / sizes).min() < -FALLS * last - margin:
            return None
        storage, last = storage + change, np.abs(shares).max()
    return None


def periodic_storage(
    closed: ClosedLoop, supply: Supply, near: Storage | None = None, insists: bool = True
) -> Storage | None:
    """A Pi > 0 that one period takes to a smaller matrix, with every slack positive definite. None if none is found.

    Summing that inequality over time bounds the output's energy, and shows the loop stable.

    Under a fixed reaction the recursion is linear, and its solution gives a worse reaction. That is Newton's method.
    From below, its steps rise to the least solution, or break a slack if there is none. From a storage `near` that
    one they are fewer, but may miss it. So a search that `insists` then starts again from below.
    """
    least = _least_weights(closed, supply)
    if near is not None and ((found := _by_newton(closed, supply, near.matrices[-1], least, np.inf)) or not insists):
        return found
    still = _still_storage(closed, supply, least)
    return None if still is None else _by_newton(closed, supply, still, least, 1.0)
