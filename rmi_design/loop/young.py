"""A step whose terms are joined by Young's inequality, as a function of the gain."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..gains.quadratic import ROUNDS, Quadratic
from ..gains.structure import Structure
from ..numerics.joining import join_weights
from ..numerics.linalg import (
    TINY,
    Array,
    diagonal,
    diagonal_matrix,
    divide_diagonal,
    inner,
    joined_columns,
    sandwich,
    times,
    trace,
)
from .bounded import Bounded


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

    @classmethod
    def of(
        cls,
        main: Quadratic,
        errors: Bounded | None,
        V: Array | None,
        drift: Array | None,
        Q: Array | None,
        metric: Array | None,
        given: Array | None,
    ) -> "Joined":
        """Factors that were `given` for another number of terms are left out."""
        none = np.zeros((main.H.shape[-2],) * 2)
        size, owners = (none, none[:, :0]) if errors is None else (errors.size, errors.owners)
        fits = given is not None and given.shape[-1] == 1 + owners.shape[1] + (drift is not None)
        return cls(main, size, owners, none if V is None else V, drift, Q, None, metric, given if fits else None)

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
        return join_weights(joined_columns(squares, axes=1))

    def weights(self, gain: Array | None) -> Array:
        """1 / tau for the main term, each error and the drift. With no gain to go by, each counts once."""
        main, metric = self.main, self.metric
        if gain is None:
            return np.ones(self.owners.shape[1] + 2)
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

    def quadratic(self, gain: Array | None) -> Quadratic:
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

    def following(self, gain: Array, bound: Array | None = None) -> Array:
        return self.bound(gain) if bound is None else bound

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
