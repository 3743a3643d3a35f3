from dataclasses import dataclass
from typing import Any

import numpy as np

from ... import ceilings
from ...errors import ProblemError
from ...numerics.linalg import Array
from ...values import series
from ..base import Link, RandomGain


@dataclass(frozen=True)
class RandomDelay(RandomGain):
    """y(k) = C(k) x(k - tau) + D v(k), where tau = s with `probabilities[s]` and is not seen.

    A delay that reaches back past k = 0 reads x(0).
    """

    probabilities: Any

    order = 0
    kind = "random-delay"

    def __post_init__(self) -> None:
        vars(self)["probabilities"] = series.probabilities(self.probabilities, "RandomDelay, probabilities")
        if self.lags > ceilings.LAGS:
            raise ProblemError(f"RandomDelay: expected at most {ceilings.LAGS} steps of delay, found {self.lags}")

    @property
    def lags(self) -> int:
        return len(self.probabilities) - 1

    def moments(self, outputs: int) -> tuple[Array, Array]:
        law, identity = np.array(self.probabilities), np.eye(outputs)
        # These rows factor diag(p) - p p', the covariance of the indicator of the delay.
        factors = np.sqrt(law)[:, None] * (np.eye(len(law)) - law)
        return np.kron(law[None], identity), np.kron(factors[:, None, :], identity)

    def outcomes(self, outputs: int) -> list[tuple[float, Array]]:
        picks = np.eye(self.lags + 1)
        return [(p, np.kron(pick, np.eye(outputs))) for p, pick in zip(self.probabilities, picks, strict=True) if p]

    def sample(self, signal: Array, link: Link) -> Array:
        by_lag = signal.reshape(*signal.shape[:-1], self.lags + 1, -1)
        delay = link.rng.choice(self.lags + 1, size=signal.shape[:-1], p=self.probabilities)
        return np.take_along_axis(by_lag, delay[..., None, None], axis=-2)[..., 0, :]
