"""Sending each output as a word of bits, which the channel may flip."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import ProblemError
from ...numerics.clock import at
from ...numerics.linalg import Array
from ...values import series
from ...values.series import Matrix, Series, numbers_over
from ..base import Effect, Link, Tuning
from ..terms import ErrorTerm, Span


def _checked_range(value: Any) -> float | tuple[float, float]:
    where = "BinaryEncoding, range"
    if np.size(value) == 1:
        return series.number(value, where, "a positive number below 1e150", lambda r: 0 < r < 1e150)
    low, high = Series(value, where).vector(2)[0].tolist()
    if not -1e150 < low < high < 1e150:
        raise ProblemError(f"{where}: expected a low end and then a higher one, found {low:g} and {high:g}")
    return low, high


@dataclass(frozen=True)
class BinaryEncoding(Effect):
    """Each output is rounded at random to one of ``2^bits`` levels, and sent bit by bit.

    The decoder divides by ``1 - 2 flip_probability``, which makes the error zero-mean. A signal outside the
    range is clipped. Every design predicts how often, and takes that error into its bound where it matters.

    Parameters
    ----------
    bits : int
        The length of a word, from 1 to 52.
    range : float or (float, float)
        The levels span ``[-range, range]``, or run from the first number to the second.
    flip_probability : float, default 0
        The chance that the channel flips a bit, below 0.5. It may depend on k.

    Examples
    --------
    >>> link = rmi.BinaryEncoding(bits=2, range=3.0)
    >>> link.spacing, link.rounding_variance
    (2.0, 1.0)
    """

    bits: int
    range: float | tuple[float, float]
    flip_probability: Matrix = 0.0

    order = 40
    kind = "binary-encoding"
    uses_power = False
    varies = False
    _tuning = Tuning("bits", lambda effect, value: replace(effect, bits=value), lambda _: np.arange(1, 25).tolist())

    def __post_init__(self) -> None:
        vars(self).update(
            bits=series.whole(self.bits, "BinaryEncoding, bits", 1, 52),
            range=_checked_range(self.range),
            **self._tables(2, "BinaryEncoding"),
        )
        if len(self._flips) == 1:
            vars(self)["flip_probability"] = float(self._flips[0])

    def _tables(self, count: int, where: str) -> dict[str, Any]:
        expected = "a probability from 0 to below 0.5"
        where = f"{where}, flip_probability"
        flips = numbers_over(self.flip_probability, where, count, expected, lambda p: (p >= 0) & (p < 0.5))
        return {"_table": flips, "varies": len(flips) > 1}

    @property
    def _flips(self) -> Array:
        return vars(self)["_table"]

    @property
    def _ends(self) -> tuple[float, float]:
        return self.range if isinstance(self.range, tuple) else (-self.range, self.range)

    @property
    def spacing(self) -> float:
        """The distance between two levels."""
        low, high = self._ends
        return (high - low) / (2**self.bits - 1)

    @property
    def rounding_variance(self) -> float:
        """The most that rounding can add, reached halfway between two levels."""
        return self.spacing**2 / 4

    @property
    def flip_variance(self) -> float:
        """What bit errors add at k = 0, whatever the signal."""
        return self._flip_variance(0)

    def _flip_variance(self, k: int) -> float:
        p = float(at(self._flips, k))
        return p * (1 - p) * self.spacing**2 * (4**self.bits - 1) / (3 * (1 - 2 * p) ** 2)

    def encode(self, signal: Array, rng: np.random.Generator) -> Array:
        """Clip a signal and round it at random.

        Parameters
        ----------
        signal : ndarray
            The values to send.
        rng : numpy.random.Generator
            Decides each rounding.

        Returns
        -------
        ndarray of int
            The code words.
        """
        low, high = self._ends
        place = (np.clip(np.nan_to_num(signal), low, high) - low) / self.spacing
        return np.minimum((place + rng.random(signal.shape)).astype(np.int64), 2**self.bits - 1)

    def transmit(self, words: Array, rng: np.random.Generator, k: int = 0) -> Array:
        """Pass code words through the binary symmetric channel.

        Parameters
        ----------
        words : ndarray of int
            The words that are sent.
        rng : numpy.random.Generator
            Decides which bits flip.
        k : int, default 0
            The time of the sample.

        Returns
        -------
        ndarray of int
            The words that arrive.
        """
        # Drawing which bits flip is quicker than a draw for every bit.
        total = words.size * self.bits
        flips = rng.choice(total, rng.binomial(total, at(self._flips, k)), replace=False, shuffle=False)
        received = words.flatten()
        np.bitwise_xor.at(received, flips // self.bits, np.int64(1) << (flips % self.bits))
        return received.reshape(words.shape)

    def value(self, words: Array, k: int = 0) -> Array:
        """Decode code words without bias.

        Parameters
        ----------
        words : ndarray of int
            The words that arrived.
        k : int, default 0
            The time of the sample.

        Returns
        -------
        ndarray
        """
        low, high = self._ends
        # Flips pull a word towards the middle of the range.
        return (low + high) / 2 + (words * self.spacing - (high - low) / 2) / (1 - 2 * at(self._flips, k))

    def sample(self, signal: Array, link: Link) -> Array:
        low, high = self._ends
        link.saturated += int(np.count_nonzero((signal < low) | (signal > high)))
        return self.value(self.transmit(self.encode(signal, link.rng), link.rng, link.k), link.k)

    def error(self, power: Array, k: int) -> ErrorTerm:
        flips = self._flip_variance(k) * np.eye(power.shape[-1])
        return ErrorTerm(flips + self.rounding_variance * np.eye(len(flips)), white=True, least=flips)

    def disturbances(self) -> int:
        return 2 if self._flips.any() else 1

    def assumption(self) -> str:
        low, high = self._ends
        return f"Encoded signals stay within [{low:g}, {high:g}], but for rare samples."

    def _span(self) -> Span:
        return Span(*self._ends, self.spacing)
