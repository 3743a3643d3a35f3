"""A matrix bound from a storage function, for an f or h under which the joins do not settle.

A join counts each term once for every other, so on a large network it diverges where the error does not. This rule
carries the stronger claim E e' P^-1 e <= 1 instead, which implies E e e' <= P. Let the priced step take the weight
S(k+1) on the next error to B on this one. Then, by Minkowski's inequality for the terms of a fixed size,

    E e(k+1)' S(k+1) e(k+1)  <=  c  =  (sqrt(largest eigenvalue of B P + the noises' cost) + those terms' sizes)^2,

and the next P is c S(k+1)^-1. That holds for any S and any prices. It is loose, so the variances have prices of their
own, for which it covers what is older.
"""

from dataclasses import dataclass, field

import numpy as np

from ...gains.quadratic import Quadratic, Step
from ...loop.duel import ALLOWANCE, LEAST_SLACK
from ...loop.loop import Loop
from ...loop.priced import Terms, priced_loop
from ...loop.sweeps import last_mode
from ...lowering.network import Lowering
from ...lowering.view import Sample
from ...numerics.clock import at
from ...numerics.linalg import Array, diagonal, diagonal_matrix, largest_eigenvalue, root, sandwich, symmetric
from ...numerics.rounding import rms
from ..terms.rule import Move, Rule

# More than the inverse of S and an eigenvalue can lose, unless S is near singular in its own units.
ROUNDING = 1 + 1e-9


@dataclass(frozen=True, eq=False)
class Stored(Rule):
    """`weights` has S(k + 1) for each step, and `prices` has those of the terms that read the error."""

    weights: Array = field(default_factory=lambda: np.zeros(0))
    prices: Array = field(default_factory=lambda: np.zeros(0))
    carries_more = True

    def start(self, lowering: Lowering) -> Array:
        """E e' P0^-1 e is at most the number of entries, in each mode."""
        start = lowering.start()
        return start.size // start.shape[-1] * start

    def move(self, lowering: Lowering, k: int, state: Array, usable: Array | None, sample: Sample | None) -> Move:
        loop, S, prices = lowering.at(k).masked(usable), at(self.weights, k), at(self.prices, k)
        # A running estimator knows which samples arrive, and has no modes for their bursts.
        if S.ndim > state.ndim:
            S, prices = S.mean(axis=0), prices.mean(axis=0)
        return Move(StoredStep(loop, state, S, prices), None, lambda gain: np.zeros(state.shape[-2:]))


def _answered(form: Array, terms: Terms, prices: Array) -> Array:
    """The weight on what precedes the terms, when those that read it do their worst against these prices."""
    first, reading = terms.columns.start, np.flatnonzero(terms.owners @ terms.reading)
    owners, reading = terms.owners[reading][:, terms.reading], first + reading
    own, coupling = form[..., reading[:, None], reading], form[..., reading, :first]
    # Prices that were found with every sample there may be too low without one.
    roots = (prices @ owners.T)[..., None] ** -0.5
    used = largest_eigenvalue(roots * own * roots.mT)[..., None]
    prices = prices * np.where(used < 1 - LEAST_SLACK / 2, 1.0, 2 * used)
    worst = coupling.mT @ np.linalg.solve(diagonal_matrix(prices @ owners.T) - own, coupling)
    return form[..., :first, :first] + worst + terms.charged(0, prices @ np.eye(len(terms.most))[terms.reading])


class StoredStep(Step):
    def __init__(self, loop: Loop, state: Array, weight: Array, prices: Array) -> None:
        self.loop, self.state, self.weight, self.prices = loop, state, weight, prices
        self._priced = priced_loop(loop.stacked(), 1, state, 0, False)
        # A mode's share of the error is its state times its stationary chance.
        self._shares = np.ones((1, 1)) if loop.modes is None else loop.modes.distribution[:, None, None]

    def quadratic(self, gain: Array | None) -> Quadratic:
        """That of the joins, which is only a guide."""
        return self.loop.in_gain(self.loop.at_sample(self.state)).quadratic(gain)

    def innovation(self) -> Array:
        return self.loop.in_gain(self.loop.at_sample(self.state)).innovation()

    def _level(self, gain: Array) -> float:
        """c."""
        priced, size = self._priced, self.state.shape[-1]
        closed, chances = priced.loop.closed(gain[None]), priced.chances(0)[..., None]
        form, gross = closed.backward(0, weight := last_mode(closed, self.weight)), priced.gross(closed)[0]
        form = form + diagonal_matrix(ALLOWANCE * (rms(weight)[..., None, :] @ gross)[..., 0, :] ** 2)
        of_plant, of_links = np.split(self.prices, [priced.plant.reading.sum()], axis=-1)
        noises = fixed = 0.0
        for white, terms, prices in (
            (priced.other_noises, priced.links, of_links),
            (priced.seen_noises, priced.plant, of_plant),
        ):
            costs = (chances * diagonal(form)).reshape(-1, form.shape[-1]).sum(axis=0)
            noises += costs[white].sum()
            fixed += np.sqrt(costs[terms.columns][terms.owners @ terms.reading == 0]).sum()
            form = _answered(form, terms, prices) if terms.reading.any() else form
        carried = largest_eigenvalue(sandwich(root(self._shares * self.state).mT, symmetric(form[..., :size, :size])))
        return float(ROUNDING * (np.sqrt(carried.max() + noises) + fixed) ** 2)

    def following(self, gain: Array, bound: Array | None = None) -> Array:
        return self._level(gain) * symmetric(np.linalg.inv(self.weight)) / self._shares

    def bound(self, gain: Array) -> Array:
        return (self._shares * self.following(gain)).reshape(-1, *self.state.shape[-2:]).sum(axis=0)
