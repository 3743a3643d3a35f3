"""Keeping x - x^ precise on an unstable plant, where both grow far beyond their difference."""

import numpy as np

from ..bounds.observer import Observer
from ..effects.base import Effect
from ..numerics.linalg import Array
from .plant import Plant


class MovingOrigin:
    """Where the error does not depend on the state, each run may be measured from its own estimate.

    The origin moves there once the state is large beside the error. The first run's origin is kept, so that
    its signals can be shown whole.
    """

    # The state may be this many times the error, which costs as many digits.
    FAR = 1e4

    def __init__(self, plant: Plant, observer: Observer, allowed: bool) -> None:
        self.plant, self.observer = plant, observer
        self.system = system = plant.system
        # An effect on the noisy output reads its absolute size, or holds a value that a move would leave behind.
        reads_size = any(isinstance(effect, Effect) for chain in system.links.chains for effect in chain.effects)
        reads_size |= system.links.network_error is not None
        obstacles = [system.nonlinear, system.region, system.state_drives_error, reads_size, system.switched]
        self.movable = allowed and not any(obstacles)
        self._origin: Observer | None = None
        self._received = np.full(system.outputs.total, np.nan)

    def follow(self) -> None:
        """Call it before each step."""
        plant, observer = self.plant, self.observer
        if not self.movable:
            return
        state = plant.state[:4]
        if (np.abs(state).max(axis=0) > self.FAR * np.abs(state - observer.state[:4]).max(axis=0)).any():
            if self._origin is None:
                self._origin = Observer(self.system, np.zeros(self.system.states.total))
                self._origin.k = observer.k
            self._origin.estimate = self._origin.estimate + observer.estimate[0]
            plant.stack = plant.stack - observer.estimate
            observer.estimate = np.zeros(observer.estimate.shape)

    def first_run(self, sent: Array, received: Array) -> list[Array]:
        """The first run's state, estimate, and sample as sent and as received. Call it after each step."""
        found = [part[0].copy() for part in (self.plant.state, self.observer.state, sent, received)]
        if (origin := self._origin) is not None:
            fresh = origin.fresh()
            prediction = origin.predict()
            # The known input is already in the shifted runs.
            prediction[: self.system.states.total] -= self.system.input(origin.k)
            output = origin.expected(prediction)
            origin.move_to(prediction)
            found = [
                part + shift for part, shift in zip(found, (origin.state, origin.state, output, output), strict=True)
            ]
            if fresh is not None:
                found[3] = np.where(fresh, found[3], self._received)
        self._received = found[3]
        return found
