"""A sample that shows a past state, by a delay that the receiver does not see."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ... import ceilings
from ...errors import ProblemError
from ...numerics.clock import at
from ...numerics.linalg import Array
from ...values.series import laws
from ..base import ChannelEffect, Link
from ..terms import SignalGain


@dataclass(frozen=True)
class RandomDelay(ChannelEffect):
    """``y(k) = C(k) x(k - tau) + D v(k)``, with a random tau that the estimator does not see.

    A delay that reaches back past k = 0 reads x(0). The estimator corrects the past states too, so a gain has
    one block of rows for each possible delay.

    Parameters
    ----------
    probabilities : sequence of float
        The chance of each delay, from 0 steps up. They sum to 1. They may depend on k, as expressions, a callable,
        or a row for each step.

    Examples
    --------
    >>> node = rmi.Node(A=0.9, C=1, Q=0.1, R=0.1, channel=[rmi.RandomDelay([0.7, 0.3])])
    >>> rmi.synthesize(rmi.Problem(node, 20)).gains.shape
    (20, 2, 1)
    """

    probabilities: Any

    order = 0
    kind = "random-delay"

    def __post_init__(self) -> None:
        vars(self).update(self._tables(2, "RandomDelay"))
        if len(self._laws) == 1:
            vars(self)["probabilities"] = tuple(self._laws[0].tolist())
        if self.lags > ceilings.LAGS:
            raise ProblemError(f"RandomDelay: expected at most {ceilings.LAGS} steps of delay, found {self.lags}")

    def _tables(self, count: int, where: str) -> dict[str, Any]:
        return {"_table": laws(self.probabilities, f"{where}, probabilities", count)}

    @property
    def _laws(self) -> Array:
        return vars(self)["_table"]

    @property
    def lags(self) -> int:
        """The longest delay."""
        return self._laws.shape[1] - 1

    def moments(self, outputs: int, k: int = 0) -> tuple[Array, Array]:
        """The delay as a random matrix on ``[C x(k); C x(k-1); ...]``.

        Parameters
        ----------
        outputs : int
            How many outputs the link has.
        k : int, default 0
            The time of the sample.

        Returns
        -------
        mean, scatter : ndarray
            The matrix is ``mean + sum_r xi_r scatter[r]``, for uncorrelated xi_r of variance 1.
        """
        law = at(self._laws, k)
        identity = np.eye(outputs)
        # These rows factor diag(p) - p p', the covariance of the indicator of the delay.
        factors = np.sqrt(law)[:, None] * (np.eye(len(law)) - law)
        return np.kron(law[None], identity), np.kron(factors[:, None, :], identity)

    def _outcomes(self, outputs: int) -> list[tuple[Array, Array]]:
        picks = zip(self._laws.T, np.eye(self.lags + 1), strict=True)
        return [(p, np.kron(pick, np.eye(outputs))) for p, pick in picks if p.any()]

    def _term(self, outputs: int) -> SignalGain:
        outcomes = partial(self._outcomes, outputs)
        means, scatters = zip(*(self.moments(outputs, k) for k in range(len(self._laws))), strict=True)
        return SignalGain(self.kind, np.array(means), np.array(scatters), self.lags, outcomes)

    def sample(self, signal: Array, link: Link) -> Array:
        by_lag = signal.reshape(*signal.shape[:-1], self.lags + 1, -1)
        delay = link.rng.choice(self.lags + 1, size=signal.shape[:-1], p=at(self._laws, link.k))
        return np.take_along_axis(by_lag, delay[..., None, None], axis=-2)[..., 0, :]
