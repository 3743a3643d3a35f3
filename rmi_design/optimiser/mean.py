"""The priced bound on the mean of the trace over time, as the optimiser's objective.

With a weight W at every step and one price for each term and step, the storage follows the bounded real lemma:

    X(k) = W + sum_j T_j reads_j' reads_j + the priced step of X(k+1),
    the sum of the traces <= tr(X(0) start) + the sum of (what the noises add + the prices times the terms' sizes).

One step can lie above that mean, so it only chooses gains. It needs no look back, and so serves slow and large loops.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..loop.bounded_real import Storage, Supply, periodic_storage, pull_back
from ..loop.inputs import InputMoments, innovations
from ..loop.priced import PricedLoop, Terms
from ..loop.state_space import ALL, ClosedLoop
from ..loop.sweeps import moments
from ..numerics.blocks import enlarge
from ..numerics.linalg import TINY, Array, diagonal, inner, sandwich
from .path import first_minimum
from .point import Point, Slope

# A term that zero gains silence starts at this share of the largest price, or the gains could never leave zero.
LEAST_COST = 1e-6
# A price must outweigh all the terms over all the steps that the loop remembers, which e^20 does.
MOST_POWER = 20


class _Solved(NamedTuple):
    """The loop with each term scaled to the price 1; the same without its noises; and how the links' terms react."""

    closed: ClosedLoop
    quiet: ClosedLoop
    storage: Storage
    on_noises: Array
    total: float


@dataclass(eq=False, kw_only=True)
class MeanPoint(Point):
    """Its `variance` is the nominal loop, and its scores are the logarithms of the prices, the plant's first."""

    priced: PricedLoop
    has_kinks = True
    # The last storage that was found, which lends the next its first policy.
    last: list[Storage] = field(default_factory=list)

    @cached_property
    def _prices(self) -> tuple[Array, Array, Array]:
        """Of the plant's terms and of the links'; and for each term, what its fixed size costs."""
        prices, count = np.exp(self.scores), len(self.priced.plant.most)
        fixed = ~self.priced.reading * self.priced.chances(ALL)[..., None]
        return prices[..., :count], prices[..., count:], prices * fixed

    @cached_property
    def _factors(self) -> Array:
        """On the moment of each entry of nu, which give its term the price 1."""
        return np.exp(-self.scores @ self.priced.members)

    @cached_property
    def _links(self) -> Terms:
        """The links' terms, as they read the nu of that loop."""
        links = self.priced.links
        return links._replace(reads=links.reads * np.sqrt(self._factors[..., None, : links.reads.shape[-1]]))

    @cached_property
    def _solved(self) -> _Solved | None:
        priced, size, W = self.priced, self.priced.loop.size, np.diag(self.weights)
        closed = priced.loop.scaled(self._factors).closed(self.gains)
        kept = np.r_[: priced.plant.columns.stop, priced.links.columns]
        quiet = replace(closed, mean=closed.mean[..., kept], seen=closed.seen[..., kept], reads=closed.reads[..., kept])
        plant, on_links, fixed = self._prices
        charged = enlarge(self._links.charged(ALL, on_links), closed.width) if len(priced.links.readers) else None
        on_inputs = None if charged is None else charged[..., kept[:, None], kept]
        supply = Supply(W + priced.plant.charged(ALL, plant), np.ones(len(kept) - size), None, on_inputs)
        if priced.loop.periodic:
            storage = periodic_storage(quiet, supply, next(iter(self.last), None))
        else:
            storage = pull_back(quiet, supply, W)
        if storage is None:
            return None
        self.last[:] = [storage]
        form, links, seen = closed.backward(ALL, storage.matrices[1:]), priced.links.columns, priced.seen_noises
        form = form if charged is None else form + charged
        on_noises = np.linalg.solve(np.eye(len(priced.links.owners)) - form[..., links, links], form[..., links, seen])
        noises = diagonal(form) @ (1 - priced.members.sum(axis=0)) - diagonal(form)[..., :size].sum(axis=-1)
        total = (priced.chances(ALL) * (noises + inner(on_noises, form[..., links, seen]))).sum() + fixed.sum()
        first = 0.0 if priced.loop.periodic else inner(storage.matrices[0] - W, priced.start).sum()
        return _Solved(closed, quiet, storage, on_noises, float(total + first))

    @cached_property
    def mean_trace(self) -> float:
        return np.inf if self._solved is None else max(self._solved.total / len(self.gains), TINY)

    def _worst(self, solved: _Solved) -> tuple[Array, Array]:
        """The moments of eta and of nu at each step, under the worst terms."""
        priced, (closed, quiet, storage, on_noises, _) = self.priced, solved
        size, terms = priced.loop.size, priced.members.any(axis=0)
        # nu = inputs [eta; the noises], in which the columns of the terms are zero.
        inputs = np.zeros((*closed.mean.shape[:-2], closed.width, closed.width)) + np.diag(~terms)
        reactions = storage.reactions()
        inputs[..., terms, :size], inputs[..., priced.links.columns, priced.seen_noises] = reactions, on_noises
        noises = priced.chances(ALL)[..., None, None] * inputs[..., size:] @ inputs[..., size:].mT
        if (X := moments(quiet.restricted(reactions), closed.forward(ALL, noises), priced.start)) is None:
            raise np.linalg.LinAlgError
        return X[:-1], noises + sandwich(inputs[..., :size], X[:-1])

    def add_trace(self, slope: Slope, weight: float) -> None:
        """A price T adds T (the term's bound) to the total, and takes off T E |d|^2 for the worst d."""
        solved, priced, (plant, on_links, fixed) = self._solved, self.priced, self._prices
        assert solved is not None
        X, nu = self._worst(solved)
        steps = innovations(solved.closed.loop, InputMoments(solved.closed.width, nu))
        slope.add_steps(solved.closed, steps, weight * solved.storage.matrices[1:])
        read = [plant * priced.plant.read(ALL, X), on_links * self._links.read(ALL, nu)]
        allowed = fixed + np.concatenate(read, axis=-1)
        # The worst d is in proportion to the slack's inverse.
        inverse, members = solved.storage.inverse_slacks(), priced.members[:, priced.members.any(axis=0)]
        taken = diagonal(nu)[..., priced.members.any(axis=0)]
        bend = (taken * (2 * diagonal(inverse) - 1)) @ members.T
        slope.scores += weight * np.array([allowed - taken @ members.T, allowed + bend])


def mean_point(priced: PricedLoop, nominal: Point) -> Point | None:
    """From a point of the nominal loop. Each price starts as one multiple of what its term costs there."""
    if nominal.moments is None:
        return None
    costs = diagonal(priced.loop.closed(nominal.gains).backward(ALL, nominal.cost_to_go(np.diag(nominal.weights))))
    costs = costs @ priced.members.T
    scores = np.log(costs + LEAST_COST * costs.max() + TINY)
    first = MeanPoint(nominal.variance, nominal.mask, nominal.gains, scores, nominal.multipliers, priced=priced)
    return first_minimum(replace(first, scores=scores + power) for power in range(1, MOST_POWER))
