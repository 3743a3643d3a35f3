"""Rounding to evenly spaced levels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...numerics.linalg import Array
from ...values import series
from ..base import MOST_LEVELS, Effect, Link, Tuning
from ..terms import ErrorTerm, Staircase


def _steps(quantizers: list["UniformQuantizer"]) -> Sequence[float]:
    return (max(quantizer.step for quantizer in quantizers) * 2 ** np.arange(8, -8.1, -0.5)).tolist()


@dataclass(frozen=True)
class UniformQuantizer(Effect):
    """Each output is rounded to the nearest multiple of `step`.

    The error is at most half a step, and may be correlated with anything. With subtractive dither it is white
    instead, with the variance ``step^2 / 12``, and the bound stays exact.

    Parameters
    ----------
    step : float
        The distance between two levels.
    dither : bool, default False
        Add a random offset of up to half a step before rounding, which the receiver knows and takes off again.

    Examples
    --------
    >>> node = rmi.Node(A=0.9, C=1, Q=0.1, R=0.1, channel=[rmi.UniformQuantizer(0.5, dither=True)])
    >>> rmi.synthesize(rmi.Problem(node, 20)).guarantee
    'exact'
    """

    step: float
    dither: bool = False

    order = 20
    kind = "uniform-quantizer"
    uses_power = False
    varies = False
    _tuning = Tuning("step", lambda effect, value: replace(effect, step=value), _steps)

    def __post_init__(self) -> None:
        vars(self)["step"] = series.positive(self.step, "UniformQuantizer, step")
        vars(self)["dither"] = series.flag(self.dither, "UniformQuantizer, dither")

    def sample(self, signal: Array, link: Link) -> Array:
        offset = link.rng.uniform(-0.5, 0.5, signal.shape) if self.dither else 0.0
        return self.step * (np.round(signal / self.step + offset) - offset)

    def error(self, power: Array, k: int) -> ErrorTerm:
        if not self.dither:
            return ErrorTerm.entrywise(np.full(power.shape[-1], self.step / 2))
        moment = self.step**2 / 12 * np.eye(power.shape[-1])
        return ErrorTerm(moment, white=True, least=moment)

    def _staircase(self, fine: float, largest: float) -> Staircase | None:
        last = np.ceil(largest / self.step)
        if not last < MOST_LEVELS / 2:
            return None
        return Staircase(self.step * np.arange(-last - 0.5, last + 1), self.step * np.arange(-last, last + 1))
