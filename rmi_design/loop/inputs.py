"""The moment of a loop's inputs nu = [eta; d], kept in its parts. With d = reaction eta + a noise of its own, it is

    [I; reaction] X [I; reaction]' + diag(0, the noise's covariance).

Written out for every step, it would be the largest array of a design. All that is asked of it is a product.
"""

from typing import NamedTuple

from ..numerics.linalg import Array, diagonal, joined_columns, product

# One step, all at once, or one for each entry of a batch.
Steps = int | slice | Array
ALL = slice(None)


class InputMoments(NamedTuple):
    """Each part is a stack over k. `eta` holds X, once that is known.

    The noise has the `covariances`; or else its entries are uncorrelated, and have the `variances`.
    """

    size: int
    eta: Array | None = None
    variances: Array | None = None
    covariances: Array | None = None
    reactions: Array | None = None

    def _by_noise(self, k: Steps, on_d: Array) -> Array:
        if self.covariances is not None:
            return on_d @ self.covariances[k]
        return on_d * (0.0 if self.variances is None else self.variances[k][..., None, :])

    def of(self, k: Steps, rows: Array) -> Array:
        """At these steps, the moment of rows nu that the noise alone gives."""
        return self._by_noise(k, rows[..., self.size :]) @ rows[..., self.size :].mT

    def times(self, k: Steps, rows: Array) -> Array:
        """At these steps, rows E[nu nu']."""
        assert self.eta is not None
        on_eta, on_d = rows[..., : self.size], rows[..., self.size :]
        if self.reactions is None:
            return joined_columns([product(on_eta, self.eta[k]), self._by_noise(k, on_d)])
        with_eta = (on_eta + on_d @ self.reactions[k]) @ self.eta[k]
        return joined_columns([with_eta, self._by_noise(k, on_d) + with_eta @ self.reactions[k].mT])

    def squares(self) -> Array:
        """E d^2, for each step and entry, if d reacts."""
        assert self.reactions is not None and self.covariances is not None
        return diagonal(self.covariances) + (self.reactions @ self.eta * self.reactions).sum(axis=-1)
