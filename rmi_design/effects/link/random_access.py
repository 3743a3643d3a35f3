"""Links that send by lot."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...errors import ProblemError
from ...numerics.linalg import Array
from ...values.series import Series
from ..base import Link, Protocol
from ..terms import Access


@dataclass(frozen=True, eq=False)
class RandomAccess(Protocol):
    """At each step one link is drawn to send, and the receiver knows which. The others' samples arrive as NaN.

    A design has one gain per step, and its bound is the error's second moment over the draws too.

    Parameters
    ----------
    probabilities : sequence of float, optional
        Each link's chance, in the order of the outputs. They sum to 1. By default they are equal.

    Examples
    --------
    >>> node = rmi.Node(A=0, C=1, Q=1, R=1)
    >>> network = rmi.Network([node, node], protocol=rmi.RandomAccess([0.8, 0.2]))
    >>> rmi.synthesize(rmi.Problem(network, 5)).variances[-1].round(3)
    array([0.6, 0.9])
    """

    probabilities: Sequence[float] | None = None

    kind: ClassVar[str] = "random-access"

    def _chances(self, links: int) -> Array:
        if self.probabilities is None:
            return np.ones(links) / max(links, 1)
        chances = Series(self.probabilities, "RandomAccess, probabilities").vector(links)[0]
        if (chances < 0).any() or abs(chances.sum() - 1) > 1e-9:
            raise ProblemError(
                f"RandomAccess, probabilities: expected a chance for each of the {links} links, with the sum 1; "
                f"found the sum {chances.sum():g} and the least {chances.min():g}"
            )
        return chances / chances.sum()

    def sample(self, signal: Array, link: Link) -> Array:
        runs, links, _ = signal.shape
        link.sent = link.rng.choice(links, (runs, 1), p=self._chances(links)) == np.arange(links)
        return np.where(np.asarray(link.sent)[..., None], signal, np.nan)

    def _term(self, links: int) -> Access | None:
        return Access(self.kind, np.zeros(1), chances=self._chances(links)) if links else None
