"""A step that also holds terms of unknown correlation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..linalg import Array, diagonal, join_weights, times, trace
from .quadratic import Quadratic
from .structure import Structure

ROUNDS = 3


@dataclass(frozen=True)
class Joined:
    """bound(K) = main(K) / tau_0 + sum_j K M_j K' / tau_j + drift / tau_d + K V K' + Q, with sum tau = 1.

    `errors` is the block-diagonal matrix of the M_j, and `owners[a, j]` is 1 where output a belongs to
    M_j. The tau are always the best ones for the gain at hand, so the bound depends on the gain alone.
    """

    main: Quadratic
    errors: Array
    owners: Array
    V: Array
    drift: Array | None = None
    Q: Array | None = None

    @cached_property
    def _drift_trace(self) -> list[Array]:
        return [] if self.drift is None else [trace(self.drift)[..., None]]

    def weights(self, gain: Array) -> Array:
        each = np.einsum("...ij,...ij->...j", times(gain, self.errors), gain) @ self.owners
        squares = [self.main.trace(gain)[..., None], each, *self._drift_trace]
        if len({part.shape[:-1] for part in squares}) > 1:
            batch = np.broadcast_shapes(*(part.shape[:-1] for part in squares))
            squares = [np.broadcast_to(part, (*batch, part.shape[-1])) for part in squares]
        return join_weights(np.concatenate(squares, axis=-1))

    def _apart(self, weights: Array) -> Array:
        per_output = weights[..., 1 : 1 + self.owners.shape[1]] @ self.owners.T
        return per_output[..., None] * self.errors + self.V

    def quadratic(self, gain: Array) -> Quadratic:
        weights, main = self.weights(gain), self.main
        lead = weights[..., 0, None, None]
        V = self._apart(weights) if main.V is None else self._apart(weights) + lead * main.V
        Q = self.Q
        if self.drift is not None:
            Q = weights[..., -1, None, None] * self.drift + (0.0 if Q is None else Q)
        return Quadratic(lead * main.P, main.H, V, main.T, Q)

    def bound(self, gain: Array) -> Array:
        return self.quadratic(gain).bound(gain)

    def best_gain(self, structure: Structure) -> Array:
        cross, S = self.main.cross, self.main.S
        gain = structure.solve(cross, S + self.errors + self.V)
        for _ in range(ROUNDS):
            weights = self.weights(gain)
            gain = structure.solve(cross, S + self._apart(weights) / weights[..., 0, None, None])
        return gain

    def innovation(self) -> Array:
        sizes = np.sqrt(np.maximum(self.main.innovation(), 0.0)) + np.sqrt(diagonal(self.errors))
        return sizes**2 + diagonal(self.V)
