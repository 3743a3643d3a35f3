"""A random factor on the signal, which the receiver does not see."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from ...errors import ProblemError, quoted
from ...numerics.clock import at
from ...numerics.linalg import Array, diagonal_matrix
from ...values import series
from ...values.series import Matrix, Series, chances_over, laws
from ..base import LOSS_RATES, ChannelEffect, Link, Tuning
from ..terms import SignalGain


@dataclass(frozen=True)
class Fading(ChannelEffect):
    """``y = lambda C x + D v``, with a random lambda that the estimator does not see.

    Give one law for lambda. A loss that the receiver notices is a `PacketLoss`, and costs far less.
    `probabilities` and `arrival_probability` may depend on k, as expressions, a callable, or an entry for each step.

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
    arrival_probability: Matrix | None = None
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
        ways = [{"values", "probabilities"}, {"arrival_probability"}, {"mean", "variance"}, {"law"}]
        given = {name for way in ways for name in way if getattr(self, name) is not None}
        if given not in ways:
            raise ProblemError(
                "Fading: expected values with probabilities, arrival_probability, mean with variance, or law; "
                f"found {', '.join(sorted(given)) or 'none'}"
            )
        checked: dict[str, Any] = {"per_output": series.flag(self.per_output, "Fading, per_output")}
        if "values" in given or "arrival_probability" in given:
            checked |= self._tables(2, "Fading")
            atoms, chances = checked["_discrete"]
            if "values" in given:
                checked["values"] = tuple(atoms.tolist())
            if len(chances) == 1 and "values" in given:
                checked["probabilities"] = tuple(chances[0].tolist())
            elif len(chances) == 1:
                checked["arrival_probability"] = float(chances[0, 1])
        elif "mean" in given:
            mean = series.number(self.mean, "Fading, mean", "a number between 0 and 1", lambda m: 0 < m < 1)
            most = mean * (1 - mean)
            expected = f"a number between 0 and mean (1 - mean) = {most:g}"
            variance = series.number(self.variance, "Fading, variance", expected, lambda v: 0 < v < most)
            checked |= {"mean": mean, "variance": variance}
        elif callable(self.law) or not all(hasattr(self.law, name) for name in ("rvs", "mean", "var")):
            raise ProblemError(f"Fading, law: expected a frozen SciPy distribution, found {quoted(self.law)}")
        elif not np.isfinite(self.law.var()):
            raise ProblemError("Fading, law: expected a distribution with a finite variance")
        vars(self).update(checked)

    def _tables(self, count: int, where: str) -> dict[str, Any]:
        """A discrete law, as its values and their probabilities over time."""
        if self.values is not None:
            chances = laws(self.probabilities, f"{where}, probabilities", count)
            return {"_discrete": (Series(self.values, f"{where}, values").vector(chances.shape[1])[0], chances)}
        if self.arrival_probability is not None:
            arrives = chances_over(self.arrival_probability, f"{where}, arrival_probability", count)
            return {"_discrete": (np.array([0.0, 1.0]), np.column_stack([1 - arrives, arrives]))}
        return {}

    def statistics(self, k: int = 0) -> tuple[float, float]:
        """The mean and the variance of lambda.

        Parameters
        ----------
        k : int, default 0
            The time of the sample.

        Returns
        -------
        (float, float)
        """
        if "_discrete" in vars(self):
            values, chances = self._atoms()
            mean = float(values @ at(chances, k))
            return mean, float((values - mean) ** 2 @ at(chances, k))
        if self.mean is not None and self.variance is not None:
            return self.mean, self.variance
        return float(self.law.mean()), float(self.law.var())

    def moments(self, outputs: int, k: int = 0) -> tuple[Array, Array]:
        """The fading as a random matrix on C x.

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
        mean, variance = self.statistics(k)
        identity = np.eye(outputs)
        return mean * identity, np.sqrt(variance) * (diagonal_matrix(identity) if self.per_output else identity[None])

    def _atoms(self) -> tuple[Array, Array]:
        """The values of lambda, and their probabilities over time. A continuous law is cut into cells."""
        if "_discrete" in vars(self):
            return vars(self)["_discrete"]
        from scipy.special import betaincinv

        tail = np.array([0, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.2, 0.3, 0.4])
        edges = np.concatenate([tail, [0.5], 1 - tail[::-1]])
        middles = (edges[1:] + edges[:-1]) / 2
        values = betaincinv(*self._beta(), middles) if self.law is None else self.law.ppf(middles)
        return values, np.diff(edges)[None]

    def _beta(self) -> tuple[float, float]:
        mean, variance = self.statistics()
        concentration = mean * (1 - mean) / variance - 1
        return mean * concentration, (1 - mean) * concentration

    def _erases(self) -> bool:
        if "_discrete" not in vars(self):
            return False
        values, chances = self._atoms()
        return bool(chances[:, values == 0].any())

    def _outcomes(self, outputs: int) -> list[tuple[Array, Array]]:
        values, chances = self._atoms()
        return [(p, value * np.eye(outputs)) for value, p in zip(values, chances.T, strict=True) if p.any()]

    def _term(self, outputs: int) -> SignalGain:
        outcomes = partial(self._outcomes, outputs)
        steps = len(self._atoms()[1]) if "_discrete" in vars(self) else 1
        means, scatters = zip(*(self.moments(outputs, k) for k in range(steps)), strict=True)
        return SignalGain(self.kind, np.array(means), np.array(scatters), 0, outcomes, self._erases())

    def sample(self, signal: Array, link: Link) -> Array:
        shape = signal.shape if self.per_output else (*signal.shape[:-1], 1)
        if "_discrete" in vars(self):
            values, chances = self._atoms()
            if self.values is None:
                return signal * (link.rng.random(shape) < at(chances, link.k)[1])
            return signal * link.rng.choice(values, size=shape, p=at(chances, link.k))
        if self.law is not None:
            return signal * self.law.rvs(size=shape, random_state=link.rng)
        return signal * link.rng.beta(*self._beta(), shape)
