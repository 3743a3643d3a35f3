"""The plant's part of a step, and the moments of the true state.

    x(k+1) = A x + noise + sum_j r_j

The noise is white: the process noise and the random gains on the state. The r_j may be correlated with
anything: the uncertain gains, the remainder of f, and what the algebra leaves out of A.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from threading import RLock
from typing import Any

import numpy as np

from ..loop.bounded import Bounded, young
from ..numerics.joining import join
from ..numerics.linalg import TINY, Array, diagonal, diagonal_matrix, outer, positive_part, symmetric
from ..numerics.rounding import rms
from ..pulse import beat
from ..system.requirements.unobservable import state_projectors
from .algebra import Algebra
from .view import Sample

# Searches pass over the horizon many times, so up to this length every step's moments are kept.
KEPT_STEPS = 128
# A window of the loop has at most so many steps, and about so many numbers in each of its matrices.
WINDOW, WINDOW_NUMBERS = 64, 1_000_000
# A bound that rises by less over the second half of its steps has about settled.
GROWS = 1.2
# Past this ratio of variances, the terms of f or of a scalar delta are always taken in each state's own unit.
UNLIKE = 1e3
# A state that keeps more of its variance in a step counts as this slow. One that keeps it all would have no unit.
SLOWEST = 0.99
# Threads that work on one problem share its state's moments. A lock of the module's leaves the problem picklable.
IN_TURN = RLock()


def window_steps(size: int) -> int:
    return min(max(WINDOW_NUMBERS // size**2, 1), WINDOW)


def _variances(terms: Sequence[Bounded]) -> Array:
    """The sum of the terms' own, for each state."""
    return sum((diagonal(term.moment(np.ones(term.count))) for term in terms), np.zeros(()))


def _per_unit(sizes: Array) -> Array:
    """The metric that weighs each state against its own size."""
    return diagonal_matrix(1 / np.where(sizes > TINY, sizes, np.inf))


@dataclass(frozen=True)
class StateMoments:
    """The true state as s = nominal + d: a noise-free trajectory, a bound on E[d d'], and one on E[s s']."""

    nominal: Array
    deviation: Array
    second: Array


