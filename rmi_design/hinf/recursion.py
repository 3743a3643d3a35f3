"""H-infinity as a second quadratic step, in Y, the inverse of the storage matrix.

Where the state does not drive the error, L Y(k) L' < I at every step is equivalent to the worst-case
requirement. Elsewhere it only guides the search, and the certificate has the last word.
"""

from dataclasses import replace

import numpy as np

from ..gains.constraint import Constraint
from ..gains.quadratic import Quadratic
from ..loop.bounded import NO_TERMS, weighted_reads
from ..model.requirements import HINF_LABEL
from ..numerics.linalg import Array, inflate
from ..pulse import beat
from .disturbances import ErrorLoop

# The inequality is strict: at equality the next step's matrix is infinite.
STRICT = 1 / np.sqrt(1 - 1e-8)


def loop_quadratic(loop: ErrorLoop, k: int, moment: Array) -> Quadratic:
    """The next second moment of eta as a quadratic in E K, given the second moment of nu."""
    beat()
    window, j = loop.window(k).loop, k % loop.system.horizon % loop.stride
    return window.in_gain(j, window.signals(j, moment))


class ForwardRiccati:
    """Y(k+1) = closed loop applied to diag((Y^-1 - L'L)^-1, I / gamma^2), from Y(0) = initial initial' / gamma^2."""

    def __init__(self, loop: ErrorLoop, gamma: float, multipliers: Array = NO_TERMS) -> None:
        self.loop, self.gamma, self.k, self._multipliers = loop, gamma, 0, multipliers
        self.Y = loop.initial @ loop.initial.T / gamma**2

    def _penalised(self, k: int) -> Array:
        """L, and under it what the bounded terms add to the output."""
        loop = self.loop
        if not loop.terms or (k == loop.system.horizon and not loop.system.clock.infinite):
            return loop.output(k)
        terms = loop.window(k).bounded
        assert terms is not None
        rows = terms.mapped(lambda stack: stack[k % loop.system.horizon % loop.stride])
        return np.vstack([loop.output(k), weighted_reads(rows, self.gamma**2 * self._multipliers)])

    def constraint(self, k: int) -> Constraint:
        """The part of the test at step k that is on the error alone, which a gain can act on."""
        rows = self.loop.output(k) if self.loop.with_state else self._penalised(k)
        return Constraint("matrix", STRICT * rows[:, self.loop.errors], HINF_LABEL)

    def holds(self) -> bool:
        return bool(Constraint("matrix", STRICT * self._penalised(self.k), HINF_LABEL).usage(self.Y) <= 1)

    def step(self) -> Quadratic:
        """The error's block of the next Y. The present Y must hold."""
        loop = self.loop
        moment = np.diag(np.r_[np.ones(loop.size), 1 / loop.window(self.k).prices(self._multipliers)]) / self.gamma**2
        moment[: loop.size, : loop.size] = inflate(self.Y, self._penalised(self.k))
        whole = self._whole = loop_quadratic(loop, self.k, moment)
        assert whole.T is not None
        return replace(whole, T=whole.T[loop.errors])

    def accept(self, gain: Array, block: Array | None = None) -> None:
        """Move on with this gain. `block` is the step's bound under it, if that is at hand."""
        if block is None or self.loop.with_state:
            self.Y = self._whole.bound(self.loop.window(self.k).loop.padded(gain))
        else:
            self.Y = block
        self.k += 1
