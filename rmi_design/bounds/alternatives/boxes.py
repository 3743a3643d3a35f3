"""For method="local": a bound on the root mean square of each entry of the error.

A join divides a node's whole matrix by one weight. A slow mode therefore grows, even where the neighbours touch
only a fast one. Minkowski's inequality, entry by entry, charges each entry for what reaches it:

    r(k+1)^2 = (|F| r + what the neighbours and the uncertain terms add)^2 + the white terms' variances.

It settles whenever the loop with all its signs made positive is stable, as in any diffusion. The state is diag(r^2).
"""

import numpy as np

from ...gains.quadratic import Quadratic
from ...numerics.joining import entrywise
from ...numerics.linalg import Array, diagonal, diagonal_matrix, sandwich, times
from ...numerics.rounding import reach, rms
from ..base import CarriedStep, Move
from ..terms.method import Alternative, TermMethod


def boxes_apply(method: TermMethod) -> bool:
    system = method.system
    return not (method.dense or system.gain_noise) and system.f is None and system.correlation is None


class Boxes(Alternative):
    def start(self, bound: Array) -> Array:
        return diagonal_matrix(diagonal(bound))

    def bound_of(self, state: Array) -> Array:
        return entrywise(rms(state))

    def move(self, method: TermMethod, k: int, state: Array, usable: Array | None) -> Move:
        return Move(BoxStep(method, k, rms(state), usable))


class BoxStep(CarriedStep):
    def __init__(self, method: TermMethod, k: int, sizes: Array, usable: Array | None) -> None:
        system, algebra = method.system, method.algebra
        width = system.states.width
        forcing = method.plant.offline_forcing(k)
        self.sizes, self.A, self.Q = sizes, algebra.transition(k), forcing.noise
        self.drift = sum(map(rms, forcing.errors), np.zeros(sizes.shape))
        self.drift[:, :width] += system.coupling.reach(k, sizes[:, :width])
        self.filter = system.form.predicts_first
        if self.filter:
            sizes = np.sqrt((reach(self.A, sizes) + self.drift) ** 2 + diagonal(self.Q))
        time = system.form.sampled(k)
        outputs, _ = method.outputs_at(k, method.plant.state(time).second if method.needs_power else None)
        outputs = outputs.masked(None if usable is None else algebra.by_output(usable))
        self.outputs = method.with_losses(k, entrywise(sizes), outputs)
        self._moments = [self.outputs.inside, self.outputs.errors, self.outputs.apart]
        noise = sum((moment for moment in self._moments[1:] if moment is not None), self.outputs.inside)
        # The closed form takes the entries for uncorrelated, which is only a guide.
        self.guide = Quadratic(diagonal_matrix(sizes**2), self.outputs.H, noise, None if self.filter else self.A)

    def carry(self, gain: Array) -> Array:
        loop = self.guide.loop(gain)
        return times(loop, np.broadcast_to(self.A, loop.shape)) if self.filter else loop

    def following(self, gain: Array) -> Array:
        inside, errors, apart = (0.0 if M is None else np.abs(diagonal(sandwich(gain, M))) for M in self._moments)
        past, noise = self.drift, diagonal(self.Q)
        if self.filter:
            loop = self.guide.loop(gain)
            past, noise = reach(loop, past), np.abs(diagonal(sandwich(loop, self.Q)))
        past = past + reach(self.carry(gain), self.sizes)
        squares = (np.sqrt(past**2 + noise + inside) + np.sqrt(errors)) ** 2 + apart
        return diagonal_matrix(squares + self.guide.allowance(gain, self.guide.loop(gain)))

    def bound(self, gain: Array) -> Array:
        return entrywise(rms(self.following(gain)))

    def innovation(self) -> Array:
        inside, errors, apart = (0.0 if moment is None else diagonal(moment) for moment in self._moments)
        return (np.sqrt(reach(self.outputs.H, rms(self.guide.P)) ** 2 + inside) + np.sqrt(errors)) ** 2 + apart
