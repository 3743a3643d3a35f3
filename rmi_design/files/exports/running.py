"""What an estimator with fixed gains needs in order to gate samples, and to tell whether its variances hold."""

from dataclasses import dataclass

from ...numerics.linalg import Array

# So many samples in a row may be left out. A spike is shorter, and after a real jump no more time is lost.
MOST_GATED = 3
# A variance counts as holding within this share.
NEAR = 0.01


@dataclass(frozen=True)
class Running:
    """The error's moment is at most 1 + excess times its bound.

    `innovations[k]` bounds each innovation's variance. The excess is `start` at first, and at least halves in every
    `halving` steps with no sample missing; None if that is not known. A missing output j raises 1 + excess by the
    factor (1 + sum_j shares[j])^2. The start itself has passed after `settling` steps; None for never.
    """

    innovations: Array | None = None
    shares: Array | None = None
    start: float = 0.0
    halving: int | None = None
    settling: int | None = 0
