"""The loop of a switching network: that of each pair of modes, in one mode of the pairs' chain.

The gains of the network's modes stand side by side, and a pair uses that of its sample's mode.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate, zip_longest
from operator import attrgetter
from typing import Any

import numpy as np

from ..loop.bounded import Bounded
from ..loop.loop import Loop, Outputs, Prediction
from ..loop.modes import Modes
from ..numerics.clock import as_stack
from ..numerics.fixed_point import Unsettled, invariant
from ..numerics.linalg import Array, composed, covering_factor, outer
from ..system.requirements.unobservable import Unobservable, state_projectors
from ..system.system import System
from .network import Lowering
from .plant import IN_TURN
from .settled import UNSTABLE
from .traits import Traits
from .view import View


def by_pair(matrices: Sequence[Array | None]) -> Array:
    """[k, pair, row, column], from each pair's matrix or stack. What one lacks is filled with zeros."""
    stacks = {j: as_stack(matrix) for j, matrix in enumerate(matrices) if matrix is not None}
    steps, rows, columns = np.max([stack.shape for stack in stacks.values()], axis=0)
    whole = np.zeros((steps, len(matrices), rows, columns))
    for j, stack in stacks.items():
        whole[:, j, :, : stack.shape[-1]] = stack
    return whole


def _padded(labels: Sequence[Array]) -> tuple[Array, list[Array]]:
    """Labels [entry, term] with room for each pair's own, and for each pair the matrix that puts its entries there."""
    sizes = np.array(list(zip_longest(*(own.sum(axis=0) for own in labels), fillvalue=0)), dtype=int)
    common = np.repeat(np.eye(len(sizes)), sizes.max(axis=1), axis=0)
    rank = (common * common.cumsum(axis=0)).sum(axis=1)
    return common, [np.eye(len(common))[:, rank <= common @ own] for own in sizes.T]


def _terms_by_pair(pairs: Sequence[Bounded | None]) -> Bounded:
    """The j-th terms of all the pairs as one term, with zeros where a pair has a smaller one or none."""
    present = {j: own for j, own in enumerate(pairs) if own is not None}

    def stacked(matrices: Iterable[Array]) -> Array:
        return by_pair(list(map(dict(zip(present, matrices, strict=True)).get, range(len(pairs)))))

    terms = list(present.values())
    owners, places = _padded([own.owners for own in terms])
    placed = list(zip(terms, places, strict=True))
    into = stacked(own.into @ place.T for own, place in placed)
    if terms[0].reads is None:
        return Bounded(stacked(place @ own.size @ place.T for own, place in placed), owners, into)
    readers, rows = _padded([own.readers for own in terms])
    reads = stacked(place @ own.reads for own, place in zip(terms, rows, strict=True))
    most = stacked(np.where(place, np.inf if own.most is None else own.most, 0).sum(1)[None] for own, place in placed)
    return Bounded(np.eye(len(owners))[None, None], owners, into, reads, readers, most[0, :, 0])


def _bounded_by_pair(pairs: Sequence[Loop]) -> tuple[Bounded, ...]:
    """First the terms that read the error, and then those that have a size."""
    kinds = (
        [[term for term in pair.plant.bounded if (term.reads is None) == sized] for pair in pairs]
        for sized in (False, True)
    )
    return tuple(_terms_by_pair(terms) for kind in kinds for terms in zip_longest(*kind))


def next_second(pair: Lowering, k: int, second: Array) -> Array:
    """The true state's second moment after a step in this pair.

    The modes have no trajectory in common, so f is taken about zero: f(s) = f(0) + slope s + remainder.
    """
    plant, zero = pair.plant, np.zeros(len(second))
    A, terms = plant.transition(k, second, zero, own=True)
    terms += map(Bounded, pair.algebra.uncertain(k, plant.uncertain_gains, second))
    terms += [] if pair.system.f is None else [Bounded(outer(pair.system.advance(k, zero)))]
    return plant.joined([Bounded(pair.algebra.moved(A, second)), *terms]) + plant.noise(k, second)


def first_second(pair: Lowering) -> Array:
    return pair.algebra.initial_covariance() + pair.algebra.stacked(outer(pair.system.x0))


def in_pair(pair: Lowering, steps: Array, now: Array) -> Loop:
    """These steps, given the pair and the state's second moments in it."""
    after = (
        np.array(list(map(partial(next_second, pair), steps.tolist(), now))) if pair.system.form.predicts_first else now
    )
    return pair.sized(steps, now, after)


