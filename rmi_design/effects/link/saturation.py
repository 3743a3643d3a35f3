"""A sensor with a limited range."""

from dataclasses import dataclass

import numpy as np

from ...numerics.linalg import Array
from ...values import series
from ..base import Effect, Link
from ..terms import ErrorTerm, Span

# The range that is advised in place of a narrow one is that for an encoder with so many levels.
LEVELS = 256


@dataclass(frozen=True)
class Saturation(Effect):
    """Each output is clipped to ``[-level, level]``.

    As for an encoder, every design predicts how often, and takes that error into its bound where it matters. The
    prediction takes the signals' tails to be Gaussian.

    Parameters
    ----------
    level : float
        The largest size that passes.

    Examples
    --------
    >>> node = rmi.Node(A=0.9, C=1, Q=0.1, R=0.02, channel=[rmi.Saturation(5)])
    >>> rmi.simulate(rmi.synthesize(rmi.Problem(node, 30))).saturated
    0
    """

    level: float

    order = 15
    kind = "saturation"
    uses_power = False
    varies = False

    def __post_init__(self) -> None:
        expected = "a positive number below 1e150"
        vars(self)["level"] = series.number(self.level, "Saturation, level", expected, lambda x: 0 < x < 1e150)

    def sample(self, signal: Array, link: Link) -> Array:
        link.saturated += int(np.count_nonzero(np.abs(signal) > self.level))
        return np.clip(signal, -self.level, self.level)

    def error(self, power: Array, k: int) -> ErrorTerm:
        return ErrorTerm(np.zeros(power.shape[-2:]), white=True)

    def assumption(self) -> str:
        return f"Signals stay within the saturation level of {self.level:g}, but for rare samples."

    def _span(self) -> Span:
        return Span(-self.level, self.level, 2 * self.level / LEVELS)
