"""A step that also holds terms of unknown correlation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..gains.quadratic import ROUNDS, Quadratic
from ..gains.structure import Structure
from ..numerics.joining import join_weights
from ..numerics.linalg import TINY, Array, diagonal, diagonal_matrix, divide_diagonal, inner, sandwich, times, trace


@dataclass(frozen=True)
class Joined:
    """bound(K) = main(K) / tau_0 + sum_j K M_j K' / tau_j + drift / tau_d + K V K' + Q, with sum tau = 1.

    `errors` is the block-diagonal matrix of the M_j, and `owners[a, j]` is 1 where output a belongs to
    M_j. The tau are always the best ones for the gain at hand, so the bound depends on the gain alone.
    They minimise tr(metric bound), or the plain trace if there is no `metric`. `given` are factors 1 / tau that
    take their place.
    """

    main: Quadratic
    errors: Array
    owners: Array
    V: Array
    drift: Array | None = None
    Q: Array | None = None
    gain_variance: Array | None = None
    metric: Array | None = None
    given: Array | None = None

    @cached_property
    def _white(self) -> Array:
        """V, as the trace sees it."""
        return self.V if self.gain_variance is None else self.V + diagonal_matrix(self.gain_variance)

    @cached_property
    def _drift_trace(self) -> list[Array]:
        if self.drift is None:
            return []
        return [(trace(self.drift) if self.metric is None else inner(self.metric, self.drift))[..., None]]

    @property
    def _one_each(self) -> bool:
        return self.owners.shape[0] == self.owners.shape[1]

    def _joining(self, main: Array, by_output: Array) -> Array:
        squares = [main[..., None], by_output if self._one_each else by_output @ self.owners, *self._drift_trace]
        if len({part.shape[:-1] for part in squares}) > 1:
            batch = np.broadcast_shapes(*(part.shape[:-1] for part in squares))
            squares = [np.broadcast_to(part, (*batch, part.shape[-1])) for part in squares]
        return join_weights(np.concatenate(squares, axis=-1))

    def weights(self, gain: Array) -> Array:
        """1 / tau for the main term, each error and the drift."""
        main, metric = self.main, self.metric
        if self.given is not None:
            return self.given
        if metric is None:
            return self._joining(main.trace(gain), np.einsum("...ij,...ij->...j", times(gain, self.errors), gain))
        on_outputs = sandwich(gain.mT, metric)
        size = inner(sandwich(main.loop(gain).mT, metric), main.P)
        if main.V is not None:
            size = size + inner(on_outputs, main.V)
        return self._joining(size, (on_outputs * self.errors).sum(axis=-1))

    def _per_output(self, weights: Array) -> Array:
        own = weights[..., 1 : 1 + self.owners.shape[1]]
        return own if self._one_each else own @ self.owners.T

    def _weighted_errors(self, weights: Array) -> Array:
        return self._per_output(weights)[..., None] * self.errors

    def _scalar_gain(self, structure: Structure) -> Array:
        """`best_gain` where each row of the gain has one free entry: then only diagonals take part."""
        cross, start = self.main.cross * structure.keep, self.main.open_trace
        reach = np.einsum("...ij,...ij->...j", cross, cross)
        S, errors, V = (diagonal(part) for part in (self.main.S, self.errors, self._white))
        size = S + errors + V
        for _ in range(ROUNDS):
            inverse = 1 / np.where(size > TINY, size, np.inf)
            along = reach * inverse
            main = start + np.einsum("...j,...j->...", along, S * inverse - 2)
            weights = self._joining(np.maximum(main, 1e-14 * start), along * inverse * errors)
            size = S + (self._per_output(weights) * errors + V) / weights[..., :1]
        return divide_diagonal(cross, size)

    def quadratic(self, gain: Array) -> Quadratic:
        weights, main = self.weights(gain), self.main
        lead = weights[..., 0, None, None]
        V = self._weighted_errors(weights) + self.V
        if main.V is not None:
            V = V + lead * main.V
        Q = self.Q
        if self.drift is not None:
            Q = weights[..., -1, None, None] * self.drift + (0.0 if Q is None else Q)
        return Quadratic(lead * main.P, main.H, V, main.T, Q, main.rounding, self.gain_variance)

    def bound(self, gain: Array) -> Array:
        return self.quadratic(gain).bound(gain)

    def best_gain(self, structure: Structure) -> Array:
        """Alternate between the gain and the tau."""
        if structure.scalar and self.metric is None:
            return self._scalar_gain(structure)
        return self._alternated(structure, ROUNDS)

    def minimised(self, structure: Structure) -> Quadratic:
        return self.quadratic(self._alternated(structure, ROUNDS - 1))

    def _alternated(self, structure: Structure, rounds: int) -> Array:
        cross, S = self.main.cross, self.main.S
        gain = structure.solve(cross, S + self.errors + self._white)
        for _ in range(rounds):
            weights = self.weights(gain)
            gain = structure.solve(
                cross, S + (self._weighted_errors(weights) + self._white) / weights[..., 0, None, None]
            )
        return gain

    def innovation(self) -> Array:
        sizes = np.sqrt(np.maximum(self.main.innovation(), 0.0)) + np.sqrt(diagonal(self.errors))
        return sizes**2 + diagonal(self.V)
