"""The moment of a loop's inputs nu = [eta; d], kept in its parts. With d = reaction eta + a noise of its own, it is

    [I; reaction] X [I; reaction]' + diag(0, the noise's covariance).

Written out for every step, it would be the largest array of a design. All that is asked of it is a product.
"""

from typing import NamedTuple

import numpy as np

from ..numerics.linalg import Array, diagonal, joined_columns

# One step, all at once, or one for each entry of a batch.
Steps = int | slice | Array
ALL = slice(None)


class InputMoments(NamedTuple):
    """Each part is a stack over k. `eta` holds X, and None stands for zero.

    The noise has the `covariances`; or else its entries are uncorrelated, and have the `variances`.
    """

    size: int
    eta: Array | None = None
    variances: Array | None = None
    covariances: Array | None = None
    reactions: Array | None = None

    def times(self, k: Steps, rows: Array) -> Array:
        """rows E[nu nu'], at these steps."""
        on_eta, on_d = rows[..., : self.size], rows[..., self.size :]
        if self.covariances is not None:
            with_d = on_d @ self.covariances[k]
        else:
            with_d = on_d * (0.0 if self.variances is None else self.variances[k][..., None, :])
        if self.eta is None:
            return joined_columns([np.zeros(on_eta.shape), with_d])
        if self.reactions is None:
            return joined_columns([on_eta @ self.eta[k], with_d])
        with_eta = (on_eta + on_d @ self.reactions[k]) @ self.eta[k]
        return joined_columns([with_eta, with_d + with_eta @ self.reactions[k].mT])

    def squares(self) -> Array:
        """E d^2, for each step and entry, if d reacts."""
        assert self.reactions is not None and self.covariances is not None
        return diagonal(self.covariances) + (self.reactions @ self.eta * self.reactions).sum(axis=-1)
