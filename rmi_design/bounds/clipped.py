"""Whether what the encoders clip matters to a bound.

The clipped part has a linear part and a residual, and each drives an error of its own through the loop. The first may
line up with the error e that the bound covers, and the second adds to it:

    variance = (rms(e) + rms(linear))^2 + rms(residual)^2.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..loop.bounded import Bounded
from ..loop.loop import Outputs, Prediction
from ..lowering.network import Lowering
from ..lowering.view import Sample
from ..numerics.clock import at
from ..numerics.joining import entrywise
from ..numerics.linalg import Array, diagonal
from .base import QuadraticMethod
from .recursion import Trajectory, follow
from .terms.rule import Move, Rule

# Clipping is left out of a bound while it raises no variance by more than this share.
TOLERATED = 0.015


@dataclass(frozen=True, eq=False, kw_only=True)
class _Driven(Rule):
    """The error that terms of these `sizes` on the outputs drive alone. They are [step, node, output]."""

    sizes: Array
    carries_more = True

    def start(self, lowering: Lowering) -> Array:
        return 0 * lowering.start()

    def move(self, lowering: Lowering, k: int, state: Array, usable: Array | None, sample: Sample | None) -> Move:
        algebra, loop = lowering.algebra, lowering.step(k, state, None)[0] if lowering.view.by_node else lowering.at(k)
        terms = Bounded(entrywise(algebra.by_output(lowering.system.outputs.flatten(at(self.sizes, k)))))
        plant = Prediction(loop.plant.A, np.zeros(state.shape[-2:]))
        loop = replace(loop, plant=plant, outputs=Outputs(loop.outputs.H, 0 * terms.size, errors=terms))
        loop = loop.masked(None if usable is None else algebra.by_output(usable))
        return Move(loop.in_gain(loop.at_sample(state)), None, loop.carry)


@np.errstate(all="ignore")
def covering_clipping(method: QuadraticMethod, gains: Array, bounds: Array) -> QuadraticMethod:
    """The method; or one that covers the encoders' clipping, if that matters under these gains and bounds."""
    clipping = method.lowering.clipping if method.on_loop and not method.view.clipping else None
    if clipping is None or clipping.harmless or len(bounds) == 1:
        return method
    parts, gains = (clipping.linear, clipping.residual), gains[: len(bounds) - 1]
    paths = [follow(method.under(_Driven(sizes=sizes)), gains) for sizes in parts]
    if not any(path.stopped for path in paths):
        own, (linear, residual) = diagonal(bounds[1:]), (diagonal(path.own_bounds[1:]) for path in paths)
        if (2 * np.sqrt(np.abs(own * linear)) + linear + residual <= TOLERATED * own).all():
            return method
    return method.in_view(clipping=True)


def plain_bound(method: QuadraticMethod, gains: Array) -> Trajectory:
    """The method's own bound under these gains, which covers the clipping if that matters."""
    return with_clipping(follow(method, gains))


def with_clipping(path: Trajectory) -> Trajectory:
    """The path, or its gains under a bound that covers the encoders' clipping if they make that matter."""
    method = path.method if path.stopped else covering_clipping(path.method, path.own_gains, path.own_bounds)
    return path if method is path.method else follow(method, path.own_gains)
