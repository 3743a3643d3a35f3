"""The steady Riccati equation of a plain loop whose gain is free: the Kalman filter, and the central H-infinity filter.

With open = [A, B] and seen = [C, D], and the part of B that the sample shows taken out of A and of the noise Q,

    X(k+1) = A (X(k)^-1 + G)^-1 A' + Q,        G = C' (D D')^-1 C - L'L / gamma^2.

X is gamma^2 Y. Two such steps make one of the same form, so n rounds of doubling reach step 2^n.
"""

from collections.abc import Iterator

import numpy as np

from ..loop.state_space import StateSpace
from ..numerics.linalg import HUGE, Array, conditioning, divide, inflate, largest_eigenvalue, sandwich, symmetric
from ..pulse import beat

# A loop that has not settled after 2^60 steps is on the edge of stability.
DOUBLINGS = 60
# Rounding cannot take this share from a variance, if the sample's noise is this well conditioned.
FALLS, CONDITIONED = 1e-3, 1e-8


class Central:
    def __init__(self, loop: StateSpace) -> None:
        self.loop = loop
        (A, B), (C, D) = (np.hsplit(matrix[0], [loop.size]) for matrix in (loop.open, loop.seen))
        shown = np.linalg.solve(D @ D.T, np.hstack([C, D]))
        self._information = C.T @ shown[:, : loop.size]
        self._A, hidden = np.hsplit(np.hstack([A, B]) - B @ D.T @ shown, [loop.size])
        self._Q = hidden @ hidden.T

    @classmethod
    def of(cls, loop: StateSpace) -> "Central | None":
        """None unless the loop is plain and constant, and every output has noise."""
        if not (loop.plain and loop.periodic and len(loop.open) == 1 and loop.seen.shape[1]):
            return None
        noise = loop.seen[0, :, loop.size :] @ loop.seen[0, :, loop.size :].T
        least, null = conditioning(noise)
        return cls(loop) if least > CONDITIONED and not null.size else None

    def _doubled(self, L: Array) -> Iterator[Array]:
        """X at the steps 1, 2, 4, ... from X(0) = 0."""
        A, G, X, identity = self._A, self._information - L.T @ L, self._Q, np.eye(len(self._A))
        for _ in range(DOUBLINGS):
            beat()
            yield X
            try:
                WA, WX = np.hsplit(np.linalg.solve(identity + X.dot(G), np.hstack([A, X])), 2)
            except np.linalg.LinAlgError:
                return
            A, G, X = A.dot(WA), symmetric(G + A.T.dot(G).dot(WA)), symmetric(X + A.dot(WX).dot(A.T))

    def solve(self, L: Array) -> tuple[Array | None, bool]:
        """For L over gamma: the steady X, if one is found; and whether the recursion is shown to break down.

        While L X L' < I, the recursion rises. So an X that breaks this, or that has fallen, shows a breakdown.
        """
        before = np.zeros(len(self._A))
        for X in self._doubled(L):
            sizes = X.diagonal()
            if not abs(X).max() < HUGE:
                break
            if (sizes < (1 - FALLS) * before - 1e-12 * before.max()).any() or largest_eigenvalue(sandwich(L, X)) >= 1:
                return None, True
            if (sizes - before <= 1e-13 * sizes).all():
                return X, False
            before = sizes
        return None, False

    def gain(self, X: Array, L: Array) -> Array:
        nu = np.eye(self.loop.width)
        nu[: len(X), : len(X)] = inflate(X, L)
        step = self.loop.in_gain(0, nu)
        return divide(step.cross, step.S)
