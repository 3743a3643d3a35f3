"""Rounding to levels that are evenly spaced on a logarithmic scale."""

from dataclasses import dataclass, replace

import numpy as np

from ...numerics.linalg import Array, diagonal
from ...values import series
from ..base import MOST_LEVELS, Effect, Link, Tuning
from ..terms import ErrorTerm, Sector, Staircase

DENSITIES = (*(j / 20 for j in range(1, 20)), 0.99)


@dataclass(frozen=True)
class LogQuantizer(Effect):
    """Each output goes to a level ``base * density^l``, or its negative.

    The relative error is at most ``sector = (1 - density) / (1 + density)``.

    Parameters
    ----------
    density : float
        The ratio of one level to the next, between 0 and 1. Nearer 1 is finer.
    base : float, default 1
        One of the levels.

    Examples
    --------
    >>> rmi.LogQuantizer(0.5).sample(np.array([0.9, -1.6]), rmi.Link(None))
    array([ 1., -2.])
    """

    density: float
    base: float = 1.0

    order = 20
    kind = "log-quantizer"
    varies = False
    _tuning = Tuning("density", lambda effect, value: replace(effect, density=value), lambda _: DENSITIES)

    def __post_init__(self) -> None:
        vars(self).update(
            density=series.number(
                self.density, "LogQuantizer, density", "a number between 0 and 1", lambda d: 0 < d < 1
            ),
            base=series.positive(self.base, "LogQuantizer, base"),
        )

    @property
    def sector(self) -> float:
        """The largest relative error."""
        return (1 - self.density) / (1 + self.density)

    def sample(self, signal: Array, link: Link) -> Array:
        size = np.where(signal == 0, self.base, np.abs(signal))
        level = np.floor(np.log(size * (1 - self.sector) / self.base) / np.log(self.density))
        return np.sign(signal) * self.base * self.density**level

    def error(self, power: Array, k: int) -> ErrorTerm:
        return ErrorTerm.entrywise(self.sector * np.sqrt(np.maximum(diagonal(power), 0.0)))

    def decode(self, received: Array, previous: Array, k: int) -> tuple[Array, ErrorTerm]:
        centre = received / (1 - self.sector**2)
        # fmax makes zero of a missing sample.
        return centre, ErrorTerm.entrywise(self.sector * np.fmax(np.abs(centre), 0.0))

    def _sector(self) -> Sector:
        return Sector(self.sector, entrywise=True)

    def _staircase(self, fine: float, largest: float) -> Staircase | None:
        """The level v takes the sizes from v / (1 + sector) to v / (1 - sector). Those under `fine` count as zero."""
        first, last = np.log(np.array([fine, largest]) / self.base) / -np.log(self.density)
        if not last - first < MOST_LEVELS / 2:
            return None
        levels = self.base * self.density ** -np.arange(np.floor(first), np.ceil(last) + 1)
        edges = np.append(levels / (1 + self.sector), levels[-1] / (1 - self.sector))
        both_signs = np.concatenate([-levels[::-1], [0.0], levels])
        return Staircase(np.concatenate([-edges[::-1], edges]), both_signs, slack=levels[0])
