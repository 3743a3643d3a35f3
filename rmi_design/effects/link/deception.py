"""An attacker who replaces samples unnoticed."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ...numerics.joining import join
from ...numerics.linalg import Array
from ...values import series
from ..base import Effect, Link
from ..terms import BoundedError, ErrorTerm, Term


@dataclass(frozen=True)
class Deception(Effect):
    """Each sample y is replaced, unnoticed, with the chance p by any value z of a limited size.

    With beta = 1 for an attack, the receiver gets ``(1 - p) y + p z + (beta - p) (z - y)``. The estimator expects the
    first part, the bound takes the worst case of the second, and the third is white. The attacker may know
    everything that has happened, and overhear every link, but does not know whether this attack will succeed. The
    simulator's attacker sends the largest value that opposes y.

    Parameters
    ----------
    probability : float
        The chance p, from 0 to 1, for each link and step by itself.
    amplitude : float
        The most that ``|z|`` can be.

    Examples
    --------
    >>> node = rmi.Node(A=0.9, C=1, Q=0.1, R=0.02, channel=[rmi.Deception(0.1, 0.3)])
    >>> rmi.simulate(rmi.synthesize(rmi.Problem(node, 30))).bound_held
    True
    """

    probability: float
    amplitude: float

    order = 45
    kind = "deception"
    varies = False

    def __post_init__(self) -> None:
        vars(self).update(
            probability=series.number(
                self.probability, "Deception, probability", "a probability", lambda p: 0 <= p <= 1
            ),
            amplitude=series.number(
                self.amplitude, "Deception, amplitude", "a size from 0 up", lambda a: 0 <= a < 1e150
            ),
        )

    def sample(self, signal: Array, link: Link) -> Array:
        attacked = link.rng.random(signal.shape[:-1]) < self.probability
        sizes = np.linalg.norm(signal, axis=-1, keepdims=True)
        return np.where(attacked[..., None], -self.amplitude * signal / np.where(sizes > 0, sizes, 1.0), signal)

    def error(self, power: Array, k: int) -> ErrorTerm:
        """A bound on p z, the attack's mean.

        Parameters
        ----------
        power : ndarray, shape (..., outputs, outputs)
            A bound on ``E[y y']``.
        k : int
            The time of the sample.

        Returns
        -------
        ErrorTerm
        """
        return ErrorTerm((self.probability * self.amplitude) ** 2 * np.eye(power.shape[-1]))

    def _spread(self, power: Array) -> Array:
        """var(beta) E[(z - y)(z - y)']."""
        injected = np.broadcast_to(self.amplitude**2 * np.eye(power.shape[-1]), power.shape)
        return self.probability * (1 - self.probability) * join([power, injected])

    def _term(self, outputs: int) -> Term | None:
        term = cast(BoundedError, super()._term(outputs))
        attack = replace(term, slope=1 - self.probability, spread=self._spread, overhears=True)
        return attack if self.probability else None