class PlantBound:
    """With `nominal`, every uncertain parameter is zero, which is one admissible value.

    It keeps the moments of the last period, and of so many steps as its `memory` says.
    """

    def __init__(self, algebra: Algebra, nominal: bool, memory: int = 1) -> None:
        self.algebra, self.system = algebra, algebra.system
        system, self.nominal = self.system, nominal
        self.state_gains = [term for term in system.state_gains if not (nominal and term.uncertain)]
        self.uncertain_gains = [] if nominal else system.uncertain_gains
        self.reads_state = bool(self.state_gains or self.uncertain_gains)
        self.white = system.f is None and not self.uncertain_gains
        # The estimator knows a run-time input, but an offline bound knows only its size.
        self._steered = system.inputs.count > 0 and system.inputs.bounded and not nominal
        # Whether the state's deviation from its noise-free trajectory has zero mean.
        self.centred = self.white and not self._steered
        self._memory = max(memory, system.horizon + 1 if system.clock.infinite else 1)
        self._states: dict[int, StateMoments] = {}
        self._cycle_from: int | None = None
        self._last_noise: tuple[Any, ...] = (None,)

    @cached_property
    def own_algebra(self) -> Algebra:
        """That of the true state, which forgets other modes than the error does."""
        algebra = self.algebra
        return (
            Algebra(self.system, algebra.rounding, state_projectors(self.system)) if algebra.across_nodes else algebra
        )

    @cached_property
    def own_units(self) -> bool:
        """Whether the joins of the state's recursion weigh each state in its own unit, and not by the plain trace.

        As a rule the plain trace is the tighter. But it can swamp a state whose unit is small, and then keeps growing.
        """
        # The trial would double the time of a bound per node.
        return self.algebra.across_nodes and self.system.kept(("own units", self.nominal), self._own_units_win)

    @np.errstate(all="ignore")
    def _own_units_win(self) -> bool:
        """Only if no state loses by them: the error may read just that one."""

        def variances(own_units: bool) -> Array:
            trial, steps = PlantBound(self.algebra, self.nominal), min(self.system.horizon, KEPT_STEPS)
            trial.own_units = own_units
            return np.fmin([diagonal(trial.state(k).second) for k in (steps // 2, steps)], np.inf)

        middle, last = variances(False)
        return not (last < GROWS * middle).all() and bool((variances(True)[1] <= last).all())

    def noise(self, k: int, second: Array | None) -> Array:
        """The white noise's moment. `second` bounds E[s s'], and is needed only for random gains on the state."""
        if second is None or not self.state_gains:
            return self.algebra.white(k)
        # The error's step and the state's ask in turn for the same.
        if (last := self._last_noise)[0] != k or last[1] is not second:
            blocks = self.algebra.current_blocks(second)
            self._last_noise = last = (
                k,
                second,
                self.algebra.white(k, [term.moment(k, blocks) for term in self.state_gains]),
            )
        return last[2]

    def transition(
        self, k: int, moment: Array, point: Array, sample: Sample | None = None, own: bool = False
    ) -> tuple[Array, list[Bounded]]:
        """How a deviation from `point` with this moment moves: a matrix, and terms of unknown correlation.

        `own` says that it is the state's own deviation.
        """
        algebra, f, u = self.own_algebra if own else self.algebra, self.system.f, None if sample is None else sample.u
        slopes, terms = (None, []) if f is None else algebra.linearized(f, k, point, u, moment, sample is not None)
        return algebra.transition(k, slopes), [*terms, *map(Bounded, algebra.left_out(k, moment))]

    def _is_unlike(self, sizes: Array) -> bool:
        """Whether the plain trace would lose sight of a state that f may move by itself."""
        if self.system.f is None or not self.algebra.across_nodes:
            return False
        return bool(sizes.max() > UNLIKE * sizes.min(where=sizes > TINY, initial=np.inf))

    def joined(self, terms: Sequence[Bounded]) -> Array:
        """The join of some parts of the state, in each state's own unit where those are far apart."""
        sizes = np.ones(1) if self.system.f is None else _variances(terms)
        return young(terms, _per_unit(sizes) if self._is_unlike(sizes) else None)

    def about(self, nominal: Array, deviation: Array) -> StateMoments:
        """E[s s'] is the sum of the two moments if the deviation has zero mean, and their join otherwise."""
        square = self.algebra.outer(nominal)
        second = square + deviation if self.centred else self.joined([Bounded(square), Bounded(deviation)])
        return StateMoments(nominal, deviation, second)

    def first_state(self) -> StateMoments:
        system = self.system
        nominal = system.stacked(system.x0)
        deviation = self.algebra.initial_covariance()
        if not self.centred and system.f is None and not system.has_input:
            # Measured from zero, which is then a trajectory too, the state needs no join with its mean.
            return self.about(np.zeros(nominal.shape), deviation + self.algebra.outer(nominal))
        return self.about(nominal, deviation)

    def next_deviation(self, k: int, state: StateMoments) -> Array:
        """The deviation d obeys the prediction, with no correction. For a scalar delta, (A + delta E) d has the moment

            A D A' + delta (A D E' + E D A') + delta^2 E D E'.

        The cross term is known up to its sign, so its absolute value covers it. Joining would charge for full
        correlation, and make a stable plant look unstable.
        """
        algebra, D, noise = self.algebra, state.deviation, self.noise(k, state.second)
        A, terms = self.transition(k, D, state.nominal, own=True)
        directions, moved = algebra.directions(k, self.uncertain_gains), algebra.moved(A, D)
        terms += map(Bounded, algebra.by_norm(k, self.uncertain_gains, state.second))
        terms += [Bounded(outer(E @ state.nominal)) for E in directions if state.nominal.any()]
        if self._steered:
            terms.append(Bounded(algebra.correlated(self.system.inputs.node_moments(k))))
        if not (directions or terms):
            return moved + noise
        squares = [algebra.moved(E, D) for E in directions]
        # A state's own unit is what a step adds to it. Against that a slow one is large, and so a join spares it.
        sizes = diagonal(sum(squares, moved + noise)) + _variances(terms)
        units = sizes * (1 - np.minimum(diagonal(A) ** 2, SLOWEST))
        if directions:
            like = self.own_units or sizes.max() > UNLIKE * sizes.min()
            crosses = (2 * symmetric(A @ D @ E.T) for E in directions)
            moved = moved + join(squares, _per_unit(units) if like else None)
            moved = sum((2 * positive_part(C, diagonal_matrix(units) if like else None) - C for C in crosses), moved)
        metric = _per_unit(units) if self.own_units or self._is_unlike(sizes) else None
        return young([Bounded(moved), *terms], metric) + noise

    def _within_cycle(self, k: int) -> int:
        first = self._cycle_from
        return k if first is None or k < first else first + (k - first) % self.system.horizon

    def _repeats(self, k: int) -> bool:
        """Whether, with no end to time, the moments at step k are those of a period earlier but for rounding."""
        earlier, now = self._states.get(k - self.system.horizon), self._states[k]
        if earlier is None or not self.system.clock.infinite or k % 16:
            return False
        if self.system.f is not None and not self.system.f.seems_to_repeat:
            return False
        sizes = outer(rms(now.second))
        moved = self.algebra.outer(now.nominal - earlier.nominal)
        return bool(
            (np.abs(now.deviation - earlier.deviation) <= 1e-15 * sizes).all()
            and (np.abs(moved) <= 1e-30 * sizes).all()
        )

    def state(self, k: int) -> StateMoments:
        """The true state's moments at step k. They owe nothing to the gains, so they are kept."""
        with IN_TURN:
            return self._followed_to(k)

    def _followed_to(self, k: int) -> StateMoments:
        known, k = self._states, self._within_cycle(k)
        if k in known:
            return known[k]
        if not known or k < next(iter(known)):
            known.clear()
            known[0], self._cycle_from = self.first_state(), None
        for j in range(next(reversed(known)), k):
            beat()
            deviation = self.next_deviation(j, known[j])
            known[j + 1] = self.about(self.own_algebra.advance(j, known[j].nominal), deviation)
            if self._repeats(j + 1):
                self._cycle_from = j + 1 - self.system.horizon
                return known[self._within_cycle(k)]
            known.pop(j - self._memory, None)
        return known[k]
