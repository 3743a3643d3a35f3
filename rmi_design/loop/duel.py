"""A bound on E e' W e at one step, by prices that vary over the steps before it.

The weight X starts as W, and goes backwards through the priced steps. Once it has faded, a matrix bound P on the error
covers whatever is older:

    E e' W e  <=  tr(X P) + the sum over the steps of (what the noises add + the prices times the terms' sizes).

Any prices give a bound, and the best ones give the worst case itself. They are found in turns. An adversary goes
forwards with the worst terms, each scaled to its bound, and shows from below how large the error can be. The prices
then go backwards, and answer its moments. The turns end when the two agree.
"""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from ..numerics.blocks import enlarge
from ..numerics.linalg import TINY, Array, diagonal, diagonal_matrix, inner, symmetric, writable_diagonal
from ..numerics.rounding import rms
from ..pulse import beat
from .priced import PricedLoop, Terms
from .sweeps import last_mode, next_mode

# The look back ends once what is older holds this share of the bound, or the weight has grown by this factor.
OLDER, GROWN = 1e-3, 1e6
# The turns end once the bound is within this share of the adversary's error. That takes two, or on a platoon eight.
GAP, MOST_TURNS = 3e-3, 10
# In a descent, the next point's turns go on from this one's.
NEAR_TURNS = 2
# At the full pace, a turn that converges leaves under this share of the gap. A slower pace would run out of turns.
CLOSES, SLOWEST = 0.3, 0.25
# Each step adds this share of its sizes before they cancel, for rounding and for what the noises' roots leave out.
ALLOWANCE = 1e-11
# The prices answer a moment with this share of the matrix bound added, so that no term is taken to be free.
LEAST_MOMENT = 1e-9
# The prices stay this share above the least that is allowed, and are charged a tenth of that more. So the slack's
# inverse keeps the digits that the bound needs.
LEAST_SLACK = 1e-6
# A turn takes as long as so many multiplications: for each lag, and for each of its targets besides their matrices.
LAG_WORK, TARGET_WORK = 1e6, 7e3
# Targets are taken together up to so many numbers for each lag, which then stay in the processor's cache.
AT_ONCE = 200_000
# Under this, a size counts as zero. The square of a ratio to it is still a normal number.
NOTHING = 1e-75


class Targets(NamedTuple):
    """The E e(k+1)' weights[t] e(k+1), for k = steps[t]. The steps must not fall with t.

    Some bounds on them may be `known` already. Where the adversary exceeds one, no prices can improve on it.
    """

    steps: Array
    weights: Array
    known: Array | float = np.inf

    @classmethod
    def of(cls, steps: Array, rows: Array, size: int, known: Array | float = np.inf) -> "Targets":
        """From each one's M, for the weight M'M on the first entries of an eta of this size."""
        return cls(steps, enlarge(rows.mT @ rows, size), known)


class Lag(NamedTuple):
    """For the targets from `first` on, the step `at`: the weights on what it gives and on what it starts from.

    The `reactions` are those of the plant's terms and of the links', if it has any. So are the `prices`, in a row.
    """

    first: int
    at: Array
    after: Array
    before: Array
    cost: Array
    prices: Array
    reactions: Sequence[Array]


def lag_work(priced: PricedLoop, targets: int) -> float:
    """About how many multiplications one lag of a turn is worth."""
    return LAG_WORK + targets * prod(priced.loop.open.shape[1:-2]) * (TARGET_WORK + priced.loop.width**3)


def batches(priced: PricedLoop, targets: int) -> list[slice]:
    """The targets of each duel, so that a long horizon takes no more memory. A loop that repeats has one duel."""
    at_once = targets if priced.loop.periodic else AT_ONCE // priced.loop.width**2 + 1
    return [slice(first, first + at_once) for first in range(0, targets, at_once)]


def _scale(values: Array, pulls: Array) -> Array:
    """About the s > values that minimises s + sum pulls / (s - values), by Newton's method from below."""
    scale = (values * (1 + LEAST_SLACK) + np.sqrt(pulls) + NOTHING).max(axis=-1, keepdims=True)
    for _ in range(2 if values.shape[-1] > 1 else 0):
        squares = pulls / (slack := scale - values) ** 2
        total, bend = squares.sum(axis=-1, keepdims=True), (squares / slack).sum(axis=-1, keepdims=True) + TINY
        scale = scale + np.maximum(np.sqrt(total) - 1, 0.0) * total / bend
    return scale


