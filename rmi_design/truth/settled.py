"""Runs that start near a steady design's settled error, so that a slow start-up does not hide it."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..bounds.base import QuadraticMethod
from ..bounds.observer import Observer
from ..bounds.recursion import closed_form, follow
from ..bounds.terms.rule import PLAIN
from ..numerics.fixed_point import Unsettled
from ..numerics.linalg import Array, apply, root
from .plant import Plant


@dataclass(frozen=True)
class SettledStart:
    """Roots of the covariances of the stacked error and, if it matters, of the state about its `orbit`.

    A stack of them has one for each node.
    """

    error: Array
    state: Array | None = None
    orbit: Array | None = None

    def impose(self, plant: Plant, observer: Observer) -> None:
        def drawn(factor: Array) -> Array:
            white = plant.draws.noise((len(plant.stack), *factor.shape[:-1]))
            return white @ factor.T if factor.ndim == 2 else plant.system.stack.flatten(apply(factor, white))

        if self.state is not None:
            plant.stack = self.orbit + drawn(self.state)
        observer.estimate = plant.stack - drawn(self.error)


def settled_start(method: QuadraticMethod, gains: Array | None) -> SettledStart | None:
    """By the typical model, under these gains or else its own best. None for a finite horizon, or no settled error."""
    if not (method.system.clock.infinite and method.on_loop) or method.keeps_own_gains:
        return None
    typical = method.under(PLAIN, typical=True)
    path = closed_form(typical) if gains is None else follow(typical, gains)
    if path.stopped is not None:
        return None
    error = root(path.method.bound_of(path.first_state))
    with suppress(Unsettled):
        if method.lowering.traits.needs_state and not method.system.switched:
            state = path.method.lowering.plant.state(0)
            return SettledStart(error, root(state.deviation), np.asarray(state.nominal))
    return SettledStart(error)
