"""The loop of a switching network: each leg's, in one mode of the legs' chain.

The gains of the network's modes stand side by side, and a leg uses that of its sample's mode.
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
from ..system.requirements.unobservable import Unread, state_projectors
from ..system.system import System
from .network import Lowering
from .settled import UNSTABLE
from .traits import Traits
from .view import View


def by_leg(matrices: Sequence[Array | None]) -> Array:
    """[k, leg, row, column], from each leg's matrix or stack. One that is missing or narrower is filled with zeros."""
    stacks = {j: as_stack(matrix) for j, matrix in enumerate(matrices) if matrix is not None}
    steps, rows, columns = np.max([stack.shape for stack in stacks.values()], axis=0)
    whole = np.zeros((steps, len(matrices), rows, columns))
    for j, stack in stacks.items():
        whole[:, j, :, : stack.shape[-1]] = stack
    return whole


def next_second(leg: Lowering, k: int, second: Array) -> Array:
    """The true state's second moment after a step in this leg."""
    return leg.algebra.moved(leg.plant.own_algebra.transition(k), second) + leg.plant.noise(k, second)


def first_second(leg: Lowering) -> Array:
    return leg.algebra.initial_covariance() + leg.algebra.stacked(outer(leg.system.x0))


def in_leg(leg: Lowering, steps: Array, now: Array) -> Loop:
    """These steps, given the leg and the state's second moments in it."""
    after = (
        np.array(list(map(partial(next_second, leg), steps.tolist(), now))) if leg.system.form.predicts_first else now
    )
    return leg.sized(steps, now, after)


class SwitchingLowering(Lowering):
    modes: Modes

    def __init__(self, system: System, view: View, unread: Unread | None) -> None:
        super().__init__(system, view, unread)
        self.switched = switched = system.switched
        for leg in switched.legs:  # a leg may forget only what all of them do
            leg.system.derived["kept"] = state_projectors(system)
        self.legs = [Lowering(leg.system, view, unread) for leg in switched.legs]
        self.traits = Traits(*map(any, zip(*(leg.traits for leg in self.legs), strict=True)))._replace(
            scheduled=False, reads_data=False, repeats=False
        )
        law = switched.stationary if system.clock.infinite else np.full(len(self.legs), 1 / len(self.legs))
        sampled = np.array([leg.sampled for leg in switched.legs])
        self.modes = Modes(law, switched.transition, law[None], sampled, len(switched.modes))

    def start(self) -> Array:
        return (self.switched.first / self.modes.law)[:, None, None] * super().start()

    def _in_step(self, k: int, settled: bool) -> Modes:
        return self.modes._replace(chances=self.modes.law if settled else self.switched.law(k))

    def _following(self, k: int, seconds: Array, settled: bool) -> Array:
        modes = self._in_step(k, settled)
        return modes.carried(
            np.array([next_second(leg, k, own) for leg, own in zip(self.legs, modes.given(seconds), strict=True)])
        )

    def _settled_seconds(self) -> list[Array]:
        def over_period(seconds: Array) -> list[Array]:
            return list(accumulate(steps, lambda X, k: self._following(k, X, True), initial=seconds))

        steps, law = range(self.system.horizon), self.modes.law
        carry = composed(
            np.tensordot(law, [leg.plant.own_algebra.transition(k) for leg in self.legs], 1) for k in steps
        )
        if (first := invariant(lambda X: (over_period(X)[-1], carry), 0 * self.start(), law)) is None:
            raise Unsettled(UNSTABLE)
        return over_period(first)[:-1]

    def _seconds(self, k: int, settled: bool) -> Array:
        """The true state's second moments, held as the error's are. They owe nothing to the gains."""
        kept, key = self.system.derived, ("seconds", settled, self.view.rounding)
        if key not in kept:
            first = (self.switched.first / self.modes.law)[:, None, None] * first_second(self.legs[0])
            kept[key] = self._settled_seconds() if settled else [first]
        known = kept[key]
        for j in range(len(known) - 1, 0 if settled else k):
            known.append(self._following(j, known[j], False))
        return known[k % len(known)]

    def state_excess(self, k: int, state_counts: bool = True) -> float:
        excess = float((self.switched.law(k) / self.modes.law).max())
        return max(
            excess, covering_factor(self._seconds(k, False), self._seconds(k, True)) if self.traits.needs_state else 0.0
        )

    def _of_legs(self, steps: Array) -> list[Loop]:
        if not self.traits.needs_state:
            return [leg.sized(steps, None, None) for leg in self.legs]
        seconds = [self._in_step(k, self.settled).given(self._seconds(k, self.settled)) for k in steps.tolist()]
        return [in_leg(leg, steps, now) for leg, now in zip(self.legs, np.swapaxes(seconds, 0, 1), strict=True)]

    def gathered(self, steps: Array, legs: Sequence[Loop]) -> Loop:
        def stacked(part: Callable[[Loop], Any]) -> Any:
            parts = [part(leg) for leg in legs]
            return None if all(own is None for own in parts) else by_leg(parts)

        sizes = stacked(lambda leg: leg.outputs.error_moment)
        errors = None if sizes is None else Bounded(sizes, np.eye(self.links.count)[self.links.link_of])
        plant = Prediction(stacked(lambda leg: leg.plant.A), stacked(lambda leg: leg.plant.Q))
        H, inside, apart = (stacked(attrgetter(f"outputs.{name}")) for name in ("H", "inside", "apart"))
        outputs = Outputs(H, inside, apart, errors)
        times, arrivals = self.system.form.sampled(steps), next(filter(None, (leg.arrivals for leg in legs)), None)
        arrivals = arrivals and arrivals._replace(
            chances=np.stack([leg.links.arrival(times) for leg in self.legs], axis=1)
        )
        modes = self.modes._replace(chances=np.array([self._in_step(k, self.settled).chances for k in steps.tolist()]))
        loop = replace(legs[0], plant=plant, outputs=outputs, arrivals=arrivals, modes=modes)
        fresh = self.links.scheduled(times)
        return loop.masked(None if fresh is None else fresh[:, None])