def _roots(squares: Array, between: Array | None, terms: Terms, power: float) -> tuple[Array, Array]:
    """A power of a matrix, and its root's diagonal. It has the `squares` on its diagonal, and `between` where tied."""
    if between is None:
        return diagonal_matrix(squares**power), np.sqrt(squares)
    values, vectors = np.linalg.eigh(diagonal_matrix((1 + LEAST_MOMENT) * squares) + terms.tied * between)
    values = np.maximum(values, squares.min(axis=-1, keepdims=True) * LEAST_MOMENT)[..., None, :]
    return vectors * values**power @ vectors.mT, (vectors**2 * np.sqrt(values)).sum(axis=-1)


def _eliminated(form: Array, terms: Terms, nu: Array, allowed: Array) -> tuple[Array, Array, Array]:
    """The weight on what precedes the terms, their prices, and their reaction. The prices answer the moment of nu.

    The worst terms obey T d = Z_d nu, which gives the prices' proportions. One factor on them all is then chosen.
    """
    first, last, owners = terms.columns.start, terms.columns.stop, terms.owners
    rows, counts = form[..., first:last, :last], owners.sum(axis=0)
    coupling, own, pushed = rows[..., :first], rows[..., first:], rows @ nu[..., :last, :last] @ rows.mT
    costs = np.maximum(np.sqrt(np.abs(diagonal(pushed)) @ owners * allowed), diagonal(own) @ owners / counts * allowed)
    costs += LEAST_MOMENT * costs.sum(axis=-1, keepdims=True) + NOTHING
    between = pushed / (allowed @ owners.T)[..., None] if terms.tied.any() else None
    roots, prices = _roots((costs / allowed) ** 2 @ owners.T, between, terms, -0.25)
    values, vectors = np.linalg.eigh(roots @ own @ roots)
    turned, prices = (vectors := roots @ vectors).mT @ coupling, prices @ owners / counts
    pulls = np.abs((turned @ nu[..., :first, :first] * turned).sum(axis=-1))
    scale = _scale(values, pulls / (prices * allowed).sum(axis=-1, keepdims=True))
    solved = turned / (scale - values)[..., None]
    return form[..., :first, :first] + turned.mT @ solved, (1 + LEAST_SLACK / 10) * scale * prices, vectors @ solved


class Belief(NamedTuple):
    """The moments of nu that the prices answer, for each lag. Each turn moves them a `pace` towards the adversary's."""

    moments: Sequence[Array] = ()
    pace: float = 1.0


