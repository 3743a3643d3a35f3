"""A random factor on the signal, which the receiver does not see."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ...errors import ProblemError
from ...numerics.linalg import Array, diagonal_matrix
from ...values import series
from ..base import LOSS_RATES, ChannelEffect, Link, Tuning
from ..terms import SignalGain


@dataclass(frozen=True)
class Fading(ChannelEffect):
    """``y = lambda C x + D v``, with a random lambda that the estimator does not see.

    Give one law for lambda. A loss that the receiver notices is a `PacketLoss`, and costs far less.

    Parameters
    ----------
    values, probabilities : sequence of float, optional
        A discrete law.
    arrival_probability : float, optional
        Lambda is 1 with this chance, and otherwise 0: the receiver then gets noise alone.
    mean, variance : float, optional
        A Beta law on [0, 1].
    law : frozen SciPy distribution, optional
        Any other law. It is code, so a saved design does not hold it.
    per_output : bool, default False
        Draw a lambda for each output, instead of one for the link.

    Examples
    --------
    >>> rmi.Fading(values=[0.5, 1], probabilities=[0.5, 0.5]).statistics()
    (0.75, 0.0625)
    """

    values: Any = None
    probabilities: Any = None
    arrival_probability: float | None = None
    mean: float | None = None
    variance: float | None = None
    law: Any = None
    per_output: bool = False

    order = 10
    kind = "fading"
    lags: ClassVar[int] = 0
    _tuning = Tuning(
        "loss_rate",
        lambda effect, rate: Fading(arrival_probability=1 - rate, per_output=effect.per_output),
        lambda _: LOSS_RATES,
    )

    def __post_init__(self) -> None:
        laws = [{"values", "probabilities"}, {"arrival_probability"}, {"mean", "variance"}, {"law"}]
        given = {name for law in laws for name in law if getattr(self, name) is not None}
        if given not in laws:
            raise ProblemError(
                "Fading: expected values with probabilities, arrival_probability, mean with variance, or law; "
                f"found {', '.join(sorted(given)) or 'none'}"
            )
        checked: dict[str, Any] = {"per_output": series.flag(self.per_output, "Fading, per_output")}
        if "values" in given:
            checked["probabilities"] = law = series.probabilities(self.probabilities, "Fading, probabilities")
            checked["values"] = tuple(series.Series(self.values, "Fading, values").vector(len(law))[0].tolist())
        elif "arrival_probability" in given:
            checked["arrival_probability"] = series.number(
                self.arrival_probability, "Fading, arrival_probability", "0 to 1", lambda p: 0 <= p <= 1
            )
        elif "mean" in given:
            mean = series.number(self.mean, "Fading, mean", "a number between 0 and 1", lambda m: 0 < m < 1)
            most = mean * (1 - mean)
            expected = f"a number between 0 and mean (1 - mean) = {most:g}"
            variance = series.number(self.variance, "Fading, variance", expected, lambda v: 0 < v < most)
            checked |= {"mean": mean, "variance": variance}
        elif callable(self.law) or not all(hasattr(self.law, name) for name in ("rvs", "mean", "var")):
            raise ProblemError(f"Fading, law: expected a frozen SciPy distribution, found {self.law!r}")
        elif not np.isfinite(self.law.var()):
            raise ProblemError("Fading, law: expected a distribution with a finite variance")
        vars(self).update(checked)

    def statistics(self) -> tuple[float, float]:
        """The mean and the variance of lambda."""
        if self.values is not None:
            mean = float(np.dot(self.values, self.probabilities))
            return mean, float(np.dot((np.array(self.values) - mean) ** 2, self.probabilities))
        if self.arrival_probability is not None:
            return self.arrival_probability, self.arrival_probability * (1 - self.arrival_probability)
        if self.mean is not None and self.variance is not None:
            return self.mean, self.variance
        return float(self.law.mean()), float(self.law.var())

    def moments(self, outputs: int) -> tuple[Array, Array]:
        """The fading as a random matrix on C x.

        Parameters
        ----------
        outputs : int
            How many outputs the link has.

        Returns
        -------
        mean, N : ndarray
            The matrix is ``mean + sum_r xi_r N[r]``, for uncorrelated xi_r of variance 1.
        """
        mean, variance = self.statistics()
        identity = np.eye(outputs)
        return mean * identity, np.sqrt(variance) * (diagonal_matrix(identity) if self.per_output else identity[None])

    def _atoms(self) -> tuple[Array, Array]:
        """The values of lambda and their probabilities. A continuous law has finer cells towards its ends."""
        if self.values is not None:
            return np.array(self.values), np.array(self.probabilities)
        if self.arrival_probability is not None:
            return np.array([0.0, 1.0]), np.array([1 - self.arrival_probability, self.arrival_probability])
        from scipy.special import betaincinv

        tail = np.array([0, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.2, 0.3, 0.4])
        edges = np.concatenate([tail, [0.5], 1 - tail[::-1]])
        middles = (edges[1:] + edges[:-1]) / 2
        values = betaincinv(*self._beta(), middles) if self.law is None else self.law.ppf(middles)
        return values, np.diff(edges)

    def _beta(self) -> tuple[float, float]:
        mean, variance = self.statistics()
        concentration = mean * (1 - mean) / variance - 1
        return mean * concentration, (1 - mean) * concentration

    def _erases(self) -> bool:
        if self.values is None and self.arrival_probability is None:
            return False
        values, probabilities = self._atoms()
        return bool(probabilities[values == 0].any())

    def _term(self, outputs: int) -> SignalGain:
        def outcomes() -> list[tuple[Array, Array]]:
            return [(np.array([p]), value * np.eye(outputs)) for value, p in zip(*self._atoms(), strict=True) if p]

        mean, scatter = self.moments(outputs)
        return SignalGain(self.kind, mean[None], scatter[None], 0, outcomes, self._erases())

    def sample(self, signal: Array, link: Link) -> Array:
        shape = signal.shape if self.per_output else (*signal.shape[:-1], 1)
        if self.values is not None:
            return signal * link.rng.choice(self.values, size=shape, p=self.probabilities)
        if self.arrival_probability is not None:
            return signal * (link.rng.random(shape) < self.arrival_probability)
        if self.law is not None:
            return signal * self.law.rvs(size=shape, random_state=link.rng)
        return signal * link.rng.beta(*self._beta(), shape)
