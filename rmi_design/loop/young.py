"""A step whose terms are joined by Young's inequality, as a function of the gain."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..gains.quadratic import ROUNDS, Quadratic, Step
from ..gains.structure import Structure
from ..numerics.joining import join_weights
from ..numerics.linalg import TINY, Array, diagonal, divide_diagonal, inner, joined_columns
from .bounded import Bounded


@dataclass(frozen=True)
class Joined(Step):
    """bound(K) = main(K) / tau_0 + sum_j K M_j K' / tau_j + drift / tau_d + K V K' + Q, with sum tau = 1.

    The M_j are the moments of the `errors`. The tau are the best ones for the gain at hand, so the bound depends on the
    gain alone. They minimise tr(metric bound), or the plain trace if there is no `metric`. `given` are factors 1 / tau
    that take their place, unless they are for another number of terms.
    """

    main: Quadratic
    errors: Bounded
    V: Array
    drift: Array | None = None
    Q: Array | None = None
    metric: Array | None = None
    given: Array | None = None
    gain_variance: Array | None = None

    @cached_property
    def _drift_cost(self) -> list[Array]:
        return [] if self.drift is None else [Bounded(self.drift).costs(self.metric)]

    def _least_factors(self, main: Array, errors: Array) -> Array:
        """From what the main term and each error cost."""
        return join_weights(joined_columns([main[..., None], errors, *self._drift_cost], axes=1))

    def factors(self, gain: Array | None) -> Array:
        """1 / tau for the main term, each error and the drift."""
        count = 1 + self.errors.count + (self.drift is not None)
        if gain is None:
            return np.ones(count)
        if self.given is not None and self.given.shape[-1] == count:
            return self.given
        main = self.main.trace(gain) if self.metric is None else inner(self.metric, self.main.bound(gain))
        into = gain if self.errors.into is None else gain @ self.errors.into
        return self._least_factors(main, Bounded(self.errors.size, self.errors.owners, into).costs(self.metric))

    def quadratic(self, gain: Array | None) -> Quadratic:
        factors, main = self.factors(gain), self.main
        lead = factors[..., 0, None, None]
        V = self.errors.moment(factors[..., 1 : 1 + self.errors.count]) + self.V
        if main.V is not None:
            V = V + lead * main.V
        Q = self.Q
        if self.drift is not None:
            Q = factors[..., -1, None, None] * self.drift + (0.0 if Q is None else Q)
        return Quadratic(lead * main.P, main.H, V, main.T, Q, main.rounding, self.gain_variance)

    def best_gain(self, structure: Structure) -> Array:
        """Where each row of the gain has one free entry, only diagonals take part in the rounds."""
        if not structure.scalar or any(own is not None for own in (self.metric, self.given, self.errors.into)):
            return super().best_gain(structure)
        cross, start, owners = self.main.cross * structure.keep, self.main.open_trace, self.errors.owners
        reach = np.einsum("...ij,...ij->...j", cross, cross)
        S, errors, V = (diagonal(part) for part in (self.main.S, self.errors.size, self.V))
        V = V if self.gain_variance is None else V + self.gain_variance
        size = S + errors + V
        for _ in range(ROUNDS):
            inverse = 1 / np.where(size > TINY, size, np.inf)
            along = reach * inverse
            main = start + np.einsum("...j,...j->...", along, S * inverse - 2)
            factors = self._least_factors(np.maximum(main, 1e-14 * start), along * inverse * errors @ owners)
            size = S + (factors[..., 1 : 1 + self.errors.count] @ owners.T * errors + V) / factors[..., :1]
        return divide_diagonal(cross, size)

    def innovation(self) -> Array:
        sizes = np.sqrt(np.maximum(self.main.innovation(), 0.0)) + self.errors.entry_sizes()
        return sizes**2 + diagonal(self.V)