class Duel:
    """`values` bound the targets, and an adversary with these `moments` of nu has `attained` nearly as much.

    `bounds[k]` is a matrix bound on eta(k), for k = 0..N. The `belief` of a duel for gains nearby saves some turns.
    They end once the two are as `close` as this share, or else GAP.
    """

    def __init__(
        self,
        priced: PricedLoop,
        gains: Array,
        bounds: Array,
        targets: Targets,
        most_lags: int,
        belief: Belief | None = None,
        close: float | None = None,
    ) -> None:
        self.priced, self.closed, self.bounds, self.targets = priced, priced.loop.closed(gains), bounds, targets
        self._most_lags = most_lags if priced.loop.periodic else min(most_lags, int(targets.steps[-1]) + 1)
        self._modes = self.closed.mean.shape[1:-2]
        self._gross = priced.gross(self.closed).mT
        least = np.diag(LEAST_MOMENT * np.abs(diagonal(bounds[1:])).min(axis=0))
        self._least = enlarge(least, priced.loop.width if len(priced.links.readers) else priced.loop.size)
        self.values, self.belief = np.full(len(targets.steps), np.inf), belief or Belief()
        self.work = 0.0
        self._take_turns(close or GAP)

    def _take_turns(self, close: float) -> None:
        """An adversary who nearly has a free direction overreacts to the prices. They then answer its mean play."""
        pace, last_gap = self.belief.pace, np.inf
        last: list[tuple[Array, Array]] = []
        for _ in range(NEAR_TURNS if self.belief.moments else MOST_TURNS):
            answered, proved = self._price()
            self._attack()
            self.work += len(self.lags) * lag_work(self.priced, len(self.values))
            self.values, plays = np.fmin(self.values, proved), list(zip(answered, self.moments, strict=True))
            gap = float(np.max(proved / (self.attained + NOTHING))) - 1
            if gap > max(GAP, last_gap * (CLOSES if pace == 1 else 1.0)):
                pace, gap, plays = (pace / 2, last_gap, last) if pace == 1 else (max(pace / 2, SLOWEST), gap, plays)
            self.belief = Belief([new if pace == 1 else old + pace * (new - old) for old, new in plays], pace)
            last_gap, last = gap, plays
            if not ((self.values > (1 + close) * self.attained) & (self.attained < self.targets.known)).any():
                break

    def _per_target(self, values: Array) -> Array:
        return values.sum(axis=1) if self._modes else values

    def _in_modes(self, stack: Array) -> Array:
        return stack[:, None].repeat(self._modes[0], axis=1) if self._modes else stack

    def _older(self, at: Array) -> Array:
        """A bound on the moment of eta in each mode. One that is not known by mode counts in them all."""
        older = self._in_modes(self.bounds[at])
        if not self.priced.loop.periodic:
            older[at == 0] = self.priced.start
        return older

    def _allowed(self, terms: Terms, chances: Array, at: Array, nu: Array) -> tuple[Array, Array | bool]:
        """The bound on each E |d_j|^2 under this moment, and whether that is its constant."""
        most = terms.most * (chances[..., None] + NOTHING)
        if not len(terms.readers):
            return most, True
        moment = nu[..., : len(self._least), : len(self._least)] + self._least
        read = np.where(terms.reading, np.abs(terms.read(at, moment)) + NOTHING, np.inf)
        return np.minimum(read, most), most <= read

    def _inputs(self, at: Array, eta: Array, reactions: Sequence[Array] | None) -> Array:
        """The moment of nu when each term uses all of its bound. With no reactions, the terms are white."""
        priced, size, chances = self.priced, eta.shape[-1], self.priced.chances(at)
        nu = np.zeros((*eta.shape[:-2], self.closed.width, self.closed.width))
        writable_diagonal(nu)[...] = chances[..., None]
        nu[..., :size, :size] = eta
        for j, terms in enumerate(terms for terms in (priced.plant, priced.links) if len(terms.most)):
            own, before = terms.columns, slice(terms.columns.start)
            allowed, _ = self._allowed(terms, chances, at, nu)
            if reactions is None:
                writable_diagonal(nu)[..., own] = allowed @ terms.owners.T
                continue
            cross = reactions[j] @ nu[..., before, before]
            square = cross @ reactions[j].mT
            taken = np.abs(diagonal(square)) @ terms.owners / allowed + NOTHING
            between = square / (allowed @ terms.owners.T)[..., None] if terms.tied.any() else None
            factors, _ = _roots(taken @ terms.owners.T, between, terms, -0.5)
            nu[..., own, before], nu[..., own, own] = factors @ cross, factors @ square @ factors
            nu[..., before, own] = nu[..., own, before].mT
        return nu

    def _step_back(self, first: int, at: Array, weight: Array, nu: Array) -> Lag:
        priced, size = self.priced, weight.shape[-1]
        form = self.closed.backward(at, weight)
        writable_diagonal(form)[...] += ALLOWANCE * (self._gross[at] @ rms(weight)[..., None])[..., 0] ** 2
        cost: Array = np.zeros(())
        reactions: list[Array] = []
        chances, prices = priced.chances(at), np.zeros((*weight.shape[:-2], 0))
        for noises, terms in (priced.other_noises, priced.links), (priced.seen_noises, priced.plant):
            cost = cost + chances * diagonal(form)[..., noises].sum(axis=-1)
            if len(terms.most):
                allowed, constant = self._allowed(terms, chances, at, nu)
                form, own, reaction = _eliminated(form, terms, nu, allowed)
                cost, reactions = cost + (own * allowed * constant).sum(axis=-1), [reaction, *reactions]
                form = form + terms.charged(at, np.where(constant, 0.0, own)) if len(terms.readers) else form
                prices = np.concatenate([own, prices], axis=-1)
        return Lag(first, at, weight, symmetric(form[..., :size, :size]), self._per_target(cost), prices, reactions)

    def _answered(self, lag: int, at: Array) -> Array:
        """The moment of nu that the prices answer. The first time, that is the matrix bound with white terms."""
        if not (known := self.belief.moments):
            return self._inputs(at, self._older(at), None)
        # Past its oldest, the newest stands in. A moment that is too small would make the weight grow.
        return known[lag if lag < len(known) else 0][-len(at) :]

    def _price(self) -> tuple[list[Array], Array]:
        """The prices' turn. Returns the moments that they answer, and what they prove."""
        (steps, weights, _), periodic = self.targets, self.priced.loop.periodic
        weight = self._in_modes(weights)
        costs, older = np.zeros((2, len(steps)))
        start = inner(weights, self.bounds[steps + 1]) + NOTHING
        self.lags: list[Lag] = []
        answered = []
        for lag in range(self._most_lags):
            beat()
            first = 0 if periodic else int(np.searchsorted(steps, lag))
            at = (steps[first:] - lag) % self.closed.steps
            answered.append(self._answered(lag, at))
            self.lags.append(last := self._step_back(first, at, weight[-len(at) :], answered[-1]))
            weight = last_mode(self.closed, last.before)
            costs[first:] += last.cost
            older[first:] = self._per_target(inner(last.before, self._older(at)))
            self.faded = not ((older[first:] > OLDER * costs[first:]) & (periodic | (at > 0))).any()
            if self.faded or (periodic and not (older < GROWN * start).all()):
                break
        return answered, costs + older

    def _attack(self) -> None:
        """The adversary's turn."""
        oldest = self.targets.steps + 1 - len(self.lags)
        eta = self._older(oldest % self.closed.steps if self.priced.loop.periodic else oldest.clip(0))
        self.moments: list[Array] = []
        for lag in reversed(self.lags):
            beat()
            self.moments.insert(0, nu := self._inputs(lag.at, eta[lag.first :], lag.reactions))
            eta[lag.first :] = next_mode(self.closed, self.closed.forward(lag.at, nu))
        self.attained = inner(self.targets.weights, self._per_target(eta))

    def from_start(self, bounds: Array, factors: Array) -> Array:
        """For a loop that repeats, [k, target]: the bounds at k = 1, 2, ... of a run that has these matrix `bounds`.

        From step k on, its noises and terms are at most factors[k] times the loop's. So the same prices serve. Each
        target has a bound only at its own place in the period, and infinity elsewhere.
        """
        found = np.full((len(bounds) - 1, len(self.values)), np.inf)
        costs = np.cumsum([lag.cost for lag in self.lags], axis=0)
        for k, row in enumerate(found):
            lag = min(k, len(self.lags) - 1)
            values = factors[k - lag] * costs[lag] + self._per_target(inner(self.lags[lag].before, bounds[k - lag]))
            np.copyto(row, values, where=self.targets.steps == k % self.closed.steps)
        return found

    def storage(self) -> tuple[Array, Array]:
        """Weights S(k) for k = 0..N, and the prices at each step, under which E eta' S eta shrinks.

        The priced step is convex and homogeneous. So it takes the sum of mu^lag X(lag), under the same sum of the
        prices, to at most 1 / mu times itself, as long as what the last lag leaves is under the target's own weight.
        """
        steps, last = self.closed.steps, self.lags[0]
        S, prices = np.zeros((steps + 1, *last.before.shape[1:])), np.zeros((steps, *last.prices.shape[1:]))
        # Over all the lags mu gives e^2, far under what they have faded by.
        growth = np.exp(2 / len(self.lags))
        np.add.at(S, last.at + 1, last.after)
        for count, lag in enumerate(self.lags):
            np.add.at(prices, lag.at, growth**count * lag.prices)
            np.add.at(S, lag.at, growth ** (count + 1) * lag.before)
        if self.priced.loop.periodic:
            S[0] = S[-1] = S[0] + S[-1]
        else:
            S[0] += last.after[0]
        return S, prices
