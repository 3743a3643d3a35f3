"""Links that send in turn."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...numerics.linalg import Array
from ..base import Protocol


@dataclass(frozen=True)
class RoundRobin(Protocol):
    """The links send in turn, the first at k = 1. The others' last values are held, and are not used.

    Examples
    --------
    >>> node = rmi.Node(A=0.9, C=1, Q=0.1, R=0.1)
    >>> network = rmi.Network([node, node], protocol=rmi.RoundRobin())
    >>> gains = rmi.synthesize(rmi.Problem(network, 2)).gains
    >>> gains.any(axis=1)
    array([[ True, False],
           [False,  True]])
    """

    kind: ClassVar[str] = "round-robin"

    def age(self, k: int | Array, senders: int) -> Array:
        """How many steps before k each link last had its turn.

        Parameters
        ----------
        k : int or ndarray
            The time, or several times.
        senders : int
            How many links take turns.

        Returns
        -------
        ndarray of int, shape (..., senders)
        """
        return (np.asarray(k)[..., None] - 1 - np.arange(senders)) % senders

    def sends(self, k: int, links: int) -> Array:
        return self.age(k, links) == 0

    def period(self, links: int) -> int:
        return links
