from dataclasses import dataclass

import numpy as np

from ...numerics.linalg import Array, diagonal
from ...values import series
from ..base import Effect, ErrorTerm, Link


@dataclass(frozen=True)
class LogQuantizer(Effect):
    """Each output goes to a level +-base * density^l, with a relative error of at most `sector`."""

    density: float
    base: float = 1.0

    order = 20
    kind = "log-quantizer"
    varies = False

    def __post_init__(self) -> None:
        vars(self).update(
            density=series.number(
                self.density, "LogQuantizer, density", "a number between 0 and 1", lambda d: 0 < d < 1
            ),
            base=series.positive(self.base, "LogQuantizer, base"),
        )

    @property
    def sector(self) -> float:
        return (1 - self.density) / (1 + self.density)

    def sample(self, signal: Array, link: Link) -> Array:
        size = np.where(signal == 0, self.base, np.abs(signal))
        level = np.floor(np.log(size * (1 - self.sector) / self.base) / np.log(self.density))
        return np.sign(signal) * self.base * self.density**level

    def error(self, power: Array, k: int) -> ErrorTerm:
        return ErrorTerm.entrywise(self.sector * np.sqrt(np.maximum(diagonal(power), 0.0)))

    def decode(self, received: Array, previous: Array, k: int) -> tuple[Array, ErrorTerm]:
        centre = received / (1 - self.sector**2)
        return centre, ErrorTerm.entrywise(self.sector * np.abs(np.nan_to_num(centre)))
