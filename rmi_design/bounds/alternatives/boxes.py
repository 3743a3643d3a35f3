"""For method="local": a bound on the root mean square of each entry of the error.

A join divides a node's whole matrix by one weight. A slow mode therefore grows, even where the neighbours touch
only a fast one. Minkowski's inequality, entry by entry, charges each entry for what reaches it:

    r(k+1)^2 = (|F| r + what the neighbours and the uncertain terms add)^2 + the white terms' variances.

It settles whenever the loop with all its signs made positive is stable, as in any diffusion. The state is diag(r^2).
"""

import numpy as np

from ...gains.quadratic import Quadratic, Step
from ...loop.loop import Prediction
from ...lowering.network import Lowering
from ...lowering.view import Sample
from ...numerics.joining import entrywise
from ...numerics.linalg import Array, diagonal, diagonal_matrix, sandwich
from ...numerics.rounding import reach, rms
from ..base import QuadraticMethod
from ..terms.rule import Move, Rule


def boxes_apply(method: QuadraticMethod) -> bool:
    system = method.system
    return not (method.dense or system.gain_noise or system.nonlinear) and system.correlation is None


class Boxes(Rule):
    carries_more = True

    def start(self, lowering: Lowering) -> Array:
        return diagonal_matrix(diagonal(lowering.start()))

    def bound_of(self, lowering: Lowering, state: Array) -> Array:
        return entrywise(rms(state))

    def move(self, lowering: Lowering, k: int, state: Array, usable: Array | None, sample: Sample | None) -> Move:
        step = BoxStep(lowering, k, rms(state), usable)
        return Move(step, None, step.loop.carry)


class BoxStep(Step):
    def __init__(self, lowering: Lowering, k: int, sizes: Array, usable: Array | None) -> None:
        system, algebra, plant, width = lowering.system, lowering.algebra, lowering.plant, lowering.system.states.width
        needed = lowering.traits.needs_state
        now, sampled = (plant.state(time).second if needed else None for time in (k, system.form.sampled(k)))
        loop = lowering.loop(k, Prediction(algebra.transition(k), plant.noise(k, now)), lowering.outputs(k, sampled)[0])
        self.loop = loop = loop.masked(None if usable is None else algebra.by_output(usable))
        uncertain = [] if now is None else algebra.uncertain(k, plant.uncertain_gains, now)
        self.sizes, self.drift = sizes, sum(map(rms, uncertain), np.zeros(sizes.shape))
        self.drift[:, :width] += system.coupling.reach(k, sizes[:, :width])
        if loop.filter:
            sizes = np.sqrt((reach(loop.plant.A, sizes) + self.drift) ** 2 + diagonal(loop.plant.Q))
        outputs = loop.outputs if loop.arrivals is None else loop.arrivals.thinned(loop.outputs, entrywise(sizes))
        self._moments = [outputs.inside, outputs.error_moment, outputs.apart]
        noise = sum((moment for moment in self._moments[1:] if moment is not None), outputs.inside)
        # The closed form takes the entries for uncorrelated, which is only a guide.
        self.guide = Quadratic(diagonal_matrix(sizes**2), outputs.H, noise, None if loop.filter else loop.plant.A)

    def quadratic(self, gain: Array | None) -> Quadratic:
        return self.guide

    def following(self, gain: Array, bound: Array | None = None) -> Array:
        inside, errors, apart = (0.0 if M is None else np.abs(diagonal(sandwich(gain, M))) for M in self._moments)
        past, Q, closed = self.drift, self.loop.plant.Q, self.guide.loop(gain)
        if self.loop.filter:
            past, Q = reach(closed, past), sandwich(closed, Q)
        past = past + reach(self.loop.carry(gain), self.sizes)
        squares = (np.sqrt(past**2 + np.abs(diagonal(Q)) + inside) + np.sqrt(errors)) ** 2 + apart
        return diagonal_matrix(squares + self.guide.allowance(gain, closed))

    def bound(self, gain: Array) -> Array:
        return entrywise(rms(self.following(gain)))

    def innovation(self) -> Array:
        inside, errors, apart = (0.0 if moment is None else diagonal(moment) for moment in self._moments)
        return (np.sqrt(reach(self.guide.H, rms(self.guide.P)) ** 2 + inside) + np.sqrt(errors)) ** 2 + apart
