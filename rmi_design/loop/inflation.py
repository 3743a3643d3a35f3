"""Petersen's rule in state-space form, with its derivative and that one's adjoint.

Term j takes the share sigma_j of the lemma's range: eps_j = sigma_j / r_j, where r_j = tr(E_j Z E_j'). With F'F the sum
of the eps_j E_j'E_j, and J = (I - Z F'F)^-1, a step starts from the inputs

    eta: J Z,        the noises: I,        term j: I / eps_j.

A change dZ changes r_j by the fraction rho_j, and so these by

    eta: J dZ J' - J Z (sum rho_j eps_j E_j'E_j) Z J',        term j: rho_j I / eps_j.

In the eps themselves, a steady bound would end at a fold, near which the best ones lie. In the shares it is smooth.
"""

from contextlib import suppress

import numpy as np

from ..numerics.linalg import HUGE, Array, diagonal, diagonal_matrix, joined_columns, sandwich, symmetric
from ..pulse import beat
from .bounded import Bounded
from .inputs import InputMoments
from .state_space import ALL, ClosedLoop, Steps
from .sweeps import moments

# Newton's method takes about three steps from a point nearby. A last change leaves about its square.
NEWTON_STEPS, NEWTON_CHANGE = 12, 1e-5
# With no point nearby, so many plain steps bring the moment near enough to the settled one's shape.
SETTLING_STEPS = 20


class Inflated(ClosedLoop):
    """The steps `k` of a closed loop about the moments Z. `forward` takes a change of Z to that of the next moment.

    Raises LinAlgError unless F Z F' < I.
    """

    positive = False

    def __init__(self, closed: ClosedLoop, terms: Bounded, shares: Array, Z: Array, k: Steps = ALL) -> None:
        self.closed, self.terms, self.size, self.E = closed, terms, Z.shape[-1], terms.reads[k]
        self.reach = np.abs(self._read(self.E, Z)) + 1 / HUGE
        self.eps = shares[k] / self.reach
        self.F = np.sqrt(self.eps @ terms.readers.T)[..., None] * self.E
        self.room = np.eye(len(terms.readers)) - sandwich(self.F, Z)
        np.linalg.cholesky(self.room)
        self.J = np.eye(self.size) + Z @ self.F.mT @ np.linalg.solve(self.room, self.F)
        self.Z = symmetric(self.J @ Z)
        self.loop, self.steps, self.plain = closed.loop, closed.steps, False

    def _read(self, rows: Array, moment: Array) -> Array:
        return (rows @ moment * rows).sum(axis=-1) @ self.terms.readers

    def _variances(self, noise: float, terms: Array) -> Array:
        """Of d."""
        sizes = np.full((*terms.shape[:-1], self.closed.width - self.size), noise)
        sizes[..., -len(self.terms.owners) :] = terms @ self.terms.owners.T
        return sizes

    def _inputs(self, eta: Array, noise: float, terms: Array) -> Array:
        nu = diagonal_matrix(joined_columns([diagonal(eta), self._variances(noise, terms)], axes=1))
        nu[..., : self.size, : self.size] = eta
        return nu

    def inputs(self) -> InputMoments:
        return InputMoments(self.size, self.Z, self._variances(1.0, 1 / self.eps))

    def following(self, k: int) -> Array:
        """The next moment, if this is the one step k."""
        return self.closed.forward(k, self._inputs(self.Z, 1.0, 1 / self.eps))

    @property
    def mean(self) -> Array:  # type: ignore[override]
        return self.closed.mean[..., : self.size] @ self.J

    def acts_on(self) -> Array:
        moves, owners = self.closed.acts_on(), self.terms.owners
        reads = owners @ self.terms.readers.T @ np.abs(self.E).max(axis=0)
        return moves[:, : self.size] + moves[:, -len(owners) :] @ reads

    def forward(self, k: Steps, nu: Array) -> Array:
        rho, moved = self._read(self.E[k], nu) / self.reach[k], self.F[k] @ self.Z[k]
        eta = sandwich(self.J[k], nu) - moved.mT @ ((rho @ self.terms.readers.T)[..., None] * moved)
        return self.closed.forward(k, self._inputs(eta, 0.0, rho / self.eps[k]))

    def costs(self, k: Steps, form: Array) -> tuple[Array, Array]:
        """Under this weight on nu: what the inflation gains with each log eps, and what each term's own input costs."""
        size, owners = self.size, self.terms.owners
        own = diagonal(form)[..., -len(owners) :] @ owners / self.eps[k]
        return self._read(self.F[k] @ self.Z[k], form[..., :size, :size]), own

    def pressure(self) -> Array:
        """The derivative of -log det(I - F Z F') in each log eps."""
        return self._read(self.F, self.Z)

    def on_moment(self, k: Steps, by_eps: Array) -> Array:
        """The weight on Z of a cost that has these derivatives in the log eps, which fall as Z rises."""
        return -self.E[k].mT @ (((by_eps / self.reach[k]) @ self.terms.readers.T)[..., None] * self.E[k])

    def backward(self, k: Steps, weight: Array) -> Array:
        form = self.closed.backward(k, weight)
        added, own = self.costs(k, form)
        return sandwich(self.J[k].mT, form[..., : self.size, : self.size]) + self.on_moment(k, added - own)


def inflated_moments(
    closed: ClosedLoop, terms: Bounded, shares: Array, start: Array, near: Array | None
) -> Array | None:
    """For k = 0..N. None if they have no bound. A periodic loop starts from the moments `near`, if there are any.

    Its step is homogeneous, but for the noises. So Newton's method only solves the derivative's own recursion.
    """

    def swept(first: Array) -> Array:
        found = [first]
        for k in range(closed.steps):
            beat()
            found.append(Inflated(closed, terms, shares, found[k], k).following(k))
        return np.array(found)

    with suppress(np.linalg.LinAlgError):
        if not closed.loop.periodic:
            return X if (X := swept(start)).max() < HUGE else None
        X = 0 * start[None] if near is None else near
        for _ in range(2 + SETTLING_STEPS // closed.steps if near is None else 0):
            X = swept(X[-1])
        noises = np.zeros(closed.width)
        noises[len(start) : -len(terms.owners)] = 1.0
        sources = closed.forward(ALL, np.diag(noises))
        for _ in range(NEWTON_STEPS):
            if (following := moments(Inflated(closed, terms, shares, X[:-1]), sources, None)) is None:
                break
            change, X = diagonal(following - X), following
            # Where the moments have no bound, the equation still has a solution, which is negative.
            if (np.abs(change) <= NEWTON_CHANGE * diagonal(X)).all():
                return X
    return None
