"""The loop of a switching network: that of each pair of modes, in one mode of the pairs' chain.

The gains of the network's modes stand side by side, and a pair uses that of its sample's mode.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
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


def next_second(pair: Lowering, k: int, second: Array) -> Array:
    """The true state's second moment after a step in this pair."""
    return pair.algebra.moved(pair.plant.own_algebra.transition(k), second) + pair.plant.noise(k, second)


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
            scheduled=False, reads_data=False, repeats=False
        )
        distribution = switched.stationary if system.clock.infinite else np.full(len(self.pairs), 1 / len(self.pairs))
        sampled = np.array([pair.sampled for pair in switched.pairs])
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
        plant = Prediction(stacked(lambda pair: pair.plant.A), stacked(lambda pair: pair.plant.Q))
        H, inside, apart = (stacked(attrgetter(f"outputs.{name}")) for name in ("H", "inside", "apart"))
        outputs = Outputs(H, inside, apart, errors)
        times, arrivals = self.system.form.sampled(steps), next(filter(None, (pair.arrivals for pair in pairs)), None)
        arrivals = arrivals and arrivals._replace(
            chances=np.stack([pair.links.arrival(times) for pair in self.pairs], axis=1)
        )
        modes = self.modes._replace(chances=np.array([self._in_step(k, self.settled).chances for k in steps.tolist()]))
        loop = replace(pairs[0], plant=plant, outputs=outputs, arrivals=arrivals, modes=modes)
        fresh = self.links.scheduled(times)
        return loop.masked(None if fresh is None else fresh[:, None])
