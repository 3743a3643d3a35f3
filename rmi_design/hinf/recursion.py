"""H-infinity as a second quadratic step, in Y, the inverse of the storage matrix.

Where the state does not drive the error, L Y(k) L' < I at every step is equivalent to the worst-case
requirement. Elsewhere it only guides the search, and `analysis.gamma` has the last word.
"""

import numpy as np

from ..gains.constraint import Constraint
from ..gains.quadratic import Quadratic
from ..numerics.linalg import Array, sandwich
from .loop import ErrorLoop

LABEL = "the H-infinity level"
# The inequality is strict: at equality the next step's matrix is infinite.
STRICT = 1 / np.sqrt(1 - 1e-8)


def inflate(Y: Array, L: Array) -> Array:
    """(Y^-1 - L'L)^-1, without inverting Y."""
    YL = Y @ L.T
    return Y + YL @ np.linalg.solve(np.eye(len(L)) - L @ YL, YL.T)


def loop_quadratic(loop: ErrorLoop, k: int, moment: Array) -> Quadratic:
    """The next second moment of eta as a quadratic in E K, given the second moment of nu."""
    window = loop.window(k)
    j, width = k - window.first, loop.width
    if not len(window.same):
        return Quadratic(moment, window.seen[j], T=window.open[j])
    joint = np.zeros((width + len(window.same),) * 2)
    joint[:width, :width], joint[width:, width:] = moment, window.same * sandwich(window.reads[j], moment)
    H, T = np.hstack([window.seen[j], window.scatter[j]]), np.hstack([window.open[j], window.into[j]])
    return Quadratic(joint, H, T=T)


def padded_gain(loop: ErrorLoop, gain: Array) -> Array:
    """E K."""
    return np.vstack([np.zeros_like(gain), gain]) if loop.driven else gain


class Energy:
    """The recursion of Y at one level of gamma."""

    def __init__(self, loop: ErrorLoop, gamma: float) -> None:
        self.loop, self.gamma, self.k = loop, gamma, 0
        self._moment = np.eye(loop.width) / gamma**2
        self.Y = loop.initial @ loop.initial.T / gamma**2

    def constraint(self, k: int) -> Constraint:
        """The part of the test at step k that is on the error alone, which a gain can act on."""
        rows = self.loop.output(k) if self.loop.driven else self.loop.penalised(k, self.gamma)
        return Constraint("matrix", STRICT * rows[:, self.loop.errors], LABEL)

    def holds(self) -> bool:
        return bool(Constraint("matrix", STRICT * self.loop.penalised(self.k, self.gamma), LABEL).usage(self.Y) <= 1)

    def step(self) -> Quadratic:
        """The error's block of the next Y. The present Y must hold."""
        loop, moment = self.loop, self._moment.copy()
        moment[: loop.size, : loop.size] = inflate(self.Y, loop.penalised(self.k, self.gamma))
        whole = self._whole = loop_quadratic(loop, self.k, moment)
        assert whole.T is not None
        return Quadratic(whole.P, whole.H, T=whole.T[loop.errors])

    def accept(self, gain: Array, block: Array | None = None) -> None:
        """Move on with this gain. `block` is the step's bound under it, if that is at hand."""
        whole = block is not None and not self.loop.driven
        self.Y = np.asarray(block) if whole else self._whole.bound(padded_gain(self.loop, gain))
        self.k += 1