class SwitchingLowering(Lowering):
    modes: Modes

    def __init__(self, system: System, view: View, unobservable: Unobservable | None) -> None:
        super().__init__(system, view, unobservable)
        self.switched = switched = system.switched
        for pair in switched.pairs:  # a pair may forget only what all of them do
            pair.system.derived["kept"] = state_projectors(system)
        # Under Switching no step reads its sample, so the state's moments size the links' errors online too.
        self.pairs = [Lowering(pair.system, replace(view, online=False), unobservable) for pair in switched.pairs]
        self.traits = Traits(*map(any, zip(*(pair.traits for pair in self.pairs), strict=True)))._replace(
            scheduled=False, reads_data=False, reads_inputs_alone=False, repeats=False
        )
        distribution = switched.stationary if system.clock.infinite else np.full(len(self.pairs), 1 / len(self.pairs))
        sampled = np.array([pair.sampled for pair in switched.pairs])
        self.has_modes = True
        self.modes = Modes(distribution, switched.transition, distribution[None], sampled, len(switched.modes))

    def start(self) -> Array:
        return (self.switched.first / self.modes.distribution)[:, None, None] * super().start()

    def _in_step(self, k: int, settled: bool) -> Modes:
        return self.modes._replace(chances=self.modes.distribution if settled else self.switched.distribution(k))

    def _following(self, k: int, seconds: Array, settled: bool) -> Array:
        modes = self._in_step(k, settled)
        return modes.carried(
            np.array([next_second(pair, k, own) for pair, own in zip(self.pairs, modes.given(seconds), strict=True)])
        )

    def _settled_seconds(self) -> list[Array]:
        def over_period(seconds: Array) -> list[Array]:
            return list(accumulate(steps, lambda X, k: self._following(k, X, True), initial=seconds))

        steps, distribution = range(self.system.horizon), self.modes.distribution
        carry = composed(
            np.tensordot(distribution, [pair.plant.own_algebra.transition(k) for pair in self.pairs], 1) for k in steps
        )
        if (first := invariant(lambda X: (over_period(X)[-1], carry), 0 * self.start(), distribution)) is None:
            raise Unsettled(UNSTABLE)
        return over_period(first)[:-1]

    def _seconds(self, k: int, settled: bool) -> Array:
        """The true state's second moments, held as the error's are. They owe nothing to the gains."""
        first = (self.switched.first / self.modes.distribution)[:, None, None]
        make = self._settled_seconds if settled else lambda: [first * first_second(self.pairs[0])]
        known = self.system.kept(("seconds", settled, self.view.rounding), make)
        with IN_TURN:
            for j in range(len(known) - 1, 0 if settled else k):
                known.append(self._following(j, known[j], False))
        return known[k % len(known)]

    def state_excess(self, k: int, state_counts: bool = True) -> float:
        excess = float((self.switched.distribution(k) / self.modes.distribution).max())
        return max(
            excess, covering_factor(self._seconds(k, False), self._seconds(k, True)) if self.traits.needs_state else 0.0
        )

    def _of_pairs(self, steps: Array) -> list[Loop]:
        if not self.traits.needs_state:
            return [pair.sized(steps, None, None) for pair in self.pairs]
        seconds = [self._in_step(k, self.settled).given(self._seconds(k, self.settled)) for k in steps.tolist()]
        return [in_pair(pair, steps, now) for pair, now in zip(self.pairs, np.swapaxes(seconds, 0, 1), strict=True)]

    def gathered(self, steps: Array, pairs: Sequence[Loop]) -> Loop:
        def stacked(part: Callable[[Loop], Any]) -> Any:
            parts = [part(pair) for pair in pairs]
            return None if all(own is None for own in parts) else by_pair(parts)

        sizes = stacked(lambda pair: pair.outputs.error_moment)
        errors = None if sizes is None else Bounded(sizes, self.algebra.owners)
        plant = Prediction(stacked(attrgetter("plant.A")), stacked(attrgetter("plant.Q")), _bounded_by_pair(pairs))
        H, inside, apart = (stacked(attrgetter(f"outputs.{name}")) for name in ("H", "inside", "apart"))
        curved = [pair.outputs.curved for pair in pairs]
        outputs = Outputs(H, inside, apart, errors, None, _terms_by_pair(curved) if any(curved) else None)
        times, arrivals = self.system.form.sampled(steps), next(filter(None, (pair.arrivals for pair in pairs)), None)
        arrivals = arrivals and arrivals._replace(
            chances=np.stack([pair.links.arrival(times) for pair in self.pairs], axis=1)
        )
        modes = self.modes._replace(chances=np.array([self._in_step(k, self.settled).chances for k in steps.tolist()]))
        loop = replace(pairs[0], plant=plant, outputs=outputs, arrivals=arrivals, modes=modes)
        fresh = self.links.scheduled(times)
        return loop.masked(None if fresh is None else fresh[:, None])
