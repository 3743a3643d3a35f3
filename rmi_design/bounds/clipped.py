"""Whether what the encoders clip matters to a bound.

The clipped part has a linear part and a residual, and each drives an error of its own through the loop. The first may
line up with the error e that the bound covers, and the second adds to it:

    variance = (rms(e) + rms(linear))^2 + rms(residual)^2.
"""

import numpy as np

from ..effects.plant.remainder import Remainder
from ..lowering.algebra import Algebra
from ..lowering.clipping import Clipping
from ..numerics.clock import at, over
from ..numerics.fixed_point import invariant, lyapunov_by_doubling, spectral_radius
from ..numerics.joining import entrywise, join
from ..numerics.linalg import Array, diagonal
from ..pulse import beat
from .base import QuadraticMethod
from .recursion import Trajectory, follow

# Clipping is left out of a bound while it raises no variance by more than this share.
TOLERATED = 0.015
# The sizes of so many numbers are made into moments at once.
AT_ONCE = 10_000
# A loop that decays faster is joined as if at this rate, which costs a factor of 2 at most.
FASTEST = 0.5


class _Driven:
    """D(k+1) = join(F D F', K M K'), for the closed loop F with every sample there, and the moment M of a part.

    It only decides which bound to use. Through `Loop.in_gain`, a long design would take five times as long.
    """

    def __init__(self, algebra: Algebra, gains: Array) -> None:
        self.algebra, self.system, self.gains = algebra, algebra.system, gains

    def moments(self, sizes: Array) -> Array:
        """M, from root mean squares [..., node, output]."""
        return entrywise(self.algebra.by_output(self.system.outputs.flatten(sizes)))

    def _slopes(self, term: Remainder | None, k: int) -> Array | None:
        if term is None:
            return None
        origin = np.zeros(self.system.stack.total)
        return np.nan_to_num(self.algebra.linearized(term, k, origin, None, self.algebra.outer(origin), False)[0])

    def step(self, k: int, driven: Array, clipped: Array) -> tuple[Array, Array]:
        """D(k+1), and F."""
        algebra, system, form, gain = self.algebra, self.system, self.system.form, self.gains[k]
        if (fresh := system.links.scheduled(form.sampled(k))) is not None:
            gain = gain * algebra.by_output(fresh)[..., None, :]
        f, h = self._slopes(system.f, k), self._slopes(system.h, form.sampled(k))
        A, H = algebra.transition(k, f), algebra.mean_output(form.sampled(k))
        H = H if h is None else H + h @ np.eye(h.shape[-1], H.shape[-1])
        loop = A - gain @ form.measured(H, H @ A)
        return join([gain @ clipped @ gain.mT, loop @ driven @ loop.mT]), loop

    def start(self, part: Array) -> Array | None:
        """D(0), which has settled if time does not end. None if it does not settle."""

        def period(driven: Array) -> tuple[Array, Array]:
            carry = np.eye(self.algebra.size)
            for k in range(len(self.gains)):
                driven, loop = self.step(k, driven, self.moments(at(part, k)))
                carry = loop @ carry
            return driven, carry

        driven = np.zeros((*self.gains.shape[1:-1], self.algebra.size))
        if not self.system.clock.infinite:
            return driven
        if (settled := invariant(period, driven)) is not None:
            return settled
        # Along a chain of nodes, the weights of least trace can keep D growing. The weight r on the past settles it:
        #     D = F D F' / r + source / (1 - r).
        source, carry = period(driven)
        rate = max(spectral_radius(carry), FASTEST)
        return lyapunov_by_doubling(carry / np.sqrt(rate), source / (1 - rate)) if rate < 1 else None


@np.errstate(all="ignore")
def _matters(clipping: Clipping, algebra: Algebra, gains: Array, bounds: Array) -> bool:
    recursion, parts = _Driven(algebra, gains), (clipping.linear, clipping.residual)
    starts = [recursion.start(part) for part in parts]
    if any(start is None for start in starts):
        return True
    driven, at_once = np.array(starts), max(1, AT_ONCE // bounds[0].size)
    for first in range(0, len(bounds) - 1, at_once):
        variances, added = diagonal(bounds[first + 1 : first + 1 + at_once]), []
        sizes = np.stack([over(part, first, len(variances)) for part in parts], axis=1)
        for k, clipped in enumerate(recursion.moments(sizes), first):
            beat()
            driven, _ = recursion.step(k, driven, clipped)
            added.append(diagonal(driven))
        linear, residual = np.stack(added, axis=1)[..., : variances.shape[-1]]
        if not (2 * np.sqrt(np.abs(variances * linear)) + linear + residual <= TOLERATED * variances).all():
            return True
    return False


def covering_clipping(method: QuadraticMethod, gains: Array, bounds: Array) -> QuadraticMethod:
    """The method; or one that covers the encoders' clipping, if that matters under these gains and bounds."""
    clipping = method.lowering.clipping if method.on_loop and not method.view.clipping else None
    # A pass that stopped at once has no gains to judge.
    if clipping is None or clipping.harmless or len(bounds) == 1:
        return method
    return method.in_view(clipping=_matters(clipping, method.lowering.algebra, gains, bounds))


def plain_bound(method: QuadraticMethod, gains: Array) -> Trajectory:
    """The method's own bound under these gains, which covers the clipping if that matters."""
    return with_clipping(follow(method, gains))


def with_clipping(path: Trajectory) -> Trajectory:
    """The path, or its gains under a bound that covers the encoders' clipping if they make that matter."""
    method = path.method if path.stopped else covering_clipping(path.method, path.own_gains, path.own_bounds)
    return path if method is path.method else follow(method, path.own_gains)
